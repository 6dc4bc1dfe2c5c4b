"""How a trial's report writes numbers, names things, and says which way they point."""

from __future__ import annotations

import math
from itertools import compress

import numpy as np

from simstudy.analysis.tipping import ODDS_RATIO, Estimand
from simstudy.inference.effects import EFFECTS
from simstudy.readers.text import identity
from simstudy.remarks import listing, shown
from simstudy.trial.data import Trial

NOTHING = "-"


def number(value: float) -> str:
    if math.isnan(value):
        return NOTHING
    return f"{value:.3f}" if value == 0 or 0.001 <= abs(value) < 1e5 else f"{value:.3g}"


def score(value: float) -> str:
    """A mean response."""
    return NOTHING if math.isnan(value) else f"{value:.2f}"


def odds_ratio(log_odds: float, se: float = 1.0) -> str:
    """With enough digits to tell it from 1, and as a power where it would overflow."""
    if math.isnan(log_odds):
        return NOTHING
    if math.isinf(log_odds):
        return "inf" if log_odds > 0 else "0"
    if abs(log_odds) > 30 or se < 1e-7:
        return f"exp({log_odds:.3g})"
    if abs(log_odds) > 4.6:
        return f"{math.exp(log_odds):.4g}"
    return f"{math.exp(log_odds):.{math.ceil(-math.log10(se)) if se < 1e-3 else 3}f}"


def p_value(p: float) -> str:
    return NOTHING if math.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"


def p_is(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.3f}"


def share(count: int, total: int) -> str:
    return f"{count:,} ({count / total:.1%})"


def joined(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def arm_names(trial: Trial) -> list[str]:
    """A number alone would not read as an arm."""
    if trial.sample.arms is None:
        return ["all"]
    names = trial.sample.arms.names
    return [f"{trial.treatment} = {name}" if isinstance(identity(name), float) else name for name in names]


def treated_name(trial: Trial) -> str:
    _, *treated = arm_names(trial)
    return treated[0] if len(treated) == 1 else "the other arms"


def comparison(trial: Trial, arm: int) -> str:
    names = arm_names(trial)
    return f"{names[arm]} vs {names[0]}"


def estimand_name(trial: Trial, estimand: Estimand) -> tuple[str, str]:
    """The measure, and what it compares."""
    measure = "odds ratio" if estimand.effect == ODDS_RATIO else EFFECTS[estimand.effect].label
    if estimand.arm is not None:
        return measure, comparison(trial, estimand.arm)
    return measure, trial.parameters().label[estimand.position]


def opposite(trial: Trial) -> str:
    return "lower" if trial.direction == "higher" else "higher"


def unusual_order(trial: Trial) -> list[str]:
    """A sentence if the levels are numbers that were not listed in increasing order, and otherwise none."""
    order = slice(None, None, 1 if trial.direction == "higher" else -1)
    if (np.diff(trial.scale.scores[order]) > 0).all():
        return []
    return [
        f"Here a higher {trial.response} means one later in the order {listing(trial.levels[order], 50)}, "
        "and not a larger number. Means and the rule for a responder use the numbers themselves."
    ]


def odds_ratio_direction(trial: Trial) -> str:
    return (
        f"An odds ratio above 1 means higher odds of a {trial.direction} {trial.response} "
        f"(toward {shown(trial.levels[-1])}, away from {shown(trial.levels[0])}), per unit of the term."
    )


def effect_directions(trial: Trial) -> list[str]:
    reference, response, scale = arm_names(trial)[0], trial.response, trial.scale
    sentences = [
        f"The win probability is the chance that a subject in the arm has a {trial.direction} {response} "
        f"than one on {reference}, with ties counted as half. Above 0.5, or with win odds above 1, "
        f"{response} is {trial.direction} in the arm.",
        f"A mean difference above 0 means a higher mean {response} in the arm{scoring(trial)}.",
    ]
    if scale.responders is not None:
        sentences.insert(1, f"A risk difference above 0 means more {responders(trial)} in the arm.")
    return sentences


def responders(trial: Trial) -> str:
    assert trial.scale.responders is not None
    return f"responders ({trial.response} {listing(compress(trial.levels, trial.scale.responders), 50)})"


def scoring(trial: Trial) -> str:
    """How levels that are not numbers enter a mean."""
    levels, scores = listing(trial.levels, 50), listing(trial.scale.scores, 50)
    return "" if levels == scores else f" ({levels} are scored {scores})"


def alpha_y_meaning(trial: Trial) -> str:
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
