"""A summary as arrays, which is how tables and figures read it. Workers that draw need no pandas."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from simstudy.estimators.catalogue import METHODS
from simstudy.model.arrays import Floats

if TYPE_CHECKING:
    import pandas as pd

REFERENCE = "whole"
PARTIAL = "PARTIAL RUN: some of the replicates that were asked for are missing."


def method_label(method: str) -> str:
    return METHODS[method].label if method in METHODS else method


def method_rank(method: str) -> int:
    """The built-in methods come in the paper's order, and users' own after them."""
    return list(METHODS).index(method) if method in METHODS else len(METHODS)


@dataclass(frozen=True)
class Grid:
    """Each numeric column of a summary by size, method and term; NaN where the run has no such row."""

    sizes: list[int]
    methods: list[str]
    terms: list[str]
    columns: dict[str, Floats]
    partial: bool

    @classmethod
    def of(cls, summary: pd.DataFrame) -> Grid:
        sizes = sorted(int(n) for n in summary["n"].unique())
        methods = sorted(summary["method"].unique(), key=method_rank)
        terms = list(summary["term"].unique())
        places = tuple(
            [axis.index(key) for key in summary[name]]
            for name, axis in (("n", sizes), ("method", methods), ("term", terms))
        )
        columns = {}
        for name in summary.select_dtypes("number"):
            columns[name] = np.full((len(sizes), len(methods), len(terms)), np.nan)
            columns[name][places] = summary[name].to_numpy(dtype=float)
        return cls(sizes, methods, terms, columns, bool(summary["partial"].any()))

    def __getitem__(self, column: str) -> Floats:
        return self.columns[column]

    @property
    def truth(self) -> Floats:
        """Per term."""
        return np.fmax.reduce(self["truth"], axis=(0, 1))

    def only(self, terms: Sequence[str]) -> Grid:
        kept = [self.terms.index(term) for term in terms]
        columns = {name: values[:, :, kept] for name, values in self.columns.items()}
        return Grid(self.sizes, self.methods, list(terms), columns, self.partial)
