"""Turning a store's chunks into the Parquet files and the manifest, one size and method at a time."""

from __future__ import annotations

import platform
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import simstudy
from simstudy.design.describe import describe, omission_note
from simstudy.engine import plan, records
from simstudy.engine.chunks import COLUMNS, MethodFits
from simstudy.engine.request import Request
from simstudy.engine.store import Store
from simstudy.engine.survey import Progress, command, survey
from simstudy.errors import SimstudyWarning, StoreError
from simstudy.estimators.catalogue import METHODS
from simstudy.files import atomic_write
from simstudy.model.arrays import Ints
from simstudy.model.status import STATUSES

Extent = dict[int, dict[str, int]]  # replicates by size and method

_TEXT = pa.dictionary(pa.int32(), pa.string())
_KEYS = [("scenario", _TEXT), ("n", pa.int64()), ("rep", pa.int64())]
_FITS = pa.schema(
    [*_KEYS, ("method", _TEXT), ("term", _TEXT), *((c, pa.float64()) for c in COLUMNS), ("status", _TEXT)]
)
_DATASETS = pa.schema([*_KEYS, ("missing_rate", pa.float64())])
_PACKAGES = (
    "numpy",
    "scipy",
    "numba",
    "pandas",
    "pyarrow",
    "joblib",
    "hydra-core",
    "statsmodels",
    "miceforest",
    "lightgbm",
)


def write_outputs(store: Store, began: float, how: Mapping[str, Any]) -> list[str]:
    """Write all that the folder's requests have finished, or are still owed. Returns notes for the user.

    A request that was given up adds nothing, so the files are those of an undisturbed run.
    """
    progress = survey(store)
    covered = [each for each in progress if not each.abandoned]
    latest = covered[-1].entry.request
    estimators = {e.name: e for each in reversed(covered) for e in each.entry.request.estimators}
    request = replace(latest, estimators=tuple(estimators.values()))
    extent = _extent(store, [each.entry.request for each in covered])
    if not any(store.held(request, n, range(max(extent[n].values()))).any() for n in extent):
        raise StoreError(f"{store.folder} holds no finished replicate yet.")

    written = _write_tables(store, request, extent)
    chunks = [chunk for n in extent for chunk in store.chunks(request, n)]
    manifest = {
        "partial": any(each.undone for each in covered),
        "design": request.design_digest,
        "settings": {
            **latest.settings(),
            "estimators": {e.name: e.identity() for e in request.estimators},
            **how,
        },
        "replicates": written,
        "description": describe(request.scenario),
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
    return [*_scenario_notes(latest), *_target_notes(store, latest), *_extent_notes(store, progress, extent)]


def _extent(store: Store, requests: Sequence[Request]) -> Extent:
    extent: Extent = {n: {} for n in sorted({n for request in requests for n in request.sizes})}
    for request in requests:
        for n in request.sizes:
            reps = plan.wanted(store, request, n).reps
            extent[n].update({method: max(reps, extent[n].get(method, 0)) for method in request.methods})
    return extent


def _write_tables(store: Store, request: Request, extent: Extent) -> Extent:
    scenario, outcome = request.scenario, len(request.scenario.outcome_terms)
    written: Extent = {n: {} for n in extent}
    with ExitStack() as stack:
        replicates = stack.enter_context(_writer(store.folder / "replicates.parquet", _FITS))
        missingness = stack.enter_context(_writer(store.folder / "missingness.parquet", _FITS))
        datasets = stack.enter_context(_writer(store.folder / "datasets.parquet", _DATASETS))
        for n, counts in extent.items():
            for method in sorted(counts, key=_method_order):
                reps, fits = store.results(request, n, method, counts[method])
                written[n][method] = len(reps)
                keys = (scenario.name, n, reps, method)
                _write(replicates, _fit_rows(*keys, scenario.outcome_terms, fits, slice(outcome)))
                if fits.values.shape[2] > outcome:
                    _write(
                        missingness, _fit_rows(*keys, scenario.missingness_terms, fits, slice(outcome, None))
                    )
            rates = store.missing_rates(request, n, max(counts.values()))
            reps = np.flatnonzero(~np.isnan(rates))
            _write(datasets, [*_key_columns(scenario.name, n, reps), pa.array(rates[reps])])
    return written


def _method_order(method: str) -> tuple[int, str]:
    """Ours as catalogued, then the user's: the rows' order does not depend on how the folder was filled."""
    return [*METHODS, method].index(method), method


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
    name: str, n: int, reps: Ints, method: str, terms: Sequence[str], fits: MethodFits, parameters: slice
) -> list[pa.Array]:
    width = len(terms)
    return [
        *_key_columns(name, n, np.repeat(reps, width)),
        _texts([method], np.zeros(len(reps) * width, dtype=np.int32)),
        _texts(terms, np.tile(np.arange(width, dtype=np.int32), len(reps))),
        *(pa.array(column[:, parameters].ravel()) for column in fits.values),
        _texts(STATUSES, np.repeat(fits.status.astype(np.int32), width)),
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
    for package in _PACKAGES:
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
        wanted = plan.wanted(store, request, n)
        if wanted.mcse is not None and wanted.mcse <= request.target_mcse:
            reached.append(f"{wanted.reps:,} replicates at n={n}")
        elif wanted.mcse is not None:
            left = (
                f"the largest is {wanted.mcse:.3g}"
                if np.isfinite(wanted.mcse)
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
