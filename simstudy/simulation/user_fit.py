"""Calling a user's estimator, and checking what it returns."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np

from simstudy.design.streams import standalone
from simstudy.model.arrays import Floats
from simstudy.model.confidence import CONFIDENCE, normal_quantile
from simstudy.model.fits import Fit
from simstudy.model.sample import Sample
from simstudy.model.status import STATUSES, USABLE
from simstudy.simulation.results import COLUMNS


def fit_users(
    function: Callable[..., Any],
    options: Mapping[str, Any],
    sample: Sample,
    rng: np.random.Generator,
    confidence: float = CONFIDENCE,
) -> tuple[str, Floats, Floats]:
    """The fit's status, its COLUMNS by outcome term, and its covariance or NaN. Exceptions propagate."""
    returned = _as_mapping(function(_visible_copy(sample), standalone(rng), **options))
    terms = sample.levels - 1 + sample.x.shape[1]
    status = returned.get("status", "ok")
    if status not in STATUSES:
        raise ValueError(f"it returned the status {status!r}, which is not one of {', '.join(STATUSES)}")
    if status not in USABLE:
        return status, np.full((len(COLUMNS), terms), np.nan), np.full((terms, terms), np.nan)
    values = _checked_columns(returned, terms, confidence)
    if returned.get("covariance") is None:
        return status, values, np.full((terms, terms), np.nan)
    covariance = np.asarray(returned["covariance"], dtype=float)
    if covariance.shape != (terms, terms) or not np.isfinite(covariance).all():
        raise ValueError(f"its covariance must be a {terms} × {terms} matrix of finite numbers")
    if not np.allclose(covariance.diagonal(), values[COLUMNS.index("se")] ** 2, rtol=1e-3, atol=0):
        raise ValueError("the diagonal of its covariance must hold the squares of its standard errors")
    return status, values, covariance


def _checked_columns(returned: Mapping[str, Any], terms: int, confidence: float) -> Floats:
    def column(name: str) -> Floats:
        if name not in returned:
            raise ValueError(f"it returned no {name}")
        values = np.atleast_1d(np.asarray(returned[name], dtype=float))
        if values.shape != (terms,):
            raise ValueError(
                f"its {name} must be {terms} numbers (intercepts, then slopes), not of shape {values.shape}"
            )
        return values

    estimate, se = column("estimate"), column("se")
    if not (np.isfinite(estimate).all() and np.isfinite(se).all() and (se >= 0).all()):
        raise ValueError(
            "it returned an estimate or standard error that is not finite, or a negative standard error"
        )
    if "lower" not in returned and "upper" not in returned:
        half_width = normal_quantile(confidence) * se
        return np.array([estimate, se, estimate - half_width, estimate + half_width])
    if confidence != CONFIDENCE:
        raise ValueError(f"it returned its own {CONFIDENCE:.0%} limits, where the level is {confidence:g}")
    lower, upper = column("lower"), column("upper")
    if not (lower <= upper).all():
        raise ValueError("it returned an interval that is NaN or upside down")
    return np.array([estimate, se, lower, upper])


def _visible_copy(sample: Sample) -> Sample:
    """A copy, so that the other methods are not disturbed, and without the deleted responses."""
    copy = Sample(sample.y.copy(), sample.levels, sample.x.copy(), sample.z.copy(), sample.predictors.copy())
    return replace(copy, earlier=deepcopy(sample.earlier), arms=deepcopy(sample.arms))


def _as_mapping(returned: Any) -> Mapping[str, Any]:
    if isinstance(returned, Fit):
        return vars(returned)
    if isinstance(returned, Mapping):
        if extra := set(returned) - {*COLUMNS, "status", "covariance"}:
            raise ValueError(f"it returned the unknown key {extra.pop()!r}")
        return returned
    if isinstance(returned, tuple | list) and len(returned) in (2, 4):
        return dict(zip(COLUMNS, returned, strict=False))
    raise ValueError(f"it must return (estimate, se) or a dict of them, not {type(returned).__name__}")
