"""One term's performance in several runs: a row of panels per size, a column per measure."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from simstudy.model.confidence import Z_95
from simstudy.report import canvas
from simstudy.report.methods import looks, method_key, method_rank
from simstudy.report.runs import figures
from simstudy.report.runs.grid import Grid
from simstudy.simulation.measures import LABELS, NOMINAL_COVERAGE

_GUIDES = {"bias": 0.0, "mse": 0.0, "coverage": NOMINAL_COVERAGE, "rejection": 1 - NOMINAL_COVERAGE}
_MOST_SIZES = 8


def runs(grids: Mapping[str, Grid], measures: Sequence[str], note: str) -> Figure:
    every_size = sorted({n for grid in grids.values() for n in grid.sizes})
    sizes = figures.evenly(every_size, _MOST_SIZES)
    if len(sizes) < len(every_size):
        note += f" {len(sizes)} of the {len(every_size)} sizes are shown."
    methods = sorted(dict.fromkeys(m for grid in grids.values() for m in grid.methods), key=method_rank)
    labels = [canvas.wrap(label, 2.0, canvas.TICK) for label in grids]
    row_height = max(0.08 + 0.06 * len(methods), *(canvas.text_height(label) for label in labels))
    shown = [(n, measure) for n in sizes for measure in measures]
    figure, panels = canvas.panels(
        [f"{LABELS[measure]}, n = {n}" for n, measure in shown],
        len(measures),
        key=method_key(methods, linestyle="none"),
        note=f"{figures.BARS} Grey lines: no bias or MSE, nominal coverage, nominal type I error. {note}",
        warning=max(grid.warning for grid in grids.values()),
        height=max(0.9, len(grids) * row_height),
        left=0.2 + max(canvas.text_width(label, canvas.TICK) for label in labels),
        gap=0.22,
        title_size=canvas.TICK,
    )
    rows = np.arange(len(grids), dtype=float)
    offsets = (np.arange(len(methods)) - (len(methods) - 1) / 2) * 0.75 / len(methods)
    for axes, (n, measure) in zip(panels, shown, strict=True):
        for method, offset, look in zip(methods, offsets, looks(methods, linestyle="none"), strict=True):
            values, errors = (
                np.array([_value(grid, column, n, method) for grid in grids.values()])
                for column in (measure, f"{measure}_mcse")
            )
            lower, upper = values - Z_95 * errors, values + Z_95 * errors
            axes.hlines(rows + offset, lower, upper, color=look["color"], linewidth=0.7)
            axes.plot(values, rows + offset, **look)
        axes.plot([_GUIDES[measure]] * 2, [-0.5, len(grids) - 0.5], **canvas.GUIDE)
        for row in rows[1::2]:
            axes.axhspan(row - 0.5, row + 0.5, color="0.95", linewidth=0, zorder=0)
        axes.set(ylim=(len(grids) - 0.5, -0.5), yticks=[])
        axes.xaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10]))
        if measure == measures[0]:
            axes.set_yticks(rows, labels)
    return figure


def _value(grid: Grid, column: str, n: int, method: str) -> float:
    if n not in grid.sizes or method not in grid.methods:
        return np.nan
    return grid[column][grid.sizes.index(n), grid.methods.index(method), 0]
