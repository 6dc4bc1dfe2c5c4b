"""A large fixed population, and the probabilities that the generating models give its subjects."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import count

import numpy as np

from simstudy.design.covariates import Drawn, Groups
from simstudy.design.distributions import standard_quantiles
from simstudy.design.draw import Subjects, terms_from
from simstudy.design.scenario import Scenario
from simstudy.model.arrays import Floats
from simstudy.model.probabilities import log_level_probabilities, missingness_log_odds

SIZE = 60_000  # divisible by the usual allocation ratios


def population(scenario: Scenario) -> Subjects:
    """Subjects spread evenly over the covariates' distribution (quasi-Monte Carlo).

    An average over them is far more accurate than one over as many random subjects.
    """
    shares = _even_shares()
    draws: dict[str, Floats] = {}
    for covariate in scenario.covariates:
        if isinstance(covariate, Drawn):
            values = _quantiles(covariate.distribution, tuple(covariate.parameters.items()))
            draws[covariate.name] = values[(next(shares) * SIZE).astype(np.intp)]
        elif isinstance(covariate, Groups):
            ends = np.cumsum(covariate.shares)
            draws[covariate.name] = ends.searchsorted(next(shares) * ends[-1]).astype(float)
    noise = np.zeros((1, SIZE))
    return Subjects(draws, *terms_from(scenario, draws, {}), noise, noise)


def level_probabilities(scenario: Scenario, subjects: Subjects) -> Floats:
    """[subject, level] in one population."""
    linear = subjects.linear_predictor(scenario.slopes)[0]
    return np.exp(log_level_probabilities(np.array(scenario.intercepts), linear))


def missing_probabilities(scenario: Scenario, subjects: Subjects) -> Floats:
    from scipy.special import expit

    assert scenario.missingness_intercept is not None
    linear = subjects.linear_predictor(scenario.missingness_slopes)[0, :, None]
    log_odds = missingness_log_odds(scenario.missingness_intercept, linear, np.array(scenario.level_shifts))
    return (level_probabilities(scenario, subjects) * expit(log_odds)).sum(axis=1)


@lru_cache(maxsize=32)
def _quantiles(distribution: str, parameters: tuple[tuple[str, float], ...]) -> Floats:
    return standard_quantiles(distribution, dict(parameters), (np.arange(SIZE) + 0.5) / SIZE)


def _even_shares() -> Iterator[Floats]:
    """The midpoints of SIZE equal parts of (0, 1), each time in the order of another Kronecker sequence."""
    for number in count(2):
        if all(number % divisor for divisor in range(2, number)):
            shares = np.empty((1, SIZE))
            shares[0, np.argsort(np.arange(SIZE) * math.sqrt(number) % 1)] = (np.arange(SIZE) + 0.5) / SIZE
            yield shares
