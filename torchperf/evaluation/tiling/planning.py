"""The size of tile for each job: what the memory budget allows, and of that, what suits the device."""

from functools import cache
from typing import Any

import torch
from torch import Tensor

from torchperf.core.devices import spare_memory
from torchperf.core.samples import Sample, cast, take
from torchperf.evaluation.kernel.pieces import PIECE_BYTES
from torchperf.evaluation.rows import RowLosses
from torchperf.evaluation.tiling.footprint import Footprint
from torchperf.evaluation.tiling.tiles import Tiling

_COPIES = 4  # an intermediate value, its activation, and the gradients of both
_LIGHT_BYTES = 16 * 2**20
# The fastest tiles on a CPU. The tuned path makes fewer intermediate values than `vmap` does, and its hidden
# layers want a long run of rows before a second model. On a GPU the largest tile is the fastest.
_GENERAL_BYTES, _TUNED_BYTES = 20 * 2**20, 40 * 2**20
_RUN, _LONG_RUN = 1024, 16384
_MOST_CPU_ROWS = 2**16  # BLAS adds up a longer product with too much rounding


class Planner:
    """Choose and cache each kind of job's tiling, so that one that ran out of memory does not do so again."""

    def __init__(self, rows: RowLosses, dimension: int) -> None:
        self._rows, self._dimension = rows, dimension
        self._footprints: dict[tuple[torch.Size, ...], Footprint] = {}
        self._tilings: dict[tuple[Any, ...], Tiling] = {}
        _retain_freed_memory()

    def __call__(self, thetas: Tensor, z: Sample, memory: int | None) -> Tiling:
        """Choose and cache a job's tiling. Columns of `thetas` beyond θ are a shift of each model's rows."""
        key = (memory, thetas.dtype, thetas.device, thetas.shape, *(part.shape for part in z))
        if key not in self._tilings:
            if len(self._tilings) > 1000:
                self._tilings.clear()
            self._tilings[key] = self._plan(thetas, z, memory or spare_memory(thetas.device))
        return self._tilings[key]

    def _plan(self, thetas: Tensor, z: Sample, memory: int) -> Tiling:
        models, shift = thetas[:, : self._dimension], thetas.shape[1] - self._dimension
        some, shapes = cast(take(z, slice(8)), thetas), tuple(part.shape[1:] for part in z)
        if shapes not in self._footprints:
            self._footprints[shapes] = self._rows.examine(models[0], some)
        per_cell, per_row, per_model = self._footprints[shapes]
        unkept, most = self._rows.unkept_width(models, some), memory // _COPIES
        if unkept and most >= 2 * PIECE_BYTES:
            per_cell = max(4, per_cell - unkept)
        if shift:
            per_cell, per_row = per_cell + per_row + shift, 0
        footprint = Footprint(per_cell, per_row + sum(shape.numel() for shape in shapes), per_model)
        preferred = most if not thetas.is_cpu else _GENERAL_BYTES if unkept is None else _TUNED_BYTES
        size, k, n = thetas.itemsize, len(thetas), len(z[0])
        rows = min(n, _MOST_CPU_ROWS) if thetas.is_cpu else n
        tile = footprint.tile(k, rows, _LONG_RUN if unkept else _RUN, preferred // size, most // size)
        return Tiling(*tile, light=k * n * per_cell * size <= _LIGHT_BYTES)


@cache
def _retain_freed_memory() -> None:
    """Stop glibc from handing freed memory back to the system, which makes each tile fault its pages in.

    It stops doing so for sizes below the largest block that it has seen freed, up to 32 MiB.
    """
    torch.empty(2**25 - 2**16, dtype=torch.uint8, device="cpu")
