"""`mi_forest`: multiple imputation by miceforest's random forests."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from simstudy.errors import SettingsError
from simstudy.estimators.declaration import IMPUTATIONS, Method
from simstudy.inference.rubin import copies, fit_and_pool
from simstudy.model.arrays import Floats, Ints
from simstudy.model.fits import Fits
from simstudy.model.sample import MISSING, CheckedSamples, Streams

FOREST_DONORS = 5  # miceforest's default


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


def fit(samples: CheckedSamples, streams: Streams, imputations: int) -> Fits:
    completed = copies(samples, imputations)
    for i, y in enumerate(samples.y):
        # Donors cannot supply a level that no completer has: such a sample fails in the fit, as it stands.
        if np.array_equal(np.unique(y), np.arange(MISSING, samples.levels)):
            completed[i] = _forest_imputations(y, samples.predictors[i], imputations, streams(i))
    return fit_and_pool(samples, completed)


METHOD = Method(
    "mi_forest", "MI forest", fit, {"imputations": IMPUTATIONS}, load=import_miceforest, cost=1000
)
