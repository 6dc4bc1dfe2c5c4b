"""Likelihood-ratio intervals over all α_y.

With b(α_y) and V(α_y) an estimand and its variance along the path, and D(α_y) twice the fall of the
log-likelihood from its highest point, the interval's limits are the extremes of

    b(α_y) ± sqrt(V(α_y) · [χ² − D(α_y)])      wherever the bracket is positive.

That is quadratic in everything but α_y. For the coefficients, each limit is then solved exactly.

Two corrections of D keep the coverage near its level. Each can only widen an interval.

1. In a small sample the highest point can be spurious: with huge slopes, the missingness model predicts
   almost perfectly who is missing. D is therefore measured from the path's height at the α_y that is
   estimated under a weak prior on those slopes. That is the highest point unless the slopes are huge.
2. With weak covariates the likelihood has a near mirror image about α_y = 0, and D at the true α_y is larger
   than a χ² variable. D is therefore reduced where α_y has the other sign than its estimate. That changes
   nothing if the data clearly tell the sign.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from simstudy.inference.path import Grid, Path, fixing_alpha_y, trace
from simstudy.inference.wald import shown_estimates
from simstudy.kernels.solver import Penalty, maximise
from simstudy.model.arrays import Floats
from simstudy.model.components import Components, Estimands, Estimates
from simstudy.model.confidence import CONFIDENCE, normal_quantile
from simstudy.model.parameters import positions
from simstudy.model.status import BOUNDARY

KERNEL = "simstudy.kernels.path:solve_limits"

SLOPE_PRIOR_SD = 3.0  # per standard deviation of a covariate
OTHER_SIGN_SHARE, MOST_REDUCTION = 0.2, 1.0  # that share of D is taken off, up to that amount


@dataclass(frozen=True)
class Profile(Components):
    """The first component is the highest point, and the others are the knots of the path."""

    path: Path
    reference: Floats  # [sample] the log-likelihood from which D is measured
    other_sign_share: float = OTHER_SIGN_SHARE

    @classmethod
    def along(cls, path: Path) -> Profile:
        outcome = path.samples.blocks.outcome
        estimate = shown_estimates(path.peak)[0][:, None, outcome]
        parameters = np.concatenate([estimate, path.knots.parameters[:, :, outcome]], axis=1)
        covariance = path.peak.covariance[:, None, outcome, outcome]
        parameters[path.peak.status > BOUNDARY] = np.nan
        return cls(
            parameters, np.concatenate([covariance, path.knots.covariances], axis=1), path, _reference(path)
        )

    @property
    def highest(self) -> Floats:
        """[sample] the log-likelihood at the highest point, or NaN for a fit that failed."""
        return np.where(self.path.peak.status <= BOUNDARY, self.path.peak.loglik, np.nan)

    def summarise(self, estimands: Estimands, confidence: float = CONFIDENCE) -> Estimates:
        tangents = self.path.knots.tangents[:, :, None, self.path.samples.blocks.outcome]
        derivatives = (estimands.gradients[:, 1:] * tangents).sum(axis=-1)
        along = estimands.values[:, 1:], derivatives, self.variances(estimands)[:, 1:]
        estimate = estimands.values[:, 0]
        limits = _including(self._quadratic_limits(*along, confidence)[0], estimate)
        return _estimates(estimate, limits, self._quadratic_p(*along, estimands.null), confidence)

    def coefficients(self, confidence: float = CONFIDENCE) -> Estimates:
        """With exact limits. The p-values are the quadratic ones; `p_values` has the exact ones."""
        return _estimates(
            self.parameters[:, 0], self.limits(confidence), self._quadratic_p(*self._along(), 0.0), confidence
        )

    def limits(self, confidence: float = CONFIDENCE) -> Floats:
        """[sample, parameter, side] the exact limits of the outcome model's parameters."""
        from simstudy.kernels.path import solve_limits

        path, samples = self.path, self.path.samples
        limits, alpha_y = self._quadratic_limits(*self._along(), confidence)
        reached = path.at(alpha_y.reshape(len(samples), -1))
        starts = path.parameters(reached).reshape(*limits.shape, -1)
        falls = (normal_quantile(confidence) ** 2 + self._reduction(reached)) / 2
        cutoffs = (self.reference[:, None] - falls).reshape(limits.shape)
        data = samples.y, samples.levels, samples.x, samples.z
        solve_limits(*data, starts, *fixing_alpha_y(samples), cutoffs, limits)
        return _including(limits, self.parameters[:, 0])

    def p_values(self) -> Floats:
        """A slope's test compares with the highest point of the model without that covariate."""
        samples, p = self.path.samples, self._quadratic_p(*self._along(), 0.0)
        for column, k in enumerate(positions(samples.blocks.slopes)):
            without = trace(replace(samples, x=np.delete(samples.x, column, axis=1)))
            # Without the covariate the path may be flat, and have a height although it has no peak.
            grid = without.whole()
            along = without.loglik(grid) + self._reduction(self.path.at(grid.alpha_y)) / 2
            p[:, k] = _chi_square_p(2 * (self.reference - np.fmax(without.peak.loglik, along.max(axis=1))))
        return p

    def alpha_y_limits(self, confidence: float = CONFIDENCE) -> Floats:
        """[sample, side] the outer limits of the α_y that are not rejected, which may be infinite.

        They are the plain likelihood's, so that they agree with the test of missing at random.
        """
        top = self.path.loglik(self.path.at(self.path.peak_alpha_y))[:, 0]
        plain = replace(self, reference=np.minimum(self.highest, top), other_sign_share=0.0)
        grid, room = plain._plausible(confidence)
        limits = np.empty((len(room), 2))
        rows = np.arange(len(room))
        for side, order in enumerate((slice(None), slice(None, None, -1))):
            alpha_y, left = grid.alpha_y[:, order], room[:, order]
            inside = (left >= 0).argmax(axis=1)
            outside = np.maximum(inside - 1, 0)
            with np.errstate(divide="ignore", invalid="ignore"):
                share = left[rows, inside] / (left[rows, inside] - left[rows, outside])
                crossing = alpha_y[rows, inside] + share * (alpha_y[rows, outside] - alpha_y[rows, inside])
            limits[:, side] = np.where(inside == 0, (2 * side - 1) * np.inf, crossing)
        limits[np.isnan(self.highest) | ~self.path.has_missing] = np.nan
        return limits

    def mar_statistic(self) -> Floats:
        """[sample] the likelihood-ratio statistic of α_y = 0, missing at random."""
        at_random = self.path.loglik(self.path.at(np.zeros((len(self.highest), 1))))[:, 0]
        return np.where(self.path.has_missing, np.maximum(2 * (self.highest - at_random), 0), np.nan)

    def _along(self) -> tuple[Floats, Floats, Floats]:
        """The coefficients at the knots, their derivatives and their variances."""
        knots, outcome = self.path.knots, self.path.samples.blocks.outcome
        return self.parameters[:, 1:], knots.tangents[:, :, outcome], knots.covariances.diagonal(0, 2, 3)

    def _deviance(self, grid: Grid) -> Floats:
        """D, with both corrections."""
        return 2 * (self.reference[:, None] - self.path.loglik(grid)) - self._reduction(grid)

    def _reduction(self, grid: Grid) -> Floats:
        share = self.other_sign_share * (grid.alpha_y * self.path.peak_alpha_y < 0)
        return np.clip(share * 2 * (self.reference[:, None] - self.path.loglik(grid)), 0, MOST_REDUCTION)

    def _plausible(self, confidence: float) -> tuple[Grid, Floats]:
        """A grid over the α_y that are not rejected, and χ² − D on it."""
        path, critical = self.path, normal_quantile(confidence) ** 2
        whole = path.whole()
        deviance = self._deviance(whole)
        grid = path.around(
            whole.alpha_y, deviance <= np.maximum(critical, deviance.min(axis=1, keepdims=True))
        )
        return grid, critical - self._deviance(grid)

    def _quadratic_limits(
        self, values: Floats, derivatives: Floats, variances: Floats, confidence: float
    ) -> tuple[Floats, Floats]:
        """[sample, estimand, side] the limits, and the α_y at which each is reached."""
        grid, room = self._plausible(confidence)
        centre = grid.cubic(values, derivatives)
        reach = np.sqrt(grid.linear(variances) * np.maximum(room, 0)[:, :, None])
        reach[room < 0] = -np.inf
        outward = np.stack([reach - centre, reach + centre], axis=-1)
        where = outward.argmax(axis=1)
        limits = np.take_along_axis(outward, where[:, None], axis=1)[:, 0] * [-1, 1]
        return limits, grid.alpha_y[np.arange(len(where))[:, None, None], where]

    def _quadratic_p(
        self, values: Floats, derivatives: Floats, variances: Floats, null: Floats | float
    ) -> Floats:
        grid, plausible = self.path.whole(), self._plausible(1 - 1e-6)[0]
        statistics = [
            self._deviance(each)[:, :, None]
            + (each.cubic(values, derivatives) - null) ** 2 / each.linear(variances)
            for each in (grid, plausible)
        ]
        return _chi_square_p(np.concatenate(statistics, axis=1).min(axis=1))


def _reference(path: Path) -> Floats:
    """The path's height at the α_y that is estimated under a weak prior on the missingness model's slopes."""
    samples, blocks = path.samples, path.samples.blocks
    precision = np.zeros(blocks.size(joint=True))
    precision[blocks.alpha_z] = SLOPE_PRIOR_SD**-2
    start = path.parameters(path.at(path.peak_alpha_y))[:, 0]
    shrunk = maximise(samples, joint=True, start=start, penalty=Penalty(precision))
    height = path.loglik(path.at(shrunk.stopped_at[:, blocks.alpha_y, None]))[:, 0]
    return np.where(path.peak.status <= BOUNDARY, np.fmin(height, path.peak.loglik), np.nan)


def _including(limits: Floats, estimate: Floats) -> Floats:
    """A spurious highest point can lie off the path, and so outside the limits."""
    return np.stack([np.minimum(limits[..., 0], estimate), np.maximum(limits[..., 1], estimate)], axis=-1)


def _chi_square_p(statistic: Floats) -> Floats:
    from scipy.special import chdtrc

    return chdtrc(1, np.maximum(statistic, 0))


def _estimates(estimate: Floats, limits: Floats, p: Floats, confidence: float) -> Estimates:
    lower, upper = limits[..., 0], limits[..., 1]
    return Estimates(estimate, (upper - lower) / (2 * normal_quantile(confidence)), lower, upper, p)
