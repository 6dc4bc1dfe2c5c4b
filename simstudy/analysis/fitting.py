"""Run one method on a trial, and say in words how it ended."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral

import numpy as np

from simstudy.errors import SettingsError
from simstudy.estimators import methods
from simstudy.estimators.catalogue import METHODS, TRIAL_METHODS
from simstudy.inference.modes import find_other_modes
from simstudy.model.confidence import LOGLIK_DROP_95
from simstudy.model.fits import Fit
from simstudy.model.sample import MISSING
from simstudy.remarks import Remarks, counted, listing, option
from simstudy.trial.data import Trial
from simstudy.trial.rank import dependence


@dataclass(frozen=True)
class Fitted:
    fit: Fit
    remarks: Remarks
    modes: tuple[Fit, ...] = ()  # other than the fit's
    unidentified: bool = False  # the completers do not determine the outcome model, whatever is assumed


def check_settings(method: object, seed: object, imputations: object) -> None:
    if method not in TRIAL_METHODS:
        why = " It is for simulations only." if method in tuple(METHODS) else ""
        raise SettingsError(
            f"There is no method {method!r} for a trial.{why} Choose from {listing(TRIAL_METHODS)}."
        )
    if isinstance(seed, bool) or not isinstance(seed, Integral) or int(seed) < 0:
        raise SettingsError(f"{option('seed')} must be a whole number, 0 or more, not {seed!r}.")
    METHODS["mi"].checked_options({"imputations": imputations})


def run_method(trial: Trial, method: str, seed: int, imputations: int, other_modes: bool) -> Fitted:
    remarks, label = Remarks(), METHODS[method].label
    completers = methods.fit("cc", trial.sample)
    fault = _completers_fault(trial, completers)
    if method == "cc" or (METHODS[method].imputes and not trial.n_missing):
        fit = completers
    elif fault and not (method == "firth" and completers.status == "separation"):
        # Only what is assumed about the missing responses could make such an effect finite.
        fit = failed_fit(trial, method, completers.status)
    elif METHODS[method].imputes:
        fit = methods.fit(method, trial.sample, np.random.default_rng(seed), imputations=imputations)
        remarks.note(f"{label} pools {imputations} imputations, drawn with seed {seed}.")
    else:
        fit = methods.fit(method, trial.sample)

    if not trial.n_missing and method != "cc":
        plain = (
            "Firth's correction of the plain fit" if method == "firth" else "the plain proportional-odds fit"
        )
        remarks.warning(
            f"No response is missing, so {label} is {plain}, with no missingness model or imputation."
        )
    if fault and fit.status in ("ok", "boundary"):
        remarks.warning(f"{fault} {label}'s value for it is finite only because of its bias correction.")
    elif fault:
        remarks.warning(f"{fault} {_REMEDIES[completers.status]}")
    elif fit.status != "ok":
        remarks.warning(f"{label} {_ending(trial, fit)}")

    modes: list[Fit] = []
    if other_modes and method == "em" and trial.n_missing and fit.status in ("ok", "boundary"):
        modes = find_other_modes(trial.sample, fit)
        for mode in modes:
            _tell_of_mode(trial, fit, mode, remarks)
    return Fitted(fit, remarks, tuple(modes), unidentified=fault is not None)


def failed_fit(trial: Trial, method: str, status: str) -> Fit:
    size = trial.alpha_y + 1 if METHODS[method].models_missingness else trial.slopes.stop
    nothing, square = np.full(size, np.nan), np.full((size, size), np.nan)
    return Fit(status, nothing, nothing, nothing, nothing, square, nothing, np.nan, 0, nothing, nothing > 0)


_REMEDIES = {
    "separation": "No finite estimate exists. Remove or merge that term, or use the method firth.",
    "singular": "No estimate is given, as it would rest on assumption alone. Remove or merge that term.",
}


def _completers_fault(trial: Trial, completers: Fit) -> str | None:
    if completers.status == "separation":
        return (
            f"There is separation: {_diverging(trial, completers, trial.slopes)} predicts the observed "
            f"{trial.response} perfectly in some rows, and its coefficient runs to infinity."
        )
    if completers.status == "singular":
        observed = trial.sample.x[trial.sample.y != MISSING]
        cause = dependence(observed, trial.outcome.terms) or "the covariates are collinear"
        return f"In the {counted(len(observed), 'row')} with an observed {trial.response}, {cause}."
    return None


def _diverging(trial: Trial, fit: Fit, among: range) -> str:
    terms = trial.parameters().term
    return " or ".join(terms[k] for k in among if fit.diverging[k]) or "a combination of terms"


def _ending(trial: Trial, fit: Fit) -> str:
    if fit.status == "boundary":
        culprits = _diverging(trial, fit, range(trial.slopes.stop + 1, trial.alpha_y + 1))
        return (
            f"ended on the boundary: in the missingness model, the coefficient of {culprits} runs to "
            "infinity or is not determined, so none of that model is shown. The odds ratios are finite, but "
            "assume that some subjects cannot go missing, or must. Read the sensitivity analysis, or use the "
            "method firth."
        )
    if fit.status == "separation":
        culprits = _diverging(trial, fit, trial.slopes)
        return f"gave no estimates, because of separation: the coefficient of {culprits} runs to infinity."
    if fit.status == "singular":
        return (
            "gave no estimates: its information is singular, so these data do not determine all parameters. "
            f"The coefficient of {trial.response} in the missingness model needs more levels or covariates "
            "than this. The sensitivity analysis, which holds it fixed, still applies."
        )
    return f"gave no estimates: it ended as {fit.status}. Try fewer terms, or merge rare levels."


def _tell_of_mode(trial: Trial, fit: Fit, mode: Fit, remarks: Remarks) -> None:
    gain = mode.loglik - fit.loglik
    if gain < -LOGLIK_DROP_95:  # a likelihood-ratio test tells it from the reported one
        return
    terms = trial.parameters().term
    alpha_y = "on the boundary" if mode.status == "boundary" else f"at α_y = {mode.estimate[-1]:.3g}"
    shown = trial.slopes or range(trial.slopes.start)
    estimates = "; ".join(
        f"{terms[k]} {mode.estimate[k]:.3g} (reported {fit.estimate[k]:.3g})" for k in shown
    )
    remarks.warning(
        f"EM's likelihood has another mode, {'better than' if gain > 0.01 else 'about as good as'} the "
        f"reported one, {alpha_y}: log-likelihood {mode.loglik:.2f} against {fit.loglik:.2f}. "
        f"Its estimates (log odds): {estimates}."
    )
