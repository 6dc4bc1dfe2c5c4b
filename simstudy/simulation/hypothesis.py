"""What a planned trial sets out to show, and the design under which its type I error is measured."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from simstudy.design import checks, planning
from simstudy.design.draw import assigned_arms, under_each_arm
from simstudy.design.implied import effect_truth, implied
from simstudy.design.population import population
from simstudy.design.scenario import Scenario
from simstudy.errors import SettingsError
from simstudy.inference import effects
from simstudy.model.arrays import Floats
from simstudy.model.confidence import normal_quantile
from simstudy.simulation.results import EFFECTS, OUTCOME

ODDS_RATIO = "odds_ratio"
LARGEST_LOG_ODDS_RATIO = 10.0  # between which a margin is looked for


@dataclass(frozen=True)
class Hypothesis:
    """A trial succeeds when its interval for `term` excludes `null` on the side of `truth`.

    An odds ratio is held as its logarithm, which is the coefficient that the methods estimate.
    """

    target: str  # ODDS_RATIO, or a marginal effect
    arm: str | None  # None where the odds ratio is for one unit of a dose
    term: str
    truth: float
    null: float  # no effect, or the margin
    has_margin: bool
    alpha: float
    sides: int
    scenario: Scenario
    null_scenario: Scenario  # in which the target's true value is `null`

    @property
    def part(self) -> str:
        return OUTCOME if self.target == ODDS_RATIO else EFFECTS

    @property
    def confidence(self) -> float:
        return round(1 - 2 * self.alpha / self.sides, 12)

    @property
    def one_sided_alpha(self) -> float:
        return self.alpha / self.sides

    @property
    def rejects_on_both_sides(self) -> bool:
        """An interval that lies wholly on the far side of a margin does not claim non-inferiority."""
        return self.sides == 2 and not self.has_margin

    @property
    def nominal_type1(self) -> float:
        return self.alpha if self.rejects_on_both_sides else self.one_sided_alpha

    @property
    def direction(self) -> int:
        return 1 if self.truth > self.null else -1

    def as_given(self, value: float) -> float:
        """On the scale of the setting `margin`."""
        return float(np.exp(value)) if self.target == ODDS_RATIO else value


def hypothesis_for(
    scenario: Scenario, target: str, arm: str | None, margin: float | None, alpha: float, sides: int
) -> Hypothesis:
    """For a solved scenario. Raises a SettingsError if the design leaves nothing to show."""
    arm, slope = _comparison(scenario, target, arm)
    if target == ODDS_RATIO:
        term, truth, no_effect = slope, scenario.slopes.get(slope, 0.0), 0.0
    else:
        truths = effect_truth(scenario)
        term = target if target in truths else f"{target}[{arm}]"
        if term not in truths:
            raise SettingsError(f'target={target} needs a responder, as in scenario.responder="<=2".')
        truth, no_effect = truths[term], effects.EFFECTS[target].null
    found = Hypothesis(target, arm, term, truth, no_effect, False, alpha, sides, scenario, scenario)

    if margin is None:
        if math.isclose(truth, no_effect, abs_tol=1e-9):
            raise SettingsError(
                f"{slope} has no effect in this design, so there is no power to find. Give it one in "
                "scenario.outcome.odds_ratios, or set a non-inferiority `margin`."
                + (" To test another arm, set `arm`." if len(scenario.arms) > 2 else "")
            )
        # The dropout model is kept: its dependence on the arm and the response is what makes a test invalid.
        return replace(found, null_scenario=planning.without_treatment_effect(scenario))

    if target == ODDS_RATIO and margin <= 0:
        raise SettingsError(f"margin is an odds ratio, such as 1.25 or 0.8, so it cannot be {margin:g}.")
    null = math.log(margin) if target == ODDS_RATIO else margin
    if (truth - null) * (no_effect - null) < 1e-12:
        raise SettingsError(
            f"margin={margin:g} must lie on the unfavourable side of both no effect, "
            f"{found.as_given(no_effect):g}, and the design's {target}, {found.as_given(truth):.4g}."
        )
    at_margin = null if target == ODDS_RATIO else _slope_giving(scenario, slope, term, null)
    null_scenario = planning.with_slopes(scenario, {slope: at_margin})
    return replace(found, null=null, has_margin=True, null_scenario=null_scenario)


def _comparison(scenario: Scenario, target: str, arm: str | None) -> tuple[str | None, str]:
    """The arm that is compared with the reference, and the term of the outcome model that does it."""
    treatment = scenario.treatment_covariate
    if treatment is None:
        raise SettingsError("Power is about the treatment's effect: name a covariate in scenario.treatment.")
    is_factor = treatment.terms != (treatment.name,)
    if target == ODDS_RATIO and not is_factor and (len(scenario.arms) != 2 or _step(scenario) != 1):
        if arm is not None:
            raise SettingsError(f"The odds ratio is for one unit of {treatment.name}, so remove `arm`.")
        return None, treatment.name
    scenario.require_arms(f"target={target}")
    terms = {name: f"{treatment.name}[{name}]" if is_factor else treatment.name for name in scenario.arms[1:]}
    if arm is None:
        arm = next(name for name, term in terms.items() if term in scenario.treatment_terms)
    if arm not in terms:
        raise checks.unknown(f"arm to compare with {scenario.arms[0]}:", arm, terms)
    if terms[arm] not in scenario.fitted_outcome:
        raise SettingsError(f"arm={arm} needs {terms[arm]} in scenario.fitted.outcome.")
    return arm, terms[arm]


def _step(scenario: Scenario) -> float:
    """What the treatment's first term gains from the reference to the next arm."""
    reference, treated, *_ = under_each_arm(scenario, population(scenario))
    term = scenario.require_arms("A comparison of arms").terms[0]
    return round(float(treated.columns[term][0, 0] - reference.columns[term][0, 0]), 9)


def _slope_giving(scenario: Scenario, slope: str, term: str, margin: float) -> float:
    """The treatment's slope at which a marginal effect equals the margin."""
    from scipy.optimize import brentq

    complete = replace(scenario, missing_rate=0)  # the effects do not depend on who is missing

    def excess(value: float) -> float:
        return effect_truth(planning.with_slopes(complete, {slope: value}))[term] - margin

    bound = LARGEST_LOG_ODDS_RATIO / _step(scenario)
    ends = excess(-bound), excess(bound)
    if ends[0] * ends[1] > 0:
        low, high = sorted(end + margin for end in ends)
        raise SettingsError(
            f"No odds ratio gives margin={margin:g}: in this design {term} lies between {low:.3g} and "
            f"{high:.3g}. The margin is the effect's own value, and not a percentage or a distance."
        )
    return float(brentq(excess, -bound, bound, xtol=1e-7))


def whitehead(
    shares: Floats, log_odds_ratio: float, treated: float, confidence: float, power: float
) -> float:
    """Whitehead's (1993) total n for two arms and complete data.

    `shares` are the levels' shares over both arms, and `treated` is one arm's share of the subjects.
    """
    z = normal_quantile(confidence) + normal_quantile(2 * power - 1)
    return float(3 * z**2 / (treated * (1 - treated) * log_odds_ratio**2 * (1 - (shares**3).sum())))


def whitehead_n(hypothesis: Hypothesis, power: float) -> int | None:
    """None unless the test is of no effect, on the one odds ratio between two arms."""
    scenario = hypothesis.scenario
    is_plain = len(scenario.arms) == 2 and scenario.treatment_dependent_terms == (hypothesis.term,)
    return approximate_n(hypothesis, power) if is_plain and not hypothesis.has_margin else None


def approximate_n(hypothesis: Hypothesis, power: float) -> int:
    """Whitehead's formula, stretched to any design with arms, as a start for the search."""
    scenario = hypothesis.scenario
    if not scenario.arms:
        return 200
    pair = [0, scenario.arms.index(hypothesis.arm) if hypothesis.arm else -1]
    subjects = population(scenario)
    allocation = np.bincount(assigned_arms(scenario, subjects)[0], minlength=len(scenario.arms))
    weights = allocation[pair] / allocation.sum()
    versions = list(under_each_arm(scenario, subjects))

    def log_odds_ratio(design: Scenario) -> float:
        reference, treated = (versions[arm].linear_predictor(design.slopes).mean() for arm in pair)
        return float(treated - reference)

    distance = max(abs(log_odds_ratio(scenario) - log_odds_ratio(hypothesis.null_scenario)), 1e-6)
    shares = weights @ implied(scenario).probabilities[pair] / weights.sum()
    n = whitehead(shares, distance, weights[1] / weights.sum(), hypothesis.confidence, power)
    return math.ceil(n / weights.sum())
