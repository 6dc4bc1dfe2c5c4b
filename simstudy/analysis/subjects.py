"""Who is in each arm, who has a response at each visit, and what those responses are."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from simstudy.model.arrays import Bools, Floats, Ints
from simstudy.model.sample import MISSING
from simstudy.trial.data import Trial


@dataclass(frozen=True)
class Group:
    """Some of a trial's subjects."""

    responses: Ints  # [subject, visit], with the analysed visit last
    scores: Floats  # [level]

    def __len__(self) -> int:
        return len(self.responses)

    def where(self, kept: Bools) -> Group:
        return Group(self.responses[kept], self.scores)

    @property
    def completed(self) -> Bools:
        """[subject] whether there is a response at the analysed visit."""
        return self.responses[:, -1] != MISSING

    @property
    def level_counts(self) -> Ints:
        """[level] at the analysed visit."""
        return np.bincount(self.responses[self.completed, -1], minlength=len(self.scores))

    @property
    def observed(self) -> Ints:
        """[visit] the number of responses."""
        return (self.responses != MISSING).sum(axis=0)

    @property
    def left(self) -> Ints:
        """[visit] the number of subjects with no response at that visit or at any later one."""
        return np.logical_and.accumulate(self.responses[:, ::-1] == MISSING, axis=1).sum(axis=0)[::-1]

    @property
    def means(self) -> Floats:
        """[visit] the mean observed score; NaN without a response."""
        with np.errstate(invalid="ignore"):
            return np.where(self.responses == MISSING, 0, self.scores[self.responses]).sum(0) / self.observed


def by_arm(trial: Trial) -> list[Group]:
    """Everybody is one group if the treatment is not known."""
    sample = trial.sample
    responses = sample.y[:, None] if sample.earlier is None else np.c_[sample.earlier, sample.y]
    everybody = Group(responses, trial.scale.scores)
    if sample.arms is None:
        return [everybody]
    return [everybody.where(sample.arms.assigned == arm) for arm in range(len(sample.arms.names))]
