"""An example of a generator of your own: probit errors and random site effects.

conf/scenario/probit_sites.yaml uses it. Copy both to start your own study.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd


def probit_sites(
    n: int,
    rng: np.random.Generator,
    effect: float = 0.3,
    tau: float = 0.5,
    sites: int = 20,
    cuts: Sequence[float] = (-1.2, -0.4, 0.4, 1.2),
) -> pd.DataFrame:
    """One trial, with a row per subject. Half of each site's subjects are treated.

    `effect` is the treatment's, in standard deviations of the error. `tau` is the standard deviation of the
    sites' effects, which are drawn anew for each trial. Draw only from `rng`, so that replay works.
    """
    subject = np.arange(n)
    trt, site = subject % 2, subject // 2 % sites
    baseline = rng.standard_normal(n)
    site_effects = tau * rng.standard_normal(sites)
    latent = effect * trt + 0.6 * baseline + site_effects[site] + rng.standard_normal(n)
    y = np.searchsorted(cuts, latent)  # coded 0 … J−1
    return pd.DataFrame({"trt": trt, "baseline": baseline, "site": site, "y": y})
