"""What the effects would be at each value of α_y, and where a conclusion changes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from simstudy.analysis.fitting import Fitted
from simstudy.analysis.likelihood import LARGE, best, held_at
from simstudy.errors import SettingsError
from simstudy.model.arrays import Floats
from simstudy.model.fits import Fit
from simstudy.model.status import USABLE
from simstudy.trial.data import Trial

COLUMNS = ["alpha_y", "loglik", "term", "estimate", "se", "lower", "upper", "status"]
TIPPING_COLUMNS = ["term", "alpha_y", "at_zero", "beyond", "loglik"]
CONCLUSIONS = {-1: "below 1", 0: "includes 1", 1: "above 1"}  # of an odds ratio's interval
LEAST_REACH, MOST_REACH = 4, 8
MAX_POINTS, MAX_ALPHA_Y = 1001, 50


@dataclass(frozen=True)
class Sensitivity:
    trial: Trial
    grid: Floats  # increasing
    fits: list[Fit]
    at_zero: Fit  # whether or not the grid has 0

    @property
    def logliks(self) -> Floats:
        return np.array([fit.loglik if fit.status in USABLE else np.nan for fit in self.fits])

    def highest(self, modes: Sequence[Fit]) -> float:
        """The largest log-likelihood seen, on the grid or off it."""
        return max((fit.loglik for fit in (*self.fits, *modes) if fit.status in USABLE), default=math.nan)

    def frame(self) -> pd.DataFrame:
        terms = self.trial.parameters().term[: self.trial.slopes.stop]
        rows = [
            (value, loglik, term, fit.estimate[k], fit.se[k], fit.lower[k], fit.upper[k], fit.status)
            for value, loglik, fit in zip(self.grid, self.logliks, self.fits, strict=True)
            for k, term in enumerate(terms)
        ]
        return pd.DataFrame(rows, columns=COLUMNS)

    def tipping_points(self) -> pd.DataFrame:
        """On each side of 0, the nearest α_y at which an odds ratio's interval gains or loses 1."""
        points = {**dict(zip(self.grid.tolist(), self.fits, strict=True)), 0.0: self.at_zero}
        usable = sorted((value for value in points if points[value].status in USABLE), key=abs)
        terms, rows = self.trial.parameters().term, []
        for k in self.trial.slopes if 0 in usable else ():
            at_zero = _conclusion(points[0], k)
            for side in (-1, 1):
                for inner, outer in pairwise(value for value in usable if side * value >= 0):
                    if _conclusion(points[outer], k) != at_zero:
                        value, fit = self._bisect(k, at_zero, (inner, points[inner]), (outer, points[outer]))
                        rows.append(
                            (
                                terms[k],
                                value,
                                CONCLUSIONS[at_zero],
                                CONCLUSIONS[_conclusion(fit, k)],
                                fit.loglik,
                            )
                        )
                        break
        return pd.DataFrame(rows, columns=TIPPING_COLUMNS)

    def _bisect(
        self, k: int, at_zero: int, inner: tuple[float, Fit], outer: tuple[float, Fit]
    ) -> tuple[float, Fit]:
        """Bisection, because an interval can jump where the highest mode changes."""
        few = self.trial.n > LARGE
        while abs(outer[0] - inner[0]) > (0.02 if few else 0.002):
            value = (inner[0] + outer[0]) / 2
            starts = (inner[1],) if few else (inner[1], outer[1])
            fit = best(held_at(self.trial, "em", self.trial.alpha_y, value, start) for start in starts)
            if fit.status not in USABLE:
                break
            inner, outer = ((value, fit), outer) if _conclusion(fit, k) == at_zero else (inner, (value, fit))
        return (inner[0] + outer[0]) / 2, outer[1]


def checked_grid(grid: Any) -> Floats:
    try:
        values = np.unique(np.asarray(grid, dtype=float)) + 0.0  # without −0
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if not 1 <= len(values) <= MAX_POINTS or not (np.abs(values) <= MAX_ALPHA_Y).all():
        raise SettingsError(
            f"The grid must have 1 to {MAX_POINTS} numbers, from {-MAX_ALPHA_Y} to {MAX_ALPHA_Y}."
        )
    return values


def default_grid(trial: Trial, modes: Sequence[Fit]) -> Floats:
    """Even steps either side of 0, far enough to pass the modes, and the modes themselves."""
    peaks = [mode.estimate[-1] for mode in modes if abs(mode.estimate[-1]) <= MOST_REACH]
    reach = min(MOST_REACH, max([LEAST_REACH, *(math.ceil(abs(peak)) + 1 for peak in peaks)]))
    per_unit = 1 if trial.n > LARGE else 4
    return np.unique([*np.arange(-reach * per_unit, reach * per_unit + 1) / per_unit, *peaks])


def analyse_sensitivity(trial: Trial, em: Fitted, grid: Any = None) -> Sensitivity:
    """The highest fit at each value. Walking up the grid and back keeps a point off a lower mode."""
    modes = [mode for mode in (em.fit, *em.modes) if mode.status in USABLE]
    values = default_grid(trial, modes) if grid is None else checked_grid(grid)
    if em.unidentified:
        return Sensitivity(trial, values, [em.fit] * len(values), em.fit)

    def refit(i: int, near: Fit | None = None) -> Fit:
        return held_at(trial, "em", trial.alpha_y, values[i], near)

    fits: list[Fit] = []
    for i in range(len(values)):
        starts: list[Fit | None] = [None] if i in (0, len(values) - 1) or trial.n <= LARGE else []
        starts += fits[-1:]
        starts += [mode for mode in modes if np.abs(values - mode.stopped_at[-1]).argmin() == i]
        fits.append(best(refit(i, start) for start in starts))
    for i in reversed(range(len(values) - 1)):
        before = fits[i]
        fits[i] = best([before, refit(i, fits[i + 1])])
        if trial.n > LARGE and fits[i] is before:
            break  # the two walks have met
    return Sensitivity(trial, values, fits, held_at(trial, "em", trial.alpha_y, 0.0))


def _conclusion(fit: Fit, k: int) -> int:
    return int(fit.lower[k] > 0) - int(fit.upper[k] < 0)
