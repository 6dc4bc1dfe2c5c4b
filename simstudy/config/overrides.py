"""Reading `key=value` arguments by Hydra's grammar, and sweeps over them."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from simstudy.design.library import available
from simstudy.design.yaml_file import parse_yaml
from simstudy.errors import SettingsError

MAX_SWEEP = 1000
# These are taken as typed. Hydra's grammar would refuse `out=Zoë's runs` and turn `out=007` into 7.
_NEVER_SWEPT = re.compile(r"out|slurm\.(partition|account|time|memory|options)")
_TEXT = re.compile(r"scenario|scenario\.(name|title|response|treatment)")


@dataclass(frozen=True)
class Override:
    key: str
    value: Any
    prefix: str = ""  # "+", "++" or "~"
    swept: bool = False


def expand(arguments: Sequence[str], multirun: bool) -> list[list[Override]]:
    """The overrides of each run: one run, or every combination of a sweep's values."""
    alternatives = [_alternatives(argument, multirun) for argument in arguments]
    runs = list(itertools.islice(itertools.product(*alternatives), MAX_SWEEP + 1))
    if not 1 <= len(runs) <= MAX_SWEEP:
        raise SettingsError(f"A sweep must have from 1 to {MAX_SWEEP:,} runs.")
    return [list(run) for run in runs]


def _alternatives(argument: str, multirun: bool) -> list[Override]:
    if argument.startswith("~"):
        return [Override(argument[1:].partition("=")[0], None, "~")]
    match = re.fullmatch(r"(\+{0,2})([^=]+)=(.*)", argument, re.DOTALL)
    if not match:
        raise SettingsError(f"{argument!r} is not key=value. Write lists without spaces, as in n=[60,150].")
    prefix, key, text = match.groups()
    try:
        values, is_sweep = _parsed(text)
    except HydraException:
        values, is_sweep = None, False

    if _NEVER_SWEPT.fullmatch(key) or (_TEXT.fullmatch(key) and not (is_sweep and multirun)):
        is_explicit = text == "null" or text[:1] in ("'", '"') or (key == "slurm.options" and text[:1] == "[")
        if values is None and multirun and _TEXT.fullmatch(key):
            values = text.split(",")
        elif key == "scenario" and is_sweep and not re.search(r"[/\\]|\.ya?ml$", text):
            raise _needs_multirun(argument, key)
        elif values is None or is_sweep or not is_explicit:
            values = [text]
    elif values is None:
        values = [_outside_the_grammar(argument, text)]
    elif is_sweep and not multirun:
        raise _needs_multirun(argument, key)
    return [Override(key, value, prefix, len(values) > 1) for value in values]


def _parsed(text: str) -> tuple[list[Any], bool]:
    parser = OverridesParser.create()
    [override] = parser.parse_overrides([f"key={text}"])
    if not override.is_sweep_override():
        return [override.value()], False
    if override.value_type and override.value_type.name == "GLOB_CHOICE_SWEEP":
        return override.value().filter(list(available("scenario"))), True  # type: ignore[union-attr]
    if not override.is_discrete_sweep():
        raise SettingsError(f"{text} is not a list of values. Sweep with a,b,c or range(start,stop,step).")
    texts = itertools.islice(override.sweep_string_iterator(), MAX_SWEEP + 1)
    return [parser.parse_override(f"key={each}").value() for each in texts], True


def _outside_the_grammar(argument: str, text: str) -> Any:
    """Hydra reads only ASCII without quotes, and a covariate may be called âge."""
    try:
        return parse_yaml(text)
    except ValueError as error:
        raise SettingsError(
            f"Cannot read {argument!r}. Write a list in brackets and without spaces, as in n=[60,150]."
        ) from error


def _needs_multirun(argument: str, key: str) -> SettingsError:
    as_list = "" if key == "scenario" else f" For a list, write {key}=[{argument.partition('=')[2]}]."
    return SettingsError(f"{argument} gives several values. For one run of each, add --multirun.{as_list}")
