"""Drawing a batch of data sets.

Only the random numbers are drawn replicate by replicate. The rest works on the whole batch, with
element-wise sums, products and comparisons: unlike a matrix product or a vectorised exponential,
these round in the same way at every position of an array, so a data set never depends on its batch.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from simstudy.design.covariate_file import file_rows
from simstudy.design.covariates import Categorical, Covariate, Drawn, Groups, Lookup, Product
from simstudy.design.distributions import Sampler, standard_sampler
from simstudy.design.scenario import Scenario
from simstudy.design.streams import data_streams
from simstudy.errors import SettingsError
from simstudy.model.arrays import Bools, Floats, Ints
from simstudy.model.probabilities import drawn_levels, missingness_log_odds
from simstudy.model.sample import MISSING, Arms, Samples

# Increase this whenever the drawn data change, so that a stored run is never extended with different data.
GENERATOR_VERSION = 1


@dataclass(frozen=True)
class Subjects:
    """A batch's covariates and errors. Each array is (replicates, n), unless its comment says otherwise."""

    draws: Mapping[str, Floats]  # by random covariate: its group, or its value before `loc` and `scale`
    columns: Mapping[str, Floats]  # by term
    centres: Mapping[str, Floats]  # (replicates, 1) what was subtracted from each centred term
    # Standard logistic: an event of log-odds η happens when its noise is below η.
    outcome_noise: Floats
    missingness_noise: Floats
    earlier_noise: Floats  # (replicates, visits − 1, n) of the responses at the earlier visits
    dropout_noise: Floats  # (replicates, visits − 2, n) of leaving, at neither the first visit nor the last

    def linear_predictor(self, slopes: Mapping[str, float]) -> Floats:
        total = np.zeros_like(self.outcome_noise)
        for term, column in self.columns.items():
            if slopes.get(term):
                total += slopes[term] * column
        return total

    def matrix(self, terms: Sequence[str]) -> Floats:
        replicates, n = self.outcome_noise.shape
        matrix = np.empty((replicates, len(terms), n))
        for position, term in enumerate(terms):
            matrix[:, position] = self.columns[term]
        return matrix


def draw(scenario: Scenario, seed: int, n: int, reps: Sequence[int], arms: bool = False) -> Samples:
    """The data sets of these replicates. `arms` adds everybody's covariates under each arm."""
    return observe(scenario, draw_subjects(scenario, seed, n, reps), arms)


def observe(scenario: Scenario, subjects: Subjects, arms: bool = False) -> Samples:
    """Give the subjects their responses, and delete those that go missing."""
    assert scenario.intercepts, "solve the scenario first"
    responses = complete_responses(scenario, subjects)
    absent = _absences(scenario, subjects, responses)
    *earlier, y = (np.where(gone, MISSING, full) for gone, full in zip(absent, responses, strict=True))

    models = (scenario.fitted_outcome, scenario.fitted_missingness, scenario.fitted_imputation)
    matrices = {terms: subjects.matrix(terms) for terms in set(models)}
    x, z, predictors = (matrices[terms] for terms in models)
    return Samples(
        y,
        scenario.levels,
        x,
        z,
        predictors,
        y_full=responses[-1],
        earlier=np.stack(earlier, axis=1) if earlier else None,
        arms=_arms(scenario, subjects) if arms else None,
    )


def complete_responses(scenario: Scenario, subjects: Subjects) -> list[Ints]:
    """The responses at each visit, before any is deleted."""
    shares = scenario.visits.effect if scenario.visits else (1.0,)
    noises = [*subjects.earlier_noise.swapaxes(0, 1), subjects.outcome_noise]
    scaled = scenario.treatment_dependent_terms
    responses = []
    for share, noise in zip(shares, noises, strict=True):
        slopes = {term: share * slope if term in scaled else slope for term, slope in scenario.slopes.items()}
        responses.append(drawn_levels(scenario.intercepts, subjects.linear_predictor(slopes), noise))
    return responses


def log_odds_of_leaving(
    scenario: Scenario, subjects: Subjects, responses: Sequence[Ints], alpha_0: float
) -> list[Floats]:
    """The log odds of leaving at each visit after the first, or of being missing if there is one visit."""
    linear = subjects.linear_predictor(scenario.missingness_slopes)

    def response_term(y: Ints) -> Floats:
        if scenario.response_by_arm:
            return np.array(list(scenario.response_by_arm.values()))[assigned_arms(scenario, subjects)] * y
        return np.array(scenario.level_shifts)[y]

    if scenario.visits:
        terms = [response_term(now) + scenario.previous * before for before, now in pairwise(responses)]
    else:
        terms = [response_term(responses[0])]
    return [missingness_log_odds(alpha_0, linear, term) for term in terms]


def _absences(scenario: Scenario, subjects: Subjects, responses: Sequence[Ints]) -> list[Bools]:
    """Who is missing at each visit. Nobody who has left returns."""
    absent = [np.zeros(responses[0].shape, dtype=bool)]
    if scenario.is_complete:
        return absent * len(responses)
    assert scenario.missingness_intercept is not None, "solve the scenario first"
    log_odds = log_odds_of_leaving(scenario, subjects, responses, scenario.missingness_intercept)
    noises = [*subjects.dropout_noise.swapaxes(0, 1), subjects.missingness_noise]
    for noise, threshold in zip(noises, log_odds, strict=True):
        absent.append(absent[-1] | (noise < threshold))
    return absent if scenario.visits else absent[1:]


def assigned_arms(scenario: Scenario, subjects: Subjects) -> Ints:
    """Each subject's position in `scenario.arms`."""
    treatment = scenario.require_arms("A comparison of arms")
    return np.argsort(list(treatment.arms.values()))[subjects.draws[treatment.name].astype(np.intp)]


def under_each_arm(scenario: Scenario, subjects: Subjects) -> Iterator[Subjects]:
    """The same subjects, had they all been in one arm. Centred terms keep the centres that the models use."""
    treatment = scenario.require_arms("A comparison of arms")
    for group in treatment.arms.values():
        draws = {**subjects.draws, treatment.name: np.full_like(subjects.outcome_noise, group)}
        columns, _ = terms_from(scenario, draws, subjects.centres)
        yield replace(subjects, draws=draws, columns=columns)


def _arms(scenario: Scenario, subjects: Subjects) -> Arms:
    versions = list(under_each_arm(scenario, subjects))
    x = np.stack([each.matrix(scenario.fitted_outcome) for each in versions], axis=1)
    predictors = np.stack([each.matrix(scenario.fitted_imputation) for each in versions], axis=1)
    return Arms(scenario.arms, assigned_arms(scenario, subjects), x, predictors)


def draw_subjects(scenario: Scenario, seed: int, n: int, reps: Sequence[int]) -> Subjects:
    # The first fixed allocation stays in order. Others are shuffled, or they would all be collinear.
    in_order = next((each for each in scenario.covariates if isinstance(each, Groups) and each.fixed), None)
    random = [
        each for each in scenario.covariates if each is not in_order and isinstance(each, Drawn | Groups)
    ]
    raw = {covariate.name: np.empty((len(reps), n)) for covariate in random}
    samplers = [(raw[covariate.name], _sampler(covariate, n)) for covariate in random]
    noise = np.empty((len(reps), 2 * n))
    earlier = np.empty((len(reps), scenario.visit_count - 1, n))
    dropout = np.empty((len(reps), max(scenario.visit_count - 2, 0), n))
    rows = file_rows(scenario.file, scenario.file_columns) if scenario.file else None
    resampled = np.empty((len(scenario.file_columns), len(reps), n))

    stream = data_streams(seed, n, reps)
    for position in range(len(reps)):
        rng = stream(position)
        noise[position] = rng.logistic(0.0, 1.0, 2 * n)
        for draws, sampler in samplers:
            draws[position] = sampler(rng, n)
        if rows is not None:
            resampled[:, position] = rows[:, rng.integers(rows.shape[1], size=n)]
        if scenario.visits:
            earlier[position] = rng.standard_normal(earlier.shape[1:])
            dropout[position] = rng.logistic(0.0, 1.0, dropout.shape[1:])

    raw.update(zip((each.name for each in scenario.file_columns), resampled, strict=True))
    if scenario.visits:
        earlier = scenario.visits.earlier_noise(noise[:, :n], earlier)
    if in_order:
        raw[in_order.name] = np.tile(_allocated(in_order, n), (len(reps), 1))

    return Subjects(raw, *terms_from(scenario, raw, {}), noise[:, :n], noise[:, n:], earlier, dropout)


def terms_from(
    scenario: Scenario, draws: Mapping[str, Floats], known_centres: Mapping[str, Floats]
) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """Every term's column, and the centred terms' centres, which default to each data set's means."""
    columns: dict[str, Floats] = {}
    centres = dict(known_centres)
    for covariate in scenario.covariates:
        with np.errstate(over="ignore", invalid="ignore"):
            for term, column in zip(covariate.terms, _columns(covariate, draws, columns), strict=True):
                means = column.mean(axis=1, keepdims=True)
                if not np.isfinite(means).all():
                    raise SettingsError(f"scenario.covariates.{covariate.name} gives values that overflow.")
                columns[term] = column - centres.setdefault(term, means) if covariate.centred else column
    return columns, centres


def _allocated(covariate: Groups, n: int) -> Floats:
    return np.repeat(np.arange(len(covariate.shares), dtype=float), covariate.counts(n))


def _sampler(covariate: Covariate, n: int) -> Sampler:
    if isinstance(covariate, Drawn):
        return standard_sampler(covariate.distribution, covariate.parameters)
    assert isinstance(covariate, Groups)
    if covariate.fixed:
        groups = _allocated(covariate, n)
        return lambda rng, _: rng.permutation(groups)
    ends = np.cumsum(covariate.shares)
    cuts = ends[:-1] / ends[-1]
    return lambda rng, size: cuts.searchsorted(rng.random(size), "right")


def _columns(covariate: Covariate, raw: Mapping[str, Floats], above: Mapping[str, Floats]) -> list[Floats]:
    if isinstance(covariate, Product):
        return [np.prod([above[term] for term in covariate.factors], axis=0)]
    if isinstance(covariate, Lookup):
        return [np.array(covariate.values)[raw[covariate.parent].astype(np.intp)]]
    draws = raw[covariate.name]
    if isinstance(covariate, Drawn):
        if "scale" in covariate.parameters:
            draws = draws * covariate.parameters["scale"]
        if "loc" in covariate.parameters:
            draws = draws + covariate.parameters["loc"]
        return [draws]
    assert isinstance(covariate, Categorical)
    if covariate.levels:
        return [(draws == group).astype(float) for group in range(1, len(covariate.levels))]
    return [np.array(covariate.values)[draws.astype(np.intp)] if covariate.values else draws]
