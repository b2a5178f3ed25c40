"""The activations that the tuned path knows, each with its derivative."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

_aten = torch.ops.aten

Formula = tuple[str, float]
"""The name by which the GPU's kernel knows an activation, and its one constant."""


@dataclass(frozen=True)
class Activation:
    forward: Callable[[Tensor], Tensor]
    backward: Callable[[Tensor, Tensor, Tensor], Tensor]  # (upstream, kept, out) -> the gradient in the input
    in_place: Callable[[Tensor], Tensor] | None = None  # if given, `kept` is the output; else the input
    rounded: "Activation | None" = None  # a twice differentiable stand-in, if this one has a kink
    steepest: float = 1.0  # at least its greatest slope
    formula: Formula | None = None


def _softplus(beta: float, threshold: float) -> Activation:
    return Activation(
        lambda x: functional.softplus(x, beta, threshold),
        lambda g, x, out: _aten.softplus_backward.grad_input(g, x, beta, threshold, grad_input=out),
        formula=("softplus", float(beta)) if beta > 0 and threshold >= 20 else None,  # which is then exact
    )


def _rounded_kink(slope: float, sharpness: float = 16.0) -> Activation:
    if not slope:
        return _softplus(sharpness, 20)
    return Activation(
        lambda x: functional.softplus(x, sharpness).lerp(x, slope),
        lambda g, x, out: torch.lerp(_aten.softplus_backward.default(g, x, sharpness, 20), g, slope, out=out),
    )


SIGMOID = Activation(
    torch.sigmoid,
    lambda g, y, out: _aten.sigmoid_backward.grad_input(g, y, grad_input=out),
    torch.sigmoid_,
    steepest=0.25,
    formula=("sigmoid", 0.0),
)
TANH = Activation(
    torch.tanh,
    lambda g, y, out: _aten.tanh_backward.grad_input(g, y, grad_input=out),
    torch.tanh_,
    formula=("tanh", 0.0),
)
RELU = Activation(
    torch.relu,
    lambda g, y, out: _aten.threshold_backward.grad_input(g, y, 0, grad_input=out),
    torch.relu_,
    _rounded_kink(0.0),
    formula=("relu", 0.0),
)

ACTIVATIONS: dict[type[nn.Module], Callable[[Any], Activation]] = {
    nn.Sigmoid: lambda _: SIGMOID,
    nn.Tanh: lambda _: TANH,
    nn.ReLU: lambda _: RELU,
    nn.SiLU: lambda _: Activation(
        functional.silu,
        lambda g, x, out: _aten.silu_backward.grad_input(g, x, grad_input=out),
        steepest=1.1,
        formula=("silu", 0.0),
    ),
    nn.GELU: lambda m: Activation(
        lambda x: functional.gelu(x, approximate=m.approximate),
        lambda g, x, out: _aten.gelu_backward.grad_input(  # which alone does not broadcast
            g.expand_as(x).contiguous(), x, approximate=m.approximate, grad_input=out
        ),
        steepest=1.13,
        formula=("gelu", 0.0) if m.approximate == "none" else None,
    ),
    nn.Softplus: lambda m: _softplus(m.beta, m.threshold),
    nn.LeakyReLU: lambda m: Activation(
        lambda x: functional.leaky_relu(x, m.negative_slope),
        lambda g, x, out: _aten.leaky_relu_backward.grad_input(g, x, m.negative_slope, False, grad_input=out),
        rounded=_rounded_kink(m.negative_slope),
        steepest=max(1.0, abs(m.negative_slope)),
        formula=("leaky_relu", float(m.negative_slope)),
    ),
    nn.ELU: lambda m: Activation(
        lambda x: functional.elu(x, m.alpha),
        lambda g, x, out: _aten.elu_backward.grad_input(g, m.alpha, 1, 1, False, x, grad_input=out),
        steepest=max(1.0, abs(m.alpha)),
        formula=("elu", float(m.alpha)),
    ),
}
KINKED = (nn.ReLU, nn.LeakyReLU)


def with_rounded_kinks(module: nn.Module) -> nn.Module:
    """Make each ReLU layer of a private module twice differentiable, in place."""
    for part in module.modules():
        if type(part) in KINKED and (rounded := ACTIVATIONS[type(part)](part).rounded):
            vars(part)["forward"] = rounded.forward
    return module
