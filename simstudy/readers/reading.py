"""A data frame, or a file of any supported kind, to the `Table` of the wanted columns."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from simstudy.errors import DataError, SettingsError, SimstudyError
from simstudy.readers.delimited import read_delimited
from simstudy.readers.excel import read_excel
from simstudy.readers.table import Table, check_rows, from_frame, locate
from simstudy.remarks import Remarks, option

MAX_BYTES = 500_000_000

# A file's first bytes say what it is more reliably than its name does.
_SIGNATURES = {
    b"PK\x03\x04": "xlsx",
    b"\xd0\xcf\x11\xe0": "xls",
    b"PAR1": "parquet",
    b"HEADER RECORD*******": "xport",
    bytes(12) + b"\xc2\xea\x81\x60": "sas7bdat",
    b"<stata_dta>": "dta",
    b"$FL2": "sav",
    b"$FL3": "sav",
}
_UNMARKED = {".dta": "dta", ".por": "por"}  # Stata before version 13, and SPSS portable
_PROGRAMS = {"xport": "SAS transport", "sas7bdat": "SAS", "dta": "Stata", "sav": "SPSS", "por": "SPSS"}
_PACKED = (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ")


def read_table(
    data: Any,
    wanted: Sequence[str],
    remarks: Remarks,
    *,
    spellings: Sequence[str] = (),
    sheet: str | None = None,
    encoding: str | None = None,
) -> Table:
    if not isinstance(data, str | os.PathLike):
        return from_frame(as_frame(data), wanted)
    path = Path(data).expanduser()
    kind = _kind(path)
    if sheet is not None and kind not in ("xlsx", "xls"):
        raise SettingsError(f"{path} is not an Excel file, so it has no sheet {sheet!r}.")
    if kind == "text":
        return read_delimited(path.read_bytes(), wanted, spellings, encoding, remarks)
    if kind == "parquet":
        return _read_parquet(path, wanted)
    if kind in _PROGRAMS:
        return _read_labelled(path, kind, wanted, encoding, remarks)
    with _opening(path, "Excel", "It may be damaged or have a password."):
        return read_excel(path.read_bytes(), kind, wanted, sheet, remarks)


def as_frame(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(data, "to_pandas"):
        return as_frame(data.to_pandas())
    if isinstance(data, Mapping):
        try:
            return pd.DataFrame(dict(data))
        except ValueError as error:
            raise DataError(f"The data do not make a table: {error}.") from None
    raise DataError(f"The data must be a pandas DataFrame or a file's path, not {type(data).__name__}.")


def _kind(path: Path) -> str:
    try:
        if path.exists() and not path.is_file():
            raise DataError(f"{path} is not a file. Name the data file itself.")
        size = path.stat().st_size
        with path.open("rb") as file:
            start = file.read(32)
    except OSError as error:
        raise DataError(f"Cannot read {path}: {(error.strerror or str(error)).lower()}.") from None
    if size == 0:
        raise DataError(f"{path} is empty.")
    if size > MAX_BYTES:
        raise DataError(
            f"{path} has {size / 1e6:,.0f} MB, and the limit is {MAX_BYTES / 1e6:,.0f} MB. "
            "Save only the columns that the analysis needs."
        )
    if start.startswith(_PACKED) or path.suffix.lower() in (".zip", ".rds", ".rda", ".rdata", ".ods"):
        raise DataError(
            f"{path} is compressed, or of a kind that cannot be read. Unpack it or save it as CSV."
        )
    marked = (kind for signature, kind in _SIGNATURES.items() if start.startswith(signature))
    return next(marked, _UNMARKED.get(path.suffix.lower(), "text"))


@contextmanager
def _opening(path: Path, program: str, advice: str = "") -> Iterator[None]:
    """Each library has errors of its own for a damaged file."""
    try:
        yield
    except (SimstudyError, MemoryError):
        raise
    except Exception as error:
        cause = str(error).strip().partition("\n")[0].rstrip(".") or type(error).__name__
        raise DataError(f"Cannot read {path} in the {program} format: {cause}. {advice}".strip()) from error


def _read_parquet(path: Path, wanted: Sequence[str]) -> Table:
    from pyarrow.parquet import ParquetFile

    with _opening(path, "Parquet"), ParquetFile(path) as file:
        check_rows(file.metadata.num_rows)
        names = file.schema_arrow.names
        stored = [names[position] for position in locate(wanted, names)]
        frame = file.read(list(dict.fromkeys(stored))).to_pandas(ignore_metadata=True)
    return Table(_renamed(frame, stored, wanted))


def _read_labelled(
    path: Path, kind: str, wanted: Sequence[str], encoding: str | None, remarks: Remarks
) -> Table:
    """SAS, Stata and SPSS. pyreadstat gives their special and user-defined missing values as NaN."""
    import pyreadstat

    read = getattr(pyreadstat, f"read_{kind}")
    options = {"encoding": encoding} if encoding and kind != "por" else {}
    with _opening(path, _PROGRAMS[kind], f"It may be damaged, or need {option('encoding')}."):
        try:
            frame, about = _read_columns(read, path, wanted, options)
        except UnicodeDecodeError:
            if options or kind == "por":
                raise
            remarks.note(f"The file was read as cp1252. If names look wrong, give {option('encoding')}.")
            frame, about = _read_columns(read, path, wanted, {"encoding": "cp1252"})
    check_rows(len(frame))
    labels = about.variable_value_labels
    if kind in ("xport", "sas7bdat"):
        labels = _sas_labels(path, about.original_variable_types, options, remarks)
    names = list(frame.columns)
    stored = [names[position] for position in locate(wanted, names)]
    labels = {name: labels[column] for name, column in zip(wanted, stored, strict=True) if column in labels}
    return Table(_renamed(frame, stored, wanted), labels=labels)


def _read_columns(read: Any, path: Path, wanted: Sequence[str], options: Mapping[str, Any]) -> Any:
    names = read(str(path), metadataonly=True, **options)[1].column_names
    return read(str(path), usecols=[names[position] for position in locate(wanted, names)], **options)


def _sas_labels(
    path: Path, formats: Mapping[str, str | None], options: Mapping[str, Any], remarks: Remarks
) -> dict[str, Any]:
    """SAS keeps value labels in a catalogue: here, one beside the data under its name or SAS's default."""
    import pyreadstat

    for catalogue in (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")):
        if catalogue.is_file():
            with _opening(catalogue, "SAS catalogue", "Move it away to analyse the codes without labels."):
                known = pyreadstat.read_sas7bcat(str(catalogue), **options)[1].value_labels
            remarks.note(f"Value labels are from {catalogue.name}.")
            known = {_format_name(name): labels for name, labels in known.items()}
            names = {column: _format_name(name or "") for column, name in formats.items()}
            return {column: known[name] for column, name in names.items() if name in known}
    return {}


def _format_name(name: str) -> str:
    return name.rstrip("0123456789.").upper()  # digits at the end are the format's width


def _renamed(frame: pd.DataFrame, stored: Sequence[str], wanted: Sequence[str]) -> pd.DataFrame:
    """Under the formula's names, with rows counted from 1 as the programs that write these files do."""
    return frame[list(stored)].set_axis(list(wanted), axis=1).set_axis(pd.RangeIndex(1, len(frame) + 1))
