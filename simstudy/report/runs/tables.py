"""What a run's tables hold."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import product
from math import floor, isfinite, isnan, log10
from typing import TYPE_CHECKING, Any

import numpy as np

from simstudy.model.arrays import Floats
from simstudy.model.status import STATUSES, USABLE
from simstudy.report.methods import method_label, method_rank
from simstudy.report.runs.grid import PARTIAL, REFERENCE, Grid, partial_notes
from simstudy.report.tabular import Cell, Column, Table
from simstudy.simulation.measures import LABELS, NOMINAL_COVERAGE

if TYPE_CHECKING:
    import pandas as pd

    from simstudy.report.runs.stored import Manifest

PAPER_MEASURES = ("mean", "abs_bias", "mse", "coverage")
KEY_MEASURES = ("bias", "coverage", "rejection")
ROW_MEASURES = ("bias", "mse", "coverage", "rejection")  # where each method has a row
MOST_METHODS_ACROSS = 6  # in a terminal
NO_VALUE = "-"
CAUSES = {
    "empty_level": "a level of the response is absent from the fit",
    "separation": "a coefficient of the outcome model runs to infinity",
    "singular": "the information matrix cannot be inverted",
    "not_converged": "the solver stopped short of a solution",
    "error": "the estimator raised an exception or gave no number",
}
BOUNDARY_NOTE = "boundary: only the missingness model runs to infinity, so the fit is kept."

_IDEALS = {"abs_bias": 0.0, "mse": 0.0, "coverage": NOMINAL_COVERAGE}
# Whole sees the deleted responses, and the hot deck exists only to explain a published column.
_NEVER_BOLD = (REFERENCE, "mi_hotdeck")
_IN_TERMS_UNITS = ("truth", "mean", "bias", "abs_bias", "median", "emp_se", "model_se", "mean_se")
_SQUARED = ("mse", "mean_variance", "median_variance")


def number(value: float, decimals: int, most_decimals: int = 7) -> str:
    if not isfinite(value):
        return NO_VALUE if isnan(value) else str(value)
    if abs(value) >= 1e6 or (decimals > most_decimals and value):
        last_place = decimals if abs(value) < 1e6 else 2 - floor(log10(abs(value)))
        mantissa, exponent = f"{value:.{max(0, last_place + floor(log10(abs(value))))}e}".split("e")
        return f"{mantissa}e{int(exponent)}"
    decimals = min(decimals, most_decimals)
    return f"{round(value, decimals) + 0.0:.{decimals}f}"  # adding 0.0 turns −0.0 into 0.0


def decimals_for(value: float, figures: int, at_least: int = 0) -> int:
    """How many decimals show that many significant figures."""
    if not isfinite(value) or not value:
        return at_least
    return max(at_least, figures - 1 - int(f"{value:.{figures - 1}e}".partition("e")[2]))


def standard_error(mcse: float, figures: int = 2, most_decimals: int = 7) -> str:
    return number(mcse, decimals_for(mcse, figures), most_decimals)


def percent(share: float) -> str:
    return NO_VALUE if isnan(share) else f"{share:.1%}"


def listed(names: Iterable[str]) -> str:
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last


def performance(grid: Grid, measures: Sequence[str], title: str, terse: bool = False) -> Table:
    """The paper's layout: a block per size, a row per term, and under each measure a column per method.

    Each value has its MCSE in brackets. A `terse` table saves width: it has fewer digits, and the MCSEs are
    reduced to one column of each row's largest. With many methods it is laid out `by_method`.
    """
    if terse and len(grid.methods) > MOST_METHODS_ACROSS:
        return by_method(grid, KEY_MEASURES, title)
    columns = [Column("n", words=True), Column("Term", words=True), Column("Truth")]
    for measure in measures:
        columns += [Column(method_label(method), LABELS[measure]) for method in grid.methods]
        if terse and measure != "mean":  # the absolute bias beside it has the same MCSE
            columns.append(Column("MCSE", LABELS[measure]))
    blocks = [
        [
            [Cell("" if t else str(n)), Cell(term), *_performance_cells(grid, measures, s, t, terse)]
            for t, term in enumerate(grid.terms)
        ]
        for s, n in enumerate(grid.sizes)
    ]
    return Table(title, columns, blocks, _performance_notes(grid, measures, terse))


def by_method(grid: Grid, measures: Sequence[str], title: str) -> Table:
    """The same numbers with a row per term and method, which is narrow however many methods there are."""
    columns = [Column(label, words=True) for label in ("n", "Term", "Method")]
    columns += [Column(label) for label in ("Truth", "Used", *(LABELS[measure] for measure in measures))]
    blocks: list[list[list[Cell]]] = [[] for _ in grid.sizes]
    for (s, n), (t, term) in product(enumerate(grid.sizes), enumerate(grid.terms)):
        truth, *cells = _performance_cells(grid, measures, s, t, terse=False)
        for m, method in enumerate(grid.methods):
            names = ["" if t or m else str(n), "" if m else term, method_label(method)]
            used = Cell(number(grid["used"][s, m, t], 0))
            own = [replace(cell, bold=False) for cell in cells[m :: len(grid.methods)]]
            blocks[s].append([*map(Cell, names), Cell("") if m else truth, used, *own])
    notes = [
        *partial_notes([grid.partial]),
        "Monte Carlo standard errors in brackets.",
        *_caveats(grid, measures),
    ]
    return Table(title, columns, blocks, notes, stubs=3)


def _performance_cells(grid: Grid, measures: Sequence[str], s: int, t: int, terse: bool) -> list[Cell]:
    truth = grid.truth[t]
    most = 4 if terse else 7
    # The paper's three decimals, and more for a term whose units make its coefficient small.
    scale = np.fmax(abs(truth), np.fmin.reduce(grid["emp_se"][:, :, t], axis=None))
    in_own_units = decimals_for(scale, 1 if terse else 2, at_least=3)
    cells = [Cell(number(truth, in_own_units, most))]
    for measure in measures:
        values, errors = grid[measure][s, :, t], grid[f"{measure}_mcse"][s, :, t]
        texts = [number(value, _decimals(measure, value, in_own_units), most) for value in values]
        if terse:
            cells += map(Cell, texts)
            cells += [] if measure == "mean" else [Cell(standard_error(np.fmax.reduce(errors), 1, most))]
            continue
        best = _best(measure, grid.methods, texts, grid["used"][s, :, t])
        cells += [
            Cell(text, "" if text == NO_VALUE else standard_error(mcse), bold=method in best)
            for method, text, mcse in zip(grid.methods, texts, errors, strict=True)
        ]
    return cells


def _decimals(measure: str, value: float, in_own_units: int) -> int:
    if measure in _SQUARED:
        return decimals_for(value, 2, at_least=4)
    if measure in ("emp_se", "model_se", "mean_se"):
        return max(4, in_own_units)
    return in_own_units if measure in _IN_TERMS_UNITS else 3


def _best(measure: str, methods: list[str], texts: list[str], used: Floats) -> list[str]:
    """Judged on the digits shown, so that equal numbers are equally bold."""
    if measure not in _IDEALS:
        return []
    distances = {
        method: float(f"{abs(float(text) - _IDEALS[measure]):.9g}")
        for method, text, count in zip(methods, texts, used, strict=True)
        if method not in _NEVER_BOLD and text != NO_VALUE and count > 1
    }
    least = min(distances.values()) if len(distances) > 1 else None
    return [method for method, distance in distances.items() if distance == least]


def _performance_notes(grid: Grid, measures: Sequence[str], terse: bool) -> list[str]:
    notes = partial_notes([grid.partial])
    compared = [method_label(method) for method in grid.methods if method not in _NEVER_BOLD]
    if terse:
        notes.append("MCSE: the row's largest Monte Carlo standard error. A mean has that of its bias.")
    elif len(compared) > 1 and set(measures) & set(_IDEALS):
        notes.append(f"The best of {listed(compared)} is in bold, however small its lead.")
    return notes + _caveats(grid, measures)


def _caveats(grid: Grid, measures: Sequence[str]) -> list[str]:
    notes = []
    if "mi_hotdeck" in grid.methods:
        notes.append("MI hot deck is there to explain the paper's MI column, not to be used.")
    if any(np.isnan(grid[f"{measure}_mcse"]).any() for measure in measures):
        notes.append("A dash: too few usable fits, or a measure that is not defined for the term or method.")
    return notes


def effects(summary: pd.DataFrame, terse: bool = False) -> list[Table]:
    """The marginal effects' performance; no table if the run has none."""
    if summary.empty:
        return []
    table = performance(Grid.of(summary), KEY_MEASURES, "Marginal effects", terse)
    note = (
        "Each effect compares an arm with the reference arm. The rejection rate is the share of intervals "
        "that exclude the value of no effect: 0.5 for a win probability, 1 for win odds, 0 for a difference."
    )
    lost = (summary["reps"] - summary["used"]).groupby([summary["method"], summary["n"]]).max()
    counts = [f"{method_label(m)} {count:,}" for m, count in lost.groupby("method").sum().items() if count]
    if counts:
        note += f" Fits with no effects, left out: {', '.join(counts)}."
    return [replace(table, notes=[*table.notes, note])]


def arms(manifest: Manifest) -> list[Table]:
    """What the design implies for each arm; no table if the run did not record it."""
    return [implied_table(manifest.implied, manifest.response)] if manifest.implied else []


def implied_table(implied: dict[str, Any], response: str, title: str = "What the design implies") -> Table:
    columns = [Column("Arm", words=True), Column("Missing")]
    columns += [Column(level, f"Level of {response}") for level in implied["levels"]]
    rows = [
        [Cell(arm), *(Cell(percent(share)) for share in (missing, *levels))]
        for arm, missing, levels in zip(
            implied["arms"], implied["missing_rates"], implied["probabilities"], strict=True
        )
    ]
    note = "The levels' probabilities are those of all subjects, before any response is lost."
    return Table(title, columns, [rows], [note], stubs=1)


def apart(table: Table) -> list[Table]:
    """The values as the paper lays them out, and their MCSEs in a second table of the same shape."""
    values = [[[replace(cell, aside="") for cell in row] for row in block] for block in table.blocks]
    errors = [
        [row[:3] + [Cell(cell.aside or NO_VALUE) for cell in row[3:]] for row in block]
        for block in table.blocks
    ]
    partial = [note for note in table.notes if note == PARTIAL]
    return [
        replace(table, blocks=values),
        replace(table, title=f"{table.title}: Monte Carlo standard errors", blocks=errors, notes=partial),
    ]


def fits(failures: pd.DataFrame, title: str = "Fits used and left out", terse: bool = False) -> Table:
    """A block per method and a row per size. A `terse` table has totals, and no rows of zeros."""
    causes = [status for status in STATUSES if status not in USABLE and failures[status].any()]
    counted = ["reps", "used", "boundary", "left_out", *causes]
    columns = [Column("Method", words=True), Column("n", words=True), Column("Fits")]
    columns += [Column("all", "Used"), Column("boundary", "Used"), Column("all", "Left out")]
    columns += [Column(cause, "Left out") for cause in causes]
    blocks = []
    records = failures.to_dict("records")
    for method in sorted(failures["method"].unique(), key=method_rank):
        rows = [(str(row["n"]), row) for row in records if row["method"] == method]
        if terse and len(rows) > 1:
            total = {name: sum(row[name] for _, row in rows) for name in counted}
            rows = [("all", total), *((n, row) for n, row in rows if row["left_out"] or row["boundary"])]
        blocks.append(
            [
                [Cell("" if r else method_label(method)), Cell(n), *(Cell(f"{row[c]:,}") for c in counted)]
                for r, (n, row) in enumerate(rows)
            ]
        )
    notes = partial_notes(failures["partial"]) + [f"{cause}: {CAUSES[cause]}." for cause in causes]
    if failures["boundary"].any():
        notes.append(BOUNDARY_NOTE)
    return Table(title, columns, blocks, notes)


def nonignorable_test(missingness: pd.DataFrame, response: str) -> list[Table]:
    """The test of the response's coefficient; no table if no method estimated it."""
    rows = missingness[missingness["term"] == response]
    if rows.empty:
        return []
    columns = [Column("Method", words=True), Column("n", words=True)]
    columns += [Column(label, "Fits") for label in ("all", "boundary", "with a test")]
    columns += [Column(label, "Coefficient") for label in ("truth", "median", "95% coverage")]
    columns += [Column(label, "Rejects") for label in ("of all fits", "of those with a test")]
    blocks = [
        [
            [Cell("" if r else method_label(method)), Cell(str(row["n"]))]
            + [Cell(f"{row[name]:,}") for name in ("reps", "boundary", "used")]
            + [Cell(number(row["truth"], 3))]
            + [_with_error(row, name) for name in ("median", "coverage", "rejection_all", "rejection")]
            for r, row in enumerate(own.to_dict("records"))
        ]
        for method, own in rows.groupby("method", sort=False)
    ]
    notes = [
        *partial_notes(rows["partial"]),
        f"A fit rejects when its 95% interval for the coefficient of {response} in the missingness model "
        "excludes 0. That is Wald's interval for EM and Firth, the likelihood ratio's for Profile, and the "
        "posterior's for Bayes. A failed fit, a sample with nothing missing, and a boundary fit of EM or "
        "Firth give no test: among all fits they count as not rejecting. MCSEs are in brackets.",
    ]
    return [Table("Test for nonignorable missingness", columns, blocks, notes)]


def _with_error(row: dict, name: str) -> Cell:
    return Cell(number(row[name], 3), "" if isnan(row[name]) else standard_error(row[f"{name}_mcse"]))
