"""From samples to named arrays: fit several methods to the same data sets."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from simstudy.errors import SettingsError
from simstudy.estimators import methods
from simstudy.inference.effects import Scale, marginal_effects
from simstudy.inference.wald import Wald
from simstudy.model.confidence import CONFIDENCE
from simstudy.model.fits import Fits
from simstudy.model.sample import MISSING, CheckedSamples, Samples, Streams, checked
from simstudy.model.status import BOUNDARY, ERROR, STATUSES
from simstudy.simulation.estimator import Estimator
from simstudy.simulation.results import (
    COLUMNS,
    EFFECTS,
    MISSINGNESS,
    OUTCOME,
    MethodResults,
    Replicates,
    TermEstimates,
)
from simstudy.simulation.user_fit import fit_users

Terms = Mapping[str, tuple[str, ...]]  # the names of the terms, by part


def fit_samples(
    samples: Samples,
    estimators: Sequence[Estimator],
    streams: Callable[[str], Streams],
    terms: Terms,
    scale: Scale | None = None,
    confidence: float = CONFIDENCE,
) -> Replicates:
    """Fit every estimator to every sample. `streams` gives a method's generators from its label.

    The results have the parts that `terms` names, as far as a method can give them. The effects need
    `scale` and `samples.arms`. The missingness model is given only at the default confidence level.
    """
    shared = checked(samples)  # one object for all methods, so that `profile` and `bayes` share their path
    results = {}
    for estimator in estimators:
        own_streams = streams(estimator.name)
        if estimator.method is None:
            results[estimator.name] = _fit_users(estimator, samples, own_streams, terms, scale, confidence)
        else:
            batches = methods.fit_in_parts(estimator.method, shared, own_streams, **estimator.options)
            results[estimator.name] = MethodResults.joined(
                [named_results(batch, fits, terms, scale, confidence) for batch, fits in batches]
            )
    return Replicates((samples.y == MISSING).sum(axis=1, dtype=np.int32), results)


def named_results(
    samples: CheckedSamples, fits: Fits, terms: Terms, scale: Scale | None, confidence: float
) -> MethodResults:
    """A built-in method's fits, split into the parts that `terms` names."""
    blocks, components = samples.blocks, fits.components
    assert components is not None
    columns = np.array([getattr(fits, column) for column in COLUMNS])
    values = {OUTCOME: columns[:, :, blocks.outcome]}
    if confidence != CONFIDENCE:
        values[OUTCOME] = np.array(components.coefficients(confidence)[: len(COLUMNS)])
    elif MISSINGNESS in terms and columns.shape[2] == blocks.size(joint=True):
        values[MISSINGNESS] = columns[:, :, blocks.missingness]
    if EFFECTS in terms:
        assert scale is not None
        values[EFFECTS] = np.array(marginal_effects(samples, components, scale, confidence)[: len(COLUMNS)])
    for part in values.values():
        part[:, fits.status > BOUNDARY] = np.nan
    parts = {name: TermEstimates(terms[name], part) for name, part in values.items()}
    return MethodResults(fits.status.astype(np.int8), parts, fits.errors)


def _fit_users(
    estimator: Estimator,
    samples: Samples,
    streams: Streams,
    terms: Terms,
    scale: Scale | None,
    confidence: float,
) -> MethodResults:
    function = estimator.code.load()
    status = np.full(len(samples), ERROR, dtype=np.int8)
    size = len(terms[OUTCOME])
    values = np.full((len(COLUMNS), len(samples), size), np.nan)
    covariances = np.full((len(samples), size, size), np.nan)
    errors = {}
    for i in range(len(samples)):
        try:
            ending, values[:, i], covariances[i] = fit_users(
                function, estimator.options, samples[i], streams(i), confidence
            )
            status[i] = STATUSES.index(ending)
        # These two are faults of the machine, and must not be stored as the replicate's result.
        except MemoryError:
            raise
        except ImportError as error:
            raise SettingsError(f"The estimator {estimator.name} cannot run here: {error}.") from error
        except (Exception, SystemExit) as error:
            errors[i] = f"{type(error).__name__}: {error}"
    parts = {OUTCOME: TermEstimates(terms[OUTCOME], values)}
    if EFFECTS in terms:
        assert scale is not None
        wald = Wald(values[0][:, None], covariances[:, None])
        effects = np.array(marginal_effects(samples, wald, scale, confidence)[: len(COLUMNS)])
        parts[EFFECTS] = TermEstimates(terms[EFFECTS], effects)
    return MethodResults(status, parts, errors)
