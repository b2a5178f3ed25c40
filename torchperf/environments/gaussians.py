"""Gaussian data whose means follow the model."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchperf.core.devices import send
from torchperf.core.randomness import normal
from torchperf.core.samples import Sample
from torchperf.evaluation import DPR
from torchperf.spaces import Space


class Gaussians:
    """A mixture of spherical Gaussians, with a performative risk that is known in closed form.

    Args:
        means: (d,) -> (components, m), differentiable.
        risk: (d,) -> PR.
        optimum: (d,) the minimiser of PR over the scenario's space.
    """

    def __init__(
        self,
        loss: nn.Module,
        means: Callable[[Tensor], Tensor],
        risk: Callable[[Tensor], Tensor],
        optimum: Tensor,
        deviations: Sequence[float] = (1.0,),
        weights: Sequence[float] = (1.0,),
    ) -> None:
        self._dpr, self._means, self._risk, self.optimum = DPR(loss), means, risk, optimum
        self._deviations, self._weights = (torch.tensor(part, device="cpu") for part in (deviations, weights))

    def sample(self, theta: Tensor, n: int, generator: torch.Generator) -> Sample:
        return self._draw(theta.detach(), n, generator)

    def estimate_risk(self, theta: Tensor, n: int, generator: torch.Generator) -> Tensor:
        return self._dpr(theta[None], [self._draw(theta, n, generator)]).sum()

    def risk(self, theta: Tensor) -> float:
        return float(self._risk(theta.detach().cpu().double()))

    def optimal_risk(self, space: Space) -> float:
        return self.risk(space.project(self.optimum))

    def settings(self) -> dict[str, Any]:
        return {"components": len(self._weights)}

    def _draw(self, theta: Tensor, n: int, generator: torch.Generator) -> Sample:
        means, chosen = self._means(theta), torch.multinomial(self._weights, n, True, generator=generator)
        noise = normal((n, means.shape[1]), theta, generator) * send(self._deviations[chosen, None], theta)
        return (means.index_select(0, send(chosen, theta)) + noise,)
