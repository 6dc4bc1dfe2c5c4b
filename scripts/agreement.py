"""How much of the paper agrees on several seeds: the table of docs/reproduction.md.

python scripts/agreement.py FIRST_SEED LAST_SEED
"""

from __future__ import annotations

import sys

import pandas as pd

import simstudy
from simstudy.reproduction import comparison

MAIN = "scenario in ['miss10', 'miss25', 'miss45']"
LIKELIHOOD = "method in ['whole', 'cc', 'em']"
GROUPS = {
    "Main tables: Whole, CC, EM": f"{MAIN} and {LIKELIHOOD}",
    "The same at n ≥ 250": f"{MAIN} and {LIKELIHOOD} and n >= 250",
    "miss25: Whole, CC, EM": f"scenario == 'miss25' and {LIKELIHOOD}",
    "Main tables: mi_hotdeck": f"{MAIN} and method == 'mi_hotdeck'",
    "Main tables: mi": f"{MAIN} and method == 'mi'",
    "cat5, with mi_hotdeck": "scenario == 'cat5' and method != 'mi'",
    "alt, with mi_hotdeck": "scenario == 'alt' and method != 'mi'",
}


def shares(seed: int) -> dict[str, float]:
    """Of the means, MSEs and coverages."""
    methods = ["whole", "cc", "em", "mi", "mi_hotdeck"]
    names = dict.fromkeys(comparison.SCENARIOS.values())
    cells = comparison.compare({s: simstudy.simulate(s, methods=methods, seed=seed).summary for s in names})
    cells = cells[cells.measure.isin(comparison.MAIN_MEASURES)]
    counts = {name: comparison.agreeing(cells.query(condition)) for name, condition in GROUPS.items()}
    return {f"{name} ({judged})": 100 * agree / judged for name, (agree, judged) in counts.items()}


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    table = pd.DataFrame({seed: shares(seed) for seed in range(int(sys.argv[1]), int(sys.argv[2]) + 1)})
    print(table.join(table.agg(["min", "median", "max"], axis=1)).round(1).to_string())
