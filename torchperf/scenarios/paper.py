"""The paper's example in three settings, and harder relatives of it in two and five dimensions."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchperf.core.randomness import spread, stream
from torchperf.environments import LocationFamily, PaperExample
from torchperf.scenarios.scenario import Scenario
from torchperf.spaces import Box
from torchperf.theory import risk_lipschitz


def _scenario(loss: nn.Module, space: Box, environment: Any, **known: float) -> Scenario:
    return Scenario(loss, space, environment, 10_000, 4, known | {"max_shift": known["sensitivity"]})


def example(c: tuple[float, ...], alpha: float, sensitivity: float) -> Scenario:
    """Build the paper's example as a scenario. `sensitivity` is the ε that a learner is given."""
    world = PaperExample(c, alpha)
    known = {"lipschitz": world.lipschitz, "sensitivity": sensitivity}
    slope = risk_lipschitz(lipschitz_in_theta=world.lipschitz_in_theta, **known)
    return _scenario(world.loss, world.space, world, risk_lipschitz=slope, **known)


def _ackley(u: Tensor) -> Tensor:
    """Evaluate the Ackley function, scaled to [0, 1] with slope at most 0.95 / √d."""
    bowl = 20 * (1 - torch.exp(-0.2 * (u.square().mean(-1) + 1e-12).sqrt()))
    return (bowl + math.e - torch.cos(2 * math.pi * u).mean(-1).exp()) / 22.4


def _rastrigin(u: Tensor) -> Tensor:
    """Evaluate the Rastrigin function, scaled to [0, 1] while |u| ≤ 6, with slope at most 1.34 / √d."""
    return (u.square() + 10 * (1 - torch.cos(2 * math.pi * u))).mean(-1) / 56


class _Landscape(nn.Module):
    """Compute 0.8 · shape(θ − z) + 0.2 · (mean z + 2) / 4. The second term rewards steering the shift."""

    def __init__(self, shape: Callable[[Tensor], Tensor], dimension: int) -> None:
        super().__init__()
        self.shape, self.theta = shape, nn.Parameter(torch.full((dimension,), -2.5, device="cpu"))

    def forward(self, z: Tensor) -> Tensor:
        return 0.8 * self.shape(self.theta - z) + 0.05 * (z.mean(-1) + 2)


def landscape(shape: Callable[[Tensor], Tensor], slope: float, dimension: int) -> Scenario:
    """Simulate z_j = c_j + 0.5 · sin(θ_{j+1} / 2) + Uniform(−0.3, 0.3) for θ in [−4, 4]^d, so ε = 0.25."""
    loss = _Landscape(shape, dimension)
    centre = torch.linspace(-0.7, 1.1, dimension, device="cpu")
    base = centre + 0.6 * spread(512, dimension, centre, stream(0, "base")) - 0.3
    environment = LocationFamily(loss, (base,), lambda thetas: 0.5 * torch.sin(thetas.roll(-1, 1) / 2))
    lipschitz = (0.8 * slope + 0.05) / math.sqrt(dimension)
    return _scenario(loss, Box(-4, 4), environment, lipschitz=lipschitz, sensitivity=0.25)


PROBLEMS: dict[str, Callable[[], Scenario]] = {
    "figure-1": lambda: example((-1, 0.7, 0.3, 3, 0.5), 1.0, 1.6),
    "figure-3": lambda: example((-3, 1, 0.9, 3, 0.5), 0.5, 1.3),
    "rough": lambda: example((-3, 1, 2, 23, 0.5), 0.05, 0.1),
    "ackley-2": lambda: landscape(_ackley, 0.95, 2),
    "rastrigin-2": lambda: landscape(_rastrigin, 1.34, 2),
    "ackley-5": lambda: landscape(_ackley, 0.95, 5),
    "rastrigin-5": lambda: landscape(_rastrigin, 1.34, 5),
}
