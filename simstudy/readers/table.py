"""The columns that an analysis asks for, found among rows of cells or in a data frame."""

from __future__ import annotations

import difflib
import re
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from simstudy.errors import DataError
from simstudy.readers import text
from simstudy.readers.footer import FOOTER_WITHIN, footer_length
from simstudy.readers.text import is_blank
from simstudy.remarks import Remarks, counted, listing, quoted

MAX_ROWS = 1_000_000
HEADER_WITHIN = 100  # rows from the top
SAMPLED_ROWS = 500  # in which the other columns are searched for the decimal mark

Row = tuple[int, Sequence[Any]]  # its number in the file, and its cells


@dataclass(frozen=True)
class Table:
    """The wanted columns as they were stored, under the names that the formula gives them."""

    frame: pd.DataFrame
    row_word: str = "row"  # what the index counts
    labels: Mapping[str, Mapping[Any, str]] = field(default_factory=dict)  # column -> code -> label
    typed: bool = True  # whether text is text by design, as it is not in a CSV file or a spreadsheet
    separator: str | None = None
    decimal_marks: frozenset[str] = frozenset()  # those seen anywhere in the file

    def place(self, position: int) -> str:
        return f"{self.row_word} {quoted(self.frame.index[position])}"


def from_frame(frame: pd.DataFrame, wanted: Sequence[str]) -> Table:
    check_rows(len(frame))
    if any(name in frame.index.names and name not in frame.columns for name in wanted):
        frame = frame.reset_index(allow_duplicates=True).set_axis(frame.index)
    return Table(frame.iloc[:, locate(wanted, list(frame.columns))].set_axis(list(wanted), axis=1))


def from_rows(
    header: Sequence[Any],
    rows: Iterable[Row],
    wanted: Sequence[str],
    remarks: Remarks,
    separator: str | None = None,
) -> Table:
    """The table under a header. No row is shorter than the header."""
    positions = locate(wanted, header)
    row_word = "line" if separator else "row"
    numbers: list[int] = []
    kept: list[list[Any]] = []
    first: Sequence[Any] = ()
    sampled: set[str] = set()
    last: deque[Sequence[Any]] = deque(maxlen=FOOTER_WITHIN)
    for number, cells in rows:
        if all(map(is_blank, cells)):
            continue
        first = first or cells
        numbers.append(number)
        kept.append([cells[position] for position in positions])
        last.append(cells)
        if len(kept) <= SAMPLED_ROWS:
            sampled.update(text.tidy(cell) for cell in cells if isinstance(cell, str))
        elif len(kept) > MAX_ROWS:
            check_rows(len(kept))
    for _ in range(footer_length(first, list(last), positions, kept) if kept else 0):
        label = next(cell for cell in last.pop() if not is_blank(cell))
        remarks.warning(
            f"Left out {row_word} {numbers.pop()} ({quoted(label)}): it is a total or a footnote."
        )
        kept.pop()
    check_rows(len(kept))
    frame = pd.DataFrame(kept, index=numbers, columns=list(wanted), dtype=object)
    marks = text.decimal_marks(text.readings(list(sampled)))
    return Table(frame, row_word, typed=False, separator=separator, decimal_marks=frozenset(marks))


def header_score(cells: Sequence[Any], wanted: Sequence[str]) -> tuple[int, int]:
    """The header is the row that names most of the wanted columns, and then the widest."""
    names = {text.folded(str(cell)) for cell in cells if not is_blank(cell)}
    found = sum(text.folded(name) in names for name in wanted)
    return found, len(names) if found else sum(not is_blank(cell) for cell in cells)


def locate(wanted: Sequence[str], header: Sequence[Any]) -> list[int]:
    """Each wanted column's position: by its exact name, or else whatever the case and spacing."""
    names = [str(name) for name in header]
    positions = []
    for name in wanted:
        for form in (str, text.tidy, text.folded):
            found = [position for position, other in enumerate(names) if form(other) == form(name)]
            if found:
                break
        if not found:
            raise _no_such_column(name, [text.tidy(name) for name in names if name.strip()])
        if len(found) > 1:
            raise DataError(
                f"{len(found)} columns are called {name!r} (numbers {listing(p + 1 for p in found)}). "
                "Rename or remove all but the one to analyse."
            )
        positions.append(found[0])
    return positions


def check_rows(count: int) -> None:
    if count == 0:
        raise DataError("The data have column names but no rows.")
    if count > MAX_ROWS:
        raise DataError(f"The data have more than {counted(MAX_ROWS, 'row')}, which is the limit.")


def _no_such_column(name: str, names: list[str]) -> DataError:
    by_form = {text.folded(other): other for other in names}
    near = difflib.get_close_matches(text.folded(name), by_form, n=1)
    near += [form for form in by_form if text.folded(name) in re.split(r"\W+", form)]
    advice = ""
    if near:
        other = by_form[near[0]]
        advice = f" Did you mean {other}?"
        if not other.isidentifier():
            advice = f" Did you mean `{other}`? In a formula such a name needs those backticks."
    return DataError(
        f"There is no column {name!r}.{advice} The columns are: {listing(names, 30, quote=True)}."
    )
