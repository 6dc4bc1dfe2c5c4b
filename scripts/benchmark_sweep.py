"""Time a factorial study against its fitting, and watch its memory: `python scripts/benchmark_sweep.py`."""

import json
import resource
import tempfile
from pathlib import Path

from timing import Table, print_tables, python

# By the number of runs.
FACTORS = {
    50: ["scenario.outcome.slopes.x1=0,-1"],
    100: ["scenario.outcome.slopes.x1=0,-0.5,-1,-1.5"],
    500: ["scenario.outcome.slopes.x1=0,-0.5,-1,-1.5", "scenario.missingness.slopes.x1=-2,-1,0,1,2"],
}
SHARED = ["scenario.missing_rate=0.1,0.2,0.3,0.4,0.5", "scenario.missingness.response=0,-1,-2,-3,-4"]
DESIGNS = [(50, [250]), (50, [1000]), (500, [250]), (500, [1000]), (100, [60, 150, 250, 500, 1000])]


def _cpu_seconds() -> float:
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    return used.ru_utime + used.ru_stime


def _measured(*arguments: str) -> tuple[float, float]:
    before = _cpu_seconds()
    megabytes = python(*arguments).megabytes
    return _cpu_seconds() - before, megabytes


def _study(runs: int, sizes: list[int]) -> list[str]:
    n = ",".join(map(str, sizes))
    with tempfile.TemporaryDirectory() as out:
        settings = [*SHARED, *FACTORS[runs], f"n=[{n}]", "reps=200", "figures=false", "jobs=1", f"out={out}"]
        whole, _ = _measured("-m", "simstudy.run", "--multirun", *settings)
        manifests = (json.loads(path.read_text()) for path in Path(out).glob("*/manifest.json"))
        fitting = sum(manifest["compute_seconds"] for manifest in manifests)
        collecting, megabytes = _measured("-m", "simstudy.collect", out, "--jobs", "1")
    numbers = [f"{whole:.0f} s", f"{fitting:.0f} s", f"{whole / fitting:.2f}", f"{collecting:.0f} s"]
    return [str(runs * len(sizes)), str(runs), n.replace(",", ", "), *numbers, f"{megabytes:.0f} MB"]


def scale() -> Table:
    """miss25 with the default methods, 200 replicates, figures=false and one CPU"""
    yield ["cells", "runs", "n", "whole command", "fitting", "ratio", "collect", "memory of collect"]
    for runs, sizes in DESIGNS:
        yield _study(runs, sizes)


if __name__ == "__main__":
    print_tables(__doc__, scale)
