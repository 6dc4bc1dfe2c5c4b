"""A user's data and formula, checked once, as the arrays that every method is given."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from simstudy.errors import DataError, SettingsError
from simstudy.model.arrays import Floats, Ints
from simstudy.model.parameters import positions
from simstudy.model.sample import MISSING, Sample
from simstudy.readers.codes import MissingCodes, warn_of_outlier, warn_of_undeclared_codes
from simstudy.readers.columns import Cleaner, Column
from simstudy.readers.reading import as_frame, read_table
from simstudy.readers.table import from_frame
from simstudy.remarks import Remarks, counted, listing, option
from simstudy.trial.defaults import DIRECTIONS
from simstudy.trial.design import Design, build_design
from simstudy.trial.formulas import Predictors, parse_models
from simstudy.trial.rank import dependence, dependent_columns
from simstudy.trial.response import checked_levels, code_response

MOST_SIZE = 1e100  # of a term, whose square and variance must fit in a double


@dataclass(frozen=True)
class Trial:
    response: str
    levels: tuple[Any, ...]  # by code: the odds are of being further along these
    direction: str
    outcome: Design
    missingness: Design
    sample: Sample
    columns: Mapping[str, Column]  # the covariates in the analysed rows
    index: pd.Index  # of the analysed rows
    rows_read: int
    codes: MissingCodes
    remarks: Remarks

    @property
    def n(self) -> int:
        return len(self.sample.y)

    @property
    def n_missing(self) -> int:
        return int((self.sample.y == MISSING).sum())

    @property
    def formula(self) -> str:
        return f"{self.response} ~ {self.outcome.predictors.text}"

    @property
    def slopes(self) -> range:
        """The positions of the outcome model's slopes among the parameters."""
        return positions(self.sample.blocks.slopes)

    @property
    def alpha_y(self) -> int:
        """The position of the response's coefficient."""
        return self.sample.blocks.alpha_y

    def parameters(self) -> pd.DataFrame:
        """Model, term and label of both models' parameters, in the estimators' order."""
        intercepts = [f"intercept{j}" for j in range(1, len(self.levels))]
        outcome = [*intercepts, *(_apart(term, intercepts) for term in self.outcome.terms)]
        covariates = [_apart(term, ["intercept"]) for term in (*self.missingness.terms, self.response)]
        sign = "≥" if self.direction == "higher" else "≤"
        cuts = [f"{self.response} {sign} {level}" for level in self.levels[1:]]
        return pd.DataFrame(
            {
                "model": ["outcome"] * len(outcome) + ["missingness"] * (1 + len(covariates)),
                "term": [*outcome, "intercept", *covariates],
                "label": [*cuts, *self.outcome.labels, "intercept", *self.missingness.labels, self.response],
            }
        )

    def outcome_matrix(self, data: Any) -> tuple[Floats, pd.Index]:
        """The outcome model's design for new rows; NaN where a covariate is missing."""
        frame = as_frame(data)
        predictors = self.outcome.predictors
        matrix = np.full((len(frame), len(self.outcome.terms)), np.nan)
        if len(frame) == 0:
            return matrix, frame.index
        table = from_frame(frame, predictors.columns)
        cleaner = Cleaner(table, self.codes, Remarks())
        columns = {}
        for name in predictors.columns:
            fitted = self.columns[name]
            known = (
                [] if fitted.is_numeric else [v for v in fitted.values.cat.categories if isinstance(v, str)]
            )
            columns[name] = cleaner.column(name, known, may_mix=bool(known or fitted.labels))
        complete = _complete_rows(columns, len(frame))
        if len(complete):
            kept = _take(columns, complete)
            matrix[complete] = self.outcome.at(kept, len(complete), lambda i: table.place(complete[i]))
        return matrix, frame.index


def prepare_trial(
    formula: str,
    data: Any,
    *,
    missing: Any = None,
    levels: Any = None,
    direction: str = "higher",
    na: Any = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Trial:
    if direction not in DIRECTIONS:
        raise SettingsError(f"{option('direction')} must be 'higher' or 'lower', not {direction!r}.")
    if decimal not in (None, ".", ","):
        raise SettingsError(f"{option('decimal')} must be '.' or ',', not {decimal!r}.")
    name, *models = parse_models(formula, missing)
    declared = checked_levels(levels)
    covariates = list(dict.fromkeys(column for model in models for column in model.columns))
    codes = MissingCodes.of(na, [name, *covariates])
    spellings = {column: _spellings(column, models) for column in covariates}
    spellings[name] = [level for level in declared or () if isinstance(level, str)]

    remarks = Remarks()
    expected = [word for words in spellings.values() for word in words]
    table = read_table(data, [name, *covariates], remarks, spellings=expected, sheet=sheet, encoding=encoding)
    cleaner = Cleaner(table, codes, remarks, decimal)
    in_c = {use.column for model in models for use in model.uses.values() if use.role == "factor"}
    columns = {c: cleaner.column(c, spellings[c], may_mix=c in in_c) for c in covariates}
    used = _drop_incomplete(columns, len(table.frame), remarks)
    columns = _take(columns, used)
    for column in columns.values():
        if column.is_numeric and not column.labels:
            warn_of_undeclared_codes(column.name, np.unique(column.values), remarks)
            warn_of_outlier(column.name, column.values.to_numpy(), lambda i: table.place(used[i]), remarks)

    stored = cleaner.column(name, spellings[name], may_mix=declared is not None)
    response = code_response(stored, used, declared, table, remarks)
    y, scale = response.y, response.levels
    if direction == "lower":
        y, scale = np.where(y == MISSING, MISSING, len(scale) - 1 - y), scale[::-1]

    def design(predictors: Predictors, where: str) -> Design:
        built = build_design(predictors, columns, len(used), lambda i: table.place(used[i]), remarks)
        _check_rank(built, where)
        return built

    outcome = design(models[0], "the formula")
    missingness = outcome if models[1] is models[0] else design(models[1], option("missing"))
    sample = Sample(
        y, len(scale), outcome.matrix, missingness.matrix, _imputation_predictors(outcome, missingness)
    )
    index = table.frame.index[used]
    return Trial(
        name, scale, direction, outcome, missingness, sample, columns, index, len(table.frame), codes, remarks
    )


def _spellings(column: str, models: Sequence[Predictors]) -> list[str]:
    uses = (use for model in models for use in model.uses.values() if use.column == column)
    return [literal for use in uses for literal in use.literals if isinstance(literal, str)]


def _complete_rows(columns: Mapping[str, Column], count: int) -> Ints:
    complete = np.ones(count, dtype=bool)
    for column in columns.values():
        complete &= column.values.notna().to_numpy()
    return np.flatnonzero(complete)


def _take(columns: Mapping[str, Column], rows: Ints) -> dict[str, Column]:
    return {
        name: Column(name, column.values.iloc[rows].reset_index(drop=True), column.labels)
        for name, column in columns.items()
    }


def _drop_incomplete(columns: Mapping[str, Column], count: int, remarks: Remarks) -> Ints:
    """The rows with every covariate of both models, so that all methods see the same subjects."""
    used = _complete_rows(columns, count)
    gaps = {name: int(column.values.isna().sum()) for name, column in columns.items()}
    causes = listing((f"{name}: {gap:,}" for name, gap in gaps.items() if gap), 30)
    if len(used) == 0:
        raise DataError(f"None of the {count:,} rows has all the covariates (missing {causes}).")
    if len(used) < count:
        remarks.warning(
            f"Dropped {counted(count - len(used), 'row')} of {count:,} with a missing covariate ({causes}), "
            "for all methods alike."
        )
    return used


def _check_rank(design: Design, where: str) -> None:
    rows, terms = design.matrix.shape
    if terms >= rows:
        raise DataError(f"There are {counted(terms, 'term')} in {where}, and only {counted(rows, 'row')}.")
    for term, size in zip(design.terms, np.abs(design.matrix).max(axis=0), strict=True):
        if size and not 1 / MOST_SIZE < size < MOST_SIZE:
            raise DataError(
                f"{term} has values of about {size:.0e}, too extreme to compute with. Rescale it."
            )
    fault = dependence(design.matrix, design.terms)
    if fault:
        raise DataError(
            f"{fault} in the analysed rows, so its effect cannot be estimated. Remove it from {where}."
        )


def _imputation_predictors(outcome: Design, missingness: Design) -> Floats:
    """Both models' covariates, each once."""
    extra = [k for k, term in enumerate(missingness.terms) if term not in outcome.terms]
    if not extra:
        return outcome.matrix
    both = np.hstack([outcome.matrix, missingness.matrix[:, extra]])
    return np.delete(both, list(dependent_columns(both)), axis=1)


def _apart(term: str, constants: Sequence[str]) -> str:
    """A column may have the name of one of the model's constants."""
    return f"`{term}`" if term in constants else term
