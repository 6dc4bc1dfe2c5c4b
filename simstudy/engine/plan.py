"""Which replicates a request wants, which of them are a shard's, and how the rest is cut into tasks."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from simstudy.engine.request import Request
from simstudy.engine.store import Store
from simstudy.model.status import BOUNDARY
from simstudy.simulation.estimator import Estimator

# Rough seconds per fit, as (fixed, per subject). They only size the chunks; no result depends on them.
_COSTS = {"em": (6e-5, 8e-7), "firth": (5e-4, 6e-6), "mi": (5e-5, 6e-7), "mi_forest": (0.15, 1e-4)}
_OTHER_COST, _USERS_COST = (1e-5, 1e-7), (2e-2, 2e-5)
SHORTEST_TASK, LONGEST_TASK = 0.1, 1.0  # seconds: above the cost of a file, and little to lose
LEAST_REPS = 5


@dataclass(frozen=True)
class Task:
    """Fit the request's methods to these replicates, and save them as one chunk."""

    request: Request
    n: int
    reps: range
    folder: Path

    @property
    def seconds(self) -> float:
        size = (len(self.request.scenario.outcome_terms) / 5) ** 1.5
        return len(self.reps) * max(size, 1) * sum(_cost(each, self.n) for each in self.request.estimators)


@dataclass(frozen=True)
class RequiredReplicates:
    reps: int
    mcse: float | None = None  # under target_mcse, once the replicates are all there: the largest


def _cost(estimator: Estimator, n: int) -> float:
    fixed, per_subject = _USERS_COST if estimator.target else _COSTS.get(estimator.name, _OTHER_COST)
    return fixed + per_subject * n


def shard_reps(request: Request, n: int, shard: int) -> range:
    """An equal slice of every size, so that shards get equal work whatever a size or a method costs.

    Each size deals its slices from another shard, which spreads the remainders.
    """
    shards = request.shards or 1
    if request.reps >= shards:
        part = (shard + request.sizes.index(n)) % shards
        return range(request.reps * part // shards, request.reps * (part + 1) // shards)
    rep = (shard - request.sizes.index(n) * request.reps) % shards
    return range(rep, rep + 1) if rep < request.reps else range(0)


def wanted(store: Store, request: Request, n: int) -> RequiredReplicates:
    """How many replicates a size needs, as far as the saved ones tell.

    Under target_mcse each step looks only at the first so many replicates, so the steps are the same
    however the work was shared and whatever else the folder holds.
    """
    reps = request.reps
    while request.target_mcse and store.held(request, n, range(reps)).all():
        mcse = max(_largest_mcse(store, request, n, method, reps) for method in request.methods)
        if mcse <= request.target_mcse or reps >= request.max_reps:
            return RequiredReplicates(reps, mcse)
        # A few wild fits can inflate a small sample's spread, so no step is trusted beyond fourfold.
        growth = min(max(1.02 * min(mcse / request.target_mcse, 2) ** 2, 1.05), 4)
        reps = min(10 * math.ceil(reps * growth / 10), request.max_reps)
    return RequiredReplicates(reps)


def _largest_mcse(store: Store, request: Request, n: int, method: str, reps: int) -> float:
    _, results = store.results(request, n, method, reps)
    terms = [request.scenario.outcome_terms.index(term) for term in request.scenario.treatment_terms]
    estimates = results.values[0][results.status <= BOUNDARY][:, terms]
    if len(estimates) < 2:
        return math.inf
    return float(estimates.std(axis=0, ddof=1).max() / math.sqrt(len(estimates)))


def undone(store: Store, request: Request, shard: int | None = None) -> Iterator[Task]:
    """The work that is not saved, as stretches of replicates that lack the same methods."""
    for n in request.sizes:
        whole = shard is None or request.shards == 1
        reps = range(wanted(store, request, n).reps) if whole else shard_reps(request, n, shard or 0)
        if not reps:
            continue
        held = store.held(request, n, reps)
        turns = np.flatnonzero((held[:, 1:] != held[:, :-1]).any(axis=0)) + 1
        for start, stop in pairwise([0, *turns.tolist(), len(reps)]):
            lacking = tuple(
                each for each, has in zip(request.estimators, held[:, start], strict=True) if not has
            )
            if lacking:
                yield Task(replace(request, estimators=lacking), n, reps[start:stop], store.chunk_folder(n))


def shards_of(request: Request, work: Sequence[Task]) -> list[int]:
    """The shards that this work falls to."""
    if (request.shards or 1) == 1:
        return [0] if work else []
    lacking = {task.n: np.zeros(request.reps, dtype=bool) for task in work}
    for task in work:
        lacking[task.n][task.reps.start : task.reps.stop] = True

    def lacks(shard: int, n: int) -> bool:
        reps = shard_reps(request, n, shard)
        return bool(lacking[n][reps.start : reps.stop].any())

    return [shard for shard in range(request.shards or 1) if any(lacks(shard, n) for n in lacking)]


def cut(work: Sequence[Task], workers: int) -> list[Task]:
    """Tasks short enough to keep every worker busy to the end, and to lose little if killed."""
    seconds = min(max(sum(task.seconds for task in work) / (40 * workers), SHORTEST_TASK), LONGEST_TASK)
    tasks = []
    for stretch in work:
        count = len(stretch.reps)
        pieces = max(1, min(math.ceil(stretch.seconds / seconds), count // LEAST_REPS))
        ends = [count * piece // pieces for piece in range(pieces + 1)]
        tasks += [replace(stretch, reps=stretch.reps[start:stop]) for start, stop in pairwise(ends)]
    return tasks


def as_ranges(numbers: Iterable[int]) -> list[str]:
    """[0, 1, 2, 5] gives ["0-2", "5"]."""
    spans: list[list[int]] = []
    for number in sorted(numbers):
        if spans and spans[-1][1] == number - 1:
            spans[-1][1] = number
        else:
            spans.append([number, number])
    return [str(first) if first == last else f"{first}-{last}" for first, last in spans]
