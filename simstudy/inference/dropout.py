"""Impute the last visit of one sample from its earlier visits. `kernels.visits` has the models."""

from __future__ import annotations

import math

import numpy as np

from simstudy.inference.rubin import needs_imputing
from simstudy.model.arrays import Floats, Ints
from simstudy.model.sample import MISSING, Sample

KERNEL = "simstudy.kernels.visits:impute_visits"

# Data augmentation forgets its state at the rate of the fraction of missing information, which the share of
# subjects with a gap stands in for. It iterates until that leaves this correlation between imputations.
CORRELATION = 0.02
MAX_ITERATIONS = 20


def _iterations(share_with_gap: float) -> int:
    if share_with_gap == 0:
        return 1
    if share_with_gap**MAX_ITERATIONS > CORRELATION:
        return MAX_ITERATIONS
    return math.ceil(math.log(CORRELATION) / math.log(share_with_gap))


def imputed_responses(
    sample: Sample, rng: np.random.Generator, imputations: int, shifts: Floats, after_dropout: Floats
) -> Ints:
    """[variant, imputation, subject] the completed last visit.

    After a subject's last observed visit, shifts[variant, subject] is added to the log odds of a higher
    response, and after_dropout[subject] replaces the predictors. The variants share all random numbers.
    """
    from simstudy.kernels.visits import impute_visits

    y = sample.y.astype(np.int16)
    completed = np.tile(y, (len(shifts), imputations, 1))
    if not needs_imputing(y, sample.levels):
        return completed
    responses = np.empty((len(y), 1 if sample.earlier is None else 1 + sample.earlier.shape[1]), np.int16)
    responses[:, -1] = y
    if sample.earlier is not None:
        responses[:, :-1] = sample.earlier
    missed = responses == MISSING
    for visit in range(responses.shape[1] - 2, -1, -1):  # a gap starts at the next observed response
        np.copyto(responses[:, visit], responses[:, visit + 1], where=missed[:, visit])
    in_trial = responses != MISSING
    gaps = missed & in_trial
    impute_visits(
        responses, in_trial.sum(axis=1), np.argwhere(gaps), sample.levels, sample.predictors.T,
        after_dropout.T, shifts, _iterations(gaps.any(axis=1).mean()), rng, completed,
    )  # fmt: skip
    return completed
