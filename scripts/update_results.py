"""Regenerate results/: the paper, `miss25`, and the scenarios behind docs/which-method.md.

    python scripts/update_results.py

Everything is run afresh in a temporary folder, and copied without the raw replicates once all has succeeded.
The other folders have their own scripts, which results/README.md names.
"""

from __future__ import annotations

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

RESULTS = Path(__file__).resolve().parents[1] / "results"

JOINT = "whole,cc,mi,em,firth,profile,bayes,adjusted,flexible"
VISITS = "whole,cc,mi_ordinal,em,profile,bayes,adjusted,flexible"

# These keep their figures and reports.
IN_FULL = {"paper": ["paper"], "scenarios/miss25": ["run", "scenario=miss25"]}
# These keep only their tables.
TABLES_ONLY = {
    **{
        f"methods/{name}": ["run", f"scenario={name}", f"methods=[{JOINT}]", "n=[60,1000]"]
        for name in ("miss25", "miss45", "mar", "no_effect", "wrong_model")
    },
    "methods/psoriasis_like": ["run", "scenario=psoriasis_like", f"methods=[{JOINT}]"],
    **{
        f"methods/{name}": ["run", f"scenario={name}", f"methods=[{VISITS}]"]
        for name in ("by_arm", "dropout_mar", "dropout_mnar")
    },
    "mi_forest": ["run", "scenario=miss25", "n=[150,500]", "reps=200", "methods=[whole,cc,em,mi,mi_forest]"],
}
TABLES = ("table.md", "*summary.csv", "failures.csv")


def main() -> None:
    with tempfile.TemporaryDirectory() as work:
        for folder, command in (IN_FULL | TABLES_ONLY).items():
            figures = ["figures=false"] if folder in TABLES_ONLY else []
            subprocess.run(
                [sys.executable, "-m", "simstudy", *command, *figures, f"out={folder}"], cwd=work, check=True
            )
        for folder in IN_FULL | TABLES_ONLY:
            shutil.rmtree(RESULTS / folder, ignore_errors=True)
        for folder in IN_FULL:
            raw = shutil.ignore_patterns("*.parquet", "store")
            shutil.copytree(Path(work, folder), RESULTS / folder, ignore=raw)
        for folder in TABLES_ONLY:
            (RESULTS / folder).mkdir(parents=True)
            for pattern in TABLES:
                for path in Path(work, folder).glob(pattern):
                    shutil.copy(path, RESULTS / folder)


if __name__ == "__main__":
    main()
