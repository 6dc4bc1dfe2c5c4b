"""The sentences that say what a run was, for its own report, a comparison and the paper's."""

from __future__ import annotations

from typing import TYPE_CHECKING

from simstudy.remarks import counted
from simstudy.report.methods import method_label, method_rank
from simstudy.report.runs.tables import CAUSES, percent

if TYPE_CHECKING:
    import pandas as pd

    from simstudy.report.runs.results import RunSummary


def heading(run: RunSummary) -> str:
    name, title = run.manifest.name, run.manifest.title
    return f"{name}: {title}" if title and title != name else name


def extent(run: RunSummary) -> str:
    seed = run.manifest.settings["seed"]
    return f"{replicates(run.failures)} per size, seed {seed}. {missing_rate(run.summary)}"


def replicates(failures: pd.DataFrame) -> str:
    least, most = failures["reps"].min(), failures["reps"].max()
    return f"{least:,} to {most:,} replicates" if least < most else counted(most, "replicate")


def missing_rate(summary: pd.DataFrame) -> str:
    """The realised share of missing responses at each size."""
    fullest = summary.sort_values("reps", kind="stable").groupby("n").tail(1).sort_values("n")
    rates = [
        f"{percent(rate)} at n = {n}" for n, rate in zip(fullest["n"], fullest["missing_rate"], strict=True)
    ]
    return f"Responses missing: {', '.join(rates)}."


def left_out(failures: pd.DataFrame) -> str:
    """The fits that the measures and figures leave out, by method and cause."""
    totals = failures.groupby("method", sort=False).sum(numeric_only=True)
    counts = [
        f"{method_label(method)} {row['left_out']:,} of {row['reps']:,} ("
        + ", ".join(f"{row[cause]:,} {cause}" for cause in CAUSES if row[cause])
        + ")"
        for method, row in sorted(totals.astype(int).iterrows(), key=lambda pair: method_rank(pair[0]))
        if row["left_out"]
    ]
    kept = f" Boundary fits kept: {totals['boundary'].sum():,}." if totals["boundary"].any() else ""
    return (f"Fits left out: {'; '.join(counts)}." if counts else "No fit was left out.") + kept
