"""What a report is made from, whether it came from a campaign or from a simulation."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchperf.evaluation.predictor import log_odds
from torchperf.responses.logs.selection import Selection, is_known
from torchperf.responses.rows import Preference
from torchperf.responses.stages.legal import LegalValues
from torchperf.tables.features.groups import Groups, members
from torchperf.tables.findings import Findings, Gamed
from torchperf.tables.models.model import TableModel


class People(NamedTuple):
    x: Tensor
    y: Tensor  # NaN where the outcome is not known
    groups: Groups


class Scored(NamedTuple):
    """People with the scores that they got, perhaps from several models in turn."""

    parts: tuple[People, ...]
    scores: np.ndarray  # the log-odds of the last class, or a standardised number
    y: np.ndarray
    chances: np.ndarray  # that such a person's outcome is known

    @classmethod
    def of(cls, parts: Sequence[tuple[TableModel, People]]) -> "Scored":
        scores = [log_odds(model.outputs(people.x)) for model, people in parts]
        labels = [people.y for _, people in parts]
        chances = [Selection.of(own, y).chance(own) for own, y in zip(scores, labels, strict=True)]
        columns = (torch.cat(each).double().numpy() for each in (scores, labels, chances))
        return cls(tuple(people for _, people in parts), *columns)

    @property
    def weights(self) -> np.ndarray:
        """How many people each one with an outcome stands for."""
        return np.where(np.isnan(self.y), 0.0, 1 / self.chances.clip(min=1e-6))

    @property
    def is_one_sided(self) -> bool:
        """Whether, under some model, those on one side of a score never had an outcome."""
        start = 0
        for people in self.parts:
            own, start = self.chances[start : start + len(people.y)], start + len(people.y)
            if is_known(people.y).any() and own.min() == 0:
                return True
        return False

    def members(self, column: str) -> np.ndarray:
        return np.concatenate([members(each.groups, column, len(each.y)) for each in self.parts])


class Hold(NamedTuple):
    """A model's risk, from one time step to another."""

    start: int
    end: int
    risk: float
    lower: float = np.nan
    upper: float = np.nan


@dataclass(frozen=True)
class Evidence:
    findings: Findings  # those that need no rows
    model: TableModel  # that `after` had responded to
    wants: Preference
    decides: bool  # whether it is trained on the cost of errors
    gamed: Sequence[Gamed]
    shifted: Sequence[str]
    before: People | None = None  # who had not seen the model
    after: People | None = None
    judged: Scored | None = None  # the rows by which calibration and errors are judged
    judged_as: str = ""
    movable: list[int] = field(default_factory=list)
    limits: LegalValues | None = None  # that the user has put on those moves

    @property
    def threshold(self) -> float:
        """The score at which the decision changes."""
        return float(np.log(self.model.cutoff / (1 - self.model.cutoff)))

    def is_accepted(self, scores: np.ndarray) -> np.ndarray:
        return (scores > self.threshold) == (self.wants == "high")

    def deserves(self, y: np.ndarray) -> np.ndarray:
        """Flag the outcomes that are the one people want to have predicted. False where there is none."""
        is_high = y == len(self.model.classes) - 1 if self.model.classes else y > 0
        return (is_high == (self.wants == "high")) & ~np.isnan(y)
