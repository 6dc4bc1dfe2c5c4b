"""The sentences that open a trial's report."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping

import numpy as np

from simstudy.analysis import subjects
from simstudy.analysis.analysis import Analysis
from simstudy.analysis.effects import contrasts
from simstudy.analysis.estimates import LikelihoodRatioTest
from simstudy.analysis.settings import takes_deltas
from simstudy.analysis.tipping import Estimand, TippingMap
from simstudy.estimators.catalogue import METHODS
from simstudy.inference.effects import EFFECTS
from simstudy.inference.profile import Profile
from simstudy.remarks import counted
from simstudy.report.trial import words
from simstudy.trial.data import Trial

MOST_TERMS = 3  # in a sentence


def finding(analysis: Analysis) -> list[str]:
    """The result, who is missing, what the data tell about α_y, and how far the result rests on it."""
    trial, lead = analysis.trial, analysis.lead
    if lead is None:
        sentences = ["No method gave estimates; the warnings say why."]
    else:
        sentences = [_effect(analysis, lead) if trial.treatment else _odds_ratios(analysis, lead)]
    sentences = [*words.unusual_order(trial), *sentences, _missing(trial)]
    if analysis.profile and analysis.mar_test:
        sentences.append(alpha_y_sentence(trial, analysis.profile, analysis.mar_test))
    # The map that varies the leading method's own assumption.
    if analysis.delta_map and lead and takes_deltas(analysis.fitted[lead].options):
        sentences.append(nearest_tipping_point(analysis.delta_map))
    elif analysis.alpha_map:
        sentences.append(nearest_tipping_point(analysis.alpha_map))
    elif trial.n_missing:
        sentences.append(
            "The tipping points below assume one α_y for all arms, and an effect that withstands them can "
            "still vanish once the arms differ."
        )
    return sentences


def _method(analysis: Analysis, method: str) -> str:
    """With the options that change what it assumes."""
    defaults = METHODS[method].defaults
    changed = [
        f"{name}: {_option(value)}"
        for name, value in analysis.fitted[method].options.items()
        if name != "imputations" and value != defaults[name]
    ]
    return f"the method {method}" + (f" ({'; '.join(changed)})" if changed else "")


def _option(value: object) -> str:
    if isinstance(value, Mapping):
        return words.joined([f"{shift:g} on {arm}" for arm, shift in value.items()])
    return f"{value:g}" if isinstance(value, float) else str(value)


def _odds_ratios(analysis: Analysis, method: str) -> str:
    trial, frame = analysis.trial, analysis.frames[method]
    if not trial.slopes:
        return "The formula has no covariates, so there is no odds ratio."
    results = [
        f"{words.odds_ratio(row.estimate, row.se)} (95% interval {words.odds_ratio(row.lower, row.se)} to "
        f"{words.odds_ratio(row.upper, row.se)}) for {row.label}"
        for row in frame.loc[list(trial.slopes[:MOST_TERMS])].itertuples()
    ]
    more = "; the table has the other terms" if len(trial.slopes) > MOST_TERMS else ""
    return (
        f"By {_method(analysis, method)}, the odds ratio of a {trial.direction} {trial.response} is "
        f"{words.joined(results)}{more}."
    )


def _effect(analysis: Analysis, lead: str) -> str:
    """Each arm's comparison with the reference, and the methods that conclude otherwise."""
    trial, (reference, *treated) = analysis.trial, words.arm_names(analysis.trial)
    verdicts = {
        1: f"{trial.direction} on",
        -1: f"{words.opposite(trial)} on",
        0: "not significantly different on",
    }
    difference = "mean_difference" if trial.scale.responders is None else "risk_difference"
    differences = analysis.effects[lead][analysis.effects[lead].effect == difference].itertuples()
    results = {
        method: _comparisons(analysis, method) for method, each in analysis.fitted.items() if each.usable
    }
    clauses = [
        f"{verdicts[side]} {name} ({numbers}; {EFFECTS[difference].label} {words.number(row.estimate)}, "
        f"{words.number(row.lower)} to {words.number(row.upper)})"
        for name, (side, numbers), row in zip(treated, results[lead], differences, strict=True)
    ]
    sides = {method: [side for side, _ in found] for method, found in results.items()}
    others = [method for method in sides if sides[method] != sides[lead]]
    return (
        f"Compared with {reference}, {_method(analysis, lead)} finds {trial.response} {words.joined(clauses)}"
        + ("" if trial.scale.responders is None else f"; a risk difference is of {words.responders(trial)}")
        + (f"; the conclusion at the 5% level differs with {words.joined(others)}." if others else ".")
    )


def _comparisons(analysis: Analysis, method: str) -> list[tuple[int, str]]:
    """For each arm, the side of its interval and its numbers: the odds ratio, or else the win probability."""
    trial, effects = analysis.trial, analysis.effects[method]
    form: Callable[[float], str]
    measure, null, form = f"win probability for a {trial.direction} {trial.response}", 0.5, words.number
    rows = effects.loc[effects.effect == "win_probability", ["estimate", "lower", "upper", "p"]].to_numpy()
    if (own := contrasts(trial))[0].arm is not None:
        measure, null, form = f"odds ratio of a {trial.direction} {trial.response}", 0.0, words.odds_ratio
        slopes = analysis.frames[method].loc[[each.position for each in own]].itertuples()
        rows = [
            (multiple * row.estimate, *sorted([multiple * row.lower, multiple * row.upper]), row.p)
            for row, (_, multiple, _) in zip(slopes, own, strict=True)
        ]
    return [
        (
            int(lower > null) - int(upper < null),
            f"{measure} {form(estimate)}, 95% interval {form(lower)} to {form(upper)}, {words.p_is(p)}",
        )
        for estimate, lower, upper, p in rows
    ]


def _missing(trial: Trial) -> str:
    if not trial.n_missing:
        return f"No response is missing among the {counted(trial.n, 'subject')}."
    by_arm = [
        f"{(~group.completed).mean():.0%} on {name}"
        for name, group in zip(words.arm_names(trial), subjects.by_arm(trial), strict=True)
    ]
    return (
        f"Of {counted(trial.n, 'subject')}, {words.share(trial.n_missing, trial.n)} have no {trial.response}"
        + (f" at the visit {trial.visits[-1]}" if trial.layout.visit else "")
        + (f": {words.joined(by_arm)}." if trial.treatment else ".")
    )


def alpha_y_sentence(trial: Trial, profile: Profile, test: LikelihoodRatioTest) -> str:
    """How much the data tell about α_y, from its own profile interval."""
    lower, upper = profile.alpha_y_limits()[0]
    subject = f"α_y (the log odds of being missing, per level toward a {trial.direction} {trial.response})"
    if math.isnan(lower):
        return f"The data do not determine {subject}, so any result rests on what is assumed about it."
    ends = [f"{end:.2f}".replace("inf", "∞") for end in (lower, upper)]
    interval = f"its 95% profile interval runs from {ends[0]} to {ends[1]}"
    tested = "" if math.isnan(test.p) else f" ({words.p_is(test.p)})"
    against = f"the data speak against missing at random{tested}, by a test that rejects too often"
    if lower > 0 or upper < 0:
        end = trial.direction if lower > 0 else words.opposite(trial)
        return (
            f"If the model holds, {against}, and suggest the sign of {subject}: {interval}, which would "
            f"mean that a {end} {trial.response} is missing more often."
        )
    if test.p < 0.05:  # a mode on each side of 0
        return f"If the model holds, {against}, but do not tell the sign of {subject}: {interval}."
    amount = "tell almost nothing about" if np.isinf([lower, upper]).all() else "do not tell the sign of"
    return f"The data {amount} {subject}: {interval}, which includes missing at random{tested}."


def nearest_tipping_point(tipping_map: TippingMap) -> str:
    """Of the odds ratios or, where the arms have none of their own, of the win probabilities."""
    trial, grid = tipping_map.trial, tipping_map.grid
    own = [pair for pair in tipping_map.estimands() if pair[0].arm is not None]
    leading = [pair for pair in own if pair[0].effect == own[0][0].effect]
    if math.isnan(leading[0][1]) or tipping_map.failed.all():
        return "There is no tipping point to report, because the fits of the map failed."
    found = [(cell, *pair) for pair in leading if (cell := tipping_map.nearest(*pair))]
    measure, symbol = words.estimand_name(trial, leading[0][0])[0], parameter_name(tipping_map)
    if not found:
        failed = int(tipping_map.failed.sum())
        return (
            f"The conclusion from the {measure} under {origin_name(tipping_map)} has no tipping point while "
            f"each arm's {symbol} lies from {grid[0]:g} to {grid[-1]:g}"
            + (f", apart from {counted(failed, 'cell')} whose fit failed." if failed else ".")
        )
    cell, estimand, at_origin = min(found, key=lambda each: np.hypot(*grid[list(each[0])]))
    names = words.arm_names(trial)
    if tipping_map.parameter == "delta":
        symbol += f" (added to the log odds of a higher {trial.response} after leaving)"
    if len(names) > 2:
        measure += f" of {names[estimand.arm or 0]}"
    return (
        f"The {measure} is {'significant' if at_origin else 'not significant'} under "
        f"{origin_name(tipping_map)}, and at the map's nearest tipping point it "
        f"{change(at_origin, estimand.side[cell])}: there {symbol} is {grid[cell[0]]:g} on {names[0]} and "
        f"{grid[cell[1]]:g} on {words.treated_name(trial)}, and {_implied(tipping_map, estimand, cell)}."
    )


def change(at_origin: float, side: float) -> str:
    if at_origin == 0:
        return "becomes significant"
    return "loses significance" if side == 0 else "is significant the other way"


def parameter_name(tipping_map: TippingMap) -> str:
    return "α_y" if tipping_map.parameter == "alpha" else "delta"


def origin_name(tipping_map: TippingMap) -> str:
    return "missing at random" if tipping_map.origin_is_mar else "copy-reference with no delta"


def _implied(tipping_map: TippingMap, estimand: Estimand, cell: tuple[int, int]) -> str:
    trial = tipping_map.trial
    names, groups = words.arm_names(trial), subjects.by_arm(trial)
    means = [
        f"{words.score(mean)} on {names[arm]} (completers {words.score(groups[arm].means[-1])})"
        for arm in (0, estimand.arm or 0)
        if not math.isnan(mean := tipping_map.missing_means(arm)[cell])
    ]
    subject = f"the missing subjects' mean {trial.response}{words.scoring(trial)}"
    return f"{subject} is {words.joined(means or ['not defined'])}"
