"""A run's figures. Each function draws one, inside `canvas.styled`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from simstudy.model.arrays import Floats
from simstudy.model.confidence import Z_95
from simstudy.report import canvas
from simstudy.report.canvas import GUIDE
from simstudy.report.runs.grid import Grid, method_label
from simstudy.report.runs.shapes import QUANTILES, Shapes
from simstudy.simulation.measures import NOMINAL_COVERAGE

BARS = "Bars: 95% Monte Carlo intervals."
_SIZE_LABEL = "Sample size n (log scale)"
_ZIP_SIZES = 6
_COVERS, _MISSES = "#A9C8E0", "#9A2E00"


def relative_bias(grid: Grid, note: str) -> Figure:
    figure, panels = _term_panels(grid, _SIZE_LABEL, "Relative bias", f"{BARS} {note}")
    for t, (axes, truth) in enumerate(zip(panels, grid.truth, strict=True)):
        if truth == 0:
            axes.set_title(f"{canvas.short(grid.terms[t], 14)}: bias, as truth = 0")
        _against_size(axes, grid, "rel_bias" if truth else "bias", t, guide=0.0)
    return figure


def mean_estimates(grid: Grid, note: str) -> Figure:
    figure, panels = _term_panels(grid, _SIZE_LABEL, "Mean estimate", f"Grey line: the truth. {BARS} {note}")
    for t, axes in enumerate(panels):
        _against_size(axes, grid, "mean", t, guide=grid.truth[t])
    return figure


def coverage(grid: Grid, note: str) -> Figure:
    return _proportions(grid, "coverage", "Coverage of the 95% interval", NOMINAL_COVERAGE, note)


def power(grid: Grid, note: str) -> Figure:
    return _proportions(grid, "rejection", "Rejection rate of “term = 0”", 1 - NOMINAL_COVERAGE, note)


def _proportions(grid: Grid, measure: str, label: str, nominal: float, note: str) -> Figure:
    figure, panels = _term_panels(grid, _SIZE_LABEL, label, f"Grey line: {nominal:.2f}. {BARS} {note}")
    for t, axes in enumerate(panels):
        _against_size(axes, grid, measure, t, guide=nominal)
        low, high = axes.get_ylim()
        axes.set_ylim(max(low, -0.04), min(high, 1 + 0.04 * (high - low)))
    return figure


def standard_errors(grid: Grid, note: str) -> Figure:
    note = f"A point per sample size; below the grey line the model's errors are too small. {BARS} {note}"
    figure, panels = _term_panels(grid, "Empirical SE (log scale)", "Model SE (log scale)", note)
    for t, axes in enumerate(panels):
        x, y = (grid[name][:, :, t] for name in ("emp_se", "model_se"))
        shown = np.isfinite(x) & np.isfinite(y) & (x > 0) & (y > 0)
        if not shown.any():
            canvas.say(axes, "too few usable fits")
            continue
        x, y = np.where(shown, x, np.nan), np.where(shown, y, np.nan)
        x_reach, y_reach = Z_95 * grid["emp_se_mcse"][:, :, t] / x, Z_95 * grid["model_se_mcse"][:, :, t] / y
        x, y = np.log(x), np.log(y)
        for m, look in enumerate(canvas.looks(grid.methods)):
            bars(axes, x[:, m], y[:, m], look, x_reach=x_reach[:, m])
            bars(axes, x[:, m], y[:, m], look, y_reach=y_reach[:, m])
            axes.plot(x[:, m], y[:, m], **look)
        low, high = np.nanmin([x, y]) - 0.2, np.nanmax([x, y]) + 0.2
        axes.plot([low, high], [low, high], **GUIDE)
        ticks = _log_ticks(low, high)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_ticks(np.log(ticks), [f"{tick:g}" for tick in ticks])
        axes.set(xlim=(low, high), ylim=(low, high))
    return figure


def _log_ticks(low: float, high: float) -> list[float]:
    """A few round numbers whose logarithms lie between these."""
    decades = range(int(low // np.log(10)), int(high // np.log(10)) + 1)
    for steps in ((1, 2, 5), (1, 3), (1,)):
        ticks = [float(f"{step}e{decade}") for decade in decades for step in steps]
        ticks = [tick for tick in ticks if low <= np.log(tick) <= high]
        if 2 <= len(ticks) <= 4:
            return ticks
    return [float(f"{tick:.2g}") for tick in np.exp(np.linspace(low, high, 7)[1::2])]


def spread(grid: Grid, shapes: Shapes, note: str) -> Figure:
    note = f"Marker: median. Thick bar: middle 50%. Thin bar: middle 95%. Grey line: the truth. {note}"
    figure, panels = _term_panels(grid, _SIZE_LABEL, "Estimate", note, linestyle="none")
    absent = np.full(len(QUANTILES), np.nan)
    looks = canvas.looks(grid.methods, linestyle="none")
    for axes, term, truth in zip(panels, grid.terms, grid.truth, strict=True):
        positions = _size_axis(axes, grid, room=0.66)
        for m, (method, look) in enumerate(zip(grid.methods, looks, strict=True)):
            low, first, middle, third, high = np.transpose(
                [shapes.quantiles.get((n, method), {}).get(term, absent) for n in grid.sizes]
            )
            x = positions[:, m]
            bars(axes, x, (low + high) / 2, look, y_reach=(high - low) / 2)
            bars(axes, x, (first + third) / 2, look, y_reach=(third - first) / 2, width=2.2)
            axes.plot(x, middle, **look)
        _guide(axes, truth)
    return figure


def zip_plot(grid: Grid, shapes: Shapes, term: str, note: str) -> Figure:
    """A panel per size and method, in which the intervals are stacked by how badly they miss the truth."""
    t = grid.terms.index(term)
    rows = evenly(range(len(grid.sizes)), _ZIP_SIZES)
    columns = len(grid.methods)
    figure, panels = canvas.panels(
        len(rows) * columns,
        columns,
        x_label=f"95% interval for {canvas.short(term, 60)}",
        y_label="Centile of the distance from the truth",
        key=[
            (label, {"color": colour, "linewidth": 4})
            for label, colour in (("Covers", _COVERS), ("Misses", _MISSES))
        ],
        note=f"Intervals at evenly spaced ranks, cut at the edges. Dashed line: 95th centile. {note}",
        partial=grid.partial,
        height=0.95 if len(rows) > 2 else 1.9,
        left=0.55,
        gaps=(0.14, 0.58),
    )
    for row, s in enumerate(rows):
        stacks = [shapes.intervals.get((grid.sizes[s], method), np.empty((0, 2))) for method in grid.methods]
        ends = np.concatenate([*stacks, [[grid.truth[t]] * 2]])
        low, high = (
            min(np.quantile(ends[:, 0], 0.01), ends[-1, 0]),
            max(np.quantile(ends[:, 1], 0.99), ends[-1, 0]),
        )
        for m, stack in enumerate(stacks):
            axes = panels[row * columns + m]
            covered = grid["coverage"][s, m, t]
            name = canvas.short(method_label(grid.methods[m]), max(6, 84 // columns))
            axes.set_title(
                f"{name}\nn = {grid.sizes[s]}" + (f": {covered:.1%}" if len(stack) else ""), fontsize=7
            )
            if not len(stack):
                canvas.say(axes, "no intervals")
                continue
            _zip(axes, stack, grid.truth[t])
            margin = 0.03 * (high - low) or 1.0
            axes.set(xlim=(low - margin, high + margin), ylim=(0, 100), yticks=[] if m else [5, 50, 95])
            axes.xaxis.set_major_locator(MaxNLocator(3, prune="both" if columns > 5 else None))
    return figure


def _zip(axes: Axes, intervals: Floats, truth: float) -> None:
    centiles = (np.arange(len(intervals)) + 0.5) * 100 / len(intervals)
    segments = np.stack([intervals, np.column_stack([centiles, centiles])], axis=-1)
    covers = (intervals[:, 0] <= truth) & (truth <= intervals[:, 1])
    colours = [_COVERS if hit else _MISSES for hit in covers]
    axes.add_collection(LineCollection(list(segments), colors=colours, linewidths=0.4), autolim=False)
    axes.axvline(truth, color="black", linewidth=0.7)
    axes.axhline(100 * NOMINAL_COVERAGE, color="black", linewidth=0.6, linestyle="--")


def evenly(items: Sequence[int], most: int) -> list[int]:
    """At most so many of the items, the first and the last among them."""
    return [items[i] for i in np.unique(np.linspace(0, len(items) - 1, most).round().astype(int))]


def bars(
    axes: Axes,
    x: Floats,
    y: Floats,
    look: dict[str, Any],
    x_reach: Floats | float = 0.0,
    y_reach: Floats | float = 0.0,
    width: float = 0.7,
) -> None:
    """All of a method's bars as one broken line, which draws far quicker than `errorbar`."""
    ends = np.array([[-1.0], [1.0], [np.nan]])
    xs, ys = ((centre + ends * reach).ravel(order="F") for centre, reach in ((x, x_reach), (y, y_reach)))
    axes.plot(xs, ys, color=look["color"], linewidth=width, solid_capstyle="butt")


def _term_panels(grid: Grid, x_label: str, y_label: str, note: str, **look: Any) -> tuple[Figure, list[Axes]]:
    count = len(grid.terms)
    figure, panels = canvas.panels(
        count,
        2 if count == 4 else min(count, 3),
        x_label=x_label,
        y_label=y_label,
        key=canvas.method_key(grid.methods, **look),
        note=note,
        partial=grid.partial,
        height=1.55 if count > 3 else 2.1,
    )
    for axes, term, truth in zip(panels, grid.terms, grid.truth, strict=True):
        known = "no true value" if np.isnan(truth) else f"truth {truth:.4g}".replace("-", "−")
        axes.set_title(f"{canvas.short(term, 30)}{' ' if len(term) <= 16 else chr(10)}({known})")
        axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    return figure, panels


def _against_size(axes: Axes, grid: Grid, measure: str, t: int, guide: float) -> None:
    values, errors = grid[measure][:, :, t], grid[f"{measure}_mcse"][:, :, t]
    if not np.isfinite(values).any():
        canvas.say(axes, "not defined" if np.nansum(grid["used"]) else "no usable fits")
        return
    positions = _size_axis(axes, grid, room=0.36)
    for m, look in enumerate(canvas.looks(grid.methods)):
        bars(axes, positions[:, m], values[:, m], look, y_reach=Z_95 * errors[:, m])
        axes.plot(positions[:, m], values[:, m], **look)
    _guide(axes, guide)


def _guide(axes: Axes, level: float) -> None:
    if np.isfinite(level):
        axes.plot(axes.get_xlim(), [level, level], scalex=False, **GUIDE)


def _size_axis(axes: Axes, grid: Grid, room: float) -> Floats:
    """Label the sizes, and return where each method stands at each: side by side, in `room` of the gap."""
    centres = np.log(grid.sizes)
    gap = float(np.median(np.diff(centres))) if len(centres) > 1 else 1.0
    low, high = centres[0] - gap / 2, centres[-1] + gap / 2
    labelled = _uncrowded(centres, (high - low) * (len(str(grid.sizes[-1])) + 0.5) / 31)
    axes.set_xticks(centres[labelled], [str(grid.sizes[s]) for s in labelled])
    axes.set_xlim(low, high)
    count = len(grid.methods)
    gap = max(gap / 2, min(np.diff(centres), default=gap))
    return centres[:, None] + (np.arange(count) - (count - 1) / 2) * room * gap / max(1, count - 1)


def _uncrowded(centres: Sequence[float] | Floats, least_gap: float) -> list[int]:
    kept = [len(centres) - 1]
    for s in reversed(range(len(centres) - 1)):
        if centres[kept[0]] - centres[s] >= least_gap:
            kept.insert(0, s)
    return kept
