"""The versions of a scenario that planning a trial needs."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any

from simstudy.design import checks
from simstudy.design.covariates import Groups
from simstudy.design.missing_rate import solved
from simstudy.design.scenario import Scenario, parse_scenario


def parse_as_analysed(keys: Mapping[str, Any]) -> Scenario:
    """As `parse_scenario`, but the fitted models that the keys do not name are those that `analyze` fits.

    The missingness model has the outcome model's terms, and the imputation model has both models' terms.
    """
    scenario, named = parse_scenario(keys), checks.mapping(keys.get("fitted"), "scenario.fitted")
    if "missingness" not in named:
        scenario = replace(scenario, fitted_missingness=scenario.fitted_outcome)
    if "imputation" not in named:
        both = dict.fromkeys(scenario.fitted_outcome + scenario.fitted_missingness)
        scenario = replace(scenario, fitted_imputation=tuple(both))
    return scenario


def with_slopes(scenario: Scenario, slopes: Mapping[str, float]) -> Scenario:
    """The solved scenario with these slopes of the outcome model replaced, by term.

    It keeps the fitted models, and the `outcome.probabilities` and `missing_rate` that were asked for.
    """
    checks.mapping(slopes, "scenario.outcome.slopes", scenario.terms)
    changed = replace(
        scenario,
        slopes={**scenario.slopes, **{term: float(slope) for term, slope in slopes.items()}},
        intercepts=() if scenario.probabilities else scenario.intercepts,
        missingness_intercept=None if scenario.missing_rate else scenario.missingness_intercept,
        file=replace(scenario.file, implied=None) if scenario.file else None,
    )
    return solved(changed)


def without_treatment_effect(scenario: Scenario) -> Scenario:
    """The null hypothesis: no arm differs in its responses, through an interaction either."""
    return with_slopes(scenario, dict.fromkeys(scenario.treatment_dependent_terms, 0.0))


def allocation_multiple(scenario: Scenario) -> int:
    """The smallest n that the treatment's fixed allocation divides exactly; 1 if it is drawn at random."""
    treatment = scenario.treatment_covariate
    if not (isinstance(treatment, Groups) and treatment.fixed):
        return 1
    shares = [Fraction(repr(share)) for share in treatment.shares]
    multiple = math.lcm(*((share / sum(shares)).denominator for share in shares))
    return multiple if multiple <= 100 else 1  # a ratio of 0.333 : 0.667 is approximate
