"""A user's generator: its keys in a scenario, calling it, and reading the data frames that it returns."""

from __future__ import annotations

import os
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from simstudy.design import checks
from simstudy.design.covariates import FileColumn
from simstudy.design.streams import population_streams, standalone
from simstudy.design.user_code import UserFunction, plain
from simstudy.design.visits import MAX_VISITS
from simstudy.errors import DataError, SettingsError, whole_number
from simstudy.model.arrays import Bools, Floats, Ints
from simstudy.model.sample import MISSING, NO_EVENT
from simstudy.remarks import listing, quoted, shown

if TYPE_CHECKING:
    import pandas as pd

KEY = "scenario.generator"
POPULATION_N = 1_200  # subjects in each data set of the population; divisible by the usual numbers of groups
PILOTS = 10  # data sets from which the columns' types and levels are learnt
MAX_REASONS = 100

# The functions that this process has loaded and checked, by target and version.
_FUNCTIONS: dict[tuple[str, str], Callable[..., Any]] = {}


class Generated(NamedTuple):
    """One data set as arrays, or several along a new first axis."""

    draws: Floats  # [column, subject] each value, or the position of its group
    responses: Ints  # [visit, subject] the last before deletion; an earlier one may be MISSING
    deleted: Bools  # [subject] whether the generator deleted the last response
    reasons: Ints  # [subject] positions in `Generator.reasons`, or NO_EVENT


class _WrongFrame(Exception):
    """What is wrong with a data frame. `Generator.naming` adds the replicate."""


@dataclass(frozen=True)
class Generator:
    code: UserFunction = field(hash=False)
    null_options: Mapping[str, Any] | None = field(hash=False)  # that take the treatment's effect away
    response: str
    levels: int
    earlier: tuple[str, ...]
    reason: str | None

    # These are learnt from the pilot data sets.
    population_n: int = POPULATION_N
    deletes: bool = False  # whether it brings its own missingness
    reasons: tuple[str, ...] = ()
    pilot_hash: str = ""  # tells two functions apart that differ only in data that no fingerprint covers

    @property
    def full(self) -> str:
        """The column that holds the response before the generator deleted any."""
        return f"{self.response}_full"

    def design(self) -> dict[str, Any]:
        """The scenario's keys that decide which data it gives."""
        columns = {"response": self.response, "earlier": list(self.earlier), "reason": self.reason}
        given = {key: value for key, value in columns.items() if value}
        return {"generator": self.code.identity(), "levels": self.levels, **given}

    def spec(self) -> dict[str, Any]:
        keys = self.code.settings()
        if self.null_options is not None:
            keys["_null_"] = dict(self.null_options)
        learnt = {
            "population_n": self.population_n,
            "deletes": self.deletes,
            "reasons": list(self.reasons),
            "pilot_hash": self.pilot_hash,
        }
        return {**keys, "_found_": {**self.code.record(), **learnt}}

    def as_installed(self) -> Generator:
        return replace(self, code=self.code.as_installed())

    def without_effect(self) -> Generator:
        options = {**self.code.options, **(self.null_options or {})}
        return replace(self, code=replace(self.code, options=options))

    def load(self) -> Callable[..., Any]:
        """The function, which must still be the one that the run began with."""
        code = self.code
        code.check_files()
        if code.function is not None:
            return code.function
        if (code.target, code.version) not in _FUNCTIONS:
            if code.as_installed().version != code.version:
                raise SettingsError(
                    f"The generator {code.target} has changed since this run began, so it would give other "
                    "data. Restore it, or start a new run with another `out`."
                )
            _FUNCTIONS[code.target, code.version] = code.load()
        return _FUNCTIONS[code.target, code.version]

    @contextmanager
    def naming(self, rep: int, n: int, in_population: bool = False) -> Iterator[None]:
        """Turn a fault of a data set into an error that says which one it is."""
        try:
            yield
        except _WrongFrame as fault:
            where = f"replicate {rep} of n = {n:,}"
            if in_population:
                where += " (drawn before the run, for the true values)"
            message = f"The generator {self.code.target} failed in {where}: {str(fault).rstrip('.')}."
            raise DataError(message) from fault.__cause__

    def frame(self, function: Callable[..., Any], n: int, rng: np.random.Generator) -> pd.DataFrame:
        """Call the loaded function, inside `naming`."""
        import pandas as pd

        try:
            frame = function(n, standalone(rng), **self.code.options)
        except MemoryError:
            raise
        except (Exception, SystemExit) as error:
            raise _WrongFrame(_cause(error)) from error
        if not isinstance(frame, pd.DataFrame):
            raise _WrongFrame(f"it returned {type(frame).__name__}, and must return a pandas DataFrame")
        if len(frame) != n:
            raise _WrongFrame(f"its data frame has {len(frame):,} rows, and needs one for each subject")
        if not frame.columns.is_unique:
            twice = frame.columns[frame.columns.duplicated()][0]
            raise _WrongFrame(f"its data frame has two columns called {twice}")
        return frame

    def read(self, frame: pd.DataFrame, columns: Sequence[FileColumn], keeps_earlier: bool) -> Generated:
        """Inside `naming`. With `keeps_earlier`, every earlier response must be there."""
        draws = np.empty((len(columns), len(frame)))
        for position, each in enumerate(columns):
            draws[position] = _covariate(frame, each)
        *earlier, last = (self._codes(frame, name) for name in (*self.earlier, self.response))
        deleted = last == MISSING
        if self.deletes:
            observed, last = last, self._codes(frame, self.full)
            if (last == MISSING).any():
                raise _WrongFrame(f"{self.full} has missing values, and must hold every subject's response")
            if (last != observed)[~deleted].any():
                raise _WrongFrame(f"{self.response} differs from {self.full} where it is not missing")
        elif deleted.any():
            raise _WrongFrame(
                f"{self.response} has missing values. A generator that deletes responses must also return "
                f"{self.full}, the responses before deletion, in every data set"
            )
        elif keeps_earlier and any((y == MISSING).any() for y in earlier):
            raise _WrongFrame(
                "an earlier visit has missing values, but the scenario's missingness model decides who "
                f"leaves. Return complete visits, or delete {self.response} too and return {self.full}"
            )
        reasons = np.full(len(frame), NO_EVENT)
        if self.reason:
            reasons = _positions(frame, self.reason, self.reasons, "Make it a pandas Categorical", NO_EVENT)
        return Generated(draws, np.array([*earlier, last]), deleted, reasons)

    def population_frames(self, count: int) -> Iterator[tuple[int, pd.DataFrame]]:
        """The first data sets of the population, which depend on neither the run's seed nor its n."""
        function, stream = self.load(), population_streams(range(count))
        for rep in range(count):
            with self.naming(rep, self.population_n, in_population=True):
                frame = self.frame(function, self.population_n, stream(rep))
            yield rep, frame

    def _codes(self, frame: pd.DataFrame, name: str) -> Ints:
        values = _numbers(frame, name)
        is_missing = np.isnan(values)
        is_wrong = ~is_missing & (values != np.clip(np.rint(values), 0, self.levels - 1))
        if is_wrong.any():
            raise _WrongFrame(
                f"{name} has the value {shown(values[is_wrong][0])}, and its {self.levels} levels "
                f"must be coded 0 to {self.levels - 1}"
            )
        return np.where(is_missing, MISSING, values).astype(np.int64)


@dataclass(frozen=True)
class Pilot:
    """The first data sets of a generator, as the source of a scenario's columns."""

    generator: Generator
    frames: Sequence[pd.DataFrame]
    name = "the generator's data frame"
    key = KEY

    def present(self, required: tuple[str, ...], optional: tuple[str, ...]) -> list[str]:
        return list(optional)  # it has every covariate, since none is drawn beside it

    def read(self, names: tuple[str, ...]) -> pd.DataFrame:
        """These columns of all the data sets, as floats or categoricals."""
        import pandas as pd

        columns = {}
        for name in names:
            values = pd.concat(self._each(name), ignore_index=True)
            if values.dtype.kind in "biuf":
                columns[name] = values.astype(float)
            elif isinstance(values.dtype, pd.CategoricalDtype):  # whose order its author has chosen
                columns[name] = values.cat.remove_unused_categories().cat.as_ordered()
            else:
                columns[name] = values.astype("category")
            if columns[name].nunique() < 2:
                raise DataError(f"{KEY}: {name} does not vary in the data of {self.generator.code.target}.")
        return pd.DataFrame(columns)

    def reasons(self, name: str) -> tuple[str, ...]:
        import pandas as pd

        values = pd.concat(self._each(name), ignore_index=True).astype("category")
        reasons = tuple(dict.fromkeys(filter(None, map(_label, values.cat.categories))))
        if len(reasons) > MAX_REASONS:
            raise DataError(
                f"scenario.reason: {name} has more than {MAX_REASONS} values, which is the limit."
            )
        return reasons

    def _each(self, name: str) -> Iterator[pd.Series]:
        for rep, frame in enumerate(self.frames):
            with self.generator.naming(rep, len(frame), in_population=True):
                column = _column(frame, name)
            yield column


def generator_keys(value: Any) -> dict[str, Any]:
    """`generator` in its long form, which has room for the keyword arguments."""
    if isinstance(value, str) or callable(value):
        return {"_target_": value}
    checks.mapping(value, KEY)
    return dict(value or {})  # with its nulls, which remove a keyword argument that is inherited


def stored_generator(spec: Mapping[str, Any], response: str, levels: int) -> Generator:
    """From a stored run, without loading the user's code."""
    keys = spec["generator"]
    found = keys["_found_"]
    code = UserFunction.from_record(found, KEY)
    generator = Generator(code, keys.get("_null_"), response, levels, *_visit_columns(spec, response))
    return replace(
        generator,
        population_n=found["population_n"],
        deletes=found["deletes"],
        reasons=tuple(found["reasons"]),
        pilot_hash=found["pilot_hash"],
    )


def try_generator(spec: Mapping[str, Any], response: str, levels: int, folders: Sequence[Path]) -> Pilot:
    """Load the generator that a scenario's keys name, and learn from its first data sets what it returns."""
    import pandas as pd

    keys = checks.mapping(spec["generator"], KEY)
    null_options = keys.pop("_null_", None)
    recorded = checks.mapping(keys.pop("_found_", None), KEY)  # a run's manifest may be used as a scenario
    beside = [*checks.listed(keys.pop("_folders_", [])), recorded.get("folder")]
    folders = [Path(), *folders, *(Path(str(folder)) for folder in beside if folder)]
    code = UserFunction.parse(keys, KEY, ("n", "rng"), folders)
    if null_options is not None:
        null_options = plain(checks.mapping(null_options, f"{KEY}._null_"), f"{KEY}._null_")
        UserFunction.parse({**keys, **null_options}, KEY, ("n", "rng"), folders)  # to check their names
    _FUNCTIONS[code.target, code.version] = code.load()
    generator = Generator(code, null_options, response, levels, *_visit_columns(spec, response))

    try:
        frames = _pilot_frames(generator)
    except DataError:  # it may work only at the sizes that it was written for
        sizes = [whole_number(n, "scenario.n", 1, 1_000_000) for n in checks.listed(spec.get("n", []))]
        if not sizes:
            raise
        generator = replace(generator, population_n=max(sizes))
        frames = _pilot_frames(generator)

    pilot = Pilot(generator, frames)
    has_model = "missingness" in spec or "missing_rate" in spec
    deletes = generator.full in frames[0] and not has_model
    if has_model and any(frame[response].isna().any() for frame in frames if response in frame):
        raise SettingsError(
            f"The generator {code.target} deletes responses itself, so the scenario cannot have "
            "`missingness` or `missing_rate` too. Remove them, or return every response."
        )
    numbers = pd.concat(frames).select_dtypes(["number", "bool"])
    generator = replace(
        generator,
        deletes=deletes,
        reasons=pilot.reasons(generator.reason) if generator.reason else (),
        pilot_hash=f"{pd.util.hash_pandas_object(numbers).sum():x}" if numbers.size else "",
    )
    return replace(pilot, generator=generator)


def _pilot_frames(generator: Generator) -> list[pd.DataFrame]:
    frames = [frame.copy() for _, frame in generator.population_frames(PILOTS)]
    _, again = next(generator.population_frames(1))
    if not again.equals(frames[0]):
        raise SettingsError(
            f"The generator {generator.code.target} gave two different data sets from the same random "
            "numbers, so no replicate could be drawn again. Let it draw only from its argument `rng`."
        )
    return frames


def _visit_columns(spec: Mapping[str, Any], response: str) -> tuple[tuple[str, ...], str | None]:
    earlier = checks.distinct_texts(spec.get("earlier", []), "scenario.earlier")
    if len(earlier) >= MAX_VISITS:
        raise SettingsError(f"scenario.earlier gives more than {MAX_VISITS} visits, which is the limit.")
    reason = checks.text(spec["reason"], "scenario.reason") if "reason" in spec else None
    names = [*earlier, response, f"{response}_full", *filter(None, [reason])]
    checks.distinct_texts(names, "The scenario, with its keys earlier, response and reason,")
    return earlier, reason


def _cause(error: BaseException) -> str:
    """The exception in one line, with the line of the generator's own file at which it was raised."""
    text = " ".join(str(error).split())
    cause = f"{type(error).__name__}: {text[:300].rstrip('.')}" if text else type(error).__name__
    if calls := traceback.extract_tb(error.__traceback__)[1:]:
        own = [call for call in calls if call.filename == calls[0].filename][-1]
        cause += f" ({os.path.basename(own.filename)}, line {own.lineno})"
    return cause


def _column(frame: pd.DataFrame, name: str) -> pd.Series:
    if name not in frame.columns:
        raise _WrongFrame(f"its data frame has no column {name}. It has {listing(frame.columns) or 'none'}")
    return frame[name]


def _numbers(frame: pd.DataFrame, name: str) -> Floats:
    column = _column(frame, name)
    try:
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
            return column.to_numpy(float)
        return column.astype(object).to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        raise _WrongFrame(f"{name} must hold numbers, and is of type {column.dtype}") from None


def _covariate(frame: pd.DataFrame, covariate: FileColumn) -> Floats:
    name = covariate.column
    if groups := covariate.levels or tuple(map(shown, covariate.values or ())):
        advice = "The treatment's arms and a factor's levels must be the same in every data set"
        values = _positions(frame, name, groups, advice, np.nan)
    else:
        values = _numbers(frame, name)
    if not np.isfinite(values).all():
        raise _WrongFrame(f"the covariate {name} has missing or infinite values")
    return values


def _positions(frame: pd.DataFrame, name: str, groups: Sequence[str], advice: str, blank: float) -> Any:
    """Each subject's position in `groups`, and `blank` where the value is missing or empty."""
    import pandas as pd

    codes, distinct = pd.factorize(_column(frame, name).array)
    known = {"": blank, **{group: position for position, group in enumerate(groups)}}
    labels = [_label(value) for value in distinct.tolist()]
    for label in labels:
        if label not in known:
            raise _WrongFrame(
                f"{name} has the value {quoted(label)}, and its first data sets had only "
                f"{listing(groups, quote=True) or 'missing values'}. {advice}"
            )
    return np.array([*(known[label] for label in labels), blank])[codes]


def _label(value: Any) -> str:
    return shown(int(value) if isinstance(value, bool | np.bool_) else value).strip()
