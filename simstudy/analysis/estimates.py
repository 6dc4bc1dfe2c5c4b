"""A fit's parameters by name, with their tests and intervals."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr, stdtr

from simstudy.analysis.fitting import Fitted
from simstudy.inference.modes import fixed_at, interval_around
from simstudy.model.fits import Fit
from simstudy.model.status import USABLE
from simstudy.remarks import Remarks
from simstudy.trial.data import Trial

TIDY_COLUMNS = ["model", "term", "estimate", "se", "p", "lower", "upper"]
PROFILED = ("cc", "em")


class LikelihoodRatioTest(NamedTuple):
    statistic: float  # on one degree of freedom
    p: float


def parameter_count(trial: Trial, fit: Fit) -> int:
    """With nothing missing there is no missingness model to list."""
    return len(fit.estimate) if trial.n_missing else trial.slopes.stop


def estimates(trial: Trial, method: str, fitted: Fitted, profile: bool, remarks: Remarks) -> pd.DataFrame:
    """The tidy columns, each term's `label`, and the kind of its `interval`. The index is the position."""
    fit, size = fitted.fit, parameter_count(trial, fitted.fit)
    below = -np.abs(fit.estimate / fit.se)
    p = 2 * np.where(np.isinf(fit.df), ndtr(below), stdtr(fit.df, below))
    columns = {"estimate": fit.estimate, "se": fit.se, "p": p, "lower": fit.lower, "upper": fit.upper}
    frame = (
        trial.parameters()
        .iloc[:size]
        .assign(**{name: v[:size] for name, v in columns.items()}, interval="wald")
    )
    slopes = [*trial.slopes, *range(trial.slopes.stop + 1, size)]
    for k in slopes if profile and method in PROFILED else ():
        if not math.isnan(fit.estimate[k]):
            ends = interval_around(trial.sample, k, fit, fitted.modes)
            frame.loc[k, ["lower", "upper"]], frame.loc[k, "interval"] = ends, "profile"
            if np.isnan(ends).any():
                remarks.warning(f"A refit failed, so the profile interval of {frame.term[k]} lacks an end.")
    return frame


def likelihood_ratio(highest: float, loglik: float) -> LikelihoodRatioTest:
    statistic = 2 * (highest - loglik)
    if statistic < 0:  # rounding, or a reported mode that is lower than the restricted fit
        statistic = 0.0
    return LikelihoodRatioTest(statistic, float(chdtrc(1, statistic)))


def mar_test(trial: Trial, fit: Fit) -> LikelihoodRatioTest:
    """EM's fit against α_y = 0. It needs no estimate of α_y, so it serves on the boundary too."""
    if trial.n_missing and fit.status in USABLE:
        at_random = fixed_at(trial.sample, trial.alpha_y, 0.0)
        if at_random.status in USABLE:
            return likelihood_ratio(fit.loglik, at_random.loglik)
    return LikelihoodRatioTest(math.nan, math.nan)
