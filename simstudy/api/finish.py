"""From saved chunks to all that a reader sees: the tables of replicates, then the reports."""

from __future__ import annotations

import time
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from simstudy.engine.groups import PAPER, Group
from simstudy.engine.outputs import write_outputs
from simstudy.engine.store import Store
from simstudy.engine.workers import Workers
from simstudy.errors import SimstudyError, SimstudyWarning


def finish(
    stores: Sequence[Store], groups: Sequence[Group], workers: Workers, began: float, how: Mapping[str, Any]
) -> str:
    """Write every run's outputs and every group's, and return the text for the terminal."""
    # The workers load the plotting libraries while this process writes the replicates.
    with workers.starting("simstudy.report.runs.figures"):
        notes = [write_outputs(store, began, how) if store.root.is_dir() else [] for store in stores]
    reports = _reports([store.folder.absolute() for store in stores], workers)

    papers = {folder for group in groups if group.kind == PAPER for folder in group.folders}
    parts = []
    for store, own_notes, report in zip(stores, notes, reports, strict=True):
        if store.folder in papers:  # the paper's own text covers them
            parts += [f"{store.folder}: {note}" for note in own_notes]
        else:
            parts += [report, *own_notes, f"The results are in {store.folder}; open report.html there."]
    parts += [_group_report(group, workers) for group in groups]
    parts[-1] += f"\nThis took {time.perf_counter() - began:.1f} s."
    return "\n\n".join(filter(None, parts))


def _reports(folders: Sequence[Path], workers: Workers) -> list[str]:
    from simstudy.report.runs.build import build

    # Whole reports side by side as far as they fill the workers; the rest share out their figures.
    together = len(folders) - len(folders) % workers.count if workers.count > 1 else 0
    texts = dict(workers.map(_report, folders[:together])) if together else {}
    return [texts.get(folder) or build(folder, workers.count) for folder in folders]


def _report(folder: Path) -> tuple[Path, str]:
    from simstudy.report.runs.build import build

    return folder, build(folder)


def _group_report(group: Group, workers: Workers) -> str:
    from simstudy.report.runs import build
    from simstudy.reproduction import paper

    if group.kind == PAPER:
        return paper.build(group.folder, workers.count)
    try:
        return build.compare(group.folders, group.folder / "comparison")
    except SimstudyError as error:  # each run is complete all the same
        warnings.warn(f"The runs were not compared: {error}", SimstudyWarning, stacklevel=2)
        return ""
