"""Composing a user's config files (--config-name, and config groups) with Hydra's compose API.

`@hydra.main` is not used, because it writes logs outside `out` and runs the jobs of a sweep one by one.
"""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import hydra
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.plugins import Plugins
from hydra.plugins.search_path_plugin import SearchPathPlugin
from hydra.types import RunMode
from omegaconf import OmegaConf

from simstudy.design import library
from simstudy.errors import SettingsError

# Keys of the `hydra:` block that Hydra fills in or has already applied, and values that are true here anyway.
_APPLIED = ("runtime.", "overrides.", "job.config_name", "job.override_dirname", "searchpath")
_ALREADY_TRUE = [("output_subdir", None), ("job.chdir", False), ("run.dir", ".")]


class ConfigFile(NamedTuple):
    values: Mapping[str, Any]
    scenario_changes: Mapping[str, Any] = {}
    sweep: Sequence[str] = ()  # hydra.sweeper.params, as key=value
    multirun: bool = False  # hydra.mode


class _ConfigDirs(SearchPathPlugin):
    """Adds the folders of --config-dir. `hydra.searchpath` cannot, since the primary config may be in one."""

    folders: Sequence[Path] = ()

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        for folder in self.folders:
            search_path.append("command-line", f"file://{folder}")


@contextmanager
def initialised_hydra(config_dirs: Sequence[Path] = ()) -> Iterator[None]:
    Plugins.instance().register(_ConfigDirs)
    _ConfigDirs.folders = config_dirs
    # Hydra 1.3 warns without version_base, and 1.4 warns with it.
    options = {"version_base": "1.3"} if hydra.__version__.startswith("1.3.") else {}
    try:
        with hydra.initialize_config_dir(str(library.CONF), **options):
            yield
    finally:
        _ConfigDirs.folders = ()


def load(name: str, groups: Sequence[str], config_dirs: Sequence[Path]) -> ConfigFile:
    """The scenario is only named. Its file has our own reader, which does not interpolate the user's text."""

    def composed(name: str | None, *overrides: str) -> Any:
        return OmegaConf.to_container(hydra.compose(name, list(overrides), return_hydra_config=True))

    with initialised_hydra(config_dirs):
        values, changes = composed(name, *groups), {}
        if scenario := values["hydra"]["runtime"]["choices"].get("scenario"):
            values = composed(name, *groups, "~scenario")
            if isinstance(values.get("scenario"), Mapping):
                changes = values.pop("scenario")
            values["scenario"] = values.get("scenario") or scenario
        sweep, multirun = _read_hydra_block(values.pop("hydra"), composed(None)["hydra"])
    return ConfigFile(values, changes, sweep, multirun)


def _read_hydra_block(block: dict[str, Any], defaults: dict[str, Any]) -> tuple[list[str], bool]:
    for log in ("job_logging", "hydra_logging"):
        if block["runtime"]["choices"].get(f"hydra/{log}") in ("disabled", "none"):
            del block[log]
    params = _flattened(block["sweeper"].pop("params", None) or {})
    multirun = block.pop("mode") == RunMode.MULTIRUN
    harmless = [*_flattened(defaults), *_ALREADY_TRUE]
    for key, value in _flattened(block):
        if (key, value) not in harmless and not key.startswith(_APPLIED):
            raise SettingsError(
                f"hydra.{key} is not supported: remove it from the config file. "
                "`out` sets the folder, `jobs` sets the workers, and the submit command uses Slurm."
            )
    return [f"{key}={v if isinstance(v, str) else json.dumps(v)}" for key, v in params], multirun


def _flattened(node: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in node.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value
