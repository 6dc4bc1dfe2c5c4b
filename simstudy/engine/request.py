"""What a user asked of a run's folder."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from simstudy.design.draw import GENERATOR_VERSION
from simstudy.design.scenario import Scenario, parse_scenario
from simstudy.engine.records import digest
from simstudy.simulation.estimator import Estimator


@dataclass(frozen=True)
class Request:
    scenario: Scenario
    seed: int
    sizes: tuple[int, ...]
    reps: int
    estimators: tuple[Estimator, ...]
    target_mcse: float | None
    max_reps: int
    shards: int | None
    generator_version: int = GENERATOR_VERSION

    @property
    def methods(self) -> tuple[str, ...]:
        return tuple(estimator.name for estimator in self.estimators)

    def design(self) -> dict[str, Any]:
        """All that decides the data sets. Names and titles do not."""
        order = [covariate.name for covariate in self.scenario.covariates]
        return {
            "seed": self.seed,
            "scenario": {**self.scenario.design(), "covariate_order": order},
            "generator_version": self.generator_version,
        }

    @property
    def design_digest(self) -> str:
        return digest(self.design())

    @property
    def id(self) -> str:
        extent = [self.sizes, self.reps, sorted(self.methods), self.target_mcse, self.max_reps, self.shards]
        return digest([self.design_digest, *extent], 10)

    def is_within(self, other: Request) -> bool:
        """Whether it asks for nothing that the other does not."""
        most = other.max_reps if other.target_mcse else other.reps
        return (
            set(self.sizes) <= set(other.sizes)
            and set(self.methods) <= set(other.methods)
            and self.reps <= most
        )

    def as_installed(self) -> Request:
        """With the versions of today's code, so that a store can tell whether it may add to the run."""
        estimators = tuple(estimator.as_installed() for estimator in self.estimators)
        return replace(self, estimators=estimators, generator_version=GENERATOR_VERSION)

    def settings(self) -> dict[str, Any]:
        return {
            "scenario": self.scenario.spec(),
            "n": list(self.sizes),
            "reps": self.reps,
            "methods": list(self.methods),
            "seed": self.seed,
            "target_mcse": self.target_mcse,
            "max_reps": self.max_reps,
            "shards": self.shards,
        }

    def record(self) -> dict[str, Any]:
        estimators = {estimator.name: estimator.record() for estimator in self.estimators}
        return {**self.settings(), "estimators": estimators, "generator_version": self.generator_version}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Request:
        return cls(
            parse_scenario(record["scenario"], solved=True),
            record["seed"],
            tuple(record["n"]),
            record["reps"],
            tuple(Estimator.from_record(name, record["estimators"][name]) for name in record["methods"]),
            record["target_mcse"],
            record["max_reps"],
            record["shards"],
            record["generator_version"],
        )
