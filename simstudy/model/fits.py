"""What an estimator returns."""

from __future__ import annotations

from dataclasses import dataclass

from simstudy.model.arrays import Bools, Floats, Ints
from simstudy.model.status import STATUSES


@dataclass(frozen=True)
class Fit:
    """One fit.

    What must not be shown as an estimate is NaN in `estimate`, `se`, `lower`, `upper` and `covariance`:
    everything when the fit failed, and the missingness model when it is `boundary` or nothing is missing.
    A parameter held fixed has its value and an error of 0.
    """

    status: str
    estimate: Floats
    se: Floats
    lower: Floats  # 95% interval: Wald, on `df` degrees of freedom
    upper: Floats
    covariance: Floats
    df: Floats  # per parameter; infinite except after multiple imputation
    loglik: float  # of the observed data where the solver stopped; NaN after imputation
    iterations: int
    stopped_at: Floats  # the parameters where the solver stopped, whatever the status
    diverging: Bools  # per parameter: whether it is among those that run to infinity


@dataclass(frozen=True)
class Fits:
    """A method's fits to `Samples`: the fields of `Fit`, with the samples along the first axis."""

    status: Ints  # positions in STATUSES
    estimate: Floats
    se: Floats
    lower: Floats
    upper: Floats
    covariance: Floats
    df: Floats
    loglik: Floats
    iterations: Ints
    stopped_at: Floats
    diverging: Bools

    def __getitem__(self, i: int) -> Fit:
        return Fit(
            STATUSES[self.status[i]],
            self.estimate[i],
            self.se[i],
            self.lower[i],
            self.upper[i],
            self.covariance[i],
            self.df[i],
            float(self.loglik[i]),
            int(self.iterations[i]),
            self.stopped_at[i],
            self.diverging[i],
        )
