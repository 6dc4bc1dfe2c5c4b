"""`simstudy.fit`."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from simstudy.analysis.fitting import run_method
from simstudy.analysis.settings import checked_options
from simstudy.api.trial_fit import TrialFit
from simstudy.trial.data import prepare_trial
from simstudy.trial.defaults import IMPUTATIONS, SEED


def fit(
    formula: str,
    data: pd.DataFrame | str | os.PathLike[str],
    missing: str | Sequence[str] | None = None,
    method: str = "em",
    *,
    options: Mapping[str, Any] | None = None,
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

    Parameters
    ----------
    formula : str
        Such as ``"severity ~ C(arm, Treatment('placebo')) + log(weight)"``. Its terms are evaluated as
        Python.
    data : pandas.DataFrame or path
        A data frame, or a CSV, Excel, Parquet, SAS, Stata or SPSS file.
    missing : str or list of str, optional
        The covariates of the missingness model; by default the outcome's, and ``"1"`` for none. The response
        is always added. Imputation uses the covariates of both models.
    method : str, default "em"
        ``"profile"``, ``"bayes"``, ``"em"``, ``"firth"``, ``"cc"``, ``"mi"``, ``"mi_ordinal"`` or
        ``"mi_forest"``. Where missingness may depend on the response, `profile`'s intervals are the ones to
        report.
    options : dict, optional
        The method's own, such as ``{"prior_sd": 3}`` for `bayes`, or ``{"delta": {"drug": 1}}`` for
        `mi_ordinal`.
    levels : list, optional
        The response's levels from lowest to highest. They are needed when they are text.
    direction : {"higher", "lower"}, default "higher"
        Odds ratios and win probabilities are for such a response. ``"lower"`` reverses the scale in both
        models, so α_y changes its sign too.
    na : list or dict, optional
        Further codes for a missing value, or a dict from columns to their codes.
    treatment : str, optional
        The column of the arms, which must be in the formula. The effects and the tipping map need it.
    reference : optional
        The arm that the others are compared with; by default the formula's reference level, or the lower of
        two numbers.
    responder : str, optional
        Who counts as a responder, such as ``"<=1"``, with a level as the data spell it.
    id, visit : str, optional
        For long data: the columns of the subject and of the visit.
    at : optional
        The visit to analyse. A subject without a row at that visit is missing.
    subjects : pandas.DataFrame or path, optional
        A row per subject, which says who is in the trial and may hold covariates.
    where : str, optional
        Keeps the rows that meet a condition, such as ``"ANL01FL == 'Y'"``.
    earlier : list, optional
        The earlier visits in time order: columns of wide data, or values of `visit`.
    weights : str, optional
        A column of whole-number counts, for a table whose rows stand for several subjects.
    fill_covariates : bool, default False
        Whether to keep subjects with a missing covariate, by filling in the mean or the commonest level over
        all arms.
    other_modes : bool, default True
        Whether `em` looks for other modes of its likelihood, and warns of any that is as good.
    imputations : int, default 50
        For the methods that impute.
    seed : int, default 1
        Of the imputations.
    sheet, encoding, decimal : str, optional
        For a file that leaves its sheet, encoding or decimal mark in doubt.

    Returns
    -------
    TrialFit
        A fit that fails is returned too, with its `status`, NaN for estimates, and a `SimstudyWarning`.

    Raises
    ------
    SimstudyError
        If the settings or the data cannot be used.

    Examples
    --------
    >>> import simstudy
    >>> trial = simstudy.synthetic_trial()
    >>> fit = simstudy.fit("score ~ arm + age", trial, method="profile", treatment="arm", reference="placebo")
    >>> fit
    <profile fit of score ~ arm + age: ok, n = 960, 130 missing>
    >>> fit.effects().query("effect == 'win_probability'")[["arm", "estimate", "lower", "upper"]].round(2)
         arm  estimate  lower  upper
    0  10 mg      0.35   0.19   0.46
    1   5 mg      0.42   0.26   0.53
    """
    options = checked_options(method, options, imputations, seed)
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
    fitted = run_method(trial, method, options, seed, other_modes)
    (trial.remarks + fitted.remarks).issue_warnings()
    return TrialFit(trial, method, fitted)
