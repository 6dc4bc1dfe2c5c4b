"""The stopping rule of `target_mcse`: how many replicates give the bias a small enough Monte Carlo error."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

from simstudy.simulation import measures
from simstudy.simulation.results import MethodResults

# A few wild fits can inflate the spread of a small sample, so one step adds no more than this factor.
LEAST_GROWTH, MOST_GROWTH = 1.05, 4.0
MARGIN = 1.02  # aim slightly past the target, so that one more step is seldom needed


def largest_mcse(methods: Iterable[MethodResults], terms: Sequence[str]) -> float:
    """Of the bias, over these methods and terms. It is infinite while a method has under two usable fits."""
    errors = (measures.mean(results.usable_fits(term)[0]).mcse for results in methods for term in terms)
    return max(math.inf if math.isnan(mcse) else mcse for mcse in errors)


def next_count(reps: int, mcse: float, target: float) -> int:
    """The number of replicates to try next, as a multiple of ten."""
    ratio = min(mcse / target, MOST_GROWTH)
    growth = min(max(MARGIN * ratio**2, LEAST_GROWTH), MOST_GROWTH)
    return 10 * math.ceil(reps * growth / 10)
