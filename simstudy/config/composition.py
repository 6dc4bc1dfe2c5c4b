"""Combining a command's defaults in conf/, the user's config files and the overrides, for each run."""

import os
import re
import warnings
from argparse import Namespace
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from simstudy.config.config_files import ConfigFile, files_of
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


def compose(name: str, arguments: Namespace) -> list[Composed]:
    """The runs of a command whose defaults are conf/<name>.yaml, and whose parser has Hydra's flags."""
    folders = [Path(folder).expanduser().absolute() for folder in arguments.config_dir]
    for folder in folders:
        if not os.path.isdir(folder):
            raise SettingsError(f"--config-dir {folder} is not a folder.")

    def is_group(key: str) -> bool:
        return key not in shipped(name) and bool(re.fullmatch(r"[\w/-]+", key) and files_of(key, folders))

    @cache
    def config_file(*choices: str) -> ConfigFile:
        if not arguments.config_name and not choices:
            return ConfigFile()
        from simstudy.config import hydra_api

        stem = re.sub(r"(?i)\.ya?ml$", "", arguments.config_name or "")
        return hydra_api.load(f"{stem}.yaml" if stem else name, choices, folders)

    # A sweep may be defined in a config group that it chooses from, so the first choice is read beforehand.
    groups = [each for each in arguments.settings if is_group(key_of(each))]
    first = config_file(*map(str, expand(groups, multirun=True)[0]))
    runs = []
    for overrides in _sweep(first, arguments):
        file = config_file(*(str(each) for each in overrides if is_group(each.key)))
        if file.sweep != first.sweep:
            raise SettingsError("The swept config files differ in hydra.sweeper.params. Run them one by one.")
        _warn_of_unused(file.unused)
        values, changes, others = {**shipped(name), **file.values}, dict(file.scenario_changes), []
        for override in overrides:
            if override.key == "scenario":
                values["scenario"] = override.value
            elif override.key.startswith("scenario."):
                changes[override.key.removeprefix("scenario.")] = override.value
            elif not is_group(override.key):
                others.append(override)
        chosen = choose_scenario(values.pop("scenario"), changes, folders)
        swept = {each.key: each.value for each in overrides if each.swept}
        runs.append(Composed(_applied(name, values, others, chosen.keys), chosen, swept))
    return runs


def compose_one(name: str, settings: Sequence[str]) -> dict[str, Any]:
    """The settings of a command that has neither a scenario nor Hydra's flags."""
    return _applied(name, shipped(name), expand(settings, None)[0], {})


def _sweep(file: ConfigFile, arguments: Namespace) -> list[Sequence[Override]]:
    """As in Hydra, a setting on the command line replaces the same one in hydra.sweeper.params."""
    multirun = arguments.multirun or file.multirun
    if file.sweep and not multirun:
        message = "hydra.sweeper.params is not used in a single run. To run the sweep, add --multirun."
        warnings.warn(message, SimstudyWarning, stacklevel=2)
    given = list(map(key_of, arguments.settings))
    unused = [key for key in given if key.startswith(("hydra.", "hydra/"))]
    _warn_of_unused(unused)
    settings = [each for each in file.sweep if multirun and key_of(each) not in given]
    return expand(settings + [each for each in arguments.settings if key_of(each) not in unused], multirun)


def _warn_of_unused(keys: Sequence[str]) -> None:
    if keys:
        advice = "`out` sets the folder, `jobs` sets the workers, and the submit command uses Slurm."
        warnings.warn(f"{', '.join(keys)} will have no effect: {advice}", SimstudyWarning, stacklevel=2)


def _applied(
    name: str, values: Mapping[str, Any], overrides: Sequence[Override], scenario: Any
) -> dict[str, Any]:
    changes = [(each.key, each.value) for each in overrides]
    if "${" in str(values) or "{" in str(changes) or not all(key in values for key, _ in changes):
        from simstudy.config import hydra_api

        result = hydra_api.updated(values, changes, scenario)
    else:  # nothing is nested or interpolated
        result = {**values, **dict(changes)}
    for key in (*result, *(key.partition(".")[0] for key, _ in changes)):
        if key not in shipped(name):
            raise checks.unknown("setting", key, shipped(name))
    return result
