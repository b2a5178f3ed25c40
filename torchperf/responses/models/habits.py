"""How people differ from one who always best-responds at the same cost."""

import math
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor

from torchperf.core.devices import send
from torchperf.core.randomness import row_hashes
from torchperf.responses.models.strategies import Aim

_PLASTIC = 1.324717957244746  # its inverse powers spread points over the unit square most evenly
_Steps = TypeVar("_Steps", float, Tensor)


@dataclass(frozen=True)
class Habits:
    aim: Aim = "climb"
    idle: float = 0.0  # the share who never game
    dispersion: float = 0.0  # σ of the lognormal factor on the others' mobility
    threshold: float = 0.0  # the score that people stop at, or near which they start to bother
    step: float = 0.0  # among those who choose, the share of their gain that comes from acceptance alone
    curvature: float = 0.0  # and the log₂ of the power of an edit's way that it costs
    lag: float = 0.0  # the chance of not hearing of the model that is out, in any one time step

    def effort(self, draws: Tensor) -> Tensor:
        """(n,) each person's factor on the mobility, from their (n, 2) uniform draws. Its mean is 1."""
        normal = math.sqrt(2) * torch.erfinv(1.98 * draws[:, 1] - 0.99)  # without the last 1% of each tail
        lognormal = (self.dispersion * normal - self.dispersion**2 / 2).exp()
        return (draws[:, 0] >= self.idle) * lognormal / (1 - self.idle)


def quasi_random(n: int, like: Tensor) -> Tensor:
    """(n, 2) points of the unit square, of which every stretch is evenly spread."""
    steps = torch.tensor([_PLASTIC**-1, _PLASTIC**-2], dtype=torch.float64, device="cpu")
    return send((0.5 + torch.arange(n, device="cpu").unsqueeze(1) * steps).frac(), like)


def unaware_share(lag: float, steps: _Steps) -> _Steps:
    """The mean share of people who have yet to hear of a model, over its first so many time steps."""
    return lag * (1 - lag**steps) / ((1 - lag) * steps)


def waits(n: int) -> Tensor:
    """(n,) evenly spread draws for how long each takes to hear of a model, unrelated to `quasi_random`'s."""
    return (0.5 + torch.arange(n, device="cpu", dtype=torch.float64) * math.sqrt(2)).frac()


def draws_of(x: Tensor) -> Tensor:
    """(n, 2) uniform draws that follow from each row's values, so that its batch makes no difference.

    Equal rows in one batch are taken for different people.
    """
    hashes, repeats = row_hashes(x)
    own = torch.stack([hashes % 2**20, hashes // 2**20 % 2**20], 1).float() / 2**20
    return (own.to(x) + quasi_random(len(x), x)[repeats]).frac()
