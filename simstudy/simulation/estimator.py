"""A method of a study, built in or the user's own, with everything that decides its results."""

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
from simstudy.design.scenario import Scenario
from simstudy.design.yaml_file import read_yaml
from simstudy.errors import SettingsError
from simstudy.estimators.catalogue import METHODS
from simstudy.estimators.declaration import Method
from simstudy.files import digest
from simstudy.simulation.fingerprint import fingerprint

# A user's estimator may have the name of any other built-in method, since it may be older than that method.
RESERVED_NAMES = ("whole", "cc", "em", "firth", "mi", "mi_forest", "mi_hotdeck")
# As multiples of the time of a fit by `em`.
USERS_COST, EFFECTS_COST = 100.0, 0.2
KNOTS_OF_A_PATH = 20


@dataclass(frozen=True)
class Estimator:
    name: str  # its label in the results
    options: Mapping[str, Any]
    version: int | str  # the built-in method's, the user's own, or "source:" and a fingerprint

    # Only a built-in method has these.
    method: str | None = None  # its name in METHODS
    treatment: str | None = None  # if it reads the arms, which a run's design does not fix

    # Only a user's estimator has these.
    target: str | None = None
    folder: str | None = None  # where its module lies, unless that is installed
    function: Callable[..., Any] | None = field(default=None, compare=False)  # when given from Python

    @classmethod
    def built_in(cls, method: str, options: Mapping[str, Any], label: str | None = None) -> Estimator:
        declared, label = METHODS[method], label or method
        return cls(label, _plain(declared.checked_options(options), label), declared.version, method)

    @property
    def declaration(self) -> Method | None:
        return None if self.method is None else METHODS[self.method]

    @property
    def models_missingness(self) -> bool:
        return self.declaration is not None and self.declaration.models_missingness

    @property
    def uses_arms(self) -> bool:
        """Any user's estimator may read the arms."""
        return self.declaration is None or self.declaration.uses_arms

    def for_scenario(self, scenario: Scenario) -> Estimator:
        """With the treatment recorded, if the results depend on which covariate that is."""
        if self.method is None or not self.uses_arms or not scenario.arms:
            return self
        return replace(self, treatment=scenario.effects_identity()["treatment"])

    def cost(self, effects: bool) -> float:
        """The rough time of a fit, as a multiple of `em`'s."""
        if (declared := self.declaration) is None:
            return USERS_COST
        imputations = self.options.get("imputations", 1)
        cost = declared.cost * imputations / declared.defaults.get("imputations", 1)
        if effects:
            cost += EFFECTS_COST * (KNOTS_OF_A_PATH if declared.uses_path else imputations)
        return cost

    def settings(self) -> dict[str, Any]:
        """The keys of `estimators.<name>` that give this estimator."""
        if self.target is not None:
            return {"_target_": self.target, **self.options}
        if self.method != self.name:
            return {"method": self.method, **self.options}
        return dict(self.options)

    def identity(self) -> dict[str, Any]:
        """Everything that must be equal for two sets of results to be pooled."""
        identity = {"_target_": self.target, "options": dict(self.options), "version": self.version}
        if self.method not in (None, self.name):
            identity["method"] = self.method
        if self.treatment is not None:
            identity["treatment"] = self.treatment
        return identity

    @property
    def digest(self) -> str:
        return digest(self.identity())

    def record(self) -> dict[str, Any]:
        return {**self.identity(), "folder": self.folder}

    @classmethod
    def from_record(cls, name: str, record: Mapping[str, Any]) -> Estimator:
        options, version = record["options"], record["version"]
        if record["_target_"] is None:
            return cls(name, options, version, record.get("method", name), record.get("treatment"))
        return cls(name, options, version, target=record["_target_"], folder=record["folder"])

    def as_installed(self) -> Estimator:
        """With the version of today's code, which may not be the recorded one."""
        if self.method is not None:
            return replace(Estimator.built_in(self.method, self.options, self.name), treatment=self.treatment)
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
    """The estimators that the settings `methods` and `estimators` ask for."""
    names = checks.distinct_texts([] if methods is None else methods, "methods")
    if not names:
        raise SettingsError("methods needs at least one method, as in methods=[cc,em].")
    given = checks.mapping(configured, "estimators")
    estimators = tuple(_parse_estimator(name, given, config_dirs) for name in names)
    if unused := [name for name in given if name not in names]:
        raise SettingsError(
            f"estimators.{unused[0]} is set, but {unused[0]} is not in methods=[{','.join(names)}]."
        )
    return estimators


def _parse_estimator(name: str, given: Mapping[str, Any], config_dirs: Sequence[Path]) -> Estimator:
    entry = given.get(name)
    keys = {"_target_": entry} if callable(entry) else checks.mapping(entry, f"estimators.{name}")
    folders = [Path(), *config_dirs]
    file = library.available("estimators", config_dirs).get(name)
    if file is not None and name not in RESERVED_NAMES and "_target_" not in keys:
        in_file = read_yaml(file)
        if in_file.keys() & {"_target_", "method"}:  # else it is a scenario, or some other file
            keys = {**in_file, **keys}
            folders.append(file.parent)

    if "_target_" in keys:
        if name in RESERVED_NAMES:
            raise SettingsError(f"{name} is a built-in method. Give your own estimator another name.")
        return _users(name, keys, folders)
    if "method" in keys:
        method = checks.text(keys.pop("method"), f"estimators.{name}.method")
        if method not in METHODS:
            raise checks.unknown(f"built-in method in estimators.{name}.method:", method, METHODS)
        if name in METHODS and name != method:
            raise SettingsError(f"{name} is a built-in method. Give this variant of {method} another name.")
        return Estimator.built_in(method, keys, name)
    if name in METHODS:
        return Estimator.built_in(name, keys)
    if keys or file is not None:
        raise SettingsError(
            f"The estimator {name} needs a _target_, as in estimators.{name}._target_=my_module.my_function, "
            f"or a built-in method, as in estimators.{name}.method=mi."
        )
    raise checks.unknown("method", name, dict.fromkeys([*METHODS, *library.available("estimators"), *given]))


def _users(name: str, keys: Mapping[str, Any], folders: Sequence[Path]) -> Estimator:
    options = dict(keys)
    options.pop("_partial_", None)  # a Hydra user will write it; the function is always called later
    target, version = options.pop("_target_"), options.pop("_version_", None)
    if callable(target):
        path = f"{target.__module__}.{getattr(target, '__qualname__', type(target).__name__)}"
        estimator = Estimator(name, _plain(options, name), "", target=path, function=target)
    else:
        path = checks.text(target, f"estimators.{name}._target_")
        estimator = Estimator(name, _plain(options, name), "", target=path, folder=_folder_of(path, folders))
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
