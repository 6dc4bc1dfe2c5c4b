"""Measure how long runs scale with workers and replicates.

    python scripts/benchmark_scaling.py [workers] [replicates] [subjects]

It needs psutil. Run it on an idle machine: the parts take about half an hour on two cores.
"""

from __future__ import annotations

import resource
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd
from timing import Table, print_tables, python, simulate


def workers() -> Table:
    """Two workers against one: miss25 with 20,000 replicates as one shard, the median of three rounds"""
    yield ["jobs=1", "jobs=2", "ratio", "the machine's own limit"]

    def seconds(jobs: int) -> float:
        return simulate("reps=20000", f"jobs={jobs}").seconds

    rounds = []
    for _ in range(3):
        one, two = seconds(1), seconds(2)
        # Two runs that share nothing show what a second CPU is worth here, whatever the program.
        with ThreadPoolExecutor(2) as threads:
            side_by_side = median(threads.map(seconds, [1, 1]))
        rounds.append((one, two, one / two, 2 * one / side_by_side))
    one, two, ratio, limit = map(median, zip(*rounds, strict=True))
    yield [f"{one:.0f} s", f"{two:.0f} s", f"{ratio:.2f}×", f"{limit:.2f}×"]


def replicates() -> Table:
    """miss25 as one shard on all CPUs, then collect"""
    yield ["replicates", "seconds", "largest worker, MB", "chunks", "collect, seconds", "collect, MB"]
    for reps in (10_000, 100_000):
        with tempfile.TemporaryDirectory() as out:
            work = simulate(f"reps={reps}", f"out={out}")
            chunks = len(list(Path(out).rglob("*.npz")))
            collect = python("-m", "simstudy.collect", out, "--jobs=1")
        numbers = reps, work.seconds, work.worker_megabytes, chunks, collect.seconds, collect.megabytes
        yield [f"{number:,.0f}" for number in numbers]


def subjects() -> Table:
    """simstudy.fit on a long Parquet file with 10 visits, from Python's start; 50 imputations"""
    yield ["subjects", "rows", "method", "CPU seconds", "MB"]
    for count in (10_000, 100_000):
        with tempfile.TemporaryDirectory() as folder:
            path, rows = Path(folder, "visits.parquet"), _long_trial(count, visits=10)
            rows.to_parquet(path)
            for method in ("cc", "mi_ordinal"):
                settings = f"method={method!r}, treatment='drug', id='id', visit='visit', at=10"
                call = f"simstudy.fit('y ~ drug + age', {str(path)!r}, {settings})"
                before = _children_cpu_seconds()
                cost = python("-c", f"import simstudy; assert {call}.status == 'ok'")
                seconds = _children_cpu_seconds() - before
                yield [f"{count:,}", f"{len(rows):,}", method, f"{seconds:.1f}", f"{cost.megabytes:,.0f}"]


def _long_trial(count: int, visits: int) -> pd.DataFrame:
    """A synthetic trial with five levels. At each visit after the first, 3% leave and have no more rows."""
    rng = np.random.default_rng(1)
    subject, visit = np.divmod(np.arange(count * visits), visits)
    drug, age = subject % 2, rng.integers(20, 80, count)[subject]
    latent = rng.normal(size=count)[subject] + rng.logistic(size=len(subject)) - drug + 0.01 * age
    y = np.digitize(latent, [-2, -0.5, 0.5, 2])
    rows = pd.DataFrame({"id": subject, "visit": visit + 1, "drug": drug, "age": age, "y": y})
    return rows[visit < rng.geometric(0.03, count)[subject]]


def _children_cpu_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


if __name__ == "__main__":
    print_tables(__doc__, workers, replicates, subjects)
