"""Sums over models and rows, one tile at a time, so that memory is bounded in both passes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchperf.samples import Sample, take

TileSum = Callable[[Tensor, Sample, slice, slice], Tensor]
"""(k, d) models, their rows, and where both lie in the whole -> (S, k) partial sums."""


@dataclass(frozen=True)
class Tiling:
    """The largest number of models and of rows that are evaluated together."""

    models: int
    rows: int

    @classmethod
    def within(cls, cells: int, models: int, rows: int) -> "Tiling":
        """A tile of at most `cells` model-row pairs. Long runs of rows vectorise best."""
        rows = max(1, min(rows, cells, max(1024, cells // models)))
        return cls(max(1, cells // rows), rows)

    def total(self, tile_sum: TileSum, thetas: Tensor, z: Sample) -> Tensor:
        """(S, K): `tile_sum` added up over all rows, differentiable in `thetas` and `z`."""
        if len(thetas) <= self.models and len(z[0]) <= self.rows:
            return tile_sum(thetas, z, slice(None), slice(None))
        return _TiledSum.apply(self, tile_sum, thetas, *z)


def _slices(length: int, size: int) -> Iterator[slice]:
    return (slice(start, start + size) for start in range(0, length, size))


class _TiledSum(torch.autograd.Function):
    """Keeps no activations: the backward pass evaluates each tile again."""

    @staticmethod
    def forward(ctx: Any, tiling: Tiling, tile_sum: TileSum, thetas: Tensor, *z: Tensor) -> Tensor:
        ctx.tiling, ctx.tile_sum = tiling, tile_sum
        ctx.save_for_backward(thetas, *z)
        columns = []
        for models in _slices(len(thetas), tiling.models):
            total = lost = thetas.new_zeros(())
            for rows in _slices(len(z[0]), tiling.rows):  # compensated (Kahan) summation
                term = tile_sum(thetas[models], take(z, rows), models, rows) - lost
                total, before = total + term, total
                lost = ((total - before) - term).nan_to_num(0.0, 0.0, 0.0)
            columns.append(total)
        return torch.cat(columns, dim=1)

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> tuple[Tensor | None, ...]:
        thetas, *z = inputs = ctx.saved_tensors
        wanted = [index for index, needed in enumerate(ctx.needs_input_grad[2:]) if needed]
        totals = {index: torch.zeros_like(inputs[index]) for index in wanted}
        higher_order = torch.is_grad_enabled()
        for models in _slices(len(thetas), ctx.tiling.models):
            for rows in _slices(len(z[0]), ctx.tiling.rows):
                with torch.enable_grad():
                    tile = (thetas[models], *take(tuple(z), rows))
                    value = ctx.tile_sum(tile[0], tile[1:], models, rows)
                if not value.requires_grad:
                    continue
                gradients = torch.autograd.grad(
                    value,
                    [tile[index] for index in wanted],
                    upstream[0][:, models],
                    create_graph=higher_order,
                    materialize_grads=True,
                )
                for index, gradient in zip(wanted, gradients, strict=True):
                    totals[index][rows if index else models] += gradient
        return None, None, *(totals.get(index) for index in range(len(inputs)))
