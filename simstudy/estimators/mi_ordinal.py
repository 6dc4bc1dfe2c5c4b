"""`mi_ordinal`: multiple imputation from proportional-odds models on the covariates and the other visits."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from simstudy.errors import SettingsError
from simstudy.estimators.declaration import IMPUTATIONS, Choice, Method, Number
from simstudy.inference.dropout import KERNEL, imputed_responses
from simstudy.inference.rubin import copies, fit_and_pool
from simstudy.kernels.solver import SOLVER
from simstudy.model.arrays import Floats
from simstudy.model.fits import Fits
from simstudy.model.sample import MISSING, Arms, CheckedSamples, Sample, Streams, checked

SHIFT = Number(0.0, -100.0, 100.0)


def _arm_text(arm: Any) -> str:
    """One spelling for 1, 1.0, "1" and "1.0"."""
    try:
        return repr(float(arm)).removesuffix(".0")
    except (TypeError, ValueError):
        return str(arm)


@dataclass(frozen=True)
class Shifts:
    """The option `delta`."""

    @property
    def default(self) -> dict[str, float]:
        return {}

    def checked(self, value: Any, name: str) -> dict[str, float]:
        if not isinstance(value, Mapping):
            raise SettingsError(f"{name} must map arms to shifts, as in {{drug: -1}}, not {value!r}.")
        shifts = {}
        for arm, shift in value.items():
            text = str(arm) if isinstance(arm, str | bool) else _arm_text(arm)
            if text in shifts:
                raise SettingsError(f"{name} names the arm {text!r} twice.")
            shifts[text] = SHIFT.checked(shift, f"{name} for the arm {text!r}")
        return dict(sorted(shifts.items()))


@dataclass(frozen=True)
class End:
    """The option `worst`. It has no default, because a wrong guess would go unnoticed."""

    default: None = None

    def checked(self, value: Any, name: str) -> str | None:
        return None if value is None else Choice(("highest", "lowest")).checked(value, name)


def _check_strategy(delta: Mapping[Any, float], strategy: str, worst: str | None) -> None:
    if strategy == "worst" and worst is None:
        raise SettingsError(
            "mi_ordinal's strategy worst needs to know which end of the scale is worst. "
            "Set its option worst to highest or lowest."
        )
    if strategy != "worst" and worst is not None:
        raise SettingsError("mi_ordinal's option worst has no effect unless its strategy is set to worst.")
    if strategy == "worst" and delta:
        raise SettingsError(
            "mi_ordinal's delta has no effect with the strategy worst. Leave out one of them."
        )


def _required(arms: Arms | None, purpose: str) -> Arms:
    if arms is None:
        raise SettingsError(f"mi_ordinal's {purpose} needs the arms. Say which covariate is the treatment.")
    return arms


def shifts_by_arm(delta: Mapping[Any, float], names: Sequence[str]) -> Floats:
    """[arm] the shifts, which are 0 for the arms that `delta` leaves out."""
    shifts: dict[str, float] = {}
    for arm, shift in delta.items():
        matches = [arm] if arm in names else [name for name in names if _arm_text(name) == _arm_text(arm)]
        if len(matches) != 1:
            raise SettingsError(
                f"mi_ordinal's delta names the arm {arm!r}, but the arms are {', '.join(map(repr, names))}."
            )
        if matches[0] in shifts:
            raise SettingsError(f"mi_ordinal's delta names the arm {matches[0]!r} twice.")
        shifts[matches[0]] = shift
    return np.array([shifts.get(name, 0.0) for name in names], float)


def for_reversed_levels(options: Mapping[str, Any]) -> dict[str, Any]:
    """Checked options with the same meaning for a sample whose levels are in the opposite order."""
    delta = {arm: -shift for arm, shift in options["delta"].items()}
    worst = {"highest": "lowest", "lowest": "highest", None: None}[options["worst"]]
    return {**options, "delta": delta, "worst": worst}


def _after_dropout(sample: Sample, strategy: str) -> Floats:
    if strategy == "copy_reference":
        return np.asarray(_required(sample.arms, "strategy copy_reference").predictors[0], float)
    return sample.predictors


def fit(
    samples: CheckedSamples,
    streams: Streams,
    imputations: int,
    delta: Mapping[Any, float],
    strategy: str,
    worst: str | None,
) -> Fits:
    _check_strategy(delta, strategy, worst)
    completed = copies(samples, imputations)
    if strategy == "worst":
        completed[completed == MISSING] = samples.levels - 1 if worst == "highest" else 0
        return fit_and_pool(samples, completed)
    shifts = np.zeros(samples.y.shape)
    if delta:
        arms = _required(samples.arms, "delta")
        shifts = shifts_by_arm(delta, arms.names)[arms.assigned]
    for i in range(len(samples)):
        sample = samples[i]
        after_dropout = _after_dropout(sample, strategy)
        completed[i] = imputed_responses(sample, streams(i), imputations, shifts[i, None], after_dropout)[0]
    return fit_and_pool(samples, completed)


class Cell(NamedTuple):
    """One cell of the tipping map."""

    delta_reference: float
    delta_treated: float
    fits: Fits  # of the one sample, with components
    imputed_shares: Floats  # [arm, level] among the imputed responses; NaN for an arm with none

    @property
    def mean_imputed_level(self) -> Floats:
        """[arm] on the levels 0 … J−1."""
        return self.imputed_shares @ np.arange(self.imputed_shares.shape[1])


def tipping_map(
    sample: Sample,
    rng: np.random.Generator,
    reference_deltas: Sequence[float],
    treated_deltas: Sequence[float],
    imputations: int,
    strategy: str = "mar",
) -> Iterator[Cell]:
    """The fit at each pair of a delta for the reference arm and one for all other arms, row by row.

    A cell equals the method's fit with those deltas and the same generator. A subject's imputations depend
    only on the delta of the subject's own arm, so each delta is imputed once, and the cells combine them.
    """
    if strategy == "worst":
        raise SettingsError("mi_ordinal has no tipping map with the strategy worst, which takes no delta.")
    samples = checked(sample)
    sample = samples[0]
    arms = _required(sample.arms, "tipping map")
    deltas = sorted({SHIFT.checked(delta, "A delta") for delta in (*reference_deltas, *treated_deltas)})
    shifts = np.broadcast_to(np.array(deltas)[:, None], (len(deltas), len(sample.y)))
    variants = imputed_responses(sample, rng, imputations, shifts, _after_dropout(sample, strategy))
    completed = dict(zip(deltas, variants, strict=True))
    shares = {delta: _imputed_shares(sample, arms, completed[delta]) for delta in deltas}
    for reference in reference_deltas:
        for treated in treated_deltas:
            responses = np.where(arms.assigned == 0, completed[reference], completed[treated])
            by_arm = np.vstack([shares[reference][:1], shares[treated][1:]])
            yield Cell(float(reference), float(treated), fit_and_pool(samples, responses[None]), by_arm)


def _imputed_shares(sample: Sample, arms: Arms, completed: np.ndarray) -> Floats:
    shares = np.full((len(arms.names), sample.levels), np.nan)
    for arm in range(len(arms.names)):
        imputed = completed[:, (sample.y == MISSING) & (arms.assigned == arm)].ravel()
        if len(imputed) and MISSING not in imputed:
            shares[arm] = np.bincount(imputed, minlength=sample.levels) / len(imputed)
    return shares


class _Declaration(Method):
    def checked_options(self, given: Mapping[str, Any]) -> dict[str, Any]:
        options = super().checked_options(given)
        _check_strategy(options["delta"], options["strategy"], options["worst"])
        return options


METHOD: Method = _Declaration(
    "mi_ordinal",
    "MI ordinal",
    fit,
    {
        "imputations": IMPUTATIONS,
        "delta": Shifts(),
        "strategy": Choice(("mar", "copy_reference", "worst")),
        "worst": End(),
    },
    kernels=(SOLVER, KERNEL),
    cost=2.0,
    uses_arms=True,
    description="imputes from proportional-odds models on the covariates and any earlier visits.",
)
