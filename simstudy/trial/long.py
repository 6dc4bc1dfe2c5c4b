"""Data whose subjects have an identifier: a row per visit, as in ADaM, or a separate file of subjects."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from simstudy.errors import DataError
from simstudy.model.arrays import Ints
from simstudy.readers import clues, text
from simstudy.readers.columns import Column
from simstudy.readers.condition import Condition, parse_conditions
from simstudy.readers.table import Table, Wanted
from simstudy.remarks import Remarks, counted, listing, option, quoted, shown
from simstudy.trial.subjects import Layout, Reader, Subjects, repeated
from simstudy.trial.visits import number_visits

SUBJECT = "\0subject"  # an added column: the position of the row's subject among all identifiers


def read_long(data: Any, layout: Layout, reader: Reader) -> Subjects:
    """The subjects are in the order of their identifiers, so that the order of the rows does not matter."""
    per_subject = [*reader.covariates, *filter(None, [layout.weights])]
    conditions = parse_conditions(layout.where)
    rows, roster, ids = _read(data, layout, per_subject, conditions, reader)
    rows, roster = _select(rows, roster, conditions, ids, reader)
    _check_identified(rows, layout)
    _check_one_parameter(rows, layout)
    members = np.unique(_subject(rows if roster is None else roster))
    index = ids[members]
    if roster is not None:
        _check_roster(roster, layout, ids)
        absent = len(members) - rows.frame[SUBJECT].nunique()
        if absent and (unknown := [name for name in reader.covariates if name not in roster.frame]):
            reader.remarks.warning(
                f"{option('subjects')} has no column {listing(unknown)}, which is therefore missing for the "
                f"{counted(absent, 'subject')} without a row in the data. Use a column that it has."
            )
    elif layout.visit:
        reader.remarks.note(
            f"The trial is taken to be the {counted(len(index), 'subject')} with a row. If others have none, "
            f"list everybody with {option('subjects')}."
        )

    columns = {}
    for name in per_subject:
        table = roster if roster is not None and name in roster.frame else rows
        column = reader.column(table, name) if name in reader.covariates else reader.auxiliary(table, name)
        columns[name] = _one_per_subject(column, table, np.searchsorted(members, _subject(table)), index)
    responses, visits = _responses(rows, members, index, layout, reader)
    covariates = {name: columns[name] for name in reader.covariates}
    subjects = Subjects(covariates, responses, visits, index, "subject")
    return repeated(subjects, columns[layout.weights], reader.remarks) if layout.weights else subjects


def _subject(table: Table) -> Ints:
    return table.frame[SUBJECT].to_numpy()


def _read(
    data: Any, layout: Layout, per_subject: Sequence[str], conditions: Sequence[Condition], reader: Reader
) -> tuple[Table, Table | None, pd.Index]:
    """The rows, the file of subjects, and the identifiers. A column in both is taken from the second."""
    assert layout.id is not None
    per_row = [*reader.codes.responses, *filter(None, [layout.visit])]
    selecting = [name for condition in conditions for name in condition.columns]
    others = [name for name in (*per_subject, *selecting) if name not in per_row]
    roster = None
    if layout.subjects is not None:
        try:
            roster = replace(reader, sheet=None).table(layout.subjects, Wanted([layout.id], others))
        except DataError as error:
            raise DataError(f"In {option('subjects')}: {error}") from None
        others = [name for name in others if name not in roster.frame]
    rows = reader.table(data, Wanted([*per_row, layout.id, *others], ["DTYPE", "PARAMCD"], clues.is_clue))

    tables = [rows] if roster is None else [rows, roster]
    keys = [_identifiers(table.frame[layout.id]) for table in tables]
    ids = pd.Index(sorted({key for each in keys for key in each.dropna().unique()}, key=text.natural_order))
    rows, *rest = (
        replace(table, frame=table.frame.assign(**{SUBJECT: ids.get_indexer(each)}))
        for table, each in zip(tables, keys, strict=True)
    )
    if all(re.fullmatch("0|[1-9][0-9]{0,17}", key) for key in ids):
        ids = ids.astype(np.int64)
    return rows, rest[0] if rest else None, ids.rename(layout.id)


def _identifiers(stored: pd.Series) -> pd.Series:
    """As text, under which 7, 7.0 and '007' are equal, unless this column has more than one of them."""
    positions, distinct = pd.factorize(stored.astype(object))
    written = [re.sub(r"^(\d+)\.0$", r"\1", text.tidy(str(value))) for value in distinct]
    unpadded = [re.sub(r"^0+(?=\d+$)", "", word) for word in written]
    keys = unpadded if len(set(unpadded)) == len(set(written)) else written
    present = [None if text.folded(key) in text.MISSING_WORDS else key for key in keys]
    return pd.Series(np.array([*present, None], dtype=object)[positions], dtype=object)


def _select(
    rows: Table, roster: Table | None, conditions: Sequence[Condition], ids: pd.Index, reader: Reader
) -> tuple[Table, Table | None]:
    """Apply --where. A condition on the file of subjects alone selects subjects, and any other rows."""
    joined = {}
    if roster is not None:
        _warn_of_unlisted(rows, roster, ids, reader.remarks)
        of_subjects = [each for each in conditions if all(name in roster.frame for name in each.columns)]
        conditions = [each for each in conditions if each not in of_subjects]
        roster = reader.select(roster, of_subjects, noun="subject")
        rows = rows.filter(np.isin(_subject(rows), np.append(_subject(roster), -1)))
        roster_row = np.full(len(ids) + 1, -1)
        roster_row[_subject(roster)] = np.arange(len(roster.frame))
        for name in {name for each in conditions for name in each.columns if name not in rows.frame}:
            joined[name] = reader.auxiliary(roster, name).take(roster_row[_subject(rows)])
    if rows.frame.empty:
        raise DataError(f"None of the subjects that meet {option('where')} has a row in the data.")
    kept = reader.select(rows, conditions, joined)
    lost = np.setdiff1d(_subject(rows), np.append(_subject(kept), -1))
    if len(lost):
        who = f"No row of {counted(len(lost), 'subject')} ({listing(ids[lost], 3)}) meets {option('where')}"
        if roster is None:
            fate = "were left out. To count them as missing, list everybody with --subjects"
        else:
            fate = "count as missing. To leave them out, put the condition on a column of --subjects"
        reader.remarks.warning(f"{who}, so they {fate}.")
    return kept, roster


def _warn_of_unlisted(rows: Table, roster: Table, ids: pd.Index, remarks: Remarks) -> None:
    with_rows, listed = (np.setdiff1d(_subject(table), [-1]) for table in (rows, roster))
    unlisted = np.setdiff1d(with_rows, listed)
    if len(unlisted) == len(with_rows):
        raise DataError(
            f"The data and {option('subjects')} have no subject in common: {ids.name} is "
            f"{listing(ids[with_rows], 3, quote=True)} in the first, and "
            f"{listing(ids[listed], 3, quote=True)} in the second."
        )
    if len(unlisted):
        remarks.warning(
            f"Left out {counted(len(unlisted), 'subject')} ({listing(ids[unlisted], 3)}) that "
            f"{option('subjects')} does not list."
        )


def _check_identified(table: Table, layout: Layout, source: str = "") -> None:
    if (_subject(table) < 0).any():
        place = table.place(int(_subject(table).argmin()))
        raise DataError(f"{layout.id} is missing in {place}{source}. Fill it in, or remove the row.")


def _check_roster(roster: Table, layout: Layout, ids: pd.Index) -> None:
    _check_identified(roster, layout, " of --subjects")
    repeats = roster.frame[SUBJECT].duplicated().to_numpy()
    if repeats.any():
        row = int(repeats.argmax())
        raise DataError(
            f"{option('subjects')} must have one row per subject, but {quoted(ids[_subject(roster)[row]])} "
            f"comes again in {roster.place(row)}. Remove that row, or select rows with --where."
        )


def _check_one_parameter(rows: Table, layout: Layout) -> None:
    codes = sorted(clues.words(rows, "PARAMCD").dropna().unique()) if "PARAMCD" in rows.frame else []
    if len(codes) > 1:
        raise DataError(
            f"The rows hold {len(codes)} endpoints: PARAMCD is {listing(codes, quote=True)}. Choose one, as "
            f"in {_where_flag(layout, f'PARAMCD == {codes[0]!r}')}."
        )


def _where_flag(layout: Layout, condition: str) -> str:
    if layout.where:
        condition = f"({layout.where}) and {condition}".replace('"', r"\"").replace("`", r"\`")
    return f'--where "{condition}" (where= in Python)'


def _one_per_subject(column: Column, table: Table, subject: Ints, index: pd.Index) -> Column:
    """A subject's value may stand in all of its rows, or in some."""
    values = pd.factorize(column.values)[0]
    filled = np.flatnonzero(values >= 0)
    source = np.full(len(index), -1)
    source[subject[filled]] = filled
    differing = filled[values[filled] != values[source[subject[filled]]]]
    if len(differing):
        row = differing[0]
        first, second = (
            f"{quoted(column.values[i])} in {table.place(i)}" for i in (row, source[subject[row]])
        )
        raise DataError(
            f"{column.name} changes within a subject: {quoted(index[subject[row]])} has {first} and "
            f"{second}. A covariate needs one value per subject. Give its baseline value in a file for "
            f"{option('subjects')}, or select rows with --where."
        )
    return column.take(source)


def _responses(
    rows: Table, members: Ints, index: pd.Index, layout: Layout, reader: Reader
) -> tuple[list[Column], tuple[str, ...]]:
    """Each subject's response at each visit, and the visits' names."""
    derived = clues.derivations(rows)
    if len(derived) == len(rows.frame):
        raise DataError(
            f"DTYPE marks every row as imputed, so none is an observation. Check {option('where')}."
        )
    if len(derived):
        rows = rows.filter(~np.isin(np.arange(len(rows.frame)), derived.index))
        # A summary may be all that --where has kept of a visit that did take place.
        has_summaries = derived.str.upper().isin(["AVERAGE", "MAXIMUM", "MINIMUM"]).any()
        tell = reader.remarks.warning if has_summaries else reader.remarks.note
        tell(
            f"Left out {counted(len(derived), 'row')} that DTYPE marks as imputed or derived "
            f"({listing(sorted(derived.unique()))}), which are not observations."
        )
    names: tuple[str, ...] = ()
    visit = np.zeros(len(rows.frame), dtype=np.int64)
    if layout.visit:
        visit, names = number_visits(reader.auxiliary(rows, layout.visit), layout, reader.remarks)
        rows, visit = rows.filter(visit >= 0), visit[visit >= 0]
    subject = np.searchsorted(members, _subject(rows))
    _check_one_row_each(rows, subject, visit, index, names, layout)
    source = np.full((max(len(names), 1), len(index)), -1)
    source[visit, subject] = np.arange(len(visit))

    response, *earlier = reader.codes.responses
    if earlier:
        names = (*earlier, response)
        return [reader.column(rows, name).take(source[0]) for name in names], names
    column = reader.column(rows, response)
    return [column.take(at_visit) for at_visit in source], names


def _check_one_row_each(
    rows: Table, subject: Ints, visit: Ints, index: pd.Index, names: Sequence[str], layout: Layout
) -> None:
    cell = pd.Series(visit * len(index) + subject)
    repeats = cell.duplicated()
    if not repeats.any():
        return
    row = int(repeats.argmax())
    first = int((cell == cell[row]).argmax())
    example = f"{quoted(index[subject[row]])} has {rows.place(first)} and {rows.place(row)}"
    if not names:
        raise DataError(
            f"{layout.id} repeats in {counted(repeats.sum(), 'row')}: {example}. For a row per visit give "
            f"{option('visit')} and --at; otherwise select rows with --where."
        )
    advice = f"Remove one, or select rows with {option('where')}."
    for flag in reversed(clues.named(rows, clues.ANALYSIS_FLAG)):
        flagged = cell[clues.words(rows, flag) == "Y"]
        if flagged.is_unique and len(flagged):
            advice = f"Select the rows to analyse, as in {_where_flag(layout, flag + ' == ' + repr('Y'))}."
    raise DataError(
        f"A subject can have only one row at a visit, and there {'is' if repeats.sum() == 1 else 'are'} "
        f"{counted(repeats.sum(), 'row')} too many: at {layout.visit} {shown(names[visit[row]])}, "
        f"{example}. {advice}"
    )
