"""What `run`, `paper` and `submit` share: their flags, and turning arguments into checked settings."""

from __future__ import annotations

import argparse
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import simstudy
from simstudy.design import checks, library
from simstudy.errors import SettingsError

if TYPE_CHECKING:
    from simstudy.config.overrides import Override
    from simstudy.config.settings import Settings
    from simstudy.engine.groups import Group


@dataclass(frozen=True)
class Invocation:
    """The runs that a command line asks for. They share their jobs and their shard."""

    runs: Sequence[Settings]
    groups: Sequence[Group] = field(default_factory=list)

    @property
    def folders(self) -> list[Path]:
        """What to hand to `collect`."""
        grouped = {folder for group in self.groups for folder in group.folders}
        outs = [group.folder for group in self.groups] + [
            run.out for run in self.runs if run.out not in grouped
        ]
        return list(dict.fromkeys(outs))


def new_parser(command: str, description: str, configs: Sequence[str]) -> argparse.ArgumentParser:
    """Its help ends with the settings, straight from the commented files in conf/."""
    lines = [
        line for name in configs for line in (library.CONF / f"{name}.yaml").read_text("utf-8").splitlines()
    ]
    settings = [
        f"  {line.removeprefix('  - ')}"
        for line in lines
        if line and not re.match("defaults:|  - _self_", line)
    ]
    scenarios = f"\n\nscenarios: {', '.join(library.available('scenario'))}" * ("config" in configs)
    parser = argparse.ArgumentParser(
        prog=f"python -m simstudy.{command}",
        description=description,
        epilog="settings, with their defaults:\n" + "\n".join(settings) + scenarios,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("settings", nargs="*", metavar="key=value", help="see below")
    parser.add_argument("--version", action="version", version=f"simstudy {simstudy.__version__}")
    return parser


def add_hydra_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-m", "--multirun", action="store_true", help="one run for each combination, as in seed=1,2,3")
    add(
        "-cd",
        "--config-dir",
        action="append",
        default=[],
        metavar="DIR",
        help="your scenarios and estimators",
    )
    add("-cn", "--config-name", metavar="NAME", help="a file of settings in --config-dir")


def parse_arguments(parser: argparse.ArgumentParser, argv: Sequence[str] | None) -> argparse.Namespace:
    arguments, others = parser.parse_known_intermixed_args(argv)
    if others:
        raise SettingsError(f"Unknown flag {others[0]}. Settings are written key=value; --help lists them.")
    return arguments


def asked_runs(arguments: argparse.Namespace, settings: Sequence[str]) -> Invocation:
    from simstudy.config.composition import compose
    from simstudy.config.overrides import expand
    from simstudy.config.settings import parse_settings
    from simstudy.engine.groups import SWEEP, Group

    config_dirs = [Path(folder).expanduser().absolute() for folder in arguments.config_dir]
    for folder in config_dirs:
        if not os.path.isdir(folder):
            raise SettingsError(f"--config-dir {folder} is not a folder.")
    sweep = expand(settings, arguments.multirun)
    composed = [compose(overrides, config_dirs, arguments.config_name) for overrides in sweep]
    runs = [parse_settings(values, chosen) for values, chosen in composed]
    if len({(run.shard, run.request.shards) for run in runs}) > 1:
        raise SettingsError("shard and shards cannot be swept. Without them, one command does all the work.")
    outs = {run.out for run in runs}
    if len(outs) == len(runs):
        return Invocation(runs)

    labels = _labels(sweep)
    if len(outs) == 1 and composed[0][0].get("out") is not None:
        group = Group(SWEEP, runs[0].out, tuple(labels))
        return Invocation(
            [replace(run, out=out) for run, out in zip(runs, group.folders, strict=True)], [group]
        )
    return Invocation(
        [replace(run, out=Path(f"{run.out}-{label}")) for run, label in zip(runs, labels, strict=True)]
    )


def asked_paper(settings: Sequence[str]) -> Invocation:
    from simstudy.config.composition import applied, shipped
    from simstudy.config.overrides import expand
    from simstudy.config.settings import choose_scenario, parse_out, parse_settings
    from simstudy.engine.groups import PAPER, Group
    from simstudy.reproduction.paper import METHODS

    [overrides] = expand(settings, multirun=False)
    values = applied(shipped("paper"), overrides)
    for key in values.keys() - shipped("paper").keys():
        raise checks.unknown("setting", key, shipped("paper"))
    more = ["mi_forest"] * checks.flag(values.pop("mi_forest"), "mi_forest")
    group = Group(PAPER, parse_out(values["out"]), tuple(METHODS))
    runs = [
        parse_settings(
            {**values, "out": out, "methods": [*METHODS[name], *more]}, choose_scenario(name, {}, ())
        )
        for name, out in zip(group.runs, group.folders, strict=True)
    ]
    return Invocation(runs, [group])


def only_settings(settings: Sequence[str], allowed: Sequence[str], context: str) -> dict[str, Any]:
    from simstudy.config.overrides import expand

    [overrides] = expand(settings, multirun=False)
    for override in overrides:
        if override.key not in allowed:
            raise SettingsError(
                f"{context} takes no setting but {' and '.join(allowed)}, so not {override.key}."
            )
    return {override.key: override.value for override in overrides}


def _labels(sweep: Sequence[Sequence[Override]]) -> list[str]:
    """A folder's name for each run, from the values that are swept: miss10_seed=2."""

    def part(override: Override) -> str:
        if override.key == "scenario":
            return re.sub(r"\.ya?ml$", "", str(override.value))
        return f"{override.key.rpartition('.')[2]}={override.value}"

    from simstudy.engine.records import digest

    texts = ["_".join(part(override) for override in run if override.swept) for run in sweep]
    if len(set(texts)) < len(texts):
        raise SettingsError("The sweep gives the same value twice.")
    labels = [re.sub(r"[^\w.=-]+", "_", re.sub(r"[\[\]' ]", "", text)).strip("._") for text in texts]
    unfit = [
        not 0 < len(a) <= 80 or a == "comparison" or [b.lower() for b in labels].count(a.lower()) > 1
        for a in labels
    ]
    return [
        f"{a[:70]}_{digest(text, 6)}" if bad else a for a, text, bad in zip(labels, texts, unfit, strict=True)
    ]
