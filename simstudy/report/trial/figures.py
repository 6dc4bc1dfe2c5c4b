"""The forest plot and the sensitivity plot. Both are drawn inside `canvas.styled()`."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from simstudy.analysis.sensitivity import Sensitivity
from simstudy.model.arrays import Floats
from simstudy.model.confidence import LOGLIK_DROP_95
from simstudy.model.fits import Fit
from simstudy.model.status import USABLE
from simstudy.report import canvas
from simstudy.report.methods import looks, method_key
from simstudy.trial.data import Trial

MOST_PANELS = 23  # effects in the sensitivity plot; the file has them all
_BLUE = "#0072B2"
_AT_RANDOM: dict[str, Any] = {"color": "black", "linestyle": ":", "linewidth": 0.9}
_ESTIMATE: dict[str, Any] = {"color": _BLUE, "marker": "o", "linestyle": "none"}
_OTHER_MODE: dict[str, Any] = {**_ESTIMATE, "markerfacecolor": "white"}
_TIPPING: dict[str, Any] = {"color": "#D55E00", "linestyle": "--", "linewidth": 0.9}


def forest_plot(trial: Trial, frames: Mapping[str, pd.DataFrame]) -> Figure:
    steps = _steps(trial)
    labels = [canvas.wrap(label, 2.6, canvas.TICK) for label in _labels(trial)]
    row_height = min(max(0.14 * len(frames) + 0.14, *map(canvas.text_height, labels)), 40 / len(steps))
    unbounded = any(
        np.isinf(frame.loc[list(trial.slopes), ["lower", "upper"]]).any(axis=None)
        for frame in frames.values()
    )
    note = "Lines are 95% intervals."
    if unbounded:
        note += " One that reaches the edge is unbounded."
    if failed := [method for method, frame in frames.items() if frame.estimate.isna().all()]:
        note += f" No estimates from: {', '.join(failed)}."
    figure, (axes,) = canvas.panels(
        [""],
        1,
        x_label=f"Odds ratio for a {trial.direction} {trial.response} (log scale)",
        key=method_key(list(frames), linestyle="-"),
        note=note,
        height=max(row_height * len(steps), 0.8),
        left=0.2 + max(canvas.text_width(label, canvas.TICK) for label in labels),
    )
    values = {
        method: frame.loc[list(trial.slopes), ["lower", "estimate", "upper"]].to_numpy().T * steps
        for method, frame in frames.items()
    }
    limits = _limits(np.array(list(values.values())))
    rows = np.arange(len(steps))
    for i, (method, look) in enumerate(zip(frames, looks(list(frames)), strict=True)):
        lower, estimate, upper = values[method]
        heights = rows + 0.7 * ((i + 0.5) / len(frames) - 0.5)
        axes.hlines(
            heights, np.clip(lower, *limits), np.clip(upper, *limits), color=look["color"], linewidth=1
        )
        look["linestyle"] = "none"
        axes.plot(estimate, heights, **look)
    for row in rows[1:]:
        axes.axhline(row - 0.5, color="0.9", linewidth=0.5, zorder=0)
    axes.axvline(0, **canvas.GUIDE)
    axes.set(xlim=limits, ylim=(len(steps) - 0.5, -0.5))
    axes.set_yticks(rows, labels)
    axes.tick_params(axis="y", length=0)
    _odds_ratio_ticks(axes.xaxis, limits, 9)
    return figure


def sensitivity_plot(sensitivity: Sensitivity, tipping: pd.DataFrame, modes: Sequence[Fit]) -> Figure:
    """`modes` starts with the reported fit."""
    trial, grid = sensitivity.trial, sensitivity.grid
    slopes = trial.slopes[:MOST_PANELS]
    marked = [
        (mode, _OTHER_MODE if i else _ESTIMATE)
        for i, mode in enumerate(modes)
        if mode.status in USABLE and grid[0] <= mode.estimate[-1] <= grid[-1]
    ]
    key = [("missing at random", _AT_RANDOM)]
    if not tipping.empty:
        key.append(("tipping point", _TIPPING))
    for name, look in (("EM's estimate", _ESTIMATE), ("another mode", _OTHER_MODE)):
        if any(own is look for _, own in marked):
            key.append((name, look))
    note = (
        f"Odds ratios are for a {trial.direction} {trial.response}. Bands are 95% intervals with α_y held "
        "fixed. Above the grey line of the first panel lie the values of α_y that the data allow at the 5% "
        "level, if the model holds."
    )
    if len(slopes) < len(trial.slopes):
        note += f" Only the first {MOST_PANELS} effects are shown."
    figure, (first, *others) = canvas.panels(
        ["Profile log-likelihood", *_labels(trial)[:MOST_PANELS]],
        2 if len(slopes) in (0, 1, 3) else 3,
        x_label=f"α_y: log odds of being missing, per level toward a {trial.direction} {trial.response}",
        key=key,
        note=note,
        gap=0.72,
    )
    highest = sensitivity.highest(modes)
    first.plot(grid, sensitivity.logliks - highest, color=_BLUE)
    first.axhline(-LOGLIK_DROP_95, **canvas.GUIDE)
    first.set_ylabel("Log-likelihood − maximum")
    for mode, look in marked:
        first.plot(mode.estimate[-1], mode.loglik - highest, **look)

    terms = trial.parameters().term
    for axes, k, step in zip(others, slopes, _steps(trial), strict=False):
        _effect_panel(axes, sensitivity, k, step)
        axes.set_ylabel("Odds ratio")
        for mode, look in marked:
            axes.plot(mode.estimate[-1], mode.estimate[k] * step, **look)
        for value in tipping.alpha_y[tipping.term == terms[k]]:
            axes.axvline(value, **_TIPPING)
    for axes in (first, *others):
        axes.axvline(0, **_AT_RANDOM)
        axes.margins(x=0.01)
        axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 4, 5, 10]))
    return figure


def _effect_panel(axes: Axes, sensitivity: Sensitivity, k: int, step: float) -> None:
    values = step * np.array([[fit.lower[k], fit.estimate[k], fit.upper[k]] for fit in sensitivity.fits]).T
    axes.fill_between(sensitivity.grid, values[0], values[2], color=_BLUE, alpha=0.18, linewidth=0)
    axes.plot(sensitivity.grid, values[1], color=_BLUE)
    axes.axhline(0, **canvas.GUIDE)
    axes.set_ylim(_limits(values))
    _odds_ratio_ticks(axes.yaxis, _limits(values), 5)


def _steps(trial: Trial) -> Floats:
    """A power of ten near each term's spread, so that a year of age is visible beside a treatment."""
    x = trial.sample.x
    spans = np.ptp(x, axis=0)
    is_indicator = np.isin(x, (-1, 0, 1)).all(axis=0)
    return np.where(is_indicator, 1.0, 10 ** np.floor(np.log10(np.minimum(spans, 2.5 * x.std(axis=0)))))


def _labels(trial: Trial) -> list[str]:
    pairs = zip(trial.outcome.labels, _steps(trial), strict=True)
    return [label if step == 1 else f"{label}, per {step:g}" for label, step in pairs]


def _limits(values: Floats) -> tuple[float, float]:
    finite = np.append(values[np.isfinite(values)], 0.0)
    margin = 0.06 * np.ptp(finite) or 1.0
    return finite.min() - margin, finite.max() + margin


def _odds_ratio_ticks(axis: Axis, limits: tuple[float, float], most: int) -> None:
    """The axis holds log odds, which cannot overflow; its ticks are round odds ratios."""
    low, high = np.clip(limits, -690, 690)
    if high - low < 1.5:
        ticks = np.asarray(MaxNLocator(most, steps=[1, 2, 5, 10]).tick_values(math.exp(low), math.exp(high)))
    else:
        decades = np.arange(math.floor(low / math.log(10)), math.ceil(high / math.log(10)) + 1)
        for multiples in ((1, 2, 5), (1, 3), (1,)):
            ticks = np.outer(10.0**decades, multiples).ravel()
            if ((low <= np.log(ticks)) & (np.log(ticks) <= high)).sum() <= most + 1:
                break
        else:
            ticks = 10.0 ** decades[decades % math.ceil(len(decades) / most) == 0]
    inside = [tick for tick in ticks if tick > 0 and low <= math.log(tick) <= high]
    axis.set_ticks(np.log(inside), [f"{tick:g}" for tick in inside])
