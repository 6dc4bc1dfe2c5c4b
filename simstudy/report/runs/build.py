"""Everything a reader sees of a run, from its stored replicates."""

from __future__ import annotations

import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from simstudy.files import write_text
from simstudy.report import drawing, escape, latex, page
from simstudy.report.drawing import Drawing
from simstudy.report.runs import results, tables
from simstudy.report.runs.grid import PARTIAL, Grid, method_label, method_rank
from simstudy.report.runs.results import RunSummary
from simstudy.report.table import Table, as_text, markdown_document, paragraph

if TYPE_CHECKING:
    import pandas as pd

MOST_PANELS = 24
# Beyond this kurtosis the normal-theory MCSE of a standard deviation is under two thirds of the true one.
HEAVY_TAILS = 5.5

_FURTHER_MEASURES = {
    "Bias and median": ("bias", "rel_bias", "median"),
    "Standard errors": ("emp_se", "model_se", "mean_se", "rel_se_error"),
    "Power, bias-eliminated coverage and precision": ("rejection", "be_coverage", "rel_precision"),
    "Estimated variances": ("mean_variance", "median_variance"),
}


def summarise(folder: Path) -> pd.DataFrame:
    """The content of summary.csv."""
    return results.load(Path(folder)).summary


def build(folder: Path, jobs: int = 1) -> str:
    """Write the run's summaries, tables, figures and page, and return the text for the terminal."""
    folder = Path(folder).absolute()  # workers may have been started in another directory
    run = results.compute(folder)
    grid = Grid.of(run.summary)
    for part, name in results.FILES.items():
        escape.write_csv(getattr(run, part), folder / name)

    main = tables.performance(grid, tables.PAPER_MEASURES, "Performance")
    fits = tables.fits(run.failures)
    write_tables(folder / "table", heading(run), opening(run), [*tables.apart(main), fits])

    drawings = _drawings(run, grid, folder)
    figures = list(zip(drawings, drawing.start(drawings, jobs), strict=True))
    write_text(folder / "report.html", _page(run, grid, main, fits, figures))
    return _terminal_text(run, grid)


def compare(folders: Iterable[Path], out: Path, term: str | None = None) -> str:
    """Summarise and plot several runs together in `out`, and return the text for the terminal."""
    from simstudy.report.runs import several

    return several.build([Path(folder) for folder in folders], Path(out), term)


def write_tables(stem: Path, title: str, paragraphs: list[str], content: list[Table]) -> None:
    write_text(stem.with_suffix(".md"), markdown_document(title, paragraphs, content))
    write_text(stem.with_suffix(".tex"), latex.document(title, paragraphs, content))


def terminal_width() -> int:
    return max(60, shutil.get_terminal_size((100, 24)).columns)


def heading(run: RunSummary) -> str:
    name, title = run.manifest.name, run.manifest.title
    return f"{name}: {title}" if title and title != name else name


def opening(run: RunSummary) -> list[str]:
    return [PARTIAL] * run.manifest.partial + [extent(run)]


def extent(run: RunSummary) -> str:
    seed = run.manifest.settings["seed"]
    return f"{tables.replicates(run.failures)} per size, seed {seed}. {tables.missing_rate(run.summary)}"


def _terminal_text(run: RunSummary, grid: Grid) -> str:
    width = terminal_width()
    performance = tables.performance(grid, tables.PAPER_MEASURES, heading(run), terse=True)
    parts = [paragraph(PARTIAL, width)] * run.manifest.partial + [
        as_text(performance, width, block_headings=True),
        paragraph(extent(run), width),
        as_text(tables.fits(run.failures, terse=True), width),
    ]
    return "\n\n".join(parts)


def left_out(failures: pd.DataFrame) -> str:
    """One sentence on the fits that a figure does not show."""
    totals = failures.groupby("method", sort=False).sum(numeric_only=True)
    counts = [
        f"{method_label(method)} {row['left_out']:,} of {row['reps']:,} ("
        + ", ".join(f"{row[cause]:,} {cause}" for cause in tables.CAUSES if row[cause])
        + ")"
        for method, row in sorted(totals.astype(int).iterrows(), key=lambda pair: method_rank(pair[0]))
        if row["left_out"]
    ]
    kept = f" Boundary fits kept: {totals['boundary'].sum():,}." if totals["boundary"].any() else ""
    return (f"Fits left out: {'; '.join(counts)}." if counts else "No fit was left out.") + kept


def _drawings(run: RunSummary, grid: Grid, folder: Path) -> list[Drawing]:
    """The slowest come first, so that the workers finish together."""
    manifest, shapes, term = run.manifest, run.shapes, run.manifest.main_term
    note = f"Scenario {manifest.name}, {tables.replicates(run.failures)}. {left_out(run.failures)}"
    if len(grid.terms) > MOST_PANELS:
        favoured = list(dict.fromkeys([term, *manifest.slopes, *grid.terms]))[:MOST_PANELS]
        note += f" {MOST_PANELS} of the {len(grid.terms)} terms are shown."
        grid = grid.only([name for name in grid.terms if name in favoured])
    return [
        Drawing(
            "simstudy.report.runs.figures:relative_bias",
            (grid, note),
            "Relative bias",
            "(mean − truth) / truth. It is positive when the estimates are too far from zero.",
            folder / "relative_bias",
        ),
        Drawing(
            "simstudy.report.runs.figures:mean_estimates",
            (grid, note),
            "Mean estimates",
            "The mean over the usable fits, against the truth.",
            folder / "mean_estimates",
        ),
        Drawing(
            "simstudy.report.runs.figures:zip_plot",
            (grid, shapes, term, note),
            f"Zip plot of the intervals for {term}",
            "With correct coverage the dark intervals begin at the dashed line. A zip that opens to one "
            "side shows bias; one that opens early on both sides shows intervals that are too narrow.",
        ),
        Drawing(
            "simstudy.report.runs.figures:coverage",
            (grid, note),
            "Coverage",
            "A biased method covers less as n grows: its intervals narrow around the wrong value.",
        ),
        Drawing(
            "simstudy.report.runs.figures:power",
            (grid, note),
            "Power",
            "The share of intervals that exclude 0: the type I error where the truth is 0, else the power. "
            "Bias away from zero raises it, so read it with the coverage.",
        ),
        Drawing(
            "simstudy.report.runs.figures:standard_errors",
            (grid, note),
            "Model against empirical standard error",
            "What each method reports as its error, against the spread that its estimates really have.",
        ),
        Drawing(
            "simstudy.report.runs.figures:spread",
            (grid, shapes, note),
            "Spread of the estimates",
            "Where the estimate of a single trial may fall.",
        ),
    ]


def _page(run: RunSummary, grid: Grid, main: Table, fits: Table, figures: list[tuple[Drawing, str]]) -> str:
    return page.render(
        "run.html",
        title=heading(run),
        partial=PARTIAL if run.manifest.partial else "",
        extent=extent(run),
        left_out=left_out(run.failures),
        manifest=run.manifest,
        main=main,
        further=[tables.performance(grid, names, title) for title, names in _FURTHER_MEASURES.items()],
        heavy_tails=_heavy_tails(grid),
        fits=fits,
        tests=tables.nonignorable_test(run.missingness, run.manifest.response),
        figures=figures,
    )


def _heavy_tails(grid: Grid) -> list[str]:
    heavy = np.fmax.reduce(grid["kurtosis"], axis=2) > HEAVY_TAILS
    return [
        f"{method_label(method)} at n = {', '.join(map(str, np.compress(heavy[:, m], grid.sizes)))}"
        for m, method in enumerate(grid.methods)
        if heavy[:, m].any()
    ]
