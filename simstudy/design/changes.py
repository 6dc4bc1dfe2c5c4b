"""Laying changes over a scenario's keys, whether they come from a file, the command line or Python."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from simstudy.design import checks
from simstudy.design.covariates import parse_covariates, parse_slopes
from simstudy.errors import SettingsError

KEYS = (
    *("name", "title", "n", "response", "levels", "responder", "treatment", "covariates"),
    *("outcome", "missingness", "missing_rate", "beta", "alpha", "fitted", "defaults"),
)
_RIVALS = {
    "allocation": ("probabilities",),
    "probabilities": ("allocation",),
    "levels": ("values",),
    "values": ("levels",),
}


def changed(spec: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`spec` with `changes` merged in. The lists `beta` and `alpha` become coefficients by name."""
    given = checks.mapping(changes, "scenario", KEYS)
    if "defaults" in given:
        raise SettingsError("scenario.defaults belongs in a scenario file.")
    result = _merged(_without_replaced_covariates(spec, given), changes)
    if "beta" in result:
        result["outcome"] = _outcome_from_list(result.pop("beta"), result)
    if "alpha" in result:
        result["missingness"] = _missingness_from_list(result.pop("alpha"), result)

    # What a change gives outright must not lose to something that the scenario said earlier.
    missingness = checks.mapping(given.get("missingness"), "scenario.missingness")
    if ("alpha" in given or "intercept" in missingness) and "missing_rate" not in given:
        result.pop("missing_rate", None)
    if "beta" in given and "levels" not in given:
        result.pop("levels", None)
    return result


def changed_by_path(spec: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """As `changed`, for keys such as `outcome.slopes.x1`, one after another."""
    result = dict(spec)
    # Last, so that it holds wherever it stands beside a change of α_0.
    for path in sorted(changes, key=lambda path: path == "missing_rate"):
        result = changed(result, _nested(result, path.split("."), changes[path]))
    return result


def _nested(spec: Any, parts: list[str], value: Any) -> Any:
    if not parts:
        return value
    if checks.is_list(spec):
        if not parts[0].isdecimal() or int(parts[0]) >= len(spec) or parts[1:]:
            raise SettingsError(f"The list {list(spec)} has no position {'.'.join(parts)!r}; count from 0.")
        return [value if position == int(parts[0]) else entry for position, entry in enumerate(spec)]
    known = spec if isinstance(spec, Mapping) else {}
    # A covariate's name may itself hold a dot.
    length = next((k for k in range(len(parts), 1, -1) if ".".join(parts[:k]) in known), 1)
    key = ".".join(parts[:length])
    if key in ("alpha", "beta") and "outcome" in known and parts[length:]:
        raise SettingsError(
            f"Give scenario.{key} as a whole list, or change one coefficient by name, "
            "as in scenario.outcome.slopes.x1=0 or scenario.missingness.response=-2."
        )
    return {key: _nested(known.get(key), parts[length:], value)}


def _merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    result = dict(base)
    for key, value in changes.items():
        if value is None:
            result.pop(key, None)
        elif isinstance(value, Mapping) and isinstance(result.get(key), Mapping):
            result[key] = _merged(result[key], value)
        else:
            result[key] = value
    return result


def _without_replaced_covariates(spec: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """A covariate that changes its form or distribution keeps none of the old one's parameters."""
    covariates = checks.mapping(spec.get("covariates"), "scenario.covariates")
    for name, new in checks.mapping(given.get("covariates"), "scenario.covariates").items():
        old = covariates.get(name)
        if not (isinstance(old, Mapping) and isinstance(new, Mapping)):
            continue
        dropped = {other for key in new if new[key] is not None for other in _RIVALS.get(key, ())}
        becomes_groups = _form(old) and set(new) & set(_RIVALS) - ({"values"} & set(old))
        if becomes_groups or _form(new) not in (None, _form(old)):
            dropped = set(old) - {"centred"}
        covariates[name] = {key: old[key] for key in old if key not in dropped}
    return {**spec, "covariates": covariates}


def _form(covariate: Mapping[str, Any]) -> Any:
    """What kind of covariate its keys make it; None for groups, or where they do not say."""
    return covariate.get("distribution") or next(
        (key for key in ("product", "function_of") if key in covariate), None
    )


def _terms_of(model: str, spec: Mapping[str, Any]) -> list[str]:
    covariates = parse_covariates(spec.get("covariates"))
    slopes = checks.mapping(spec.get(model), f"scenario.{model}").get("slopes")
    if slopes is None:
        return [term for covariate in covariates for term in covariate.terms]
    return list(parse_slopes(slopes, f"scenario.{model}.slopes", covariates))


def _outcome_from_list(value: Any, spec: Mapping[str, Any]) -> dict[str, Any]:
    beta, terms = checks.numbers(value, "scenario.beta"), _terms_of("outcome", spec)
    intercepts = len(beta) - len(terms)
    if intercepts < 1:
        raise SettingsError(
            f"scenario.beta needs at least {len(terms) + 1} numbers "
            f"({', '.join(['the intercepts', *terms])}), not {len(beta)}."
        )
    return {"intercepts": list(beta[:intercepts]), "slopes": dict(zip(terms, beta[intercepts:], strict=True))}


def _missingness_from_list(value: Any, spec: Mapping[str, Any]) -> dict[str, Any]:
    alpha, terms = checks.numbers(value, "scenario.alpha"), _terms_of("missingness", spec)
    if len(alpha) != len(terms) + 2:
        raise SettingsError(
            f"scenario.alpha needs {len(terms) + 2} numbers "
            f"({', '.join(['the intercept', *terms, 'the response'])}), not {len(alpha)}."
        )
    return {
        "intercept": alpha[0],
        "slopes": dict(zip(terms, alpha[1:-1], strict=True)),
        "response": alpha[-1],
    }
