"""The layers of K models at once, with rows as the last axis so that every operation vectorises."""

from collections.abc import Callable, Sequence
from itertools import zip_longest
from typing import NamedTuple

import torch
from torch import Tensor

from torchperf.evaluation.kernel.activations import Activation

Slopes = Callable[[Tensor], tuple[Tensor, Tensor]]
"""(K, features, n) rows -> their (K, 1, n) scores and the gradients of those."""


class Layer(NamedTuple):
    weight: Tensor  # (K, out, in)
    bias: Tensor | None  # (K, out, 1)
    activation: Activation | None

    def output(self, kept: Tensor) -> Tensor:
        """Recover the layer's output from what `trace` kept of it."""
        return self.activation.forward(kept) if self.activation and not self.activation.in_place else kept


def parameters_of(layers: Sequence[Layer]) -> list[Tensor]:
    """Give each layer's weight and then its bias."""
    return [tensor for layer in layers for tensor in (layer.weight, layer.bias) if tensor is not None]


def layers_of(activations: Sequence[Activation | None], parameters: Sequence[Tensor]) -> list[Layer]:
    """Undo `parameters_of`, for layers that all have a bias."""
    return list(map(Layer, parameters[::2], parameters[1::2], activations))


def run_layers(layers: Sequence[Layer], hidden: Tensor) -> Tensor:
    """Map (features, n) shared rows or (K, features, n) to (K, outputs, n), differentiably to any order."""
    for weight, bias, activation in layers:
        assert bias is not None
        hidden = torch.baddbmm(bias, weight, hidden) if hidden.ndim == 3 else _fused(weight, bias, hidden)
        if activation:
            hidden = activation.forward(hidden)
    return hidden


def thread_shares(tensor: Tensor) -> int:
    """Count the parts to split the first axis into: the CPU's threads if they divide it evenly, else 1."""
    return threads if tensor.is_cpu and len(tensor) % (threads := torch.get_num_threads()) == 0 else 1


def _fused(weight: Tensor, bias: Tensor, x: Tensor) -> Tensor:
    """Apply all models' layer to shared rows in one product, or on a CPU one per thread's share of them.

    Left to itself BLAS would divide the rows among threads, and the operations that follow divide the models.
    """
    (models, outputs, features), threads = weight.shape, thread_shares(weight)
    if threads > 1:
        shares = (bias.reshape(threads, -1, 1), weight.reshape(threads, -1, features))
        product = torch.baddbmm(*shares, x.expand(threads, -1, -1))
    else:  # column-major weights get their gradient in that layout, which is faster for a wide layer
        matrix = weight.flatten(0, 1)
        product = torch.addmm(
            bias.flatten(0, 1), matrix.T.contiguous().T if len(matrix) > features else matrix, x
        )
    return product.view(models, outputs, -1)


def trace(
    layers: Sequence[Layer], hidden: Tensor, room: Sequence[Tensor] = ()
) -> tuple[Tensor, list[Tensor]]:
    """Run (K, features, n) rows forward, in place and outside autograd, keeping what the backward needs.

    The first layers write into `room`, if there is any.
    """
    kept = []
    for (weight, bias, activation), out in zip_longest(layers, room):
        hidden = torch.bmm(weight, hidden, out=out)
        kept.append(hidden if bias is None else hidden.add_(bias))
        if activation:
            hidden = (activation.in_place or activation.forward)(hidden)
    return hidden, kept


def room_for(layers: Sequence[Layer], rows: int) -> list[Tensor]:
    """Allocate an empty (K, out, rows) tensor for each layer."""
    return [layer.weight.new_empty(*layer.weight.shape[:2], rows) for layer in layers]


def input_slopes(layers: Sequence[Layer]) -> Slopes:
    """Build a map from (K, features, n) rows to a single output and its input gradient, outside autograd."""
    layers = [Layer(w.detach(), b if b is None else b.detach(), f) for w, b, f in layers]
    backwards = [(layer.weight.mT, layer.activation) for layer in reversed(layers)]

    def slopes(x: Tensor) -> tuple[Tensor, Tensor]:
        (outputs, kept), gradient = trace(layers, x), None
        for (transposed, activation), value in zip(backwards, reversed(kept), strict=True):
            if activation and gradient is None:
                gradient = activation.backward(torch.ones_like(value), value, torch.empty_like(value))
            elif activation and gradient is not None:
                gradient = activation.backward(gradient, value, value)
            # Until an activation has been passed, the gradient is the same for all rows.
            gradient = transposed if gradient is None else torch.bmm(transposed, gradient)
        assert gradient is not None
        return outputs, gradient.expand_as(x)

    return slopes
