"""From saved chunks to all that a reader sees: first the tables, then the figures and the pages."""

from __future__ import annotations

import time
import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from importlib import import_module
from itertools import islice
from typing import TYPE_CHECKING, Any

from simstudy.design.describe import describe
from simstudy.engine.groups import PAPER, Group
from simstudy.engine.pool import ReportPool
from simstudy.engine.store import Store
from simstudy.errors import SimstudyError, SimstudyWarning

if TYPE_CHECKING:
    from simstudy.report.page import Report


def report_pool(cpus: int) -> ReportPool:
    return ReportPool(cpus, _import_all)


def finish(
    stores: Sequence[Store], groups: Sequence[Group], pool: ReportPool, began: float, cpus: int
) -> str:
    """Write every run's outputs and every group's. Prints the tables, and returns the closing lines."""
    # The designs are described here, because that needs scipy, which simulating has loaded already.
    tasks = [partial(_run_report, store, _description(store), began, cpus) for store in stores]
    runs = pool.run(tasks, _import_drawing)
    together = list(filter(None, pool.run([partial(_group_report, group) for group in groups])))

    papers = {folder for group in groups if group.kind == PAPER for folder in group.folders}
    texts = []
    for store, (report, notes) in zip(stores, runs, strict=True):
        if store.folder in papers:  # the paper's own text covers their tables
            texts += [f"{store.folder}: {note}" for note in notes]
        else:
            texts += [report.text, *notes]
    with suppress(BrokenPipeError):  # a closed pipe, as after `| head`, must not cost the user the figures
        print(*texts, *(report.text for report in together), sep="\n\n", end="\n\n", flush=True)

    reports = [*together, *(report for report, _ in runs)]
    images = iter(pool.run([drawing.draw for report in reports for drawing in report.drawings]))
    for report in reports:
        report.finish(list(islice(images, len(report.drawings))))

    folders = [store.folder for store in stores if store.folder not in papers]
    folders += [group.folder for group in groups if group.kind == PAPER]
    closing = [f"The results are in {folder}; open report.html there." for folder in folders]
    return "\n".join([*closing, f"This took {time.perf_counter() - began:.1f} s."])


def _import_drawing() -> None:
    import_module("simstudy.report.runs.figures")
    import_module("simstudy.report.page")


def _import_all() -> None:
    import_module("simstudy.engine.outputs")
    import_module("simstudy.report.runs.build")
    _import_drawing()
    import_module("matplotlib.backends.backend_pdf")


def _description(store: Store) -> dict[str, Any] | None:
    """None for a copy of a run that holds only its outputs."""
    return describe(store.entries()[-1].request.scenario) if store.root.is_dir() else None


def _run_report(
    store: Store, description: dict[str, Any] | None, began: float, cpus: int
) -> tuple[Report, list[str]]:
    from simstudy.engine.outputs import write_outputs
    from simstudy.report.runs import build

    notes = write_outputs(store, description, began, cpus) if description else []
    return build.prepare(store.folder), notes


def _group_report(group: Group) -> Report | None:
    from simstudy.report.runs import several
    from simstudy.reproduction import outputs

    if group.kind == PAPER:
        return outputs.prepare(group.folder)
    try:
        return several.prepare(group.folders, group.folder / "comparison")
    except SimstudyError as error:  # each run is complete all the same
        warnings.warn(f"The runs were not compared: {error}", SimstudyWarning, stacklevel=2)
        return None
