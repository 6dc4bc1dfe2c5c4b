"""Submitting the shards that are neither done nor queued, and a job that collects them."""

from __future__ import annotations

import shutil
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from simstudy.engine import plan, records, slurm
from simstudy.engine.invocation import Admitted, Invocation, admit, check
from simstudy.engine.survey import command
from simstudy.errors import SettingsError, SimstudyError
from simstudy.files import make_folder


@dataclass(frozen=True)
class Array:
    """Shard `offset + index` for each index: an index must stay below the cluster's MaxArraySize."""

    offset: int
    indices: Sequence[int]


def arrays_of(shards: Sequence[int], max_size: int) -> list[Array]:
    by_offset = defaultdict(list)
    for shard in shards:
        by_offset[shard - shard % max_size].append(shard % max_size)
    return [Array(offset, indices) for offset, indices in by_offset.items()]


def submit(asked: Invocation, options: slurm.Options, dry_run: bool) -> str:
    _check_settings(asked)
    if not dry_run:
        slurm.require_sbatch()
    admitted = check(asked)
    logs = asked.folders[0] / "slurm"
    name = f"simstudy-{records.file_name(asked.folders[0].absolute().name)}"
    requests = sorted(request.id for _, request in admitted)

    # The queue is read before the store, so that a task which ends in between is seen in one of them.
    queued = _queued(logs, requests) if shutil.which("squeue") else {}
    lacking = {
        s for store, request in admitted for s in plan.shards_of(request, list(plan.undone(store, request)))
    }
    arrays = arrays_of(sorted(lacking - queued.keys()), slurm.max_array_size())
    scripts = [_array_script(name, logs, array, admitted, options) for array in arrays]
    collect_script = _collect_script(name, logs, asked.folders, options)
    if dry_run:
        return "\n".join([*scripts, collect_script]).rstrip()

    admit(asked)
    make_folder(logs)
    waiting = sorted({queued[shard] for shard in lacking & queued.keys()}, key=int)
    lines = [f"Already in the queue: {_shards(lacking & queued.keys())} (job {', '.join(waiting)})."] * bool(
        waiting
    )
    if waiting and not arrays and (collector := _collector(logs, requests)):
        return "\n".join([*lines, f"Nothing new was submitted. Job {collector} will collect the results."])
    if arrays:
        _compile(admitted)
    try:
        for array, script in zip(arrays, scripts, strict=True):
            # Slurm caps each array alone, so under a cap they run one after another.
            job = slurm.submit(script, waiting[-1:] if options.max_running and array is not arrays[0] else ())
            records.write_record(logs / f"job-{job}.json", {"requests": requests, "offset": array.offset})
            waiting.append(job)
            lines.append(f"Submitted array job {job}: {_shards([array.offset + i for i in array.indices])}.")
        job = slurm.submit(collect_script, waiting)
        records.write_record(logs / f"job-{job}.json", {"requests": requests, "offset": None})
    except SimstudyError as error:
        raise SimstudyError(
            "\n".join([str(error), *lines, "The same command submits what is left."])
        ) from error
    lines += ["All shards are done already."] * (not lacking)
    return "\n".join([*lines, f"Submitted collect job {job}.", f"The logs go to {logs}."])


def _check_settings(asked: Invocation) -> None:
    for run in asked.runs:
        if run.request.shards is None:
            raise SettingsError("submit needs shards, the number of array tasks, as in shards=50.")
        if run.shard is not None:
            raise SettingsError("submit takes no shard: it submits every shard that is missing.")
        if run.jobs is not None:
            raise SettingsError(
                "submit takes no jobs: each task runs as many workers as slurm.cpus grants it."
            )


def _compile(admitted: Admitted) -> None:
    """Once here, rather than in every task that starts at the same moment."""
    from simstudy.estimators.methods import prepare

    prepare({each.method for _, request in admitted for each in request.estimators if each.method})


def _submitted(logs: Path, requests: Sequence[str]) -> dict[str, int | None]:
    """Earlier jobs for the same requests: an array's offset, or None for a collect job."""
    jobs = {}
    for path in logs.glob("job-*.json"):
        if (record := records.read_record(path)) and record.get("requests") == requests:
            jobs[path.stem.removeprefix("job-")] = record["offset"]
    return jobs


def _queued(logs: Path, requests: Sequence[str]) -> dict[int, str]:
    """The job of each shard that is waiting or running."""
    offsets = {job: offset for job, offset in _submitted(logs, requests).items() if offset is not None}
    active = slurm.active_tasks() if offsets else ()
    return {offsets[job] + index: job for job, index in active if job in offsets and index is not None}


def _collector(logs: Path, requests: Sequence[str]) -> str | None:
    """The collect job that waits for all the arrays so far, if it is still in the queue."""
    jobs = _submitted(logs, requests)
    last = max(jobs, key=int)
    return last if jobs[last] is None and (last, None) in slurm.active_tasks() else None


def _array_script(name: str, logs: Path, array: Array, admitted: Admitted, options: slurm.Options) -> str:
    """A task reads the recorded request, so editing a scenario while it waits changes nothing."""
    cap = f"%{options.max_running}" if options.max_running else ""
    directives = [f"--array={','.join(plan.as_ranges(array.indices))}{cap}", *options.directives]
    resume = [part for store, request in admitted for part in ("--resume", str(store.request_path(request)))]
    shard = f"$((SLURM_ARRAY_TASK_ID + {array.offset}))" if array.offset else "$SLURM_ARRAY_TASK_ID"
    return slurm.script(name, logs, "%A_%a.log", directives, f'{command("run", *resume)} shard="{shard}"')


def _collect_script(name: str, logs: Path, folders: Sequence[Path], options: slurm.Options) -> str:
    collect = command("collect", *(folder.absolute() for folder in folders))
    return slurm.script(f"{name}-collect", logs, "collect-%j.log", options.directives, collect)


def _shards(shards: Sequence[int] | set[int]) -> str:
    return f"shard{'s' * (len(shards) > 1)} {', '.join(plan.as_ranges(shards))}"
