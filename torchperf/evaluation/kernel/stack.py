"""Recognising stacks of `Linear` layers, which the tuned path evaluates without calling them."""

from collections.abc import Iterator, Sequence
from typing import Any

from torch import Tensor, nn

from torchperf.core.devices import Constants
from torchperf.evaluation.flat import Layout
from torchperf.evaluation.kernel.activations import ACTIVATIONS, SIGMOID, TANH, Activation
from torchperf.evaluation.kernel.internals import has_global_hooks, is_plain
from torchperf.evaluation.kernel.layers import Layer

_IDENTITIES = (nn.Identity, nn.Dropout)  # in eval mode
_KNOWN = (nn.Sequential, nn.Linear, *ACTIVATIONS, *_IDENTITIES)


class Stack:
    """Describe a `Linear`, or a `Sequential` of them with activations between, on (n, features) rows."""

    def __init__(self, module: nn.Module, layers: list[tuple[nn.Linear, Activation | None]]) -> None:
        self._module = module
        self.linears, self._activations = [linear for linear, _ in layers], [f for _, f in layers]
        self.features = self.linears[0].weight.shape[1]
        self.widths = [len(linear.weight) for linear in self.linears]
        self._frozen = Constants()

    def __reduce__(self) -> tuple[Any, tuple[nn.Module]]:
        return Stack.recognise, (self._module,)  # activations are functions, which cannot be pickled

    @classmethod
    def recognise(cls, module: nn.Module) -> "Stack | None":
        """Find the stack that provably computes what `module` does, or None."""
        if not all(
            type(part) in _KNOWN and is_plain(part) and not part.training for part in module.modules()
        ):
            return None
        layers: list[tuple[nn.Linear, Activation | None]] = []
        for leaf in _leaves(module):
            if isinstance(leaf, nn.Linear) and _is_ordinary(leaf):
                layers.append((leaf, None))
            elif type(leaf) in ACTIVATIONS and layers and layers[-1][1] is None:
                layers[-1] = (layers[-1][0], ACTIVATIONS[type(leaf)](leaf))
            else:
                return None
        return cls(module, layers) if layers else None

    @property
    def starts_frozen(self) -> bool:
        """Whether the first layer is frozen, so that `vmap` computes its output once for all models."""
        return not any(parameter.requires_grad for parameter in self.linears[0].parameters())

    def accepts(self, x: Tensor, own_x: bool) -> bool:
        shaped = x.ndim == 2 + own_x and x.shape[-1] == self.features
        return shaped and x.is_floating_point() and not (x.is_sparse or has_global_hooks())

    def parameters(self) -> list[Tensor | None]:
        """List the weight and the bias of each layer in turn."""
        return [parameter for linear in self.linears for parameter in (linear.weight, linear.bias)]

    def bind(self, thetas: Tensor, layout: Layout) -> list[Layer]:
        """Build the batched layers of (K, d) models, which share the frozen parameters."""
        pieces = layout.split(thetas)

        def batched(parameter: Tensor) -> Tensor:
            index = layout.position.get(id(parameter))
            if index is None:
                return self._frozen(parameter, thetas).expand(len(thetas), *parameter.shape)
            return pieces[index]

        return self.layers([None if p is None else batched(p) for p in self.parameters()])

    def layers(self, parameters: Sequence[Tensor | None]) -> list[Layer]:
        """Build the batched layers from K values of each of `parameters()`."""
        layers: list[Layer] = []
        for weight, bias, activation in zip(
            parameters[::2], parameters[1::2], self._activations, strict=True
        ):
            assert weight is not None
            bias = (weight.new_zeros(weight.shape[:2]) if bias is None else bias).unsqueeze(-1)
            if layers and (last := layers[-1]).activation is TANH and weight.is_cpu and weight.itemsize >= 4:
                # tanh(a) = 2·sigmoid(2a) − 1, and a CPU computes the sigmoid several times faster.
                assert last.bias is not None
                layers[-1] = Layer(last.weight + last.weight, last.bias + last.bias, SIGMOID)
                weight, bias = weight + weight, bias - weight.sum(-1, keepdim=True)
            layers.append(Layer(weight, bias, activation))
        return layers


def _is_ordinary(linear: nn.Linear) -> bool:
    """Tell whether a layer has plain weights: quantised and other special ones redefine the product."""
    tensors = [linear.weight] if linear.bias is None else [linear.weight, linear.bias]
    return [t.ndim for t in tensors] in ([2], [2, 1]) and all(
        type(t) in (nn.Parameter, Tensor) for t in tensors
    )


def _leaves(module: nn.Module) -> Iterator[nn.Module]:
    if isinstance(module, nn.Sequential):
        for layer in module:
            yield from _leaves(layer)
    elif not isinstance(module, _IDENTITIES):
        yield module
