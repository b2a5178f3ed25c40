"""The activations that the tuned path knows, each with its derivative."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

_aten = torch.ops.aten


@dataclass(frozen=True)
class Activation:
    forward: Callable[[Tensor], Tensor]
    backward: Callable[[Tensor, Tensor], Tensor]  # (upstream, kept) -> the gradient in the input
    in_place: Callable[[Tensor], Tensor] | None = None  # if given, `kept` is the output; else the input
    rounded: "Activation | None" = None  # a twice differentiable stand-in, if this one has a kink


def _rounded_kink(slope: float, sharpness: float = 16.0) -> Activation:
    return Activation(
        lambda x: functional.softplus(x, sharpness).lerp(x, slope),
        lambda g, x: _aten.softplus_backward.default(g, x, sharpness, 20).lerp(g, slope),
    )


SIGMOID = Activation(torch.sigmoid, _aten.sigmoid_backward.default, torch.sigmoid_)
TANH = Activation(torch.tanh, _aten.tanh_backward.default, torch.tanh_)
RELU = Activation(
    torch.relu, lambda g, out: _aten.threshold_backward.default(g, out, 0), torch.relu_, _rounded_kink(0.0)
)

ACTIVATIONS: dict[type[nn.Module], Callable[[Any], Activation]] = {
    nn.Sigmoid: lambda _: SIGMOID,
    nn.Tanh: lambda _: TANH,
    nn.ReLU: lambda _: RELU,
    nn.SiLU: lambda _: Activation(functional.silu, _aten.silu_backward.default),
    nn.GELU: lambda m: Activation(
        lambda x: functional.gelu(x, approximate=m.approximate),
        lambda g, x: _aten.gelu_backward.default(g, x, approximate=m.approximate),
    ),
    nn.Softplus: lambda m: Activation(
        lambda x: functional.softplus(x, m.beta, m.threshold),
        lambda g, x: _aten.softplus_backward.default(g, x, m.beta, m.threshold),
    ),
    nn.LeakyReLU: lambda m: Activation(
        lambda x: functional.leaky_relu(x, m.negative_slope),
        lambda g, x: _aten.leaky_relu_backward.default(g, x, m.negative_slope, False),
        rounded=_rounded_kink(m.negative_slope),
    ),
    nn.ELU: lambda m: Activation(
        lambda x: functional.elu(x, m.alpha),
        lambda g, x: _aten.elu_backward.default(g, m.alpha, 1, 1, False, x),
    ),
}
