"""Measure the methods on random trials: results/calibration, and the tables of docs/which-method.md.

    python scripts/calibration_study.py [--out FOLDER] [--reps 1000] [--seed 2027] [--share 1]

The estimand is the log odds ratio of the last arm against the control. No method was tuned on the default
seed.
"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from random_designs import random_design
from tqdm import tqdm

from simstudy.design.missing_rate import solved
from simstudy.design.scenario import parse_scenario
from simstudy.estimators.methods import prepare
from simstudy.report import canvas
from simstudy.report.methods import looks, method_label
from simstudy.simulation.estimator import Estimator
from simstudy.simulation.measures import performance, proportion, rejection_of_all
from simstudy.simulation.results import MISSINGNESS
from simstudy.simulation.simulation import Simulation

METHODS = ("cc", "em", "firth", "profile", "bayes")
# The number of designs in each group, and the arguments of `random_design`.
GROUPS: dict[str, tuple[int, dict[str, Any]]] = {
    "Model right, n = 150 to 1,000": (100, {}),
    "Model right, n = 60": (30, {"n": 60}),
    "Missing at random": (20, {"widest_span": 0}),
    "Model wrong: both ends go missing": (15, {"wrong": "both ends"}),
    "Model wrong: α_y differs by arm": (15, {"wrong": "by arm"}),
}


def measure(group: str, number: int, reps: int, seed: int) -> list[dict[str, Any]]:
    """A row for each method. Every measure but the share of usable fits is over the usable fits."""
    rng = np.random.default_rng([seed, list(GROUPS).index(group), number])
    keys = random_design(rng, **GROUPS[group][1])
    n, scenario = keys.pop("n"), solved(parse_scenario(keys))
    term = scenario.treatment_terms[-1]
    alpha_y = scenario.missingness_truth()[scenario.missingness_terms[-1]]
    design = {
        "group": group,
        "design": number,
        "n": n,
        "arms": len(scenario.arms),
        "levels": scenario.levels,
        "missing_rate": keys["missing_rate"],
        "baseline_slope": scenario.truth()["baseline"],
        "span": None if alpha_y is None else alpha_y * (scenario.levels - 1),
        "truth": scenario.truth()[term],
    }
    estimators = tuple(Estimator.built_in(method, {}) for method in METHODS)
    replicates = Simulation(scenario, int(rng.integers(2**31)), n, range(reps), estimators).run()
    rows = []
    for method, results in replicates.methods.items():
        estimate, se, lower, upper = results.usable_fits(term)
        found = performance(estimate, se, lower, upper, design["truth"])
        row = {**design, "method": method, "reps": reps, "usable": results.usable.mean()}
        for name in ("bias", "mse", "coverage"):
            row[name], row[f"{name}_mcse"] = found[name]
        row["median_width"] = np.median(upper - lower)
        if MISSINGNESS in results.parts:
            _, _, *limits = results.usable_fits(scenario.missingness_terms[-1], MISSINGNESS)
            row["rejects_mar"] = rejection_of_all(*limits, reps).value
        rows.append(row)
    return rows


def beside_em(designs: pd.DataFrame) -> pd.DataFrame:
    em = designs[designs.method == "em"].set_index(["group", "design"])
    of_em = em.loc[list(zip(designs.group, designs.design, strict=True))].set_axis(designs.index)
    return designs.assign(
        mse_ratio=designs.mse / of_em.mse, width_ratio=designs.median_width / of_em.median_width
    )


def table(designs: pd.DataFrame) -> str:
    reps = designs.reps.iloc[0]
    lines = [
        "# The calibration study",
        "",
        f"Each design has {reps:,} replicates, so a coverage of 0.95 in one design has a Monte Carlo "
        f"standard error of {proportion(0.95, reps).mcse:.3f}.",
        "That of a mean coverage is in brackets.",
        "MSE and median width are relative to `em`, as geometric means.",
        "The last column is the share of all trials in which the method's interval for α_y excludes 0.",
    ]
    for group, rows in designs.groupby("group", sort=False):
        lines += [
            "",
            f"## {group} ({rows.design.nunique()} designs)",
            "",
            "| method | lowest coverage | mean coverage | designs below 0.92 | MSE | width | usable fits "
            "| rejects α_y = 0 |",
            "|---|--:|--:|--:|--:|--:|--:|--:|",
        ]
        for method, each in rows.groupby("method", sort=False):
            mcse = np.sqrt((each.coverage_mcse**2).sum()) / len(each)
            mse, width = np.exp(np.log(each[["mse_ratio", "width_ratio"]]).mean())
            rejects = "" if each.rejects_mar.isna().all() else f"{each.rejects_mar.mean():.3f}"
            lines.append(
                f"| `{method}` | {each.coverage.min():.3f} | {each.coverage.mean():.3f} ({mcse:.3f}) "
                f"| {(each.coverage < 0.92).sum()} | {mse:.2f} | {width:.2f} | {each.usable.mean():.3f} "
                f"| {rejects} |"
            )
    return "\n".join(lines) + "\n"


def figure(designs: pd.DataFrame) -> Figure:
    """Coverage above and MSE below, with the designs whose missingness model is wrong in their own column."""
    wrong = designs.group.str.startswith("Model wrong")
    columns = [*designs[~wrong].groupby("group", sort=False), ("Missingness model wrong", designs[wrong])]
    titles = [name for name, _ in columns]
    note = (
        f"A point is one of {len(designs) // len(METHODS)} random designs, with {designs.reps.iloc[0]:,} "
        "replicates. A bar is the mean (geometric for the MSE). Points beyond an axis are at its end."
    )
    drawn, axes = canvas.panels(
        [*titles, *[""] * len(columns)], len(columns), note=note, gap=0.1, left=0.55, title_size=canvas.TICK
    )
    rng = np.random.default_rng(0)
    for column, (_, rows) in enumerate(columns):
        coverage, mse = axes[column], axes[len(columns) + column]
        for position, (method, look) in enumerate(zip(METHODS, looks(METHODS), strict=True)):
            each = rows[rows.method == method]
            x = position + rng.uniform(-0.28, 0.28, len(each))
            for panel, values, centre in (
                (coverage, each.coverage.clip(lower=0.5), each.coverage.mean()),
                (mse, each.mse_ratio.clip(0.25, 4), np.exp(np.log(each.mse_ratio).mean())),
            ):
                panel.scatter(x, values, s=4, color=look["color"], alpha=0.6, linewidths=0, clip_on=False)
                panel.hlines(centre, position - 0.38, position + 0.38, color="black", linewidth=1.1)
        coverage.set(ylim=(0.5, 1), yticks=[0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 1])
        mse.set_yscale("log")
        mse.set(ylim=(0.25, 4), yticks=[0.25, 0.5, 1, 2, 4], yticklabels=["¼", "½", "1", "2", "4"])
        mse.minorticks_off()
        for panel, guide, label in ((coverage, 0.95, "Coverage of 95% intervals"), (mse, 1, "MSE ÷ EM's")):
            panel.axhline(guide, linestyle=":", **canvas.GUIDE)
            panel.set_xticks(range(len(METHODS)), map(method_label, METHODS), fontsize=6)
            panel.tick_params(labelleft=column == 0)
            panel.set_ylabel(label if column == 0 else "")
    return drawn


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument(
        "--out", type=Path, default=Path(__file__).resolve().parents[1] / "results/calibration"
    )
    parser.add_argument("--reps", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=2027)
    parser.add_argument("--share", type=float, default=1, help="of each group's designs, for a quick look")
    options = parser.parse_args()
    prepare(METHODS)
    tasks = [
        joblib.delayed(measure)(group, number, options.reps, options.seed)
        for group, (count, _) in GROUPS.items()
        for number in range(int(np.ceil(count * options.share)))
    ]
    finished = tqdm(joblib.Parallel(-1, return_as="generator")(tasks), total=len(tasks), disable=None)
    designs = beside_em(pd.DataFrame([row for rows in finished for row in rows]))
    options.out.mkdir(parents=True, exist_ok=True)
    designs.to_csv(options.out / "designs.csv", index=False, float_format="%.4g")
    (options.out / "table.md").write_text(table(designs), encoding="utf-8")
    canvas.export(figure, [designs], options.out / "calibration", for_print=False)
    print(table(designs))


if __name__ == "__main__":
    main()
