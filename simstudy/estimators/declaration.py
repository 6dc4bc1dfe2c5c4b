"""How a method declares its options, its version and what it can do."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any, Protocol

from simstudy.errors import SettingsError
from simstudy.kernels.solver import SOLVER
from simstudy.model.fits import Fits


class Option(Protocol):
    @property
    def default(self) -> Any: ...

    def checked(self, value: Any, name: str) -> Any:
        """The value in its stored form, or a SettingsError that starts with `name`."""


@dataclass(frozen=True)
class WholeNumber:
    default: int
    least: int
    most: int

    def checked(self, value: Any, name: str) -> int:
        if (
            isinstance(value, bool)
            or not isinstance(value, Integral)
            or not self.least <= int(value) <= self.most
        ):
            raise SettingsError(
                f"{name} must be a whole number from {self.least} to {self.most}, not {value!r}."
            )
        return int(value)


@dataclass(frozen=True)
class Number:
    default: float
    least: float
    most: float
    above_least: bool = False  # whether `least` itself is refused

    def checked(self, value: Any, name: str) -> float:
        number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
        if not self.least <= number <= self.most or (self.above_least and number == self.least):
            lowest = f"above {self.least:g} and up" if self.above_least else f"from {self.least:g}"
            raise SettingsError(f"{name} must be a number {lowest} to {self.most:g}, not {value!r}.")
        return number


@dataclass(frozen=True)
class Choice:
    choices: tuple[str, ...]  # the default first

    @property
    def default(self) -> str:
        return self.choices[0]

    def checked(self, value: Any, name: str) -> str:
        if value not in self.choices:
            raise SettingsError(f"{name} must be {' or '.join(self.choices)}, not {value!r}.")
        return str(value)


IMPUTATIONS = WholeNumber(5, 2, 1000)
DONORS = WholeNumber(5, 1, 1000)


@dataclass(frozen=True)
class Method:
    """A built-in method. Its module loads no compiler and no scipy until it is asked to fit."""

    name: str
    label: str
    fit: Callable[..., Fits]  # (CheckedSamples, Streams, **options)
    options: Mapping[str, Option] = field(default_factory=dict)
    # Raise it whenever the method's numbers change, so that stored runs are not added to.
    version: int = 1
    kernels: tuple[str, ...] = (SOLVER,)  # the compiled entry points that it calls, as "module:name"
    load: Callable[[], object] | None = None  # imports what else it needs, or raises a SettingsError
    cost: float = 1.0  # the time of a fit at the default options, roughly, as a multiple of `em`'s
    for_trials: bool = True  # False if it is for simulations only
    models_missingness: bool = False  # its fits hold the missingness model's parameters too
    uses_path: bool = False  # it rests on the path over α_y
    uses_arms: bool = False  # it reads `Sample.arms`
    maximises_likelihood: bool = False  # with no penalty, and with Wald's intervals
    penalised: bool = False  # its estimates stay finite under separation
    description: str = ""  # for a trial's report, where it follows the label

    @property
    def imputes(self) -> bool:
        return "imputations" in self.options

    @property
    def defaults(self) -> dict[str, Any]:
        return {name: option.default for name, option in self.options.items()}

    def checked_options(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """The options with the defaults filled in."""
        options = self.defaults
        for name, value in given.items():
            if name not in options:
                raise SettingsError(
                    f"{self.name} has no option {name!r}; it has: {', '.join(options) or 'none'}."
                )
            options[name] = self.options[name].checked(value, f"{self.name}'s {name}")
        return options
