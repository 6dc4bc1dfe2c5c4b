"""The paragraph on the sample size for a trial's protocol."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import simstudy
from simstudy.design.covariates import Groups
from simstudy.design.scenario import Scenario
from simstudy.estimators.catalogue import METHODS
from simstudy.report.power.plan import Plan
from simstudy.report.power.words import criterion, doubts
from simstudy.report.runs.tables import level, listed, percent
from simstudy.simulation.sample_size import Answer

# How a protocol names the analyses that it may specify. Any other is named by its label.
_ANALYSES = {
    "whole": "an analysis of the complete data",
    "cc": "a complete-case analysis",
    "em": "a selection model with Wald intervals",
    "firth": "a selection model with Firth's penalty",
    "profile": "a selection model with profile-likelihood intervals",
    "bayes": "a Bayesian selection model",
    "mi_ordinal": "multiple imputation from a proportional-odds model",
}


def can_specify(plan: Plan, answer: Answer) -> bool:
    """No real trial can analyse the responses that it has lost, as `whole` does."""
    method = plan.estimator(answer.method).method
    sees_lost = (
        method is not None and METHODS[method].reads_deleted and not plan.hypothesis.scenario.is_complete
    )
    return answer.null_trials is not None and not sees_lost


def paragraph(plan: Plan, answer: Answer) -> str:
    """A paragraph that holds its own caveats, because it will be copied without the rest of the report."""
    hypothesis, trials, null_trials = plan.hypothesis, answer.trials, answer.null_trials
    assert null_trials is not None
    power, type1 = trials.success, null_trials.rejection
    where = "at the margin" if hypothesis.has_margin else "with no effect of the treatment"
    sentences = [
        f"A total of {_subjects(plan, trials.n)} gives {percent(power.value)} power "
        f"(Monte Carlo standard error {100 * power.mcse:.1f} percentage points).",
        criterion(hypothesis),
        *_assumptions(plan),
        _analysis(plan, answer.method),
        f"The power was estimated from {len(trials):,} simulated trials (simstudy {simstudy.__version__}, "
        f"seed {plan.question.seed}), counting a failed fit as no success; {percent(trials.failed)} failed.",
        f"In {len(null_trials):,} trials {where}, the type I error was {percent(type1.value)} "
        f"(Monte Carlo standard error {100 * type1.mcse:.1f} percentage points).",
        *doubts(plan, trials, null_trials),
    ]
    return " ".join(sentences)


def _subjects(plan: Plan, n: int) -> str:
    treatment = plan.hypothesis.scenario.treatment_covariate
    if not (isinstance(treatment, Groups) and treatment.fixed and treatment.arms):
        return f"{n:,} subjects"
    counts = treatment.counts(n)
    return f"{n:,} subjects ({listed(f'{counts[at]:,} in arm {arm}' for arm, at in treatment.arms.items())})"


def _assumptions(plan: Plan) -> Iterator[str]:
    scenario, implied = plan.hypothesis.scenario, plan.design["implied"]
    y, arms = scenario.response, implied["arms"]
    yield (
        f"The levels {', '.join(implied['levels'])} of {y} are assumed to have the probabilities "
        + listed(map(percent, implied["probabilities"][0]))
        + (f" in arm {arms[0]}." if scenario.arms else ".")
    )
    others = {
        term: slope for term, slope in scenario.slopes.items() if slope and term != plan.hypothesis.term
    }
    if others:
        ratios = listed(f"{math.exp(slope):.3g} for {term}" for term, slope in others.items())
        yield f"The data are generated with an odds ratio of {ratios}."
    if visits := scenario.visits:
        yield (
            f"There are {len(visits.effect)} visits, with {listed(map(level, visits.effect))} of the "
            "treatment's effect on the log odds. The latent correlation of neighbouring visits is "
            f"{visits.correlation:g}."
        )
    if scenario.is_complete:
        yield "No response is assumed to be missing."
        return
    rates = [
        f"{percent(rate)} in arm {arm}" for arm, rate in zip(arms, implied["missing_rates"], strict=True)
    ]
    by_arm = f" ({listed(rates)})" if scenario.arms else ""
    yield f"The total allows for {percent(implied['missing_rate'])} of the responses to be missing{by_arm}."

    odds = "the odds of leaving at a visit" if scenario.visits else "the odds of being missing"
    effect = scenario.response_effect
    if scenario.response_by_arm:
        ratios = listed(
            f"{math.exp(slope):.3g} in arm {arm}" for arm, slope in scenario.response_by_arm.items()
        )
        yield f"Each higher level of {y} multiplies {odds} by {ratios}."
    elif isinstance(effect, tuple):
        yield f"The levels of {y} multiply {odds} by {listed(f'{math.exp(each):.3g}' for each in effect)}."
    elif effect:
        yield f"Each higher level of {y} multiplies {odds} by {math.exp(effect):.3g} (missing not at random)."
    else:
        yield "They are assumed to be missing at random."
    if scenario.previous:
        yield f"Each higher level at the visit before multiplies {odds} by {math.exp(scenario.previous):.3g}."


def _analysis(plan: Plan, label: str) -> str:
    scenario = plan.hypothesis.scenario
    estimator = plan.estimator(label)
    if estimator.method is None:
        return f"The analysis is {label} ({estimator.target})."
    name = _ANALYSES.get(estimator.method, f"the method {METHODS[estimator.method].label}")
    options = [f"{key} = {value}" for key, value in estimator.options.items() if value and key != "solver"]
    settings = f" ({', '.join(options)})" if options else ""
    predictors = _covariates(scenario, scenario.fitted_outcome)
    models = f"a proportional-odds model of {scenario.response} on {predictors}"
    if estimator.models_missingness:
        predictors = _covariates(scenario, scenario.missingness_terms[1:])
        models += f", and a logistic model of being missing on {predictors}"
    return f"The planned analysis is {name}{settings}, using {models}."


def _covariates(scenario: Scenario, terms: Sequence[str]) -> str:
    """The terms, with a whole factor called by its name."""
    whole = (each for each in scenario.covariates if set(each.terms) <= set(terms))
    names = {term: covariate.name for covariate in whole for term in covariate.terms}
    return listed(dict.fromkeys(names.get(term, term) for term in terms))
