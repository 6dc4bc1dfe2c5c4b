"""The tables of the sensitivity analyses, of the check of proportional odds, and of `analyze --check`."""

from __future__ import annotations

import math
from typing import Any

import pandas as pd

from simstudy.analysis.effects import contrasts
from simstudy.analysis.estimates import likelihood_ratio
from simstudy.analysis.sensitivity import Sensitivity
from simstudy.analysis.tipping import ODDS_RATIO, Estimand, TippingMap, estimands
from simstudy.estimators.catalogue import METHODS
from simstudy.inference.tipping import Cells
from simstudy.model.confidence import CONFIDENCE, Z_95
from simstudy.model.status import BOUNDARY, STATUSES, USABLE
from simstudy.remarks import Remarks, shown
from simstudy.report.methods import method_label
from simstudy.report.tabular import Cell, Column, Table
from simstudy.report.trial import finding, words
from simstudy.report.trial.tables import grouped, table
from simstudy.trial.data import Trial

MOST_CALIBRATED = 6  # terms with a table of their own


def one_way_table(sensitivity: Sensitivity) -> Table:
    trial, grid, tipping = sensitivity.trial, sensitivity.grid, sensitivity.tipping_points
    slopes = trial.parameters().loc[list(trial.slopes)]
    labels = dict(zip(slopes.term, slopes.label, strict=True))
    rows = [
        [
            labels[row.term],
            row.at_zero,
            f"{row.alpha_y:.2f}",
            row.beyond,
            words.p_value(likelihood_ratio(sensitivity.highest, row.loglik).p),
        ]
        for row in tipping.itertuples()
    ]
    columns = [Column("interval at 0", words=True), Column("tips at α_y"), Column("beyond it", words=True)]
    notes = []
    if rows:
        notes.append(
            "A tipping point is the α_y nearest to 0 at which an odds ratio's 95% interval gains or loses 1. "
            "A small p means that, if the model holds, the data speak against that α_y, though this test "
            "rejects too often."
        )
    steady = [label for term, label in labels.items() if term not in set(tipping.term)]
    if steady and sensitivity.at_zero.status in USABLE:
        notes.append(f"No tipping point in this range, with the same α_y in all arms: {'; '.join(steady)}.")
    if failed := sum(fit.status not in USABLE for fit in sensitivity.fits):
        notes.append(
            f"{failed} of the {len(grid)} refits gave no estimates; sensitivity.csv has their status."
        )
    title = f"Sensitivity to one α_y for all arms, from {grid[0]:g} to {grid[-1]:g}"
    return table(title, ["term"], [*columns, "p of that α_y"], rows, notes)


def two_way_table(tipping_map: TippingMap, file: str) -> Table:
    """Each measure's nearest tipping point."""
    trial, grid, symbol = tipping_map.trial, tipping_map.grid, finding.parameter_name(tipping_map)
    rows = []
    for estimand, at_origin in tipping_map.estimands():
        if cell := tipping_map.nearest(estimand, at_origin):
            means = [words.score(tipping_map.missing_means(arm)[cell]) for arm in (0, estimand.arm)]
            texts = [finding.change(at_origin, estimand.side[cell]), *(f"{grid[i]:g}" for i in cell), *means]
        else:
            texts = ["no estimate" if math.isnan(at_origin) else "does not tip", *[words.NOTHING] * 4]
        rows.append([*words.estimand_name(trial, estimand)[::-1], *texts])
    groups = (symbol, "missing mean")
    columns = [Column(arm, group) for group in groups for arm in ("reference", "treated")]
    notes = [
        f"Each row is the cell of the map nearest to {finding.origin_name(tipping_map)} in which the "
        f"conclusion at the 5% level differs, with the mean {trial.response} that it implies for the missing "
        "subjects."
    ]
    if failed := int(tipping_map.failed.sum()):
        notes.append(f"{failed} of the {len(grid) ** 2} cells gave no estimates; {file} has their status.")
    title = f"Tipping points with each arm's own {symbol}, from {grid[0]:g} to {grid[-1]:g}"
    return table(
        title, ["comparison", "measure"], [Column("change", words=True), *columns], grouped(rows), notes
    )


def extremes_table(trial: Trial, cells: Cells) -> Table:
    def result(estimand: Estimand, case: int) -> str:
        if cells.status[case] > BOUNDARY:
            return STATUSES[cells.status[case]]
        form = words.odds_ratio if estimand.effect == ODDS_RATIO else words.number
        value, lower, upper = (
            form(each[case]) for each in (estimand.estimate, estimand.lower, estimand.upper)
        )
        return f"{value} ({lower}, {upper})"

    rows = [
        [*words.estimand_name(trial, each)[::-1], result(each, 0), result(each, 1)]
        for each in estimands(trial, cells)
    ]
    ends = [shown(trial.levels[0]), shown(trial.levels[-1])]
    columns = [f"reference at {one}, treated at {other}" for one, other in (ends, ends[::-1])]
    notes = [
        f"Every missing {trial.response} is set to one end of the scale in the reference arm, and to the "
        "other end in the treated arms. The 95% intervals are in brackets."
    ]
    return table("Best and worst cases", ["comparison", "measure"], columns, grouped(rows), notes)


def proportional_odds_table(trial: Trial, tests: pd.DataFrame, remarks: Remarks) -> Table:
    rows = [
        [row.term, words.score(row.statistic), str(row.df), words.p_value(row.p)]
        for row in tests[tests.df > 0].itertuples()
    ]
    notes = remarks.notes + remarks.warnings
    if rows:
        rejected = list(tests.term[tests.p < 0.05])
        notes.insert(
            0, "Each term is tested on the completers, by the likelihood ratio against a slope for each cut."
        )
        if rejected:
            notes.append(f"At the 5% level, proportional odds is rejected for {words.joined(rejected)}.")
        elif tests.p.notna().any():
            notes.append("No test rejects proportional odds at the 5% level.")
    if rows and trial.n_missing:
        notes.append(
            "A rejection has two readings: the odds are not proportional, or they are, and missingness that "
            "depends on the response distorts them among the completers. The data cannot tell which."
        )
    return table("Check of proportional odds", ["term"], ["chi-square", "df", "p"], rows, notes)


def calibration_tables(trial: Trial, frame: pd.DataFrame) -> list[Table]:
    """One for each of the treatment's terms if it is known, and otherwise for each slope."""
    terms = dict.fromkeys(each.position for each in contrasts(trial)) if trial.treatment else trial.slopes
    parameters = trial.parameters().iloc[list(terms)]
    columns = [Column("true α_y"), Column("true log OR"), Column("method", words=True)]
    columns += map(Column, ("coverage", "bias", "share failed"))
    found = []
    for term in parameters.head(MOST_CALIBRATED).itertuples():
        cases = frame[frame.term == term.term].groupby("alpha_y")
        blocks = [[_calibration_row(trial, row) for row in rows.itertuples()] for _, rows in cases]
        found.append(Table(f"In simulated trials like this one: {term.label}", columns, blocks, stubs=3))
    found[-1].notes.extend(_calibration_notes(trial, frame))
    return found


def _calibration_notes(trial: Trial, frame: pd.DataFrame) -> list[str]:
    trials = f"{frame.reps.iloc[0]:,} trials with this trial's subjects and covariates"
    if trial.n_missing:
        design = (
            f"Each α_y has {trials}. The values are 0, missing at random, and a range that the data allow. "
            "The responses, and who is missing, are drawn from both models as fitted at that α_y, so the "
            "check does not show what a wrong model would do."
        )
    else:
        design = f"{trials} are drawn from the fitted model, with nothing missing."
    notes = [
        design,
        "The coverage of the 95% interval and the bias of the log odds ratio are over the fits that did not "
        "fail. Monte Carlo standard errors are in brackets, and † marks a coverage significantly below 0.95.",
    ]
    if trial.sample.earlier is not None and any(METHODS[method].uses_arms for method in frame.method):
        notes.append(
            "The simulated trials have no earlier visits, so the imputation is checked without them."
        )
    return [*notes, "check.csv has every slope."]


def _calibration_row(trial: Trial, row: Any) -> list[Cell]:
    def measure(value: float, mcse: float, flagged: bool = False) -> Cell:
        if math.isnan(value):
            return Cell(words.NOTHING)
        return Cell(words.number(value), words.number(mcse), flagged=flagged)

    used = max(row.reps - row.failed, 1)
    is_low = row.coverage < CONFIDENCE - Z_95 * math.sqrt(CONFIDENCE * (1 - CONFIDENCE) / used)
    return [
        Cell(f"{row.alpha_y:g}" if trial.n_missing else words.NOTHING),
        Cell(words.number(row.truth)),
        Cell(method_label(row.method)),
        measure(row.coverage, row.coverage_mcse, is_low),
        measure(row.bias, row.bias_mcse),
        measure(row.failure_rate, row.failure_rate_mcse),
    ]
