"""Deciding which of a scenario's covariates are columns of the file in `covariates_from`."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from simstudy.design import checks
from simstudy.design.covariate_file import KEY, CovariateFile, present_columns, read_columns
from simstudy.design.covariates import MAX_ARMS, MAX_TERMS
from simstudy.errors import DataError, SettingsError
from simstudy.remarks import Remarks, listing, quoted, shown

if TYPE_CHECKING:
    import pandas as pd

MAX_FACTOR_LEVELS = 100
_DRAWING_KEYS = {"distribution", "allocation", "probabilities", "values"}

Entries = dict[str, dict[str, Any]]  # each covariate's keys, by its name


def with_file_columns(spec: Mapping[str, Any], file: CovariateFile) -> Entries:
    """The scenario's covariates, with a complete entry for each one that is a column of the file."""
    remarks = Remarks()
    treatment = checks.text(spec["treatment"], "scenario.treatment") if "treatment" in spec else ""
    covariates = _with_column_names(spec, file, _covariate_of(treatment), remarks)
    columns = {name: entry["column"] for name, entry in covariates.items() if "column" in entry}
    if not columns:
        raise SettingsError(
            f"The scenario uses no column of {file.path}. Give a column a slope in scenario.outcome.slopes."
        )
    frame, reading_remarks = read_columns(file, tuple(sorted(set(columns.values()))))
    for name, column in columns.items():
        entry, values, slopes = covariates[name], frame[column], _slopes_by_level(spec, name)
        is_treatment = name == _covariate_of(treatment)
        if "levels" in entry:
            _check_listed(name, "levels", entry["levels"], _levels(name, values))
        elif values.dtype.kind != "f" or slopes:
            levels = _levels(name, values)
            candidates = _possible_references(levels, slopes)
            entry["levels"] = [candidates[0], *(level for level in levels if level != candidates[0])]
            if is_treatment and len(candidates) > 1:
                remarks.warning(
                    f"The reference arm is {quoted(candidates[0])}, the first level of {name}. To choose it, "
                    f"list the arms in scenario.covariates.{name}.levels, the reference first."
                )
        elif "values" in entry:
            listed = checks.numbers(entry["values"], f"scenario.covariates.{name}.values")
            _check_listed(name, "values", list(map(shown, listed)), _levels(name, values))
        elif is_treatment and values.nunique() <= min(MAX_ARMS, len(values) / 2):
            entry["values"] = sorted(set(values))
    (reading_remarks + remarks).issue_warnings()
    return covariates


def _with_column_names(
    spec: Mapping[str, Any], file: CovariateFile, treatment: str, remarks: Remarks
) -> Entries:
    """Add the covariates that are used but not defined, and give every column its `column` key."""
    defined = {
        name: checks.mapping(entry, f"scenario.covariates.{name}")
        for name, entry in checks.mapping(spec.get("covariates"), "scenario.covariates").items()
    }
    used = {_covariate_of(name) for name in _names_used(spec, defined) if name not in defined}
    covariates: Entries = {name: {} for name in sorted(used - set(defined))} | defined
    if len(covariates) > MAX_TERMS:
        raise SettingsError(f"The scenario has more than {MAX_TERMS} covariates, which is the limit.")

    required, optional = [], []
    for name, entry in covariates.items():
        is_randomised = name == treatment and set(entry) & _DRAWING_KEYS
        if "column" in entry or set(entry) <= {"centred"}:
            entry["column"] = checks.text(entry.get("column", name), f"scenario.covariates.{name}.column")
            required.append(entry["column"])
        elif not is_randomised and not set(entry) & {"product", "function_of"}:
            optional.append(name)

    parents = [entry.get("function_of") for entry in covariates.values()]
    for name in present_columns(file, tuple(required), tuple(optional)):
        entry = covariates[name]
        if set(entry) & _DRAWING_KEYS:
            remarks.warning(f"{name} is resampled from {file.path}, in place of its own distribution.")
        kept = ("levels", "centred", "values") if name in parents else ("levels", "centred")
        covariates[name] = {"column": name, **{key: entry[key] for key in kept if key in entry}}
    return covariates


def _names_used(spec: Mapping[str, Any], covariates: Entries) -> Iterator[str]:
    lists = [spec.get("treatment"), *checks.mapping(spec.get("fitted"), "scenario.fitted").values()]
    lists += [entry.get(key) for entry in covariates.values() for key in ("product", "function_of")]
    lists += [list(_slopes(spec, model)) for model in ("outcome", "missingness")]
    for names in lists:
        if names is not None:
            yield from (checks.text(name, "A covariate's name") for name in checks.listed(names))


def _slopes(spec: Mapping[str, Any], model: str) -> dict[str, Any]:
    slopes = checks.mapping(spec.get(model), f"scenario.{model}").get("slopes")
    return checks.mapping(slopes, f"scenario.{model}.slopes")


def _covariate_of(term: str) -> str:
    """`arm` for the term `arm[low]`."""
    return re.sub(r"(?<=.)\[.*\]$", "", term)


def _slopes_by_level(spec: Mapping[str, Any], name: str) -> dict[str, Any]:
    """The outcome model's slopes that name a level, as in `arm: {low: 1}` or `arm[low]: 1`."""
    slopes = _slopes(spec, "outcome")
    by_term = {term[len(name) + 1 : -1]: slopes[term] for term in slopes if term.startswith(f"{name}[")}
    by_level = slopes[name] if isinstance(slopes.get(name), Mapping) else {}
    return by_term | {str(level): slope for level, slope in by_level.items()}


def _possible_references(levels: list[str], slopes: Mapping[str, Any]) -> list[str]:
    """The levels without a slope, or else those whose slope is 0."""
    unnamed = [level for level in levels if level not in slopes]
    return unnamed or [level for level in levels if checks.as_number(slopes[level]) == 0] or levels


def _levels(name: str, values: pd.Series) -> list[str]:
    """A column's distinct values. They are written into the run's folder, so they must not identify rows."""
    levels = [shown(level) for level in values.astype("category").cat.categories]
    if len(levels) > min(MAX_FACTOR_LEVELS, len(values) / 2):
        raise DataError(
            f"{KEY}: {name} would be a factor with {len(levels):,} levels in {len(values):,} rows, "
            "which is too many. Leave it out, or group its values."
        )
    return levels


def _check_listed(name: str, kind: str, listed: Any, in_file: list[str]) -> None:
    key = f"scenario.covariates.{name}.{kind}"
    if set(checks.distinct_texts(listed, key)) != set(in_file):
        raise SettingsError(f"{key} must list the {kind} in the file: {listing(in_file, 30, quote=True)}.")
