"""Reading the data frames that a user's generator returns."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from simstudy.design import checks
from simstudy.design.covariates import FileColumn
from simstudy.design.generator import Generator, WrongFrame
from simstudy.model.arrays import Bools, Floats, Ints
from simstudy.model.sample import MISSING, NO_EVENT
from simstudy.remarks import listing, quoted, shown

if TYPE_CHECKING:
    import pandas as pd


class Generated(NamedTuple):
    draws: Floats  # [data set, column, subject] each value, or the position of its group
    responses: Ints  # [data set, visit, subject] the last before deletion; an earlier one may be MISSING
    deleted: Bools  # [data set, subject] whether the generator deleted the last response
    reasons: Ints  # [data set, subject] positions in `Generator.reasons`, or NO_EVENT


class FrameReader:
    """Turns data frames into arrays. With `keeps_earlier`, every earlier response must be there.

    The columns are copied frame by frame, and then checked for all frames at once, which is quicker.
    """

    def __init__(self, generator: Generator, covariates: Sequence[FileColumn], keeps_earlier: bool) -> None:
        self.generator, self.keeps_earlier = generator, keeps_earlier
        self.covariates = [each.column for each in covariates]
        self.responses = [*generator.earlier, generator.response] + [generator.full] * generator.deletes
        self.names = [*self.covariates, *self.responses]
        self.groups = [*map(_Groups.of, covariates), *[None] * len(self.responses)]
        if generator.reason:
            self.names.append(generator.reason)
            self.groups.append(_Groups(generator.reasons, "Make it a pandas Categorical with every reason"))
        self.has_only_numbers = True

    def read(
        self, frames: Iterable[pd.DataFrame], n: int, reps: Sequence[int], in_population: bool = False
    ) -> Generated:
        table = np.empty((len(reps), len(self.names), n))
        for rep, frame, own in zip(reps, frames, table, strict=True):
            with self.generator.naming(rep, n, in_population):
                self._copy(frame, own)
        try:
            return self._checked(table)
        except WrongFrame:
            for rep, own in zip(reps, table, strict=True):  # to name the first that is wrong
                with self.generator.naming(rep, n, in_population):
                    self._checked(own[None])
            raise

    def _copy(self, frame: pd.DataFrame, rows: Floats) -> None:
        columns: Any = frame
        names = distinct_names(frame)
        if self.has_only_numbers:  # pandas hands over a whole frame of numbers sooner than one column
            whole = frame.to_numpy()
            self.has_only_numbers = _is_plain(whole)
            columns = dict(zip(names, whole.T, strict=True)) if self.has_only_numbers else frame
        for row, name, groups in zip(rows, self.names, self.groups, strict=True):
            values = column_of(columns, name)
            row[:] = groups.positions(values, name) if groups else _numbers(values, name)

    def _checked(self, table: Floats) -> Generated:
        generator, first = self.generator, len(self.covariates)
        for position, name in enumerate(self.covariates):
            if not np.isfinite(table[:, position]).all():
                raise WrongFrame(f"the covariate {name} has missing or infinite values")
        codes = [self._codes(table[:, first + at], name) for at, name in enumerate(self.responses)]
        deleted = codes[len(generator.earlier)] == MISSING
        if generator.deletes:
            observed, full = codes.pop(-2), codes[-1]
            if (full == MISSING).any():
                raise WrongFrame(f"{generator.full} has missing values, and must hold every response")
            if (full != observed)[~deleted].any():
                raise WrongFrame(
                    f"{generator.response} differs from {generator.full} where it is not missing"
                )
        elif deleted.any():
            raise WrongFrame(
                f"{generator.response} has missing values. A generator that deletes responses must also "
                f"return {generator.full}, the responses before deletion, in every data set"
            )
        elif self.keeps_earlier and any((y == MISSING).any() for y in codes[:-1]):
            raise WrongFrame(
                "an earlier visit has missing values, but the scenario's missingness model decides who "
                f"leaves. Return complete visits, or delete {generator.response} too and return "
                f"{generator.full}"
            )
        reasons = np.full(deleted.shape, NO_EVENT)
        if generator.reason:
            reasons = np.nan_to_num(table[:, -1], nan=NO_EVENT).astype(np.int64)
        return Generated(table[:, :first], np.stack(codes, axis=1), deleted, reasons)

    def _codes(self, values: Floats, name: str) -> Ints:
        is_missing, levels = np.isnan(values), self.generator.levels
        is_right = is_missing | ((values >= 0) & (values < levels) & (values == np.rint(values)))
        if not is_right.all():
            raise WrongFrame(
                f"{name} has the value {shown(values[~is_right][0])}, but its {levels} levels "
                f"must be coded 0 to {levels - 1}, with NaN for a missing response"
            )
        return np.where(is_missing, MISSING, values).astype(np.int64)


class _Groups:
    """The values that a column may have. `advice` is for one that has another."""

    def __init__(self, labels: Sequence[str], advice: str) -> None:
        self.labels, self.advice = labels, advice
        numbers = np.array([checks.as_number(each) for each in labels], dtype=float)
        self.order = np.argsort(numbers)
        self.numbers = numbers[self.order]

    @staticmethod
    def of(covariate: FileColumn) -> _Groups | None:
        labels = covariate.levels or tuple(map(shown, covariate.values or ()))
        advice = (
            "Every data set must draw from the same arms and levels. If they depend on n, "
            "set scenario.generator._population_.n to the size of the run"
        )
        return _Groups(labels, advice) if labels else None

    def positions(self, values: Any, name: str) -> Any:
        """Each subject's position in `labels`, and NaN where the value is missing or empty."""
        import pandas as pd

        if _is_plain(values) and self.labels:
            nearest = self.numbers[:-1].searchsorted(values)
            if (self.numbers[nearest] == np.asarray(values)).all():
                return self.order[nearest]
        codes, distinct = pd.factorize(getattr(values, "array", values))
        known = {"": np.nan, **{each: position for position, each in enumerate(self.labels)}}
        found = [label(value) for value in distinct.tolist()]
        for each in found:
            if each not in known:
                raise WrongFrame(
                    f"{name} has the value {quoted(each)}, but its first data sets had only "
                    f"{listing(self.labels, quote=True) or 'missing values'}. {self.advice}"
                )
        return np.array([*(known[each] for each in found), np.nan])[codes]


def distinct_names(frame: pd.DataFrame) -> list[Any]:
    names = frame.columns.tolist()
    if frame.columns.nlevels > 1:
        raise WrongFrame("its data frame's columns have a MultiIndex, but each needs one name")
    if len(set(names)) < len(names):
        raise WrongFrame(f"its data frame has two columns called {max(names, key=names.count)}")
    return list(names)


def column_of(columns: Mapping[Any, Any] | pd.DataFrame, name: str) -> Any:
    if name not in columns:
        raise WrongFrame(f"its data frame has no column {name}. It has {listing(columns) or 'none'}")
    return columns[name]


def label(value: Any) -> str:
    """A group's name. True is 1, so that a column's type does not matter."""
    return shown(int(value) if isinstance(value, bool | np.bool_) else value).strip()


def _is_plain(values: Any) -> bool:
    """Whether they are numbers of one of numpy's types."""
    return isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf"


def _numbers(values: Any, name: str) -> Floats:
    if _is_plain(values):
        return np.asarray(values, dtype=float)
    with suppress(TypeError, ValueError):
        return np.asarray(values.astype(object).to_numpy(float, na_value=np.nan))
    advice = (
        ". Return a response as its codes, which `.cat.codes` gives" if values.dtype == "category" else ""
    )
    raise WrongFrame(f"{name} must hold numbers, but is of type {values.dtype}{advice}")
