"""A large fixed population, and the probabilities that the generating models give its subjects."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import count
from typing import NamedTuple

import numpy as np

from simstudy.design.covariate_file import file_rows
from simstudy.design.covariates import Drawn, Groups
from simstudy.design.distributions import standard_quantiles
from simstudy.design.draw import Subjects, complete_responses, log_odds_of_leaving, terms_from
from simstudy.design.scenario import Scenario
from simstudy.model.arrays import Floats
from simstudy.model.probabilities import log_level_probabilities

SIZE = 60_000  # divisible by the usual allocation ratios


def population(scenario: Scenario) -> Subjects:
    """Subjects spread evenly over the covariates' distribution (quasi-Monte Carlo).

    An average over them is far more accurate than one over as many random subjects.
    """
    from scipy.special import logit, ndtri

    draws: dict[str, Floats] = {}
    size = SIZE
    if scenario.file:  # every row equally often
        rows = file_rows(scenario.file, scenario.file_columns)
        rows = np.repeat(rows, math.ceil(SIZE / rows.shape[1]), axis=1)
        draws = {each.name: row[None] for each, row in zip(scenario.file_columns, rows, strict=True)}
        size = rows.shape[1]
    shares = _even_shares(size)
    for covariate in scenario.covariates:
        if isinstance(covariate, Drawn):
            values = _quantiles(covariate.distribution, tuple(covariate.parameters.items()), size)
            draws[covariate.name] = values[(next(shares) * size).astype(np.intp)]
        elif isinstance(covariate, Groups):
            ends = np.cumsum(covariate.shares)
            draws[covariate.name] = ends.searchsorted(next(shares) * ends[-1]).astype(float)

    # Errors are drawn only for visits. A single response is averaged over exactly.
    unused = np.zeros((1, size))
    last, earlier = unused, np.empty((1, 0, size))
    if scenario.visits:
        last = logit(next(shares))
        innovations = np.stack([ndtri(next(shares)) for _ in range(scenario.visit_count - 1)], axis=1)
        earlier = scenario.visits.earlier_noise(last, innovations)
    return Subjects(draws, *terms_from(scenario, draws, {}), last, unused, earlier, earlier[:, :0])


def level_probabilities(scenario: Scenario, subjects: Subjects) -> Floats:
    """[subject, level] the outcome model's probabilities in one population."""
    linear = subjects.linear_predictor(scenario.slopes)[0]
    return np.exp(log_level_probabilities(np.array(scenario.intercepts), linear))


class Missingness(NamedTuple):
    """How likely each subject of one population is to be missing at the end, for any α_0."""

    # With visits, each subject has one drawn series of responses in place of all the levels.
    weights: Floats  # [level, subject] the probability of that response
    log_odds: Floats  # [visit, level, subject] of leaving, without α_0

    @staticmethod
    def of(scenario: Scenario, subjects: Subjects) -> Missingness:
        if scenario.visits:
            weights, responses = np.ones((1, 1)), complete_responses(scenario, subjects)
        else:
            weights = np.ascontiguousarray(level_probabilities(scenario, subjects).T)
            responses = [np.arange(scenario.levels)[:, None]]
        return Missingness(weights, np.array(log_odds_of_leaving(scenario, subjects, responses, 0.0)))

    def probabilities(self, alpha_0: float) -> Floats:
        from scipy.special import expit

        gone = expit(alpha_0 + self.log_odds[0])
        for log_odds in self.log_odds[1:]:
            gone += (1 - gone) * expit(alpha_0 + log_odds)
        return (self.weights * gone).sum(axis=0)


@lru_cache(maxsize=32)
def _quantiles(distribution: str, parameters: tuple[tuple[str, float], ...], size: int) -> Floats:
    return standard_quantiles(distribution, dict(parameters), (np.arange(size) + 0.5) / size)


def _even_shares(size: int) -> Iterator[Floats]:
    """Nearly independent uniform columns: an even grid on (0, 1), in the order of i √prime modulo 1."""
    for number in count(2):
        if all(number % divisor for divisor in range(2, number)):
            shares = np.empty((1, size))
            shares[0, np.argsort(np.arange(size) * math.sqrt(number) % 1)] = (np.arange(size) + 0.5) / size
            yield shares
