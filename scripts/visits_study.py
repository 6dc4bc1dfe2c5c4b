"""Measure `mi_ordinal` on variants of the scenario `dropout_mar`: a table of docs/imputation.md.

python scripts/visits_study.py [REPLICATES [SEED]]
"""

from __future__ import annotations

import sys
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from simstudy.design.changes import changed_by_path
from simstudy.design.draw import draw
from simstudy.design.library import find_scenario, read_scenario
from simstudy.design.missing_rate import solved
from simstudy.design.scenario import parse_scenario
from simstudy.estimators.methods import fit_many
from simstudy.model.sample import MISSING, Samples
from simstudy.model.status import OK


class Design(NamedTuple):
    changes: dict[str, Any]
    n: int = 300
    gaps: float = 0.0  # the share of the earlier visits that is also missed, completely at random


DESIGNS = {
    "as shipped": Design({}),
    "n = 60": Design({}, 60),
    "n = 3000": Design({}, 3000),
    "no effect": Design({"outcome.slopes.drug": 0}),
    "2 levels": Design({"outcome.probabilities": [0.4, 0.6], "missingness.previous": 3, "responder": None}),
    "7 uneven levels": Design({"outcome.probabilities": [0.35, 0.04, 0.04, 0.3, 0.04, 0.04, 0.19]}),
    "2 visits": Design({"visits.effect": [0.5, 1]}),
    "10 visits": Design({"visits.effect": [k / 10 for k in range(1, 11)]}),
    "correlation 0.3": Design({"visits.correlation": 0.3}),
    "correlation 0.95": Design({"visits.correlation": 0.95}),
    "60% missing": Design({"missing_rate": 0.6}),
    "10% gaps": Design({}, gaps=0.1),
    "40% gaps": Design({}, gaps=0.4),
    "steep dropout": Design({"missingness.previous": 3}),
    "not at random": Design({"missingness.previous": 0, "missingness.response": 1}),
}


def with_gaps(samples: Samples, share: float, rng: np.random.Generator) -> Samples:
    """Delete earlier visits, but never a subject's last observed one, on which the dropout depends."""
    assert samples.earlier is not None
    returns = np.concatenate([samples.earlier[:, 1:], samples.y[:, None]], axis=1) != MISSING
    missed = returns & (rng.random(returns.shape) < share)
    return replace(samples, earlier=np.where(missed, MISSING, samples.earlier))


def measure(design: Design, reps: int, seed: int) -> dict[str, float]:
    """For the treatment's slope. `whole` shows the bias that the fit has with nobody missing."""
    keys = changed_by_path(read_scenario(find_scenario("dropout_mar")), design.changes)
    scenario = solved(parse_scenario(keys))
    truth = scenario.truth()["drug"]
    rng = np.random.default_rng(seed)
    samples = with_gaps(draw(scenario, seed, design.n, range(reps)), design.gaps, rng)
    drug, measures = samples.blocks.slopes.start, {}
    for method in ("whole", "cc", "mi_ordinal"):
        fits = fit_many(method, samples, lambda _: rng)
        ok = fits.status == OK
        errors = fits.estimate[ok, drug] - truth
        measures[f"{method} bias"] = errors.mean()
        covered = (fits.lower[ok, drug] <= truth) & (truth <= fits.upper[ok, drug])
        measures[f"{method} coverage"] = covered.mean()
    sd = errors.std(ddof=1)
    return {**measures, "SD": sd, "SE/SD": fits.se[ok, drug].mean() / sd, "failed": (~ok).mean()}


def main(reps: int = 1000, seed: int = 2027) -> None:
    table = pd.DataFrame({name: measure(design, reps, seed) for name, design in DESIGNS.items()}).T
    print(table.round(3).to_string())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
