"""Dates and times written as text, in the forms that leave no doubt about the day and the month."""

from __future__ import annotations

import re
from collections.abc import Iterable

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
# A subject's number such as 1001-17 must not pass for a month.
_ISO = re.compile(r"(1[89]|[2-9]\d)\d\d-(0[1-9]|1[0-2])(-\d\d([T ].+)?)?")
_YEAR_FIRST = re.compile(r"(\d{4})/(\d\d?)/(\d\d?)( .+)?")
_NAMED_MONTH = re.compile(rf"(\d\d?)[ -]?({'|'.join(_MONTHS)})[ -]?(\d{{4}})([ :].+)?", re.IGNORECASE)
_ZONE = re.compile(r"(?<=:\d\d)(\.\d+)?(Z|[+-]\d\d:?\d\d)$")


def as_iso(word: str) -> str | None:
    """2024-01-31 for SAS's 31JAN2024 and the like, or None for other text. A time loses its zone."""
    if found := _NAMED_MONTH.fullmatch(word):
        word = _joined(found[3], _MONTHS.index(found[2].lower()) + 1, found[1], found[4])
    elif found := _YEAR_FIRST.fullmatch(word):
        word = _joined(found[1], int(found[2]), found[3], found[4])
    return _ZONE.sub(r"\1", word) if _ISO.fullmatch(word) else None


def are_dates(words: Iterable[object]) -> bool:
    return all(as_iso(str(word)) for word in words)


def lacks_day(word: object) -> bool:
    return len(as_iso(str(word)) or "") == len("2024-01")


def _joined(year: str, month: int, day: str, time: str | None) -> str:
    return f"{year}-{month:02}-{day:0>2}" + (f" {time[1:]}" if time else "")
