"""Solving for the α_0 that gives a scenario its `missing_rate`."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from simstudy.design.draw import draw_subjects
from simstudy.design.scenario import Scenario
from simstudy.model.arrays import Floats

# One population for every seed and size. The rate's standard error on it is below 0.001.
POPULATION = 300_000
POPULATION_SEED = 0
DECIMALS = 4


def solved(scenario: Scenario) -> Scenario:
    """The scenario with its α_0 known."""
    if scenario.missingness_intercept is not None:
        return scenario
    assert scenario.missing_rate is not None
    subjects = draw_subjects(scenario, POPULATION_SEED, POPULATION, [0])

    # Averaging over each subject's possible responses leaves only the covariates' sampling error.
    thresholds = np.array([np.inf, *scenario.intercepts, -np.inf])[:, None]
    weights = -np.diff(_expit(thresholds + subjects.linear_predictor(scenario.slopes)), axis=0) / POPULATION
    log_odds = np.array(scenario.level_shifts)[:, None] + subjects.linear_predictor(
        scenario.missingness_slopes
    )
    alpha_0 = _root(weights.ravel(), log_odds.ravel(), scenario.missing_rate)
    return replace(scenario, missingness_intercept=round(alpha_0, DECIMALS) + 0.0)


def _root(weights: Floats, log_odds: Floats, rate: float) -> float:
    """Newton's method kept inside a bracket; importing scipy.optimize would take longer than this does."""
    logit = np.log(rate / (1 - rate))
    low, high = logit - log_odds.max(), logit - log_odds.min()
    alpha_0 = logit - (weights * log_odds).sum()
    for _ in range(1000):
        missing = _expit(alpha_0 + log_odds)
        weighted = weights * missing
        excess, slope = weighted.sum() - rate, (weighted * (1 - missing)).sum()
        low, high = (low, alpha_0) if excess > 0 else (alpha_0, high)
        proposal = alpha_0 - excess / max(slope, 1e-300)
        previous, alpha_0 = alpha_0, proposal if low <= proposal <= high else (low + high) / 2
        if abs(alpha_0 - previous) < 1e-7:
            break
    return float(alpha_0)


def _expit(log_odds: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return 1 / (1 + np.exp(-log_odds))
