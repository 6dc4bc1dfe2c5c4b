"""Where `analyze` may write: it replaces its own earlier files, and never anything else."""

from __future__ import annotations

from collections.abc import Container
from pathlib import Path

from simstudy.errors import StoreError
from simstudy.files import cannot_write

SCENARIO_MARK = "# Written by simstudy.analyze"

# What stands near the top of each file that we wrote.
MARKS = {
    "estimates.csv": "method,model,term,estimate,",
    "sensitivity.csv": "alpha_y,loglik,term,",
    "report.html": "<title>Trial analysis by simstudy",
}
FIGURES = ("forest.png", "forest.pdf", "sensitivity.png", "sensitivity.pdf")


def check_targets(folder: Path, scenario: Path | None, data: Path) -> None:
    try:
        was_analysis = any(_has_mark(folder / name, mark) for name, mark in MARKS.items())
        ours = {folder / name: _has_mark(folder / name, mark) for name, mark in MARKS.items()}
        ours |= {folder / name: was_analysis and (folder / name).is_file() for name in FIGURES}
        if scenario is not None:
            if scenario.resolve() in (folder.resolve(), *(path.resolve() for path in ours)):
                raise StoreError(
                    f"--write-scenario {scenario} is where the analysis goes. Choose another name."
                )
            ours[scenario] = _has_mark(scenario, SCENARIO_MARK)
        for path in filter(Path.exists, ours):
            advice = f"Choose another {'--write-scenario' if path == scenario else '--out'}."
            if data.exists() and path.samefile(data):
                raise StoreError(f"{path} is the data file, and would be overwritten. {advice}")
            if not ours[path] and not (path.is_file() and path.stat().st_size == 0):
                raise StoreError(f"{path} is in the way, and is not from an earlier analysis. {advice}")
    except OSError as error:
        raise cannot_write(Path(error.filename or folder), error) from error


def remove_figures(folder: Path, but: Container[str]) -> None:
    """An earlier analysis's figure must not stand beside this one's tables."""
    for path in (folder / name for name in FIGURES):
        if path.stem not in but:
            try:
                path.unlink(missing_ok=True)
            except OSError as error:
                raise cannot_write(path, error) from error


def _has_mark(path: Path, mark: str) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return mark.encode() in file.read(2000)
