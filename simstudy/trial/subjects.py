"""The user's data as a row per subject, and the settings that say how the data are laid out."""

from __future__ import annotations

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from simstudy.errors import DataError, SettingsError
from simstudy.model.arrays import Ints
from simstudy.readers import clues, text
from simstudy.readers.codes import MissingCodes
from simstudy.readers.columns import Cleaner, Column
from simstudy.readers.condition import Condition, parse_conditions
from simstudy.readers.reading import read_table
from simstudy.readers.table import MAX_ROWS, Table, Wanted
from simstudy.remarks import Place, Remarks, counted, listing, option, quoted, shown

MAX_VISITS = 50


@dataclass(frozen=True)
class Layout:
    """The flags of the same names."""

    id: str | None = None
    visit: str | None = None
    at: Any = None
    subjects: Any = None
    where: str | None = None
    earlier: Sequence[Any] | None = None
    weights: str | None = None

    def __post_init__(self) -> None:
        for name in ("id", "visit", "weights"):
            column = getattr(self, name)
            if not isinstance(column, str | None) or column == "":
                given = repr(column) if isinstance(column, str) else type(column).__name__
                raise SettingsError(f"{option(name)} must be a column's name, not {given}.")
        for name, needed, meaning in (
            ("at", "visit", "the column of visits"),
            ("visit", "id", "the column that identifies the subjects"),
            ("subjects", "id", "the column that identifies the subjects in both files"),
        ):
            if getattr(self, name) is not None and getattr(self, needed) is None:
                raise SettingsError(f"{option(name)} needs {option(needed)}, {meaning}.")
        if self.earlier and len(self.earlier) >= MAX_VISITS:
            raise SettingsError(
                f"{option('earlier')} has {len(self.earlier)} visits, and the limit is {MAX_VISITS - 1}."
            )

    @property
    def earlier_columns(self) -> list[str]:
        """In long data `earlier` names visits, and not columns."""
        return [] if self.visit else [str(name) for name in self.earlier or ()]


@dataclass(frozen=True)
class Subjects:
    """Every column has a value for each subject."""

    covariates: Mapping[str, Column]
    responses: Sequence[Column]  # by visit, with the analysed one last
    visits: tuple[str, ...]  # their names; none if the data say nothing of visits
    index: pd.Index
    row_word: str  # what the index counts
    noun: str = "subject"  # what a message calls one of them

    def __len__(self) -> int:
        return len(self.index)

    def place(self, position: int) -> str:
        return f"{self.row_word} {quoted(self.index[position])}"

    def take(self, rows: Ints) -> Subjects:
        covariates = {name: column.take(rows) for name, column in self.covariates.items()}
        responses = [column.take(rows) for column in self.responses]
        return replace(self, covariates=covariates, responses=responses, index=self.index[rows])


@dataclass(frozen=True)
class Reader:
    """Reads and cleans the columns of one analysis."""

    covariates: Sequence[str]
    spellings: Mapping[str, Sequence[str]]  # by column: its levels as the user wrote them
    may_mix: frozenset[str]  # the columns that may hold words among numbers
    codes: MissingCodes
    remarks: Remarks
    sheet: str | None
    encoding: str | None
    decimal: str | None
    expected: Sequence[str]  # other words that the user expects in the file, which tell code pages apart

    def table(self, data: Any, wanted: Wanted) -> Table:
        words = [*self.expected, *(word for words in self.spellings.values() for word in words)]
        return read_table(
            data, wanted, self.remarks, spellings=words, sheet=self.sheet, encoding=self.encoding
        )

    def column(self, table: Table, name: str) -> Column:
        cleaner = Cleaner(table, self.codes, self.remarks, self.decimal)
        column = cleaner.column(name, self.spellings[name], may_mix=name in self.may_mix)
        if name in table.order_lost and name in self.codes.responses and name not in self.may_mix:
            raise DataError(
                f"{name} was saved as an ordered categorical, but the Parquet file does not record the order "
                f"of its levels ({listing(column.distinct(), 20)}). List them in that order, lowest first, "
                f"with {option('levels')}."
            )
        return column

    def auxiliary(self, table: Table, name: str) -> Column:
        """A column that selects or arranges the rows. It may hold dates, or words among numbers."""
        stored = table.frame[name]
        if any(isinstance(value, datetime.date) for value in stored.dropna().head(1)):
            table = replace(table, frame=stored.astype(str).mask(stored.isna()).to_frame())
        codes = self.codes if name in self.spellings else MissingCodes((), {})
        return Cleaner(table, codes, Remarks(), self.decimal).column(name, may_mix=True)

    def select(
        self,
        table: Table,
        conditions: Sequence[Condition],
        joined: Mapping[str, Column] | None = None,
        noun: str = "row",
    ) -> Table:
        """The rows that meet all the conditions. `joined` holds their columns from another table."""
        columns, response = dict(joined or {}), self.codes.responses[0]
        keep = np.ones(len(table.frame), dtype=bool)
        for condition in conditions:
            columns.update({n: self.auxiliary(table, n) for n in condition.columns if n not in columns})
            keep &= condition.holds(columns, self.remarks)
        if not keep.any():
            raise DataError(" ".join([f"No row meets {option('where')}.", *self.remarks.warnings]))
        if conditions:
            self.remarks.note(f"--where keeps {keep.sum():,} of {counted(len(keep), noun)}.")
        if text.find_name(response, list(columns)) and not keep.all():
            self.remarks.warning(f"{option('where')} selects by {response}, which can bias every method.")
        return table.filter(keep)


def read_wide(data: Any, layout: Layout, reader: Reader) -> Subjects:
    """Data that have a row per subject, or a row per count of subjects."""
    response, *earlier = reader.codes.responses
    conditions = parse_conditions(layout.where)
    selecting = [name for condition in conditions for name in condition.columns]
    analysed = [response, *reader.covariates, *earlier]
    weights = [layout.weights] if layout.weights else []
    table = reader.table(data, Wanted([*analysed, *weights, *selecting], is_clue=clues.is_clue))
    table = reader.select(table, conditions)
    clues.warn_of_layout(table, analysed, bool(weights), reader.remarks)
    subjects = Subjects(
        {name: reader.column(table, name) for name in reader.covariates},
        [reader.column(table, name) for name in (*earlier, response)],
        (*earlier, response) if earlier else (),
        table.frame.index,
        table.row_word,
        "subject" if weights else "row",
    )
    if layout.weights:
        return repeated(subjects, reader.auxiliary(table, layout.weights), reader.remarks)
    return subjects


def repeated(subjects: Subjects, weights: Column, remarks: Remarks) -> Subjects:
    """Each row as many times as its count."""
    counts = _counts(weights, subjects.place)
    remarks.note(f"The counts in {weights.name} add up to {counted(int(counts.sum()), 'subject')}.")
    return subjects.take(np.repeat(np.arange(len(subjects)), counts))


def _counts(weights: Column, place: Place) -> Ints:
    numbers = pd.to_numeric(weights.values.astype(object), errors="coerce").to_numpy(dtype=float)
    is_count = (numbers >= 0) & (numbers == np.floor(numbers))
    if not is_count.all():
        row = int(is_count.argmin())
        value = weights.values[row]
        raise DataError(
            f"{weights.name} is {'missing' if pd.isna(value) else shown(value)} in {place(row)}, but "
            f"{option('weights')} must count subjects: whole numbers, 0 or more."
        )
    if not 0 < numbers.sum() <= MAX_ROWS:
        raise DataError(
            f"The counts in {weights.name} add up to {numbers.sum():,.15g} subjects, and the limit is 1 to "
            f"{MAX_ROWS:,}. Check {option('weights')}."
        )
    return numbers.astype(np.int64)
