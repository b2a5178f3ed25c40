"""Keeping to models whose risk is known to be bearable."""

import math
import numbers
from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor

from torchperf.errors import InputError, SafetyWarning, warn

_SHARES = (0.7, 0.45, 0.25, 0.12, 0.05)  # of the way to a model that fails a check, tried in its place


def backtracked(deployed: Tensor, wanted: Tensor) -> list[Tensor]:
    """List the candidates of a backtracking line search, from `wanted` towards the `deployed` model."""
    return [deployed.lerp(wanted, share) for share in _SHARES]


class RiskConstraint:
    """Enforce `max_risk`, by admitting only the models whose upper bound is at most `level`."""

    def __init__(self, max_risk: float) -> None:
        self.max_risk = max_risk
        self.level = max_risk - 1e-6 * abs(max_risk)  # a bound rounds differently from batch to batch

    @classmethod
    def of(cls, max_risk: float | None, loss_range: tuple[float, float]) -> "RiskConstraint | None":
        """Validate `max_risk` and build its constraint, or None if every model would meet it."""
        if max_risk is None:
            return None
        if isinstance(max_risk, bool) or not isinstance(max_risk, numbers.Real) or math.isnan(max_risk):
            raise InputError(f"max_risk must be a number, in the units of the loss, not {max_risk!r}.")
        if max_risk < loss_range[0]:
            raise InputError(f"max_risk is {max_risk:g}, but the loss is never below {loss_range[0]:g}.")
        return None if max_risk >= loss_range[1] else cls(float(max_risk))

    def first_of(
        self, wanted: Iterable[Tensor], deployed: Sequence[Tensor], upper: Callable[[Tensor], Tensor]
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Choose the first of the `wanted` models that qualifies, or else the safest `deployed` one.

        It also gives that model's upper bound, and the lowest upper bound of those that were wanted.
        """
        lowest = deployed[0].new_tensor(math.inf)
        for theta in wanted:
            if (bound := upper(theta)) <= self.level:
                return theta, bound, bound
            lowest = lowest.minimum(bound)
        distinct = torch.stack(list(deployed)).unique(dim=0)
        bound, index = torch.stack([upper(theta) for theta in distinct]).min(0)
        return distinct[index], bound, lowest

    def metrics(self, staying: bool) -> dict[str, float]:
        return {"safety/max_risk": self.max_risk, "safety/staying": float(staying)}

    def warn(self, kept: Tensor, lowest: Tensor) -> None:
        """Warn that no model qualifies, given the upper bound of the one kept and the lowest of any tried."""
        warn(
            f"No model is yet known to have a risk of at most max_risk={self.max_risk:g}: the lowest upper "
            f"bound found is {float(lowest.minimum(kept)):.4g}. The learner stays with the deployed model "
            f"whose bound is lowest ({float(kept):.4g}). More rows may let it move on; else raise max_risk.",
            SafetyWarning,
        )
