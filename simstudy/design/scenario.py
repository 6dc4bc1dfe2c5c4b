"""A scenario as a checked, frozen object."""

from __future__ import annotations

import math
import operator
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from simstudy.design import checks
from simstudy.design.changes import changed
from simstudy.design.covariates import MAX_ARMS, Covariate, parse_covariates, parse_slopes, terms_named
from simstudy.errors import SettingsError

MAX_LEVELS = 100
MAX_TERMS = 200
_COMPARISONS = {"<=": operator.le, ">=": operator.ge, "<": operator.lt, ">": operator.gt, "==": operator.eq}


@dataclass(frozen=True)
class Scenario:
    name: str
    title: str
    response: str
    labels: tuple[str, ...] | None  # of the response's levels
    responder: str | None  # a comparison with a level's code, such as ">=3"
    treatment: str | None  # a covariate, or one term of a factor
    covariates: tuple[Covariate, ...]

    # The models that generate the data.
    intercepts: tuple[float, ...]
    slopes: Mapping[str, float]
    missingness_intercept: float | None  # None until it is solved for `missing_rate`
    missingness_slopes: Mapping[str, float]
    response_effect: float | tuple[float, ...]  # per level, or at each level
    missing_rate: float | None

    # The terms of the models that are fitted.
    fitted_outcome: tuple[str, ...]
    fitted_missingness: tuple[str, ...]
    fitted_imputation: tuple[str, ...]

    @property
    def levels(self) -> int:
        return len(self.intercepts) + 1

    @property
    def terms(self) -> tuple[str, ...]:
        return tuple(term for covariate in self.covariates for term in covariate.terms)

    @property
    def outcome_terms(self) -> tuple[str, ...]:
        return (*(f"intercept{j}" for j in range(1, self.levels)), *self.fitted_outcome)

    @property
    def missingness_terms(self) -> tuple[str, ...]:
        return ("intercept", *self.fitted_missingness, self.response)

    @property
    def treatment_terms(self) -> tuple[str, ...]:
        return terms_named(self.treatment, "scenario.treatment", self.covariates) if self.treatment else ()

    @property
    def treatment_covariate(self) -> Covariate | None:
        return next((each for each in self.covariates if self.treatment in (each.name, *each.terms)), None)

    @property
    def arms(self) -> tuple[str, ...]:
        """The arms' names, the reference first. A continuous treatment has none."""
        return tuple(self.treatment_covariate.arms) if self.treatment_covariate else ()

    def require_arms(self, purpose: str) -> Covariate:
        """The treatment, or an error that says why `purpose` needs one with arms."""
        if self.treatment_covariate is None:
            raise SettingsError(f"{purpose} needs a treatment: name a covariate in scenario.treatment.")
        if not self.arms:
            raise SettingsError(
                f"{purpose} needs a treatment with arms, and {self.treatment} has none. Give it `levels`, "
                f"an `allocation`, or up to {MAX_ARMS} distinct `values`."
            )
        return self.treatment_covariate

    @property
    def responders(self) -> tuple[bool, ...] | None:
        """Whether each level counts as a response to treatment."""
        return _responders(self.responder, self.levels) if self.responder else None

    def effects_identity(self) -> dict[str, Any]:
        """What decides the marginal effects, beside the design."""
        treatment = self.treatment_covariate
        return {
            "treatment": treatment.name if treatment else None,
            "scores": list(self.scores),
            "responders": list(self.responders or ()),
        }

    @property
    def scores(self) -> tuple[float, ...]:
        """The levels' labels if they are distinct numbers, or else their codes."""
        numbers = {checks.as_number(label): None for label in self.labels or ()}
        scores = tuple(number for number in numbers if number is not None)
        return scores if len(scores) == self.levels else tuple(map(float, range(self.levels)))

    @property
    def level_shifts(self) -> tuple[float, ...]:
        """What each level of the response adds to the log-odds of being missing."""
        effect = self.response_effect
        return effect if isinstance(effect, tuple) else tuple(effect * y for y in range(self.levels))

    def omitted(self, model: str) -> list[str]:
        """The terms that have an effect in the generating model and are not fitted."""
        slopes, fitted = {
            "outcome": (self.slopes, self.fitted_outcome),
            "missingness": (self.missingness_slopes, self.fitted_missingness),
        }[model]
        return [term for term, slope in slopes.items() if slope and term not in fitted]

    def truth(self) -> dict[str, float | None]:
        # Without a covariate that has an effect, an intercept is another quantity altogether.
        intercepts = [None if self.omitted("outcome") else value for value in self.intercepts]
        slopes = [self.slopes.get(term, 0.0) for term in self.fitted_outcome]
        return dict(zip(self.outcome_terms, [*intercepts, *slopes], strict=True))

    def missingness_truth(self) -> dict[str, float | None]:
        shifts = self.level_shifts
        step = shifts[1] - shifts[0]
        linear = all(math.isclose(high - low, step, abs_tol=1e-12) for low, high in pairwise(shifts))
        intercept = None
        if linear and not self.omitted("missingness") and self.missingness_intercept is not None:
            intercept = self.missingness_intercept + shifts[0]
        slopes = [self.missingness_slopes.get(term, 0.0) for term in self.fitted_missingness]
        return dict(zip(self.missingness_terms, [intercept, *slopes, step if linear else None], strict=True))

    def design(self) -> dict[str, Any]:
        """The keys that decide the numbers, as in a scenario file."""
        effect = self.response_effect
        return {
            "covariates": {each.name: {**each.form(), "centred": each.centred} for each in self.covariates},
            "outcome": {"intercepts": list(self.intercepts), "slopes": dict(self.slopes)},
            "missingness": {
                "intercept": self.missingness_intercept,
                "slopes": dict(self.missingness_slopes),
                "response": list(effect) if isinstance(effect, tuple) else effect,
            },
            "fitted": {
                "outcome": list(self.fitted_outcome),
                "missingness": list(self.fitted_missingness),
                "imputation": list(self.fitted_imputation),
            },
        }

    def spec(self) -> dict[str, Any]:
        """Every key of a scenario file but `n`."""
        return {
            "name": self.name,
            "title": self.title,
            "response": self.response,
            "levels": list(self.labels) if self.labels else self.levels,
            **({"responder": self.responder} if self.responder else {}),
            "treatment": self.treatment,
            **self.design(),
            "missing_rate": self.missing_rate,
        }


def parse_scenario(keys: Mapping[str, Any], solved: bool = False) -> Scenario:
    """Check a scenario's keys. With `solved`, the α_0 beside a `missing_rate` is its recorded solution."""
    spec = changed({}, keys)
    covariates = parse_covariates(spec.get("covariates"))
    outcome = checks.mapping(spec.get("outcome"), "scenario.outcome", ("intercepts", "slopes"))
    missingness = checks.mapping(
        spec.get("missingness"), "scenario.missingness", ("intercept", "slopes", "response")
    )
    fitted = checks.mapping(spec.get("fitted"), "scenario.fitted", ("outcome", "missingness", "imputation"))

    intercepts = _intercepts(outcome.get("intercepts"))
    slopes = parse_slopes(outcome.get("slopes"), "scenario.outcome.slopes", covariates)
    missingness_slopes = parse_slopes(missingness.get("slopes"), "scenario.missingness.slopes", covariates)
    missing_rate = _missing_rate(spec.get("missing_rate"))
    name = checks.text(spec.get("name", "scenario"), "scenario.name")
    scenario = Scenario(
        name=name,
        title=checks.text(spec.get("title", name), "scenario.title"),
        response=checks.text(spec.get("response", "y"), "scenario.response"),
        labels=_labels(spec.get("levels"), len(intercepts) + 1),
        responder=_responder(spec.get("responder"), len(intercepts) + 1),
        treatment=checks.text(spec["treatment"], "scenario.treatment") if "treatment" in spec else None,
        covariates=covariates,
        intercepts=intercepts,
        slopes=slopes,
        missingness_intercept=None if missing_rate and not solved else _alpha_0(missingness),
        missingness_slopes=missingness_slopes,
        response_effect=_response_effect(missingness.get("response", 0), len(intercepts) + 1),
        missing_rate=missing_rate,
        fitted_outcome=_fitted(fitted, "outcome", _owners(slopes, covariates), covariates),
        fitted_missingness=_fitted(
            fitted, "missingness", _owners(missingness_slopes, covariates), covariates
        ),
        fitted_imputation=_fitted(fitted, "imputation", [each.name for each in covariates], covariates),
    )
    _check_names(scenario)
    return scenario


def _intercepts(value: Any) -> tuple[float, ...]:
    intercepts = checks.numbers(value, "scenario.outcome.intercepts")
    if not 1 <= len(intercepts) < MAX_LEVELS:
        raise SettingsError(f"scenario.outcome.intercepts needs from 1 to {MAX_LEVELS - 1} numbers.")
    if any(low >= high for high, low in pairwise(intercepts)):
        raise SettingsError(
            "The intercepts (scenario.outcome.intercepts, or the start of scenario.beta) must decrease, "
            f"because they belong to P(y ≥ 1), P(y ≥ 2) and so on. They are {list(intercepts)}."
        )
    return intercepts


def _labels(value: Any, levels: int) -> tuple[str, ...] | None:
    if value is None:
        return None
    labels = checks.distinct_texts(value, "scenario.levels") if checks.is_list(value) else None
    stated = checks.whole_number(value if labels is None else len(labels), "scenario.levels", 2, MAX_LEVELS)
    if stated != levels:
        raise SettingsError(
            f"scenario.levels gives {stated} levels, which need {stated - 1} intercepts, not {levels - 1}."
        )
    return labels


def _responder(value: Any, levels: int) -> str | None:
    if value is None:
        return None
    responder = (
        checks.text(value, "scenario.responder").replace(" ", "").replace("≥", ">=").replace("≤", "<=")
    )
    if len(set(_responders(responder, levels))) < 2:
        raise SettingsError(
            f"scenario.responder must hold for some of the levels 0 to {levels - 1}, but not for all. "
            f"It is {responder!r}."
        )
    return responder


def _responders(responder: str, levels: int) -> tuple[bool, ...]:
    match = re.fullmatch(r"(<=|>=|<|>|==)([0-9]{1,3})", responder)
    if not match:
        raise SettingsError(
            f'scenario.responder compares with a level from 0 to {levels - 1}, as in ">=1" or "<=0". '
            f"It is {responder!r}."
        )
    return tuple(_COMPARISONS[match[1]](level, int(match[2])) for level in range(levels))


def _missing_rate(value: Any) -> float | None:
    if value is not None and not 0 < checks.number(value, "scenario.missing_rate") < 1:
        raise SettingsError(
            f"scenario.missing_rate is a share above 0 and below 1, such as 0.3, not {value}."
        )
    return None if value is None else float(value)


def _alpha_0(missingness: Mapping[str, Any]) -> float:
    if "intercept" not in missingness:
        raise SettingsError("The scenario needs missingness.intercept, or a missing_rate to solve it for.")
    return checks.number(missingness["intercept"], "scenario.missingness.intercept")


def _response_effect(value: Any, levels: int) -> float | tuple[float, ...]:
    key = "scenario.missingness.response"
    if not checks.is_list(value):
        return checks.number(value, key)
    if len(value) != levels:
        raise SettingsError(
            f"{key} needs one number, or one for each of the {levels} levels, not {len(value)}."
        )
    return checks.numbers(value, key)


def _owners(slopes: Mapping[str, float], covariates: Sequence[Covariate]) -> list[str]:
    owner = {term: covariate.name for covariate in covariates for term in covariate.terms}
    return list(dict.fromkeys(owner[term] for term in slopes))


def _fitted(
    fitted: Mapping[str, Any], model: str, default: list[str], covariates: Sequence[Covariate]
) -> tuple[str, ...]:
    key = f"scenario.fitted.{model}"
    names = checks.distinct_texts(fitted.get(model, default), key)
    return checks.distinct_texts([term for name in names for term in terms_named(name, key, covariates)], key)


def _check_names(scenario: Scenario) -> None:
    if len(scenario.terms) > MAX_TERMS:
        raise SettingsError(
            f"scenario.covariates gives {len(scenario.terms)} terms; the limit is {MAX_TERMS}."
        )
    names = [covariate.name for covariate in scenario.covariates]
    if scenario.response in (*names, *scenario.terms):
        raise SettingsError(
            f"{scenario.response!r} names both a covariate and the response (scenario.response)."
        )
    for name in (*names, scenario.response):
        if re.fullmatch(r"intercept\d*", name):
            raise SettingsError(f"The name {name!r} is kept for the models' intercepts. Choose another.")
    if not set(scenario.treatment_terms) <= set(scenario.fitted_outcome):
        raise SettingsError(
            f"The treatment, {scenario.treatment}, is not in the fitted outcome model. "
            "Give it a slope (0 will do), or add it to scenario.fitted.outcome."
        )
