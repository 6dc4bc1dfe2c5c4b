"""Running a simulation study from Python, and reading one back."""

from __future__ import annotations

import os
import shutil
import tempfile
import time
import warnings
import weakref
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from simstudy.config.settings import choose_scenario, parse_settings
from simstudy.engine import groups, records, runner
from simstudy.engine.outputs import write_outputs
from simstudy.engine.replay import Replicate, rebuild
from simstudy.engine.store import Store
from simstudy.errors import SimstudyWarning, StoreError
from simstudy.report.runs import build

PathLike = str | os.PathLike[str]


class Results:
    """A run's results as data frames, each read when it is first used."""

    def __init__(self, store: Store) -> None:
        self._store, folder = store, store.folder
        self.folder = folder.absolute()
        if group := groups.read_group(folder):
            raise StoreError(
                f"{folder} holds several runs. Load one of its folders: {', '.join(group.runs)}."
            )
        manifest = records.read_record(folder / "manifest.json")
        if manifest is None:
            raise StoreError(
                f"{folder} holds no collected run. If it has shards, run simstudy.collect on it."
            )
        self.manifest: dict[str, Any] = manifest
        if manifest["partial"]:
            warnings.warn(f"{folder} holds a partial run.", SimstudyWarning, stacklevel=3)

    @cached_property
    def summary(self) -> pd.DataFrame:
        """One row per size, method and term, as in summary.csv."""
        return build.summarise(self.folder)

    @cached_property
    def replicates(self) -> pd.DataFrame:
        """Every fit of the outcome model, failed ones included."""
        return self._table("replicates")

    @cached_property
    def missingness(self) -> pd.DataFrame:
        """Every fit of the missingness model."""
        return self._table("missingness")

    @cached_property
    def datasets(self) -> pd.DataFrame:
        """Each replicate's share of missing responses."""
        return self._table("datasets")

    def replay(self, n: int, rep: int) -> Replicate:
        return replay(self.folder, n, rep)

    def __repr__(self) -> str:
        return f"<Results of {self.manifest['description']['name']} in {self.folder}>"

    def _table(self, name: str) -> pd.DataFrame:
        path = self.folder / f"{name}.parquet"
        try:
            return pd.read_parquet(path)
        except (OSError, ValueError) as error:
            raise StoreError(f"Cannot read {path}. `python -m simstudy.collect` writes it again.") from error


def simulate(
    scenario: PathLike | Mapping[str, Any] = "miss25",
    *,
    changes: Mapping[str, Any] | None = None,
    n: int | Iterable[int] | None = None,
    reps: int | None = None,
    methods: str | Sequence[str] | None = None,
    estimators: Mapping[str, Any] | None = None,
    seed: int | None = None,
    target_mcse: float | None = None,
    max_reps: int | None = None,
    jobs: int | None = None,
    out: PathLike | None = None,
    config_dir: PathLike | None = None,
) -> Results:
    """Run a study as `python -m simstudy.run` does, with its defaults and its numbers.

    `scenario` is a name, a file, or a dict of a file's keys. `changes` alters it, as in
    `{"missing_rate": 0.3, "outcome.slopes.x1": 0}`. `estimators` gives a method's options, or your own
    function, by name. With `out` the whole folder is written, report included, and can be resumed;
    without it the results live in a temporary folder for as long as the returned object does.
    """
    began = time.perf_counter()
    given: dict[str, Any] = {"n": n, "reps": reps, "methods": methods, "estimators": estimators, "seed": seed}
    given |= {"target_mcse": target_mcse, "max_reps": max_reps, "jobs": jobs, "out": out}
    chosen = choose_scenario(scenario, changes or {}, [] if config_dir is None else [Path(config_dir)])
    settings = parse_settings({key: value for key, value in given.items() if value is not None}, chosen)

    folder = Path(tempfile.mkdtemp(prefix="simstudy-")) if out is None else settings.out
    store = Store(folder)
    if out is None:  # the results keep the store, and with it the folder, alive
        weakref.finalize(store, shutil.rmtree, folder, ignore_errors=True)
    job = runner.Job(store, store.admit(settings.request))
    with runner.workers_for([job], settings.jobs) as workers:
        runner.complete([job], workers)
        write_outputs(store, began, {"jobs": workers.count})
        if out is not None:
            build.build(folder, workers.count if workers.started else 1)
    return Results(store)


def load(folder: PathLike) -> Results:
    """The results in a run's folder."""
    return Results(Store(Path(folder).expanduser()))


def replay(folder: PathLike, n: int, rep: int) -> Replicate:
    """Draw one replicate of a stored run again and fit its methods, to see why one of them failed."""
    return rebuild(Store(Path(folder).expanduser()), n, rep)
