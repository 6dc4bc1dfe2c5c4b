"""Run one method on a trial, and say in words how it ended."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from simstudy.analysis.settings import Options, in_model_order, takes_deltas
from simstudy.estimators import cc, em, methods
from simstudy.estimators.catalogue import METHODS
from simstudy.estimators.declaration import Method
from simstudy.inference.modes import find_other_modes
from simstudy.model.confidence import LOGLIK_DROP_95
from simstudy.model.fits import Fit
from simstudy.model.sample import MISSING
from simstudy.model.status import USABLE
from simstudy.remarks import Remarks, counted, shown
from simstudy.trial.data import Trial
from simstudy.trial.rank import dependence

# The fits that every analysis rests on: of the completers, and of both models together.
COMPLETERS, JOINT = cc.METHOD.name, em.METHOD.name


@dataclass(frozen=True)
class Fitted:
    fit: Fit
    remarks: Remarks
    options: Options  # as the user gave them
    seed: int
    modes: tuple[Fit, ...] = ()  # other than the fit's
    unidentified: bool = False  # the completers do not determine the outcome model, whatever is assumed

    @property
    def usable(self) -> bool:
        return self.fit.status in USABLE


def run_method(trial: Trial, method: str, options: Options, seed: int, other_modes: bool) -> Fitted:
    """`options` come from `settings.checked_options`."""
    remarks, declared, model_options = Remarks(), METHODS[method], in_model_order(trial, options)
    completers = methods.fit(COMPLETERS, trial.checked)
    fault = _completers_fault(trial, completers)
    if method == COMPLETERS or (declared.imputes and not trial.n_missing):
        fit = completers
    elif fault and not (declared.penalised and completers.status == "separation"):
        # Only what is assumed about the missing responses could make such an effect finite.
        fit = failed_fit(trial, method, completers.status)
    else:
        fit = methods.fit(method, trial.checked, np.random.default_rng(seed), **model_options)
        if trial.n_missing:
            _note_options(trial, declared.label, options, seed, remarks)

    if not trial.n_missing and method != COMPLETERS:
        plain = "the plain proportional-odds fit" + (" with a bias correction" if declared.penalised else "")
        remarks.warning(
            f"No response is missing, so {declared.label} is {plain}, with no missingness model or "
            "imputation."
        )
    if fault and fit.status in USABLE:
        remarks.warning(
            f"{fault} {declared.label}'s value for it is finite only because of its bias correction."
        )
    elif fault:
        remarks.warning(f"{fault} {_REMEDIES[completers.status]}")
    elif fit.status != "ok":
        remarks.warning(f"{declared.label} {_ending(trial, declared, fit)}")

    modes: list[Fit] = []
    if other_modes and method == JOINT and trial.n_missing and fit.status in USABLE:
        modes = find_other_modes(trial.sample, fit)
        for mode in modes:
            _warn_of_mode(trial, fit, mode, remarks)
    return Fitted(fit, remarks, options, seed, tuple(modes), unidentified=fault is not None)


def failed_fit(trial: Trial, method: str, status: str) -> Fit:
    size = trial.sample.blocks.size(METHODS[method].models_missingness)
    nothing, square = np.full(size, np.nan), np.full((size, size), np.nan)
    return Fit(status, nothing, nothing, nothing, nothing, square, nothing, np.nan, 0, nothing, nothing > 0)


def _note_options(trial: Trial, label: str, options: Options, seed: int, remarks: Remarks) -> None:
    """Say what the options assume in the data's own terms, so that a wrong sign does not go unnoticed."""
    if end := options.get("worst"):
        level = trial.levels[-1 if (end == "highest") == (trial.direction == "higher") else 0]
        remarks.note(f"{label} sets every missing {trial.response} to {shown(level)}.")
    elif "imputations" in options:
        remarks.note(f"{label} pools {options['imputations']} imputations, drawn with seed {seed}.")
    if takes_deltas(options) and options["strategy"] == "copy_reference":
        remarks.note(f"{label} imputes those who left as if they had been in the reference arm.")
    if shifts := ", ".join(f"{shift:g} in the arm {arm}" for arm, shift in options.get("delta", {}).items()):
        remarks.note(
            f"After a subject has left, {label} adds to the log odds of a higher {trial.response}: {shifts}."
        )
    if "prior_sd" in options:
        remarks.note(
            f"{label}'s prior for the log odds ratio of being missing, at {trial.response} "
            f"{shown(trial.levels[-1])} against {shown(trial.levels[0])}, is normal with mean "
            f"{options['prior_mean']:g} and SD {options['prior_sd']:g}."
        )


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


def _ending(trial: Trial, declared: Method, fit: Fit) -> str:
    if fit.status == "boundary":
        culprits = _diverging(trial, fit, range(trial.sample.blocks.alpha_z.start, trial.alpha_y + 1))
        opening = (
            f"ended on the boundary: in the missingness model, the coefficient of {culprits} runs to "
            "infinity or is not determined"
        )
        if declared.uses_path:
            return (
                f"{opening}. Its intervals allow for that and can be used, but that model has no estimates."
            )
        return (
            f"{opening}, so none of that model is shown. The odds ratios are finite, but assume that some "
            "subjects cannot go missing, or must. Read the sensitivity analysis, or use the method profile."
        )
    if fit.status == "separation":
        culprits = _diverging(trial, fit, trial.slopes)
        return f"gave no estimates, because of separation: the coefficient of {culprits} runs to infinity."
    if fit.status == "singular" and declared.models_missingness:
        return (
            "gave no estimates: its information is singular, so these data do not determine all parameters. "
            f"The coefficient of {trial.response} in the missingness model needs more levels or covariates "
            "than this. The sensitivity analysis, which holds it fixed, still applies."
        )
    return f"gave no estimates: it ended as {fit.status}. Try fewer terms, or merge rare levels."


def _warn_of_mode(trial: Trial, fit: Fit, mode: Fit, remarks: Remarks) -> None:
    gain = mode.loglik - fit.loglik
    if gain < -LOGLIK_DROP_95:  # a likelihood-ratio test tells it from the reported one
        return
    terms = trial.parameters().term
    alpha_y = (
        "on the boundary" if mode.status == "boundary" else f"at α_y = {mode.estimate[trial.alpha_y]:.3g}"
    )
    estimates = "; ".join(
        f"{terms[k]} {mode.estimate[k]:.3g} (reported {fit.estimate[k]:.3g})"
        for k in trial.slopes or range(trial.slopes.start)
    )
    remarks.warning(
        f"EM's likelihood has another mode, {'better than' if gain > 0.01 else 'about as good as'} the "
        f"reported one, {alpha_y}: log-likelihood {mode.loglik:.2f} against {fit.loglik:.2f}. "
        f"Its estimates (log odds): {estimates}. The method profile allows for both modes."
    )
