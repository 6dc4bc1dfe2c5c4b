"""Carrying out what a command asked for, from checking its runs to printing their tables."""

from __future__ import annotations

import os
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from simstudy.api.finish import finish, report_pool
from simstudy.config.settings import parse_jobs, parse_shards
from simstudy.engine import groups
from simstudy.engine.folder import check_outputs
from simstudy.engine.invocation import Admitted, Invocation, Settings, admit
from simstudy.engine.store import Store, read_entry
from simstudy.engine.survey import command, incomplete, survey
from simstudy.errors import SettingsError, StoreError


def run(invocation: Invocation, began: float) -> str:
    first = invocation.runs[0]
    if first.request.shards and first.shard is None:
        raise SettingsError(
            "shards needs shard, the part to do. To submit all the parts, use simstudy.submit."
        )
    return _carry_out(admit(invocation), invocation.folders, first.jobs, first.shard, began)


def resume(paths: Sequence[Path], jobs: Any, shard: Any, began: float) -> str:
    """Go on with what folders still lack, or with single requests, exactly as they were recorded."""
    admitted: Admitted = []
    folders = []
    for path in paths:
        if os.path.isfile(path):
            if path.parent.name != "requests" or (entry := read_entry(path)) is None:
                raise StoreError(f"{path} is neither a run's folder nor one of its requests.")
            folders.append(Path(os.path.normpath(path / "../../..")))
            admitted.append((Store(folders[-1]), entry.request))
            continue
        folders.append(path)
        for store in map(Store, groups.expand([path])[0]):
            admitted += [(store, each.entry.request) for each in survey(store) if each.is_pending]
    runs = []
    for store, request in admitted:
        if shard is not None and request.shards is None:
            raise SettingsError(f"{store.folder} was not cut into shards. Resume it without shard.")
        shard = parse_shards(shard, request.shards)[0]
        runs.append(Settings(request.as_installed(), store.folder, None, shard))
    return _carry_out(admit(Invocation(runs), remember=False), folders, parse_jobs(jobs), shard, began)


def collect(folders: Sequence[Path], partial: bool, jobs: int | None, began: float) -> str:
    runs, found = groups.expand(folders)
    stores = [Store(folder) for folder in runs]
    # A copy that holds only the outputs has nothing to gather, but its report can be built again.
    surveyed = [s for s in stores if s.root.is_dir() or not (s.folder / "replicates.parquet").is_file()]
    for store in stores:
        store.check_format()
        if (store.folder / "manifest.json").is_file():
            check_outputs(store.folder)
    pending = [(store, each) for store in surveyed for each in survey(store) if each.is_pending]
    if pending and not partial:
        raise incomplete(folders, pending)

    from simstudy.engine.workers import Workers

    cpus = Workers(jobs).count
    with report_pool(cpus) as pool:
        return finish(stores, found, pool, began, cpus)


def _carry_out(
    admitted: Admitted, folders: Sequence[Path], count: int | None, shard: int | None, began: float
) -> str:
    from simstudy.engine.runner import Job, complete, execute, workers_for

    jobs = [Job(store, request, shard) for store, request in admitted]
    workers = workers_for(jobs, count)
    try:
        if shard is not None:
            with workers:
                fits = execute(jobs, workers)
            done = (
                f"{fits:,} fits in {time.perf_counter() - began:.1f} s" if fits else "nothing was left to do"
            )
            return f"Shard {shard} is done: {done}. When all are done:\n  {command('collect', *folders)}"
        with report_pool(workers.count) as pool:
            with workers:
                complete(jobs, workers)
            runs, found = groups.expand(folders)
            opened = {store.folder: store for store, _ in admitted}
            text = finish([opened.get(run) or Store(run) for run in runs], found, pool, began, workers.count)
    except KeyboardInterrupt as interrupt:
        interrupt.args = ("What was finished is saved, and the same command goes on from there.",)
        raise
    if len(runs) > 1 and not found:
        compare = command("compare", *runs, "--out", "results/runs/comparison")
        text += f"\n\nTo see the runs side by side:\n  {compare}"
    return text
