"""The check of proportional odds on a trial's completers, term by term."""

from __future__ import annotations

import math

import pandas as pd

from simstudy.analysis.fitting import COMPLETERS
from simstudy.estimators import methods
from simstudy.inference.proportional_odds import fits_by_cut, nominal_test
from simstudy.model.fits import Fit, Fits
from simstudy.remarks import Remarks
from simstudy.trial.data import Trial

COLUMNS = ["term", "statistic", "df", "p"]
MAX_DF = 200
MAX_VALUES = 50_000_000  # in the design of the model with a slope for each cut


def check(trial: Trial, remarks: Remarks) -> pd.DataFrame:
    """A row for each term of the formula. A factor is one term."""
    outcome, cuts = trial.outcome, len(trial.levels) - 1
    if cuts == 1:
        remarks.note(f"{trial.response} has two levels, so proportional odds assumes nothing.")
    rows = []
    for term, positions in list(outcome.spec.term_indices.items())[1:]:  # the first is the constant
        name, df = outcome.predictors.restore(str(term)), len(positions) * (cuts - 1)
        if df > MAX_DF or trial.n * (trial.slopes.stop + df) > MAX_VALUES:
            remarks.warning(f"{name} was not tested: a slope for each cut would make too large a model.")
            rows.append((name, math.nan, df, math.nan))
            continue
        test = nominal_test(trial.sample, [position - 1 for position in positions])
        if test.sparse:
            result = "it has no test" if math.isnan(test.p) else "its p is approximate"
            remarks.warning(f"A cut is too sparse to estimate its own slope of {name}, so {result}.")
        rows.append((name, test.statistic, df, test.p))
    return pd.DataFrame(rows, columns=COLUMNS)


def fits(trial: Trial) -> tuple[Fits, Fit]:
    """Each cut's own logistic regression, and the fit with common slopes."""
    return fits_by_cut(trial.sample), methods.fit(COMPLETERS, trial.checked)
