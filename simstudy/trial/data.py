"""A user's data and formula, checked once, as the arrays that every method is given."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from simstudy.errors import SettingsError
from simstudy.inference.effects import Scale
from simstudy.model.arrays import Floats, Ints
from simstudy.model.parameters import positions
from simstudy.model.sample import MISSING, CheckedSamples, Sample, checked
from simstudy.readers import text
from simstudy.readers.codes import MissingCodes
from simstudy.readers.columns import Cleaner, Column
from simstudy.readers.reading import as_frame
from simstudy.readers.table import Wanted, from_frame
from simstudy.remarks import Remarks, listing, option
from simstudy.trial import covariates
from simstudy.trial.defaults import DIRECTIONS
from simstudy.trial.design import Design, build_design
from simstudy.trial.formulas import Predictors, parse_models
from simstudy.trial.long import read_long
from simstudy.trial.rank import check_estimable, dependent_columns
from simstudy.trial.response import Response, checked_levels, code_earlier, code_response
from simstudy.trial.subjects import Layout, Reader, Subjects, read_wide
from simstudy.trial.treatment import (
    build_arms,
    build_scale,
    named_like_treatment,
    reference_value,
    treatment_column,
)


@dataclass(frozen=True)
class Trial:
    response: str
    levels: tuple[Any, ...]  # in the model's order, which direction="lower" reverses
    direction: str
    outcome: Design
    missingness: Design
    sample: Sample
    columns: Mapping[str, Column]  # the covariates in the analysed rows
    index: pd.Index  # of the analysed rows
    rows_read: int  # subjects, before those with a missing covariate were dropped
    codes: MissingCodes
    remarks: Remarks
    treatment: str | None  # its column; `sample.arms` has the arms
    scale: Scale  # in the model's order; the scores keep their own direction
    visits: tuple[str, ...]  # the names of `sample.earlier`'s columns and then the analysed visit, or none
    layout: Layout

    @cached_property
    def checked(self) -> CheckedSamples:
        """The sample as a batch of one. All that are given it share one path over α_y."""
        return checked(self.sample)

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
        missingness = [_apart(term, ["intercept"]) for term in (*self.missingness.terms, self.response)]
        sign = "≥" if self.direction == "higher" else "≤"
        cuts = [f"{self.response} {sign} {level}" for level in self.levels[1:]]
        return pd.DataFrame(
            {
                "model": ["outcome"] * len(outcome) + ["missingness"] * (1 + len(missingness)),
                "term": [*outcome, "intercept", *missingness],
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
        table = from_frame(frame, Wanted(predictors.columns))
        cleaner = Cleaner(table, self.codes, Remarks())
        columns = {}
        for name in predictors.columns:
            fitted = self.columns[name]
            known = [value for value in fitted.distinct() if isinstance(value, str)]
            columns[name] = cleaner.column(name, known, may_mix=bool(known or fitted.labels))
        complete = covariates.complete_rows(columns, len(frame))
        if len(complete):
            kept = {name: column.take(complete) for name, column in columns.items()}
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
    treatment: Any = None,
    reference: Any = None,
    responder: Any = None,
    earlier: Any = None,
    fill_covariates: bool = False,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    **layout_settings: Any,
) -> Trial:
    """The keywords are those of `simstudy.fit`. Those not named here are the fields of `Layout`."""
    if direction not in DIRECTIONS:
        raise SettingsError(f"{option('direction')} must be 'higher' or 'lower', not {direction!r}.")
    if decimal not in (None, ".", ","):
        raise SettingsError(f"{option('decimal')} must be '.' or ',', not {decimal!r}.")
    name, *models = parse_models(formula, missing)
    declared = checked_levels(levels)
    treatment = treatment_column(treatment, reference, responder, models[0].columns)
    layout = Layout(earlier=_as_list(earlier), **layout_settings)

    expected = [word for word in (reference, layout.at) if isinstance(word, str)]
    reader = _reader(
        name, models, declared, na, layout, sheet=sheet, encoding=encoding, decimal=decimal, expected=expected
    )
    remarks = reader.remarks
    everybody = read_long(data, layout, reader) if layout.id else read_wide(data, layout, reader)
    reader.codes.warn_of_unmatched(remarks)
    subjects = _analysed(everybody, models, treatment, fill_covariates, remarks)
    columns, place = subjects.covariates, subjects.place
    response = code_response(subjects.responses[-1], declared, place, remarks)
    visits, responses = _coded_visits(subjects, response, declared is not None, remarks)
    ordered, scale = response.levels, build_scale(response, responder, remarks)
    if direction == "lower":
        responses = np.where(responses == MISSING, MISSING, len(ordered) - 1 - responses)
        ordered = ordered[::-1]
        scale = Scale(scale.scores[::-1], None if scale.responders is None else scale.responders[::-1])

    references = {treatment: reference_value(columns[treatment], reference)} if treatment else {}

    def design(predictors: Predictors, where: str) -> Design:
        built = build_design(predictors, columns, len(subjects), place, remarks, references)
        check_estimable(built.matrix, built.terms, where)
        return built

    outcome = design(models[0], "the formula")
    missingness = outcome if models[1] is models[0] else design(models[1], option("missing"))
    imputing = _imputation_terms(outcome, missingness)
    sample = Sample(
        responses[-1],
        len(ordered),
        outcome.matrix,
        missingness.matrix,
        np.hstack([outcome.matrix, missingness.matrix])[:, imputing],
        earlier=responses[:-1].T if len(responses) > 1 else None,
    )
    if treatment:
        arms = build_arms(treatment, references[treatment], columns, (outcome, missingness), imputing, place)
        sample = replace(sample, arms=arms)
    return Trial(
        response=name,
        levels=ordered,
        direction=direction,
        outcome=outcome,
        missingness=missingness,
        sample=sample,
        columns=columns,
        index=subjects.index,
        rows_read=len(everybody),
        codes=reader.codes,
        remarks=remarks,
        treatment=treatment,
        scale=scale,
        visits=visits,
        layout=layout,
    )


def _as_list(earlier: Any) -> list[Any] | None:
    if earlier is None:
        return None
    if isinstance(earlier, str):
        return [name.strip() for name in earlier.split(",") if name.strip()]
    return list(earlier) if isinstance(earlier, Iterable) else [earlier]


def _reader(
    response: str, models: Sequence[Predictors], declared: Any, na: Any, layout: Layout, **options: Any
) -> Reader:
    responses = [response, *layout.earlier_columns]
    if len(set(map(text.folded, responses))) < len(responses):
        raise SettingsError(
            f"{option('earlier')} must name each earlier visit once, and not the response; it has "
            f"{listing(layout.earlier_columns)}."
        )
    uses = [use for model in models for use in model.uses.values()]
    names = list(dict.fromkeys(use.column for use in uses))
    spellings = {name: [level for level in declared or () if isinstance(level, str)] for name in responses}
    for use in uses:
        spellings.setdefault(use.column, []).extend(word for word in use.literals if isinstance(word, str))
    may_mix = {use.column for use in uses if use.role == "factor"}
    if declared is not None:
        may_mix.update(responses)
    codes = MissingCodes.of(na, [response, *names], layout.earlier_columns)
    return Reader(names, spellings, frozenset(may_mix), codes, Remarks(), **options)


def _analysed(
    subjects: Subjects, models: Sequence[Predictors], treatment: str | None, fill: bool, remarks: Remarks
) -> Subjects:
    """The subjects with all their covariates, after filling in if that is asked for."""
    needed = list(subjects.covariates)
    if fill:  # an arm cannot be filled in
        treatment = treatment or named_like_treatment(models[0].columns)
        needed = [treatment] if treatment else []
        if not treatment and any(column.values.hasnans for column in subjects.covariates.values()):
            remarks.note(f"Name the arms' column with {option('treatment')}, so that no arm is filled in.")
    subjects = covariates.drop_incomplete(subjects, needed, remarks)
    covariates.warn_of_odd_values(subjects, models, remarks)
    if fill:
        subjects = covariates.fill(subjects, models, remarks)
    return covariates.with_binary_text_as_numbers(subjects, models)


def _coded_visits(
    subjects: Subjects, response: Response, is_declared: bool, remarks: Remarks
) -> tuple[tuple[str, ...], Ints]:
    """The names of the visits at which somebody has a response, and the codes by [visit, subject]."""
    names, codes = [], []
    for visit, column in zip(subjects.visits[:-1], subjects.responses[:-1], strict=True):
        if column.values.isna().all():
            remarks.warning(f"Nobody has a response at the visit {visit}, so it was left out.")
        else:
            names.append(visit)
            codes.append(code_earlier(column, visit, response, is_declared, subjects.place, remarks))
    return (*names, *subjects.visits[-1:]), np.array([*codes, response.y])


def _imputation_terms(outcome: Design, missingness: Design) -> Ints:
    """Each covariate of both models once, as positions among the outcome's and then the other's terms."""
    own = len(outcome.terms)
    extra = [k for k, term in enumerate(missingness.terms) if term not in outcome.terms]
    terms = np.array([*range(own), *(own + k for k in extra)], dtype=np.int64)
    if not extra:
        return terms
    return np.delete(
        terms, list(dependent_columns(np.hstack([outcome.matrix, missingness.matrix[:, extra]])))
    )


def _apart(term: str, constants: Sequence[str]) -> str:
    """A column may have the name of one of the model's constants."""
    return f"`{term}`" if term in constants else term
