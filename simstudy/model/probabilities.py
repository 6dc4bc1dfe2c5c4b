"""Probabilities at given parameters, for predictions and for showing the E-step."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from simstudy.model.arrays import Floats
from simstudy.model.sample import MISSING, Sample


def _log_expit(t: Floats) -> Floats:
    return -np.logaddexp(0, -t)


def _log_level_probabilities(beta: Floats, x: Floats) -> Floats:
    """The factorisation of `kernels.likelihood`."""
    count = len(beta) - x.shape[1]
    intercepts = np.concatenate([[np.inf], beta[:count], [-np.inf]])
    t = intercepts + (x @ beta[count:])[:, None]
    with np.errstate(invalid="ignore"):  # the NaN estimates of a failed fit give NaN
        return _log_expit(t[:, :-1]) + _log_expit(-t[:, 1:]) + np.log(-np.expm1(np.diff(intercepts)))


def level_probabilities(beta: ArrayLike, x: ArrayLike) -> Floats:
    """[subject, level] P(y = level | x), from the outcome model's parameters."""
    return np.exp(_log_level_probabilities(np.asarray(beta, float), np.asarray(x, float)))


def posterior_weights(sample: Sample, parameters: ArrayLike) -> Floats:
    """[subject, level] the E-step's weights at both models' parameters. A completer has 1 at its level."""
    beta, alpha = np.split(np.asarray(parameters, float), [sample.levels - 1 + sample.x.shape[1]])
    levels = np.arange(sample.levels)
    weights = (sample.y[:, None] == levels).astype(float)
    gaps = sample.y == MISSING
    t = alpha[0] + (sample.z[gaps] @ alpha[1:-1])[:, None] + alpha[-1] * levels
    log_joint = _log_level_probabilities(beta, sample.x[gaps]) + _log_expit(t)
    joint = np.exp(log_joint - log_joint.max(axis=1, keepdims=True))
    weights[gaps] = joint / joint.sum(axis=1, keepdims=True)
    return weights
