"""Compare `firth` with `em` for x1 at n = 60, and print the tables of docs/method.md.

    python scripts/firth_study.py [SEED]

The constants of `firth` were chosen on other data sets and other random designs than these.
"""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
import pandas as pd

import simstudy
from simstudy.model.status import USABLE

NAMED = ("miss10", "miss25", "miss45", "mar", "no_effect", "wrong_model", "cat5")
RANDOM_DESIGNS = 60


def compare(scenario: str, reps: int, seed: int, changes: dict[str, Any] | None = None) -> dict[str, float]:
    """Bias and MSE are over the replicates where both fits are usable."""
    run = simstudy.simulate(
        scenario, changes=changes, n=60, reps=reps, methods=["cc", "em", "firth"], seed=seed
    )
    rows = run.replicates[run.replicates.term == "x1"]
    truth = run.manifest["description"]["truth"]["x1"]
    fits = {method: rows[rows.method == method].set_index("rep") for method in ("cc", "em", "firth")}
    both = fits["em"].status.isin(USABLE) & fits["firth"].status.isin(USABLE)
    every_level = fits["cc"].status != "empty_level"
    measures = {}
    for method in ("em", "firth"):
        fit = fits[method]
        usable, error = fit.status.isin(USABLE), fit.estimate[both] - truth
        measures[f"bias {method}"] = error.mean()
        measures[f"MSE {method}"] = (error**2).mean()
        measures[f"coverage {method}"] = ((fit.lower <= truth) & (truth <= fit.upper))[usable].mean()
        measures[f"usable {method}"] = usable[every_level].mean()
    measures["MSE ratio"] = measures["MSE firth"] / measures["MSE em"]
    return dict(sorted(measures.items(), key=lambda item: item[0].lower()))


def random_design(rng: np.random.Generator) -> dict[str, Any]:
    intercepts = [rng.uniform(0.3, 1.5), rng.uniform(-1.2, -0.2)]
    beta = [*intercepts, rng.uniform(-2, 2), *rng.normal(0, [0.02, 0.05])]
    alpha = [0, rng.uniform(-2, 2), *rng.normal(0, [0.6, 0.03, 0.05]), rng.uniform(-4, 4)]
    return {"beta": beta, "alpha": alpha, "missing_rate": rng.uniform(0.1, 0.45)}


def main(seed: int) -> None:
    named = pd.DataFrame({name: compare(name, 10_000, seed) for name in NAMED}).T
    print(named.round(3).to_string(), end="\n\n")
    rng = np.random.default_rng(seed)
    designs = pd.DataFrame([compare("miss25", 1000, seed, random_design(rng)) for _ in range(RANDOM_DESIGNS)])
    designs[["bias em", "bias firth"]] = designs[["bias em", "bias firth"]].abs()
    print(f"Quantiles over {RANDOM_DESIGNS} random three-level designs (bias is absolute)")
    print(designs.quantile([0, 0.1, 0.5, 0.9, 1]).round(3).to_string())
    within = designs[["coverage em", "coverage firth"]].apply(lambda column: column.between(0.93, 0.98))
    print(f"Designs with coverage from 0.93 to 0.98: {within.sum().to_dict()}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 100)
