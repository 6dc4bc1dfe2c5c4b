"""What a worker does with a task: draw, fit, save. It imports neither pandas nor Hydra."""

from __future__ import annotations

import gc
import time
from collections.abc import Sequence

import numpy as np

from simstudy.design.draw import draw
from simstudy.design.streams import method_streams
from simstudy.engine.chunks import COLUMNS, Chunk, MethodFits, chunk_name, write_chunk
from simstudy.engine.plan import Task
from simstudy.errors import SettingsError
from simstudy.estimators import methods
from simstudy.model.sample import Samples, Streams
from simstudy.model.status import ERROR, STATUSES
from simstudy.simulation.estimator import Estimator
from simstudy.simulation.user_fit import fit_users

# Covariate values drawn at once: enough to hide the cost of a call, few enough to stay in the CPU's cache.
BATCH_VALUES = 200_000


def load_if_compiled(ours: Sequence[str]) -> bool:
    """Get ready for these built-in methods, unless every worker would have to compile them."""
    if compiled := methods.load_cached(ours):
        methods.prepare(ours)
    gc.freeze()  # without psutil, loky makes a full collection every second
    return compiled


def compute(task: Task) -> Task:
    began = time.perf_counter()
    request, n = task.request, task.n
    batch = max(1, BATCH_VALUES // (n * max(len(request.scenario.terms), 2)))
    missing_counts = []
    parts: dict[str, list[MethodFits]] = {method: [] for method in request.methods}
    errors: dict[str, tuple[int, str]] = {}
    for start in range(0, len(task.reps), batch):
        reps = task.reps[start : start + batch]
        samples = draw(request.scenario, request.seed, n, reps)
        missing_counts.append((samples.y < 0).sum(axis=1, dtype=np.int32))
        for estimator in request.estimators:
            streams = method_streams(request.seed, n, reps, estimator.name)
            if estimator.target is None:
                results = _fit_ours(estimator, samples, streams)
            else:
                results, raised = _fit_users(estimator, samples, streams)
                for position, message in raised.items():
                    errors.setdefault(estimator.name, (reps[position], message))
            parts[estimator.name].append(results)

    digests = {estimator.name: estimator.digest for estimator in request.estimators}
    start, stop = task.reps.start, task.reps.stop
    path = task.folder / chunk_name(start, stop, digests)
    chunk = Chunk(path, request.design_digest, n, start, stop, digests, errors, time.perf_counter() - began)
    write_chunk(chunk, np.concatenate(missing_counts), {method: _joined(parts[method]) for method in parts})
    return task


def _fit_ours(estimator: Estimator, samples: Samples, streams: Streams) -> MethodFits:
    fits = methods.fit_many(estimator.name, samples, streams, **estimator.options)
    return MethodFits(fits.status.astype(np.int8), np.array([getattr(fits, column) for column in COLUMNS]))


def _fit_users(estimator: Estimator, samples: Samples, streams: Streams) -> tuple[MethodFits, dict[int, str]]:
    function = estimator.load()
    status = np.full(len(samples), ERROR, dtype=np.int8)
    values = np.full((len(COLUMNS), len(samples), samples.levels - 1 + samples.x.shape[1]), np.nan)
    raised = {}
    for position in range(len(samples)):
        try:
            ending, values[:, position] = fit_users(
                function, estimator.options, samples[position], streams(position)
            )
            status[position] = STATUSES.index(ending)
        # These two are this machine's doing, and not to be stored as the replicate's result.
        except MemoryError:
            raise
        except ImportError as error:
            raise SettingsError(f"The estimator {estimator.name} cannot run here: {error}.") from error
        except (Exception, SystemExit) as error:
            raised[position] = f"{type(error).__name__}: {error}"[:300]
    return MethodFits(status, values), raised


def _joined(parts: list[MethodFits]) -> MethodFits:
    return MethodFits(
        np.concatenate([p.status for p in parts]), np.concatenate([p.values for p in parts], axis=1)
    )
