"""Excel workbooks, old and new."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from simstudy.errors import DataError
from simstudy.readers.table import HEADER_WITHIN, Table, from_rows, header_score
from simstudy.remarks import Remarks, listing, option

Sheets = dict[str, Callable[[], Iterator[Sequence[Any]]]]  # by name, what yields the rows from the first

_UNCOMPUTED = "=<no stored result>"


def read_excel(raw: bytes, kind: str, wanted: Sequence[str], sheet: str | None, remarks: Remarks) -> Table:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and validation rules
        sheets = _xlsx_sheets(raw) if kind == "xlsx" else _xls_sheets(raw)
        if sheet is not None and sheet not in sheets:
            raise DataError(f"The workbook has no sheet {sheet!r}; it has {listing(sheets, quote=True)}.")
        tops = {
            name: list(islice(rows(), HEADER_WITHIN))
            for name, rows in sheets.items()
            if sheet in (None, name)
        }
        sheet, skipped = _choose_sheet(tops, wanted)
        if len(tops) > 1:
            remarks.note(f"The data are from the sheet {sheet!r}.")
        header = ["" if cell is None else cell for cell in tops[sheet][skipped]]
        below = islice(enumerate(sheets[sheet](), 1), skipped + 1, None)
        padded = ((number, [*cells, *[None] * (len(header) - len(cells))]) for number, cells in below)
        table = from_rows(header, padded, wanted, remarks)
    for name, cells in table.frame.items():
        for position in np.flatnonzero(cells.to_numpy() == _UNCOMPUTED)[:1]:
            raise DataError(
                f"{name} has a formula in {table.place(int(position))} whose result is not stored in the "
                "workbook. Open the workbook in a spreadsheet program and save it."
            )
    return table


def _xlsx_sheets(raw: bytes) -> Sheets:
    import openpyxl

    def sheets(data_only: bool) -> list[Any]:
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=data_only)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs record a wrong size, which would cut the table short
        return book.worksheets

    def rows(values: Any, formulas: Any) -> Iterator[Sequence[Any]]:
        """A library may save a formula without its result, which must not pass for a missing value."""
        for cells, sources in zip(values.iter_rows(), formulas.iter_rows(), strict=True):
            yield [
                _UNCOMPUTED
                if (cell.value, cell.data_type, source.data_type) == (None, "n", "f")
                else cell.value
                for cell, source in zip(cells, sources, strict=True)
            ]

    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        parts = (archive.read(name) for name in archive.namelist() if "worksheets/" in name)
        has_formulas = any(re.search(rb"[<:]f[ >]", part) for part in parts)
    if not has_formulas:
        return {sheet.title: partial(sheet.iter_rows, values_only=True) for sheet in sheets(True)}
    return {a.title: partial(rows, a, b) for a, b in zip(sheets(True), sheets(False), strict=True)}


def _xls_sheets(raw: bytes) -> Sheets:
    import xlrd

    book = xlrd.open_workbook(file_contents=raw, logfile=io.StringIO())

    def value(cell: Any) -> Any:
        """Errors and dates are stored as numbers, which they must not pass for."""
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        return xlrd.error_text_from_code[cell.value] if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    def rows(sheet: Any) -> Iterator[Sequence[Any]]:
        return ([value(cell) for cell in row] for row in sheet.get_rows())

    return {sheet.name: partial(rows, sheet) for sheet in book.sheets()}


def _choose_sheet(tops: Mapping[str, list[Sequence[Any]]], wanted: Sequence[str]) -> tuple[str, int]:
    """The one sheet that has the wanted columns, and how many rows stand above its header."""
    scores = {name: [header_score(cells, wanted) for cells in top] for name, top in tops.items() if top}
    if not scores:
        raise DataError("The workbook is empty.")
    complete = [name for name in scores if max(scores[name])[0] == len(wanted)]
    if len(complete) > 1:
        raise DataError(
            f"The sheets {listing(complete, quote=True)} all have the formula's columns. "
            f"Choose one with {option('sheet')}."
        )
    best = max(scores, key=lambda name: max(scores[name]))
    return best, scores[best].index(max(scores[best]))
