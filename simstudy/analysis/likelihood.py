"""Exploring a trial's likelihood: refits with a parameter held, other modes, and profile intervals."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from simstudy.estimators import methods
from simstudy.model.fits import Fit
from simstudy.model.sample import MISSING
from simstudy.model.status import USABLE
from simstudy.trial.data import Trial

NORMAL_QUANTILE = 1.959963984540054
CUTOFF = NORMAL_QUANTILE**2 / 2  # the fall in log-likelihood at the ends of a 95% interval
LARGE = 20_000  # rows, above which a search tries fewer starts

# Values of α_y from which other modes are climbed. Further out the likelihood is too flat to climb.
ANCHORS = (-8.0, -4.0, -2.0, -1.0, 0.0, 1.0, 2.0, 4.0, 8.0)
FEW_ANCHORS = (-3.0, 0.0, 3.0)
SAME_MODE = 0.02  # standard errors
UNBOUNDED = 40.0  # logits per standard deviation of the covariate


def held_at(trial: Trial, method: str, position: int, value: float, near: Fit | None = None) -> Fit:
    """The fit with one slope held, from the documented start or from a neighbouring fit."""
    if near is None or not np.isfinite(near.stopped_at[: trial.slopes.stop]).all():
        return methods.fit(method, trial.sample, fixed={position: value})
    start = near.stopped_at.copy()
    # Keep the average linear predictor where it was, or a covariate far from zero would ruin the start.
    constants = slice(trial.slopes.start) if position in trial.slopes else trial.slopes.stop
    start[constants] -= (value - start[position]) * _covariate(trial, position).mean()
    steps: dict[str, Any] = {"em_steps": 1} if method == "em" else {}
    return methods.fit(method, trial.sample, start=start, fixed={position: value}, **steps)


def best(fits: Iterable[Fit]) -> Fit:
    """The highest of those that converged; the first wins unless another is clearly higher."""

    def height(fit: Fit) -> float:
        return fit.loglik if fit.status in (*USABLE, "separation") else -math.inf

    chosen, *others = fits
    for other in others:
        if height(other) > height(chosen) + 1e-6:
            chosen = other
    return chosen


def find_other_modes(trial: Trial, reported: Fit) -> list[Fit]:
    """The modes of EM's likelihood other than the reported one, highest first.

    With α_y held the rest is well determined, so each climb starts from such a fit.
    """
    modes = [reported]
    for anchor in FEW_ANCHORS if trial.n > LARGE else ANCHORS:
        start = held_at(trial, "em", trial.alpha_y, anchor)
        if start.status in USABLE:
            mode = methods.fit("em", trial.sample, start=start.stopped_at, em_steps=0)
            if mode.status in USABLE and not any(_same_mode(trial, mode, known) for known in modes):
                modes.append(mode)
    return sorted(modes[1:], key=lambda mode: -mode.loglik)


def profile_interval(
    trial: Trial, method: str, position: int, reported: Fit, modes: Sequence[Fit]
) -> tuple[float, float]:
    """The span of the values that a likelihood-ratio test keeps; infinite where the profile never falls.

    An end is NaN if a refit on the way to it failed.
    """
    plausible = [reported, *(mode for mode in modes if mode.loglik > reported.loglik - CUTOFF)]
    ends = [
        [_profile_end(trial, method, position, mode, side, reported) for mode in plausible]
        for side in (-1, 1)
    ]
    return float(np.min(ends[0])), float(np.max(ends[1]))


def _profile_end(trial: Trial, method: str, position: int, mode: Fit, side: int, reported: Fit) -> float:
    from scipy.optimize import brentq

    inside, failed = mode, False

    def excess(value: float) -> float:
        """Nearly linear in the value, which makes the root quick to find."""
        nonlocal inside, failed
        fit = held_at(trial, method, position, value, inside)
        if trial.n <= LARGE and method == "em":
            fit = best([fit, held_at(trial, method, position, value)])
        failed |= fit.status in ("not_converged", "error") or math.isnan(fit.loglik)
        fall = reported.loglik - fit.loglik
        if fall < CUTOFF:
            inside = fit
        return 0.0 if failed else math.sqrt(2 * max(fall, 0.0)) - NORMAL_QUANTILE

    limit = UNBOUNDED / _covariate(trial, position).std()
    origin = mode.stopped_at[position]
    step = min(reported.se[position], limit / 8)
    previous, value = origin, origin + side * step
    while excess(value) < 0:
        if abs(value - origin) > max(limit, 10 * reported.se[position]):
            return side * math.inf
        previous, value, step = value, value + side * step, step * 1.5
    if not failed:
        try:
            value = brentq(excess, previous, value, xtol=1e-6 * step)
        except ValueError:  # a second visit to an end found a higher mode there
            failed = True
    return math.nan if failed else float(value)


def _same_mode(trial: Trial, one: Fit, other: Fit) -> bool:
    """On a boundary the missingness model stops anywhere, so only the outcome model and the height count."""
    outcome = slice(trial.slopes.stop)
    distance = np.abs(one.estimate - other.estimate)[outcome] / np.fmin(one.se, other.se)[outcome]
    return bool(distance.max() < SAME_MODE and abs(one.loglik - other.loglik) < 0.01)


def _covariate(trial: Trial, position: int) -> Any:
    """The values that the slope at this position multiplies."""
    sample = trial.sample
    if position in trial.slopes:
        return sample.x[:, position - trial.slopes.start]
    if position == trial.alpha_y:
        return sample.y[sample.y != MISSING]
    return sample.z[:, position - trial.slopes.stop - 1]
