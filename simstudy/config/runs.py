"""The runs of a command line, each with checked settings and a folder of its own."""

import re
from argparse import Namespace
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from simstudy.config.composition import compose, compose_one
from simstudy.config.settings import choose_scenario, parse_out, parse_settings
from simstudy.design import checks
from simstudy.engine.groups import PAPER, SWEEP, Group
from simstudy.engine.invocation import Invocation
from simstudy.errors import SettingsError
from simstudy.files import digest
from simstudy.reproduction.paper import METHODS


def parse_runs(arguments: Namespace) -> Invocation:
    composed = compose("config", arguments)
    runs = [parse_settings(each.values, each.chosen) for each in composed]
    if len({(run.shard, run.request.shards) for run in runs}) > 1:
        raise SettingsError("shard and shards cannot be swept. Without them, one command does all the work.")
    outs = {run.out for run in runs}
    if len(outs) == len(runs):
        return Invocation(runs)

    names = _folder_names([each.swept for each in composed])
    named = list(zip(runs, names, strict=True))
    if len(outs) == 1 and composed[0].values["out"] is not None:
        sweep = Group(SWEEP, runs[0].out, tuple(names))
        return Invocation([replace(run, out=run.out / name) for run, name in named], [sweep])
    return Invocation([replace(run, out=Path(f"{run.out}-{name}")) for run, name in named])


def parse_paper(settings: Sequence[str]) -> Invocation:
    values = compose_one("paper", settings)
    extra_methods = ["mi_forest"] if checks.flag(values.pop("mi_forest"), "mi_forest") else []
    paper = Group(PAPER, parse_out(values["out"]), tuple(METHODS))
    runs = []
    for name, methods in METHODS.items():
        given = {**values, "out": paper.folder / name, "methods": [*methods, *extra_methods]}
        runs.append(parse_settings(given, choose_scenario(name, {}, ())))
    return Invocation(runs, [paper])


def _folder_names(sweep: Sequence[Mapping[str, Any]]) -> list[str]:
    """A folder name for each run of a sweep, from its swept values, such as miss10_seed=2."""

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
