"""The response's levels, in order, and its codes 0 … J−1."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from simstudy.errors import DataError, SettingsError
from simstudy.model.arrays import Ints
from simstudy.model.sample import MISSING
from simstudy.readers import text
from simstudy.readers.codes import sounds_missing, warn_of_undeclared_codes
from simstudy.readers.columns import MISSING_WORDS, Column
from simstudy.readers.table import Table
from simstudy.remarks import Remarks, counted, listing, option, quoted, shown

MOST_UNDECLARED_LEVELS = 20
MAX_LEVELS = 50
RARE = 5  # a level with fewer subjects is pointed out


@dataclass(frozen=True)
class Response:
    name: str
    levels: tuple[Any, ...]  # in the order of the codes
    y: Ints


def checked_levels(levels: Any) -> list[Any] | None:
    if levels is None:
        return None
    if isinstance(levels, str):
        levels = levels.split(",")
    if isinstance(levels, set | frozenset) or not isinstance(levels, Iterable):
        raise SettingsError(f"levels must be a list, from the lowest level to the highest, not {levels!r}.")
    levels = [text.tidy(level) if isinstance(level, str) else level for level in levels]
    for i, level in enumerate(levels):
        if pd.isna(level) is True or text.identity(level) in MISSING_WORDS:
            raise SettingsError(
                f"{option('levels')} has {quoted(level)}, which means missing and is no level."
            )
        if level in levels[:i]:
            raise SettingsError(f"{option('levels')} has {quoted(level)} twice.")
    if len(levels) < 2:
        raise SettingsError(f"{option('levels')} needs at least two levels, separated by commas.")
    return levels


def code_response(
    column: Column, used: Ints, declared: list[Any] | None, table: Table, remarks: Remarks
) -> Response:
    """The response in the `used` rows, lowest level first."""
    name, values = column.name, column.values.iloc[used]
    observed = values.dropna()
    if observed.empty:
        among = "" if column.values.isna().all() else " in the rows that have all the covariates"
        raise DataError(f"Every value of {name} is missing{among}, so there is nothing to fit.")
    if declared is not None:
        levels, rank = declared, _ranks_in(declared, column, observed, table)
    else:
        order = _own_order(column, observed, remarks)
        levels = [column.labels.get(value, value) for value in order]
        rank = {value: i for i, value in enumerate(order)}
        _refuse_missing_as_level(name, [levels[rank[value]] for value in observed.unique()])
    ranks = observed.astype(object).map(rank).to_numpy(dtype=np.int64)
    held = _held_levels(name, levels, np.bincount(ranks, minlength=len(levels)), remarks)
    y = np.full(len(values), MISSING, dtype=np.int64)
    y[values.notna().to_numpy()] = np.searchsorted(held, ranks)
    return Response(name, _distinct_names([levels[i] for i in held]), y)


def _ranks_in(declared: Sequence[Any], column: Column, observed: pd.Series, table: Table) -> dict[Any, int]:
    """Where each value stands among the declared levels, which may be codes or their labels."""
    identities = [text.identity(level) for level in declared]
    labels = {text.identity(label) for label in column.labels.values()}
    by_label = bool(labels) and all(identity in labels for identity in identities)
    rank = {}
    for value in observed.unique():
        forms = [value, column.labels.get(value, value)][:: -1 if by_label else 1]
        found = [declared.index(value)] if isinstance(value, str) and value in declared else []
        found += [identities.index(i) for i in map(text.identity, forms) if identities.count(i) == 1]
        if not found:
            label = f" ({column.labels[value]})" if value in column.labels else ""
            raise DataError(
                f"{column.name} has {quoted(value)}{label} in {table.place((observed == value).idxmax())}, "
                f"which is not among the levels {listing(declared, quote=True)}. Add it to "
                f"{option('levels')}, or declare it missing with {option('na')}."
            )
        rank[value] = found[0]
    return rank


def _own_order(column: Column, observed: pd.Series, remarks: Remarks) -> list[Any]:
    name, distinct = column.name, list(observed.unique())
    identities = [text.identity(value) for value in distinct]
    are_numbers = all(isinstance(identity, float) for identity in identities)
    if not column.is_numeric and column.values.cat.ordered:
        if are_numbers:
            warn_of_undeclared_codes(name, np.unique(identities), remarks)
        return list(column.values.cat.categories)
    if len(distinct) == 1:
        return distinct
    if not are_numbers:
        raise DataError(
            f"The levels of {name} are text, so their order is not known: "
            f"{listing(distinct, 20, quote=True)}. List them from lowest to highest with --levels, as in "
            "--levels none,mild,severe (in Python, levels=[...] or an ordered categorical)."
        )
    distinct.sort(key=text.identity)
    numbers = np.sort(identities)
    if len(numbers) > MOST_UNDECLARED_LEVELS or len(numbers) > max(7, len(observed) / 2):
        raise DataError(
            f"{name} looks continuous: it has {len(numbers):,} different values in "
            f"{counted(len(observed), 'row')}. The model needs a few ordered levels. Group the values, or "
            f"list them with {option('levels')}."
        )
    warn_of_undeclared_codes(name, numbers, remarks)
    if numbers[0] == -1 and numbers[1] >= 0 and numbers[-1] > 1 and column.values.notna().all():
        remarks.warning(
            f"{name} has no missing value, and its -1 was analysed as the lowest level. If that means "
            f"missing, give --na {name}=-1 (na= in Python)."
        )
    steps = np.diff(numbers)
    if not np.allclose(steps, steps[0], rtol=1e-5, atol=0):
        remarks.warning(
            f"The values of {name} ({listing(distinct, 20)}) are not equally spaced. Only their order is "
            f"used: the missingness model scores them 0 to {len(numbers) - 1}."
        )
    # A labelled code on the scale that nobody has is a declared level.
    unheld = [
        code
        for code, label in column.labels.items()
        if code not in distinct and numbers[0] - 1 <= code <= numbers[-1] + 1 and not sounds_missing(label)
    ]
    return sorted(distinct + unheld, key=text.identity)


def _refuse_missing_as_level(name: str, levels: Sequence[Any]) -> None:
    for level in filter(sounds_missing, levels):
        raise DataError(
            f"{name} has the level {level!r}, which sounds like a missing value. Declare it missing with "
            f"{option('na')}, or confirm it as a level by listing them all with {option('levels')}."
        )


def _held_levels(name: str, levels: Sequence[Any], counts: Ints, remarks: Remarks) -> Ints:
    """The positions of the levels that somebody has. An empty one could be fitted on assumption alone."""
    held = np.flatnonzero(counts)
    if len(held) < 2:
        raise DataError(
            f"{name} has only one level: every observed value is {quoted(levels[held[0]])}. "
            "The model needs at least two."
        )
    if len(held) > MAX_LEVELS:
        raise DataError(f"{name} has {len(held)} levels, and the limit is {MAX_LEVELS}. Group some of them.")
    for level, count in zip(levels, counts, strict=True):
        if count == 0:
            remarks.warning(
                f"Nobody has the level {quoted(level)} of {name}, so it was dropped; "
                f"the missingness model scores the others 0 to {len(held) - 1}."
            )
        elif count < RARE:
            remarks.warning(
                f"The level {quoted(level)} of {name} is rare ({counted(count, 'row')}), so the intercepts "
                "beside it are imprecise. Consider merging it with a neighbour."
            )
    return held


def _distinct_names(levels: list[Any]) -> tuple[Any, ...]:
    """Whole numbers as integers; and two codes may share a label, but two columns of a result may not."""
    plain = [level.item() if isinstance(level, np.generic) else level for level in levels]
    plain = [int(level) if isinstance(level, float) and level.is_integer() else level for level in plain]
    return tuple(
        f"{shown(level)} ({i})" if plain.count(level) > 1 else level for i, level in enumerate(plain)
    )
