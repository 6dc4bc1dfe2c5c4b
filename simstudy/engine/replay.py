"""Rebuilding one replicate of a stored run."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from simstudy.config.settings import MAX_REPS
from simstudy.design import checks
from simstudy.design.draw import draw_subjects, observe
from simstudy.design.streams import method_streams
from simstudy.engine.chunks import COLUMNS
from simstudy.engine.request import Request
from simstudy.engine.store import Store
from simstudy.errors import SettingsError, SimstudyWarning, StoreError
from simstudy.estimators import methods
from simstudy.model.arrays import Floats
from simstudy.model.fits import Fit
from simstudy.model.sample import MISSING, Sample
from simstudy.model.status import STATUSES
from simstudy.simulation.estimator import Estimator
from simstudy.simulation.user_fit import fit_users


@dataclass(frozen=True, repr=False)
class Replicate:
    """One replicate, drawn and fitted again."""

    n: int
    rep: int
    data: pd.DataFrame  # the terms, the response (NaN where missing), and `<response>_full` before deletion
    sample: Sample  # as the estimators are given it
    estimates: pd.DataFrame  # method, model, term, estimate, se, lower, upper, status
    fits: Mapping[str, Fit]  # of the built-in methods: covariance, log-likelihood, where the solver stopped
    errors: Mapping[str, BaseException]  # what a method raised, with its traceback

    def __repr__(self) -> str:
        endings = self.estimates.drop_duplicates("method")
        statuses = ", ".join(
            f"{m}: {status}" for m, status in zip(endings.method, endings.status, strict=True)
        )
        return f"<Replicate {self.rep} of n={self.n}; {statuses}>"


def rebuild(store: Store, n: int, rep: int) -> Replicate:
    requests = [entry.request for entry in store.entries()]
    if not requests:
        raise StoreError(f"{store.folder} holds no run with its store/ folder.")
    sizes = sorted({size for request in requests for size in request.sizes})
    if n not in sizes:
        raise SettingsError(f"{store.folder} has no n={n!r}; its sizes are {sizes}.")
    n, requests = int(n), [request for request in requests if n in request.sizes]
    most = max(request.max_reps if request.target_mcse else request.reps for request in requests)
    rep = checks.whole_number(rep, "rep", 0, min(most, MAX_REPS) - 1)

    scenario, seed = requests[-1].scenario, requests[-1].seed
    subjects = draw_subjects(scenario, seed, n, [rep])
    sample = observe(scenario, subjects)[0]
    data = pd.DataFrame({term: column[0] for term, column in subjects.columns.items()}, index=range(n))
    data[scenario.response] = np.where(sample.y == MISSING, np.nan, sample.y)
    data.insert(len(data.columns), f"{scenario.response}_full", sample.y_full, allow_duplicates=True)

    terms = [("outcome", term) for term in scenario.outcome_terms]
    terms += [("missingness", term) for term in scenario.missingness_terms]
    rows: list[tuple[Any, ...]] = []
    fits: dict[str, Fit] = {}
    errors: dict[str, BaseException] = {}
    latest = {method: request for request in requests for method in request.methods}
    for name, request in latest.items():
        estimator = request.estimators[request.methods.index(name)]
        try:
            status, values = _fit(estimator, sample, method_streams(seed, n, [rep], name)(0), fits)
        except (Exception, SystemExit) as error:  # seeing it is the point of a replay
            errors[name] = error
            status, values = "error", np.full((len(COLUMNS), len(scenario.outcome_terms)), np.nan)
        _warn_if_changed(store, request, n, rep, name, status, values)
        rows += [(name, *term, *numbers, status) for term, numbers in zip(terms, values.T, strict=False)]
    estimates = pd.DataFrame(rows, columns=["method", "model", "term", *COLUMNS, "status"])
    return Replicate(n, rep, data, sample, estimates, fits, errors)


def _fit(
    estimator: Estimator, sample: Sample, rng: np.random.Generator, fits: dict[str, Fit]
) -> tuple[str, Floats]:
    if estimator.target is not None:
        return fit_users(estimator.load(), estimator.options, sample, rng)
    fit = fits[estimator.name] = methods.fit(estimator.name, sample, rng, **estimator.options)
    return fit.status, np.array([getattr(fit, column) for column in COLUMNS])


def _warn_if_changed(
    store: Store, request: Request, n: int, rep: int, method: str, status: str, values: Floats
) -> None:
    chunk = next(
        (each for each in store.chunks(request, n, range(rep, rep + 1)) if method in each.methods), None
    )
    if chunk is None:
        return
    stored, position = chunk.results(method), rep - chunk.start
    same = STATUSES[stored.status[position]] == status and (
        status == "error" or np.allclose(stored.values[:, position], values, 1e-4, 1e-6, equal_nan=True)
    )
    if not same:
        message = f"{method} no longer gives the stored result: the estimator or a library has changed since."
        warnings.warn(message, SimstudyWarning, stacklevel=4)
