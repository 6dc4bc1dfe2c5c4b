"""Several runs summarised and plotted together."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from simstudy.errors import SettingsError, StoreError
from simstudy.files import existing, make_folder, write_text
from simstudy.report import drawing, escape, page
from simstudy.report.drawing import Drawing
from simstudy.report.runs import results, tables
from simstudy.report.runs.build import extent, heading, left_out, terminal_width, write_tables
from simstudy.report.runs.grid import PARTIAL, Grid, method_label
from simstudy.report.runs.results import RunSummary
from simstudy.report.table import Cell, Column, Table, as_text, paragraph
from simstudy.simulation.measures import LABELS

MEASURES = ("bias", "mse", "coverage", "rejection")
_FILES = [*results.FILES.values(), "table.md", "table.tex", "report.html"]
_FIGURE = "runs"
_LONGEST_LABEL = 40


def build(folders: list[Path], out: Path, term: str | None) -> str:
    folders = list({folder.resolve(): folder for folder in folders}.values())
    if not folders:
        raise SettingsError("Give the folders of the runs to compare.")
    _check_destination(out)
    loaded = [results.load(folder) for folder in folders]
    runs = dict(zip(labels(folders, loaded), loaded, strict=True))
    terms = _terms(runs, term)
    make_folder(out)

    # The summary comes first, because `_check_destination` knows this folder by it.
    for part, name in results.FILES.items():
        frames = {label: getattr(run, part) for label, run in runs.items()}
        filled = {label: frame for label, frame in frames.items() if len(frame)} or frames
        escape.write_csv(pd.concat(filled, names=["run"]).reset_index("run"), out / name)

    title = f"{len(runs)} runs compared" if len(runs) > 1 else "One run"
    partial = [label for label, run in runs.items() if run.manifest.partial]
    warning = [f"{PARTIAL} This holds for {tables.listed(partial)}."] if partial else []
    together = _together(runs, terms)
    fits = [tables.fits(run.failures, f"{label}: fits used and left out") for label, run in runs.items()]
    facts = [f"{label}: {_facts(run)}" for label, run in runs.items()]
    write_tables(out / "table", title, warning + facts, [together, *fits])

    grids = {label: Grid.of(run.summary).only([terms[label]]) for label, run in runs.items()}
    dropped = sum(int(run.failures["left_out"].sum()) for run in loaded)
    note = f"{together.title}. Fits left out: {dropped:,}; failures.csv has the causes."
    figure = Drawing(
        "simstudy.report.runs.several_figure:runs",
        (grids, MEASURES, note),
        title,
        together.title + ".",
        out / _FIGURE,
    )
    html = page.render(
        "several.html",
        title=title,
        partial="".join(warning),
        figure=(figure, drawing.draw(figure)),
        together=together,
        runs=[_section(label, run, counts) for (label, run), counts in zip(runs.items(), fits, strict=True)],
    )
    write_text(out / "report.html", html)

    width = terminal_width()
    ending = "\n".join(paragraph(text, width, indent="    ") for text in facts + warning)
    return f"{as_text(together, width, block_headings=True)}\n\n{ending}"


def _check_destination(out: Path) -> None:
    """The files have the names of a run's own, so only an earlier comparison may be overwritten."""
    found = [path.name for path in existing(out, ("manifest.json", *_FILES))]
    if not found:
        return
    summary = out / results.FILES["summary"]
    if summary.is_file() and "manifest.json" not in found:
        with summary.open("rb") as file:
            if file.readline(100).startswith(b"run,scenario,"):
                return
    raise StoreError(
        f"{out} already holds other results ({found[0]}). Give the comparison a folder of its own."
    )


def labels(folders: list[Path], runs: list[RunSummary]) -> list[str]:
    """A name for each run: its scenario, then the settings that set it apart, or else its folder."""
    names = [run.manifest.name for run in runs]
    settings = [_design_settings(run) for run in runs]
    found = []
    for name, own in zip(names, settings, strict=True):
        namesakes = [other for its_name, other in zip(names, settings, strict=True) if its_name == name]
        apart = [key for key in own if any(other.get(key) != own[key] for other in namesakes)]
        changes = ", ".join(f"{key}={own[key]}" for key in apart)
        found.append(f"{name}: {changes}" if changes and len(set(names)) > 1 else changes or name)
    if max(map(len, found)) > _LONGEST_LABEL or len(set(found)) < len(found):
        found = [folder.resolve().name for folder in folders]
    if len(set(found)) < len(found):
        found = [f"{folder.resolve().parent.name}/{folder.resolve().name}" for folder in folders]
    repeats = Counter(found)
    return [f"{label} ({i})" if repeats[label] > 1 else label for i, label in enumerate(found, start=1)]


def _design_settings(run: RunSummary) -> dict[str, str]:
    settings = run.manifest.settings
    scenario = settings.get("scenario")
    flat = dict(_flattened(scenario if isinstance(scenario, Mapping) else {}, ""))
    # These follow from other settings, and would only lengthen the label.
    flat.pop("title", None)
    if "missing_rate" in flat:
        flat.pop("missingness.intercept", None)
    return {**flat, "seed": str(settings["seed"])}


def _flattened(value: Any, key: str) -> Iterator[tuple[str, str]]:
    if isinstance(value, Mapping):
        for name, item in value.items():
            yield from _flattened(item, f"{key}.{name}" if key else str(name))
    elif isinstance(value, list):
        for position, item in enumerate(value):
            yield from _flattened(item, f"{key}[{position}]")
    elif value is not None:
        yield key, f"{value:g}" if isinstance(value, float) else str(value)


def _terms(runs: dict[str, RunSummary], term: str | None) -> dict[str, str]:
    for label, run in runs.items():
        if term is not None and term not in run.manifest.truth:
            raise SettingsError(
                f"The run {label} has no term {term!r}; it has: {', '.join(run.manifest.truth)}."
            )
    return {label: run.manifest.main_term if term is None else term for label, run in runs.items()}


def _together(runs: dict[str, RunSummary], terms: dict[str, str]) -> Table:
    """A block per run, with a row per size and method, for one term of each."""
    columns = [Column(label, words=True) for label in ("Run", "n", "Method")] + [Column("Used")]
    columns += [Column(LABELS[measure]) for measure in MEASURES]
    blocks = []
    for label, run in runs.items():
        grid = Grid.of(run.summary).only([terms[label]])
        wide = tables.performance(grid, MEASURES, "")
        rows = [
            [Cell(""), Cell("" if m else str(n)), Cell(method_label(method)), Cell(_used(grid, s, m))]
            + [replace(cell, bold=False) for cell in wide.blocks[s][0][3 + m :: len(grid.methods)]]
            for s, n in enumerate(grid.sizes)
            for m, method in enumerate(grid.methods)
        ]
        truth = "no true value" if pd.isna(grid.truth[0]) else f"truth {grid.truth[0]:g}"
        rows[0][0] = Cell(f"{label} ({terms[label]}, {truth})")
        blocks.append(rows)
    title = f"Performance for {tables.listed(dict.fromkeys(terms.values()))}"
    return Table(title, columns, blocks, ["Monte Carlo standard errors in brackets."], stubs=3)


def _used(grid: Grid, s: int, m: int) -> str:
    return tables.number(grid["used"][s, m, 0], 0)


def _facts(run: RunSummary) -> str:
    return f"{extent(run)} {left_out(run.failures)}"


def _section(label: str, run: RunSummary, fits: Table) -> dict[str, Any]:
    performance = tables.performance(
        Grid.of(run.summary), tables.PAPER_MEASURES, "Every term, with MCSEs in brackets"
    )
    tests = tables.nonignorable_test(run.missingness, run.manifest.response)
    return {
        "label": label,
        "facts": f"{heading(run).rstrip('.')}. {_facts(run)}",
        "manifest": run.manifest,
        "tables": [performance, fits, *tests],
    }
