"""`analyze --check`: how each method fares in trials like this one.

A simulated trial has this trial's subjects and covariates, in memory only. Its responses, and who is missing,
are drawn from both models as they are fitted with α_y fixed. The fits are those of any other simulation.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import pandas as pd

from simstudy.analysis.fitting import COMPLETERS
from simstudy.analysis.settings import Options, in_model_order
from simstudy.design.streams import data_streams, method_streams
from simstudy.errors import DataError
from simstudy.estimators import methods, profile
from simstudy.inference.modes import best, fixed_at
from simstudy.model.arrays import Floats
from simstudy.model.probabilities import drawn_levels, missingness_log_odds
from simstudy.model.sample import MISSING, Samples
from simstudy.model.status import USABLE
from simstudy.simulation import measures
from simstudy.simulation.estimator import Estimator
from simstudy.simulation.fitting import fit_samples
from simstudy.simulation.results import OUTCOME, Replicates
from simstudy.simulation.simulation import BATCH_VALUES
from simstudy.trial.data import Trial

MEASURES = ("coverage", "bias", "failure_rate")
COLUMNS = ["alpha_y", "method", "term", "truth", "reps", "failed"]
COLUMNS += [column for name in MEASURES for column in (name, f"{name}_mcse")]
OPEN_SPAN = 6.0  # how far to go on a side where the data set α_y no limit


def truths(trial: Trial) -> dict[float, Floats]:
    """Both models' parameters, at α_y = 0 and at the ends and the highest point of its profile interval."""
    highest, values = methods.fit(profile.METHOD.name, trial.checked), [0.0]
    if trial.n_missing:
        lower, estimate, upper = (
            each[trial.alpha_y] for each in (highest.lower, highest.estimate, highest.upper)
        )
        known = [value for value in (lower, estimate, upper) if math.isfinite(value)]
        reach = OPEN_SPAN / (len(trial.levels) - 1)
        ends = [] if math.isfinite(lower) else [min([0, *known]) - reach]
        ends += [] if math.isfinite(upper) else [max([0, *known]) + reach]
        values += [round(float(value), 2) for value in known + ends]
    fits = {
        value: best(fixed_at(trial.sample, trial.alpha_y, value, start) for start in (None, highest))
        for value in sorted(set(values))
    }
    for fit in (methods.fit(COMPLETERS, trial.checked), *fits.values()):
        if fit.status not in USABLE:
            raise DataError(f"--check has no model to simulate from, because its fit ended as {fit.status}.")
    return {value: fit.stopped_at for value, fit in fits.items()}


def draw(trial: Trial, parameters: Floats, seed: int, reps: range) -> Samples:
    """Trials with these parameters. They have no earlier visits, for which there is no model."""
    sample, blocks, stream = trial.sample, trial.sample.blocks, data_streams(seed, trial.n, reps)
    noise = np.array([stream(i).logistic(size=(2, trial.n)) for i in range(len(reps))])
    y = drawn_levels(parameters[blocks.intercepts], sample.x @ parameters[blocks.slopes], noise[:, 0])
    if trial.n_missing:
        linear, response_term = sample.z @ parameters[blocks.alpha_z], parameters[blocks.alpha_y] * y
        y[noise[:, 1] < missingness_log_odds(parameters[blocks.alpha_0], linear, response_term)] = MISSING
    same = trial.checked.repeated(len(reps))
    return Samples(y, same.levels, same.x, same.z, same.predictors, arms=same.arms)


def check(
    trial: Trial,
    options: Mapping[str, Options],
    parameters: Mapping[float, Floats],
    reps: int,
    seed: int,
    advance: Callable[[int], object] = lambda count: None,
) -> pd.DataFrame:
    """A row for each α_y, method and term of the outcome model. `advance` is told of each batch's size."""
    estimators = [Estimator.built_in(name, in_model_order(trial, own)) for name, own in options.items()]
    terms = tuple(trial.parameters().term[trial.sample.blocks.outcome])
    size, rows = max(1, BATCH_VALUES // (trial.n * len(terms))), []
    for alpha_y, truth in parameters.items():
        batches = []
        for first in range(0, reps, size):
            batch = range(reps)[first : first + size]
            streams = partial(method_streams, seed, trial.n, batch)
            batches.append(
                fit_samples(draw(trial, truth, seed, batch), estimators, streams, {OUTCOME: terms})
            )
            advance(len(batch))
        for method, results in Replicates.joined(batches).methods.items():
            failed = int((~results.usable).sum())
            for term, value in zip(terms, truth, strict=False):
                estimate, se, lower, upper = results.usable_fits(term)
                found = measures.performance(estimate, se, lower, upper, value)
                found["failure_rate"] = measures.proportion(failed / reps, reps)
                numbers = [number for name in MEASURES for number in found[name]]
                rows.append((alpha_y, method, term, value, reps, failed, *numbers))
    return pd.DataFrame(rows, columns=COLUMNS)
