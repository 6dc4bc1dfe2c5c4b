"""`mi`, `mi_forest` and `mi_hotdeck`: fill in the responses, fit, and pool by Rubin's rules."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from scipy.special import stdtrit

from simstudy.errors import SettingsError
from simstudy.estimators.likelihood_methods import maximise, wald_fits
from simstudy.kernels.matching import match_samples
from simstudy.kernels.maximum_likelihood import fit_samples
from simstudy.kernels.results import SolverOutput
from simstudy.model.arrays import Floats, Ints
from simstudy.model.fits import Fits
from simstudy.model.sample import MISSING, Samples, Streams
from simstudy.model.status import OK

FOREST_DONORS = 5  # miceforest's default


def barnard_rubin_df(missing_share: Floats, imputations: int, complete_df: float) -> Floats:
    """`missing_share` is the part of the total variance that is due to the missing data."""
    observed_df = (complete_df + 1) / (complete_df + 3) * complete_df * (1 - missing_share)
    return 1 / (missing_share**2 / (imputations - 1) + 1 / observed_df)


def pool(each: SolverOutput, imputations: int, n: int) -> Fits:
    """Rubin's rules over consecutive fits. A sample fails as the first of its fits that failed."""
    status, iterations, loglik, estimates, covariances, diverging = (
        field.reshape(-1, imputations, *field.shape[1:]) for field in each
    )
    mean = estimates.mean(axis=1)
    deviations = estimates - mean[:, None]
    between = (deviations[..., :, None] * deviations[..., None, :]).sum(axis=1) / (imputations - 1)
    added = (1 + 1 / imputations) * between
    covariance = covariances.mean(axis=1) + added
    share = added.diagonal(axis1=1, axis2=2) / covariance.diagonal(axis1=1, axis2=2)
    df = barnard_rubin_df(share, imputations, max(n - mean.shape[1], 1))
    first_failure = status[np.arange(len(status)), (status != OK).argmax(axis=1)]
    no_loglik = np.full(len(loglik), np.nan)
    pooled = SolverOutput(
        first_failure, iterations.sum(axis=1), no_loglik, mean, covariance, diverging.max(axis=1)
    )
    return wald_fits(pooled, df, stdtrit(df, 0.975))


def _copies(samples: Samples, count: int) -> Ints:
    return np.repeat(samples.y[:, None], count, axis=1)


def _fit_and_pool(samples: Samples, completed: Ints) -> Fits:
    return pool(maximise(samples, completed), *completed.shape[1:])


def matched_responses(samples: Samples, streams: Streams, imputations: int, donors: int) -> Ints:
    """[sample, imputation, subject], completed by predictive mean matching."""
    n, size = samples.y.shape[1], 1 + samples.predictors.shape[1]
    gaps = (samples.y == MISSING).sum(axis=1).tolist()
    normals = np.empty((len(samples), imputations, size))
    half_chi_squares = np.empty((len(samples), imputations))
    uniforms = np.empty(imputations * sum(gaps))
    used = 0
    for i, count in enumerate(gaps):
        rng = streams(i)
        rng.standard_normal(out=normals[i])
        rng.standard_gamma(max(n - count - size, 1) / 2, out=half_chi_squares[i])
        rng.random(out=uniforms[used : used + imputations * count])
        used += imputations * count
    completed = _copies(samples, imputations)
    match_samples(
        samples.y,
        samples.predictors,
        np.zeros(size, np.bool_),
        donors,
        normals,
        2 * half_chi_squares,
        uniforms,
        completed,
    )
    return completed


def mean_matching(samples: Samples, streams: Streams, imputations: int = 5, donors: int = 5) -> Fits:
    return _fit_and_pool(samples, matched_responses(samples, streams, imputations, donors))


def hot_deck(samples: Samples, streams: Streams, donors: int = 5) -> Fits:
    """One imputation from a few completers picked at random: only to explain the paper's MI column."""
    completed = _copies(samples, 1)
    for i, y in enumerate(completed[:, 0]):
        gaps = y == MISSING
        seen = y[~gaps]
        if 0 < len(seen) < len(y):
            rng = streams(i)
            deck = rng.permutation(seen)[:donors]
            y[gaps] = deck[rng.integers(len(deck), size=len(y) - len(seen))]
    return wald_fits(maximise(samples, completed))


def import_miceforest() -> Any:
    try:
        import lightgbm
        import miceforest
    except (ImportError, OSError) as error:
        raise SettingsError(f"mi_forest needs miceforest and lightgbm, which do not load: {error}") from error
    if tuple(map(int, lightgbm.__version__.split(".")[:2])) >= (4, 7):
        raise SettingsError(
            f"mi_forest crashes with lightgbm {lightgbm.__version__}. Run: pip install 'lightgbm<4.7'"
        )
    return miceforest


def _forest_imputations(y: Ints, predictors: Floats, imputations: int, rng: np.random.Generator) -> Ints:
    import pandas as pd

    gaps = y == MISSING
    # A frame of our own making: miceforest fails on odd names, text columns and any other index. Ranks keep
    # every split that a tree could make, and free the result from the covariates' units.
    columns = {f"x{k}": np.unique(v, return_inverse=True)[1].astype(float) for k, v in enumerate(predictors)}
    frame = pd.DataFrame({**(columns or {"x": np.zeros(len(y))}), "y": np.where(gaps, np.nan, y)})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # its own use of pandas, which our users cannot act on
        imputer = import_miceforest().ImputationKernel(
            frame,
            num_datasets=imputations,
            mean_match_candidates=min(FOREST_DONORS, int((~gaps).sum())),
            random_state=int(rng.integers(2**31)),
        )
        # With only y incomplete, further passes would repeat the first.
        imputer.mice(1, num_threads=1, deterministic=True, force_col_wise=True)
        return np.array([imputer.complete_data(dataset=m)["y"] for m in range(imputations)])


def forest(samples: Samples, streams: Streams, imputations: int = 5) -> Fits:
    completed = _copies(samples, imputations)
    for i, y in enumerate(samples.y):
        # Donors cannot supply a level that no completer has: such a sample fails in the fit, as it stands.
        if np.array_equal(np.unique(y), np.arange(MISSING, samples.levels)):
            completed[i] = _forest_imputations(y, samples.predictors[i], imputations, streams(i))
    return _fit_and_pool(samples, completed)


KERNELS = {"mean_matching": [fit_samples, match_samples], "hot_deck": [fit_samples], "forest": [fit_samples]}
