"""Codes such as 9 or −99 that stand for a missing value: those declared, and those that look like one."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from simstudy.errors import SettingsError
from simstudy.model.arrays import Bools, Floats, Ints
from simstudy.readers import text
from simstudy.remarks import Remarks, counted, listing, option, quoted, shown

OUTLYING = 10  # times the range of the other values
LEAST_FOR_OUTLIERS = 20  # rows

_USUAL_CODE = re.compile(r"-?(9+|9+[78]|88+|77+)|-[178]")
_MISSING_LABEL = re.compile(
    r"(system[ -])?missing( (value|data))?|unknown|refused|don'?t know|no (answer|response given|data)|n/?a"
    r"|not (done|assessed|available|applicable|recorded|reported|evaluable|answered|known"
    r"|collected|measured|performed|rated|scored|evaluated|seen|obtained)"
    r"|lost( to follow[ -]?up)?|drop(ped)?[ -]?out"
    r"|withdr(ew|awn|awal)( consent)?|discontinued|no[ -]show|missed( visit)?"
)


@dataclass(frozen=True)
class MissingCodes:
    response: str
    everywhere: frozenset[Hashable]
    by_column: Mapping[str, frozenset[Hashable]]

    @classmethod
    def of(cls, na: Any, columns: Sequence[str]) -> MissingCodes:
        """From a code, a list of codes, a mapping from columns to either, or a list that mixes them.

        The response is the first of `columns`.
        """
        everywhere: set[Hashable] = set()
        by_column: dict[str, frozenset[Hashable]] = {}
        for item in [na] if isinstance(na, Mapping) else _several(na):
            if not isinstance(item, Mapping):
                everywhere.add(text.identity(item))
                continue
            for given, codes in item.items():
                names = [n for n in columns if n == given] or [
                    n for n in columns if text.folded(n) == text.folded(str(given))
                ]
                if not names:
                    raise SettingsError(
                        f"{option('na')} names {given!r}, which the analysis does not use. "
                        f"It uses: {listing(columns, 30)}."
                    )
                for name in names:
                    by_column[name] = by_column.get(name, frozenset()) | set(
                        map(text.identity, _several(codes))
                    )
        return cls(columns[0], frozenset(everywhere), by_column)

    def among(self, name: str, levels: Sequence[Any], counts: Ints, remarks: Remarks) -> Bools:
        """Which of a column's distinct levels are codes."""
        codes = self._of(name)
        coded = np.array([bool(codes) and text.identity(level) in codes for level in levels], dtype=bool)
        for i in np.flatnonzero(coded & (counts > 0)).tolist():
            _say_recoded(name, levels[i], counts[i], remarks)
        return coded

    def without(
        self, name: str, values: pd.Series, labels: Mapping[float, str], remarks: Remarks
    ) -> pd.Series:
        """A numeric column with NaN for its codes, which may be given by their labels."""
        codes = self._of(name)
        by_label = {code for code, label in labels.items() if text.identity(label) in codes}
        certain = by_label | self.by_column.get(name, frozenset())
        numbers = sorted(by_label | {code for code in codes if isinstance(code, float)})
        others = values[~values.isin(numbers)]
        for code in numbers:
            count = int((values == code).sum())
            if count and name != self.response and code not in certain and others.min() < code < others.max():
                # Nobody codes a missing age as 9: the code was meant for another column.
                remarks.warning(
                    f"In {name}, {shown(code)} ({counted(count, 'row')}) lies among the other values and was "
                    f"kept as a real one. Name the column that a code is for, as in --na "
                    f"{self.response}={shown(code)} or --na {name}={shown(code)} (a dict in Python)."
                )
            elif count:
                _say_recoded(name, code, count, remarks)
                values = values.mask(values == code)
        return values

    def _of(self, name: str) -> frozenset[Hashable]:
        return self.everywhere | self.by_column.get(name, frozenset())


def sounds_missing(label: object) -> bool:
    return isinstance(label, str) and bool(_MISSING_LABEL.fullmatch(text.folded(label)))


def warn_of_undeclared_codes(name: str, distinct: Floats, remarks: Remarks) -> None:
    """Speak up when a usual code stands far from the rest of the sorted, distinct values."""
    ends = [*distinct[:3], *distinct[-3:]]
    usual = sorted({value for value in ends if _USUAL_CODE.fullmatch(shown(value))})
    rest = distinct[~np.isin(distinct, usual)]
    if len(rest) < 2:
        return
    reach = max(1.0, (rest[-1] - rest[0]) / 2)
    for code in usual:
        if not rest[0] - reach <= code <= rest[-1] + reach:
            remarks.warning(
                f"{name} has {shown(code)}, far from its other values ({rest[0]:g} to {rest[-1]:g}), and it "
                f"was analysed as a real one. If it means missing, give --na {name}={shown(code)} (na= in "
                "Python)."
            )


def warn_of_outlier(name: str, values: Floats, place: Callable[[int], str], remarks: Remarks) -> None:
    """One value that dwarfs all others can decide a fit, and is usually a total, a code or a slip."""
    if len(values) < LEAST_FOR_OUTLIERS:
        return
    for position in (int(values.argmin()), int(values.argmax())):
        value, rest = values[position], np.delete(values, position)
        distance = max(rest.min() - value, value - rest.max())
        if 0 < OUTLYING * np.ptp(rest) < distance and not _USUAL_CODE.fullmatch(shown(value)):
            remarks.warning(
                f"{name} has {shown(value)} in {place(position)}, far from its other values ({rest.min():g} "
                f"to {rest.max():g}). It was analysed as a subject's value; check that it is one."
            )


def _several(codes: Any) -> list[Any]:
    if codes is None:
        return []
    return list(codes) if isinstance(codes, Iterable) and not isinstance(codes, str) else [codes]


def _say_recoded(name: str, code: object, count: int, remarks: Remarks) -> None:
    remarks.note(f"In {name}, {quoted(code)} was taken as missing ({counted(int(count), 'row')}).")
