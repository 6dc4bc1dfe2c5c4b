"""Turning a store's chunks into the Parquet files and the manifest, one size and method at a time."""

from __future__ import annotations

import platform
import time
import warnings
from collections.abc import Container, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import simstudy
from simstudy.design.describe import fitted_models_notes, omission_note
from simstudy.design.implied import effect_nulls, effect_truth
from simstudy.engine import plan, records
from simstudy.engine.folder import TABLES
from simstudy.engine.request import Request
from simstudy.engine.store import Store
from simstudy.engine.survey import Progress, command, survey
from simstudy.errors import SimstudyWarning, StoreError
from simstudy.estimators.catalogue import METHODS
from simstudy.files import atomic_write
from simstudy.model.arrays import Ints
from simstudy.model.status import STATUSES
from simstudy.simulation.estimator import Estimator
from simstudy.simulation.results import COLUMNS, EFFECTS, MISSINGNESS, OUTCOME, MethodResults

Extent = dict[int, dict[str, int]]  # replicates by size and method

_TEXT = pa.dictionary(pa.int32(), pa.string())
_KEYS = [("scenario", _TEXT), ("n", pa.int64()), ("rep", pa.int64())]
_FITS = pa.schema(
    [*_KEYS, ("method", _TEXT), ("term", _TEXT), *((c, pa.float64()) for c in COLUMNS), ("status", _TEXT)]
)
_DATASETS = pa.schema([*_KEYS, ("missing_rate", pa.float64())])
_PACKAGES = "numpy scipy numba pandas pyarrow joblib hydra-core statsmodels miceforest lightgbm"


def write_outputs(store: Store, description: dict[str, Any], began: float, jobs: int) -> list[str]:
    """Write the saved fits of the folder's requests, and return notes for the user.

    `description` is that of the latest request's scenario. The fits of an abandoned request are left out, so
    that the files do not depend on where it was interrupted.
    """
    progress = survey(store)
    covered = [each for each in progress if not each.abandoned]
    requests = [each.entry.request for each in covered]
    latest, request, extent = requests[-1], _merged(requests), _extent(store, requests)
    if not any(store.chunks(request, n, range(max(extent[n].values()))) for n in extent):
        raise StoreError(f"{store.folder} holds no finished replicate yet.")

    written = _write_tables(store, request, extent)
    effects = _write_effects(store, requests)
    chunks = [chunk for n in extent for chunk in store.chunks(request, n)]
    manifest = {
        "partial": any(each.undone for each in covered),
        "design": request.design_digest,
        "settings": {
            **latest.settings(),
            "estimators": {e.name: e.identity() for e in request.estimators},
            "jobs": jobs,
        },
        "replicates": written,
        "description": description,
        "fitted_models": fitted_models_notes(request.scenario),
        **({"effects": effects} if effects else {}),
        "versions": _versions(),
        "seconds": round(time.perf_counter() - began, 2),
        "compute_seconds": round(sum(chunk.seconds for chunk in chunks), 2),
    }
    records.write_record(store.folder / "manifest.json", manifest)
    for each in covered:
        if not each.undone:
            each.entry.mark_collected()
    store.remove_abandoned_writes()

    errors = {m: (chunk.n, *error) for chunk in reversed(chunks) for m, error in chunk.errors.items()}
    for method, (n, rep, message) in errors.items():
        if rep < extent[n].get(method, 0):
            _warn(f"{method} failed on replicate {rep} of n={n}, and perhaps on others: {message}")
    for estimator in request.estimators:
        if (declared := estimator.declaration) and estimator.version != declared.version:
            _warn(f"The results of {estimator.name} are from an earlier version, which gave other numbers.")
    return [*_scenario_notes(latest), *_target_notes(store, latest), *_extent_notes(store, progress, extent)]


def _merged(requests: Sequence[Request]) -> Request:
    """The latest request, with the methods of them all."""
    estimators = {each.name: each for request in reversed(requests) for each in request.estimators}
    return replace(requests[-1], estimators=tuple(estimators.values()))


def _extent(store: Store, requests: Sequence[Request]) -> Extent:
    extent: Extent = {n: {} for n in sorted({n for request in requests for n in request.sizes})}
    for request in requests:
        for n in request.sizes:
            reps = plan.required(store, request, n).reps
            extent[n].update({method: max(reps, extent[n].get(method, 0)) for method in request.methods})
    return extent


def _write_tables(store: Store, request: Request, extent: Extent) -> Extent:
    """Returns the number of replicates that were written."""
    name, folder = request.scenario.name, store.folder
    written: Extent = {n: {} for n in extent}
    with ExitStack() as stack:
        writers = {
            part: stack.enter_context(_writer(folder / TABLES[part], _FITS))
            for part in (OUTCOME, MISSINGNESS)
        }
        datasets = stack.enter_context(_writer(folder / "datasets.parquet", _DATASETS))
        for n, counts in extent.items():
            for estimator in _in_order(request, counts):
                reps, results = store.results(request, n, estimator, counts[estimator.name])
                written[n][estimator.name] = len(reps)
                for part in results.parts:
                    _write(writers[part], _fit_rows(name, n, reps, estimator.name, results, part))
            rates = store.missing_rates(request, n, max(counts.values()))
            reps = np.flatnonzero(~np.isnan(rates))
            _write(datasets, [*_key_columns(name, n, reps), pa.array(rates[reps])])
    return written


def _write_effects(store: Store, requests: Sequence[Request]) -> dict[str, Any] | None:
    """Write the effects as they were last defined, if any request asked for them. Returns their record."""
    definitions = [request.effects_digest for request in requests if request.effects]
    if not definitions:
        (store.folder / TABLES[EFFECTS]).unlink(missing_ok=True)  # from a request that was since abandoned
        return None
    requests = [request for request in requests if request.effects_digest == definitions[-1]]
    request, scenario = _merged(requests), requests[-1].scenario
    without_limits = set()
    with _writer(store.folder / TABLES[EFFECTS], _FITS) as writer:
        for n, counts in _extent(store, requests).items():
            for estimator in _in_order(request, counts):
                reps, results = store.results(request, n, estimator, counts[estimator.name], effects=True)
                _write(writer, _fit_rows(scenario.name, n, reps, estimator.name, results, EFFECTS))
                se = results.parts[EFFECTS].values[COLUMNS.index("se"), results.usable]
                if estimator.method is None and np.isnan(se).any():
                    without_limits.add(estimator.name)
    for name in sorted(without_limits):
        _warn(
            f"The marginal effects of {name} have no intervals, and so no coverage or rejection rate. "
            "To get them, return the covariance matrix of the estimates under the key 'covariance'."
        )
    return {"truth": effect_truth(scenario), "null": effect_nulls(scenario)}


def _in_order(request: Request, labels: Container[str]) -> list[Estimator]:
    """In the catalogue's order and then by label, so that it does not matter how the folder was filled."""
    estimators = [each for each in request.estimators if each.name in labels]
    return sorted(estimators, key=lambda each: ([*METHODS, each.name].index(each.name), each.name))


@contextmanager
def _writer(path: Path, schema: pa.Schema) -> Iterator[pq.ParquetWriter]:
    with (
        atomic_write(path) as temporary,
        temporary.open("wb") as file,
        pq.ParquetWriter(
            file,
            schema,
            use_dictionary=[field.name for field in schema if field.type == _TEXT or field.name == "n"],
            column_encoding={"rep": "DELTA_BINARY_PACKED"},
            write_statistics=["n", "method"],
            compression="none",  # estimates do not compress, and the rest is encoded to almost nothing
            store_schema=False,  # so that pandas reads plain text, not categoricals
        ) as writer,
    ):
        yield writer


def _write(writer: pq.ParquetWriter, columns: list[pa.Array]) -> None:
    if rows := len(columns[0]):
        writer.write_table(pa.Table.from_arrays(columns, schema=writer.schema), row_group_size=rows)


def _fit_rows(
    name: str, n: int, reps: Ints, method: str, results: MethodResults, part: str
) -> list[pa.Array]:
    terms = results.parts[part].terms
    width = len(terms)
    return [
        *_key_columns(name, n, np.repeat(reps, width)),
        _texts([method], np.zeros(len(reps) * width, dtype=np.int32)),
        _texts(terms, np.tile(np.arange(width, dtype=np.int32), len(reps))),
        *(pa.array(column.ravel()) for column in results.parts[part].values),
        _texts(STATUSES, np.repeat(results.status.astype(np.int32), width)),
    ]


def _key_columns(name: str, n: int, reps: Ints) -> list[pa.Array]:
    sizes = np.full(len(reps), n, dtype=np.int64)
    return [
        _texts([name], np.zeros(len(reps), dtype=np.int32)),
        pa.array(sizes),
        pa.array(reps.astype(np.int64)),
    ]


def _texts(texts: Sequence[str], codes: Any) -> pa.Array:
    return pa.DictionaryArray.from_arrays(codes, list(texts), safe=False)


def _versions() -> dict[str, str]:
    versions = {"simstudy": simstudy.__version__, "python": platform.python_version()}
    for package in _PACKAGES.split():
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions


def _scenario_notes(request: Request) -> Iterator[str]:
    scenario = request.scenario
    if scenario.missing_rate:
        yield f"missing_rate={scenario.missing_rate:g} gave α_0 = {scenario.missingness_intercept:g}."
    if note := omission_note(scenario):
        yield note


def _target_notes(store: Store, request: Request) -> Iterator[str]:
    if request.target_mcse is None:
        return
    target, reached = f"target_mcse={request.target_mcse:g}", []
    for n in request.sizes:
        required = plan.required(store, request, n)
        if required.mcse is not None and required.mcse <= request.target_mcse:
            reached.append(f"{required.reps:,} replicates at n={n}")
        elif required.mcse is not None:
            left = (
                f"the largest is {required.mcse:.3g}"
                if np.isfinite(required.mcse)
                else "a method has no usable fits"
            )
            _warn(f"{target} was not reached at n={n} within max_reps={request.max_reps}: {left}.")
    if reached:
        yield f"{target} was reached with {', '.join(reached)}."


def _extent_notes(store: Store, progress: Sequence[Progress], extent: Extent) -> Iterator[str]:
    if extent != _extent(store, [progress[-1].entry.request]):
        yield "The results also cover the sizes, methods and replicates that this folder held already."
    for each in progress:
        if each.abandoned:
            path = store.folder / each.entry.path.relative_to(store.root.parent)
            yield (
                f"Left out, because it was never finished: {each.summary()}. "
                f"What it saved is kept. To finish it:\n  {command('run', '--resume', path)}"
            )


def _warn(message: str) -> None:
    warnings.warn(message, SimstudyWarning, stacklevel=2)
