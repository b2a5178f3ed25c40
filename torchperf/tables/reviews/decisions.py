"""How scores become decisions, and how good those are."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from torchperf.errors import InputError
from torchperf.responses.rows import Preference
from torchperf.tables.features.labels import Outcome
from torchperf.tables.features.policy import Policy
from torchperf.tables.features.roles import Roles
from torchperf.tables.io.table import Table


@dataclass(frozen=True)
class Losses:
    """Of some decisions. The loss and the cost are per row with an outcome, and None if there is none."""

    accepted: float
    brier: float | None
    cost: float | None


class Rule(NamedTuple):
    """A score exactly at the cutoff is accepted."""

    cutoff: float
    wants: Preference
    policy: Policy = Policy()

    def margins(self, scores: np.ndarray) -> np.ndarray:
        """By how much each is rejected."""
        return (scores - self.cutoff) * (1 if self.wants == "low" else -1)

    def scores(self, margins: np.ndarray) -> np.ndarray:
        return self.cutoff + margins * (1 if self.wants == "low" else -1)

    def costs(self, margins: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Of each decision, where scores are the probability of label 1. NaN where y is."""
        false_positive, false_negative = self.policy.costs
        return np.where((margins > 0) == (self.wants == "low"), false_positive * (1 - y), false_negative * y)

    def losses(self, margins: np.ndarray, y: np.ndarray) -> Losses:
        accepted = float((margins <= 0).mean())
        if np.isnan(y).all():
            return Losses(accepted, None, None)
        brier = np.nanmean(np.square(self.scores(margins) - y))
        return Losses(accepted, float(brier), float(np.nanmean(self.costs(margins, y))))


def outcomes_of(
    table: Table, target: str, scores: np.ndarray, roles: dict[str, Any]
) -> tuple[Outcome, np.ndarray]:
    """Of two classes, label 1 is the one that high scores go with, unless another is stated."""
    stated = Roles(**roles)
    outcome = Outcome.fit(table, table.find(target), stated, None)[0]
    y = outcome.read(table, stated.na)[0]
    if outcome.task == "multiclass":
        raise InputError(
            f"{target!r} has more than two classes. List those that a high score predicts in --positive."
        )
    both = ~np.isnan(y + scores)
    if outcome.classes and not stated.positive and both.sum() > 1 and np.cov(scores[both], y[both])[0, 1] < 0:
        return outcomes_of(table, target, scores, roles | {"positive": outcome.classes[0]})
    return outcome, y
