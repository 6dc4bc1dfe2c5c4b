"""Rebuilding one replicate of a stored run."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from simstudy.design import checks
from simstudy.design.draw import Subjects, draw_subjects, observe
from simstudy.design.streams import method_streams
from simstudy.engine.request import Request
from simstudy.engine.store import Store
from simstudy.errors import SettingsError, SimstudyWarning, StoreError
from simstudy.estimators import methods
from simstudy.model.arrays import Floats
from simstudy.model.fits import Fit
from simstudy.model.sample import MISSING, Sample
from simstudy.model.status import STATUSES
from simstudy.simulation.estimator import Estimator
from simstudy.simulation.results import COLUMNS
from simstudy.simulation.user_fit import fit_users


@dataclass(frozen=True, repr=False)
class Replicate:
    """One replicate of a stored run, drawn and fitted again. `simstudy.replay` returns it.

    Attributes
    ----------
    n, rep : int
        The sample size, and the replicate's number.
    data : pandas.DataFrame
        A row per subject. For a response called `y`, the columns are the covariates' terms, `y_visit1` and so
        on if there are earlier visits, `y` (NaN where missing), and `y_full`, the response before deletion.
    sample : Sample
        The same data as the arrays that estimators are given.
    estimates : pandas.DataFrame
        Every method's fit: `method, model, term, estimate, se, lower, upper, status`.
    fits : dict of Fit
        For each built-in method: `status`, `covariance`, `loglik`, `iterations`, `stopped_at`, `diverging`,
        `largest_gradient` and `condition_number`.
    errors : dict of Exception
        What each method raised, with its traceback.

    Examples
    --------
    >>> import simstudy
    >>> replicate = simstudy.simulate(n=200, reps=2, methods=["cc"]).replay(n=200, rep=1)
    >>> replicate
    <Replicate 1 of n=200; cc: ok>
    >>> list(replicate.data)
    ['x1', 'x2', 'x3', 'x4', 'y', 'y_full']
    """

    n: int
    rep: int
    data: pd.DataFrame
    sample: Sample
    estimates: pd.DataFrame
    fits: Mapping[str, Fit]
    errors: Mapping[str, BaseException]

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
    rep = checks.whole_number(rep, "rep", 0, most - 1)

    scenario, seed = requests[-1].scenario, requests[-1].seed
    subjects = draw_subjects(scenario, seed, n, [rep])
    sample = observe(scenario, subjects, arms=bool(scenario.arms))[0]
    data = _as_frame(scenario.response, subjects, sample)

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
        except (Exception, SystemExit) as error:  # kept for the user to inspect
            errors[name] = error
            status, values = "error", np.full((len(COLUMNS), len(scenario.outcome_terms)), np.nan)
        _warn_if_changed(store, request, n, rep, name, status, values)
        rows += [(name, *term, *numbers, status) for term, numbers in zip(terms, values.T, strict=False)]
    estimates = pd.DataFrame(rows, columns=["method", "model", "term", *COLUMNS, "status"])
    return Replicate(n, rep, data, sample, estimates, fits, errors)


def _as_frame(response: str, subjects: Subjects, sample: Sample) -> pd.DataFrame:
    columns = [(term, column[0]) for term, column in subjects.columns.items()]
    if sample.earlier is not None:
        for visit, y in enumerate(sample.earlier.T, start=1):
            columns.append((f"{response}_visit{visit}", np.where(y == MISSING, np.nan, y)))
    columns.append((response, np.where(sample.y == MISSING, np.nan, sample.y)))
    # Joined as series, because a covariate may have one of these names.
    series = [pd.Series(values, name=name) for name, values in columns]
    return pd.concat([*series, pd.Series(sample.y_full, name=f"{response}_full")], axis=1)


def _fit(
    estimator: Estimator, sample: Sample, rng: np.random.Generator, fits: dict[str, Fit]
) -> tuple[str, Floats]:
    if estimator.method is None:
        return fit_users(estimator.code.load(), estimator.options, sample, rng)[:2]
    fit = fits[estimator.name] = methods.fit(estimator.method, sample, rng, **estimator.options)
    return fit.status, np.array([getattr(fit, column) for column in COLUMNS])


def _warn_if_changed(
    store: Store, request: Request, n: int, rep: int, method: str, status: str, values: Floats
) -> None:
    chunk = next(
        (each for each in store.chunks(request, n, range(rep, rep + 1)) if method in each.methods), None
    )
    if chunk is None:
        return
    (statuses, stored), position = chunk.fits(method), rep - chunk.start
    same = STATUSES[statuses[position]] == status and (
        status == "error" or np.allclose(stored[:, position], values, 1e-4, 1e-6, equal_nan=True)
    )
    if not same:
        message = f"{method} no longer gives the stored result: the estimator or a library has changed since."
        warnings.warn(message, SimstudyWarning, stacklevel=4)
