"""Fitting simulated trials as `analyze` fits a real one: without the levels that nobody has."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from simstudy.inference.effects import Scale
from simstudy.model.arrays import Bools, Ints
from simstudy.model.sample import MISSING, CheckedSamples, Samples, Streams, checked
from simstudy.simulation.estimator import Estimator
from simstudy.simulation.fitting import Terms, fit_samples
from simstudy.simulation.results import EFFECTS, OUTCOME, MethodResults, Replicates


def fit_without_empty_levels(
    samples: Samples,
    estimators: Sequence[Estimator],
    streams: Callable[[str], Streams],
    terms: Terms,
    scale: Scale,
    confidence: float,
) -> Replicates:
    """As `fit_samples`, but a sample that lacks a level is fitted on the others, and has no intercepts.

    A user's estimator always gets the whole scale, because it may refer to a level by its code.
    """
    samples = checked(samples)
    found = fit_samples(samples, estimators, streams, terms, scale, confidence)
    results = dict(found.methods)
    for estimator in estimators:
        if estimator.declaration is None:
            continue
        y = samples.y if estimator.declaration.for_trials else samples.y_full
        held = np.stack([np.any(y == level, axis=1) for level in range(samples.levels)], axis=1)
        for levels in np.unique(held[~held.all(axis=1)], axis=0):
            responders = None if scale.responders is None else scale.responders[levels]
            if levels.sum() < 2 or (EFFECTS in terms and responders is not None and len(set(responders)) < 2):
                continue
            which = np.flatnonzero((held == levels).all(axis=1))
            again = fit_samples(
                _recoded(samples.take(which), levels, scale),
                [estimator],
                _streams_of(which, streams),
                {**terms, OUTCOME: terms[OUTCOME][(~levels).sum() :]},
                Scale(scale.scores[levels], responders),
                confidence,
            )
            name = estimator.name
            results[name] = _replaced(results[name], which, again.methods[name], samples.levels - 1)
    return replace(found, methods=results)


def _recoded(samples: CheckedSamples, levels: Bools, scale: Scale) -> CheckedSamples:
    """At an earlier visit, a level that the last one lacks counts as the nearest."""
    nearest = np.abs(scale.scores[:, None] - scale.scores[levels]).argmin(axis=1)
    codes = np.append(nearest, MISSING).astype(samples.y.dtype)
    y_full, earlier = (None if y is None else codes[y] for y in (samples.y_full, samples.earlier))
    return replace(samples, y=codes[samples.y], levels=int(levels.sum()), y_full=y_full, earlier=earlier)


def _streams_of(which: Ints, streams: Callable[[str], Streams]) -> Callable[[str], Streams]:
    return lambda label: lambda i: streams(label)(int(which[i]))


def _replaced(results: MethodResults, which: Ints, again: MethodResults, intercepts: int) -> MethodResults:
    results.status[which] = again.status
    for name, part in results.parts.items():
        first = intercepts if name == OUTCOME else 0
        part.values[:, which] = np.nan
        for term in part.terms[first:]:
            part[term][:, which] = again.parts[name][term]
    errors = {position: text for position, text in results.errors.items() if position not in which}
    errors |= {int(which[position]): text for position, text in again.errors.items()}
    return replace(results, errors=errors)
