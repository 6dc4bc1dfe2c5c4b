"""A scenario in words and formulas, for the manifest and the report."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from itertools import compress
from typing import Any

from simstudy.design.covariates import Covariate, Drawn, FileColumn, Groups, Lookup, Product
from simstudy.design.implied import effect_nulls, effect_truth, implied
from simstudy.design.scenario import Scenario

MOST_VALUES_LISTED = 12


def describe(scenario: Scenario) -> dict[str, Any]:
    design = implied(scenario)
    return {
        "name": scenario.name,
        "title": scenario.title,
        "response": scenario.response,
        "treatment": next(iter(scenario.treatment_terms), None),
        "truth": scenario.truth(),
        "missingness_truth": scenario.missingness_truth(),
        "covariates": [{"name": each.name, "description": _covariate(each)} for each in scenario.covariates],
        "words": _words(scenario),
        "formulas": _formulas(scenario),
        "implied": {
            **design.record(),
            "levels": list(scenario.labels or map(str, range(scenario.levels))),
        },
        "effects_truth": effect_truth(scenario, design) if scenario.arms else {},
        "effects_null": effect_nulls(scenario) if scenario.arms else {},
    }


def omission_note(scenario: Scenario) -> str | None:
    if not (omitted := scenario.omitted("outcome")):
        return None
    return (
        f"The fitted outcome model leaves out {_and(omitted)}. Its slopes are judged against the generating, "
        "conditional, coefficients, so their bias includes the effect of leaving that out; "
        "its intercepts have no true value."
    )


def fitted_models_notes(scenario: Scenario) -> list[str]:
    """The fitted models, and a warning if the missingness model leaves out the treatment."""
    models = _fitted_models(scenario)
    notes = [f"{label}: {formula}" for label, formula in models.items()]
    if scenario.missingness_omits_treatment and not scenario.is_complete:
        notes.append(
            f"The fitted missingness model leaves out the treatment, {scenario.treatment}. "
            "`analyze` includes it, and can then have less power than this run shows. "
            "To include it, list it in scenario.fitted.missingness."
        )
    return notes


def _covariate(covariate: Covariate) -> str:
    if isinstance(covariate, Groups) and covariate.values and len(covariate.values) > MOST_VALUES_LISTED:
        low, high = _number(min(covariate.values)), _number(max(covariate.values))
        words = f"one of {len(covariate.values)} listed values from {low} to {high}"
    elif isinstance(covariate, Drawn):
        parameters = ", ".join(f"{name} = {_number(value)}" for name, value in covariate.parameters.items())
        words = f"{covariate.distribution}({parameters})"
    elif isinstance(covariate, FileColumn):
        words = f"resampled from the column {covariate.column}"
        if covariate.levels:
            words += f" ({', '.join(covariate.levels)}); the reference is {covariate.levels[0]}"
    elif isinstance(covariate, Product):
        words = " × ".join(covariate.factors)
    elif isinstance(covariate, Lookup):
        words = f"a function of {covariate.parent}"
    else:
        assert isinstance(covariate, Groups)
        groups = ", ".join(covariate.levels or map(_number, covariate.values or ()))
        shares = [_number(share) for share in covariate.shares]
        how = (
            f"in the fixed ratio {' : '.join(shares)}"
            if covariate.fixed
            else f"with probabilities {', '.join(shares)}"
        )
        words = f"{groups} {how}" + (f"; the reference is {covariate.levels[0]}" if covariate.levels else "")
    return words + (", centred on its sample mean" if covariate.centred else "")


def _words(scenario: Scenario) -> list[str]:
    y = scenario.response
    labels = f" ({', '.join(scenario.labels)})" if scenario.labels else ""
    words = [
        f"The response, {y}, has {scenario.levels} ordered levels{labels}, coded 0 to {scenario.levels - 1}, "
        "and follows a proportional-odds model."
    ]
    if scenario.treatment:
        words.append(f"The treatment is {scenario.treatment}.")
    if scenario.responder:
        named = ", ".join(compress(scenario.labels or (), scenario.responders or ()))
        words.append(
            f"A responder has {y} {scenario.responder}, on those codes{named and f' (levels {named})'}."
        )
    if scenario.file:
        words.append(
            f"Subjects are drawn with replacement from the rows of {os.path.basename(scenario.file.path)} "
            f"(SHA-256 {scenario.file.checksum[:12]})."
        )
    if scenario.probabilities:
        where = f"the reference arm, {scenario.arms[0]}" if scenario.arms else "the whole population"
        shares = ", ".join(map(_number, scenario.probabilities))
        words.append(f"The outcome model's intercepts were solved for the shares {shares} in {where}.")
    if scenario.visits:
        words.append(
            f"There are {scenario.visit_count} visits, and the last is analysed. The treatment's slopes are "
            f"multiplied by {_and(map(_number, scenario.visits.effect))} in turn, and the latent values of "
            f"neighbouring visits have a correlation of {_number(scenario.visits.correlation)}."
        )
    words.append(_mechanism(scenario))
    if scenario.missing_rate:
        words.append(
            f"The missingness model's intercept was solved for {100 * scenario.missing_rate:g}% missing."
        )
    if note := omission_note(scenario):
        words.append(note)
    if omitted := scenario.omitted("missingness"):
        words.append(f"The fitted missingness model leaves out {_and(omitted)}.")
    words.append(f"The imputation model's predictors are {_and(scenario.fitted_imputation) or 'none'}.")
    return words


def _mechanism(scenario: Scenario) -> str:
    y = scenario.response
    if scenario.is_complete:
        return "No response is missing."
    by_arm = set(scenario.response_by_arm.values()) if scenario.response_by_arm else set()
    depends_on_y = any(by_arm) or len(set(scenario.level_shifts)) > 1
    if scenario.visits:
        if depends_on_y:
            kind = f"missing not at random: leaving depends on the unobserved {y} at that visit"
        elif scenario.previous:
            kind = f"missing at random given the earlier visits: leaving depends on the last observed {y}"
        else:
            kind = f"missing at random: leaving does not depend on {y}"
        return (
            f"Everyone attends the first visit, and nobody who leaves returns. The response is {kind}. "
            "The fitted missingness model describes the last visit alone, so its terms have no true value."
        )
    if not depends_on_y:
        return f"The response is missing at random: whether it is missing does not depend on {y}."
    if len(by_arm) > 1:
        return (
            f"The response is missing not at random, and the slope of {y} differs by arm. The fitted "
            "missingness model has one slope for all arms, so its terms have no true value."
        )
    if scenario.missingness_truth()[y] is None:
        return (
            f"Whether the response is missing depends on {y} level by level, while the fitted missingness "
            f"model is linear in {y}, so its intercept and its coefficient of {y} have no true value."
        )
    return f"The response is missing not at random: whether it is missing depends on {y} itself."


def _formulas(scenario: Scenario) -> list[dict[str, str]]:
    y, intercepts = scenario.response, ", ".join(map(_number, scenario.intercepts))
    formulas = {
        "Outcome": f"logit P({y} ≥ j) = intercept_j{_sum(scenario.slopes)}, with intercepts {intercepts}",
        "Missingness": _missingness_formula(scenario),
        **_fitted_models(scenario),
    }
    return [{"label": label, "formula": formula} for label, formula in formulas.items()]


def _missingness_formula(scenario: Scenario) -> str:
    y, effect = scenario.response, scenario.response_effect
    if scenario.is_complete:
        return f"P({y} is missing) = 0"
    event = "leaves at this visit" if scenario.visits else f"{y} is missing"
    formula = f"logit P({event}) = {_number(scenario.missingness_intercept or 0)}"
    formula += _sum(scenario.missingness_slopes)
    if scenario.visits:
        formula += _sum({f"previous {y}": scenario.previous})
    if scenario.response_by_arm:
        slopes = ", ".join(
            f"{_number(slope)} in arm {arm}" for arm, slope in scenario.response_by_arm.items()
        )
        return f"{formula} + α_y · {y}, with α_y = {slopes}"
    if isinstance(effect, tuple):
        return f"{formula} + shift({y}), with shifts {', '.join(map(_number, effect))}"
    return formula + _sum({y: effect})


def _fitted_models(scenario: Scenario) -> dict[str, str]:
    return {
        "Fitted outcome model": f"{scenario.response} ~ {' + '.join(scenario.fitted_outcome) or '1'}",
        "Fitted missingness model": f"missing ~ {' + '.join(scenario.missingness_terms[1:])}",
    }


def _sum(slopes: Mapping[str, float]) -> str:
    return "".join(
        f" {'−' if slope < 0 else '+'} {_number(abs(slope))} · {term}" for term, slope in slopes.items()
    )


def _number(value: float) -> str:
    return f"{value:.6g}".replace("-", "−")


def _and(names: Iterable[str]) -> str:
    *others, last = list(names) or [""]
    return f"{', '.join(others)} and {last}" if others else last
