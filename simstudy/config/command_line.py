"""What the commands with `key=value` settings share: their flags, and the runs that they are asked for.

Hydra is imported inside the functions, so that --help does not wait for it.
"""

from __future__ import annotations

import argparse
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import simstudy
from simstudy.cli import program
from simstudy.design import checks, library
from simstudy.errors import SettingsError

if TYPE_CHECKING:
    from simstudy.engine.invocation import Invocation


def new_parser(command: str, description: str, configs: Sequence[str]) -> argparse.ArgumentParser:
    """A parser whose help ends with the commented settings of the named files in conf/."""
    text = "".join((library.CONF / f"{name}.yaml").read_text("utf-8") for name in configs)
    lines = [line.removeprefix("  - ") for line in text.splitlines()]
    epilog = ["settings, with their defaults:"]
    epilog += [f"  {line}" for line in lines if line not in ("", "defaults:", "_self_")]
    if "- scenario:" in text:
        epilog += ["", f"scenarios: {', '.join(library.available('scenario'))}"]
    parser = argparse.ArgumentParser(
        prog=program(command),
        description=re.sub(r"python -m simstudy\.(\w+)", lambda match: program(match[1]), description),
        epilog="\n".join(epilog),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("settings", nargs="*", metavar="key=value", help="see below")
    parser.add_argument("--version", action="version", version=f"simstudy {simstudy.__version__}")
    return parser


def add_hydra_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-m", "--multirun", action="store_true", help="one run for each combination, as in seed=1,2,3")
    add("-cd", "--config-dir", action="append", default=[], metavar="DIR", help="your scenarios and configs")
    add("-cn", "--config-name", metavar="NAME", help="a file of settings in --config-dir")


def parse_arguments(parser: argparse.ArgumentParser, argv: Sequence[str] | None) -> argparse.Namespace:
    arguments, others = parser.parse_known_intermixed_args(argv)
    if others:
        raise SettingsError(f"Unknown flag {others[0]}. Settings are written key=value; --help lists them.")
    return arguments


def asked_runs(arguments: argparse.Namespace) -> Invocation:
    from simstudy.config.composition import compose
    from simstudy.config.settings import parse_settings
    from simstudy.engine.groups import SWEEP, Group
    from simstudy.engine.invocation import Invocation

    composed = compose("config", arguments)
    runs = [parse_settings(each.values, each.chosen) for each in composed]
    if len({(run.shard, run.request.shards) for run in runs}) > 1:
        raise SettingsError("shard and shards cannot be swept. Without them, one command does all the work.")
    outs = {run.out for run in runs}
    if len(outs) == len(runs):
        return Invocation(runs)

    names = folder_names([each.swept for each in composed])
    if len(outs) == 1 and composed[0].values["out"] is not None:
        groups = [Group(SWEEP, runs[0].out, tuple(names))]
        folders = groups[0].folders
    else:
        groups = []
        folders = [Path(f"{run.out}-{name}") for run, name in zip(runs, names, strict=True)]
    return Invocation([replace(run, out=out) for run, out in zip(runs, folders, strict=True)], groups)


def asked_paper(settings: Sequence[str]) -> Invocation:
    from simstudy.config.composition import compose_one
    from simstudy.config.settings import choose_scenario, parse_out, parse_settings
    from simstudy.engine.groups import PAPER, Group
    from simstudy.engine.invocation import Invocation
    from simstudy.reproduction.paper import METHODS

    values = compose_one("paper", settings)
    extra_methods = ["mi_forest"] if checks.flag(values.pop("mi_forest"), "mi_forest") else []
    group = Group(PAPER, parse_out(values["out"]), tuple(METHODS))
    runs = []
    for name, out in zip(group.runs, group.folders, strict=True):
        given = {**values, "out": out, "methods": [*METHODS[name], *extra_methods]}
        runs.append(parse_settings(given, choose_scenario(name, {}, ())))
    return Invocation(runs, [group])


def folder_names(sweep: Sequence[Mapping[str, Any]]) -> list[str]:
    """A folder name for each run of a sweep, from its swept values, such as miss10_seed=2."""
    from simstudy.files import digest

    def part(key: str, value: Any) -> str:
        if key == "scenario":
            return re.sub(r"\.ya?ml$", "", str(value))
        return f"{key.rpartition('.')[2]}={value}"

    texts = ["_".join(part(key, value) for key, value in swept.items()) for swept in sweep]
    if len(set(texts)) < len(texts):
        raise SettingsError("The sweep gives the same value twice.")
    names = [re.sub(r"[^\w.=-]+", "_", re.sub(r"[\[\]' ]", "", text)).strip("._") for text in texts]
    taken = ["comparison", *(name.lower() for name in names)]  # some file systems ignore case
    return [
        name if 0 < len(name) <= 80 and taken.count(name.lower()) == 1 else f"{name[:70]}_{digest(text, 6)}"
        for name, text in zip(names, texts, strict=True)
    ]
