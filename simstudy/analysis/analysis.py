"""Several methods on one trial, with the sensitivity analyses and the check of the model."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from simstudy.analysis import effects, estimates, proportional_odds, tipping
from simstudy.analysis.fitting import JOINT, Fitted, failed_fit, run_method
from simstudy.analysis.sensitivity import Sensitivity, analyse_sensitivity
from simstudy.analysis.settings import Options, checked_options, in_model_order, takes_deltas
from simstudy.errors import SimstudyError
from simstudy.estimators.catalogue import METHODS
from simstudy.estimators.methods import prepare
from simstudy.inference.profile import Profile
from simstudy.inference.tipping import Cells
from simstudy.remarks import Remarks
from simstudy.trial.data import Trial

ODDS_RATIOS = {"odds_ratio": "estimate", "odds_ratio_lower": "lower", "odds_ratio_upper": "upper"}
ESTIMATES_COLUMNS = ["method", *estimates.TIDY_COLUMNS, *ODDS_RATIOS, "direction", "interval", "status"]
MOST_MAP_VALUES = 41  # a longer grid is thinned for the maps, whose cost is its square


@dataclass
class Analysis:
    """A part that needs a treatment or a missing response is empty without one."""

    trial: Trial
    fitted: dict[str, Fitted]  # the methods asked for, in that order
    em: Fitted  # which the sensitivity analysis and a scenario need in any case
    remarks: Remarks
    frames: dict[str, pd.DataFrame]  # each method's estimates
    effects: dict[str, pd.DataFrame] = field(default_factory=dict)
    probabilities: dict[str, pd.DataFrame] = field(default_factory=dict)
    profile: Profile | None = None  # of α_y, if a method traced it
    mar_test: estimates.LikelihoodRatioTest | None = None
    sensitivity: Sensitivity | None = None
    alpha_map: tipping.TippingMap | None = None
    delta_map: tipping.TippingMap | None = None
    extremes: Cells | None = None
    proportional_odds: pd.DataFrame = field(default_factory=pd.DataFrame)
    proportional_odds_remarks: Remarks = field(default_factory=Remarks)
    calibration: pd.DataFrame | None = None

    @property
    def lead(self) -> str | None:
        """The method whose result is the finding: the first that gave estimates."""
        return next((method for method, fitted in self.fitted.items() if fitted.usable), None)

    def estimates(self) -> pd.DataFrame:
        frame = self.stacked(self.frames)
        is_slope = (frame.index >= self.trial.slopes.start) & (frame.index != self.trial.slopes.stop)
        for name, source in ODDS_RATIOS.items():
            # Past this a double holds only 0 or infinity, which would pass for separation.
            is_held = (frame[source].abs() < 700) | np.isinf(frame[source])
            frame[name] = np.exp(frame[source].where(is_held & is_slope))
        return frame.assign(direction=self.trial.direction)[ESTIMATES_COLUMNS]

    def stacked(self, frames: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
        """The methods' frames as one, with the method first and its status last."""
        return pd.concat(
            frame.assign(method=method, status=self.fitted[method].fit.status)[["method", *frame, "status"]]
            for method, frame in frames.items()
        )


def analyse(
    trial: Trial,
    methods: Sequence[str],
    *,
    seed: int,
    imputations: int,
    other_modes: bool,
    profile: bool,
    grid: Any,
    options: Mapping[str, Options] | None = None,
) -> Analysis:
    """`profile` asks for profile intervals in place of Wald's, and `options` are by method."""

    def run(method: str) -> Fitted:
        own = checked_options(method, (options or {}).get(method), imputations, seed)
        in_model_order(trial, own)  # a mistake in the options is the user's, and no failure of the method
        try:
            return run_method(trial, method, own, seed, other_modes)
        except MemoryError:
            raise
        except Exception as error:  # one method's failure must not hide the others' results
            cause = error if isinstance(error, SimstudyError) else f"{type(error).__name__}: {error}"
            remarks = Remarks(warnings=[f"{METHODS[method].label} gave no estimates: {cause}"])
            return Fitted(failed_fit(trial, method, "error"), remarks, own, seed, unidentified=True)

    # All kernels compile at once. A method that loads a library does so in its own fit, where it may fail.
    prepare([JOINT, *(method for method in methods if not METHODS[method].load)])
    fitted = {method: run(method) for method in methods}
    em = fitted[JOINT] if JOINT in fitted else run(JOINT)
    remarks = sum((each.remarks for each in fitted.values()), trial.remarks)
    frames = {name: estimates.estimates(trial, name, each, profile, remarks) for name, each in fitted.items()}
    analysis = Analysis(trial, fitted, em, remarks, frames)
    analysis.proportional_odds = proportional_odds.check(trial, analysis.proportional_odds_remarks)
    if trial.treatment:
        for method, each in fitted.items():
            analysis.effects[method] = effects.effects_frame(trial, each.fit)
            analysis.probabilities[method] = effects.probabilities_frame(trial, each.fit)
    if trial.n_missing:
        analysis.profile = next(filter(None, (estimates.profile_of(f.fit) for f in fitted.values())), None)
        analysis.mar_test = estimates.mar_test(trial, em, analysis.profile)
        analysis.sensitivity = analyse_sensitivity(trial, em, grid)
    if trial.n_missing and trial.treatment:
        _add_maps(analysis, grid)
    return analysis


def _add_maps(analysis: Analysis, grid: Any) -> None:
    trial = analysis.trial
    if grid is not None and len(grid) > MOST_MAP_VALUES:
        step = math.ceil(len(grid) / MOST_MAP_VALUES)
        analysis.remarks.note(f"The tipping maps use one in {step} of the grid's {len(grid)} values.")
        grid = grid[::step]
    analysis.alpha_map = tipping.alpha_map(trial, grid)
    analysis.extremes = tipping.extreme_cases(trial)
    for fitted in analysis.fitted.values():
        if takes_deltas(fitted.options) and not fitted.options["worst"] and fitted.usable:
            analysis.delta_map = tipping.delta_map(trial, fitted, grid)
