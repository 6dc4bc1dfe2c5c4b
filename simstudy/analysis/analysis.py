"""Several methods on one trial, and the folder that `analyze` writes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from simstudy import __version__
from simstudy.analysis import estimates, sensitivity
from simstudy.analysis.fitting import Fitted, failed_fit, run_method
from simstudy.analysis.outputs import remove_figures
from simstudy.errors import SimstudyError
from simstudy.estimators.catalogue import METHODS
from simstudy.files import write_text
from simstudy.remarks import Remarks
from simstudy.report import escape, page
from simstudy.report.tabular import Table
from simstudy.report.trial import tables
from simstudy.trial.data import Trial

ODDS_RATIOS = {"odds_ratio": "estimate", "odds_ratio_lower": "lower", "odds_ratio_upper": "upper"}
ESTIMATES_COLUMNS = ["method", *estimates.TIDY_COLUMNS, *ODDS_RATIOS, "direction", "interval", "status"]


@dataclass(frozen=True)
class Analysis:
    trial: Trial
    fitted: dict[str, Fitted]  # the methods asked for
    em: Fitted  # which the sensitivity analysis and a scenario need in any case
    frames: dict[str, pd.DataFrame]
    sensitivity: sensitivity.Sensitivity | None  # None when nothing is missing
    tipping: pd.DataFrame
    main_tables: list[Table]
    tipping_table: Table | None
    remarks: Remarks

    def text(self, width: int) -> str:
        """Without the doubts, which the command prints as warnings."""
        shown = [*self.main_tables, *filter(None, [self.tipping_table])]
        return tables.as_text(self.trial, shown, Remarks(notes=self.remarks.notes), width)

    def estimates(self) -> pd.DataFrame:
        frame = pd.concat(
            frame.assign(method=method, status=self.fitted[method].fit.status)
            for method, frame in self.frames.items()
        )
        is_slope = (frame.index >= self.trial.slopes.start) & (frame.index != self.trial.slopes.stop)
        for name, source in ODDS_RATIOS.items():
            # Past this a double holds only 0 or infinity, which would pass for separation.
            is_held = (frame[source].abs() < 700) | np.isinf(frame[source])
            frame[name] = np.exp(frame[source].where(is_held & is_slope))
        return frame.assign(direction=self.trial.direction)[ESTIMATES_COLUMNS]


def analyse(
    trial: Trial,
    methods: Sequence[str],
    *,
    seed: int,
    imputations: int,
    other_modes: bool,
    profile: bool,
    grid: Any,
) -> Analysis:
    def run(method: str) -> Fitted:
        try:
            return run_method(trial, method, seed, imputations, other_modes)
        except MemoryError:
            raise
        except Exception as error:  # one method's failure must not hide the others' results
            cause = error if isinstance(error, SimstudyError) else f"{type(error).__name__}: {error}"
            doubt = f"{METHODS[method].label} gave no estimates: {cause}"
            return Fitted(failed_fit(trial, method, "error"), Remarks(warnings=[doubt]), unidentified=True)

    fitted = {method: run(method) for method in methods}
    em = fitted["em"] if "em" in fitted else run("em")
    remarks = sum((each.remarks for each in fitted.values()), trial.remarks)
    frames = {
        method: estimates.estimates(trial, method, each, profile, remarks) for method, each in fitted.items()
    }
    test = estimates.mar_test(trial, em.fit) if "em" in fitted else None
    main = tables.main_tables(trial, frames, {method: each.fit for method, each in fitted.items()}, test)
    if not trial.n_missing:
        return Analysis(trial, fitted, em, frames, None, pd.DataFrame(), main, None, remarks)
    varied = sensitivity.analyse_sensitivity(trial, em, grid)
    tipping = varied.tipping_points()
    tipping_table = tables.tipping_table(varied, tipping, [em.fit, *em.modes])
    return Analysis(trial, fitted, em, frames, varied, tipping, main, tipping_table, remarks)


def write(analysis: Analysis, folder: Path, source: str) -> None:
    varied = analysis.sensitivity
    grid = varied.frame() if varied else pd.DataFrame(columns=sensitivity.COLUMNS)
    escape.write_csv(analysis.estimates(), folder / "estimates.csv")
    escape.write_csv(grid, folder / "sensitivity.csv")
    drawn = _draw(analysis, folder)
    write_text(folder / "report.html", _report(analysis, source, drawn))
    remove_figures(folder, but=drawn)


def _draw(analysis: Analysis, folder: Path) -> dict[str, str]:
    """Save the figures that have something to show, and return them for the page."""
    from simstudy.report.canvas import export
    from simstudy.report.trial import figures

    trial, varied, drawn = analysis.trial, analysis.sensitivity, {}
    if trial.slopes and any(frame.estimate.notna().any() for frame in analysis.frames.values()):
        drawn["forest"] = export(figures.forest_plot, [trial, analysis.frames], folder / "forest")
    if varied and np.isfinite(varied.logliks).any():
        arguments = [varied, analysis.tipping, [analysis.em.fit, *analysis.em.modes]]
        drawn["sensitivity"] = export(figures.sensitivity_plot, arguments, folder / "sensitivity")
    return drawn


def _report(analysis: Analysis, source: str, drawn: dict[str, str]) -> str:
    trial = analysis.trial
    first, *others = analysis.main_tables
    return page.render(
        "analysis.html",
        trial=trial,
        source=escape.plain(source),
        description=tables.description(trial),
        remarks=analysis.remarks,
        first=first,
        others=others,
        coefficients=tables.coefficient_table(trial, analysis.frames) if trial.slopes else None,
        tipping=analysis.tipping_table,
        alpha_y_words=tables.alpha_y_words(trial),
        forest=drawn.get("forest"),
        profile=drawn.get("sensitivity"),
        methods=list(analysis.fitted),
        version=__version__,
    )
