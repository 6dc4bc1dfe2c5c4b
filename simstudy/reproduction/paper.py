"""What `python -m simstudy.paper` runs, and the way to its outputs. Importing this loads no library."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from simstudy.report.page import Report

_COMPARED = ("whole", "cc", "em", "mi", "mi_hotdeck")
METHODS: dict[str, list[str]] = {
    "miss10": ["whole", "cc", "em", "firth", "mi", "mi_hotdeck"],  # the Firth table is its n = 60
    **{scenario: list(_COMPARED) for scenario in ("miss25", "miss45", "cat5", "alt")},
}


def build(out: Path, jobs: int = 1) -> str:
    """Write the paper's tables and the comparison from the runs in `out`, and return the closing text."""
    return prepare(out).write(jobs)


def prepare(out: Path) -> Report:
    """Write the paper's tables from the summaries of the runs in `out`, which needs no matplotlib."""
    from simstudy.reproduction import outputs

    return outputs.prepare(Path(out).absolute(), list(METHODS))
