"""`simstudy.fit`."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

import pandas as pd

from simstudy.analysis.fitting import check_settings, run_method
from simstudy.api.trial_fit import TrialFit
from simstudy.trial.data import prepare_trial
from simstudy.trial.defaults import IMPUTATIONS, SEED


def fit(
    formula: str,
    data: pd.DataFrame | str | os.PathLike[str],
    missing: str | Sequence[str] | None = None,
    method: str = "em",
    *,
    levels: str | Sequence[Any] | None = None,
    direction: str = "higher",
    na: Any = None,
    treatment: str | None = None,
    reference: Any = None,
    responder: str | None = None,
    id: str | None = None,
    visit: str | None = None,
    at: Any = None,
    subjects: pd.DataFrame | str | os.PathLike[str] | None = None,
    where: str | None = None,
    earlier: str | Sequence[Any] | None = None,
    weights: str | None = None,
    fill_covariates: bool = False,
    other_modes: bool = True,
    imputations: int = IMPUTATIONS,
    seed: int = SEED,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> TrialFit:
    """Fit a proportional-odds model to a trial in which some responses are missing.

    Args:
        formula: Such as ``"severity ~ C(arm, Treatment('placebo')) + log(weight)"``. Its terms are
            evaluated as Python.
        data: A data frame, or the path of a CSV, Excel, Parquet, SAS, Stata or SPSS file.
        missing: The covariates of the missingness model; by default the outcome's, and ``"1"`` for none.
            The response is always added. Imputation uses the covariates of both models.
        method: ``em``, ``cc``, ``mi``, ``firth`` or ``mi_forest``.
        levels: The response's levels from lowest to highest. Needed when they are text.
        direction: Odds ratios are for a ``higher`` or for a ``lower`` response. ``lower`` reverses the
            scale in both models.
        na: Further codes for a missing value: a list, or a dict from columns to their codes.
        treatment: The column of the arms, which must be in the formula.
        reference: The arm that the others are compared with; by default the formula's reference level, or
            the lower of two numbers.
        responder: Who counts as a responder, such as ``"<=1"``, with a level as the data spell it.
        id, visit, at: For long data: the columns of the subject and of the visit, and the visit to analyse.
            A subject without a row at that visit is missing.
        subjects: A data frame or file with a row per subject, which says who is in the trial and may hold
            covariates.
        where: Keeps the rows that meet a condition, such as ``"ANL01FL == 'Y'"``.
        earlier: The earlier visits in time order: columns of wide data, or values of `visit`.
        weights: A column of whole-number counts, for a table whose rows stand for several subjects.
        fill_covariates: Whether to keep subjects with a missing covariate, by filling in the mean or the
            commonest level over all arms.
        other_modes: Whether ``em`` looks for other modes of its likelihood, and warns of any as good.
        imputations, seed: For ``mi`` and ``mi_forest``.
        sheet, encoding, decimal: For a file that leaves its sheet, encoding or decimal mark in doubt.

    Data that cannot be analysed raise a `SimstudyError`. A fit that fails is returned with its `status`,
    NaN for estimates, and a `SimstudyWarning`.
    """
    check_settings(method, seed, imputations)
    trial = prepare_trial(
        formula,
        data,
        missing=missing,
        levels=levels,
        direction=direction,
        na=na,
        treatment=treatment,
        reference=reference,
        responder=responder,
        id=id,
        visit=visit,
        at=at,
        subjects=subjects,
        where=where,
        earlier=earlier,
        weights=weights,
        fill_covariates=fill_covariates,
        sheet=sheet,
        encoding=encoding,
        decimal=decimal,
    )
    fitted = run_method(trial, method, seed, imputations, other_modes)
    (trial.remarks + fitted.remarks).issue_warnings()
    return TrialFit(trial, method, fitted)
