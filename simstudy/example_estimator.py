"""The worked example of a user's estimator: complete-case analysis through statsmodels.

conf/estimators/cc_statsmodels.yaml names it, so `methods=[cc,cc_statsmodels]` runs it beside our own.
"""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from statsmodels.miscmodels.ordinal_model import OrderedModel

from simstudy.model.sample import Sample


def complete_case(sample: Sample, rng: np.random.Generator, maxiter: int = 200) -> dict[str, Any]:
    completers = sample.y >= 0
    y, x = sample.y[completers], sample.x[completers]
    if len(np.unique(y)) < sample.levels:
        return {"status": "empty_level"}
    if (np.ptp(x, axis=0) == 0).any():
        return {"status": "singular"}

    scale = x.std(axis=0)  # BFGS and numerical derivatives need covariates of one size
    model = OrderedModel(y, x / scale if x.size else None, distr="logit")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the status says how the fit ended
        result = model.fit(method="bfgs", maxiter=maxiter, gtol=1e-7, disp=False)
    if np.abs(model.score(result.params)).max() > 1e-3:
        return {"status": "not_converged"}
    if result.normalized_cov_params is None or not (np.diag(result.cov_params()) < 100**2).all():
        return {"status": "separation"}

    # statsmodels has the slopes, the first threshold, then the logs of the gaps between thresholds.
    # Ours are the intercepts, which are minus the thresholds, then the slopes.
    slopes, cuts = len(scale), sample.levels - 1
    thresholds = model.transform_threshold_params(result.params)[1:-1]
    jacobian = np.zeros((cuts + slopes, slopes + cuts))
    jacobian[:cuts, slopes:] = -np.tri(cuts) * np.r_[1, np.exp(result.params[slopes + 1 :])]
    jacobian[cuts:, :slopes] = np.diag(1 / scale)
    covariance = jacobian @ result.cov_params() @ jacobian.T
    return {
        "estimate": np.r_[-thresholds, result.params[:slopes] / scale],
        "se": np.sqrt(np.diag(covariance)),
    }
