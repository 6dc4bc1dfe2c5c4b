"""The search for the n that gives a method its power, and the method's performance at that n."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from statistics import NormalDist

import numpy as np

from simstudy.design.planning import allocation_multiple
from simstudy.errors import SettingsError
from simstudy.model.arrays import Floats
from simstudy.model.confidence import normal_quantile
from simstudy.model.status import ERROR, STATUSES
from simstudy.simulation import measures
from simstudy.simulation.estimator import Estimator
from simstudy.simulation.hypothesis import Hypothesis
from simstudy.simulation.measures import Measure
from simstudy.simulation.results import EFFECTS, MethodResults, Replicates
from simstudy.simulation.simulation import Simulation

# Runs some simulations, and is told what they are for.
Simulate = Callable[[Sequence[Simulation], str], Sequence[Replicates]]

# Replicates, as multiples of 1 / target_mcse². At 0.005 they are 5,600, which gives n a relative standard
# error of about 1.5%, and 4,000, or more where the Monte Carlo error needs them.
SEARCH_REPS, CONFIRMATION_REPS = 0.14, 0.1
# The confirmation has the replicates from 0 up, as `run` does. The search and the curve never share them.
SEARCH_FROM, CURVE_FROM = 10**9, 2 * 10**9
PILOT_SUBJECTS, LEAST_PILOT, MOST_PILOT = 100_000, 10, 100  # the first look at a size
LONGEST_STEP = 4  # a factor of n
NEAR, BANDWIDTH = 0.15, 0.5  # in log n: sizes that count as the same, and that weigh in the regression
MOST_MCSES = 3  # a larger difference is not put down to chance
CONFIRMED_WITHIN, MOST_CONFIRMATIONS = 2, 3  # Monte Carlo standard errors of the power asked for; attempts
CURVE, CURVE_REPS = (0.25, 0.5, 0.75, 1.4), 400  # multiples of n, and the replicates at each


@dataclass(frozen=True)
class Question:
    """All that decides a plan."""

    hypothesis: Hypothesis
    estimators: tuple[Estimator, ...]
    power: float
    sizes: tuple[int, ...]  # if any, their power is wanted and nothing is searched for
    start: int
    max_n: int
    target_mcse: float
    seed: int

    def reps(self, multiple: float) -> int:
        return math.ceil(round(multiple / self.target_mcse**2, 6))

    @property
    def seconds(self) -> float:
        """A rough forecast of the time that the answers take."""
        reps = range(self.reps(2 * CONFIRMATION_REPS + (0 if self.sizes else SEARCH_REPS)))
        scenario, sizes = self.hypothesis.scenario, self.sizes or [self.start]
        return sum(Simulation(scenario, self.seed, n, reps, self.estimators).seconds for n in sizes)

    def allowed(self, n: float) -> int:
        """The next size that the allocation divides, among those that the search may try."""
        scenario = self.hypothesis.scenario
        multiple = allocation_multiple(scenario)
        least = max(len(scenario.outcome_terms + scenario.missingness_terms), len(scenario.terms) + 1) + 1
        return multiple * max(
            math.ceil(least / multiple), min(math.ceil(n / multiple), self.max_n // multiple)
        )


@dataclass(frozen=True)
class Trials:
    """One method's fits to simulated trials of one size. Every rate is over all trials, failed or not."""

    hypothesis: Hypothesis
    n: int
    results: MethodResults

    def __len__(self) -> int:
        return len(self.results.status)

    @property
    def fits(self) -> Floats:
        """[column, usable trial] of the target."""
        return self.results.usable_fits(self.hypothesis.term, self.hypothesis.part)

    @property
    def success(self) -> Measure:
        return self._excluding([self.hypothesis.direction])

    @property
    def rejection(self) -> Measure:
        return self._excluding([-1, 1]) if self.hypothesis.rejects_on_both_sides else self.success

    @property
    def failures(self) -> Counter[str]:
        return Counter(STATUSES[status] for status in self.results.status[~self.results.usable])

    @property
    def failed(self) -> float:
        return float((~self.results.usable).mean())

    @property
    def performance(self) -> dict[str, Measure]:
        """Over the usable fits, in trials of the design itself."""
        estimate, se, lower, upper = self.fits
        return measures.performance(estimate, se, lower, upper, self.hypothesis.truth)

    def _excluding(self, sides: Sequence[int]) -> Measure:
        _, _, lower, upper = self.fits
        excluded = {1: lower > self.hypothesis.null, -1: upper < self.hypothesis.null}
        return measures.proportion(float(sum(excluded[side].sum() for side in sides) / len(self)), len(self))


@dataclass(frozen=True)
class Answer:
    """A method at one size."""

    method: str
    trials: Trials  # of the design; if no n gives the power, the last of the search
    null_trials: Trials | None  # None if no n gives the power
    curve: list[Trials] = field(default_factory=list)  # at other sizes


def errors_above(share: float, expected: float, count: int) -> float:
    """How many Monte Carlo standard errors a share lies above the expected one."""
    return (share - expected) / math.sqrt(expected * (1 - expected) / count)


@dataclass(frozen=True)
class Planner:
    """Answers the question for one method. The answer does not depend on the other methods."""

    question: Question
    estimator: Estimator
    simulate: Simulate

    def answers(self, with_curve: bool) -> list[Answer]:
        question = self.question
        found = [self._confirmed(n) for n in question.sizes] or [self._solved()]
        if with_curve and len(found) == 1:
            centre = question.start if found[0].null_trials is None else found[0].trials.n
            sizes = sorted({question.allowed(centre * multiple) for multiple in CURVE} - {centre})
            reps = range(CURVE_FROM, CURVE_FROM + min(CURVE_REPS, question.reps(CONFIRMATION_REPS)))
            found[0].curve.extend(self._trials(sizes, reps, "simulating the power curve"))
        return found

    def _solved(self) -> Answer:
        question = self.question
        tried: list[Trials] = []
        n = question.allowed(question.start)
        while (lacking := question.reps(SEARCH_REPS) - (done := sum(map(len, _near(tried, n))))) > 0:
            pilot = min(max(PILOT_SUBJECTS // n, LEAST_PILOT), MOST_PILOT)
            first = SEARCH_FROM + sum(map(len, tried))
            reps = range(first, first + max(pilot, min(3 * done, lacking)))
            tried += self._trials([n], reps, f"searching at n = {n:,}")
            if self._is_out_of_reach(tried):
                return Answer(self.estimator.name, tried[-1], None)
            n = self._next_size(tried)

        # A confirmation that misses joins the regression, and the new size is confirmed afresh.
        confirmed: dict[int, Trials] = {}
        while n not in confirmed and len(confirmed) < MOST_CONFIRMATIONS:
            trials = confirmed[n] = self._precise(n, under_null=False)
            if self._is_out_of_reach([trials]):
                return Answer(self.estimator.name, trials, None)
            if abs(errors_above(trials.success.value, question.power, len(trials))) > CONFIRMED_WITHIN:
                n = self._next_size([*tried, *confirmed.values()])
        return Answer(self.estimator.name, trials, self._precise(trials.n, under_null=True))

    def _is_out_of_reach(self, tried: Sequence[Trials]) -> bool:
        last = tried[-1]
        if (last.results.status == ERROR).all():  # a fault of the estimator, which no size will mend
            return True
        if last.n < self.question.allowed(self.question.max_n):
            return False
        here = [each for each in tried if each.n == last.n]
        counts = list(map(len, here))
        power = float(np.average([each.success.value for each in here], weights=counts))
        return errors_above(power, self.question.power, sum(counts)) < -MOST_MCSES

    def _next_size(self, tried: Sequence[Trials]) -> int:
        """Regress the probit of power on √n, near the last size, and solve for the power asked for."""
        question, n, normal = self.question, tried[-1].n, NormalDist()
        # At n = 0 the power is the level. That gives the line its slope until the sizes tried can.
        points = [(0.0, -normal_quantile(question.hypothesis.confidence), 4.0)]
        for each in tried:
            power = (each.success.value * len(each) + question.power) / (len(each) + 1)  # never 0 or 1
            probit = normal.inv_cdf(power)
            precision = len(each) * normal.pdf(probit) ** 2 / (power * (1 - power))
            closeness = math.exp(-((math.log(each.n / n) / BANDWIDTH) ** 2) / 2)
            points.append((math.sqrt(each.n / n), probit, precision * closeness))
        roots, probits, weights = np.transpose(points)
        slope, intercept = np.polyfit(roots, probits, 1, w=np.sqrt(weights))
        root = (normal.inv_cdf(question.power) - intercept) / slope if slope > 0 else math.inf
        factor = min(max(root, LONGEST_STEP**-0.5), LONGEST_STEP**0.5) ** 2
        if errors_above(1 - tried[-1].failed, question.power, len(tried[-1])) < -MOST_MCSES:
            factor = max(factor, 2)  # too many fits fail here, whatever the others find
        return question.allowed(n * factor)

    def _confirmed(self, n: int) -> Answer:
        return Answer(
            self.estimator.name, self._precise(n, under_null=False), self._precise(n, under_null=True)
        )

    def _precise(self, n: int, under_null: bool) -> Trials:
        """Enough trials to give the power, or the type I error, the Monte Carlo error asked for."""
        purpose = f"measuring the {'type I error' if under_null else 'power'} at n = {n:,}"
        batches: list[MethodResults] = []
        reps = range(self.question.reps(CONFIRMATION_REPS))
        while reps:
            batches.append(self._trials([n], reps, purpose, under_null)[0].results)
            trials = Trials(self.question.hypothesis, n, MethodResults.joined(batches))
            rate = trials.rejection if under_null else trials.success
            needed = self.question.reps(rate.value * (1 - rate.value))
            reps = range(len(trials), 100 * math.ceil(needed / 100) if needed > len(trials) else 0)
        return trials

    def _trials(
        self, sizes: Sequence[int], reps: range, purpose: str, under_null: bool = False
    ) -> list[Trials]:
        hypothesis, name = self.question.hypothesis, self.estimator.name
        scenario = hypothesis.null_scenario if under_null else hypothesis.scenario
        options = (self.estimator,), hypothesis.part == EFFECTS, hypothesis.confidence
        simulations = [
            Simulation(scenario, self.question.seed, n, reps, *options, drop_empty_levels=True) for n in sizes
        ]
        found = self.simulate(simulations, f"{name}: {purpose}")
        trials = [Trials(hypothesis, n, each.methods[name]) for n, each in zip(sizes, found, strict=True)]
        if self.estimator.method is None and any(np.isnan(each.fits).any() for each in trials):
            raise SettingsError(
                f"{name} gives no interval for {hypothesis.target}. Let it return its `covariance` too, "
                "or leave the target at odds_ratio."
            )
        return trials


def _near(tried: Sequence[Trials], n: int) -> list[Trials]:
    return [each for each in tried if abs(math.log(each.n / n)) <= NEAR]
