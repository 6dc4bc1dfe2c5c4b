"""Solving for the intercepts that give a scenario its `missing_rate` and its `outcome.probabilities`."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from simstudy.design.draw import draw_subjects, under_each_arm
from simstudy.design.implied import implied
from simstudy.design.population import Missingness, population
from simstudy.design.scenario import Scenario
from simstudy.errors import SettingsError, SimstudyWarning

# α_0 is solved on one population for every seed and size. `population` is quicker and more accurate, but
# the scenarios that version 0.1 could run keep this random one, so that their stored runs can be extended.
POPULATION = 300_000  # the rate's standard error on it is below 0.001
POPULATION_SEED = 0
DECIMALS = 4


def solved(scenario: Scenario) -> Scenario:
    """The scenario with both models' intercepts known, so that data can be drawn from it."""
    if scenario.probabilities:
        scenario = replace(scenario, intercepts=_intercepts(scenario, scenario.probabilities))
    if scenario.missing_rate and scenario.missingness_intercept is None:
        scenario = replace(scenario, missingness_intercept=_alpha_0(scenario, scenario.missing_rate))
    if scenario.file and not scenario.file.implied:
        scenario = replace(scenario, file=replace(scenario.file, implied=implied(scenario).record()))
    return scenario


def _intercepts(scenario: Scenario, probabilities: tuple[float, ...]) -> tuple[float, ...]:
    from scipy.special import expit

    subjects = population(scenario)
    if scenario.treatment:
        scenario.require_arms("scenario.outcome.probabilities, which describes the reference arm,")
        subjects = next(under_each_arm(scenario, subjects))
    elif any(each.arms and set(each.terms) & set(scenario.slopes) for each in scenario.covariates):
        message = (
            "The scenario names no treatment, so outcome.probabilities are the shares in the whole "
            "population. If they are the reference arm's, name its covariate in scenario.treatment."
        )
        warnings.warn(message, SimstudyWarning, stacklevel=2)
    linear = subjects.linear_predictor(scenario.slopes)
    at_least = 1 - np.cumsum(probabilities)[:-1] / sum(probabilities)
    roots = [_root(lambda cut: expit(cut + linear).mean(), share, np.abs(linear).max()) for share in at_least]
    intercepts = tuple(round(root, 6) + 0.0 for root in roots)

    # A run's manifest holds both keys, and may be used as a scenario.
    given = scenario.intercepts or intercepts
    if len(given) != len(intercepts) or not np.allclose(given, intercepts, rtol=0, atol=1e-5):
        raise SettingsError("scenario.outcome takes intercepts or probabilities, not both. Remove one.")
    return given


def _alpha_0(scenario: Scenario, rate: float) -> float:
    if scenario.probabilities or scenario.visits or scenario.response_by_arm or scenario.file:
        subjects = population(scenario)
    else:
        subjects = draw_subjects(scenario, POPULATION_SEED, POPULATION, [0])
    missingness = Missingness.of(scenario, subjects)
    largest = np.abs(missingness.log_odds).max()
    alpha_0 = _root(lambda alpha_0: missingness.probabilities(alpha_0).mean(), rate, largest)
    return round(alpha_0, DECIMALS) + 0.0


def _root(share_at: Callable[[float], float], share: float, largest: float) -> float:
    """The intercept that gives this share, where the rest of the log odds lies within ±`largest`."""
    from scipy.optimize import brentq

    bound = 2 * largest + abs(np.log(share / (1 - share))) + 10
    if not np.isfinite(bound) or share_at(bound) < share:
        raise SettingsError(f"No intercept gives a share of {share}. Check the scenario's slopes.")
    return float(
        brentq(lambda intercept: share_at(intercept) - share, -bound, bound, xtol=1e-10, maxiter=2000)
    )
