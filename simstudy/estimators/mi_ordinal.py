"""`mi_ordinal`: multiple imputation from ordinal models on the covariates and the earlier visits."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from simstudy.errors import SettingsError
from simstudy.estimators.declaration import (
    IMPUTATIONS,
    SHIFT,
    Cell,
    Choice,
    Method,
    Options,
    Shifts,
    Wording,
    one_spelling,
    shifts_by_arm,
)
from simstudy.estimators.mi import describe_imputations
from simstudy.inference.completed import analyse_completed
from simstudy.inference.dropout import (
    MAR,
    STRATEGIES,
    WORST,
    Handling,
    all_visits,
    dropout_visits,
    imputed_responses,
)
from simstudy.model.arrays import Floats, Ints
from simstudy.model.fits import Fits
from simstudy.model.sample import MISSING, NO_EVENT, Arms, CheckedSamples, Sample, Samples, Streams, checked

REFERENCE_BASED = ("copy_reference", "jump_to_reference")
OTHER_END = {"highest": "lowest", "lowest": "highest", None: None}


@dataclass(frozen=True)
class Strategies:
    """The option `strategy`: one for everybody who leaves, or a mapping from reason to strategy."""

    default: str = STRATEGIES[MAR]

    def checked(self, value: Any, name: str) -> str | dict[str, str]:
        if not isinstance(value, Mapping):
            if not isinstance(value, str) or value not in STRATEGIES:
                raise SettingsError(
                    f"{name} must be one of {', '.join(STRATEGIES)}, or a mapping from reason to one of "
                    f"them, not {value!r}."
                )
            return value
        strategies = {}
        for reason, strategy in value.items():
            text = str(reason) if isinstance(reason, str | bool) else one_spelling(reason)
            if text in strategies:
                raise SettingsError(f"{name} names the reason {text!r} twice.")
            strategies[text] = Choice(STRATEGIES).checked(strategy, f"{name} for the reason {text!r}")
        return dict(sorted(strategies.items())) or self.default


@dataclass(frozen=True)
class End:
    """The option `worst`. It has no default, because a wrong guess would go unnoticed."""

    default: None = None

    def checked(self, value: Any, name: str) -> str | None:
        return None if value is None else Choice(("highest", "lowest")).checked(value, name)


def _strategies(options: Options) -> list[Any]:
    """Those that the options name, which need not have been checked."""
    strategy = options.get("strategy")
    return list(strategy.values()) if isinstance(strategy, Mapping) else [strategy]


def _for_reason(mapping: Mapping[Any, Any], reason: str | None, default: Any) -> Any:
    if reason is None:
        return default
    same = (value for key, value in mapping.items() if one_spelling(key) == one_spelling(reason))
    return mapping.get(reason, next(same, default))


def event_handling(options: Options, reason: str | None) -> tuple[str, float]:
    """The strategy and the reason's own delta, for a subject who leaves for this reason, or with none."""
    strategy = options["strategy"]
    if isinstance(strategy, Mapping):
        strategy = _for_reason(strategy, reason, STRATEGIES[MAR])
    return strategy, _for_reason(options["delta_by_reason"], reason, 0.0)


def with_worst(given: Options, end: str) -> Options:
    """The options as the user gave them, with the worst end of the scale where a strategy needs it."""
    if given.get("worst") == OTHER_END[end]:
        raise SettingsError(
            f"mi_ordinal's option worst is {given['worst']}, but `better` says that the {end} level is worst."
        )
    return {**given, "worst": given.get("worst") or end} if "worst" in _strategies(given) else given


def _check_options(options: Options) -> None:
    has_worst = "worst" in _strategies(options)
    if has_worst and options["worst"] is None:
        raise SettingsError(
            "mi_ordinal's strategy worst needs to know which end of the scale is worst. "
            "Set its option worst to highest or lowest."
        )
    if not has_worst and options["worst"] is not None:
        raise SettingsError("mi_ordinal's option worst has no effect unless its strategy is set to worst.")
    if options["strategy"] == "worst" and options["delta"]:
        raise SettingsError(
            "mi_ordinal's delta has no effect with the strategy worst. Leave out one of them."
        )
    for reason in options["delta_by_reason"]:
        if event_handling(options, reason)[0] == "worst":
            raise SettingsError(
                f"mi_ordinal's delta_by_reason has no effect for {reason!r}, whose strategy is worst. "
                "Leave out one of them."
            )


def _check_data(options: Options, data: Sample | Samples) -> None:
    """Refuse options that name an arm or a reason that the data do not have."""
    if options["delta"]:
        shifts_by_arm(options["delta"], _required(data.arms, "delta").names, "mi_ordinal's delta")
    for strategy in REFERENCE_BASED:
        if strategy in _strategies(options):
            _required(data.arms, f"strategy {strategy}")
    for option in ("strategy", "delta_by_reason"):
        reasons = options[option] if isinstance(options[option], Mapping) else {}
        for reason in reasons:
            if data.events is None:
                raise SettingsError(
                    f"mi_ordinal's {option} names the reason {reason!r}, but no reasons are given. "
                    "Name their column with `reason` (--reason)."
                )
            if one_spelling(reason) not in map(one_spelling, data.events.names):
                raise SettingsError(
                    f"mi_ordinal's {option} names the reason {reason!r}, which nobody has. "
                    f"The reasons are: {', '.join(map(repr, data.events.names)) or 'none'}."
                )
        if len(set(map(one_spelling, reasons))) < len(reasons):
            raise SettingsError(
                f"mi_ordinal's {option} names a reason twice: {', '.join(map(repr, reasons))}."
            )


def _required(arms: Arms | None, purpose: str) -> Arms:
    if arms is None:
        raise SettingsError(
            f"mi_ordinal's {purpose} needs the arms. Name their column with `treatment` (--treatment)."
        )
    return arms


def _options_for(options: Options, sample: Sample, is_reversed: bool) -> Options:
    _check_data(options, sample)
    return for_reversed_levels(options) if is_reversed else options


def for_reversed_levels(options: Options) -> dict[str, Any]:
    """Checked options with the same meaning for a sample whose levels are in the opposite order."""
    shifts = {name: {key: -v for key, v in options[name].items()} for name in ("delta", "delta_by_reason")}
    return {**options, **shifts, "worst": OTHER_END[options["worst"]]}


def _describe(options: Options, wording: Wording) -> list[str]:
    """What the options assume in the data's own terms, so that a wrong sign does not go unnoticed."""
    strategy, response = options["strategy"], wording.response
    worst = wording.levels[-1 if (options["worst"] == "highest") != wording.is_reversed else 0]
    if strategy == "worst":
        return [f"sets every missing {response} to {worst}."]
    sentences = describe_imputations(options, wording)
    phrases = {
        "copy_reference": "imputes those who left{} as if they had been in the reference arm.",
        "jump_to_reference": "imputes those who left{} as if they had then lost the treatment's effect.",
    }
    for reason, chosen in strategy.items() if isinstance(strategy, Mapping) else [(None, strategy)]:
        why = "" if reason is None else f' with the reason "{reason}"'
        if chosen == "worst":
            sentences.append(f"sets {response} to {worst} for those who left{why}.")
        elif chosen in phrases:
            sentences.append(phrases[chosen].format(why))
    shifts = [f"{shift:g} in the arm {arm}" for arm, shift in options["delta"].items()]
    shifts += [f'{shift:g} for the reason "{reason}"' for reason, shift in options["delta_by_reason"].items()]
    if shifts:
        sentences.append(
            f"adds to the log odds of a higher {response}, after a subject has left: {', '.join(shifts)}."
        )
    return sentences


def _handling(samples: CheckedSamples, options: Options) -> Handling:
    """A subject without an event at or before the analysed visit counts as having left for no reason."""
    observed = all_visits(samples) != MISSING
    visits, start, events = observed.shape[1], dropout_visits(observed), samples.events
    reason = np.full(samples.y.shape, NO_EVENT)
    if events:
        has_event = (events.reason != NO_EVENT) & (events.visit < visits)
        start, reason = np.where(has_event, events.visit, start), np.where(has_event, events.reason, reason)
    # NO_EVENT is the last position.
    by_reason = [event_handling(options, name) for name in (*(events.names if events else ()), None)]
    strategy = np.array([STRATEGIES.index(strategy) for strategy, _ in by_reason])[reason]
    shift = np.array([shift for _, shift in by_reason], float)[reason]
    return Handling(start, np.where(start < visits, strategy, MAR), shift)


def _completed(
    samples: CheckedSamples, streams: Streams, options: Options, shifts: Floats
) -> tuple[Ints, Ints]:
    """As `imputed_responses`, with the worst level filled in."""
    handling = _handling(samples, options)
    completed, status = imputed_responses(samples, streams, options["imputations"], handling, shifts)
    np.copyto(completed, _worst_level(samples.levels, options), where=(handling.strategy == WORST)[:, None])
    return completed, status


def _worst_level(levels: int, options: Options) -> int:
    return levels - 1 if options["worst"] == "highest" else 0


def set_levels(sample: Sample, options: Options) -> Ints:
    is_worst = _handling(checked(sample), options).strategy[0] == WORST
    return np.where(is_worst, _worst_level(sample.levels, options), MISSING)


def fit(samples: CheckedSamples, streams: Streams, **options: Any) -> Fits:
    _check_options(options)
    _check_data(options, samples)
    shifts = np.zeros(samples.y.shape)
    if samples.arms:
        shifts = shifts_by_arm(options["delta"], samples.arms.names)[samples.arms.assigned]
    completed, status = _completed(samples, streams, options, shifts[None])
    return analyse_completed(samples, completed[0], status)


def delta_map(
    sample: Sample,
    rng: np.random.Generator,
    options: Options,
    reference_deltas: Sequence[float],
    treated_deltas: Sequence[float],
) -> Iterator[Cell]:
    """The fit at each pair of a delta for the reference arm and one for all other arms, row by row.

    A cell equals the method's fit with those deltas and the same generator. A subject's imputations depend
    only on the delta of the subject's own arm, so each delta is imputed once, and the cells combine them.
    """
    if not METHOD.has_delta_map(options):
        raise SettingsError("mi_ordinal has no tipping map with the strategy worst, which takes no delta.")
    samples = checked(sample)
    sample = samples[0]
    arms = _required(sample.arms, "tipping map")
    _check_data(options, samples)
    deltas = sorted({SHIFT.checked(delta, "A delta") for delta in (*reference_deltas, *treated_deltas)})
    shifts = np.broadcast_to(np.array(deltas)[:, None, None], (len(deltas), *samples.y.shape))
    variants, status = _completed(samples, lambda _: rng, options, shifts)
    completed = dict(zip(deltas, variants, strict=True))
    shares = {delta: _imputed_shares(sample, arms, completed[delta][0]) for delta in deltas}
    for reference in reference_deltas:
        for treated in treated_deltas:
            responses = np.where(arms.assigned == 0, completed[reference], completed[treated])
            by_arm = np.vstack([shares[reference][:1], shares[treated][1:]])
            yield Cell(
                float(reference), float(treated), analyse_completed(samples, responses, status), by_arm
            )


def _imputed_shares(sample: Sample, arms: Arms, completed: Ints) -> Floats:
    shares = np.full((len(arms.names), sample.levels), np.nan)
    for arm in range(len(arms.names)):
        imputed = completed[:, (sample.y == MISSING) & (arms.assigned == arm)].ravel()
        if len(imputed) and MISSING not in imputed:
            shares[arm] = np.bincount(imputed, minlength=sample.levels) / len(imputed)
    return shares


METHOD = Method(
    "mi_ordinal",
    "MI ordinal",
    fit,
    {
        "imputations": IMPUTATIONS,
        "delta": Shifts(),
        "strategy": Strategies(),
        "worst": End(),
        "delta_by_reason": Shifts("reason", "Adverse Event"),
    },
    version=2,
    cost=3.0,
    uses_arms=True,
    uses_visits=True,
    effects_assume_proportional_odds=False,
    title="Multiple imputation",
    description="imputes from ordinal models on the arm, the covariates and any earlier visits.",
    check_options=_check_options,
    options_for=_options_for,
    with_worst=with_worst,
    event_handling=event_handling,
    set_levels=set_levels,
    describe_options=_describe,
    delta_map=delta_map,
    has_delta_map=lambda options: options["strategy"] != "worst",
)
