"""The one-dimensional example behind the paper's figures."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchperf.core.randomness import stream
from torchperf.core.samples import Sample
from torchperf.errors import InputError, whole_number
from torchperf.optim.search import Search
from torchperf.spaces import Box, Space


class _Loss(nn.Module):
    def __init__(self, c: Sequence[float]) -> None:
        super().__init__()
        self.c, self.theta = tuple(c), nn.Parameter(torch.zeros(1, device="cpu"))

    def forward(self, z: Tensor) -> Tensor:
        return _loss(self.c, self.theta, z)


def _loss(c: Sequence[float], theta: Tensor, z: Tensor) -> Tensor:
    return (c[0] * torch.cos(c[1] * theta) + c[2] * torch.sin(c[3] * (theta - c[4])) + 8 + z) / 16


class PaperExample:
    """Simulate the paper's example: θ in [−5, 5], z = `alpha` · θ + Uniform(−1.5, 1.5), and a rough loss.

        (c₀ cos(c₁θ) + c₂ sin(c₃(θ − c₄)) + z + 8) / 16

    The defaults of `c` and `alpha` are those of the paper's first figure. Its attributes `loss`, `space`,
    `lipschitz` (L_z) and `lipschitz_in_theta` are what a learner needs; the true sensitivity is |alpha|.
    """

    lipschitz = 1 / 16

    def __init__(self, c: Sequence[float] = (-1, 0.7, 0.3, 3, 0.5), alpha: float = 1.0) -> None:
        if len(c) != 5:
            raise InputError(f"c must hold five coefficients, not {len(c)}.")
        self.c, self.alpha = tuple(map(float, c)), float(alpha)
        self.loss, self.space = _Loss(self.c), Box(-5, 5)

    @property
    def lipschitz_in_theta(self) -> float:
        """L_θ, which a black-box bandit needs and a performative learner does not."""
        return (abs(self.c[0] * self.c[1]) + abs(self.c[2] * self.c[3])) / 16

    def sample(self, theta: Tensor, n: int, generator: torch.Generator) -> Sample:
        noise = torch.rand(whole_number("n", n), generator=generator, device=generator.device).to(theta)
        return (self.alpha * theta.detach() + 3 * noise - 1.5,)

    def estimate_risk(
        self, theta: Tensor, n: int, generator: torch.Generator, model: Tensor | None = None
    ) -> Tensor:
        """Estimate PR(θ), or DPR(θ, model), on `n` rows, differentiably through the data too."""
        (z,) = self.sample(torch.zeros_like(theta), n, generator)
        return _loss(self.c, theta if model is None else model, z + self.alpha * theta).mean()

    def risks(self, thetas: Tensor) -> Tensor:
        """Compute the (K,) performative risks of (K, 1) models, differentiably."""
        return _loss(self.c, thetas[:, 0], self.alpha * thetas[:, 0])

    def risk(self, theta: Tensor) -> float:
        return float(self.risks(theta.detach().cpu().double()[None]))

    def optimal_risk(self, space: Space) -> float:
        start, search = torch.zeros(1, dtype=torch.float64, device="cpu"), Search(candidates=4096, rate=0.002)
        return float(search.minimize(self.risks, space, start, stream(0, "optimum")).value)

    def settings(self) -> dict[str, Any]:
        return {"c": self.c, "alpha": self.alpha}
