"""Regression whose labels shift with the model."""

import torch
from torch import Tensor

from torchperf.core.devices import send
from torchperf.core.randomness import normal
from torchperf.core.samples import Sample
from torchperf.spaces import Space


class ShiftingLabels:
    """x ~ N(0, diag(variances)) and y = β·x + μ·θ + noise, for the squared error of θ·x (Miller et al. 2021).

    PR(θ) = (θ − β)ᵀΣ(θ − β) + (μ·θ)² + noise². Retraining settles at β; the optimum gives up some fit for a
    smaller shift.
    """

    def __init__(self, variances: Tensor, truth: Tensor, shift: Tensor, noise: float) -> None:
        self._variances, self.stable, self._shift, self._noise = variances, truth, shift, noise
        self.optimum = torch.linalg.solve(variances.diag() + shift.outer(shift), variances * truth)

    def sample(self, theta: Tensor, n: int, generator: torch.Generator) -> Sample:
        return self._draw(theta.detach(), n, generator)

    def estimate_risk(self, theta: Tensor, n: int, generator: torch.Generator) -> Tensor:
        x, y = self._draw(theta, n, generator)
        return (x @ theta - y).square().mean()

    def risk(self, theta: Tensor) -> float:
        theta = theta.detach().cpu().double()
        misfit = (self._variances * (theta - self.stable).square()).sum()
        return float(misfit + (self._shift * theta).sum().square()) + self._noise**2

    def optimal_risk(self, space: Space) -> float:
        return self.risk(space.project(self.optimum))

    def _draw(self, theta: Tensor, n: int, generator: torch.Generator) -> Sample:
        deviations, truth, shift = (
            send(part, theta) for part in (self._variances.sqrt(), self.stable, self._shift)
        )
        x = normal((n, len(theta)), theta, generator) * deviations
        return x, x @ truth + shift @ theta + self._noise * normal((n,), theta, generator)
