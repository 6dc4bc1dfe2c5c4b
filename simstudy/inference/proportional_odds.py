"""Checks of proportional odds on the completers, as R's `ordinal::nominal_test` makes them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from simstudy.inference.wald import wald_fits
from simstudy.kernels.solver import maximise
from simstudy.model.arrays import Bools, Floats, Ints
from simstudy.model.fits import Fits
from simstudy.model.sample import MISSING, Sample, checked
from simstudy.model.status import OK

LEAST_INFORMATION = 1e-4  # on standardised covariates; with less, a coefficient runs to infinity


class NominalTest(NamedTuple):
    statistic: float  # NaN if there is no test
    df: int
    p: float
    sparse: bool  # some cut has too few subjects to estimate its own slope


def nominal_test(sample: Sample, columns: Sequence[int]) -> NominalTest:
    """The likelihood-ratio test against a slope for each cut, for the term with these columns of x."""
    from scipy.optimize import minimize
    from scipy.special import chdtrc

    completers, cuts = sample.y != MISSING, sample.levels - 1
    y, x, df = sample.y[completers], sample.x[completers], len(columns) * (cuts - 1)
    x = (x - x.mean(axis=0)) / np.maximum(x.std(axis=0), 1e-300)
    common = maximise(checked(Sample(y, sample.levels, x, x, x)))
    if df == 0 or common.status[0] != OK:
        return NominalTest(math.nan, df, math.nan, sparse=df > 0)

    def design(cut: Ints) -> Floats:
        """Of logit P(y ≥ cut). Each cut but the first has its own deviations from the common slopes."""
        indicators = cut[:, None] == np.arange(1, cuts + 1)
        return np.c_[indicators, x, (indicators[:, 1:, None] * x[:, None, columns]).reshape(len(x), -1)]

    likelihood = _CumulativeLikelihood(design(y), design(y + 1), y == 0, y == cuts)
    start = np.r_[common.stopped_at[0], np.zeros(df)]
    found = minimize(
        likelihood.loss, start, jac=True, hess=likelihood.information, method="trust-exact", tol=1e-7
    )
    information = likelihood.information(found.x)
    diverges = np.linalg.eigvalsh(information)[0] < LEAST_INFORMATION
    by_cut = np.array([design(np.full(len(y), cut)) @ found.x for cut in range(1, cuts + 1)])
    # An empty cell lets its two cuts pass each other, and then the probabilities sum to more than 1.
    crossing = (np.diff(by_cut, axis=0) > 0).any()
    if np.abs(found.jac).max() > 1e-3 or (crossing and (diverges or _has_empty_cell(y, x[:, columns], cuts))):
        return NominalTest(math.nan, df, math.nan, sparse=True)
    statistic = max(0.0, 2 * (-found.fun - common.loglik[0]))
    return NominalTest(statistic, df, float(chdtrc(df, statistic)), sparse=bool(diverges))


def fits_by_cut(sample: Sample) -> Fits:
    """For each cut j = 1 … J−1, the logistic regression of y ≥ j among the completers."""
    cuts = np.arange(1, sample.levels)[:, None]
    responses = np.where(sample.y == MISSING, MISSING, sample.y >= cuts)
    binary = checked(replace(sample, y=responses[0], levels=2, y_full=None, earlier=None)).repeated(len(cuts))
    return wald_fits(maximise(binary, responses[:, None]), binary.blocks, sample.confidence)


def _has_empty_cell(y: Ints, term: Floats, cuts: int) -> bool:
    """Whether the term is a factor, and one of its groups lacks a level."""
    patterns, group = np.unique(term, axis=0, return_inverse=True)
    is_factor = len(patterns) <= term.shape[1] + 1
    return is_factor and len(np.unique(group.ravel() * (cuts + 1) + y)) < len(patterns) * (cuts + 1)


class _CumulativeLikelihood:
    """P(y) = expit(at · θ) − expit(above · θ), where the first term is 1 at the lowest level, and the second
    is 0 at the highest.
    """

    def __init__(self, at: Floats, above: Floats, lowest: Bools, highest: Bools) -> None:
        self._at, self._above, self._lowest, self._highest = at, above, lowest, highest

    def _terms(self, theta: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Both cumulative probabilities, their difference, and each subject's score."""
        from scipy.special import expit

        upper = np.where(self._lowest, 1.0, expit(self._at @ theta))
        lower = np.where(self._highest, 0.0, expit(self._above @ theta))
        probability = np.maximum(upper - lower, 1e-30)  # a step that makes it negative is then rejected
        slopes = (upper * (1 - upper))[:, None] * self._at - (lower * (1 - lower))[:, None] * self._above
        return upper, lower, probability, slopes / probability[:, None]

    def loss(self, theta: Floats) -> tuple[float, Floats]:
        _, _, probability, scores = self._terms(theta)
        return -np.log(probability).sum(), -scores.sum(axis=0)

    def information(self, theta: Floats) -> Floats:
        upper, lower, probability, scores = self._terms(theta)
        bend_at, bend_above = (f * (1 - f) * (1 - 2 * f) / probability for f in (upper, lower))
        return (
            scores.T @ scores - (self._at.T * bend_at) @ self._at + (self._above.T * bend_above) @ self._above
        )
