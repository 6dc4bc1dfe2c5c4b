"""What the terminal shows of a run: its finding, and as much of the treatment's table as one screen holds."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from simstudy.report import terminal
from simstudy.report.document import Part, Text, as_text
from simstudy.report.runs import tables, words
from simstudy.report.runs.grid import Grid, evenly
from simstudy.report.runs.results import RunSummary
from simstudy.report.tabular import Table
from simstudy.simulation.measures import LABELS

MOST_LINES = 40  # a command adds up to five lines of its own


def screen(run: RunSummary, main: Grid, opening: Sequence[Part], ending: Sequence[Text]) -> list[Part]:
    """The first layout that fits, and at least the table at the largest size."""
    width = terminal.terminal_width()
    others = run.effects[~run.effects["term"].isin(main.terms)]
    rest = "--full prints every term" + (" and the marginal effects" if len(others) else "")
    closing = [
        *ending,
        Text(f"{rest}. summary.csv and differences.csv hold the rest.", "item"),
    ]

    def layout(sizes: list[int], *further: Table) -> list[Part]:
        table = tables.by_method(main.at(sizes), tables.ROW_MEASURES, words.heading(run))
        notes = [*table.notes, *words.proportional_odds(run, main)]
        if len(sizes) < len(main.sizes):
            notes.append(f"This shows {len(sizes)} of the {len(main.sizes)} sizes.")
        # The notes stand in one paragraph, which takes fewer lines.
        table = replace(_narrowed(table, main, width), notes=[" ".join(notes)])
        return [*opening, table, *further, *closing]

    def layouts() -> Iterator[list[Part]]:
        if len(others):
            for rows in (others, others[others["n"] == others["n"].max()]):
                (effects,) = tables.effects(rows, run.confidence, across=False)
                yield layout(main.sizes, replace(effects, notes=effects.notes + words.proportional_odds(run)))
        for count in range(min(len(main.sizes), MOST_LINES // len(main.methods)), 1, -1):
            yield layout(evenly(main.sizes, count))

    fitting = (parts for parts in layouts() if as_text(parts, width).count("\n") < MOST_LINES)
    return next(fitting, None) or layout(main.sizes[-1:])


def _narrowed(table: Table, main: Grid, width: int) -> Table:
    """Without as many of the columns that the text repeats as would cut the table in two."""
    only_tests = (np.isnan(main["mean"]) & ~np.isnan(main["rejection"])).any()
    repeated = ["Truth", *["Term"] * (len(main.terms) == 1), "Used" if only_tests else LABELS["rejection"]]
    for label in repeated:
        if terminal.fits(table, width):
            break
        table = table.keeping([c for c, column in enumerate(table.columns) if column.label != label])
        if label == "Term":
            table = replace(table, title=f"{table.title}. Performance for {main.terms[0]}", stubs=2)
    return table
