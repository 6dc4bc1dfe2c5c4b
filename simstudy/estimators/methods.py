"""Fit a method by name, to one sample or to a batch."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import fields
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from simstudy.errors import DataError, SettingsError, SimstudyError
from simstudy.estimators.catalogue import METHODS
from simstudy.model.fits import Fit, Fits
from simstudy.model.probabilities import level_probabilities, posterior_weights
from simstudy.model.sample import MISSING, Sample, Samples, Streams

__all__ = ["fit", "fit_many", "level_probabilities", "load_cached", "posterior_weights", "prepare"]

# Imputed responses held at once, so that many imputations do not multiply a batch's memory.
MAX_IMPUTED_VALUES = 4_000_000


def _home(method: str) -> tuple[ModuleType, str]:
    """The method's module and function. The module's KERNELS lists the entry points of each function."""
    if method not in METHODS:
        raise SettingsError(f"There is no method {method!r}; there are: {', '.join(METHODS)}.")
    module, _, name = METHODS[method].function.partition(":")
    return import_module(f"simstudy.estimators.{module}"), name


@cache
def _function(method: str) -> Callable[..., Fits]:
    """The method, with everything it needs loaded: a failure here is not the failure of one fit."""
    home, name = _home(method)
    if method == "mi_forest":
        home.import_miceforest()
    for entry_point in home.KERNELS[name]:
        entry_point.load()
    return getattr(home, name)


def load_cached(methods: Iterable[str]) -> bool:
    """Load the methods' kernels, as far as that takes no compiling. Returns whether all were loaded."""
    return all(each.load_cached() for home, name in map(_home, methods) for each in home.KERNELS[name])


def prepare(methods: Iterable[str]) -> None:
    """Compile the methods' kernels, or load them. Workers started afterwards find them in the cache."""
    for method in methods:
        if method in METHODS:
            _function(method)


def _for_kernels(samples: Samples) -> Samples:
    """Check what the kernels take on trust, and give the arrays the types that they are compiled for."""
    shape = samples.y.shape
    if not 2 <= samples.levels <= np.iinfo(np.int16).max or shape[1] == 0:
        raise DataError("A sample needs at least one subject and two levels.")
    x, z, predictors = (np.asarray(m, np.float64) for m in (samples.x, samples.z, samples.predictors))
    if any(m.ndim != 3 or m.shape[::2] != shape for m in (x, z, predictors)):
        raise DataError("The covariates and the responses have different numbers of subjects.")

    def codes(y: Any) -> Any:
        if y.shape != shape or y.dtype.kind not in "iu" or y.min() < MISSING or y.max() >= samples.levels:
            raise DataError(f"Responses must be whole numbers from 0 to {samples.levels - 1}, or {MISSING}.")
        return y.astype(np.int16)

    y_full = None if samples.y_full is None else codes(samples.y_full)
    return Samples(codes(samples.y), int(samples.levels), x, z, predictors, y_full)


def _in_halves(method: str, samples: Samples, streams: Streams, options: dict[str, Any]) -> Fits:
    half = len(samples) // 2
    first = _fit_guarded(method, samples.part(0, half), streams, options)
    second = _fit_guarded(method, samples.part(half, len(samples)), lambda i: streams(half + i), options)
    return Fits(*(np.concatenate([getattr(first, f.name), getattr(second, f.name)]) for f in fields(Fits)))


def _fit_guarded(method: str, samples: Samples, streams: Streams, options: dict[str, Any]) -> Fits:
    from simstudy.estimators.likelihood_methods import new_results, parameter_count, wald_fits

    function = _function(method)
    if len(samples) > 1 and samples.y.size * options.get("imputations", 1) > MAX_IMPUTED_VALUES:
        return _in_halves(method, samples, streams, options)
    try:
        return function(samples, streams, **options)
    except (SimstudyError, MemoryError):  # not this sample's doing, and not to be stored as its result
        raise
    except Exception:
        if len(samples) > 1:
            return _in_halves(method, samples, streams, options)
        return wald_fits(new_results(1, parameter_count(samples, METHODS[method].models_missingness)))


def fit_many(method: str, samples: Samples, streams: Streams, **options: Any) -> Fits:
    """Fit each sample. One whose fit raises gets the status `error`, and the others are unaffected."""
    return _fit_guarded(method, _for_kernels(samples), streams, options)


def fit(method: str, sample: Sample, rng: np.random.Generator | None = None, **options: Any) -> Fit:
    """Fit one sample. The methods that draw random numbers need `rng`."""

    def stream(_: int) -> np.random.Generator:
        if rng is None:
            raise SettingsError(f"{method} draws random numbers, and needs a generator.")
        return rng

    return _function(method)(_for_kernels(Samples.of(sample)), stream, **options)[0]
