"""Where `analyze` may write: it replaces its own earlier files, and never anything else."""

from __future__ import annotations

import zipfile
from collections.abc import Collection, Sequence
from pathlib import Path

from simstudy.errors import StoreError
from simstudy.files import FIGURE_MARK, cannot_write, check_overwriting, has_mark

SCENARIO_MARK = "# Written by simstudy.analyze"
AUTHOR = "simstudy"  # of the Word file. Saving it in Word changes this, so an edited report is kept.

FIGURES = ("levels", "dropout", "posterior", "proportional_odds", "tipping_map", "delta_map")
# What stands near the top of each file that we wrote.
MARKS = {
    "estimates.csv": "method,model,term,estimate,",
    "sensitivity.csv": "alpha_y,loglik,term,",
    "report.html": "<title>Trial analysis by simstudy",
    "proportional_odds.csv": "term,statistic,df,p\n",
    "effects.csv": "method,effect,arm,estimate,",
    "arm_probabilities.csv": "method,arm,level,probability,",
    "tipping_map.csv": "alpha_reference,alpha_treated,term,",
    "delta_map.csv": "delta_reference,delta_treated,term,",
    "check.csv": "alpha_y,method,term,truth,",
    **{f"{stem}.png": FIGURE_MARK for stem in FIGURES},
}
# The first release put no mark into these, so they are known by the tables beside them.
UNMARKED = ("forest.png", "forest.pdf", "sensitivity.png", "sensitivity.pdf")
BESIDE_THEM = ("estimates.csv", "sensitivity.csv", "report.html")
WORD = "report.docx"


def expected(treatment: bool, word: bool, check: bool) -> list[str]:
    """The files to check before any work. The others depend on the results, and are checked then."""
    names = [*BESIDE_THEM, *UNMARKED, "proportional_odds.csv"]
    if treatment:
        names += ["effects.csv", "arm_probabilities.csv", "tipping_map.csv", "tipping_map.png"]
    if word:
        names.append(WORD)
    if check:
        names.append("check.csv")
    return names


def check_targets(
    folder: Path, names: Collection[str], scenario: Path | None, inputs: Sequence[Path]
) -> None:
    check_overwriting([folder / name for name in names], _is_ours, "--out", inputs)
    if scenario is not None:
        if scenario.resolve() in (folder.resolve(), *(path.resolve() for path in _all_files(folder))):
            raise StoreError(f"--write-scenario {scenario} is where the analysis goes. Choose another name.")
        check_overwriting([scenario], lambda path: has_mark(path, SCENARIO_MARK), "--write-scenario", inputs)


def remove_earlier(folder: Path, but: Collection[str], inputs: Sequence[Path]) -> None:
    """An earlier analysis's file must not stand beside this one's."""
    for path in _all_files(folder):
        try:
            if (
                path.name not in but
                and path.is_file()
                and _is_ours(path)
                and not any(map(path.samefile, inputs))
            ):
                path.unlink()
        except OSError as error:
            raise cannot_write(path, error) from error


def _all_files(folder: Path) -> list[Path]:
    return [folder / name for name in (*UNMARKED, *MARKS, WORD)]


def _is_ours(path: Path) -> bool:
    if path.name in UNMARKED:
        return any(_is_ours(path.with_name(name)) for name in BESIDE_THEM)
    if path.name != WORD:
        return has_mark(path, MARKS[path.name])
    try:
        with zipfile.ZipFile(path) as archive:
            return f"<cp:lastModifiedBy>{AUTHOR}<".encode() in archive.read("docProps/core.xml")
    except (zipfile.BadZipFile, KeyError):
        return False
