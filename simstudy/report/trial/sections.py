"""What a trial's report holds, and in which order."""

from __future__ import annotations

import datetime
import hashlib
import platform
from collections.abc import Iterator, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from simstudy import __version__
from simstudy.analysis import proportional_odds
from simstudy.analysis.analysis import Analysis
from simstudy.analysis.effects import effects_frame
from simstudy.analysis.estimates import LikelihoodRatioTest, profile_of
from simstudy.analysis.fitting import Fitted
from simstudy.analysis.tipping import TippingMap
from simstudy.estimators.catalogue import METHODS
from simstudy.inference.posterior import Posterior
from simstudy.remarks import Remarks
from simstudy.report.drawing import Drawing
from simstudy.report.trial import check_tables, finding, tables, words
from simstudy.report.trial.document import Detail, Part, Section, Text
from simstudy.trial.data import Trial

LIBRARIES = ("numpy", "scipy", "pandas", "numba", "formulaic")
MORE_WITH_TREATMENT = (
    "With --treatment COLUMN (treatment= in Python), the analysis adds each arm's level probabilities, the "
    "win probability, the mean difference, with --responder the risk difference, and a tipping map in which "
    "each arm has its own α_y."
)


def summary(
    trial: Trial,
    method: str,
    fitted: Fitted,
    frame: pd.DataFrame,
    test: LikelihoodRatioTest | None,
    remarks: Remarks,
) -> list[Part]:
    """One fit's tables. `test` is None if the method does not model the missingness."""
    frames, fits = {method: frame}, {method: fitted}
    parts: list[Part] = [*map(Text, [trial.formula, *words.unusual_order(trial)])]
    parts.append(tables.subject_table(trial))
    parts.append(
        tables.odds_ratio_table(trial, frames, fits)
        if trial.slopes
        else tables.coefficient_table(trial, frames)
    )
    if trial.treatment:
        parts.append(tables.effect_table(trial, {method: effects_frame(trial, fitted.fit)}))
    if test and trial.n_missing:
        parts.append(tables.missingness_table(trial, frames, test))
        if profile := profile_of(fitted.fit):
            parts.append(Text(finding.alpha_y_sentence(trial, profile, test)))
    return [*parts, tables.status_table(fits), *_remarks(remarks)]


def _remarks(remarks: Remarks) -> list[Part]:
    return [
        *(Text(note, "note") for note in remarks.notes),
        *(Text(text, "warning") for text in remarks.warnings),
    ]


def results(analysis: Analysis, folder: Path) -> list[Section]:
    """The sections that the terminal shows too, apart from the warnings. The figures go into the folder."""
    opening = [Text(sentence) for sentence in finding.finding(analysis)]
    opening += [Text(text, "warning") for text in analysis.remarks.warnings]
    sections = [
        Section("Finding", opening),
        Section("Subjects", list(_subjects(analysis, folder))),
        Section("Estimates", list(_estimates(analysis, folder))),
        Section("Sensitivity to the missing responses", list(_sensitivity(analysis, folder))),
        Section("Checks of the model", list(_checks(analysis, folder))),
        Section("Methods", list(_methods(analysis))),
    ]
    return [section for section in sections if section.parts]


def calibration(analysis: Analysis) -> Section:
    assert analysis.calibration is not None
    return Section(
        "Check by simulation", check_tables.calibration_tables(analysis.trial, analysis.calibration)
    )


def provenance(command: str, inputs: Sequence[Path]) -> Section:
    now = datetime.datetime.now().astimezone()
    versions = ", ".join(
        [f"Python {platform.python_version()}", *(f"{name} {version(name)}" for name in LIBRARIES)]
    )
    return Section(
        "How this report was made",
        [
            Text(command, "formula"),
            Text(
                f"Run on {now:%Y-%m-%d at %H:%M %Z} with simstudy {__version__}, {versions}.",
                "note",
            ),
            *(Text(f"SHA-256 of {path.name}: {_checksum(path)}", "note") for path in inputs),
            Text("The model is that of Maity, Tan, Pradhan and Bandyopadhyay (arXiv:2505.04727).", "note"),
        ],
    )


def _checksum(path: Path) -> str:
    checksum = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            checksum.update(block)
    return checksum.hexdigest()


def _figure(
    function: str, stem: Path, title: str, caption: str, *arguments: Any, for_print: bool = False
) -> Drawing:
    return Drawing(f"simstudy.report.trial.{function}", arguments, title, caption, stem, for_print)


def _subjects(analysis: Analysis, folder: Path) -> Iterator[Part]:
    trial, lead = analysis.trial, analysis.lead
    yield tables.subject_table(trial)
    if trial.treatment:
        estimated = {lead: analysis.probabilities[lead]} if lead else {}
        caption = "The observed shares are of all subjects in the arm."
        if estimated:
            caption += (
                " The estimated shares are those had nobody been missing, and everybody been in that arm."
            )
        yield _figure(
            "subject_figures:levels_plot", folder / "levels", "Levels by arm", caption, trial, estimated
        )
    if trial.sample.earlier is not None:
        yield tables.dropout_table(trial)
        title, caption = (
            "Responses of those who left and of those who stayed",
            "With up to six visits, those who left have a line for each last visit.",
        )
        yield _figure("subject_figures:dropout_plot", folder / "dropout", title, caption, trial)


def _estimates(analysis: Analysis, folder: Path) -> Iterator[Part]:
    trial, frames = analysis.trial, analysis.frames
    if not trial.slopes:
        yield tables.coefficient_table(trial, frames)
        return
    yield tables.odds_ratio_table(trial, frames, analysis.fitted)
    if analysis.lead:
        caption = (
            "Where a term is marked “per”, its odds ratio is for that many units; the table's is for one."
        )
        yield _figure(
            "figures:forest_plot", folder / "forest", "Forest plot", caption, trial, frames, for_print=True
        )
    yield Detail(tables.coefficient_table(trial, frames))
    if trial.treatment:
        yield tables.effect_table(trial, analysis.effects)
        yield Detail(tables.probability_table(trial, analysis.probabilities))


def _sensitivity(analysis: Analysis, folder: Path) -> Iterator[Part]:
    trial, one_way = analysis.trial, analysis.sensitivity
    if analysis.alpha_map:
        yield Text(
            f"One α_y is fixed on {words.arm_names(trial)[0]} and another on {words.treated_name(trial)}. "
            "The rest of both models is refitted, with the treatment in the missingness model. A conclusion "
            "that stands wherever a clinician finds the missing subjects' mean plausible does not depend on "
            f"estimating α_y. {words.alpha_y_meaning(trial)} With both at 0 the odds ratios are those of the "
            "complete cases."
            + ("" if trial.sample.earlier is None else " This map does not use the earlier visits."),
            "guide",
        )
        yield from _map(analysis.alpha_map, folder / "tipping_map", "Tipping map")
    if analysis.extremes:
        yield check_tables.extremes_table(trial, analysis.extremes)
    if analysis.delta_map:
        yield Text(
            f"In the imputation, a delta is added to the log odds of a higher {trial.response} at each visit "
            f"after a subject has left. {finding.nearest_tipping_point(analysis.delta_map)}",
            "guide",
        )
        yield from _map(analysis.delta_map, folder / "delta_map", "Tipping map of the imputation")
    if one_way:
        yield check_tables.one_way_table(one_way)
        if np.isfinite(one_way.logliks).any():
            caption = (
                "α_y is fixed at each value in turn, and the rest of both models is refitted. At 0 the "
                "estimates are those of the complete cases."
            )
            stem, title = folder / "sensitivity", "One α_y for all arms"
            yield _figure("figures:sensitivity_plot", stem, title, caption, one_way, for_print=True)


def _map(tipping_map: TippingMap, stem: Path, title: str) -> Iterator[Part]:
    if tipping_map.can_be_drawn:
        caption = "Each cell is one analysis, coloured by its estimate."
        yield _figure("map_figure:tipping_plot", stem, title, caption, tipping_map)
    yield check_tables.two_way_table(tipping_map, f"{stem.name}.csv")


def _checks(analysis: Analysis, folder: Path) -> Iterator[Part]:
    trial, tests = analysis.trial, analysis.proportional_odds
    joint = {method: frame for method, frame in analysis.frames.items() if METHODS[method].models_missingness}
    if trial.n_missing and joint:
        yield tables.missingness_table(trial, joint, analysis.mar_test)
        for fitted in analysis.fitted.values():
            if fitted.usable and isinstance(fitted.fit.components, Posterior):
                caption = "The more the two differ, the more the data tell about α_y."
                title = "Prior and posterior of α_y"
                yield _figure("figures:posterior_plot", folder / "posterior", title, caption, trial, fitted)
    if trial.slopes:
        yield check_tables.proportional_odds_table(trial, tests, analysis.proportional_odds_remarks)
        if len(trial.levels) > 2 and not analysis.em.unidentified:
            caption = (
                "With proportional odds, the cuts' odds ratios differ from the common one by chance only."
            )
            stem, fits = folder / "proportional_odds", proportional_odds.fits(trial)
            yield _figure("figures:cuts_plot", stem, "Each cut's own odds ratio", caption, trial, *fits)
    yield tables.status_table(analysis.fitted)


def _methods(analysis: Analysis) -> Iterator[Part]:
    trial = analysis.trial
    models = f"The outcome model, with proportional odds, is {trial.formula}."
    if trial.n_missing:
        terms = f"{trial.missingness.predictors.text} + {trial.response}"
        models += f" The missingness model, a logistic regression, has the terms {terms}."
    yield Text(models)
    for method in analysis.fitted:
        yield Text(f"{METHODS[method].label} {METHODS[method].description}", "guide")
    notes = list(analysis.remarks.notes)
    if trial.sample.earlier is not None and not any(METHODS[method].uses_arms for method in analysis.fitted):
        notes.append(
            "None of these methods uses the earlier visits. To impute from them, add mi_ordinal to --methods."
        )
    if not trial.treatment:
        notes.append(MORE_WITH_TREATMENT)
    yield from _remarks(Remarks(notes))
