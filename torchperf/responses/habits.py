"""How people differ from one who always best-responds at the same cost."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchperf.core.devices import send
from torchperf.responses.strategies import Aim

_PLASTIC = 1.324717957244746  # its inverse powers spread points over the unit square most evenly


@dataclass(frozen=True)
class Habits:
    aim: Aim = "climb"
    idle: float = 0.0  # the share who never game
    dispersion: float = 0.0  # σ of the lognormal factor on the others' mobility
    threshold: float = 0.0  # the score that people stop at, or near which they start to bother

    def effort(self, luck: Tensor) -> Tensor:
        return effort(luck, luck.new_full((), self.idle), luck.new_full((), self.dispersion**2))


def effort(luck: Tensor, idle: Tensor, variance: Tensor) -> Tensor:
    """(n,) each person's factor on the mobility, from their (n, 2) luck. Its mean is 1."""
    normal = math.sqrt(2) * torch.erfinv(1.98 * luck[:, 1] - 0.99)  # without the last 1% of each tail
    return (luck[:, 0] >= idle) * (variance.sqrt() * normal - variance / 2).exp() / (1 - idle)


def luck(n: int, like: Tensor) -> Tensor:
    """(n, 2) points of the unit square, of which every stretch is evenly spread."""
    steps = torch.tensor([_PLASTIC**-1, _PLASTIC**-2], dtype=torch.float64, device="cpu")
    return send((0.5 + torch.arange(n, device="cpu").unsqueeze(1) * steps).frac(), like)
