"""Performance measures and their Monte Carlo standard errors (MCSE).

The formulas are those of Morris, White and Crowther (2019), with relative measures as proportions.
Each function takes one term's values over the usable replicates. What they cannot determine is NaN.
"""

from __future__ import annotations

from math import nan, sqrt
from typing import NamedTuple

import numpy as np

from simstudy.model.arrays import Floats
from simstudy.model.confidence import CONFIDENCE, Z_95

NOMINAL_COVERAGE = CONFIDENCE

# In the order of summary.csv, where each is followed by <name>_mcse.
LABELS = {
    "mean": "Mean",
    "bias": "Bias",
    "abs_bias": "Absolute bias",
    "rel_bias": "Relative bias",
    "emp_se": "Empirical SE",
    "model_se": "Model SE",
    "mean_se": "Mean SE",
    "mse": "MSE",
    "coverage": "95% coverage",
    "rejection": "Rejection rate",
    "be_coverage": "Bias-eliminated coverage",
    "rel_se_error": "Relative error of the model SE",
    "rel_precision": "Precision relative to Whole",
    "median": "Median",
    "mean_variance": "Mean variance",
    "median_variance": "Median variance",
}


class Measure(NamedTuple):
    value: float = nan
    mcse: float = nan


def performance(
    estimate: Floats, se: Floats, lower: Floats, upper: Floats, truth: float, null: float = 0.0
) -> dict[str, Measure]:
    """Every measure that needs no other method.

    `truth` is NaN for a term that has none, and `null` is the value that the rejection rate tests. A fit with
    an interval and no estimate, as `profile` gives for α_y on the boundary, counts in the coverages and the
    rejection rate only.
    """
    estimated = ~np.isnan(estimate)
    estimate, se = estimate[estimated], se[estimated]
    centre = mean(estimate)
    bias = Measure(centre.value - truth, nan if np.isnan(truth) else centre.mcse)
    variance = se**2
    mean_variance = mean(variance)
    emp_se, model_se = standard_deviation(estimate), _root(mean_variance)
    includes_null = coverage(lower, upper, null)
    return {
        "mean": centre,
        "bias": bias,
        "abs_bias": Measure(abs(bias.value), bias.mcse),
        "rel_bias": Measure(bias.value / truth, bias.mcse / abs(truth)) if truth else Measure(),
        "emp_se": emp_se,
        "model_se": model_se,
        "mean_se": mean(se),
        "mse": mean((estimate - truth) ** 2),
        "coverage": coverage(lower, upper, truth),
        "rejection": Measure(1 - includes_null.value, includes_null.mcse),
        "be_coverage": coverage(lower, upper, centre.value) if len(estimate) > 1 else Measure(),
        "rel_se_error": _relative_error(model_se, emp_se),
        "median": median(estimate),
        "mean_variance": mean_variance,
        "median_variance": median(variance),
    }


def mean(values: Floats) -> Measure:
    if not len(values):
        return Measure()
    return Measure(float(values.mean()), standard_deviation(values).value / sqrt(len(values)))


def standard_deviation(values: Floats) -> Measure:
    """Its MCSE takes the values to be normal; `kurtosis` tells when they are not."""
    if len(values) < 2:
        return Measure()
    deviation = float(values.std(ddof=1))
    return Measure(deviation, deviation / sqrt(2 * (len(values) - 1)))


def kurtosis(values: Floats) -> float:
    """3 for normal values. A standard deviation's true MCSE is √((kurtosis − 1) / 2) times the normal."""
    values = values[~np.isnan(values)]
    deviation = standard_deviation(values).value
    if len(values) < 4 or not 0 < deviation < np.inf:
        return nan
    squares = ((values - values.mean()) / deviation) ** 2
    return float((squares**2).mean() / squares.mean() ** 2)


def median(values: Floats) -> Measure:
    """Its MCSE comes from the width of the distribution-free 95% interval between two order statistics."""
    if len(values) < 2:
        return Measure(mean(values).value)
    reach = min(0.5, Z_95 * 0.5 / sqrt(len(values)))
    low, middle, high = np.quantile(values, [0.5 - reach, 0.5, 0.5 + reach])
    return Measure(float(middle), float(high - low) / (4 * reach * sqrt(len(values))))


def proportion(share: float, count: float) -> Measure:
    return Measure(share, sqrt(share * (1 - share) / count) if count > 1 else nan)


def coverage(lower: Floats, upper: Floats, target: float) -> Measure:
    # A missing interval must not pass for one that misses.
    if not len(lower) or np.isnan(target) or np.isnan(lower).any() or np.isnan(upper).any():
        return Measure()
    return proportion(float(((lower <= target) & (target <= upper)).mean()), len(lower))


def rejection_of_all(lower: Floats, upper: Floats, replicates: int) -> Measure:
    """The share of all replicates whose interval excludes 0, given the intervals of those that have one."""
    return proportion(float(((lower > 0) | (upper < 0)).sum() / replicates), replicates)


def relative_precision(estimate: Floats, reference: Floats) -> Measure:
    """The gain in precision over a reference method, from their estimates on the same replicates."""
    own, theirs = standard_deviation(estimate).value, standard_deviation(reference).value
    if not (0 < own < np.inf and 0 < theirs < np.inf):
        return Measure()
    if np.array_equal(estimate, reference):
        return Measure(0.0, 0.0)
    ratio = (theirs / own) * (theirs / own)
    if len(estimate) == 2:  # two points always lie on a line
        return Measure(ratio - 1)
    correlation = float(np.corrcoef(estimate / own, reference / theirs)[0, 1])
    return Measure(ratio - 1, 2 * ratio * sqrt(max(0.0, 1 - correlation**2) / (len(estimate) - 1)))


def _root(variance: Measure) -> Measure:
    root = sqrt(variance.value)
    return Measure(root, variance.mcse / (2 * root) if root else variance.mcse)


def _relative_error(model_se: Measure, emp_se: Measure) -> Measure:
    if not emp_se.value > 0:
        return Measure()
    ratio = model_se.value / emp_se.value
    return Measure(ratio - 1, float(np.hypot(model_se.mcse, ratio * emp_se.mcse)) / emp_se.value)
