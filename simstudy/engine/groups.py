"""A folder of several runs: the paper's scenarios, or a sweep."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from simstudy.engine import records
from simstudy.errors import StoreError
from simstudy.files import check_overwriting, existing, make_folder

PAPER, SWEEP = "paper", "sweep"
OUTPUTS = {
    PAPER: ("runs.json", "report.html", "tables.md", "tables.tex", "comparison.*", "comparison_*"),
    SWEEP: ("runs.json",),  # the comparison guards its own folder
}


@dataclass(frozen=True)
class Group:
    kind: str
    folder: Path
    runs: tuple[str, ...]  # the names of its folders

    def check(self) -> None:
        if (self.folder / "store").is_dir():
            raise StoreError(f"{self.folder} is the folder of a single run. Choose another `out`.")
        if (standing := read_group(self.folder)) and standing.kind != self.kind:
            raise StoreError(f"{self.folder} holds the runs of a {standing.kind}. Choose another `out`.")
        check_overwriting(existing(self.folder, OUTPUTS[self.kind]), lambda _: bool(read_group(self.folder)))

    def write(self) -> None:
        make_folder(self.folder)
        records.write_record(self.folder / "runs.json", {"kind": self.kind, "runs": list(self.runs)})

    @property
    def folders(self) -> list[Path]:
        return [self.folder / run for run in self.runs]


def read_group(folder: Path) -> Group | None:
    record = records.read_record(folder / "runs.json")
    return Group(record["kind"], folder, tuple(record["runs"])) if record else None


def expand(folders: Sequence[Path]) -> tuple[list[Path], list[Group]]:
    """The runs' folders that these are or hold, and the groups among them."""
    groups = {folder: read_group(folder) for folder in folders}
    runs = [run for folder, group in groups.items() for run in (group.folders if group else [folder])]
    return list(dict.fromkeys(runs)), [group for group in groups.values() if group]
