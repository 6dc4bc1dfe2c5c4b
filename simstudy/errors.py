"""The library's exceptions and its warning, and the check of a whole number that every setting shares."""

import re
import reprlib
from contextlib import suppress
from numbers import Integral
from typing import Any


class SimstudyError(Exception):
    """The base class of every error that the user can correct. Its message names the cause.

    Examples
    --------
    >>> import simstudy
    >>> try:
    ...     simstudy.simulate("miss25", reps=0)
    ... except simstudy.SimstudyError as error:
    ...     print(error)
    reps must be a whole number from 1 to 1,000,000, not 0.
    """


class SettingsError(SimstudyError, ValueError):
    """A setting, argument or scenario that cannot be used. It is also a `ValueError`.

    Examples
    --------
    >>> import simstudy
    >>> simstudy.simulate("absent.yaml")
    Traceback (most recent call last):
    simstudy.errors.SettingsError: There is no scenario file absent.yaml.
    """


class DataError(SimstudyError, ValueError):
    """A data file, column or formula that cannot be analysed. It is also a `ValueError`.

    Examples
    --------
    >>> import simstudy
    >>> simstudy.fit("pain ~ age", simstudy.synthetic_trial())
    Traceback (most recent call last):
    simstudy.errors.DataError: ...pain...
    """


class StoreError(SimstudyError):
    """A run's folder that cannot be read, written or added to.

    Examples
    --------
    >>> import simstudy
    >>> simstudy.load("absent")
    Traceback (most recent call last):
    simstudy.errors.StoreError: absent holds no ...
    """


class SimstudyWarning(UserWarning):
    """A warning that a result was returned but may mislead.

    Examples
    --------
    To stop at the first such warning:

    >>> import warnings
    >>> import simstudy
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", simstudy.SimstudyWarning)
    ...     trial = simstudy.synthetic_trial()
    """


def whole_number(value: Any, name: str, least: int, most: int | None = None) -> int:
    """The value as an int, or an error that starts with `name`. It may be written as text, or as 1e5."""
    number = value
    if isinstance(value, str) and re.fullmatch(r"[0-9]{1,30}", value.strip()):
        number = int(value)  # exactly, because a seed may have more digits than a float
    elif isinstance(value, float | str):
        with suppress(ValueError):
            number = int(float(value)) if float(value).is_integer() else value
    is_whole = isinstance(number, Integral) and not isinstance(number, bool)
    if not is_whole or number < least or (most is not None and number > most):
        allowed = f", {least:,} or more" if most is None else f" from {least:,} to {most:,}"
        raise SettingsError(f"{name} must be a whole number{allowed}, not {reprlib.repr(number)}.")
    return int(number)
