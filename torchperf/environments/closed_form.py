"""Synthetic data whose performative risk and optimum are known in closed form."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from torchperf.core.devices import send
from torchperf.core.randomness import normal
from torchperf.core.samples import Sample
from torchperf.evaluation import DPR
from torchperf.spaces import Space

Draw = Callable[[Tensor, int, torch.Generator], Sample]
"""As `sample`, but differentiable in θ."""


class ClosedForm:
    """Simulate data whose `risk`, from a (d,) model to PR, and `optimum` in the space are known exactly."""

    def __init__(
        self, loss: nn.Module, draw: Draw, risk: Callable[[Tensor], Tensor], optimum: Tensor
    ) -> None:
        self._dpr, self._draw, self._risk, self.optimum = DPR(loss), draw, risk, optimum

    def sample(self, theta: Tensor, n: int, generator: torch.Generator) -> Sample:
        return self._draw(theta.detach(), n, generator)

    def estimate_risk(
        self, theta: Tensor, n: int, generator: torch.Generator, model: Tensor | None = None
    ) -> Tensor:
        return self._dpr((theta if model is None else model)[None], [self._draw(theta, n, generator)]).sum()

    def risk(self, theta: Tensor) -> float:
        return float(self._risk(theta.detach().cpu().double()))

    def optimal_risk(self, space: Space) -> float:
        return self.risk(space.project(self.optimum))


def gaussians(
    means: Callable[[Tensor], Tensor], deviations: Sequence[float] = (1.0,), weights: Sequence[float] = (1.0,)
) -> Draw:
    """Build a sampler of a mixture of spherical Gaussians, whose `means` map θ to (components, m)."""
    spreads, shares = (torch.tensor(part, device="cpu") for part in (deviations, weights))

    def draw(theta: Tensor, n: int, generator: torch.Generator) -> Sample:
        centres, chosen = means(theta), torch.multinomial(shares, n, True, generator=generator)
        noise = normal((n, centres.shape[1]), theta, generator) * send(spreads[chosen, None], theta)
        return (centres.index_select(0, send(chosen, theta)) + noise,)

    return draw
