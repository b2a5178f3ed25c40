"""Sums over models and rows, one tile at a time, so that memory is bounded in both passes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchperf.core.devices import is_out_of_memory
from torchperf.core.samples import Sample, cast, take
from torchperf.evaluation.kernel.internals import is_transformed

TileSum = Callable[[Tensor, Sample, slice, slice], Tensor]
"""(k, d) models, their rows, and where both lie in the whole -> (S, k) partial sums."""

_Result = TypeVar("_Result")


@dataclass
class Tiling:
    """The largest number of models and of rows that are evaluated together.

    A job that fits in one tile is left to autograd if it is `light`, too small to run out of memory in its
    backward pass. After an out-of-memory error the tile is halved, for good, and the pass starts again.
    """

    models: int
    rows: int
    light: bool

    def total(self, tile_sum: TileSum, thetas: Tensor, z: Sample, *, single: bool = False) -> Tensor:
        """Add up `tile_sum` over all rows to (S, K), differentiably in `thetas` and `z`. `single`: S is 1."""
        job = _Job(self, tile_sum, thetas, z)
        tracked = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in (thetas, *z))
        whole = self.light and len(thetas) <= self.models and len(z[0]) <= self.rows
        if whole or not tracked or is_transformed():
            return self.retrying(job.values)
        at_once = single and not any(part.requires_grad for part in z)
        return _TiledSum.apply(self, tile_sum, at_once, thetas, *z)

    def retrying(self, work: Callable[[], _Result]) -> _Result:
        while True:
            try:
                return work()
            except RuntimeError as error:
                if not is_out_of_memory(error) or self.models == self.rows == 1:
                    raise
            if self.models > 1:
                self.models //= 2
            else:
                self.rows //= 2
            self.light = False


class _Sum:
    """Accumulate a compensated (Kahan) sum, whose error does not grow with the number of terms."""

    def __init__(self) -> None:
        self._total: Tensor | None = None
        self._lost: Tensor | None = None

    def add(self, term: Tensor) -> None:
        if self._total is None:
            self._total = term
            return
        term = term if self._lost is None else term - self._lost
        self._total, before = self._total + term, self._total
        self._lost = ((self._total - before) - term).detach().nan_to_num_(0.0, 0.0, 0.0)

    @property
    def total(self) -> Tensor:
        assert self._total is not None
        return self._total


@dataclass(frozen=True)
class _Job:
    tiling: Tiling
    tile_sum: TileSum
    thetas: Tensor
    z: Sample

    def values(self) -> Tensor:
        groups, runs = self._slices()
        if len(groups) == len(runs) == 1:
            return self.tile_sum(self.thetas, cast(self.z, self.thetas), groups[0], runs[0])
        columns = []
        for models in groups:
            column, thetas = _Sum(), self.thetas[models]
            for rows in runs:
                column.add(self.tile_sum(thetas, cast(take(self.z, rows), thetas), models, rows))
            columns.append(column.total)
        return torch.cat(columns, 1)

    def gradients(self, upstream: Tensor | None, needed: Sequence[bool]) -> list[Tensor | None]:
        """Compute the values, then the gradients of their (S, K)-weighted sum in the models and each part."""
        (groups, runs), differentiable = self._slices(), torch.is_grad_enabled()
        inputs = (self.thetas, *self.z)
        totals = [torch.zeros_like(part) if need else None for part, need in zip(inputs, needed, strict=True)]
        wanted, columns = [(index, total) for index, total in enumerate(totals) if total is not None], []
        for models in groups:
            column, in_models = _Sum(), _Sum()
            for rows in runs:
                with torch.enable_grad():
                    tile = (self.thetas[models], *take(self.z, rows))
                    value = self.tile_sum(tile[0], cast(tile[1:], tile[0]), models, rows)
                    weighted = (value if upstream is None else value * upstream[:, models]).sum()
                column.add(value.detach())
                found = _gradients(weighted, [tile[index] for index, _ in wanted], differentiable)
                for (index, total), gradient in zip(wanted, found, strict=True):
                    if index:
                        total[rows] += gradient
                    else:
                        in_models.add(gradient)
            if totals[0] is not None:
                totals[0][models] = in_models.total
            columns.append(column.total)
        return [torch.cat(columns, 1), *totals]

    def _slices(self) -> list[list[slice]]:
        sizes = ((len(self.thetas), self.tiling.models), (len(self.z[0]), self.tiling.rows))
        return [[slice(start, start + size) for start in range(0, length, size)] for length, size in sizes]


def _gradients(value: Tensor, inputs: list[Tensor], differentiable: bool) -> Sequence[Tensor]:
    if not value.requires_grad:
        return [torch.zeros_like(tensor) for tensor in inputs]
    return torch.autograd.grad(value, inputs, create_graph=differentiable, materialize_grads=True)


class _TiledSum(torch.autograd.Function):
    """Sum over tiles without keeping activations, so that the backward pass evaluates each tile again.

    Where each model has one sum, and only the models need gradients, those are found `at_once` instead,
    while the activations are at hand. The backward pass then only scales them.
    """

    @staticmethod
    def forward(
        ctx: Any, tiling: Tiling, tile_sum: TileSum, at_once: bool, thetas: Tensor, *z: Tensor
    ) -> Tensor | None:
        ctx.tiling, ctx.tile_sum = tiling, tile_sum
        if at_once:
            job = _Job(tiling, tile_sum, thetas.detach().requires_grad_(), z)
            values, slopes, *_ = tiling.retrying(lambda: job.gradients(None, ctx.needs_input_grad[3:]))
        else:
            values, slopes = tiling.retrying(_Job(tiling, tile_sum, thetas, z).values), None
        ctx.save_for_backward(slopes, thetas, *z)
        return values

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> tuple[Tensor | None, ...]:
        slopes, thetas, *z = ctx.saved_tensors
        if slopes is not None and not torch.is_grad_enabled():
            return None, None, None, upstream[0].T * slopes, *[None] * len(z)
        job = _Job(ctx.tiling, ctx.tile_sum, thetas, tuple(z))
        _, *gradients = ctx.tiling.retrying(lambda: job.gradients(upstream[0], ctx.needs_input_grad[3:]))
        return None, None, None, *gradients
