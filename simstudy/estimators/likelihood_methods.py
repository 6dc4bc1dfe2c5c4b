"""`whole`, `cc` and `em`: arrays to the kernels, and their results to `Fits`."""

from __future__ import annotations

from collections.abc import Mapping
from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike

from simstudy.errors import SettingsError
from simstudy.kernels.maximum_likelihood import fit_samples
from simstudy.kernels.results import SolverOutput
from simstudy.model.arrays import Floats, Ints
from simstudy.model.fits import Fits
from simstudy.model.sample import Samples, Streams
from simstudy.model.status import ERROR

NORMAL_QUANTILE = NormalDist().inv_cdf(0.975)
EM_STEPS_BEFORE_NEWTON = 3
MAX_PLAIN_EM_STEPS = 20_000


def parameter_count(samples: Samples, joint: bool) -> int:
    return samples.levels - 1 + samples.x.shape[1] + (samples.z.shape[1] + 2 if joint else 0)


def new_results(count: int, size: int) -> SolverOutput:
    return SolverOutput(
        status=np.full(count, ERROR, np.int64),
        iterations=np.zeros(count, np.int64),
        loglik=np.full(count, np.nan),
        stopped_at=np.full((count, size), np.nan),
        covariance=np.full((count, size, size), np.nan),
        diverging=np.zeros((count, size), np.bool_),
    )


def wald_fits(
    results: SolverOutput, df: Floats | None = None, quantile: Floats | float = NORMAL_QUANTILE
) -> Fits:
    se = np.sqrt(results.covariance.diagonal(axis1=1, axis2=2))
    estimate = np.where(np.isnan(se), np.nan, results.stopped_at)
    return Fits(
        estimate=estimate,
        se=se,
        lower=estimate - quantile * se,
        upper=estimate + quantile * se,
        df=np.full(se.shape, np.inf) if df is None else df,
        **results._asdict(),
    )


def maximise(
    samples: Samples,
    versions: Ints,
    joint: bool = False,
    start: ArrayLike | None = None,
    fixed: Mapping[int, float | Floats] | None = None,
    em_steps: int = 0,
    accelerate: bool = True,
    jeffreys_weight: float = 0.0,
    precision: Floats | None = None,
) -> SolverOutput:
    """Fit the responses versions[sample, version]. A start or a fixed value may differ between samples."""
    size = parameter_count(samples, joint)
    starts, held = np.full((len(samples), size), np.nan), np.zeros(size, np.bool_)
    if start is not None:
        if np.shape(start)[-1:] != (size,):
            raise SettingsError(f"start must hold {size} numbers.")
        starts[:] = start
    for position, value in (fixed or {}).items():
        starts[:, position], held[position] = value, True
    if held[: samples.levels - 1].any():
        raise SettingsError("An intercept cannot be held fixed.")
    results = new_results(versions.shape[0] * versions.shape[1], size)
    penalty = jeffreys_weight, np.zeros(size) if precision is None else precision
    fit_samples(
        versions, samples.levels, samples.x, samples.z, starts, held, *penalty, em_steps, accelerate, results
    )
    if held.any():  # exactly the value asked for, not its round trip through the scaling
        results.stopped_at[:, held] = starts[:, held]
    return results


def whole(samples: Samples, streams: Streams) -> Fits:
    if samples.y_full is None:
        raise SettingsError("whole needs the responses before deletion, which only a simulation has.")
    return wald_fits(maximise(samples, samples.y_full[:, None]))


def complete_case(
    samples: Samples,
    streams: Streams,
    start: ArrayLike | None = None,
    fixed: Mapping[int, float] | None = None,
) -> Fits:
    return wald_fits(maximise(samples, samples.y[:, None], start=start, fixed=fixed))


def em(
    samples: Samples,
    streams: Streams,
    solver: str = "newton",
    start: ArrayLike | None = None,
    fixed: Mapping[int, float] | None = None,
    em_steps: int | None = None,
) -> Fits:
    """`em_steps` is the number of EM steps before Newton's method, or the most that plain EM may take."""
    accelerate = solver == "newton"
    if em_steps is None:
        em_steps = EM_STEPS_BEFORE_NEWTON if accelerate else MAX_PLAIN_EM_STEPS
    return wald_fits(maximise(samples, samples.y[:, None], True, start, fixed, em_steps, accelerate))


KERNELS = {name: [fit_samples] for name in ("whole", "complete_case", "em")}
