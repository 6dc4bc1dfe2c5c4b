"""A scenario as a checked, frozen object."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

from simstudy.design import checks, missingness, outcome
from simstudy.design.changes import changed
from simstudy.design.covariate_file import CovariateFile, parse_covariate_file
from simstudy.design.covariates import (
    MAX_ARMS,
    Covariate,
    FileColumn,
    Lookup,
    Product,
    parse_covariates,
    parse_slopes,
    terms_named,
)
from simstudy.design.file_columns import with_file_columns
from simstudy.design.visits import Visits, parse_visits
from simstudy.errors import SettingsError


@dataclass(frozen=True)
class Scenario:
    name: str
    title: str
    response: str
    levels: int
    labels: tuple[str, ...] | None  # of the response's levels
    responder: str | None  # a comparison with a level's code, such as ">=3"
    treatment: str | None  # a covariate, or one term of a factor
    covariates: tuple[Covariate, ...]
    file: CovariateFile | None  # whose rows give the covariates that are its columns

    # The models that generate the data.
    intercepts: tuple[float, ...]  # empty until they are solved for `probabilities`
    probabilities: tuple[float, ...] | None  # of each level in the reference arm
    slopes: Mapping[str, float]
    visits: Visits | None
    missingness_intercept: float | None  # None for complete data, and until it is solved for `missing_rate`
    missingness_slopes: Mapping[str, float]
    response_effect: float | tuple[float, ...]  # α_y, or a shift for each level
    response_by_arm: Mapping[str, float] | None  # α_y in each arm, in place of `response_effect`
    previous: float  # the slope of the response at the visit before
    missing_rate: float | None  # 0 for complete data

    # The terms of the models that are fitted.
    fitted_outcome: tuple[str, ...]
    fitted_missingness: tuple[str, ...]
    fitted_imputation: tuple[str, ...]

    @property
    def is_complete(self) -> bool:
        return self.missing_rate == 0

    @property
    def visit_count(self) -> int:
        return len(self.visits.effect) if self.visits else 1

    @property
    def file_columns(self) -> tuple[FileColumn, ...]:
        return tuple(each for each in self.covariates if isinstance(each, FileColumn))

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
    def treatment_dependent_terms(self) -> tuple[str, ...]:
        """The treatment's terms, and the products and functions that change with it."""
        if (treatment := self.treatment_covariate) is None:
            return ()
        terms = list(treatment.terms)
        for each in self.covariates:
            is_interaction = isinstance(each, Product) and set(each.factors) & set(terms)
            if is_interaction or (isinstance(each, Lookup) and each.parent == treatment.name):
                terms.append(each.name)
        return tuple(terms)

    @property
    def missingness_omits_treatment(self) -> bool:
        """Whether the fitted missingness model leaves out a term of the treatment."""
        return not set(self.treatment_terms) <= set(self.fitted_missingness)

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
        return outcome.responding_levels(self.responder, self.levels) if self.responder else None

    def effects_identity(self) -> dict[str, Any]:
        """What the marginal effects depend on, apart from the design."""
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
        # If a covariate with an effect is left out, the fitted intercepts estimate other quantities.
        intercepts = [None if self.omitted("outcome") else value for value in self.intercepts]
        slopes = [self.slopes.get(term, 0.0) for term in self.fitted_outcome]
        return dict(zip(self.outcome_terms, [*intercepts, *slopes], strict=True))

    def missingness_truth(self) -> dict[str, float | None]:
        by_arm = set(self.response_by_arm.values()) if self.response_by_arm else set()
        if self.is_complete or self.visits or len(by_arm) > 1:
            return dict.fromkeys(self.missingness_terms)  # the generating model is of another form
        shifts = replace(self, response_effect=by_arm.pop()).level_shifts if by_arm else self.level_shifts
        step = shifts[1] - shifts[0]
        linear = all(math.isclose(high - low, step, abs_tol=1e-12) for low, high in pairwise(shifts))
        intercept = None
        if linear and not self.omitted("missingness") and self.missingness_intercept is not None:
            intercept = self.missingness_intercept + shifts[0]
        slopes = [self.missingness_slopes.get(term, 0.0) for term in self.fitted_missingness]
        return dict(zip(self.missingness_terms, [intercept, *slopes, step if linear else None], strict=True))

    def design(self) -> dict[str, Any]:
        """The keys that the data and the fits depend on, as in a scenario file.

        Stored runs are identified by a digest of these, so an optional key appears only where it is used.
        """
        effect = self.response_effect
        design: dict[str, Any] = {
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
        if self.file:
            design["covariates_from"] = self.file.design()
        if self.probabilities:
            design["outcome"]["probabilities"] = list(self.probabilities)
        if self.response_by_arm:
            del design["missingness"]["response"]
            design["missingness"]["response_by_arm"] = dict(self.response_by_arm)
        if self.visits:
            design["visits"] = {"effect": list(self.visits.effect), "correlation": self.visits.correlation}
            design["missingness"]["previous"] = self.previous
        if self.treatment_covariate and (self.visits or self.response_by_arm):
            design["treatment"] = self.treatment_covariate.name
        return design

    def spec(self) -> dict[str, Any]:
        """Every key of a scenario file but `n`."""
        spec = {
            "name": self.name,
            "title": self.title,
            "response": self.response,
            "levels": list(self.labels) if self.labels else self.levels,
            **self.design(),
            "treatment": self.treatment,
            "missing_rate": self.missing_rate,
        }
        if self.responder:
            spec["responder"] = self.responder
        if self.file:
            spec["covariates_from"] = self.file.spec()
        return spec


def parse_scenario(keys: Mapping[str, Any], solved: bool = False) -> Scenario:
    """Check a scenario's keys. With `solved` they come from a stored run, whose intercepts are kept."""
    spec = changed({}, keys)
    file = parse_covariate_file(spec.get("covariates_from"), solved)
    if file and not solved:
        spec["covariates"] = with_file_columns(spec, file)
    covariates = parse_covariates(spec.get("covariates"))
    outcome_keys = checks.mapping(spec.get("outcome"), "scenario.outcome", outcome.KEYS)
    missing_keys = checks.mapping(spec.get("missingness"), "scenario.missingness", missingness.KEYS)
    fitted = checks.mapping(spec.get("fitted"), "scenario.fitted", ("outcome", "missingness", "imputation"))

    intercepts = outcome.parse_intercepts(outcome_keys)
    probabilities = outcome.parse_probabilities(outcome_keys)
    levels = len(probabilities) if probabilities else len(intercepts) + 1
    slopes = parse_slopes(outcome_keys.get("slopes"), "scenario.outcome.slopes", covariates)
    missingness_slopes = parse_slopes(missing_keys.get("slopes"), "scenario.missingness.slopes", covariates)
    missing_rate = missingness.parse_missing_rate(spec.get("missing_rate"), missing_keys)
    name = checks.text(spec.get("name", "scenario"), "scenario.name")
    scenario = Scenario(
        name=name,
        title=checks.text(spec.get("title", name), "scenario.title"),
        response=checks.text(spec.get("response", "y"), "scenario.response"),
        levels=levels,
        labels=outcome.parse_labels(spec.get("levels"), levels),
        responder=outcome.parse_responder(spec.get("responder"), levels),
        treatment=checks.text(spec["treatment"], "scenario.treatment") if "treatment" in spec else None,
        covariates=covariates,
        file=file,
        intercepts=intercepts,
        probabilities=probabilities,
        slopes=slopes,
        visits=parse_visits(spec.get("visits")),
        missingness_intercept=missingness.parse_alpha_0(missing_keys, missing_rate, solved),
        missingness_slopes=missingness_slopes,
        response_effect=missingness.parse_response_effect(missing_keys, levels),
        response_by_arm=None,
        previous=checks.number(missing_keys.get("previous", 0), "scenario.missingness.previous"),
        missing_rate=missing_rate,
        fitted_outcome=_fitted(fitted, "outcome", _covariates_of(slopes, covariates), covariates),
        fitted_missingness=_fitted(
            fitted, "missingness", _covariates_of(missingness_slopes, covariates), covariates
        ),
        fitted_imputation=_fitted(fitted, "imputation", [each.name for each in covariates], covariates),
    )
    _check_names(scenario)
    _check_needed_keys(scenario)
    if "response_by_arm" in missing_keys:
        scenario.require_arms("scenario.missingness.response_by_arm")
        return replace(
            scenario, response_by_arm=missingness.parse_response_by_arm(missing_keys, scenario.arms)
        )
    return scenario


def _covariates_of(slopes: Mapping[str, float], covariates: Sequence[Covariate]) -> list[str]:
    covariate_of = {term: covariate.name for covariate in covariates for term in covariate.terms}
    return list(dict.fromkeys(covariate_of[term] for term in slopes))


def _fitted(
    fitted: Mapping[str, Any], model: str, default: list[str], covariates: Sequence[Covariate]
) -> tuple[str, ...]:
    key = f"scenario.fitted.{model}"
    names = checks.distinct_texts(fitted.get(model, default), key)
    return checks.distinct_texts([term for name in names for term in terms_named(name, key, covariates)], key)


def _check_names(scenario: Scenario) -> None:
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


def _check_needed_keys(scenario: Scenario) -> None:
    if scenario.previous and not scenario.visits:
        raise SettingsError(
            "scenario.missingness.previous is about the visit before, so it needs scenario.visits, "
            "such as {effect: [0.5, 1], correlation: 0.8}."
        )
    if scenario.visits and set(scenario.visits.effect) != {1} and not scenario.treatment:
        raise SettingsError("scenario.visits.effect scales the treatment's slopes: name scenario.treatment.")
    if scenario.file_columns and not scenario.file:
        name = scenario.file_columns[0].name
        raise SettingsError(f"scenario.covariates.{name} is a column, so it needs scenario.covariates_from.")
