"""`flexible`: the paper's selection model, with an outcome model whose misfit cannot pass for missingness."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from simstudy.estimators.declaration import SPAN_PRIOR, Method, describe_span_prior
from simstudy.inference.adjusted import Completion, adjusted_shares, weighted_fit
from simstudy.inference.averaging import Average, SpanPosterior
from simstudy.inference.judging import judge
from simstudy.inference.selection import SelectionModel
from simstudy.model.fits import Fits
from simstudy.model.sample import CheckedSamples, Streams


def fit(samples: CheckedSamples, streams: Streams, prior_mean: float, prior_sd: float) -> Fits:
    def completions() -> Iterator[Completion]:
        return (model.completion(node.span, node.maximum) for node in posterior.nodes)

    with np.errstate(all="ignore"):  # a sample that fails has NaN
        model = SelectionModel.of(samples)
        posterior = SpanPosterior.of(model, prior_mean, prior_sd)
        verdict = judge(samples, [weighted_fit(samples, each) for each in completions()], posterior.converged)
    shares = verdict.shown(lambda: adjusted_shares(samples, completions()))
    average = Average(verdict.parameters, verdict.covariances, posterior, shares=shares)
    iterations = np.sum([node.maximum.evaluations for node in posterior.nodes], axis=0)
    return verdict.fits(average, average.covariance(), samples.confidence, iterations)


METHOD = Method(
    "flexible",
    "Flexible",
    fit,
    SPAN_PRIOR,
    cost=20,
    is_selection_model=True,
    uses_working_model=True,
    uses_arms=True,
    description="lets the unseen response affect who goes missing, in the same way in every arm, and "
    "averages over how strongly it does. It does not assume proportional odds.",
    title="Selection model",
    effects_assume_proportional_odds=False,
    describe_options=describe_span_prior,
)
