"""The visits of long data, in time order."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from simstudy.errors import DataError
from simstudy.model.arrays import Ints
from simstudy.readers import text
from simstudy.readers.columns import Column
from simstudy.remarks import Remarks, counted, listing, option, quoted
from simstudy.trial.subjects import MAX_VISITS, Layout

_NUMBERED = re.compile(r"(\D*?)((?<![^ ])-)?(\d+(?:\.\d+)?)(\D*)")  # "Week 8", "Day -7", "V2", "6 months"
_TIME = re.compile(r"hour|day|week|wk|month|year")
_BEFORE_TREATMENT = {"screening": -2, "baseline": -1}


def number_visits(column: Column, layout: Layout, remarks: Remarks) -> tuple[Ints, tuple[str, ...]]:
    """Each row's place among the visits up to the analysed one, or −1; and the names of those visits."""
    names = column.names()
    if not names:
        raise DataError(f"{column.name} is missing in every row. Check {option('visit')}.")
    listed = listing(names.values(), 20, quote=True)
    if layout.at is None:
        raise DataError(f"Say which visit to analyse with {option('at')}. {column.name} has: {listed}.")
    at = _find(column, layout.at, "at")
    order = _time_order(column, names)
    if layout.earlier is not None:
        visits = [*(_find(column, visit, "earlier") for visit in layout.earlier), at]
        if len(set(visits)) < len(visits) or (order and visits != sorted(visits, key=order.index)):
            raise DataError(f"{option('earlier')} must list visits before {names[at]}, in time order.")
    elif order:
        visits = order[: order.index(at) + 1]
    else:
        raise DataError(
            f"The order of the visits in {column.name} is in doubt: {listed}. "
            f"List those before {names[at]} in time order with {option('earlier')}, or give --visit a column "
            "of numbers, such as AVISITN."
        )
    if len(visits) > MAX_VISITS:
        raise DataError(
            f"{column.name} has {len(visits):,} visits up to {names[at]}, and the limit is {MAX_VISITS}. "
            "Give --visit the column of scheduled visits, or list the earlier ones to use with "
            f"{option('earlier')}."
        )
    remarks.note(
        f"The response is that at {column.name} {names[at]}; a subject without one there is missing. "
        f"Earlier visits: {listing((names[v] for v in visits[:-1]), MAX_VISITS) or 'none'}."
    )
    if unused := [names[visit] for visit in order or names if visit not in visits]:
        remarks.note(f"The rows at {column.name} {listing(unused)} were not used.")
    if blank := int(column.values.isna().sum()):
        remarks.warning(f"Left out {counted(blank, 'row')} in which {column.name} is missing.")
    places = pd.Index(visits, dtype=object).get_indexer(column.values.to_numpy(dtype=object))
    return np.asarray(places, dtype=np.int64), tuple(names[visit] for visit in visits)


def _find(column: Column, given: Any, setting: str) -> Any:
    visit = column.find(given)
    if visit is None:
        raise DataError(
            f"{option(setting)} names {quoted(given)}, but no row has that {column.name}. "
            f"It has: {listing(column.names().values(), 20, quote=True)}."
        )
    return visit


def _time_order(column: Column, names: Mapping[Any, str]) -> list[Any] | None:
    """The column's values in time order, or None if that is in doubt."""
    by_name = _order_of_names(names)
    if column.is_numeric or column.values.cat.ordered or len(names) == 1:
        # Stata's `encode`, and pandas by default, put "Week 16" before "Week 8".
        return list(names) if by_name in (None, list(names)) else None
    return by_name


def _order_of_names(names: Mapping[Any, str]) -> list[Any] | None:
    times, before, patterns = {}, {}, set()
    for visit, name in names.items():
        word = text.folded(name)
        if word in _BEFORE_TREATMENT:
            before[visit] = _BEFORE_TREATMENT[word]
        elif found := _NUMBERED.fullmatch(word):
            times[visit] = -float(found[3]) if found[2] else float(found[3])
            patterns.add((found[1].strip(), found[4].strip().removesuffix("s")))
        else:
            return None
    if len(patterns) > 1 or len(set(times.values())) < len(times):
        return None
    if patterns and (words := " ".join(patterns.pop())):
        if re.search(r"\w-$|before|pre", words.strip()):  # "Day-7" may count backwards
            return None
        # Baseline is before week 1, but it may be the same as week 0, or come after visit 1.
        if before and (min(times.values()) <= 0 or not _TIME.search(words)):
            return None
    order = before | times
    return sorted(order, key=order.__getitem__)
