"""What all bounds share."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn

from torchperf.bounds.guarantee import Guarantee
from torchperf.errors import InputError
from torchperf.evaluation.flat import live_theta


class ConfidenceBounds(nn.Module, ABC):
    """Bound the performative risk from below and above, by PR_LB and PR_UB.

    `a & b` is the tighter of two on each side. It holds whenever both do.
    """

    guarantee: Guarantee
    loss_range: tuple[float, float] = (-math.inf, math.inf)

    @abstractmethod
    def forward(self, thetas: Tensor) -> tuple[Tensor, Tensor]:
        """Compute the (K,) lower and upper bounds, PR_LB and PR_UB, of (K, d) models."""

    def lower(self, thetas: Tensor) -> Tensor:
        return self(thetas)[0]

    def upper(self, thetas: Tensor) -> Tensor:
        return self(thetas)[1]

    def __and__(self, other: "ConfidenceBounds") -> "LiveBounds":
        return _Intersection(self, other) if isinstance(other, ConfidenceBounds) else NotImplemented

    def _unclipped(self, thetas: Tensor) -> tuple[Tensor, Tensor]:
        """Compute the bounds of (K, d) models without clipping them to `loss_range`."""
        return self.forward(thetas)

    def _check_module(self, module: nn.Module, dimension: int) -> None:
        """Refuse a live module, with this many trainable weights, that these bounds are not about."""


class LiveBounds(ConfidenceBounds):
    """Bound the performative risk of (K, d) models, or of a live module: one that is being trained.

    For a module they give two scalars whose `backward()` reaches its trainable parameters. Nothing else of
    the module is read. Where such a scalar is clipped to `loss_range` it keeps the gradient of the unclipped
    bound (a straight-through gradient), so that an optimiser does not stall there.
    """

    def __call__(self, thetas: Tensor | nn.Module) -> tuple[Tensor, Tensor]:
        if not isinstance(thetas, nn.Module):
            return super().__call__(thetas)
        theta = live_theta(thetas)
        self._check_module(thetas, len(theta))
        lower, upper = self._unclipped(theta[None])
        return _straight_through(lower[0], self.loss_range), _straight_through(upper[0], self.loss_range)

    def lower(self, thetas: Tensor | nn.Module) -> Tensor:
        """Give PR_LB: (K,) for (K, d) `thetas`, or for a module a scalar whose gradient reaches it."""
        return self(thetas)[0]

    def upper(self, thetas: Tensor | nn.Module) -> Tensor:
        """Give PR_UB: (K,) for (K, d) `thetas`, or for a module a scalar whose gradient reaches it."""
        return self(thetas)[1]


class _Intersection(LiveBounds):
    def __init__(self, first: ConfidenceBounds, second: ConfidenceBounds) -> None:
        super().__init__()
        self.first, self.second, self.guarantee = first, second, first.guarantee & second.guarantee
        lows, highs = zip(first.loss_range, second.loss_range, strict=True)
        self.loss_range = max(lows), min(highs)

    def forward(self, thetas: Tensor) -> tuple[Tensor, Tensor]:
        return tighter(self.first(thetas), self.second(thetas))

    def _unclipped(self, thetas: Tensor) -> tuple[Tensor, Tensor]:
        return tighter(self.first._unclipped(thetas), self.second._unclipped(thetas))

    def _check_module(self, module: nn.Module, dimension: int) -> None:
        self.first._check_module(module, dimension)
        self.second._check_module(module, dimension)


def _straight_through(bound: Tensor, loss_range: tuple[float, float]) -> Tensor:
    """Clip `bound` to the range with a straight-through gradient: that of the unclipped bound."""
    fixed = bound.detach()
    return fixed.clamp(*loss_range) + (bound - fixed).nan_to_num(0.0)  # an infinite bound less itself is NaN


def tighter(first: tuple[Tensor, Tensor], second: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
    return first[0].maximum(second[0]), first[1].minimum(second[1])


def per_model(name: str, values: Tensor | float, deployed: Tensor) -> Tensor:
    """Broadcast a number, or check one number per deployed model, to an (S,) tensor."""
    vector = torch.as_tensor(values, dtype=deployed.dtype, device=deployed.device)
    if vector.shape not in ((), (len(deployed),)):
        raise InputError(
            f"There are {len(deployed)} deployed models, but {name} has shape {tuple(vector.shape)}."
        )
    return vector.expand(len(deployed))
