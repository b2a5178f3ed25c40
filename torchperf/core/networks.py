"""The plain networks that the command line and the benchmarks train."""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from torchperf.errors import InputError, whole_number

ACTIVATIONS = {"tanh": nn.Tanh, "relu": nn.ReLU, "softplus": nn.Softplus, "gelu": nn.GELU, "silu": nn.SiLU}


def linear(weight: Tensor, bias: Tensor | None) -> nn.Linear:
    """Wrap these tensors in a `Linear`. It draws nothing at random and, unlike `skip_init`, skips sympy."""
    layer = nn.Linear(weight.shape[1], len(weight), bias=bias is not None, device="meta")
    layer.weight = nn.Parameter(weight)
    if bias is not None:
        layer.bias = nn.Parameter(bias)
    return layer


def perceptron(
    features: int, hidden: Sequence[int], activation: str, generator: torch.Generator, outputs: int = 1
) -> nn.Sequential:
    """Build a multilayer perceptron, initialised as torch would, but from `generator`."""
    if activation not in ACTIVATIONS:
        raise InputError(f"The activation must be one of {', '.join(ACTIVATIONS)}, not {activation!r}.")
    widths = [features, *(whole_number("A layer's width", width) for width in hidden), outputs]
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise(widths):
        weight, bias = (
            torch.empty(shape, device=generator.device).uniform_(
                -1 / math.sqrt(inputs), 1 / math.sqrt(inputs), generator=generator
            )
            for shape in ((outputs, inputs), (outputs,))
        )
        layers += [linear(weight, bias), ACTIVATIONS[activation]()]
    return nn.Sequential(*layers[:-1])
