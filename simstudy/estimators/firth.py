"""`firth`: the small-sample estimator. docs/method.md gives the reasons for its two steps and constants."""

from __future__ import annotations

import numpy as np

from simstudy.estimators.likelihood_methods import (
    EM_STEPS_BEFORE_NEWTON,
    maximise,
    parameter_count,
    wald_fits,
)
from simstudy.kernels.maximum_likelihood import fit_samples
from simstudy.model.fits import Fits
from simstudy.model.sample import MISSING, Samples, Streams
from simstudy.model.status import BOUNDARY, OK, SINGULAR

# Normal priors, centred on 0, on log odds ratios.
COVARIATE_PRIOR_SD = 4.0  # per standard deviation of a covariate
RESPONSE_PRIOR_SD = 12.0  # of going missing, from one end of the scale to the other
# Firth's own weight, 1, allows only for the bias that there would be with nobody missing.
JEFFREYS_WEIGHT = 1.5


def firth(samples: Samples, streams: Streams) -> Fits:
    """Estimate α_y under weak priors, then hold it there and fit the rest with Firth's penalty."""
    y, intercepts, alpha_0 = samples.y[:, None], samples.levels - 1, parameter_count(samples, False)
    precision = np.full(parameter_count(samples, True), COVARIATE_PRIOR_SD**-2)
    precision[:intercepts] = precision[alpha_0] = 0
    precision[-1] = (RESPONSE_PRIOR_SD / intercepts) ** -2
    first = maximise(samples, y, True, em_steps=EM_STEPS_BEFORE_NEWTON, precision=precision)

    precision[:alpha_0] = 0  # Firth's penalty takes over from the outcome's priors
    alpha_y = first.stopped_at[:, -1]
    second = maximise(
        samples,
        y,
        True,
        first.stopped_at,
        {-1: alpha_y},
        jeffreys_weight=JEFFREYS_WEIGHT,
        precision=precision,
    )

    # The law of total variance: add what α_y's uncertainty does to each parameter.
    incomplete = (samples.y == MISSING).any(axis=1)
    with_alpha_y = first.covariance[incomplete, -1]
    second.covariance[incomplete] += (
        with_alpha_y[:, :, None] * with_alpha_y[:, None] / with_alpha_y[:, -1:, None]
    )
    failed = incomplete & (first.status != OK)
    second.status[failed] = np.where(first.status[failed] == BOUNDARY, SINGULAR, first.status[failed])
    second.iterations[:] += first.iterations
    return wald_fits(second)


KERNELS = {"firth": [fit_samples]}
