"""What `simstudy.fit` returns."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from simstudy.analysis import estimates
from simstudy.analysis.fitting import Fitted
from simstudy.analysis.sensitivity import Sensitivity, analyse_sensitivity
from simstudy.errors import DataError, SettingsError
from simstudy.estimators.catalogue import METHODS
from simstudy.model import probabilities
from simstudy.model.sample import MISSING
from simstudy.model.status import USABLE
from simstudy.remarks import Remarks
from simstudy.report.trial import tables
from simstudy.trial.data import Trial
from simstudy.trial.defaults import INTERVALS

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _Text(str):
    """A string that a prompt or a notebook shows as it would print."""

    def __repr__(self) -> str:
        return str(self)


class TrialFit:
    """One method's fit to a trial. Estimates are log odds ratios.

    Attributes:
        method: The method's name.
        status: How the fit ended: ``ok``; ``boundary``, where only the outcome model has estimates; or
            ``separation``, ``singular``, ``empty_level`` or ``not_converged``, where nothing has.
        loglik: Of the completers' responses for ``cc``; of all that was observed, the missingness included,
            for ``em`` and ``firth``; NaN after imputation and for a failed fit.
        iterations: The solver's steps.
        levels: The response's levels in the model's order, which ``direction="lower"`` reverses.
        n, n_missing, n_dropped: Rows analysed, those of them without a response, and rows dropped for a
            missing covariate.
    """

    def __init__(self, trial: Trial, method: str, fitted: Fitted) -> None:
        self._trial, self._fitted, self._fit = trial, fitted, fitted.fit
        self.method = method
        self.status = fitted.fit.status
        self.loglik = fitted.fit.loglik if self.status in USABLE else float("nan")
        self.iterations = fitted.fit.iterations
        self.levels = list(trial.levels)
        self.n, self.n_missing, self.n_dropped = trial.n, trial.n_missing, trial.rows_read - trial.n

    def __repr__(self) -> str:
        rows = f"n = {self.n}, {self.n_missing} missing"
        return f"<{self.method} fit of {self._trial.formula}: {self.status}, {rows}>"

    @property
    def covariance(self) -> pd.DataFrame:
        """Of the rows of `tidy()`, indexed both ways by model and term."""
        size = estimates.parameter_count(self._trial, self._fit)
        index = pd.MultiIndex.from_frame(self._trial.parameters().iloc[:size][["model", "term"]])
        return pd.DataFrame(self._fit.covariance[:size, :size].copy(), index, index)

    @property
    def other_modes(self) -> list[TrialFit]:
        """The other modes that were found, highest first, each as a fit."""
        return [TrialFit(self._trial, self.method, Fitted(mode, Remarks())) for mode in self._fitted.modes]

    def tidy(self, intervals: str = "wald") -> pd.DataFrame:
        """A row per parameter: model, term, estimate, se, p, and the 95% interval's lower and upper.

        ``intervals="profile"`` gives the slopes of ``cc`` and ``em`` profile-likelihood intervals, whose
        ends may be infinite. Intercepts keep Wald intervals, and p is always Wald's.
        """
        remarks = Remarks()
        frame = self._estimates(intervals, remarks)
        remarks.issue_warnings()
        return frame[estimates.TIDY_COLUMNS]

    def summary(self, intervals: str = "wald") -> str:
        """The odds ratios, the missingness model, and every note and warning, as text."""
        remarks = self._trial.remarks + self._fitted.remarks
        frames = {self.method: self._estimates(intervals, remarks)}
        test = self.mar_test() if self.method == "em" else None
        shown = tables.main_tables(self._trial, frames, {self.method: self._fit}, test)
        return _Text(tables.as_text(self._trial, shown, remarks, width=100))

    def predict(self, data: pd.DataFrame | None = None) -> pd.DataFrame:
        """P(level | covariates), a column per level, for new rows or the analysed ones.

        A row with a missing covariate gets NaN.
        """
        trial = self._trial
        x, index = (trial.sample.x, trial.index) if data is None else trial.outcome_matrix(data)
        return self._by_level(
            probabilities.level_probabilities(self._fit.estimate[: trial.slopes.stop], x), index
        )

    def posterior_weights(self) -> pd.DataFrame:
        """P(level | covariates, and that it is missing), for each row without a response."""
        self._needs("posterior_weights", "em", "firth")
        gaps = self._trial.sample.y == MISSING
        weights = np.full((self.n_missing, len(self.levels)), np.nan)
        if self.n_missing and self.status in USABLE:
            weights = probabilities.posterior_weights(self._trial.sample, self._fit.stopped_at)[gaps]
        return self._by_level(weights, self._trial.index[gaps])

    def mar_test(self) -> estimates.LikelihoodRatioTest:
        """The likelihood-ratio test of α_y = 0, missing at random: its `statistic` and `p`."""
        self._needs("mar_test", "em")
        return estimates.mar_test(self._trial, self._fit)

    def sensitivity(self, grid: Sequence[float] | None = None) -> pd.DataFrame:
        """The outcome model refitted with α_y, the response's coefficient, held at each value of the grid."""
        return self._sensitivity(grid).frame()

    def tipping_points(self, grid: Sequence[float] | None = None) -> pd.DataFrame:
        """The α_y nearest to 0, either side and within the grid, where an interval gains or loses 1."""
        return self._sensitivity(grid).tipping_points()

    def plot_sensitivity(self, grid: Sequence[float] | None = None) -> Figure:
        """The profile likelihood of α_y and each odds ratio along it, as a matplotlib figure."""
        from simstudy.report.canvas import styled
        from simstudy.report.trial.figures import sensitivity_plot

        sensitivity = self._sensitivity(grid)
        with styled():
            return sensitivity_plot(
                sensitivity, sensitivity.tipping_points(), [self._fit, *self._fitted.modes]
            )

    def _estimates(self, intervals: str, remarks: Remarks) -> pd.DataFrame:
        if intervals not in INTERVALS:
            raise SettingsError(f"intervals must be 'wald' or 'profile', not {intervals!r}.")
        if intervals == "profile":
            self._needs("A profile interval", *estimates.PROFILED)
        return estimates.estimates(self._trial, self.method, self._fitted, intervals == "profile", remarks)

    def _sensitivity(self, grid: Any) -> Sensitivity:
        self._needs("The sensitivity analysis", "em")
        if not self.n_missing:
            raise DataError("No response is missing, so there is nothing for a sensitivity analysis to vary.")
        return (
            self._default_sensitivity
            if grid is None
            else analyse_sensitivity(self._trial, self._fitted, grid)
        )

    @cached_property
    def _default_sensitivity(self) -> Sensitivity:
        return analyse_sensitivity(self._trial, self._fitted)

    def _by_level(self, values: Any, index: pd.Index) -> pd.DataFrame:
        levels = pd.Index(self.levels, name=self._trial.response, tupleize_cols=False)
        return pd.DataFrame(values, index, levels)

    def _needs(self, what: str, *able: str) -> None:
        if self.method not in able:
            raise SettingsError(
                f"{what} needs a fit by {' or '.join(able)}; this is {METHODS[self.method].label}."
            )
