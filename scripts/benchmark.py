"""Measure simstudy beside the paper's recipe in R and statsmodels: the tables of docs/performance.md.

    python scripts/benchmark.py [recipe] [statsmodels] [commands] [profile] [growth] [trial]

It needs psutil, and R with MASS and mice for the part `recipe`. Run it on an idle machine: all parts take
about five minutes on two cores.
"""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
import tempfile
import timeit
from collections.abc import Callable
from pathlib import Path

for _library in ("OPENBLAS", "OMP", "MKL"):  # one core each, for R too
    os.environ[f"{_library}_NUM_THREADS"] = "1"

import numpy as np  # noqa: E402
from scipy.special import expit  # noqa: E402
from timing import Table, print_tables, python, simulate  # noqa: E402

from simstudy.config.settings import choose_scenario, parse_settings  # noqa: E402
from simstudy.design.draw import draw  # noqa: E402
from simstudy.design.streams import method_streams  # noqa: E402
from simstudy.estimators.methods import fit, fit_many  # noqa: E402
from simstudy.model.sample import MISSING, Sample, Samples  # noqa: E402

METHODS = ("whole", "cc", "em", "mi")
MISS25 = parse_settings({}, choose_scenario("miss25", {}, [])).request.scenario


def fastest(call: Callable[[], object], repeat: int = 5) -> float:
    return min(timeit.repeat(call, number=1, repeat=repeat))


def miss25(n: int, reps: int) -> Samples:
    return draw(MISS25, 1, n, range(reps))


def synthetic(n: int, levels: int, covariates: int) -> Sample:
    """About a quarter missing, mostly from the lower levels."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, covariates))
    latent = x.sum(axis=1) * 1.5 / covariates**0.5 + rng.logistic(size=n)
    y = np.searchsorted(np.quantile(latent, np.arange(1, levels) / levels), latent)
    missing = rng.random(n) < expit(0.5 * x[:, 0] - 3 * y / (levels - 1))
    return Sample(np.where(missing, MISSING, y), levels, x, x, x, y)


def recipe() -> Table:
    """A whole replicate of miss25 on one core: drawing, four methods, storing"""
    yield ["n", "R recipe", "simstudy", "ratio", "R's mean estimates of x1"]
    if not shutil.which("Rscript"):
        sys.exit("The part `recipe` needs R with MASS and mice (Debian: r-cran-mass, r-cran-mice).")
    script = Path(__file__).with_name("r_recipe.R")
    for n, r_reps, reps in ((60, 60, 40_000), (1000, 15, 5000)):
        printed = subprocess.check_output(["Rscript", script, str(n), str(r_reps)], text=True)
        theirs, means = printed.strip().splitlines()
        # A run of one replicate gives the cost of starting.
        long, short = (simulate(f"n={n}", f"reps={k}", "jobs=1").seconds for k in (reps + 1, 1))
        ours = (long - short) / reps
        yield [
            str(n),
            f"{float(theirs):.2f} s",
            f"{ours * 1e3:.2f} ms",
            f"{float(theirs) / ours:,.0f}×",
            means,
        ]


def statsmodels() -> Table:
    """One proportional-odds fit with errors, n = 1000, called from Python"""
    from statsmodels.miscmodels.ordinal_model import OrderedModel

    yield [
        "optimiser",
        "OrderedModel",
        "simstudy, one call a fit",
        "ratio",
        "in a batch, as in a run",
        "ratio",
    ]
    batch = miss25(1000, 10)
    samples = [batch[i] for i in range(len(batch))]
    streams = method_streams(1, 1000, range(len(batch)), "whole")

    def theirs(optimiser: str) -> object:
        models = (OrderedModel(sample.y_full, sample.x, distr="logit") for sample in samples)
        return [model.fit(method=optimiser, maxiter=5000, disp=False).bse for model in models]

    def one_round(optimiser: str) -> list[float]:
        """Back to back, because a shared machine's speed drifts."""
        return [
            fastest(lambda: theirs(optimiser), 1),
            timeit.timeit(lambda: [fit("whole", sample).se for sample in samples], number=50) / 50,
            timeit.timeit(lambda: fit_many("whole", batch, streams), number=50) / 50,
        ]

    for optimiser in ("nm", "bfgs", "newton"):
        slow, *ours = np.median([one_round(optimiser) for _ in range(7)], axis=0) / len(samples)
        cells = [cell for each in ours for cell in (f"{each * 1e3:.2f} ms", f"{slow / each:,.0f}×")]
        yield [optimiser, f"{slow * 1e3:.0f} ms", *cells]


def commands() -> Table:
    """Commands, start to finish"""
    yield ["command", "seconds", "largest process, MB"]
    for label, arguments in {
        "run scenario=miss25": ["simstudy.run", "scenario=miss25"],
        "paper": ["simstudy.paper"],
        "analyze --example (960 rows)": ["simstudy.analyze", "--example"],
        "run --help": ["simstudy.run", "--help"],
        "run reps=0 (refused)": ["simstudy.run", "reps=0"],
    }.items():
        seconds, megabytes, _ = python("-m", *arguments, succeeds="refused" not in label)
        yield [label, f"{seconds:.1f}", f"{megabytes:.0f}" if seconds > 1 else ""]
    with tempfile.TemporaryDirectory() as empty:
        code = f"from simstudy.estimators.methods import prepare; prepare({METHODS})"
        seconds, megabytes, _ = python("-c", code, NUMBA_CACHE_DIR=empty)
    yield ["first compilation", f"{seconds:.1f}", f"{megabytes:.0f}"]


def profile() -> Table:
    """Microseconds per replicate of miss25, by step"""
    methods = (*METHODS, "firth", "mi_hotdeck")
    yield ["n", "drawing", *methods]
    for n, reps in ((60, 800), (250, 200), (1000, 50)):
        batch = miss25(n, reps)
        steps: list[Callable[[], object]] = [lambda n=n, reps=reps: miss25(n, reps)]
        for method in methods:
            streams = method_streams(1, n, range(reps), method)
            steps.append(lambda m=method, b=batch, s=streams: fit_many(m, b, s))
        yield [str(n), *(f"{fastest(step) / reps * 1e6:,.0f}" for step in steps)]


def growth() -> Table:
    """One EM fit as the rows, levels and covariates (in both models) grow"""
    yield ["rows", "levels", "covariates", "ms", "µs per row", "extra bytes per row"]
    shapes = [(n, 5, 10) for n in (1000, 10_000, 100_000, 1_000_000)]
    shapes += [(10_000, levels, 10) for levels in (3, 10, 20)] + [(10_000, 5, p) for p in (5, 20, 40)]
    for shape in shapes:
        sample, n = synthetic(*shape), shape[0]
        if (status := fit("em", sample).status) != "ok":
            sys.exit(f"The fit of shape {shape} ended as {status}.")
        seconds = fastest(lambda sample=sample: fit("em", sample), 3)
        memory = f"{_allocated(lambda sample=sample: fit('em', sample)) / n:,.0f}"
        yield [*(f"{k:,}" for k in shape), f"{seconds * 1e3:,.0f}", f"{seconds / n * 1e6:.1f}", memory]


def _allocated(call: Callable[[], object]) -> int:
    """The peak in bytes. numba allocates through Python, so its memory is seen too."""
    import tracemalloc

    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def trial() -> Table:
    """simstudy.fit on a data frame with 5 levels and 10 covariates"""
    import pandas as pd

    import simstudy

    yield ["rows", "seconds, other_modes=False", "seconds, looking for other modes"]
    for n in (10_000, 100_000):
        sample = synthetic(n, 5, 10)
        frame = pd.DataFrame(sample.x).add_prefix("x")
        formula = f"y ~ {' + '.join(frame.columns)}"
        frame["y"] = np.where(sample.y == MISSING, np.nan, sample.y)
        times = [
            fastest(lambda f=formula, d=frame, s=search: simstudy.fit(f, d, other_modes=s), 2)
            for search in (False, True)
        ]
        yield [f"{n:,}", *(f"{seconds:.2f}" for seconds in times)]


if __name__ == "__main__":
    print_tables(__doc__, recipe, statsmodels, commands, profile, growth, trial)
