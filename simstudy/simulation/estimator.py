"""A method of a study, ours or the user's, with all that decides its numbers."""

from __future__ import annotations

import inspect
import json
import pkgutil
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from simstudy.design import checks, library
from simstudy.design.yaml_file import read_yaml
from simstudy.engine.records import digest
from simstudy.errors import SettingsError
from simstudy.estimators.catalogue import METHODS
from simstudy.simulation.fingerprint import fingerprint


@dataclass(frozen=True)
class Estimator:
    name: str
    options: Mapping[str, Any]
    version: int | str  # ours, the user's own, or "source:" and a fingerprint

    # Only a user's estimator has these.
    target: str | None = None
    folder: str | None = None  # where its module lies, unless that is installed
    function: Callable[..., Any] | None = field(default=None, compare=False)  # when given from Python

    @property
    def models_missingness(self) -> bool:
        return self.target is None and METHODS[self.name].models_missingness

    def identity(self) -> dict[str, Any]:
        return {"_target_": self.target, "options": dict(self.options), "version": self.version}

    @property
    def digest(self) -> str:
        return digest(self.identity())

    def record(self) -> dict[str, Any]:
        return {**self.identity(), "folder": self.folder}

    @classmethod
    def from_record(cls, name: str, record: Mapping[str, Any]) -> Estimator:
        return cls(name, record["options"], record["version"], record["_target_"], record["folder"])

    def as_installed(self) -> Estimator:
        """With the version of today's code, which may not be the recorded one."""
        if self.target is None:
            options = METHODS[self.name].checked_options(self.options)
            return replace(self, options=options, version=METHODS[self.name].version)
        function = self.load()
        return replace(self, version=_source_version(function)) if _is_source(self.version) else self

    def load(self) -> Callable[..., Any]:
        """The user's function."""
        if self.function is not None:
            return self.function
        assert self.target is not None
        if self.folder and self.folder not in sys.path:
            sys.path.append(self.folder)
        try:
            function = pkgutil.resolve_name(self.target)
        except (Exception, SystemExit) as error:  # importing runs the user's code
            raise SettingsError(
                f"Cannot load {self.target}, the _target_ of {self.name}: {type(error).__name__}: {error}. "
                "It must be module.function, with the module installed, in the current folder, "
                "beside the scenario file or in --config-dir."
            ) from error
        if not callable(function) or inspect.isclass(function):
            raise SettingsError(f"{self.target}, the _target_ of {self.name}, must be a function.")
        return function


def parse_estimators(methods: Any, configured: Any, config_dirs: Sequence[Path]) -> tuple[Estimator, ...]:
    names = checks.distinct_texts([] if methods is None else methods, "methods")
    if not names:
        raise SettingsError("methods needs at least one method, as in methods=[cc,em].")
    given = checks.mapping(configured, "estimators")
    files = library.available("estimators", config_dirs)
    known = list(dict.fromkeys([*METHODS, *library.available("estimators"), *given]))
    estimators = []
    for name in names:
        entry = given.get(name)
        keys = {"_target_": entry} if callable(entry) else checks.mapping(entry, f"estimators.{name}")
        if name in METHODS:
            estimators.append(_ours(name, keys))
            continue
        folders = [Path(), *config_dirs]
        if name in files and "_target_" not in keys:
            keys = {**read_yaml(files[name]), **keys}
            folders.append(files[name].parent)
        elif not keys:
            raise checks.unknown("method", name, known)
        estimators.append(_users(name, keys, folders))
    for name in given.keys() - set(names):
        raise SettingsError(f"estimators.{name} is set, but {name} is not in methods=[{','.join(names)}].")
    return tuple(estimators)


def _ours(name: str, keys: Mapping[str, Any]) -> Estimator:
    if "_target_" in keys:
        raise SettingsError(f"{name} is a built-in method. Give your own estimator another name.")
    return Estimator(name, _plain(METHODS[name].checked_options(keys), name), METHODS[name].version)


def _users(name: str, keys: Mapping[str, Any], folders: Sequence[Path]) -> Estimator:
    options = dict(keys)
    options.pop("_partial_", None)  # a Hydra user will write it; the function is always called later
    target, version = options.pop("_target_", None), options.pop("_version_", None)
    if target is None:
        raise SettingsError(f"The estimator {name} needs a _target_, as in _target_: my_module.my_function.")
    if callable(target):
        path = f"{target.__module__}.{getattr(target, '__qualname__', type(target).__name__)}"
        estimator = Estimator(name, _plain(options, name), "", path, None, target)
    else:
        path = checks.text(target, f"estimators.{name}._target_")
        estimator = Estimator(name, _plain(options, name), "", path, _folder_of(path, folders))
    function = estimator.load()
    try:
        inspect.signature(function).bind("sample", "rng", **options)
    except TypeError as error:
        raise SettingsError(
            f"{path} must accept ({', '.join(['sample', 'rng', *options])}): {error}."
        ) from error
    version = _source_version(function) if version is None else checks.text(version, f"{name}'s _version_")
    return replace(estimator, version=version)


def _folder_of(target: str, folders: Sequence[Path]) -> str | None:
    module = target.replace(":", ".").partition(".")[0]
    if module == "simstudy" or not module.isidentifier():
        return None
    homes = (each for each in folders if (each / f"{module}.py").is_file() or (each / module).is_dir())
    return next((str(home.resolve()) for home in homes), None)


def _plain(options: Mapping[str, Any], name: str) -> dict[str, Any]:
    """The options as they will read back from the run's folder."""
    try:
        return json.loads(json.dumps(options, allow_nan=False, default=lambda value: value.tolist()))
    except (AttributeError, TypeError, ValueError) as error:
        raise SettingsError(
            f"The options of {name} must be finite numbers, text, lists or mappings."
        ) from error


def _source_version(function: Callable[..., Any]) -> str:
    return f"source:{fingerprint(function)}"


def _is_source(version: int | str) -> bool:
    return str(version).startswith("source:")
