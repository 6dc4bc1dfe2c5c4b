"""Analyse a trial with an ordinal response that is sometimes missing."""

from __future__ import annotations

import argparse
import re
import shlex
import sys
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from simstudy.cli import program, run_command
from simstudy.errors import DataError, SettingsError
from simstudy.files import make_folder, write_text
from simstudy.trial import defaults

if TYPE_CHECKING:
    from simstudy.engine.pool import ReportPool

CHECK_REPS, MAX_CHECK_REPS = 400, 100_000
MOST_CPUS = 3  # more would find no figure left to draw
# The flags whose values may start with a minus.
_SIGNED = ("--na", "--levels", "--grid", "--formula", "--missing", "--reference", "--at", "--earlier")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise SettingsError(f"{message}. See python -m simstudy.analyze --help.")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="python -m simstudy.analyze",
        usage='%(prog)s FILE --formula "severity ~ drug + baseline" [--out FOLDER] [options]',
        description=f"{__doc__} Prints odds ratios, the missingness model and a sensitivity analysis, and "
        "writes report.html with its tables and figures. --treatment adds the effects and a tipping map.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add(
        "file",
        nargs="?",
        type=Path,
        metavar="FILE",
        help="CSV, TSV, Excel, Parquet, SAS, Stata or SPSS",
    )
    add("--example", action="store_true", help="analyse the packaged synthetic trial instead of a file")
    add(
        "--out",
        type=Path,
        metavar="FOLDER",
        help="default: <the file's name>_analysis, in the current folder",
    )
    add("--word", action="store_true", help="also write the report as report.docx")
    add(
        "--check",
        action="store_true",
        help="simulate trials like this one, and report each method's coverage and bias",
    )
    add(
        "--check-reps",
        type=int,
        metavar="R",
        help=f"trials in each case of --check (default: {CHECK_REPS})",
    )
    add(
        "--write-scenario",
        type=Path,
        metavar="FILE",
        help="also write a scenario that simulates trials like this one",
    )

    add = parser.add_argument_group("the models").add_argument
    add("--formula", help="such as \"score ~ C(arm, Treatment('placebo')) + log(`body weight`)\"")
    add(
        "--missing",
        metavar="TERMS",
        help="covariates of the missingness model (default: the formula's; 1 for none)",
    )
    add(
        "--levels",
        metavar="A,B,C",
        help="the response's levels from lowest to highest; needed if they are text",
    )
    add(
        "--direction",
        choices=defaults.DIRECTIONS,
        default="higher",
        help="odds ratios are for a higher (default) or a lower response",
    )

    add = parser.add_argument_group("the treatment").add_argument
    add("--treatment", metavar="COLUMN", help="the column of the arms, which must be in the formula")
    add("--reference", metavar="ARM", help="the arm that the others are compared with")
    add("--responder", metavar="RULE", help='who counts as a responder, such as "<=1"')

    add = parser.add_argument_group("the subjects and visits").add_argument
    add("--id", metavar="COLUMN", help="long data: the column that identifies the subjects")
    add("--visit", metavar="COLUMN", help="long data: the column of the visits")
    add("--at", metavar="VISIT", help="the visit to analyse; a subject without a row there is missing")
    add("--subjects", metavar="FILE", help="a row per subject of the trial, perhaps with covariates")
    add("--where", metavar="CONDITION", help="keep the rows that meet it, such as \"ANL01FL == 'Y'\"")
    add("--earlier", metavar="A,B", help="earlier visits in time order: columns, or values of --visit")
    add("--weights", metavar="COLUMN", help="whole-number counts, if a row stands for several subjects")
    add(
        "--fill-covariates",
        action="store_true",
        help="fill in a missing covariate with the mean or the commonest level over all arms",
    )

    add = parser.add_argument_group("the fits").add_argument
    add(
        "--methods",
        default="profile,cc,em,mi",
        metavar="A,B",
        help="the first leads the report; also bayes, firth, mi_ordinal and mi_forest (default: %(default)s)",
    )
    add(
        "--option",
        action="append",
        default=[],
        metavar="METHOD.NAME=VALUE",
        help="such as bayes.prior_sd=3 or mi_ordinal.delta={drug:1}; may be repeated",
    )
    add(
        "--intervals",
        choices=defaults.INTERVALS,
        default="wald",
        help="profile: likelihood intervals for cc and em",
    )
    add(
        "--grid",
        metavar="FROM:TO:STEP",
        help="values of the response's coefficient for the sensitivity analyses; or a list",
    )
    add("--no-other-modes", action="store_true", help="do not look for other modes of em's likelihood")
    add("--imputations", type=int, default=defaults.IMPUTATIONS, metavar="M", help="default: %(default)s")
    add("--seed", type=int, default=defaults.SEED, help="of the imputations (default: %(default)s)")

    add = parser.add_argument_group("the file").add_argument
    add(
        "--na",
        action="append",
        default=[],
        metavar="[COLUMN=]CODES",
        help="further missing codes, such as -99 or severity=8,9; may be repeated",
    )
    add("--sheet", help="of an Excel workbook, if several have the columns")
    add("--encoding", help="such as cp1250, if the guess is wrong")
    add("--decimal", choices=(".", ","), metavar="MARK", help=". or , if 1,234 could be either")
    return parser


def _attach_signed(arguments: Sequence[str]) -> list[str]:
    """argparse would take the value in `--na -9,-99` for a flag."""
    joined: list[str] = []
    for argument in arguments:
        if joined and joined[-1] in _SIGNED and not argument.startswith("--"):
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return joined


def _items(text: str) -> list[str]:
    """A list with commas; an item that holds one goes in double quotes."""
    import csv

    return [item.strip() for item in next(csv.reader([" ".join(text.split())], skipinitialspace=True), [])]


def _missing_codes(given: Sequence[str]) -> list[Any]:
    codes: list[Any] = []
    for text in given:
        column = ""
        for item in _items(text):
            named, _, code = item.rpartition("=")
            column = named.strip(" `") or column
            codes.append({column: code} if column else code)
    return codes


def _options(given: Sequence[str], methods: Sequence[str]) -> dict[str, dict[str, Any]]:
    """By method. A mapping is written `name={key: value, ...}`, or entry by entry as `name.key=value`."""
    options: dict[str, dict[str, Any]] = {method: {} for method in methods}
    for text in given:
        found = re.fullmatch(r"(\w+)\.(\w+)(?:\.(.+))?\s*=\s*(.*)", text.strip())
        if not found:
            raise SettingsError(f"--option must be METHOD.NAME=VALUE, as in bayes.prior_sd=3, not {text!r}.")
        method, name, key, value = found[1].lower(), found[2], found[3], found[4]
        if method not in options:
            raise SettingsError(
                f"--option {text} is for {method}, which is not among --methods. Add it there."
            )
        if key is None and not re.fullmatch(r"\{.*\}", value):
            options[method][name] = _value(value)
            continue
        entries = (
            [f"{key}:{value}"] if key else re.findall(r"""(?:"[^"]*"|'[^']*'|[^,])+""", value[1:-1].strip())
        )
        mapping = options[method].setdefault(name, {})
        for entry in entries:
            pair = re.fullmatch(r"""\s*(["']?)(.+?)\1\s*[:=]([^:=]+)""", entry)
            if not pair or not isinstance(mapping, dict) or pair[2] in mapping:
                raise SettingsError(
                    f"--option {text} must give each key one value, as in 'mi_ordinal.delta={{drug: 1}}'."
                )
            mapping[pair[2]] = _value(pair[3])
    return options


def _value(text: str) -> Any:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text.strip(" '\"")


def _grid(text: str) -> Any:
    from simstudy.inference.sensitivity import MAX_POINTS, checked_grid

    if ":" not in text:
        return checked_grid(_items(text))
    try:
        first, last, step = map(float, text.split(":"))
        count = int((last - first) / step + 1e-9) + 1
    except (ValueError, ArithmeticError):
        raise SettingsError(
            f"--grid must be FROM:TO:STEP, such as -3:3:0.5, or a list; not {text!r}."
        ) from None
    return checked_grid([round(first + i * step, 10) for i in range(count)] if count <= MAX_POINTS else [])


def main(arguments: Sequence[str] | None = None) -> None:
    parser = _parser()
    arguments = sys.argv[1:] if arguments is None else arguments
    given = parser.parse_args(_attach_signed(arguments))
    if given.example == (given.file is not None):
        parser.error("give either a data file or --example")
    if not given.example and given.formula is None:
        parser.error('--formula is required, as in --formula "severity ~ drug + baseline"')
    if given.check and given.check_reps is None:
        given.check_reps = CHECK_REPS
    if given.check_reps is not None and not 2 <= given.check_reps <= MAX_CHECK_REPS:
        parser.error(f"--check-reps must be from 2 to {MAX_CHECK_REPS:,}")

    from simstudy.engine.pool import ReportPool
    from simstudy.engine.workers import granted_cpus

    # The other processes import what drawing needs while this one analyses.
    preload = partial(import_module, "simstudy.report.trial.map_figure")
    with ReportPool(min(granted_cpus(), MOST_CPUS), preload) as pool:
        _run(given, " ".join([program("analyze"), *map(_quoted, arguments)]), pool)


def _quoted(argument: str) -> str:
    """For a shell. Where double quotes are safe, they keep a condition such as ARM == 'A' readable."""
    is_readable = "'" in argument and not re.search(r'["$`\\!]', argument)
    return f'"{argument}"' if is_readable else shlex.quote(argument)


def _run(given: argparse.Namespace, command: str, pool: ReportPool) -> None:
    from simstudy.analysis.analysis import analyse
    from simstudy.analysis.settings import checked_options
    from simstudy.api.trial_report import publish
    from simstudy.report.trial import targets
    from simstudy.trial import synthetic
    from simstudy.trial.data import prepare_trial

    file = synthetic.PATH if given.example else given.file.expanduser()
    out = (given.out or Path(f"{file.stem}_analysis")).expanduser()
    scenario = given.write_scenario and given.write_scenario.expanduser()
    methods = list(dict.fromkeys(_items(given.methods.strip("[]").lower()) or [""]))
    options = _options(given.option, methods)
    for method in methods:
        checked_options(method, options[method], given.imputations, given.seed)
    grid = None if given.grid is None else _grid(given.grid)
    inputs = [file] if given.subjects is None else [file, Path(given.subjects).expanduser()]
    names = targets.expected(
        treatment=given.treatment is not None, word=given.word, check=bool(given.check_reps)
    )
    targets.check_targets(out, names, scenario, inputs)

    trial = prepare_trial(
        synthetic.FORMULA if given.formula is None else given.formula,
        file,
        missing=given.missing,
        levels=None if given.levels is None else _items(given.levels),
        direction=given.direction,
        na=_missing_codes(given.na),
        treatment=given.treatment,
        reference=given.reference,
        responder=given.responder,
        id=given.id,
        visit=given.visit,
        at=given.at,
        subjects=given.subjects,
        where=given.where,
        earlier=None if given.earlier is None else _items(given.earlier),
        weights=given.weights,
        fill_covariates=given.fill_covariates,
        sheet=given.sheet,
        encoding=given.encoding,
        decimal=given.decimal,
    )
    for folder in [out, scenario.parent] if scenario else [out]:
        make_folder(folder)
    result = analyse(
        trial,
        methods,
        seed=given.seed,
        imputations=given.imputations,
        other_modes=not given.no_other_modes,
        profile=given.intervals == "profile",
        grid=grid,
        options=options,
    )
    try:
        publish(result, out, inputs, command, given.word, given.check_reps, pool)
        word = f" and {out / targets.WORD}" if given.word else ""
        print(
            f"\nThe report is {out / 'report.html'}{word}; the estimates and figures are beside it.",
            flush=True,
        )
    finally:
        result.remarks.issue_warnings()
    if result.lead is None:
        raise DataError("No method gave estimates; the warnings above say why.")
    if scenario:
        from simstudy.report.trial.scenario import scenario_text, simulation_command

        write_text(scenario, scenario_text(result, file.name))
        print(
            f"Wrote the scenario {scenario}. To simulate trials like this one:\n  "
            f"{simulation_command(scenario)}"
        )


if __name__ == "__main__":
    run_command(main)
