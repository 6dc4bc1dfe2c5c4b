"""An analysis as tables and sentences, for the terminal and the page alike."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from simstudy.analysis.estimates import LikelihoodRatioTest, likelihood_ratio
from simstudy.analysis.sensitivity import Sensitivity
from simstudy.estimators.catalogue import METHODS
from simstudy.model.fits import Fit
from simstudy.model.sample import MISSING
from simstudy.model.status import USABLE
from simstudy.remarks import Remarks, counted, listing, shown
from simstudy.report import terminal
from simstudy.report.tabular import Cell, Column, Table
from simstudy.trial.data import Trial

Frames = Mapping[str, pd.DataFrame]  # each method's estimates

NOTHING = "-"
CAUTION = (
    "α_y is identified only through the model's assumptions (proportional odds, and missingness linear in "
    "the response), which the data cannot check. Read its estimate and tests with the sensitivity analysis."
)


def number(value: float) -> str:
    if math.isnan(value):
        return NOTHING
    return f"{value:.3f}" if value == 0 or 0.01 <= abs(value) < 1e5 else f"{value:.3g}"


def odds_ratio(log_odds: float, se: float) -> str:
    """With enough digits to tell it from 1, and as a power where it would overflow."""
    if math.isnan(log_odds):
        return NOTHING
    if math.isinf(log_odds):
        return "inf" if log_odds > 0 else "0"
    if abs(log_odds) > 30 or se < 1e-7:
        return f"exp({log_odds:.3g})"
    if abs(log_odds) > 4.6:
        return f"{math.exp(log_odds):.4g}"
    return f"{math.exp(log_odds):.{max(3, math.ceil(-math.log10(se)))}f}"


def p_value(p: float) -> str:
    return NOTHING if math.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"


def description(trial: Trial) -> list[str]:
    y = trial.sample.y
    counts = np.bincount(y[y != MISSING], minlength=len(trial.levels))
    levels = [f"{shown(level)} ({count:,})" for level, count in zip(trial.levels, counts, strict=True)]
    dropped = trial.rows_read - trial.n
    return [
        f"{counted(trial.n, 'row')} analysed"
        + (f", {dropped:,} dropped for a missing covariate" if dropped else "")
        + f"; {trial.response} is missing in {trial.n_missing:,} ({trial.n_missing / trial.n:.1%}).",
        f"Levels, lowest first (rows): {', '.join(levels if trial.direction == 'higher' else levels[::-1])}.",
    ]


def direction_words(trial: Trial) -> str:
    return (
        f"An odds ratio above 1 means higher odds of a {trial.direction} {trial.response} "
        f"(toward {shown(trial.levels[-1])}, away from {shown(trial.levels[0])}), per unit of the term."
    )


def alpha_y_words(trial: Trial) -> str:
    codes = range(len(trial.levels))
    scores = (
        ""
        if trial.levels == tuple(codes)
        else f" ({listing(trial.levels, 50)} count as {listing(codes, 50)})"
    )
    return (
        f"The coefficient of {trial.response}, α_y, is per level{scores}. Above 0, a "
        f"{trial.direction} {trial.response} is missing more often; 0 is missing at random."
    )


def main_tables(
    trial: Trial, frames: Frames, fits: Mapping[str, Fit], test: LikelihoodRatioTest | None
) -> list[Table]:
    """The paper's two tables, and how each fit ended."""
    joint = [method for method, frame in frames.items() if (frame.model == "missingness").any()]
    return [
        odds_ratio_table(trial, frames, fits) if trial.slopes else coefficient_table(trial, frames),
        *(
            missingness_table(trial, method, frames[method], test if method == "em" else None)
            for method in joint
        ),
        status_table(fits),
    ]


def odds_ratio_table(trial: Trial, frames: Frames, fits: Mapping[str, Fit]) -> Table:
    columns = [Column("term", words=True)]
    rows = [[Cell(label)] for label in trial.outcome.labels]
    for method, frame in frames.items():
        columns += [Column(label, METHODS[method].label) for label in ("OR", "95% interval", "p")]
        for row, k in zip(rows, trial.slopes, strict=True):
            value, lower, upper = (
                odds_ratio(frame[end][k], frame.se[k]) for end in ("estimate", "lower", "upper")
            )
            interval = f"({lower}, {upper})" if fits[method].status in USABLE else fits[method].status
            row += [Cell(value), Cell(interval), Cell(p_value(frame.p[k]))]
    notes = [direction_words(trial), *_profile_words(frames)]
    if any(
        abs(frame.estimate[k]) > 30 or frame.se[k] < 1e-7 for frame in frames.values() for k in trial.slopes
    ):
        notes.append(
            "An odds ratio shown as exp(...) is for a unit far from the term's spread; rescale the term."
        )
    return Table(f"Odds ratios for a {trial.direction} {trial.response}", columns, [rows], notes, stubs=1)


def coefficient_table(trial: Trial, frames: Frames) -> Table:
    columns = [Column("term", words=True)]
    rows = [[Cell(label)] for label in trial.parameters().label[: trial.slopes.stop]]
    for method, frame in frames.items():
        columns += [Column(label, METHODS[method].label) for label in ("estimate", "SE")]
        for k, row in enumerate(rows):
            row += [Cell(number(frame.estimate[k])), Cell(number(frame.se[k]))]
    return Table("Outcome model (log odds)", columns, [rows], stubs=1)


def missingness_table(
    trial: Trial, method: str, frame: pd.DataFrame, test: LikelihoodRatioTest | None
) -> Table:
    model = frame[frame.model == "missingness"]
    rows = [
        [
            Cell(row.label),
            *(Cell(number(value)) for value in (row.estimate, row.se)),
            Cell(NOTHING if math.isnan(row.estimate) else f"({number(row.lower)}, {number(row.upper)})"),
            Cell(p_value(row.p)),
        ]
        for row in model.itertuples()
    ]
    notes = [alpha_y_words(trial)]
    if model.estimate.isna().all():
        rows, notes = [], ["This model has no estimates; the warning says why.", *notes]
    if test and not math.isnan(test.p):
        p = p_value(test.p)
        notes.append(
            f"Likelihood-ratio test of α_y = 0: chi-square {test.statistic:.2f} on 1 degree of freedom, "
            f"p {'< 0.001' if p.startswith('<') else f'= {p}'}. The table's p-values are Wald's."
        )
    columns = [Column("term", words=True), *map(Column, ("estimate", "SE", "95% interval", "p"))]
    title = f"Missingness model, {METHODS[method].label} (log odds that {trial.response} is missing)"
    return Table(title, columns, [rows], [*notes, CAUTION], stubs=1)


def status_table(fits: Mapping[str, Fit]) -> Table:
    rows = [
        [
            Cell(METHODS[method].label),
            Cell(fit.status),
            Cell(f"{fit.loglik:.3f}" if fit.status in USABLE and math.isfinite(fit.loglik) else NOTHING),
        ]
        for method, fit in fits.items()
    ]
    columns = [Column("method", words=True), Column("status", words=True), Column("log-likelihood")]
    differ = {"cc", "em"} <= set(fits) and abs(fits["cc"].loglik - fits["em"].loglik) > 1e-6
    notes = ["CC's likelihood is of the completers alone; do not compare it with EM's."] * differ
    return Table("How each fit ended", columns, [rows], notes, stubs=1)


def tipping_table(sensitivity: Sensitivity, tipping: pd.DataFrame, modes: Sequence[Fit]) -> Table:
    trial, grid = sensitivity.trial, sensitivity.grid
    outcome = trial.parameters().iloc[: trial.slopes.stop]
    labels = dict(zip(outcome.term, outcome.label, strict=True))
    highest = sensitivity.highest(modes)
    rows = [
        [
            Cell(labels[row.term]),
            Cell(row.at_zero),
            Cell(f"{row.alpha_y:.2f}"),
            Cell(row.beyond),
            Cell(p_value(likelihood_ratio(highest, row.loglik).p)),
        ]
        for row in tipping.itertuples()
    ]
    words = [Column(label, words=True) for label in ("term", "interval at 0", "beyond it")]
    columns = [*words[:2], Column("tips at α_y"), words[2], Column("p of that α_y")]
    notes = [
        "A tipping point is the α_y nearest to 0 at which an odds ratio's 95% interval gains or loses 1. "
        "A small p means that, if the model holds, the data speak against that α_y."
    ] * bool(rows)
    steady = [labels[term] for term in outcome.term[trial.slopes.start :] if term not in set(tipping.term)]
    if steady and sensitivity.at_zero.status in USABLE:
        notes.append(f"No tipping point in this range: {'; '.join(steady)}.")
    failed = sum(fit.status not in USABLE for fit in sensitivity.fits)
    if failed:
        notes.append(
            f"{failed} of the {len(grid)} refits gave no estimates; sensitivity.csv has their status."
        )
    return Table(f"Sensitivity to α_y, from {grid[0]:g} to {grid[-1]:g}", columns, [rows], notes, stubs=1)


def as_text(trial: Trial, tables: Sequence[Table], remarks: Remarks, width: int) -> str:
    def lines(texts: Sequence[str], prefix: str = "") -> str:
        return "\n".join(terminal.paragraph(prefix + text, width, "  " * bool(prefix)) for text in texts)

    parts = [lines([trial.formula, *description(trial)])]
    parts += [terminal.as_text(t, width) if t.rows else lines([t.title, *t.notes]) for t in tables]
    parts += [lines(remarks.notes, "Note: "), lines(remarks.warnings, "Warning: ")]
    return "\n\n".join(filter(None, parts))


def _profile_words(frames: Frames) -> list[str]:
    profiled = [
        METHODS[method].label for method, frame in frames.items() if (frame.interval == "profile").any()
    ]
    if not profiled:
        return []
    return [
        f"The slopes' intervals of {' and '.join(profiled)} are from the profile likelihood; p is Wald's."
    ]
