"""`covariates_from`: a data file whose rows are resampled.

A scenario holds the file's path, its checksum and the names of its columns and levels, but never its rows.
Those are read when data are first drawn, once in each process.
"""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from simstudy.design import checks
from simstudy.design.covariates import MAX_ARMS, FileColumn
from simstudy.errors import DataError, SettingsError, SimstudyError
from simstudy.model.arrays import Floats
from simstudy.remarks import Remarks, counted, listing, option, shown

if TYPE_CHECKING:
    import pandas as pd

KEY = "scenario.covariates_from"
MAX_FACTOR_LEVELS = 100
_OPTIONS = ("sheet", "encoding", "decimal", "na")


@dataclass(frozen=True)
class CovariateFile:
    path: str  # absolute
    checksum: str  # SHA-256
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    na: tuple[str, ...] = ()
    # What the design implies is recorded with it, so that a run can be reported without the file.
    implied: Mapping[str, Any] | None = field(default=None, compare=False)

    def design(self) -> dict[str, Any]:
        """What decides the rows. The path does not, so the file may be moved."""
        options = {"sheet": self.sheet, "encoding": self.encoding, "decimal": self.decimal, "na": [*self.na]}
        return {"file_checksum": self.checksum, **{name: value for name, value in options.items() if value}}

    def spec(self) -> dict[str, Any]:
        return {"file": self.path, **self.design(), "implied": self.implied}


def parse_covariate_file(value: Any, solved: bool = False) -> CovariateFile | None:
    """With `solved` the keys are a run's record, and the file is not opened."""
    if value is None:
        return None
    given = checks.mapping(value, KEY, ("file", *_OPTIONS, "file_checksum", "implied"))
    if "file" not in given:
        raise SettingsError(f"{KEY}.file is required.")
    path = checks.text(given["file"], KEY)
    if not solved:
        path = os.path.abspath(os.path.expanduser(path))
    texts = {name: checks.text(given[name], f"{KEY}.{name}") for name in given if name in _OPTIONS[:3]}
    if texts.get("decimal", ".") not in (".", ","):
        raise SettingsError(f"{KEY}.decimal must be '.' or ',', not {texts['decimal']!r}.")
    return CovariateFile(
        path=path,
        checksum=given["file_checksum"] if solved else _checksum(path),
        sheet=texts.get("sheet"),
        encoding=texts.get("encoding"),
        decimal=texts.get("decimal"),
        na=checks.distinct_texts(given.get("na", []), f"{KEY}.na"),
        implied=given.get("implied") if solved else None,
    )


def with_file_columns(spec: Mapping[str, Any], file: CovariateFile) -> dict[str, Any]:
    """The scenario's covariates, with an entry in full for each column of the file that it uses."""
    own = {
        name: checks.mapping(entry, f"scenario.covariates.{name}")
        for name, entry in checks.mapping(spec.get("covariates"), "scenario.covariates").items()
    }
    unlisted = sorted({_owner(name) for name in _names_used(spec, own) if name not in own} - set(own))
    covariates: dict[str, Any] = {**{name: {} for name in unlisted}, **own}
    columns = {
        name: checks.text(entry.get("column", name), f"scenario.covariates.{name}.column")
        for name, entry in covariates.items()
        if "column" in entry or set(entry) <= {"centred"}
    }
    if not columns:
        raise SettingsError(
            f"No column of {file.path} is used. Give its columns slopes, and leave them out of "
            "scenario.covariates, where they would be drawn at random."
        )
    frame, remarks = _read(file, tuple(sorted(set(columns.values()))))
    slopes = checks.mapping(checks.mapping(spec.get("outcome"), "scenario.outcome").get("slopes"), "slopes")
    for name, column in columns.items():
        entry, values = {**covariates[name], "column": column}, frame[column]
        if "levels" in entry or values.dtype.kind != "f":
            entry["levels"] = _levels(name, values, entry.get("levels"), slopes.get(name))
        elif name == spec.get("treatment") and values.nunique() <= min(MAX_ARMS, len(values) / 2):
            entry["values"] = sorted(set(values))
        covariates[name] = entry
    remarks.issue_warnings()
    return covariates


@lru_cache(maxsize=4)
def file_rows(file: CovariateFile, columns: tuple[FileColumn, ...]) -> Floats:
    """[column, row] each value, or the position of its group."""
    frame, _ = _read(file, tuple(sorted({each.column for each in columns})))
    rows = np.empty((len(columns), len(frame)))
    for position, each in enumerate(columns):
        values = frame[each.column]
        if each.levels:
            values = values.astype(object).map(shown).map(each.levels.index)
        elif each.values:
            values = values.map(each.values.index)
        rows[position] = values
    return rows


def _names_used(spec: Mapping[str, Any], covariates: Mapping[str, Mapping[str, Any]]) -> Iterator[str]:
    lists = [spec.get("treatment"), *checks.mapping(spec.get("fitted"), "scenario.fitted").values()]
    lists += [entry.get(key) for entry in covariates.values() for key in ("product", "function_of")]
    for model in ("outcome", "missingness"):
        slopes = checks.mapping(spec.get(model), f"scenario.{model}").get("slopes")
        lists.append(list(checks.mapping(slopes, f"scenario.{model}.slopes")))
    for names in filter(None, lists):
        yield from (checks.text(name, "A covariate's name") for name in checks.listed(names))


def _owner(term: str) -> str:
    return re.sub(r"(?<=.)\[.*\]$", "", term)


def _levels(name: str, values: pd.Series, given: Any, slopes: Any) -> list[str]:
    """A factor's levels, the reference first."""
    levels = [shown(level) for level in values.astype("category").cat.categories]
    if len(levels) > min(MAX_FACTOR_LEVELS, len(values) / 2):
        raise DataError(
            f"{KEY}: {name} would be a factor with {len(levels):,} levels in {len(values):,} rows, "
            "which is too many. Leave it out, or group its values."
        )
    if given is not None:
        key = f"scenario.covariates.{name}.levels"
        if set(ordered := checks.distinct_texts(given, key)) != set(levels):
            raise SettingsError(f"{key} must list the levels in the file: {listing(levels, 30, quote=True)}.")
        return list(ordered)
    with_slope = set(map(str, slopes)) if isinstance(slopes, Mapping) else set()
    without = [level for level in levels if level not in with_slope]
    reference = without[0] if len(without) == 1 else levels[0]
    return [reference, *(level for level in levels if level != reference)]


def _checksum(path: str) -> str:
    if not os.path.isfile(path):
        raise DataError(f"{KEY}: there is no file {path}. Data cannot be drawn without it.")
    checksum = hashlib.sha256()
    try:
        with open(path, "rb") as file:
            while block := file.read(1 << 20):
                checksum.update(block)
    except OSError as error:
        raise DataError(f"{KEY}: cannot read {path}: {error.strerror}.") from error
    return checksum.hexdigest()


@lru_cache(maxsize=4)
def _read(file: CovariateFile, names: tuple[str, ...]) -> tuple[pd.DataFrame, Remarks]:
    """The rows that have all these columns, as floats or categoricals."""
    import pandas as pd

    if _checksum(file.path) != file.checksum:
        raise DataError(
            f"{file.path} has changed since this run began, so it would give other data. "
            "Restore the file, or start a new run with another `out`."
        )
    remarks = Remarks()
    try:
        everyone = pd.DataFrame(_columns(file, names, remarks))
    except SimstudyError as error:
        raise type(error)(_in_scenario_terms(str(error))) from error
    frame = everyone.dropna()
    for name in names:
        if frame[name].dtype.kind != "f":
            frame = frame.assign(**{name: frame[name].cat.remove_unused_categories()})
        if frame[name].nunique() < 2:
            raise DataError(
                f"{KEY}: {name} does not vary in the {counted(len(frame), 'row')} with no missing covariate."
            )
    if len(frame) < len(everyone):
        gaps = listing(name for name in names if everyone[name].isna().any())
        remarks.warning(
            f"Left out {len(everyone) - len(frame):,} of {len(everyone):,} rows, which lack {gaps}."
        )
    return frame, Remarks(warnings=[_in_scenario_terms(text) for text in remarks.warnings])


def _columns(file: CovariateFile, names: Sequence[str], remarks: Remarks) -> dict[str, pd.Series]:
    from simstudy.readers.codes import MissingCodes, warn_of_undeclared_codes
    from simstudy.readers.columns import Cleaner
    from simstudy.readers.reading import read_table

    table = read_table(file.path, names, remarks, sheet=file.sheet, encoding=file.encoding)
    no_response = ""
    cleaner = Cleaner(table, MissingCodes.of(list(file.na), [no_response, *names]), remarks, file.decimal)
    columns = {}
    for name in names:
        column = cleaner.column(name)
        columns[name] = column.values
        if column.is_numeric:
            distinct = np.unique(column.values.dropna())
            if len({column.labels[value] for value in distinct if value in column.labels}) == len(distinct):
                columns[name] = column.values.astype("category").cat.rename_categories(dict(column.labels))
            else:
                warn_of_undeclared_codes(name, distinct, remarks)
    return columns


def _in_scenario_terms(message: str) -> str:
    """The readers name their options as `analyze` spells them."""
    for name in _OPTIONS:
        message = message.replace(option(name), f"{KEY}.{name}")
    return f"{KEY}: {message}"
