"""The data that an estimator is given."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from simstudy.model.arrays import Floats, Ints

# The generator of the i-th sample of a batch. It is used up before the next one is asked for.
Streams = Callable[[int], np.random.Generator]

MISSING = -1


@dataclass(frozen=True)
class Sample:
    """One data set, a row per subject. No matrix holds a constant column; any may have no columns."""

    y: Ints  # (n,) levels 0 … J−1, or MISSING
    levels: int  # J
    x: Floats  # (n, p) covariates of the outcome model
    z: Floats  # (n, q) covariates of the missingness model
    predictors: Floats  # (n, r) covariates of the imputation model
    y_full: Ints | None = None  # the responses before deletion, which only `whole` reads


@dataclass(frozen=True)
class Samples:
    """Data sets of one shape. Subjects run along the last axis, which is how the kernels read them."""

    y: Ints  # (samples, n)
    levels: int
    x: Floats  # (samples, p, n)
    z: Floats  # (samples, q, n)
    predictors: Floats  # (samples, r, n)
    y_full: Ints | None = None

    @classmethod
    def of(cls, sample: Sample) -> Samples:
        x, z, predictors = (np.asarray(m).T[None] for m in (sample.x, sample.z, sample.predictors))
        y_full = None if sample.y_full is None else np.asarray(sample.y_full)[None]
        return cls(np.asarray(sample.y)[None], sample.levels, x, z, predictors, y_full)

    def __len__(self) -> int:
        return len(self.y)

    def part(self, first: int, stop: int) -> Samples:
        some = slice(first, stop)
        y_full = None if self.y_full is None else self.y_full[some]
        return Samples(self.y[some], self.levels, self.x[some], self.z[some], self.predictors[some], y_full)

    def __getitem__(self, i: int) -> Sample:
        y_full = None if self.y_full is None else self.y_full[i]
        return Sample(self.y[i], self.levels, self.x[i].T, self.z[i].T, self.predictors[i].T, y_full)
