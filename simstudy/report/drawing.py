"""Drawing several figures at once, in the workers that a run has already started."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from pkgutil import resolve_name
from typing import Any


@dataclass(frozen=True)
class Drawing:
    """A figure to be drawn. Its function is named, so that only the process that draws imports matplotlib."""

    function: str  # "module:function"
    arguments: tuple[Any, ...]
    title: str
    caption: str
    stem: Path | None = None  # where to save it as PNG and PDF, if anywhere


def draw(drawing: Drawing) -> str:
    """The figure as a data URI."""
    from simstudy.report import canvas

    function = resolve_name(drawing.function)
    return canvas.export(function, drawing.arguments, drawing.stem)


def start(drawings: Sequence[Drawing], jobs: int) -> Iterable[str]:
    """Start drawing, and return at once. Iterating gives the data URIs, in order."""
    if jobs == 1:
        return map(draw, drawings)
    from joblib import Parallel, delayed

    parallel = Parallel(n_jobs=jobs, return_as="generator", batch_size=1, pre_dispatch="all")
    return parallel(delayed(draw)(drawing) for drawing in drawings)
