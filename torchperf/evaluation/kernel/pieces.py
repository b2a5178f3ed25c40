"""Both passes through a stack, written out by hand and taken in pieces that stay in a CPU's cache."""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from torchperf.evaluation.kernel.layers import Layer, Slopes, input_slopes, room_for, trace

PIECE_BYTES = 2**21  # of the hidden activations of one piece: a typical L2 cache for each of two cores
_PIECE_ROWS = 256  # longer rows make a matrix product no faster, and fall on the same cache sets

Upstream = Callable[[Tensor, slice, slice], Tensor]
"""A piece's (k, outputs, n) outputs, its models and its rows -> the gradient in those outputs."""


def piece_cells(layers: Sequence[Layer]) -> int:
    """Count the model-row pairs in a piece: a power of two, which threads and vector lanes divide evenly."""
    size = sum(layer.weight.shape[1] for layer in layers[:-1]) * layers[0].weight.itemsize
    return 2 ** (max(64, PIECE_BYTES // max(1, size)).bit_length() - 1)


def slopes_in_pieces(layers: Sequence[Layer]) -> Slopes:
    """Build `input_slopes` so that it takes a few rows at a time, where all would not fit in the cache."""
    whole, rows = input_slopes(layers), max(_PIECE_ROWS, piece_cells(layers) // len(layers[0].weight))

    def slopes(x: Tensor) -> tuple[Tensor, Tensor]:
        if x.shape[2] <= 2 * rows or not x.is_cpu:
            return whole(x)
        values, gradients = zip(*map(whole, x.split(rows, 2)), strict=True)
        return torch.cat(values, 2), torch.cat(gradients, 2)

    return slopes


class Pieces:
    """Run K models of two or more layers in pieces, on (n, features) shared rows or on (K, n, features)."""

    def __init__(self, layers: Sequence[Layer], x: Tensor) -> None:
        first, cells = layers[0], piece_cells(layers)
        assert first.bias is not None
        # A feature that is always 1 lets the first product add its bias, and find the gradient in it.
        self._layers = [Layer(torch.cat([first.weight, first.bias], 2), None, first.activation), *layers[1:]]
        self._x = torch.cat([x.mT, x.new_ones(*x.shape[:-2], 1, x.shape[-2])], -2)
        self._rows = min(x.shape[-2], cells, max(_PIECE_ROWS, cells // len(first.weight)))
        self._models = min(cells // self._rows, len(first.weight))
        self._rooms: dict[torch.Size, tuple[list[Tensor], list[Tensor]]] = {}

    def forward(self) -> Tensor:
        """Run the forward pass piece by piece, giving (K, outputs, n)."""
        outputs = self._room_for_outputs()
        for models, layers, pieces in self._groups():
            torch.cat(
                [trace(layers, x, self._room(layers, x)[0])[0] for x in pieces], -1, out=outputs[models]
            )
        return outputs

    def both(self, upstream: Upstream, *, in_x: bool, in_weights: bool) -> list[Tensor | None]:
        """Run both passes piece by piece: give the outputs, then the gradients in x and each parameter."""
        x_gradient, groups = torch.zeros_like(self._x) if in_x else None, []
        everything = self._room_for_outputs()
        for models, layers, pieces in self._groups():
            backward, parts = _Backward(layers, in_weights), []
            for index, x in enumerate(pieces):
                rows = slice(index * self._rows, (index + 1) * self._rows)
                (room, spare) = self._room(layers, x)
                outputs, kept = trace(layers, x, room)
                parts.append(outputs)
                gradient = backward.add(x, kept, spare, upstream(outputs, models, rows))
                if x_gradient is not None:
                    own = x_gradient[:, rows] if x_gradient.ndim == 2 else x_gradient[models, :, rows]
                    own += backward.in_x(gradient).sum_to_size(own.shape)
            torch.cat(parts, -1, out=everything[models])
            groups.append(backward.totals())
        weights = map(torch.cat, zip(*groups, strict=True))
        return [everything, None if x_gradient is None else x_gradient[..., :-1, :].mT, *weights]

    def _room_for_outputs(self) -> Tensor:
        return room_for(self._layers[-1:], self._x.shape[-1])[0]

    def _room(self, layers: list[Layer], x: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """Give two buffers per hidden layer, which all pieces reuse so that they stay in the caches."""
        if (shape := x.shape) not in self._rooms:
            self._rooms[shape] = room_for(layers[:-1], shape[2]), room_for(layers[:-1], shape[2])
        return self._rooms[shape]

    def _groups(self) -> Iterator[tuple[slice, list[Layer], Sequence[Tensor]]]:
        shared: dict[int, Sequence[Tensor]] = {}
        for start in range(0, len(self._layers[0].weight), self._models):
            own = slice(start, start + self._models)
            layers = [Layer(w[own], b if b is None else b[own], f) for w, b, f in self._layers]
            if self._x.ndim == 3:
                yield own, layers, self._x[own].split(self._rows, -1)
                continue
            if (k := len(layers[0].weight)) not in shared:
                shared[k] = [x.contiguous().expand(k, -1, -1) for x in self._x.split(self._rows, -1)]
            yield own, layers, shared[k]


class _Backward:
    """Backpropagate through a few models, and add up the gradients in their weights over pieces.

    With one output, the last weights only scale the gradient of each unit below. That factor is left out of
    the pieces, and applied once to the sums.
    """

    def __init__(self, layers: list[Layer], in_weights: bool) -> None:
        self._layers, self._in_weights = layers, in_weights
        self._transposes, self._factor = [layer.weight.mT for layer in layers], None
        if layers[-1].weight.shape[1] == 1 and layers[-2].activation:
            self._factor = self._transposes[-1]
            self._transposes[-2] = (self._factor * layers[-2].weight).mT
        # BLAS is up to four times faster with the longer side of a sum's matrix last.
        self._flipped = [weight.shape[1] > weight.shape[2] for weight, _, _ in layers]
        self._sums = [weight.new_zeros(len(weight), *sorted(weight.shape[1:])) for weight, _, _ in layers]
        self._bias_parts: list[list[Tensor]] = [[] for _ in layers]

    def add(self, x: Tensor, kept: list[Tensor], spare: list[Tensor], gradient: Tensor) -> Tensor:
        """Take one piece from the gradient in its outputs to that in its first product. Spoils `kept`."""
        last = len(kept) - 1
        for index in range(last, -1, -1):
            if activation := self._layers[index].activation:
                out = kept[index] if index < last else torch.empty_like(kept[index])
                gradient = activation.backward(gradient, kept[index], out)
            if self._in_weights:
                below = self._layers[index - 1].output(kept[index - 1]) if index else x
                left, right = (below, gradient) if self._flipped[index] else (gradient, below)
                self._sums[index].baddbmm_(left, right.mT)
                if index:
                    self._bias_parts[index].append(gradient.sum(-1))
            if index and (index < last or self._factor is None):
                gradient = torch.bmm(self._transposes[index], gradient, out=spare[index - 1])
        return gradient

    def in_x(self, gradient: Tensor) -> Tensor:
        return torch.bmm(self._transposes[0], gradient)

    def totals(self) -> list[Tensor]:
        """Give the accumulated gradient in each weight and bias, or nothing if they were not asked for."""
        if not self._in_weights:
            return []
        weights = [total.mT if flip else total for total, flip in zip(self._sums, self._flipped, strict=True)]
        biases = [weights[0][..., -1:], *(torch.stack(own).sum(0)[..., None] for own in self._bias_parts[1:])]
        weights[0] = weights[0][..., :-1]
        if self._factor is not None:
            weights[-2], biases[-2] = self._factor * weights[-2], self._factor * biases[-2]
        return [total for pair in zip(weights, biases, strict=True) for total in pair]
