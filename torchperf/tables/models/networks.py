"""The networks that are built for a table: a perceptron, on the features as they are or on soft steps."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from torch import Tensor, nn

from torchperf.core.networks import linear, perceptron

Numbers = Literal["plain", "steps"]

_STEPS = 8  # for each numeric column
_TAIL = 0.01  # of a column's values, which lie beyond the last step at each end
_SHARPNESS = 1.2  # a step's slope, per width of its bin. Neighbours overlap, so their sum is no staircase
_LARGEST_LAYER = 100_000  # weights. A wide table gets fewer steps, since every response passes through them
_FLAG = 2.0  # the slope that takes an indicator to about 0 or 1


@dataclass(frozen=True)
class Architecture:
    hidden: tuple[int, ...]
    activation: str
    numbers: Numbers = "plain"

    def holding(self, weights: Mapping[str, Tensor], features: int, outputs: int) -> nn.Sequential:
        """Build this architecture's network, and load a `state_dict` into it."""
        is_stepped = self.numbers == "steps"
        width = len(weights["0.bias"]) if is_stepped else features
        network = perceptron(width, self.hidden, self.activation, torch.Generator(), outputs)
        if is_stepped:
            network = behind(_frozen(torch.zeros(width, features), torch.zeros(width)), network)
        network.load_state_dict(weights)
        return network

    def __str__(self) -> str:
        units = f"{' + '.join(map(str, self.hidden))} {self.activation} units" if self.hidden else "linear"
        return f"{units}, on {'soft steps of each number' if self.numbers == 'steps' else 'plain numbers'}"


def soft_steps(x: Tensor, present: Tensor, numeric: Collection[int]) -> nn.Sequential:
    """Build a fixed layer that cuts each numeric feature at its quantiles, as a tree would, but smoothly.

    It lets a small network bend where the rows are dense, and ignore how far out an outlier lies.
    """
    features, weights, biases = x.shape[1], [], []
    room = (_LARGEST_LAYER // features - features + len(numeric)) // max(1, len(numeric))
    levels = np.linspace(_TAIL, 1 - _TAIL, 1 + min(max(room, 1), _STEPS))
    for index, unit in enumerate(torch.eye(features)):
        values = x[present[:, index], index].cpu().numpy()
        if index not in numeric or len(values) == 0 or np.ptp(values) == 0:
            slopes, centres = np.array([_FLAG]), np.zeros(1)
        else:
            edges = np.unique(np.quantile(values, levels, method="nearest"))
            edges = edges if len(edges) > 1 else np.array([values.min(), values.max()])
            slopes, centres = _SHARPNESS / np.diff(edges), (edges[1:] + edges[:-1]) / 2
        weights.append(torch.tensor(slopes).float().outer(unit))
        biases.append(torch.tensor(-slopes * centres).float())
    return _frozen(torch.cat(weights), torch.cat(biases)).to(x)


def behind(first: nn.Sequential, rest: nn.Sequential) -> nn.Sequential:
    """Join two networks into one flat stack, which is what the evaluator is fastest on."""
    return nn.Sequential(*first, *rest)


def _frozen(weight: Tensor, bias: Tensor) -> nn.Sequential:
    return nn.Sequential(linear(weight, bias).requires_grad_(False), nn.Tanh())
