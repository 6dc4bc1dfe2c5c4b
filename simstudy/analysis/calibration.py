"""`analyze --check`: how each method fares in trials like this one.

A simulated trial has this trial's subjects and covariates, in memory only. Its responses, and who is missing,
are drawn from both models as they are fitted with α_y fixed. The fits are those of any other simulation.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

from simstudy.analysis.fitting import COMPLETERS
from simstudy.analysis.settings import Options, in_model_order
from simstudy.design.streams import data_streams, method_streams
from simstudy.errors import DataError
from simstudy.estimators import methods, profile
from simstudy.inference.modes import best, fixed_at
from simstudy.model.arrays import Floats, Ints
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
MOST_IN_BATCH = 50  # so that several workers have a batch each

Batch = tuple[float, range]  # α_y and the replicates
FittedBatch = tuple[Batch, list[Replicates]]


def truths(trial: Trial) -> dict[float, Floats]:
    """Both models' parameters, at α_y = 0 and at the ends and the highest point of its profile interval."""
    if not trial.slopes:
        raise DataError("--check measures the odds ratios, and the formula has no covariate.")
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


def draw(trial: Trial, parameters: Floats, seed: int, reps: range) -> Ints:
    """[replicate, subject] the responses. There are no earlier visits, for which we have no model."""
    sample, blocks, stream = trial.sample, trial.sample.blocks, data_streams(seed, trial.n, reps)
    noise = np.array([stream(i).logistic(size=(2, trial.n)) for i in range(len(reps))])
    y = drawn_levels(parameters[blocks.intercepts], sample.x @ parameters[blocks.slopes], noise[:, 0])
    if trial.n_missing:
        linear, response_term = sample.z @ parameters[blocks.alpha_z], parameters[blocks.alpha_y] * y
        y[noise[:, 1] < missingness_log_odds(parameters[blocks.alpha_0], linear, response_term)] = MISSING
    return y


def check(
    trial: Trial,
    options: Mapping[str, Options],
    parameters: Mapping[float, Floats],
    reps: int,
    seed: int,
    run: Callable[[Callable[[Batch], FittedBatch], list[Batch]], Iterable[FittedBatch]] = map,
) -> pd.DataFrame:
    """A row for each α_y, method and slope. `run` is like `map`, but may give its results in any order."""
    estimators = [Estimator.built_in(name, in_model_order(trial, own)) for name, own in options.items()]
    size = min(max(1, BATCH_VALUES // (trial.n * trial.slopes.stop)), MOST_IN_BATCH)
    ranges = [range(reps)[first : first + size] for first in range(0, reps, size)]
    fit_batch = partial(_fit_batch, trial, estimators, parameters, seed)
    fitted = dict(run(fit_batch, list(product(parameters, ranges))))
    terms, rows = trial.parameters().term, []
    for alpha_y, truth in parameters.items():
        parts = [part for batch in ranges for part in fitted[alpha_y, batch]]
        for method in options:
            results = [part.methods[method] for part in parts]
            failed = sum(int((~each.usable).sum()) for each in results)
            for k in trial.slopes:
                estimate, se, lower, upper = np.hstack([each.usable_fits(terms[k]) for each in results])
                found = measures.performance(estimate, se, lower, upper, truth[k])
                found["failure_rate"] = measures.proportion(failed / reps, reps)
                numbers = [number for name in MEASURES for number in found[name]]
                rows.append((alpha_y, method, terms[k], truth[k], reps, failed, *numbers))
    return pd.DataFrame(rows, columns=COLUMNS)


def _fit_batch(
    trial: Trial, estimators: Sequence[Estimator], parameters: Mapping[float, Floats], seed: int, batch: Batch
) -> FittedBatch:
    alpha_y, reps = batch
    return batch, list(_fits(trial, draw(trial, parameters[alpha_y], seed, reps), estimators, seed, reps))


def _fits(
    trial: Trial, y: Ints, estimators: Sequence[Estimator], seed: int, reps: range
) -> Iterator[Replicates]:
    """An analysis drops a level that nobody has, so the replicates are grouped by the levels they have."""
    held = (y[:, :, None] == np.arange(len(trial.levels))).any(axis=1)
    for pattern in np.unique(held, axis=0):
        rows, levels = np.flatnonzero((held == pattern).all(axis=1)), max(2, int(pattern.sum()))
        codes, same = (
            np.where(y[rows] == MISSING, MISSING, pattern.cumsum()[y[rows]] - 1),
            trial.checked.repeated(len(rows)),
        )
        samples = Samples(codes, levels, same.x, same.z, same.predictors, arms=same.arms)
        terms = trial.parameters().term[[*range(levels - 1), *trial.slopes]]
        streams = partial(method_streams, seed, trial.n, [reps[row] for row in rows])
        yield fit_samples(samples, estimators, streams, {OUTCOME: tuple(terms)})
