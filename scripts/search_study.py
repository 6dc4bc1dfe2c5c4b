"""Does the search for n, with its control variates, give the power and the type I error that it states?

    python scripts/search_study.py [--searches 5] [--mcse 0.003] [--jobs 2]

Each design is searched on several seeds. The true rates are plain shares of other trials, at the mean of the
sizes found. The true power at each size follows from that, with the probit of power linear in √n.
"""

from __future__ import annotations

import argparse
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import norm

import simstudy

FIRST_SEED, SEED_OF_TRUTH = 101, 100

DESIGNS: dict[str, dict[str, Any]] = {
    "`profile`, 30% missing": {
        "methods": "profile",
        "changes": {"outcome.odds_ratios.arm": 0.3, "missing_rate": 0.3},
    },
    "`flexible`, 80% power": {
        "methods": "flexible",
        "power": 0.8,
        "changes": {"outcome.odds_ratios.arm": 0.25},
    },
    "`adjusted`, non-inferior risk difference": {
        "methods": "adjusted",
        "scenario": "mrclean",
        "target": "risk_difference",
        "margin": -0.1,
    },
    "`firth`, a small trial": {"methods": "firth", "changes": {"outcome.odds_ratios.arm": 0.15}},
}


def row(settings: dict[str, Any], searches: int, mcse: float) -> list[str]:
    seeds = range(FIRST_SEED, FIRST_SEED + searches)
    plans = pd.concat([simstudy.sample_size(**settings, seed=seed) for seed in seeds])
    sizes = plans.n.to_numpy(float)
    truth = simstudy.sample_size(
        **settings, n=2 * round(sizes.mean() / 2), seed=SEED_OF_TRUTH, target_mcse=mcse
    )
    truth, z = truth.iloc[0], norm.ppf(0.975)
    powers = norm.cdf((z + norm.ppf(truth.power)) * np.sqrt(sizes / truth.n) - z)

    def mean(column: str) -> str:
        error = np.sqrt((plans[f"{column}_mcse"] ** 2).sum()) / searches
        return f"{100 * plans[column].mean():.1f} ({100 * error:.1f})"

    return [
        f"{sizes.min():.0f} to {sizes.max():.0f}",
        mean("power"),
        f"{100 * powers.mean():.1f} ({100 * truth.power_mcse:.1f})",
        f"{100 * powers.min():.1f} to {100 * powers.max():.1f}",
        mean("type1"),
        f"{100 * truth.type1:.1f} ({100 * truth.type1_mcse:.1f})",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--searches", type=int, default=5, help="for each design")
    parser.add_argument("--mcse", type=float, default=0.003, help="of the true rates")
    parser.add_argument("--jobs", type=int)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", simstudy.SimstudyWarning)
    print(
        "| design | n | stated power | true power | its range | stated type I error | true |\n"
        + "|---" * 7
        + "|"
    )
    for name, settings in DESIGNS.items():
        cells = row({**settings, "jobs": arguments.jobs}, arguments.searches, arguments.mcse)
        print("|", " | ".join([name, *cells]), "|", flush=True)


if __name__ == "__main__":
    main()
