"""Everything a reader sees of a run, from its stored replicates."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from simstudy.report.documents import write_tables
from simstudy.report.drawing import Drawing
from simstudy.report.methods import method_label
from simstudy.report.page import Report
from simstudy.report.runs import finding, results, tables, words
from simstudy.report.runs.grid import Grid, partial_notes
from simstudy.report.runs.results import RunSummary
from simstudy.report.tabular import Table
from simstudy.report.terminal import as_text, paragraph, terminal_width

MOST_PANELS = 24
MOST_FINDINGS = 3
# Beyond this kurtosis the normal-theory MCSE of a standard deviation is under two thirds of the true one.
HEAVY_TAILS = 5.5

_FURTHER_MEASURES = {
    "Bias and median": ("bias", "rel_bias", "median"),
    "Standard errors": ("emp_se", "model_se", "mean_se", "rel_se_error"),
    "Power, bias-eliminated coverage and precision": ("rejection", "be_coverage", "rel_precision"),
    "Estimated variances": ("mean_variance", "median_variance"),
}
# Each figure's function in `figures`, which names its file too, its title and its caption. Those with a PDF
# come first, so that one process draws them and only it imports the PDF writer.
_FIGURES = {
    "relative_bias": (
        "Relative bias",
        "(mean − truth) / truth. It is positive when the estimates are too far from zero.",
    ),
    "mean_estimates": ("Mean estimates", "The mean over the usable fits, against the truth."),
    "zip_plot": (
        "Zip plot of the intervals",
        "With correct coverage the dark intervals begin at the dashed line. A zip that opens to one "
        "side shows bias; one that opens early on both sides shows intervals that are too narrow.",
    ),
    "coverage": (
        "Coverage",
        "A biased method covers less as n grows: its intervals narrow around the wrong value.",
    ),
    "power": (
        "Power",
        "The share of intervals that exclude 0: the type I error where the truth is 0, else the power. "
        "Bias away from zero raises it, so read it with the coverage.",
    ),
    "standard_errors": (
        "Model against empirical standard error",
        "The standard error that each method reports, against the standard deviation of its estimates.",
    ),
    "spread": ("Spread of the estimates", "Where the estimate of a single trial may fall."),
}
_FOR_PRINT = ("relative_bias", "mean_estimates")  # the paper's figures


def prepare(folder: Path) -> Report:
    """Write the run's summaries and tables, which needs no matplotlib."""
    run = results.compute(folder)
    results.write(run.frames, folder)

    manifest, grid = run.manifest, Grid.of(run.summary)
    found = _finding(run, grid)
    main = tables.performance(grid, tables.PAPER_MEASURES, "Performance")
    fits, arms, effects = tables.fits(run.failures), tables.arms(manifest), tables.effects(run.effects)
    opening = [*partial_notes([manifest.partial]), words.extent(run)]
    content = [*tables.apart(main), fits, *(part for each in effects for part in tables.apart(each)), *arms]
    write_tables(folder / "table", words.heading(run), opening, content)

    context = {
        "title": words.heading(run),
        "partial": grid.warning,
        "finding": found,
        "rule": finding.RULE,
        "extent": words.extent(run),
        "manifest": manifest,
        "arms": arms,
        "treatment": tables.performance(grid.only(manifest.main_terms), tables.KEY_MEASURES, "Performance"),
        "effects": effects,
        "detail": _detail(run, grid),
        "heavy_tails": _heavy_tails(grid),
    }
    text = _terminal_text(run, grid, found)
    return Report(text, _drawings(run, grid, folder), folder / "report.html", "run.html", context)


def _finding(run: RunSummary, grid: Grid) -> list[str]:
    """A paragraph for each term of the treatment, and one on the failed fits."""
    subject = "The treatment effect" if run.manifest.treatment else "The coefficient of"
    terms = run.manifest.main_terms
    found = [" ".join(finding.sentences(grid, term, subject)) for term in terms[:MOST_FINDINGS]]
    if len(terms) > MOST_FINDINGS:
        found.append(f"The tables have all {len(terms)} terms of the treatment.")
    return [*found, words.left_out(run.failures)]


def _detail(run: RunSummary, grid: Grid) -> list[Table]:
    measures = {
        "Every term: mean, absolute bias, MSE and coverage": tables.PAPER_MEASURES,
        **_FURTHER_MEASURES,
    }
    return [
        *(tables.performance(grid, names, title) for title, names in measures.items()),
        tables.fits(run.failures),
        *tables.nonignorable_test(run.missingness, run.manifest.response),
    ]


def _terminal_text(run: RunSummary, grid: Grid, found: list[str]) -> str:
    width = terminal_width()
    main = tables.performance(grid, [*tables.PAPER_MEASURES, "rejection"], words.heading(run), terse=True)
    parts = [
        *(paragraph(note, width) for note in partial_notes([grid.partial])),
        *(
            as_text(table, width, block_headings=True)
            for table in [main, *tables.effects(run.effects, terse=True)]
        ),
        *(as_text(table, width) for table in tables.arms(run.manifest)),
        "\n".join(paragraph(text, width) for text in [*run.manifest.fitted_models, words.extent(run)]),
        as_text(tables.fits(run.failures, terse=True), width),
        *(paragraph(text, width) for text in found),
    ]
    return "\n\n".join(parts)


def _drawings(run: RunSummary, grid: Grid, folder: Path) -> list[Drawing]:
    manifest = run.manifest
    note = f"Scenario {manifest.name}, {words.replicates(run.failures)}. {words.left_out(run.failures)}"
    if len(grid.terms) > MOST_PANELS:
        favoured = list(dict.fromkeys([*manifest.main_terms, *manifest.slopes, *grid.terms]))[:MOST_PANELS]
        note += f" {MOST_PANELS} of the {len(grid.terms)} terms are shown."
        grid = grid.only([name for name in grid.terms if name in favoured])
    further = {"zip_plot": (run.shapes, manifest.main_term), "spread": (run.shapes,)}
    return [
        Drawing(
            f"simstudy.report.runs.figures:{name}",
            (grid, *further.get(name, ()), note),
            title,
            caption,
            folder / name,
            for_print=name in _FOR_PRINT,
        )
        for name, (title, caption) in _FIGURES.items()
    ]


def _heavy_tails(grid: Grid) -> list[str]:
    heavy = np.fmax.reduce(grid["kurtosis"], axis=2) > HEAVY_TAILS
    return [
        f"{method_label(method)} at n = {', '.join(map(str, np.compress(heavy[:, m], grid.sizes)))}"
        for m, method in enumerate(grid.methods)
        if heavy[:, m].any()
    ]
