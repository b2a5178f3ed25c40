"""How a model's probability becomes a decision, and what the two errors cost."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from torchperf.errors import InputError, optional, positive, probability

if TYPE_CHECKING:  # `campaign status` needs this module, and no torch
    from torch import Tensor

Task = Literal["binary", "multiclass", "regression"]

_FEW = 0.25  # of the rarer class's share: with fewer predictions of it, the cutoff is worth a note


def task_of(classes: Sequence[str]) -> Task:
    return "binary" if len(classes) == 2 else "multiclass" if classes else "regression"


@dataclass(frozen=True)
class Policy:
    """What a user has stated. With either cost, the model is trained to decide; the other is then 1."""

    cutoff: float | None = None
    false_positive_cost: float | None = None
    false_negative_cost: float | None = None

    def __post_init__(self) -> None:
        optional(probability, "--cutoff", self.cutoff)
        optional(positive, "--false-positive-cost", self.false_positive_cost)
        optional(positive, "--false-negative-cost", self.false_negative_cost)
        probability("The cutoff that those costs imply", self.probability)

    @property
    def decides(self) -> bool:
        return self.false_positive_cost is not None or self.false_negative_cost is not None

    @property
    def probability(self) -> float:
        """The probability above which label 1 is predicted: as given, else the cheapest on average."""
        return self.cutoff or self.costs[0] / sum(self.costs)

    @property
    def threshold(self) -> float:
        """The score, in log-odds, above which label 1 is predicted."""
        return math.log(self.probability / (1 - self.probability))

    def risk_name(self, task: Task) -> str:
        binary = "cost of errors per row" if self.decides else "Brier loss"
        return {"binary": binary, "multiclass": "log loss", "regression": "squared error over variance"}[task]

    def check(self, task: Task) -> None:
        if task != "binary" and self != Policy():
            raise InputError(
                "A cutoff and the costs of errors need a target of two classes. Leave those flags out, or "
                "list the classes of label 1 in --positive."
            )

    def notes(self, scores: "Tensor", y: "Tensor") -> list[str]:
        """Note how often the starting model predicts label 1, if a policy is stated or that is lopsided."""
        predicted, actual = float((scores > self.threshold).float().mean()), float(y.mean())
        lopsided = predicted < _FEW * actual or 1 - predicted < _FEW * (1 - actual)
        if self == Policy() and not lopsided:
            return []
        advice = ". --cutoff, --false-positive-cost and --false-negative-cost change that" if lopsided else ""
        return [
            f"at a cutoff of {self.probability:.3g}, the first model predicts label 1 for {predicted:.1%} "
            f"of the history, where {actual:.1%} have it{advice}"
        ]

    @property
    def costs(self) -> tuple[float, float]:
        return self.false_positive_cost or 1.0, self.false_negative_cost or 1.0
