"""The response's levels, in order, and its codes 0 … J−1."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from simstudy.errors import DataError, SettingsError
from simstudy.model.arrays import Floats, Ints
from simstudy.model.sample import MISSING
from simstudy.readers import text
from simstudy.readers.codes import sounds_missing, warn_of_undeclared_codes
from simstudy.readers.columns import Column
from simstudy.remarks import Place, Remarks, counted, listing, option, quoted, shown

MOST_UNDECLARED_LEVELS = 20
MAX_LEVELS = 50
RARE = 5  # a level with fewer subjects is pointed out


@dataclass(frozen=True)
class Response:
    name: str
    levels: tuple[Any, ...]  # that somebody has, lowest first
    y: Ints
    order: Sequence[Any]  # all levels, with those that nobody has
    held: Ints  # the positions of `levels` in `order`
    stored: Sequence[Any]  # the value that stands for each of `levels` in the data

    @property
    def numbers(self) -> Floats | None:
        """The levels if they are numbers, or else their codes if those are."""
        for values in (self.levels, self.stored):
            identities = [text.identity(value) for value in values]
            if all(isinstance(identity, float) for identity in identities):
                return np.array(identities)
        return None

    @property
    def scores(self) -> Floats:
        """The levels' own values. Words are scored by their ranks, in which a dropped level still counts."""
        has_number = any(isinstance(text.identity(level), float) for level in self.levels)
        numbers = self.numbers
        return numbers if has_number and numbers is not None else self.held.astype(float)


def checked_levels(levels: Any) -> list[Any] | None:
    if levels is None:
        return None
    if isinstance(levels, str):
        levels = levels.split(",")
    if isinstance(levels, set | frozenset) or not isinstance(levels, Iterable):
        raise SettingsError(f"levels must be a list, from the lowest level to the highest, not {levels!r}.")
    levels = [text.tidy(level) if isinstance(level, str) else level for level in levels]
    for i, level in enumerate(levels):
        if pd.isna(level) is True or text.identity(level) in text.MISSING_WORDS:
            raise SettingsError(
                f"{option('levels')} has {quoted(level)}, which means missing and is no level."
            )
        if level in levels[:i]:
            raise SettingsError(f"{option('levels')} has {quoted(level)} twice.")
    if len(levels) < 2:
        raise SettingsError(f"{option('levels')} needs at least two levels, separated by commas.")
    return levels


def code_response(column: Column, declared: list[Any] | None, place: Place, remarks: Remarks) -> Response:
    """The response at the analysed visit, lowest level first."""
    name, values = column.name, column.values
    observed = values.dropna()
    if observed.empty:
        raise DataError(f"Every value of {name} is missing in the analysed rows, so there is nothing to fit.")
    if declared is not None:
        levels, rank = declared, _ranks_in(declared, column, place)
    else:
        order = _own_order(column, observed, remarks)
        levels = [column.labels.get(value, value) for value in order]
        rank = {value: i for i, value in enumerate(order)}
        _refuse_missing_as_level(name, [levels[rank[value]] for value in observed.unique()])
    ranks = observed.astype(object).map(rank).to_numpy(dtype=np.int64)
    held = _held_levels(name, levels, np.bincount(ranks, minlength=len(levels)), remarks)
    y = np.full(len(values), MISSING, dtype=np.int64)
    y[values.notna().to_numpy()] = np.searchsorted(held, ranks)
    stored = {rank[value]: value for value in observed.unique()}
    return Response(
        name, _distinct_names([levels[i] for i in held]), y, levels, held, [stored[i] for i in held]
    )


def code_earlier(
    column: Column, visit: str, response: Response, is_declared: bool, place: Place, remarks: Remarks
) -> Ints:
    """An earlier visit in the response's codes. A level that the analysed visit lacks gets the nearest."""
    values = column.distinct()
    stored = [text.identity(value) for value in response.stored]
    are_numbers = all(isinstance(identity, float) for identity in stored)
    if not is_declared:
        _refuse_missing_as_level(column.name, [column.labels.get(value, value) for value in values])
    if is_declared or not are_numbers:
        scale, positions = response.held.tolist(), _ranks_in(response.order, column, place)
    else:
        scale, positions = stored, {value: text.identity(value) for value in values}
    others = [value for value in values if positions[value] not in scale]
    if len(others) > MOST_UNDECLARED_LEVELS or any(isinstance(positions[value], str) for value in others):
        raise DataError(
            f"The visit {visit} has {listing(others, 3, quote=True)}, which is not on the scale of "
            f"{response.name}. Declare missing codes with {option('na')}. A measurement of another kind "
            "belongs in the formula, and not among the visits."
        )
    codes = {value: int(np.abs(np.array(scale) - positions[value]).argmin()) for value in values}
    if others:
        moves = [f"{column.names()[value]} as {shown(response.levels[codes[value]])}" for value in others]
        remarks.warning(
            f"The visit {visit} has values that nobody has at the analysed visit. They count as the nearest "
            f"level that somebody has: {listing(moves)}. If one means missing, give {option('na')}."
        )
    by_position = np.array([*codes.values(), MISSING])
    return by_position[pd.Index(values, dtype=object).get_indexer(column.values.to_numpy(dtype=object))]


def _ranks_in(declared: Sequence[Any], column: Column, place: Place) -> dict[Any, int]:
    """Where each value stands among the declared levels, which may be codes or their labels."""
    identities = [text.identity(level) for level in declared]
    labels = {text.identity(label) for label in column.labels.values()}
    by_label = bool(labels) and all(identity in labels for identity in identities)
    rank = {}
    for value in column.values.dropna().unique():
        forms = [value, column.labels.get(value, value)]
        if by_label:
            forms.reverse()
        found = (
            [declared.index(value)] if isinstance(value, str) and not by_label and value in declared else []
        )
        found += [identities.index(i) for i in map(text.identity, forms) if identities.count(i) == 1]
        if not found:
            label = f" ({column.labels[value]})" if value in column.labels else ""
            raise DataError(
                f"{column.name} has {quoted(value)}{label} in {place((column.values == value).idxmax())}, "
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
            f"{listing(column.names().values(), 20, quote=True)}. List them from lowest to highest with "
            "--levels, as in --levels none,mild,severe (in Python, levels=[...] or an ordered categorical)."
        )
    distinct.sort(key=text.identity)
    numbers = np.sort(identities)
    if len(numbers) > MOST_UNDECLARED_LEVELS or len(numbers) > max(7, len(observed) / 2):
        raise DataError(
            f"{name} looks continuous: it has {len(numbers):,} different values in "
            f"{counted(len(observed), 'row')}. The model needs a few ordered levels. Group the values, or "
            f"list them with {option('levels')}."
        )
    warn_of_undeclared_codes(name, numbers, remarks, column.labels)
    if numbers[0] == -1 and numbers[1] >= 0 and numbers[-1] > 1 and column.values.notna().all():
        remarks.warning(
            f"{name} has no missing value, and its -1 was analysed as the lowest level. If that means "
            f"missing, give --na {name}=-1 (na= in Python)."
        )
    steps = np.diff(numbers)
    if not np.allclose(steps, steps[0], rtol=1e-5, atol=0):
        remarks.warning(
            f"The values of {name} ({listing(distinct, 20)}) are not equally spaced. The models use only "
            f"their order: the missingness model scores them 0 to {len(numbers) - 1}."
        )
    # A labelled code on the scale that nobody has is a declared level.
    unheld = [
        code
        for code, label in column.labels.items()
        if column.is_numeric
        and code not in distinct
        and numbers[0] - 1 <= code <= numbers[-1] + 1
        and not sounds_missing(label)
    ]
    return sorted(distinct + unheld, key=text.identity)


def _refuse_missing_as_level(name: str, levels: Sequence[Any]) -> None:
    level = next(filter(sounds_missing, levels), None)
    if level is not None:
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
