"""What a run found for the treatment effect, in a few sentences that respect the Monte Carlo error."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from math import isfinite, isnan, sqrt

import numpy as np

from simstudy.report.methods import method_label
from simstudy.report.runs.grid import Grid
from simstudy.report.runs.tables import decimals_for, listed, number, percent
from simstudy.simulation.measures import NOMINAL_COVERAGE

# Three rather than two, because a report makes many such comparisons.
MOST_MCSES = 3
LEAST_FITS = 10
SMALL_BIAS = 0.2  # in empirical SEs; it lowers the coverage of a 95% interval by under half a point

RULE = (
    f"A bias, or a coverage other than 95%, is named if it exceeds {MOST_MCSES} Monte Carlo standard errors. "
    f"A bias is slight if it is under {SMALL_BIAS:g} empirical standard errors. "
    f"A method with fewer than {LEAST_FITS} usable fits is not judged."
)

BIASED, SLIGHTLY_BIASED, NO_BIAS = "biased", "slightly biased", "no bias is detected"
TOO_LOW, TOO_HIGH, NOMINAL = "too low", "too high", "consistent with 95%"

Row = dict[str, float]  # one method's measures


def sentences(grid: Grid, term: str, subject: str) -> list[str]:
    """The finding at the largest size, and what is worse at the others. `subject` says what the term is."""
    t, n = grid.terms.index(term), grid.sizes[-1]
    truth, rows = grid.truth[t], _rows(grid, -1, t)
    known = "has no true value in this design" if isnan(truth) else f"is truly {truth:.4g}"
    found = [f"{subject} {term} {known}."]
    if rows and not isnan(truth):
        found += [_bias(rows, n), _coverage(rows)]
    found.append(_rejection(rows, n, truth))
    present = np.compress(~np.isnan(grid["used"][-1, :, t]), grid.methods)
    if unjudged := [label for label in map(method_label, present) if label not in rows]:
        found.append(f"At n = {n} there are too few usable fits to judge {listed(unjudged)}.")
    found += _smaller_sizes(grid, t, rows)
    return [sentence for sentence in found if sentence]


def _rows(grid: Grid, s: int, t: int) -> dict[str, Row]:
    return {
        method_label(method): {name: values[s, m, t] for name, values in grid.columns.items()}
        for m, method in enumerate(grid.methods)
        if grid["used"][s, m, t] >= LEAST_FITS
    }


def bias_verdict(row: Row) -> str | None:
    if not (isfinite(row["bias"]) and isfinite(row["bias_mcse"])):
        return None
    if abs(row["bias"]) <= MOST_MCSES * row["bias_mcse"]:
        return NO_BIAS
    return SLIGHTLY_BIASED if abs(row["bias"]) < SMALL_BIAS * row["emp_se"] else BIASED


def coverage_verdict(row: Row) -> str | None:
    if isnan(row["coverage"]):
        return None
    excess = row["coverage"] - NOMINAL_COVERAGE
    if abs(excess) <= _coverage_margin(row):
        return NOMINAL
    return TOO_LOW if excess < 0 else TOO_HIGH


def _coverage_margin(row: Row) -> float:
    """From the MCSE at the nominal coverage, because the observed one is 0 when every interval covers."""
    return MOST_MCSES * sqrt(NOMINAL_COVERAGE * (1 - NOMINAL_COVERAGE) / row["used"])


def _by_verdict(rows: dict[str, Row], judge: Callable[[Row], str | None]) -> dict[str | None, dict[str, Row]]:
    judged: dict[str | None, dict[str, Row]] = defaultdict(dict)
    for label, row in rows.items():
        judged[judge(row)][label] = row
    return judged


def _bias(rows: dict[str, Row], n: int) -> str:
    clauses, judged = [], _by_verdict(rows, bias_verdict)
    for verdict in (BIASED, SLIGHTLY_BIASED):
        if named := [f"{label} (by {_figures(row['bias'])})" for label, row in judged[verdict].items()]:
            clauses.append(f"{listed(named)} {'is' if len(named) == 1 else 'are'} {verdict}")
    if others := judged[NO_BIAS]:
        unseen = _figures(MOST_MCSES * max(row["bias_mcse"] for row in others.values()))
        clauses.append(f"{NO_BIAS} for {listed(others)}, though one of up to about {unseen} could go unseen")
    return f"At n = {n}, {'; '.join(clauses)}." if clauses else ""


def _coverage(rows: dict[str, Row]) -> str:
    clauses, judged = [], _by_verdict(rows, coverage_verdict)
    for verdict in (TOO_LOW, TOO_HIGH, NOMINAL):
        if named := [f"{label} ({percent(row['coverage'])})" for label, row in judged[verdict].items()]:
            clauses.append(f"{verdict} for {listed(named)}")
    if not clauses:
        return ""
    sentence = f"The coverage of the 95% interval is {', and '.join(clauses)}."
    margin = max(map(_coverage_margin, judged[NOMINAL].values()), default=0)
    if margin > 0.05:
        sentence += (
            f" With so few fits, a coverage as low as {NOMINAL_COVERAGE - margin:.0%} could go unseen."
        )
    return sentence


def _rejection(rows: dict[str, Row], n: int, truth: float) -> str:
    rates = defaultdict(list)
    for label, row in rows.items():
        if not isnan(row["rejection"]):
            rates[percent(row["rejection"])].append(label)
    if not rates:
        return ""
    name = "rejection rate" if isnan(truth) else "power" if truth else "type I error"
    sentence = (
        f"The {name} at n = {n} is {'; '.join(f'{rate} for {listed(own)}' for rate, own in rates.items())}."
    )
    if name == "power" and any(
        bias_verdict(row) == BIASED and row["bias"] * truth > 0 for row in rows.values()
    ):
        sentence += " A bias away from zero inflates the power."
    return sentence


def _smaller_sizes(grid: Grid, t: int, at_largest: dict[str, Row]) -> Iterator[str]:
    """The faults that a method shows only below the largest size."""
    faults = (
        (bias_verdict, BIASED, "At smaller sizes there is also bias for"),
        (coverage_verdict, TOO_LOW, "At smaller sizes the coverage is also too low for"),
    )
    for judge, fault, opening in faults:
        sizes = defaultdict(list)
        for s, n in enumerate(grid.sizes[:-1]):
            for label, row in _rows(grid, s, t).items():
                if judge(row) == fault and not (label in at_largest and judge(at_largest[label]) == fault):
                    sizes[label].append(str(n))
        if named := [f"{label} (n = {', '.join(own)})" for label, own in sizes.items()]:
            yield f"{opening} {listed(named)}."


def _figures(value: float) -> str:
    return number(value, decimals_for(value, 2))
