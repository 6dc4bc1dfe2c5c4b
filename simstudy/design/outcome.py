"""Reading the keys that describe the response: its levels, their intercepts or shares, and the responders."""

from __future__ import annotations

import operator
import re
import warnings
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

from simstudy.design import checks
from simstudy.errors import SettingsError, SimstudyWarning

KEYS = ("intercepts", "probabilities", "slopes", "odds_ratios")
MAX_LEVELS = 100
SMALLEST_SHARE = 1e-5  # which keeps the solved intercepts apart after rounding
_COMPARISONS = {"<=": operator.le, ">=": operator.ge, "<": operator.lt, ">": operator.gt, "==": operator.eq}


def parse_probabilities(outcome: Mapping[str, Any]) -> tuple[float, ...] | None:
    if "probabilities" not in outcome:
        return None
    key, given = "scenario.outcome.probabilities", outcome["probabilities"]
    if not checks.is_list(given) or not 2 <= len(given) <= MAX_LEVELS:
        raise SettingsError(f"{key} needs a list with one share for each level, from 2 to {MAX_LEVELS}.")
    probabilities = checks.probabilities(given, key)
    if abs((total := sum(probabilities)) - 1) > 1e-6:
        message = f"{key} add up to {100 * total:.6g}%, and were rescaled to add up to 100%."
        warnings.warn(message, SimstudyWarning, stacklevel=2)
        probabilities = tuple(probability / total for probability in probabilities)
    for level, probability in enumerate(probabilities):
        if probability < SMALLEST_SHARE:
            raise SettingsError(
                f"{key} gives level {level} a share of {probability:g}, and each level needs at least "
                f"{SMALLEST_SHARE:g}. Leave the level out, or merge it with its neighbour."
            )
    return probabilities


def parse_intercepts(outcome: Mapping[str, Any]) -> tuple[float, ...]:
    """The intercepts, or none if they are to be solved for `probabilities`."""
    key = "scenario.outcome.intercepts"
    if "intercepts" not in outcome and "probabilities" not in outcome:
        raise SettingsError(f"{key} is required, or outcome.probabilities in its place.")
    intercepts = checks.numbers(outcome.get("intercepts", []), key)
    if "probabilities" not in outcome and not 1 <= len(intercepts) < MAX_LEVELS:
        raise SettingsError(f"{key} needs from 1 to {MAX_LEVELS - 1} numbers.")
    if any(low >= high for high, low in pairwise(intercepts)):
        raise SettingsError(
            f"The intercepts ({key}, or the start of scenario.beta) must decrease, "
            f"because they belong to P(y ≥ 1), P(y ≥ 2) and so on. They are {list(intercepts)}."
        )
    return intercepts


def parse_labels(value: Any, levels: int) -> tuple[str, ...] | None:
    if value is None:
        return None
    labels = checks.distinct_texts(value, "scenario.levels") if checks.is_list(value) else None
    stated = checks.whole_number(value if labels is None else len(labels), "scenario.levels", 2, MAX_LEVELS)
    if stated != levels:
        raise SettingsError(
            f"scenario.levels gives {stated} levels, which need {stated - 1} intercepts or {stated} "
            f"probabilities. scenario.outcome has {levels} levels."
        )
    return labels


def parse_responder(value: Any, levels: int) -> str | None:
    if value is None:
        return None
    responder = checks.text(value, "scenario.responder").replace(" ", "")
    responder = responder.replace("≥", ">=").replace("≤", "<=")
    if len(set(responding_levels(responder, levels))) < 2:
        raise SettingsError(
            f"scenario.responder must hold for some of the levels 0 to {levels - 1}, but not for all. "
            f"It is {responder!r}."
        )
    return responder


def responding_levels(responder: str, levels: int) -> tuple[bool, ...]:
    match = re.fullmatch(r"(<=|>=|<|>|==)([0-9]{1,3})", responder)
    if not match:
        raise SettingsError(
            f'scenario.responder compares with a level from 0 to {levels - 1}, as in ">=1" or "<=0". '
            f"It is {responder!r}."
        )
    return tuple(_COMPARISONS[match[1]](level, int(match[2])) for level in range(levels))
