"""From a run's stored replicates to its summaries, in one pass over them."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from simstudy.errors import StoreError
from simstudy.model.arrays import Bools, Floats, Ints
from simstudy.model.status import BOUNDARY, ERROR, STATUSES
from simstudy.report import escape
from simstudy.report.runs.grid import REFERENCE
from simstudy.report.runs.shapes import Shapes
from simstudy.report.runs.stored import (
    Manifest,
    Replicates,
    read_manifest,
    read_missing_rates,
    read_replicates,
    reading,
)
from simstudy.simulation import measures
from simstudy.simulation.measures import Measure

Row = dict[str, Any]
MissingRates = dict[int, tuple[Ints, Floats]]

FILES = {"summary": "summary.csv", "missingness": "missingness_summary.csv", "failures": "failures.csv"}


def _summary_columns(measured: list[str]) -> list[str]:
    pairs = (column for name in ["missing_rate", *measured] for column in (name, f"{name}_mcse"))
    return ["scenario", "n", "method", "term", "truth", "reps", "used", "boundary", *pairs, "kurtosis"]


_COLUMNS = {
    "summary": _summary_columns(list(measures.LABELS)),
    "missingness": _summary_columns([*(m for m in measures.LABELS if m != "rel_precision"), "rejection_all"]),
    "failures": ["scenario", "n", "method", "reps", "used", "left_out", *STATUSES],
}


@dataclass(frozen=True)
class RunSummary:
    manifest: Manifest
    summary: pd.DataFrame  # the outcome model: a row per size, method and term
    missingness: pd.DataFrame  # the missingness model, likewise
    failures: pd.DataFrame  # a row per size and method, a column per status
    shapes: Shapes = field(default_factory=Shapes)


def compute(folder: Path) -> RunSummary:
    manifest = read_manifest(folder)
    missing_rates = read_missing_rates(folder)
    # A user's estimator may return numbers whose squares overflow; they show as inf.
    with np.errstate(over="ignore", invalid="ignore"):
        outcome, failures, shapes = _outcome_model(folder, manifest, missing_rates)
        missingness = _missingness_model(folder, manifest, missing_rates)
    if not outcome:
        raise StoreError(f"{folder} holds no replicates yet, so there is nothing to summarise.")
    rows = {"summary": outcome, "missingness": missingness, "failures": failures}
    return RunSummary(manifest, shapes=shapes, **{part: _frame(part, rows[part], manifest) for part in FILES})


def load(folder: Path) -> RunSummary:
    """A run's results, from its summaries if the replicates were not kept."""
    if (folder / "replicates.parquet").exists():
        return compute(folder)
    manifest = read_manifest(folder)
    frames = {part: _read_csv(folder / name, _COLUMNS[part]) for part, name in FILES.items()}
    return RunSummary(manifest, **frames)


def _outcome_model(
    folder: Path, manifest: Manifest, missing_rates: MissingRates
) -> tuple[list[Row], list[Row], Shapes]:
    rows, failures, shapes = [], [], Shapes()
    reference: tuple[Replicates, Bools] | None = None
    for fits in read_replicates(folder / "replicates.parquet", list(manifest.truth)):
        # A fit that claims success and gives no number is counted, as an error.
        fits.status[(fits.status <= BOUNDARY) & ~np.isfinite(fits.estimate).all(axis=0)] = ERROR
        usable = fits.status <= BOUNDARY
        if fits.method == REFERENCE:
            reference = fits, usable
        own = _rows(fits, usable, manifest.truth, missing_rates)
        if reference is not None and reference[0].n == fits.n:
            for row, precision in zip(own, _precisions(fits, usable, *reference), strict=True):
                row.update(_cells({"rel_precision": precision}))
        rows += own
        failures.append(_status_counts(fits))
        shapes.add(fits, usable, manifest)
    return rows, failures, shapes


def _missingness_model(folder: Path, manifest: Manifest, missing_rates: MissingRates) -> list[Row]:
    """A boundary fit has no estimate of this model, and neither has a sample with nothing missing."""
    rows = []
    for fits in read_replicates(folder / "missingness.parquet", list(manifest.missingness_truth)):
        estimated = (fits.status < BOUNDARY) & np.isfinite(fits.estimate).all(axis=0)
        rejects = estimated & ((fits.lower > 0) | (fits.upper < 0))
        own = _rows(fits, estimated, manifest.missingness_truth, missing_rates)
        for row, share in zip(own, rejects.mean(axis=1), strict=True):
            row.update(_cells({"rejection_all": measures.proportion(share, len(fits.rep))}))
        rows += own
    return rows


def _rows(fits: Replicates, used: Bools, truth: dict[str, float], missing_rates: MissingRates) -> list[Row]:
    reps, rates = missing_rates.get(fits.n, (np.empty(0, dtype=np.int64), np.empty(0)))
    shared = {
        "n": fits.n,
        "method": fits.method,
        "reps": len(used),
        "used": int(used.sum()),
        "boundary": int((fits.status == BOUNDARY).sum()),
        **_cells({"missing_rate": measures.mean(rates[np.isin(reps, fits.rep)])}),
    }
    rows = []
    for t, (term, value) in enumerate(truth.items()):
        estimate, se, lower, upper = (
            part[t, used] for part in (fits.estimate, fits.se, fits.lower, fits.upper)
        )
        cells = _cells(measures.performance(estimate, se, lower, upper, value))
        rows.append(
            {**shared, "term": term, "truth": value, **cells, "kurtosis": measures.kurtosis(estimate)}
        )
    return rows


def _precisions(fits: Replicates, usable: Bools, reference: Replicates, its_usable: Bools) -> list[Measure]:
    """Over the replicates on which both methods gave an estimate."""
    _, ours, theirs = np.intersect1d(fits.rep, reference.rep, assume_unique=True, return_indices=True)
    both = usable[ours] & its_usable[theirs]
    return [
        measures.relative_precision(own[ours[both]], other[theirs[both]])
        for own, other in zip(fits.estimate, reference.estimate, strict=True)
    ]


def _status_counts(fits: Replicates) -> Row:
    counts = np.bincount(fits.status, minlength=len(STATUSES))
    used = int(counts[: BOUNDARY + 1].sum())
    totals = {"reps": len(fits.rep), "used": used, "left_out": len(fits.rep) - used}
    return {"n": fits.n, "method": fits.method, **totals, **dict(zip(STATUSES, counts.tolist(), strict=True))}


def _cells(measured: dict[str, Measure]) -> Row:
    return {
        key: x for name, pair in measured.items() for key, x in zip((name, f"{name}_mcse"), pair, strict=True)
    }


def _frame(part: str, rows: list[Row], manifest: Manifest) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=_COLUMNS[part]).assign(scenario=manifest.name, partial=manifest.partial)


def _read_csv(path: Path, columns: list[str]) -> pd.DataFrame:
    """Read as text first, which keeps a term called NA or 007, and every digit of a number."""
    with reading(path):
        texts = pd.read_csv(path, dtype=str, keep_default_na=False, encoding="utf-8-sig")
        parsed = {name: [_parsed(name, text) for text in texts[name]] for name in [*columns, "partial"]}
    return pd.DataFrame(parsed)


def _parsed(column: str, text: str) -> str | float:
    if column in ("scenario", "method", "term"):
        return escape.from_spreadsheet(text)
    if column == "partial":
        return text.lower() == "true"
    return int(text) if column in _COLUMNS["failures"] else float(text or "nan")
