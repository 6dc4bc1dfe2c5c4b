"""A scenario in words and formulas, for the manifest and the report."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from simstudy.design.covariates import Covariate, Drawn, Groups, Lookup, Product
from simstudy.design.implied import effect_nulls, effect_truth, implied
from simstudy.design.scenario import Scenario

MOST_VALUES_LISTED = 12


def describe(scenario: Scenario) -> dict[str, Any]:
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
            **implied(scenario).record(),
            "levels": list(scenario.labels or map(str, range(scenario.levels))),
        },
        "effects_truth": effect_truth(scenario) if scenario.arms else {},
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


def _covariate(covariate: Covariate) -> str:
    if isinstance(covariate, Groups) and covariate.values and len(covariate.values) > MOST_VALUES_LISTED:
        low, high = _number(min(covariate.values)), _number(max(covariate.values))
        words = f"one of {len(covariate.values)} listed values from {low} to {high}"
    elif isinstance(covariate, Drawn):
        parameters = ", ".join(f"{name} = {_number(value)}" for name, value in covariate.parameters.items())
        words = f"{covariate.distribution}({parameters})"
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
    if len(set(scenario.level_shifts)) == 1:
        words.append(f"The response is missing at random: whether it is missing does not depend on {y}.")
    elif scenario.missingness_truth()[y] is None:
        words.append(
            f"Whether the response is missing depends on {y} level by level, while the fitted missingness "
            f"model is linear in {y}, so its intercept and its coefficient of {y} have no true value."
        )
    else:
        words.append(f"The response is missing not at random: whether it is missing depends on {y} itself.")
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


def _formulas(scenario: Scenario) -> list[dict[str, str]]:
    y, effect = scenario.response, scenario.response_effect
    intercepts = ", ".join(map(_number, scenario.intercepts))
    missingness = _number(scenario.missingness_intercept or 0) + _sum(scenario.missingness_slopes)
    if isinstance(effect, tuple):
        missingness += f" + shift({y}), with shifts {', '.join(map(_number, effect))}"
    else:
        missingness += _sum({y: effect})
    formulas = {
        "Outcome": f"logit P({y} ≥ j) = intercept_j{_sum(scenario.slopes)}, with intercepts {intercepts}",
        "Missingness": f"logit P({y} is missing) = {missingness}",
        "Fitted outcome model": f"{y} ~ {' + '.join(scenario.fitted_outcome) or '1'}",
        "Fitted missingness model": f"missing ~ {' + '.join(scenario.missingness_terms[1:])}",
    }
    return [{"label": label, "formula": formula} for label, formula in formulas.items()]


def _sum(slopes: Mapping[str, float]) -> str:
    return "".join(
        f" {'−' if slope < 0 else '+'} {_number(abs(slope))} · {term}" for term, slope in slopes.items()
    )


def _number(value: float) -> str:
    return f"{value:.6g}".replace("-", "−")


def _and(names: Iterable[str]) -> str:
    *others, last = list(names) or [""]
    return f"{', '.join(others)} and {last}" if others else last
