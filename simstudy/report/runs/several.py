"""Several runs summarised and plotted together."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from simstudy.errors import SettingsError
from simstudy.files import check_overwriting, has_mark, make_folder
from simstudy.report.documents import write_tables
from simstudy.report.drawing import Drawing
from simstudy.report.page import Report
from simstudy.report.runs import results, tables
from simstudy.report.runs.grid import PARTIAL, Grid
from simstudy.report.runs.results import RunSummary
from simstudy.report.runs.words import extent, heading, left_out
from simstudy.report.tabular import Cell, Column, Table
from simstudy.report.terminal import as_text, paragraph, terminal_width

_FILES = [*results.FILES.values(), "table.md", "table.tex", "report.html", "runs.png", "runs.pdf"]
_LONGEST_LABEL = 40


def prepare(folders: Iterable[Path], out: Path, term: str | None = None) -> Report:
    """Summarise several runs together in `out`. The figure and the page are left to the report."""
    folders, out = list({folder.resolve(): folder for folder in map(Path, folders)}.values()), Path(out)
    if not folders:
        raise SettingsError("Give the folders of the runs to compare.")
    _check_destination(out)
    loaded = [results.load(folder) for folder in folders]
    runs = dict(zip(labels(folders, loaded), loaded, strict=True))
    terms = _terms(runs, term)
    make_folder(out)

    results.write({part: _stacked(runs, part) for part in results.FILES}, out)

    title = f"{len(runs)} runs compared" if len(runs) > 1 else "One run"
    partial = [label for label, run in runs.items() if run.manifest.partial]
    warning = [f"{PARTIAL} This holds for {tables.listed(partial)}."] if partial else []
    grids = {label: Grid.of(run.summary).only([terms[label]]) for label, run in runs.items()}
    together = _together(grids)
    fits = [tables.fits(run.failures, f"{label}: fits used and left out") for label, run in runs.items()]
    facts = [f"{label}: {_facts(run)}" for label, run in runs.items()]
    write_tables(out / "table", title, warning + facts, [together, *fits])

    dropped = sum(int(run.failures["left_out"].sum()) for run in loaded)
    note = f"{together.title}. Fits left out: {dropped:,}; failures.csv has the causes."
    figure = Drawing(
        "simstudy.report.runs.several_figure:runs",
        (grids, tables.ROW_MEASURES, note),
        title,
        together.title + ".",
        out / "runs",
    )
    context = {
        "title": title,
        "partial": "".join(warning),
        "together": together,
        "runs": [
            _section(label, run, counts) for (label, run), counts in zip(runs.items(), fits, strict=True)
        ],
    }
    width = terminal_width()
    ending = "\n".join(paragraph(text, width, indent="    ") for text in facts + warning)
    text = f"{as_text(together, width, block_headings=True)}\n\n{ending}"
    return Report(text, [figure], out / "report.html", "several.html", context)


def _check_destination(out: Path) -> None:
    """Only an earlier comparison may be overwritten. It is known by its summary, which is written first."""
    targets = [out / name for name in ("manifest.json", *_FILES)]
    check_overwriting(
        targets, lambda _: has_mark(out / "summary.csv", "run,scenario,n,method,term,"), "--out"
    )


def _stacked(runs: dict[str, RunSummary], part: str) -> pd.DataFrame:
    frames = {label: run.frames[part] for label, run in runs.items()}
    filled = {label: frame for label, frame in frames.items() if len(frame)} or frames
    return pd.concat(filled, names=["run"]).reset_index("run")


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


def _together(grids: dict[str, Grid]) -> Table:
    """A block per run, with a row per size and method, for one term of each."""
    blocks = []
    for label, grid in grids.items():
        table = tables.by_method(grid, tables.ROW_MEASURES, "")
        table = table.keeping(
            [c for c, each in enumerate(table.columns) if each.label not in ("Term", "Truth")]
        )
        truth = "no true value" if pd.isna(grid.truth[0]) else f"truth {grid.truth[0]:g}"
        name = f"{label} ({grid.terms[0]}, {truth})"
        blocks.append([[Cell("" if r else name), *row] for r, row in enumerate(table.rows)])
    title = f"Performance for {tables.listed(dict.fromkeys(grid.terms[0] for grid in grids.values()))}"
    columns = [Column("Run", words=True), *table.columns]
    return Table(title, columns, blocks, ["Monte Carlo standard errors in brackets."], stubs=3)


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
        "tables": [*tables.arms(run.manifest), performance, *tables.effects(run.effects), fits, *tests],
    }
