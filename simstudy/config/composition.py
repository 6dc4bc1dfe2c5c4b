"""Composing settings with Hydra.

Hydra's loader is called directly, not through @hydra.main, so nothing is written outside `out` and no global
state is left behind. Scenario files go through simstudy's own reader, because they hold users' text,
which must not be interpolated, in whatever encoding it was saved.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import yaml
from hydra import version
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.config_search_path_impl import ConfigSearchPathImpl
from hydra.core.plugins import Plugins
from hydra.core.utils import setup_globals
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from simstudy.config.overrides import Override
from simstudy.config.settings import Chosen, choose_scenario, defaults
from simstudy.design import library
from simstudy.errors import SettingsError, SimstudyWarning


def compose(
    overrides: Sequence[Override], config_dirs: Sequence[Path], config_name: str | None = None
) -> tuple[dict[str, Any], Chosen]:
    """The settings of one run, and its scenario."""
    groups, plain, changes = [], [], {}
    for override in overrides:
        if override.key.startswith("scenario."):
            changes[override.key.removeprefix("scenario.")] = override.value
        elif re.match(r"hydra[./]", override.key):
            message = f"{override.key} has no effect: `out` sets the folder, and `jobs` the workers."
            warnings.warn(message, SimstudyWarning, stacklevel=2)
        elif override.key not in defaults() and any(_is_group(each, override.key) for each in config_dirs):
            groups.append(f"{override.prefix}{override.key}={override.value}")
        else:
            plain.append(override)

    with _explained():
        values, source = _composed(tuple(groups), tuple(config_dirs), config_name)
        values = dict(values)
        in_config = values.pop("scenario", None)
        if source is None or not isinstance(in_config, Mapping | None):
            source, in_config = in_config or defaults()["scenario"], None
        source = next((each.value for each in reversed(plain) if each.key == "scenario"), source)
        chosen = choose_scenario(source, {**(in_config or {}), **changes}, config_dirs)
        return applied(values, [each for each in plain if each.key != "scenario"], chosen.keys), chosen


def applied(
    values: Mapping[str, Any], overrides: Sequence[Override], scenario: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """The values with the overrides set and `${...}` resolved. New keys need no `+`; all get checked."""
    with _explained():
        setup_globals()  # the resolver behind ${now:...}
        config = OmegaConf.create(dict(values))
        for override in overrides:
            OmegaConf.update(config, override.key, override.value, force_add=True)
        if scenario is not None and "${" in str(OmegaConf.to_container(config)):
            config.scenario = _escaped(scenario)
        resolved: Any = OmegaConf.to_container(config, resolve=True)
    if scenario is not None:
        resolved.pop("scenario", None)
    return resolved


def shipped(name: str) -> dict[str, Any]:
    """A config file of conf/ that selects no scenario."""
    return _composed((), (), name)[0]


@cache
def _composed(
    groups: tuple[str, ...], config_dirs: tuple[Path, ...], name: str | None
) -> tuple[dict[str, Any], Any]:
    """The config without its scenario file's keys, and the name of the scenario that it selects."""
    search_path = ConfigSearchPathImpl()
    search_path.append("hydra", "pkg://hydra.conf")
    search_path.append("main", f"file://{library.CONF}")
    for folder in config_dirs:
        search_path.append("command-line", f"file://{folder.absolute()}")
    search_path.append("schema", "structured://")
    if version.getbase() is None:
        version.setbase("1.3")
    setup_globals()
    Plugins.instance()  # registers the readers of file:// and pkg://
    loader = ConfigLoaderImpl(search_path)

    def load(*more: str) -> Any:
        return loader.load_configuration(name or "config", [*groups, *more], RunMode.RUN)

    if groups or name:
        config = load()
        scenario = config.hydra.runtime.choices.get("scenario")
    else:
        scenario = defaults()["scenario"]
    if scenario is not None:
        config = load("~scenario")
    values: Any = OmegaConf.to_container(
        OmegaConf.masked_copy(config, [key for key in config if key != "hydra"])
    )
    return values, scenario


def _is_group(config_dir: Path, key: str) -> bool:
    return bool(re.fullmatch(r"[\w/-]+", key)) and any((config_dir / key.strip("/")).glob("*.yaml"))


def _escaped(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _escaped(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [_escaped(entry) for entry in value]
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except SettingsError:
        raise
    except (HydraException, OmegaConfBaseException, yaml.YAMLError, ValueError, OSError) as error:
        lines = (str(error) or str(error.__cause__)).partition("Config search path")[0].strip().splitlines()
        raise SettingsError("Cannot compose the settings: " + " ".join(map(str.strip, lines[:4]))) from error
