"""Synthetic samples, and the likelihood written from its definition, sharing no code with the package."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.special import expit

from simstudy.model.sample import MISSING, Sample, Samples


def synthetic(seed, n=300, levels=3, p=2, q=3, alpha_y=-1.5):
    """Covariates that are correlated, off centre and in different units."""
    rng = np.random.default_rng(seed)
    u = rng.normal(size=(n, max(p, q))) + 0.4 * rng.normal(size=(n, 1))
    covariates = (u + 1) * 3.0 ** (np.arange(u.shape[1]) % 3)
    latent = u[:, :p] @ np.resize([1.3, -0.9], p) + rng.logistic(size=n)
    y = (latent[:, None] > np.linspace(-1, 1, levels + 1)[1:-1] * 3).sum(axis=1)
    linear = -1.3 + u[:, :q] @ np.resize([0.5, 0.6, -0.4], q) + alpha_y * (2 * y / (levels - 1) - 1)
    seen = np.where(rng.random(n) < expit(linear), MISSING, y)
    return Sample(seen, levels, covariates[:, :p], covariates[:, :q], covariates, y)


def stacked(samples):
    def stack(name):
        return np.stack([getattr(sample, name).T for sample in samples])

    return Samples(
        stack("y"), samples[0].levels, stack("x"), stack("z"), stack("predictors"), stack("y_full")
    )


def probabilities(beta, sample):
    count, n = sample.levels - 1, len(sample.y)
    at_least = expit(beta[:count] + (sample.x @ beta[count:])[:, None])
    return -np.diff(np.c_[np.ones(n), at_least, np.zeros(n)], axis=1)


def loglik(theta, sample):
    beta, alpha = np.split(theta, [sample.levels - 1 + sample.x.shape[1]])
    p = probabilities(beta, sample)
    absent = expit(alpha[0] + (sample.z @ alpha[1:-1])[:, None] + alpha[-1] * np.arange(sample.levels))
    seen = (p * (1 - absent))[np.arange(len(p)), sample.y]
    return np.log(np.where(sample.y == MISSING, (p * absent).sum(axis=1), seen)).sum()


@pytest.fixture(scope="session")
def reference():
    return SimpleNamespace(synthetic=synthetic, stacked=stacked, probabilities=probabilities, loglik=loglik)
