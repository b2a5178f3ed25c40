"""Projected Adam steps for a batch of independent points."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchperf.core.devices import send
from torchperf.spaces import Ball, Space

LARGEST_ROTATION = 512  # beyond this many dimensions, the eigenvectors cost more than they save

_MOMENTUM = 0.9  # β₁, as in Kingma and Ba (2015)
_TURN_EVERY = 20  # steps between eigendecompositions, each of which costs several steps
_AXES_MEMORY = 0.99  # of the gradients' covariance at each step, so that the axes span about a search


class Moments(NamedTuple):
    """Adam's running means of the gradient and of its square."""

    mean: Tensor
    square: Tensor

    def updated(self, gradient: Tensor, forgetting: float) -> "Moments":
        """Update both running means with a gradient. `forgetting` is 1 − β₂."""
        return Moments(
            self.mean.lerp(gradient, 1 - _MOMENTUM), self.square.lerp(gradient.square(), forgetting)
        )

    def corrections(self, steps: int, forgetting: float) -> tuple[float, Tensor]:
        """Give Adam's two divisors of `mean`: its bias correction, and the gradient's root mean square."""
        return 1 - _MOMENTUM**steps, (self.square / (1 - (1 - forgetting) ** steps)).sqrt()


class Adam:
    """Take Adam steps, projected in Adam's own metric so that resting points on the boundary are minima."""

    _forgetting = 0.01  # a search has only about a hundred steps
    _floor = 1e-3  # on a coordinate's size, as a share of the mean: it keeps the projection well conditioned

    def __init__(self, space: Space, thetas: Tensor) -> None:
        self._space, self._scale, self._steps = space, space.scale(thetas[0]), 0
        self._moments = Moments(torch.zeros_like(thetas), torch.zeros_like(thetas))

    def step(self, thetas: Tensor, gradient: Tensor, rate: float) -> Tensor:
        self._steps, self._moments = self._steps + 1, self._moments.updated(gradient, self._forgetting)
        bias, size = self._moments.corrections(self._steps, self._forgetting)
        size = size + self._floor * size.mean(-1, keepdim=True) + 1e-20
        moved = thetas - rate / bias * self._scale * self._moments.mean / size
        return self._space.project(moved, metric=size / self._scale.clamp_min(1e-12))


class RotatedAdam(Adam):
    """Run Adam along the principal axes of recent gradients, so stiff directions do not slow flat ones.

    A ball looks the same along any axes, which keeps the projection exact.
    """

    _forgetting, _floor = 0.05, 1e-2  # the sizes are only rough after each turn of the axes

    def __init__(self, ball: Ball, thetas: Tensor) -> None:
        super().__init__(Ball(ball.radius), thetas)
        models, dimension = thetas.shape
        self._center = send(ball.center, thetas)
        self._axes = torch.eye(dimension, dtype=thetas.dtype, device=thetas.device).expand(models, -1, -1)
        self._covariance = thetas.new_zeros(models, dimension, dimension)

    def step(self, thetas: Tensor, gradient: Tensor, rate: float) -> Tensor:
        self._covariance.baddbmm_(gradient[..., None], gradient[:, None], beta=_AXES_MEMORY)
        if self._steps % _TURN_EVERY == _TURN_EVERY // 2 - 1:
            self._turn()
        offset, gradient = (torch.stack([thetas - self._center, gradient], 1) @ self._axes).unbind(1)
        return self._center + (super().step(offset, gradient, rate)[:, None] @ self._axes.mT)[:, 0]

    def _turn(self) -> None:
        # Rescaled and shifted, because an eigensolver can fail on tiny matrices of low rank.
        scaled = self._covariance / self._covariance.amax((1, 2), keepdim=True).clamp_min(1e-30)
        diagonal = scaled.diagonal(dim1=1, dim2=2)
        diagonal += torch.linspace(1e-6, 2e-6, scaled.shape[1], dtype=scaled.dtype, device=scaled.device)
        axes = torch.linalg.eigh(scaled).eigenvectors if scaled.is_cpu else _track(scaled, self._axes)
        change, self._axes = self._axes.mT @ axes, axes
        mean, square = (part[:, None] for part in self._moments)
        self._moments = Moments((mean @ change)[:, 0], (square @ change.square())[:, 0])


def _track(covariance: Tensor, axes: Tensor) -> Tensor:
    """Turn the axes towards the eigenvectors by orthogonal iteration. On a GPU, `eigh` waits for the host."""
    for _ in range(3):
        image = covariance @ axes
        order = (axes * image).sum(1, keepdim=True).argsort(2, descending=True)
        axes = torch.linalg.qr(image.gather(2, order.expand_as(image))).Q
    return axes


def adam_for(space: Space, thetas: Tensor, rotate: bool) -> Adam:
    if rotate and isinstance(space, Ball) and thetas.shape[1] <= LARGEST_ROTATION:
        return RotatedAdam(space, thetas)
    return Adam(space, thetas)
