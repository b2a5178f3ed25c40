"""What deployed models did on their own rows, which neither trained them nor rest on any response model."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from torchperf.responses.logs.reading import FEWEST_ROWS
from torchperf.responses.risk.bounds import Assessment

CLEARLY = 3.0  # standard errors


class Trial(NamedTuple):
    """A deployed model, assessed on its own rows."""

    theta: Tensor
    assessed: Assessment

    @classmethod
    def of(cls, theta: Tensor, losses: Tensor, weights: Tensor | None = None) -> "Trial":
        """Assess θ by its rows' (n,) losses, under any weights that match the labels' present shares."""
        weights = losses.new_ones(()) if weights is None else weights / weights.mean()
        risk = (losses * weights).mean()
        return cls(theta, Assessment(risk, weights * (losses - risk), 0 * losses, losses.new_zeros(1)))

    @property
    def upper_bound(self) -> float:
        return float(self.assessed.risk + CLEARLY * self.assessed.sampling_error)

    def is_clearly_worse(self, other: "Trial") -> bool:
        own, theirs = self.assessed, other.assessed
        return bool(own.risk - theirs.risk > CLEARLY * own.sampling_error.hypot(theirs.sampling_error))


def safest(trials: Sequence[Trial]) -> Trial:
    """Give the one with the least upper bound. One with too few rows for a bound comes last."""
    return min(trials, key=lambda each: (len(each.assessed.influence) < FEWEST_ROWS, each.upper_bound))


def clearly_better(trials: Sequence[Trial]) -> Tensor | None:
    """Give the best of the earlier models whose own rows are clearly better than the latest's, if any are.

    If a model that is deployed again does clearly worse than before, the world has changed, and earlier
    trials no longer count.
    """
    current: list[Trial] = []
    for trial in trials:
        if any(each.theta.equal(trial.theta) and trial.is_clearly_worse(each) for each in current):
            current = []
        current.append(trial)
    better = [each for each in current if current[-1].is_clearly_worse(each)]
    return min(better, key=lambda each: float(each.assessed.risk)).theta if better else None
