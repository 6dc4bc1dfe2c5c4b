"""What a study's tables hold."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from itertools import groupby

import numpy as np
import pandas as pd

from simstudy.model.arrays import Floats
from simstudy.report.methods import method_label
from simstudy.report.runs.tables import CAUSES, NO_VALUE, decimals_for, listed, number, standard_error
from simstudy.report.study import verdicts
from simstudy.report.study.cells import Cells, Row, Series, records
from simstudy.report.study.influence import Influence
from simstudy.report.study.runs import Study
from simstudy.report.study.verdicts import FALSE_ALARM, Verdicts
from simstudy.report.tabular import FLAG, Cell, Column, Table

NAMES = {"bias": "Bias", "mse": "MSE", "coverage": "Coverage", "rejection": "Rejection rate"}
LESSER = ("CI width", "ms/fit")  # the columns of the overview that a narrow terminal leaves out
_BRACKETS = "Monte Carlo standard errors in brackets."


def _words(*labels: str) -> list[Column]:
    return [Column(label, words=True) for label in labels]


def _measured(value: float, mcse: float, flagged: bool = False) -> Cell:
    """With three decimals, or more for a term whose units make it small."""
    text = number(value, decimals_for(mcse, 1, at_least=3))
    return Cell(text, "" if text == NO_VALUE else standard_error(mcse, 1), flagged=flagged)


def _figures(value: float, count: int = 2) -> Cell:
    return Cell(number(value, decimals_for(value, count)))


def _median(values: Floats) -> float:
    known = values[~np.isnan(values)]
    return float(np.median(known)) if len(known) else np.nan


def overview(cells: Cells, judged: Verdicts) -> Table:
    """The bias is given by its range, because its mean would cancel between cells."""
    columns = [*_words("Method"), Column("Fails in")]
    columns += [Column(label, "Bias") for label in ("lowest", "highest")]
    columns += [Column(label, "Coverage") for label in ("lowest", "mean (MCSE)")]
    columns += [Column(label, "Median") for label in ("MSE", *LESSER)]
    columns.append(Column("Left out"))
    coverage, mcse = verdicts.average(cells, "coverage")
    rows = [
        [
            Cell(series.label),
            Cell(f"{judged.fails[s].sum():,} of {cells.present[s].sum():,}"),
            *(_figures(extreme.reduce(cells["bias"][s])) for extreme in (np.fmin, np.fmax)),
            Cell(number(np.fmin.reduce(cells["coverage"][s]), 3)),
            _measured(coverage[s], mcse[s]),
            *(_figures(_median(cells[name][s]), 3) for name in ("mse", "mean_width")),
            _figures(1000 * _median(cells["seconds_per_fit"][s])),
            Cell(f"{np.nansum(cells['left_out'][s]):,.0f}"),
        ]
        for s, series in enumerate(cells.series)
    ]
    notes = ["Monte Carlo error widens the extremes. Left out: fits that failed."]
    return Table(f"Performance for {listed(cells.terms)}, over all cells", columns, [rows], notes, stubs=1)


def influences(cells: Cells, found: Sequence[Influence], measure: str) -> list[Table]:
    columns = [*_words("Method", "Factor", "Matters", "From", "To"), Column("Mean change")]
    columns.append(Column("Largest change"))
    blocks = []
    own = sorted((each for each in found if each.measure == measure), key=lambda each: each.series)
    for s, group in groupby(own, key=lambda each: each.series):
        blocks.append(
            [
                [
                    Cell("" if r else cells.series[s].label),
                    Cell(cells.factors[each.factor].name, bold=each.matters),
                    Cell("yes" if each.matters else "not found", bold=each.matters),
                    *(Cell(cells.factors[each.factor].levels[level]) for level in each.levels),
                    _measured(each.change, each.mcse),
                    Cell(_measured(each.largest, each.mcse).text),
                ]
                for r, each in enumerate(group)
            ]
        )
    note = (
        "Each change is between cells that differ in that factor alone. The mean is over the other "
        "factors, for the two levels that give the largest. The largest change is between any two such "
        f"cells, and Monte Carlo error inflates it. {_BRACKETS}"
    )
    if measure == "coverage":
        note += " Coverage is measured from each cell's nominal level."
    return [Table(f"What changes the {measure}", columns, blocks, [note])] if blocks else []


def failing(cells: Cells, judged: Verdicts, s: int) -> Table:
    """One method's failing cells, in the order of the factors."""
    columns = [*_words(*(each.name for each in cells.factors)), Column("Used")]
    flags = {"bias": judged.biased, "coverage": judged.undercovers, "rejection": judged.rejects}
    columns += [Column(NAMES[measure]) for measure in flags]
    order = np.lexsort([each.codes for each in reversed(cells.factors)])
    rows = [
        [
            *(Cell(each.levels[each.codes[cell]]) for each in cells.factors),
            Cell(number(cells["used"][s, cell], 0), flagged=bool(judged.loses_fits[s, cell])),
            *(
                _measured(cells[measure][s, cell], cells[f"{measure}_mcse"][s, cell], bool(flag[s, cell]))
                for measure, flag in flags.items()
            ),
        ]
        for cell in order[judged.fails[s, order]]
    ]
    title = f"The cells in which {cells.series[s].label} fails"
    return Table(title, columns, [rows], [f"{FLAG} marks the failure. {_BRACKETS}"], stubs=len(cells.factors))


def verdict_frame(study: Study, cells: Cells, judged: Verdicts) -> pd.DataFrame:
    """verdicts.csv: a row per cell and method."""
    place = tuple([row[key] for row in cells.rows] for key in ("series", "cell"))
    keys = {key: [row[key] for row in cells.rows] for key in ("run", "n", "method", "term")}
    names = ("judged", "fails", "biased", "undercovers", "overcovers", "rejects", "loses_fits")
    frame = pd.DataFrame(keys | {name: getattr(judged, name)[place] for name in names})
    return study.with_factors(frame, np.array([row["position"] for row in cells.rows]))


def pairs(study: Study, cells: Cells) -> list[Table]:
    """For each pair of methods, in how many cells the first has the lower or the higher measure."""
    keys = ["run", "n", "method", "term"]
    shown = pd.MultiIndex.from_tuples([tuple(row[key] for key in keys) for row in cells.rows])
    found = study.frames["differences"]
    found = found[pd.MultiIndex.from_frame(found[keys]).isin(shown) & (found["pairs"] >= verdicts.LEAST_FITS)]
    place = {each.method: position for position, each in enumerate(cells.series)}
    found = found[found["method"].map(place).to_numpy(float) > found["against"].map(place).to_numpy(float)]
    if found.empty:
        return []
    difference, mcse, count = (found[name].to_numpy(dtype=float) for name in ("difference", "mcse", "pairs"))
    signs = np.sign(difference) * verdicts.holm(verdicts.p_values(difference, mcse, count, discrete=True))
    by_pair: dict[tuple[str, str], dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for method, against, measure, sign in zip(
        found["method"], found["against"], found["measure"], signs, strict=True
    ):
        if not np.isnan(sign):
            by_pair[method, against][measure].append(sign)
    columns = [*_words("Method", "Against"), Column("Cells")]
    columns += [Column(side, name) for name in NAMES.values() for side in ("lower", "higher")]
    rows = [
        [
            *(Cell(method_label(method)) for method in pair),
            Cell(f"{max(map(len, own.values())):,}"),
            *(
                Cell(f"{own[name].count(side):,}" if name in own else NO_VALUE)
                for name in NAMES
                for side in (-1, 1)
            ),
        ]
        for pair, own in by_pair.items()
    ]
    note = (
        "The number of cells in which the method's measure is lower, or higher, than the other's on the same "
        f"replicates, with Holm's correction for a {FALSE_ALARM:.0%} chance of any false finding. "
        "The bias has its sign. differences.csv has each difference with its paired Monte Carlo error."
    )
    return [Table("Methods compared in pairs", columns, [rows], [note])]


def by_run(rows: Sequence[Row], terms: Sequence[str]) -> Table:
    """A block per run and term, with a row per size and method."""
    columns = [*_words("Run", "n", "Method"), Column("Used"), *map(Column, NAMES.values())]
    blocks: dict[tuple[str, str], list[list[Cell]]] = defaultdict(list)
    for row in rows:
        block, truth = blocks[row["run"], row["shown_term"]], row.get("truth", np.nan)
        known = "no true value" if np.isnan(truth) else f"truth {truth:g}"
        block.append(
            [
                Cell("" if block else f"{row['run']} ({row['term']}, {known})"),
                Cell(str(row["n"])),
                Cell(row["series"].label),
                Cell(f"{row['used']:,}"),
                *(_measured(row.get(name, np.nan), row.get(f"{name}_mcse", np.nan)) for name in NAMES),
            ]
        )
    return Table(f"Performance for {listed(terms)}", columns, list(blocks.values()), [_BRACKETS], stubs=3)


def every_term(study: Study) -> Table:
    rows = [
        row | {"shown_term": row["term"], "series": Series(row["method"], method_label(row["method"]))}
        for part in ("summary", "effects")
        for row in records(study.frames[part], "term")
    ]
    return by_run(rows, ["every term"])


def left_out(failures: pd.DataFrame) -> list[Table]:
    """Every run, size and method with a failed fit; no table if there is none."""
    lost = failures[failures["left_out"] > 0]
    causes = [cause for cause in CAUSES if lost[cause].any()]
    columns = [
        *_words("Run", "n", "Method"),
        Column("Fits"),
        *(Column(c, "Left out") for c in ("all", *causes)),
    ]
    rows = [
        [Cell(run), Cell(str(n)), Cell(method_label(method)), *(Cell(f"{count:,}") for count in counts)]
        for run, n, method, *counts in lost[["run", "n", "method", "reps", "left_out", *causes]].to_numpy()
    ]
    notes = [f"{cause}: {CAUSES[cause]}." for cause in causes]
    return [Table("Fits left out", columns, [rows], notes, stubs=3)] if rows else []
