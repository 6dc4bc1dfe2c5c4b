"""What `analyze` does with an analysis: print its tables, check it by simulation, and write its folder."""

from __future__ import annotations

import shutil
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from simstudy.analysis.analysis import Analysis
from simstudy.engine.pool import ReportPool
from simstudy.engine.workers import Result, Workers
from simstudy.report.trial import folder, sections
from simstudy.report.trial.document import Document, Section, Text, as_text

WORKERS_IMPORTS = 3.0  # the further seconds to repay, since the workers need pandas and formulaic too


def publish(
    analysis: Analysis,
    out: Path,
    inputs: Sequence[Path],
    command: str,
    word: bool,
    check_reps: int | None,
    pool: ReportPool,
) -> None:
    """The tables do not wait for the check or the figures, and the files are written whatever happens."""
    shown = sections.results(analysis, out)
    try:
        _print(shown)
        if check_reps:
            _check(analysis, check_reps)
            shown.insert(-1, sections.calibration(analysis))
            print()
            _print(shown[-2:-1])
    finally:
        title = f"Analysis of {analysis.trial.response} in {inputs[0].name}"
        document = Document(title, [*shown, sections.provenance(command, inputs)])
        folder.write(analysis, document, out, inputs, word, pool)


def _print(shown: Sequence[Section]) -> None:
    """Without the warnings, which go to standard error."""
    parts = [part for section in shown for part in section.parts]
    parts = [part for part in parts if not (isinstance(part, Text) and part.style == "warning")]
    # A table cut into parts is hard to read back from a log, so only a terminal's width is obeyed.
    width = shutil.get_terminal_size().columns if sys.stdout.isatty() else 120
    print(as_text(parts, max(width, 60)), flush=True)


def _check(analysis: Analysis, reps: int) -> None:
    from threadpoolctl import threadpool_limits

    from simstudy.analysis import calibration

    trial, options = analysis.trial, {method: fitted.options for method, fitted in analysis.fitted.items()}
    truths = calibration.truths(trial)
    with Workers(None) as workers, threadpool_limits(1):  # the matrices are too small for threads
        analysis.calibration = calibration.check(
            trial, options, truths, reps, analysis.em.seed, partial(_shared, workers)
        )


def _shared(workers: Workers, function: Callable[[Any], Result], batches: Sequence[Any]) -> Iterator[Result]:
    """The first batch runs here, and its time tells whether workers repay their start."""
    from tqdm import tqdm

    with tqdm(desc="Checking", total=len(batches), unit=" batches", disable=None, leave=False) as bar:
        started, rest = time.perf_counter(), batches[1:]
        yield function(batches[0])
        bar.update()
        if workers.worth_using((time.perf_counter() - started) * len(rest) - WORKERS_IMPORTS):
            workers.start(int)
        for result in workers.map(function, rest) if workers.started else map(function, rest):
            bar.update()
            yield result
