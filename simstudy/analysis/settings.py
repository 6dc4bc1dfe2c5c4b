"""The methods and options of an analysis, checked before any fit."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Integral
from typing import Any

from simstudy.errors import SettingsError
from simstudy.estimators import mi_ordinal
from simstudy.estimators.catalogue import METHODS, TRIAL_METHODS
from simstudy.estimators.declaration import IMPUTATIONS
from simstudy.remarks import listing, option
from simstudy.trial.data import Trial

Options = Mapping[str, Any]  # of one method


def checked_options(method: Any, given: Any, imputations: object, seed: object) -> Options:
    """The method's options with the defaults filled in. Its own `imputations` beats the general setting."""
    if method not in TRIAL_METHODS:
        why = " It is for simulations only." if method in tuple(METHODS) else ""
        raise SettingsError(
            f"There is no method {method!r} for a trial.{why} Choose from {listing(TRIAL_METHODS)}."
        )
    if isinstance(seed, bool) or not isinstance(seed, Integral) or int(seed) < 0:
        raise SettingsError(f"{option('seed')} must be a whole number, 0 or more, not {seed!r}.")
    if not isinstance(given, Mapping | None):
        raise SettingsError(f'options must be a dict, such as {{"prior_sd": 3}}, not {given!r}.')
    general = {"imputations": IMPUTATIONS.checked(imputations, option("imputations"))}
    return METHODS[method].checked_options({**(general if METHODS[method].imputes else {}), **(given or {})})


def takes_deltas(options: Options) -> bool:
    return "delta" in options


def in_model_order(trial: Trial, options: Options) -> Options:
    """The options for `trial.sample`. A delta and the worst end mean the same for either direction."""
    if not takes_deltas(options):
        return options
    if trial.sample.arms:
        mi_ordinal.shifts_by_arm(options["delta"], trial.sample.arms.names)  # refuses an unknown arm
    elif options["delta"] or options["strategy"] == "copy_reference":
        what = "A delta" if options["delta"] else "The strategy copy_reference"
        raise SettingsError(f"{what} needs {option('treatment')}, the column of the arms.")
    return mi_ordinal.for_reversed_levels(options) if trial.direction == "lower" else options
