"""Write an analysis's folder."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from simstudy.analysis import sensitivity
from simstudy.analysis.analysis import Analysis
from simstudy.engine.pool import ReportPool
from simstudy.files import write_text
from simstudy.inference.modes import is_large
from simstudy.report import escape
from simstudy.report.trial import targets
from simstudy.report.trial.document import Document, as_html


def write(
    analysis: Analysis, document: Document, folder: Path, inputs: Sequence[Path], word: bool, pool: ReportPool
) -> None:
    """The tables come first, so that they are kept even if drawing is interrupted."""
    frames, drawings = _frames(analysis), document.drawings
    names = [*frames, "report.html", *([targets.WORD] if word else [])]
    for each in drawings:
        assert each.stem is not None
        names += [each.stem.name + suffix for suffix in ((".png", ".pdf") if each.for_print else (".png",))]
    targets.check_targets(folder, names, None, inputs)
    targets.remove_earlier(folder, names, inputs)

    for name, frame in frames.items():
        escape.write_csv(frame, folder / name)
    if is_large(analysis.trial.sample):  # sending it to another process would cost more than the drawing
        images = {each.title: each.draw() for each in drawings}
    else:
        images = dict(
            zip((each.title for each in drawings), pool.run([each.draw for each in drawings]), strict=True)
        )
    write_text(folder / "report.html", as_html(document, images))
    if word:
        from simstudy.report.trial import word as word_file

        word_file.write(document, images, folder / targets.WORD)


def _frames(analysis: Analysis) -> dict[str, pd.DataFrame]:
    one_way = analysis.sensitivity
    frames = {
        "estimates.csv": analysis.estimates(),
        "sensitivity.csv": one_way.frame() if one_way else pd.DataFrame(columns=sensitivity.COLUMNS),
        "proportional_odds.csv": analysis.proportional_odds,
    }
    if analysis.effects:
        frames["effects.csv"] = analysis.stacked(analysis.effects)
        frames["arm_probabilities.csv"] = analysis.stacked(analysis.probabilities)
    if analysis.alpha_map:
        frames["tipping_map.csv"] = analysis.alpha_map.frame()
    if analysis.delta_map:
        frames["delta_map.csv"] = analysis.delta_map.frame()
    if analysis.calibration is not None:
        frames["check.csv"] = analysis.calibration
    return frames
