"""Combining a command's defaults in conf/, the user's config files and the overrides, for each run."""

from __future__ import annotations

import os
import re
import warnings
from argparse import Namespace
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import yaml
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from simstudy.config import config_files
from simstudy.config.overrides import Override, expand, key_of
from simstudy.config.settings import Chosen, choose_scenario
from simstudy.design import checks, library
from simstudy.design.yaml_file import read_yaml
from simstudy.errors import SettingsError, SimstudyWarning


class Composed(NamedTuple):
    values: dict[str, Any]  # the settings, without the scenario
    chosen: Chosen
    swept: dict[str, Any]  # this run's values of the settings that vary in the sweep


@cache
def shipped(name: str) -> Mapping[str, Any]:
    """The defaults in conf/<name>.yaml. Its `defaults` list may choose a scenario, and nothing else."""
    values = read_yaml(library.CONF / f"{name}.yaml")
    return {**values.pop("defaults", [{}])[0], **values}


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except SettingsError:
        raise
    except (HydraException, OmegaConfBaseException, yaml.YAMLError, ValueError, OSError) as error:
        lines = (str(error) or str(error.__cause__)).partition("Config search path")[0].strip().splitlines()
        raise SettingsError("Cannot compose the settings: " + " ".join(map(str.strip, lines[:4]))) from error


@_explained()
def compose(name: str, arguments: Namespace) -> list[Composed]:
    """The runs of a command whose defaults are conf/<name>.yaml, and whose parser has Hydra's flags."""
    config_dirs = tuple(Path(folder).expanduser().absolute() for folder in arguments.config_dir)
    for folder in config_dirs:
        if not os.path.isdir(folder):
            raise SettingsError(f"--config-dir {folder} is not a folder.")

    def is_group(key: str) -> bool:
        return key not in shipped(name) and any(_has_group(folder, key) for folder in config_dirs)

    load = cache(config_files.load)

    def config_file(overrides: Sequence[Override]) -> config_files.ConfigFile:
        groups = tuple(f"{each.prefix}{each.key}={each.value}" for each in overrides if is_group(each.key))
        if not groups and not arguments.config_name:  # composing would only add to the start-up time
            return config_files.ConfigFile({})
        return load(arguments.config_name or name, groups, config_dirs)

    # The sweep may be defined in the files that it chooses from, so the first choice is read beforehand.
    first = config_file(expand([each for each in arguments.settings if is_group(key_of(each))], True)[0])
    runs = []
    for overrides in _sweep(first, arguments):
        file = config_file(overrides)
        if file.sweep != first.sweep:
            raise SettingsError("The swept config files differ in hydra.sweeper.params. Run them one by one.")
        values, changes, others = {**shipped(name), **file.values}, dict(file.scenario_changes), []
        for override in overrides:
            if override.key == "scenario":
                values["scenario"] = override.value
            elif override.key.startswith("scenario."):
                changes[override.key.removeprefix("scenario.")] = override.value
            elif not is_group(override.key):
                others.append(override)
        chosen = choose_scenario(values.pop("scenario"), changes, config_dirs)
        swept = {each.key: each.value for each in overrides if each.swept}
        runs.append(Composed(_applied(name, values, others, chosen.keys), chosen, swept))
    return runs


@_explained()
def compose_one(name: str, settings: Sequence[str]) -> dict[str, Any]:
    """The settings of a command that has neither a scenario nor Hydra's flags."""
    return _applied(name, shipped(name), expand(settings, None)[0], {})


def _has_group(config_dir: Path, key: str) -> bool:
    return bool(re.fullmatch(r"[\w/-]+", key)) and any((config_dir / key.strip("/")).glob("*.yaml"))


def _sweep(file: config_files.ConfigFile, arguments: Namespace) -> list[Sequence[Override]]:
    """As in Hydra, a setting on the command line replaces the same one in hydra.sweeper.params."""
    multirun = arguments.multirun or file.multirun
    if file.sweep and not multirun:
        message = "hydra.sweeper.params is not used in a single run. To run the sweep, add --multirun."
        warnings.warn(message, SimstudyWarning, stacklevel=2)
    given = set(map(key_of, arguments.settings))
    settings = [each for each in file.sweep if multirun and key_of(each) not in given]
    for setting in arguments.settings:
        if re.match(r"hydra[./]", key_of(setting)):
            message = f"{key_of(setting)} has no effect: `out` sets the folder, and `jobs` the workers."
            warnings.warn(message, SimstudyWarning, stacklevel=2)
        else:
            settings.append(setting)
    return expand(settings, multirun)


def _applied(
    name: str, values: Mapping[str, Any], overrides: Sequence[Override], scenario: Mapping[str, Any]
) -> dict[str, Any]:
    """The values with the overrides set and `${...}` resolved. A new nested key needs no `+`."""
    config = OmegaConf.create(dict(values))
    for override in overrides:
        OmegaConf.update(config, override.key, override.value, force_add=True)
    for key in config:
        if key not in shipped(name):
            raise checks.unknown("setting", key, shipped(name))
    result: Any = OmegaConf.to_container(config)
    if "${" in str(result):
        config.scenario = _escaped(scenario)
        with config_files.initialised_hydra():  # which defines ${now:...}
            result = OmegaConf.to_container(config, resolve=True)
        del result["scenario"]
    return result


def _escaped(value: Any) -> Any:
    """Settings may refer to the scenario, but a `${` in the scenario's own text is not an interpolation."""
    if isinstance(value, Mapping):
        return {key: _escaped(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [_escaped(entry) for entry in value]
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value
