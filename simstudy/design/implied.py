"""What a scenario implies: each arm's level probabilities and missing rate, and the true marginal effects."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from simstudy.design.draw import assigned_arms, under_each_arm
from simstudy.design.population import Missingness, level_probabilities, population
from simstudy.design.scenario import Scenario
from simstudy.inference.effects import EFFECTS, Scale, effect_terms, true_effects
from simstudy.model.arrays import Floats


class Implied(NamedTuple):
    arms: tuple[str, ...]  # ("all",) where the scenario has no arms
    probabilities: Floats  # [arm, level] had everybody been in that arm, before any response goes missing
    missing_rates: Floats  # [arm] among those assigned to it
    missing_rate: float

    def record(self) -> dict[str, Any]:
        return {name: np.asarray(value).tolist() for name, value in self._asdict().items()}


def implied(scenario: Scenario) -> Implied:
    """Average the generating models of a solved scenario over a large fixed population."""
    if scenario.file and (recorded := scenario.file.implied):
        probabilities, rates = np.array(recorded["probabilities"]), np.array(recorded["missing_rates"])
        return Implied(tuple(recorded["arms"]), probabilities, rates, recorded["missing_rate"])
    subjects = population(scenario)
    missing = np.zeros(subjects.outcome_noise.size)
    if not scenario.is_complete:
        assert scenario.missingness_intercept is not None, "solve the scenario first"
        missing = Missingness.of(scenario, subjects).probabilities(scenario.missingness_intercept)
    if scenario.arms:
        versions, assigned = under_each_arm(scenario, subjects), assigned_arms(scenario, subjects)[0]
    else:
        versions, assigned = iter([subjects]), np.zeros(len(missing), dtype=int)
    probabilities = np.array([level_probabilities(scenario, each).mean(axis=0) for each in versions])
    sizes = np.bincount(assigned, minlength=len(probabilities))
    rates = np.bincount(assigned, missing, len(probabilities)) / np.maximum(sizes, 1)
    return Implied(scenario.arms or ("all",), probabilities, rates, float(missing.mean()))


def scale(scenario: Scenario) -> Scale:
    return Scale(np.array(scenario.scores), np.array(scenario.responders) if scenario.responders else None)


def effect_names(scenario: Scenario) -> list[str]:
    """The marginal effects' terms, in the order of `effect_terms`."""
    return list(effect_nulls(scenario))


def effect_nulls(scenario: Scenario) -> dict[str, float]:
    """Each effect's value when the arms do not differ."""
    treatment, arms = scenario.require_arms("A marginal effect"), scenario.arms
    is_binary_number = len(arms) == 2 and treatment.terms == (treatment.name,)
    return {
        name if is_binary_number else f"{name}[{arms[arm]}]": EFFECTS[name].null
        for name, arm in effect_terms(len(arms), scale(scenario))
    }


def effect_truth(scenario: Scenario, design: Implied | None = None) -> dict[str, float]:
    """Each effect's true value. `design` is `implied(scenario)`, if the caller has it already."""
    names = effect_names(scenario)
    values = true_effects((design or implied(scenario)).probabilities, scale(scenario))
    return dict(zip(names, values.tolist(), strict=True))
