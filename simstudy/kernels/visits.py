"""Imputation from a sequence of proportional-odds models, one for each visit given the visits before it.

    logit P(y_t ≥ j) = intercept_j + covariates·β + u[y_{t−1}] + Σ_{s<t} γ_s score(y_s)

The score runs from −1 at the lowest level to 1 at the highest. u lets the previous visit depart from that
line. A visit's parameters stand in the order of the formula, and the first visit has only the first two.

A visit's model is fitted to the subjects who have not dropped out by then. A *gap* is a missed visit before
a subject's last observed one. Gaps are filled by data augmentation, which alternates between drawing the
parameters and drawing each gap given all of the subject's other visits.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numba import float64, int16, int64, typeof

from simstudy.kernels.compiling import allocating, entry_point, fills, kernel, reads
from simstudy.kernels.lanes import get_row, lanes_array, set_row
from simstudy.kernels.likelihood import Objective
from simstudy.kernels.linear import copy
from simstudy.kernels.maximum_likelihood import set_start
from simstudy.kernels.newton import RIDGE, factorise, maximise
from simstudy.kernels.results import completers_at
from simstudy.kernels.workspace import (
    COMPLETERS,
    Rows,
    group_count,
    load_covariates,
    load_responses,
    load_subjects,
    new_rows,
    new_state,
    new_terms,
)
from simstudy.model.arrays import Floats, Ints
from simstudy.model.sample import MISSING

# Standard deviations of the normal priors: of β and γ, and of u.
SLOPE_PRIOR_SD = 3.0
LEVEL_PRIOR_SD = 1.0
# A level that nobody has at a visit is given this many subjects, spread over everybody's covariates.
EMPTY_LEVEL_WEIGHT = 0.5
# Of the Newton decrement. The step that meets it is still taken, and ends far within a standard error.
MODE_TOLERANCE = 1e-2
BURN_IN = 4  # the iterations before the first imputation, as a multiple of those between imputations


class Models(NamedTuple):
    """Every visit's model. The arrays are as wide as the last visit's, which has the most parameters."""

    levels: int
    first_level: int  # the position of u[0]
    first_visit: int  # the position of γ_0
    modes: Floats  # [visit, parameter]
    factors: Floats  # [visit, parameter, parameter] Cholesky factors of the information, diagonal inverted
    drawn: Floats  # [visit, parameter]
    cumulative: Floats  # [level] workspace for drawing a gap


@allocating
def _new_models(levels: int, covariates: int, visits: int) -> Models:
    first_level = levels - 1 + covariates
    size = first_level + levels + visits - 1
    return Models(
        levels,
        first_level,
        first_level + levels,
        np.full((visits, size), np.nan),
        np.zeros((visits, size, size)),
        np.zeros((visits, size)),
        np.zeros(levels),
    )


@kernel
def _size(models: Models, visit: int) -> int:
    return models.first_visit + visit if visit > 0 else models.first_level


@kernel
def _score(level: int, levels: int) -> float:
    return 2 * level / (levels - 1) - 1


@allocating
def _standardised(predictors: Floats, after_dropout: Floats) -> Floats:
    """[subject, column] of `predictors` and then of `after_dropout`, in the units of the prior.

    The columns are made orthonormal, and multiplied by their mean absolute value. An indicator then has a
    range of 2 however rare it is.
    """
    columns, n = predictors.shape
    both, marks = np.zeros((columns, 2 * n)), np.zeros(2 * n, np.int16)
    for i in range(n):
        copy(predictors[:, i], both[:, i])
        copy(after_dropout[:, i], both[:, n + i])
        marks[n + i] = MISSING
    rows = new_rows(2 * n, np.int64(2), columns, 1 + columns)  # two levels give the design one constant
    load_subjects(rows, marks, True)
    own = lanes_array(rows.present.shape)
    for group in range(group_count(rows)):
        own[group, 0] = rows.present[group, 0] - rows.missing[group, 0]
    if math.isnan(load_covariates(rows, both, np.int64(0), np.zeros(1 + columns, np.bool_), own)):
        raise ValueError("a covariate of the imputation model is not finite")
    covariates = np.zeros((2 * n, columns))
    for k in range(columns):
        scale = 0.0
        for i in range(n):
            scale += abs(get_row(rows.design, i, 1 + k)) / n
        for i in range(2 * n):
            covariates[i, k] = scale * get_row(rows.design, i, 1 + k)
    return covariates


@kernel
def _load_visit(rows: Rows, models: Models, covariates: Floats, responses: Ints, visit: int) -> None:
    levels = models.levels
    load_subjects(rows, responses[:, visit], False)
    load_responses(rows, responses[:, visit])
    for row in range(rows.counts[COMPLETERS]):
        i = rows.order[row]
        for k in range(covariates.shape[1]):
            set_row(rows.design, row, levels - 1 + k, covariates[i, k])
        if visit > 0:
            for level in range(levels):
                set_row(rows.design, row, models.first_level + level, responses[i, visit - 1] == level)
        for earlier in range(visit):
            set_row(rows.design, row, models.first_visit + earlier, _score(responses[i, earlier], levels))
    for level in range(levels):
        if completers_at(rows, level) == 0:
            for row in range(rows.counts[COMPLETERS]):
                set_row(rows.weights, row, level, EMPTY_LEVEL_WEIGHT / rows.counts[COMPLETERS])


@allocating
def _fit(models: Models, covariates: Floats, responses: Ints, visit: int) -> None:
    """Find the visit's posterior mode and the information there, starting from the last mode if any."""
    levels, size = models.levels, _size(models, visit)
    precision = np.zeros(size)
    for k in range(levels - 1, size):
        prior_sd = LEVEL_PRIOR_SD if models.first_level <= k < models.first_visit else SLOPE_PRIOR_SD
        precision[k] = 1 / prior_sd**2
    rows = new_rows(len(responses), levels, size - (levels - 1), size)
    terms, state = new_terms(levels, size), new_state(np.zeros(size, np.bool_), 0.0, precision)
    _load_visit(rows, models, covariates, responses, visit)
    set_start(rows, state, models.modes[visit, :size])
    converged = maximise(rows, terms, state, Objective.OUTCOME, MODE_TOLERANCE)[2]
    if not converged or not factorise(state, size, 0.0, RIDGE):
        raise ValueError("an imputation model did not converge")
    copy(state.theta, models.modes[visit])
    for k in range(size):
        copy(state.factor[k], models.factors[visit, k])


@allocating
def _draw_parameters(models: Models, visit: int, rng: np.random.Generator) -> None:
    """Draw from the normal approximation to the posterior."""
    size, factor, drawn = _size(models, visit), models.factors[visit], models.drawn[visit]
    for k in range(size - 1, -1, -1):  # back substitution gives the deviations from the mode
        value = rng.standard_normal()
        for m in range(k + 1, size):
            value -= factor[m, k] * drawn[m]
        drawn[k] = value * factor[k, k]
    for k in range(size):
        drawn[k] += models.modes[visit, k]
    for k in range(1, models.levels - 1):  # sort the intercepts, which can cross around a sparse level
        for m in range(k, 0, -1):
            if drawn[m] > drawn[m - 1]:
                drawn[m], drawn[m - 1] = drawn[m - 1], drawn[m]


@kernel
def _linear(models: Models, covariates: Floats, history: Ints, visit: int) -> float:
    """One subject's linear predictor at the drawn parameters."""
    drawn = models.drawn[visit]
    value = drawn[models.first_level + history[visit - 1]] if visit > 0 else 0.0
    for k in range(len(covariates)):
        value += drawn[models.levels - 1 + k] * covariates[k]
    for earlier in range(visit):
        value += drawn[models.first_visit + earlier] * _score(history[earlier], models.levels)
    return value


@kernel
def _probability(models: Models, covariates: Floats, history: Ints, visit: int) -> float:
    """Of the subject's response at the visit, given the earlier ones."""
    level, intercepts = history[visit], models.drawn[visit]
    linear = _linear(models, covariates, history, visit)
    at_least = 1 / (1 + math.exp(-intercepts[level - 1] - linear)) if level > 0 else 1.0
    above = 1 / (1 + math.exp(-intercepts[level] - linear)) if level < models.levels - 1 else 0.0
    return at_least - above


@kernel
def _fill_gap(models: Models, covariates: Floats, history: Ints, gap: int, uniform: float) -> None:
    """Draw a level in proportion to the probability of the subject's visits from the gap on."""
    mass = 0.0
    for level in range(models.levels):
        history[gap], weight = level, 1.0
        for visit in range(gap, len(history)):
            if history[visit] != MISSING:
                weight *= _probability(models, covariates, history, visit)
        mass += weight
        models.cumulative[level] = mass
    history[gap] = 0
    for level in range(models.levels - 1):
        history[gap] += models.cumulative[level] < uniform * mass


@kernel
def _last_response(
    models: Models, covariates: Floats, history: Ints, first: int, shift: float, noise: Floats
) -> int:
    """Impute the visits from `first` on in time order, from standard logistic noise."""
    for visit in range(first, len(history)):
        latent = noise[visit] - _linear(models, covariates, history, visit) - shift
        history[visit] = 0
        for k in range(models.levels - 1):
            history[visit] += latent < models.drawn[visit, k]
    return history[-1]


@entry_point(
    fills(int16, 2), reads(int64, 1), reads(int64, 2), int64, reads(float64, 2), reads(float64, 2),
    reads(float64, 2), int64, typeof(np.random.default_rng(0)), fills(int16, 3),
)  # fmt: skip
def impute_visits(
    responses: Ints,
    dropout: Ints,
    gaps: Ints,
    levels: int,
    predictors: Floats,
    after_dropout: Floats,
    shifts: Floats,
    iterations: int,
    rng: np.random.Generator,
    completed: Ints,
) -> None:
    """Fill in completed[variant, imputation, subject], the last visit of one sample's dropouts.

    Parameters
    ----------
    responses
        [subject, visit], with starting values in the gaps, which are overwritten.
    dropout, gaps
        Each subject's first visit after the last observed one, and a (subject, visit) for each gap.
    predictors, after_dropout
        [column, subject] the covariates, and those that take their place after dropout.
    shifts
        [variant, subject] added to the log odds after dropout. The variants share all random numbers.
    iterations
        Of data augmentation, from one imputation to the next.
    """
    n, visits = responses.shape
    covariates = _standardised(predictors, after_dropout)
    models = _new_models(levels, len(predictors), visits)
    first_gap = visits
    for _, visit in gaps:
        first_gap = min(first_gap, visit)
    first_missed = min(first_gap, dropout.min())
    history, noise = np.zeros(visits, np.int16), np.zeros(visits)

    for imputation in range(completed.shape[1]):
        for _ in range(BURN_IN * iterations if imputation == 0 and len(gaps) else iterations):
            for visit in range(first_missed, visits):
                # A model that no gap enters is fitted only once.
                if visit >= first_gap or math.isnan(models.modes[visit, 0]):
                    _fit(models, covariates, responses, visit)
                _draw_parameters(models, visit, rng)
            for i, visit in gaps:
                _fill_gap(models, covariates[i], responses[i], visit, rng.random())
        for i in range(n):
            if dropout[i] < visits:
                copy(responses[i], history)
                for visit in range(dropout[i], visits):
                    noise[visit] = rng.logistic()
                for variant in range(len(shifts)):
                    completed[variant, imputation, i] = _last_response(
                        models, covariates[n + i], history, dropout[i], shifts[variant, i], noise
                    )
