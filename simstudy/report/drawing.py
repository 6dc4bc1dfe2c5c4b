"""Drawing several figures at once, in the workers that a run has already started."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

MARK = "Drawn by simstudy"  # in every PNG, so that a command can tell its own figures from a user's


@dataclass(frozen=True)
class Drawing:
    """A figure to be drawn. Its function is named, so that only the process that draws imports matplotlib."""

    function: str  # "module:function"
    arguments: tuple[Any, ...]
    title: str
    caption: str
    stem: Path | None = None  # where to save it, if anywhere
    for_print: bool = True  # whether to save a PDF too


def warm_up() -> None:
    """Do the part of drawing that needs no results, as an idle worker can while the run is simulated."""
    from simstudy.report import canvas

    canvas.load_writers()


def draw(drawing: Drawing) -> str:
    """Save the figure, and return it as a data URI."""
    from simstudy.report import canvas

    return canvas.export(resolve_name(drawing.function), drawing.arguments, drawing.stem, drawing.for_print)


def start(drawings: Sequence[Drawing], jobs: int) -> Iterable[str]:
    """Start drawing, and return at once. Iterating gives the data URIs, in order."""
    if jobs == 1:
        return map(draw, drawings)
    from joblib import Parallel, delayed

    parallel = Parallel(n_jobs=jobs, return_as="generator", batch_size=1, pre_dispatch="all")
    return parallel(delayed(draw)(drawing) for drawing in drawings)
