"""The tuned path for stacks of `Linear` layers: all models at once, with rows as the last axis."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from torchperf.evaluation.activations import ACTIVATIONS, SIGMOID, TANH, Activation
from torchperf.evaluation.flat import Layout

_INERT = (nn.Identity, nn.Dropout)  # in eval mode
_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")


def is_plain(module: nn.Module) -> bool:
    """Whether calling the module runs its class's methods and nothing else."""
    hooked = any(getattr(module, h) or getattr(nn.modules.module, f"_global{h}") for h in _HOOKS)
    return not hooked and not any(callable(getattr(type(module), name, None)) for name in vars(module))


@dataclass(frozen=True)
class Layer:
    """One layer of K models."""

    weight: Tensor  # (K, out, in)
    bias: Tensor  # (K, out, 1)
    activation: Activation | None

    def affine(self, hidden: Tensor) -> Tensor:
        """(in, n) shared rows or (K, in, n) -> (K, out, n)."""
        if hidden.ndim == 3:
            return torch.baddbmm(self.bias, self.weight, hidden)
        fused = torch.addmm(self.bias.flatten(0, 1), self.weight.flatten(0, 1), hidden)
        return fused.unflatten(0, self.weight.shape[:2])


class Stack:
    """A `Linear`, or a `Sequential` of them with activations between, that maps (n, features) rows."""

    def __init__(self, layers: list[tuple[nn.Linear, Activation | None]], layout: Layout) -> None:
        self._layers, self._layout = layers, layout
        self.features = layers[0][0].in_features
        self.width = sum(linear.out_features for linear, _ in layers)

    @classmethod
    def recognise(cls, module: nn.Module, layout: Layout) -> "Stack | None":
        """The stack that provably computes what `module` does, if there is one."""
        known = (nn.Sequential, nn.Linear, *ACTIVATIONS, *_INERT)
        if not all(type(part) in known and is_plain(part) for part in module.modules()):
            return None
        layers: list[tuple[nn.Linear, Activation | None]] = []
        for leaf in _leaves(module):
            if isinstance(leaf, nn.Linear):
                layers.append((leaf, None))
            elif layers and layers[-1][1] is None:
                layers[-1] = (layers[-1][0], ACTIVATIONS[type(leaf)](leaf))
            else:
                return None
        return cls(layers, layout) if layers else None

    def accepts(self, x: Tensor, own_x: bool) -> bool:
        return x.ndim == 2 + own_x and x.shape[-1] == self.features and x.is_floating_point()

    def bind(self, thetas: Tensor) -> list[Layer]:
        """The layers of (K, d) models."""
        pieces = self._layout.split(thetas)

        def batched(parameter: Tensor) -> Tensor:
            index = self._layout.position.get(id(parameter))
            if index is None:
                return parameter.detach().to(thetas).expand(len(thetas), *parameter.shape)
            return pieces[index]

        layers: list[Layer] = []
        for linear, activation in self._layers:
            weight = batched(linear.weight)
            bias = weight.new_zeros(weight.shape[:2]) if linear.bias is None else batched(linear.bias)
            bias = bias.unsqueeze(-1)
            if layers and (last := layers[-1]).activation is TANH:
                # tanh(a) = 2·sigmoid(2a) − 1, and a CPU computes the sigmoid several times faster.
                layers[-1] = replace(last, weight=2 * last.weight, bias=2 * last.bias, activation=SIGMOID)
                weight, bias = 2 * weight, bias - weight.sum(-1, keepdim=True)
            layers.append(Layer(weight, bias, activation))
        return layers


def run_stack(layers: list[Layer], x: Tensor) -> Tensor:
    """(n, features) shared rows, or (K, n, features) -> (K, n, outputs)."""
    hidden = x.mT
    for layer in layers:
        hidden = layer.affine(hidden)
        if layer.activation:
            hidden = layer.activation.forward(hidden)
    return hidden.mT


@torch.no_grad()
def stack_gradient(layers: list[Layer], x: Tensor) -> tuple[Tensor, Tensor]:
    """For a stack with one output: (K, n, features) -> the (K, n) outputs and their gradients in x."""
    hidden, kept = x.mT, []
    for layer in layers:
        hidden = layer.affine(hidden)
        kept.append(hidden)
        if layer.activation:
            hidden = (layer.activation.in_place or layer.activation.forward)(hidden)
    gradient = None
    for layer, value in zip(reversed(layers), reversed(kept), strict=True):
        if layer.activation:
            gradient = layer.activation.backward(
                torch.ones_like(value) if gradient is None else gradient, value
            )
        weight = layer.weight.mT
        gradient = weight.expand(-1, -1, x.shape[1]) if gradient is None else torch.bmm(weight, gradient)
    assert gradient is not None
    return hidden.squeeze(1), gradient.mT


def _leaves(module: nn.Module) -> Iterator[nn.Module]:
    if isinstance(module, nn.Sequential):
        for layer in module:
            yield from _leaves(layer)
    elif not isinstance(module, _INERT):
        yield module
