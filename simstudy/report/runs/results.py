"""From a run's stored replicates to its summaries, in one pass over them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from simstudy.errors import StoreError
from simstudy.files import has_mark
from simstudy.model.arrays import Bools, Floats, Ints
from simstudy.model.status import BOUNDARY, ERROR, STATUSES
from simstudy.report import escape
from simstudy.report.runs.grid import REFERENCE
from simstudy.report.runs.shapes import Shapes
from simstudy.report.runs.stored import (
    Manifest,
    StoredFits,
    read_manifest,
    read_missing_rates,
    read_replicates,
    reading,
)
from simstudy.simulation import measures
from simstudy.simulation.measures import Measure

Row = dict[str, Any]
MissingRates = dict[int, tuple[Ints, Floats]]

FILES = {
    "summary": "summary.csv",
    "missingness": "missingness_summary.csv",
    "failures": "failures.csv",
    "effects": "effects_summary.csv",
}


def _summary_columns(measured: list[str]) -> list[str]:
    pairs = (column for name in ["missing_rate", *measured] for column in (name, f"{name}_mcse"))
    return ["scenario", "n", "method", "term", "truth", "reps", "used", "boundary", *pairs, "kurtosis"]


_COLUMNS = {
    "summary": _summary_columns(list(measures.LABELS)),
    "missingness": _summary_columns([*(m for m in measures.LABELS if m != "rel_precision"), "rejection_all"]),
    "failures": ["scenario", "n", "method", "reps", "used", "left_out", *STATUSES],
    "effects": _summary_columns(list(measures.LABELS)),
}


@dataclass(frozen=True)
class RunSummary:
    manifest: Manifest
    summary: pd.DataFrame  # the outcome model: a row per size, method and term
    missingness: pd.DataFrame  # the missingness model, likewise
    failures: pd.DataFrame  # a row per size and method, a column per status
    effects: pd.DataFrame  # the marginal effects, like `summary`; no rows unless they were asked for
    shapes: Shapes = field(default_factory=Shapes)

    @property
    def frames(self) -> dict[str, pd.DataFrame]:
        return {part: getattr(self, part) for part in FILES}


def compute(folder: Path) -> RunSummary:
    manifest, missing_rates, shapes = read_manifest(folder), read_missing_rates(folder), Shapes()
    rows: dict[str, list[Row]] = {part: [] for part in FILES}
    # A user's estimator may return numbers whose squares overflow; they show as inf.
    with np.errstate(over="ignore", invalid="ignore"):
        for fits, own in _measured(folder / "replicates.parquet", manifest.truth, {}, missing_rates):
            rows["summary"] += own
            rows["failures"].append(_status_counts(fits))
            shapes.add(fits, manifest)
        for fits in read_replicates(folder / "missingness.parquet", list(manifest.missingness_truth)):
            rows["missingness"] += _missingness_rows(fits, manifest.missingness_truth, missing_rates)
        if manifest.effects_truth:
            path = folder / "effects.parquet"
            for _, own in _measured(path, manifest.effects_truth, manifest.effects_null, missing_rates):
                rows["effects"] += own
    if not rows["summary"]:
        raise StoreError(f"{folder} holds no replicates yet, so there is nothing to summarise.")
    return RunSummary(manifest, shapes=shapes, **{part: _frame(part, rows[part], manifest) for part in FILES})


def write(frames: Mapping[str, pd.DataFrame], folder: Path) -> None:
    """Write the summaries as CSV files; that of the effects only if there are any."""
    for part, frame in frames.items():
        if len(frame) or part != "effects":
            escape.write_csv(frame, folder / FILES[part])
        elif _has_effects(folder):
            (folder / FILES[part]).unlink()


def read(folder: Path) -> RunSummary:
    """A run's results from its CSV files, which hold every digit."""
    manifest = read_manifest(folder)
    frames = {"effects": _frame("effects", [], manifest)}
    for part, name in FILES.items():
        if part != "effects" or _has_effects(folder):
            frames[part] = _read_csv(folder / name, _COLUMNS[part])
    return RunSummary(manifest, **frames)


def _has_effects(folder: Path) -> bool:
    return has_mark(folder / FILES["effects"], ",".join(_COLUMNS["effects"]))


def load(folder: Path) -> RunSummary:
    """A run's results, from its summaries if the replicates were not kept."""
    return compute(folder) if (folder / "replicates.parquet").exists() else read(folder)


def _measured(
    path: Path, truth: dict[str, float], nulls: dict[str, float], missing_rates: MissingRates
) -> Iterator[tuple[StoredFits, list[Row]]]:
    """Each size and method's fits in a file, with a row of measures per term."""
    reference = None
    for fits in read_replicates(path, list(truth)):
        # A fit that claims success and gives no number is counted, as an error.
        fits.status[fits.usable & ~np.isfinite(fits.estimate).all(axis=0)] = ERROR
        if fits.method == REFERENCE:
            reference = fits
        rows = _rows(fits, [fits.usable] * len(truth), truth, nulls, missing_rates)
        if reference is not None and reference.n == fits.n:
            for row, precision in zip(rows, _precisions(fits, reference), strict=True):
                row.update(_cells({"rel_precision": precision}))
        yield fits, rows


def _missingness_rows(fits: StoredFits, truth: dict[str, float], missing_rates: MissingRates) -> list[Row]:
    """A fit counts for the terms for which it has an interval. On the boundary, only `profile`'s α_y has."""
    used = list(fits.usable & ~np.isnan(fits.lower) & ~np.isnan(fits.upper))
    rows = _rows(fits, used, truth, {}, missing_rates)
    for row, chosen, lower, upper in zip(rows, used, fits.lower, fits.upper, strict=True):
        rejection = measures.rejection_of_all(lower[chosen], upper[chosen], len(fits.rep))
        row.update(_cells({"rejection_all": rejection}))
    # A method may report only some of the terms, as `bayes` does.
    return [row for row in rows if row["used"]] or rows


def _rows(
    fits: StoredFits,
    used: Sequence[Bools],
    truth: dict[str, float],
    nulls: dict[str, float],
    missing_rates: MissingRates,
) -> list[Row]:
    """`used` chooses the fits for each term."""
    reps, rates = missing_rates.get(fits.n, (np.empty(0, dtype=np.int64), np.empty(0)))
    shared = {
        "n": fits.n,
        "method": fits.method,
        "reps": len(fits.rep),
        "boundary": int((fits.status == BOUNDARY).sum()),
        **_cells({"missing_rate": measures.mean(rates[np.isin(reps, fits.rep)])}),
    }
    rows = []
    for t, (term, value) in enumerate(truth.items()):
        estimate, se, lower, upper = (
            part[t, used[t]] for part in (fits.estimate, fits.se, fits.lower, fits.upper)
        )
        cells = _cells(measures.performance(estimate, se, lower, upper, value, nulls.get(term, 0.0)))
        own = {"term": term, "truth": value, "used": len(estimate), "kurtosis": measures.kurtosis(estimate)}
        rows.append(shared | own | cells)
    return rows


def _precisions(fits: StoredFits, reference: StoredFits) -> list[Measure]:
    """Over the replicates on which both methods gave an estimate."""
    _, ours, theirs = np.intersect1d(fits.rep, reference.rep, assume_unique=True, return_indices=True)
    both = fits.usable[ours] & reference.usable[theirs]
    return [
        measures.relative_precision(own[ours[both]], other[theirs[both]])
        for own, other in zip(fits.estimate, reference.estimate, strict=True)
    ]


def _status_counts(fits: StoredFits) -> Row:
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
        parsed = {
            name: [_parsed(name, text) for text in texts[name].tolist()] for name in [*columns, "partial"]
        }
    return pd.DataFrame(parsed)


def _parsed(column: str, text: str) -> str | float:
    if column in ("scenario", "method", "term"):
        return escape.from_spreadsheet(text)
    if column == "partial":
        return text.lower() == "true"
    return int(text) if column in _COLUMNS["failures"] else float(text or "nan")
