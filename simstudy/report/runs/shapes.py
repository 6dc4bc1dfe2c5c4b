"""Quantiles and a subset of the intervals, for the figures that show single replicates."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from simstudy.model.arrays import Floats

if TYPE_CHECKING:
    from simstudy.report.runs.stored import Manifest, StoredFits

QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)
ZIP_INTERVALS = 200


@dataclass(frozen=True)
class Shapes:
    """Both are keyed by size and method, and lack the pairs with nothing to show."""

    quantiles: dict[tuple[int, str], dict[str, Floats]] = field(default_factory=dict)  # per term
    intervals: dict[tuple[int, str], Floats] = field(default_factory=dict)  # of the main term; see `ranked`

    def add(self, fits: StoredFits, manifest: Manifest) -> None:
        usable = fits.usable
        if not usable.any():
            return
        key = fits.n, fits.method
        quantiles = np.quantile(fits.estimate[:, usable], QUANTILES, axis=1)
        self.quantiles[key] = dict(zip(manifest.truth, quantiles.T, strict=True))
        t = list(manifest.truth).index(manifest.main_term)
        truth = manifest.truth[manifest.main_term]
        intervals = np.column_stack([fits.lower[t, usable], fits.upper[t, usable]])
        if not np.isnan(truth) and not np.isnan(intervals).any():
            self.intervals[key] = ranked(intervals, truth)


def ranked(intervals: Floats, truth: float) -> Floats:
    """Intervals at evenly spaced ranks, from the best centred on the truth to the one that misses it most."""
    lower, upper = intervals.T
    with np.errstate(divide="ignore", invalid="ignore"):
        distance = np.nan_to_num(np.abs(lower + upper - 2 * truth) / (upper - lower))
    # An unbounded interval has no centre, so it ranks first if it covers and last if it misses.
    covers = (lower <= truth) & (truth <= upper)
    distance = np.where(np.isfinite(intervals).all(axis=1), distance, np.where(covers, 0.0, np.inf))
    shown = min(ZIP_INTERVALS, len(intervals))
    ranks = ((np.arange(shown) + 0.5) * len(intervals) / shown).astype(int)
    return intervals[np.argsort(distance, kind="stable")[ranks]]
