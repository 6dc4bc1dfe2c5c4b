"""The fits of a simulation, as arrays with named terms."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from simstudy.model.arrays import Bools, Floats
from simstudy.model.status import BOUNDARY

COLUMNS = ("estimate", "se", "lower", "upper")

# The parts of a fit. Every method has the first, and the others only if it can give them.
OUTCOME, MISSINGNESS, EFFECTS = "outcome", "missingness", "effects"


@dataclass(frozen=True)
class TermEstimates:
    """One part of a method's fits. A fit that failed is NaN."""

    terms: tuple[str, ...]
    values: Floats  # [column, replicate, term], with the columns of COLUMNS

    def __getitem__(self, term: str) -> Floats:
        """[column, replicate], so that `estimate, se, lower, upper = estimates["x1"]`."""
        return self.values[:, :, self.terms.index(term)]


@dataclass(frozen=True)
class MethodResults:
    """One method's fits to some replicates."""

    status: NDArray[np.int8]  # [replicate] positions in STATUSES
    parts: Mapping[str, TermEstimates]
    errors: Mapping[int, str] = field(default_factory=dict)  # by position: the exception that a fit raised

    @property
    def usable(self) -> Bools:
        return self.status <= BOUNDARY

    def usable_fits(self, term: str, part: str = OUTCOME) -> Floats:
        """[column, usable replicate], ready for `measures.performance(*fits, truth)`."""
        return self.parts[part][term][:, self.usable]

    @staticmethod
    def joined(batches: Sequence[MethodResults]) -> MethodResults:
        """The results of consecutive batches as one."""
        errors, first = {}, 0
        for batch in batches:
            errors.update({first + position: message for position, message in batch.errors.items()})
            first += len(batch.status)
        parts = {
            name: TermEstimates(part.terms, np.concatenate([b.parts[name].values for b in batches], axis=1))
            for name, part in batches[0].parts.items()
        }
        return MethodResults(np.concatenate([batch.status for batch in batches]), parts, errors)


@dataclass(frozen=True)
class Replicates:
    """Every method's fits to the same data sets."""

    missing_counts: NDArray[np.int32]  # [replicate]
    methods: Mapping[str, MethodResults]  # by label

    @staticmethod
    def joined(batches: Sequence[Replicates]) -> Replicates:
        """The replicates of consecutive batches as one."""
        methods = {
            label: MethodResults.joined([batch.methods[label] for batch in batches])
            for label in batches[0].methods
        }
        return Replicates(np.concatenate([batch.missing_counts for batch in batches]), methods)
