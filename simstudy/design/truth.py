"""The true values of a scenario whose response does not follow proportional odds.

A coefficient's truth is that of one proportional-odds fit to the whole population. An effect's truth comes
from the arms' shares of the levels: those that the scenario states, or else `adjusted`'s on that population.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from simstudy.design.covariates import FileColumn, Lookup, Product
from simstudy.design.draw import observe
from simstudy.design.implied import with_missing_rates
from simstudy.design.memory import remembered
from simstudy.design.population import PARTS, level_probabilities, population
from simstudy.design.scenario import Scenario
from simstudy.errors import DataError
from simstudy.estimators import methods
from simstudy.inference.adjusted import completed_shares
from simstudy.kernels.solver import maximise
from simstudy.model.arrays import Floats
from simstudy.model.sample import Samples, checked
from simstudy.model.status import EMPTY_LEVEL, OK, SEPARATION, SINGULAR
from simstudy.remarks import listing

DECIMALS = 8  # far below any standard error, and above the solver's rounding


def population_record(scenario: Scenario) -> dict[str, Any]:
    """What `Scenario.recorded` holds: `Implied`, the true coefficients, and their Monte Carlo errors."""
    coefficients, errors, shares = _fit_population(scenario)
    record = with_missing_rates(scenario, shares).record()
    record["coefficients"] = [coefficients.get(term, 0.0) for term in scenario.outcome_terms]
    return {**record, "errors": dict(errors)} if errors else record


@remembered(256, lambda each: (each.responses_identity(), each.fitted_outcome, each.fitted_missingness))
def _fit_population(scenario: Scenario) -> tuple[dict[str, float | None], dict[str, float], Floats]:
    """The coefficients and their errors by term, and shares[arm, level]. A term that is left out is 0."""
    independent = _independent_terms(scenario)
    fitted = replace(
        scenario,
        missing_rate=0,
        fitted_outcome=tuple(term for term in scenario.fitted_outcome if term not in (independent or ())),
        fitted_missingness=tuple(t for t in scenario.fitted_missingness if t not in (independent or ())),
        fitted_imputation=(),
    )
    # A file's rows count once, as in an analysis of the file, unless something is drawn for each of them.
    is_exact = independent is not None and not scenario.recoding
    subjects = population(scenario, least=1) if is_exact else population(scenario)
    has_effect = bool(scenario.arms) and not set(scenario.treatment_terms) & _drawn_terms(scenario)
    samples = observe(fitted, subjects, arms=has_effect and not scenario.arm_probabilities)

    weights = None
    if scenario.arm_probabilities:
        weights = np.ascontiguousarray(level_probabilities(scenario, subjects).T[None])
    coefficients = _coefficients(fitted, samples, weights)
    if scenario.arm_probabilities:
        shares = np.array(list(scenario.arm_probabilities.values()))
    elif has_effect:
        shares = completed_shares(samples, samples.y[:, None]).probabilities[0, 0]
    else:
        overall = np.bincount(samples.y[0], minlength=scenario.levels) / samples.y.size
        shares = np.tile(overall, (max(len(scenario.arms), 1), 1))
    return coefficients, _errors(fitted, samples) if scenario.generator else {}, shares


def _coefficients(scenario: Scenario, samples: Samples, weights: Floats | None) -> dict[str, float | None]:
    methods.prepare(["whole"])
    fit = maximise(checked(samples), weights=weights)
    status, terms = fit.status[0], scenario.outcome_terms
    if status not in (OK, SEPARATION):
        empty = np.flatnonzero(np.bincount(samples.y[0], minlength=scenario.levels) == 0).tolist()
        cause = {
            EMPTY_LEVEL: f"nobody has the level coded {listing(empty)}. Check scenario.levels",
            SINGULAR: f"its terms ({listing(scenario.fitted_outcome)}) are collinear. Leave one out",
        }.get(status, "the fit does not converge. Simplify scenario.fitted.outcome")
        raise DataError(f"The outcome model has no true values, because in the whole population {cause}.")
    values = zip(terms, fit.stopped_at[0].tolist(), fit.diverging[0], strict=True)
    return {term: None if diverges else round(value, DECIMALS) + 0.0 for term, value, diverges in values}


def _errors(scenario: Scenario, pooled: Samples) -> dict[str, float]:
    """From the spread between parts of whole data sets, which allows for a generator's sites."""
    y = pooled.y.reshape(PARTS, -1)
    x = pooled.x.reshape(-1, *y.shape).swapaxes(0, 1)
    fits = maximise(checked(Samples(y, scenario.levels, x, x[:, :0], x[:, :0])))
    if (fits.status != OK).any():
        return {}
    errors = fits.stopped_at.std(axis=0, ddof=1) / np.sqrt(PARTS)
    return dict(zip(scenario.outcome_terms, errors.round(DECIMALS).tolist(), strict=True))


def _drawn_terms(scenario: Scenario) -> set[str]:
    """Where the response comes with its row, the terms that are drawn with no regard to that row."""
    drawn: set[str] = set()
    names = set()
    for each in scenario.covariates if scenario.outcome_column else ():
        if isinstance(each, Product):
            is_drawn = set(each.factors) <= drawn
        elif isinstance(each, Lookup):
            is_drawn = each.parent in names
        elif isinstance(each, FileColumn):
            is_drawn = scenario.shuffles_treatment and each == scenario.treatment_covariate
        else:
            is_drawn = True
        if is_drawn:
            names.add(each.name)
            drawn.update(each.terms)
    return drawn


def _independent_terms(scenario: Scenario) -> set[str] | None:
    """The terms whose truth is exactly 0, if the file's rows alone give that of all others; or else None.

    A drawn term's score has a mean of 0, and so has that of its product with a fitted column.
    """
    if not scenario.outcome_column:
        return None
    drawn = _drawn_terms(scenario)
    independent = set(drawn)
    for each in scenario.covariates:
        if isinstance(each, Product) and each.name not in drawn and set(each.factors) & independent:
            others = [factor for factor in each.factors if factor not in drawn]
            is_simple = len(others) == 1 and others[0] in set(scenario.fitted_outcome) - independent
            if each.name in scenario.fitted_outcome and not is_simple:
                return None
            independent.add(each.name)
    return independent
