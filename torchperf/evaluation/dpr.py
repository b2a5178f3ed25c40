"""The decoupled performative risk."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from torchperf.errors import InputError, whole_number
from torchperf.evaluation.flat import get_theta
from torchperf.evaluation.pack import Pack, Run
from torchperf.evaluation.rows import RowLosses
from torchperf.evaluation.tiles import Tiling
from torchperf.losses import PredictionLoss, unwrap
from torchperf.samples import Sample, cast

_CACHE_BYTES = 4 * 2**20  # on a CPU, larger tiles are slower
_COPIES = 4  # an intermediate value, its activation, and the gradients of both


class DPR(nn.Module):
    """The mean loss of many models on many samples: DPR(φ, θ) when a sample comes from D(φ).

    It evaluates a copy of `loss`, in eval mode, and works in tiles of about `memory` bytes at most.
    The result has the dtype and device of the models.
    """

    def __init__(self, loss: nn.Module, *, memory: int = 256 * 2**20) -> None:
        super().__init__()
        self.dimension = len(get_theta(loss))
        self.memory = whole_number("memory", memory)
        self._rows = RowLosses(loss)
        self._floats_per_row: dict[tuple[torch.Size, ...], int] = {}

    def forward(self, thetas: Tensor, samples: Sequence[Sample] | Pack) -> Tensor:
        """(K, d) models and S samples of any sizes -> (S, K), differentiable in both."""
        self.check_thetas(thetas)
        pack = samples if isinstance(samples, Pack) else Pack(samples)
        if len(thetas) == 0:
            return thetas.new_zeros(len(pack), 0)
        return torch.cat([self._means(thetas, run) for run in pack])

    def _means(self, thetas: Tensor, run: Run) -> Tensor:
        z = cast(run.z, thetas)
        if run.owner is None:
            return self._total(thetas, z, lambda values, *_: values.sum(1)[None]) / len(z[0])
        owner = run.owner.to(thetas.device)

        def by_sample(values: Tensor, _: slice, rows: slice) -> Tensor:
            return values.new_zeros(len(values), len(run.counts)).index_add(1, owner[rows], values).T

        return self._total(thetas, z, by_sample) / run.counts.to(thetas).unsqueeze(1)

    def shifted(self, thetas: Tensor, z: Sample, shifts: Tensor) -> Tensor:
        """(K,) each model's mean loss once its own row of the (K, m) shifts is added to every row of z[0]."""

        def tile_sum(tile: Tensor, part: Sample, *_: slice) -> Tensor:
            moved = part[0] + tile[:, self.dimension :].reshape(len(tile), 1, *part[0].shape[1:])
            return self._rows(tile[:, : self.dimension], (moved, *part[1:]), own_x=True).sum(1)[None]

        return self.tiling(thetas, z).total(tile_sum, torch.cat([thetas, shifts], 1), z)[0] / len(z[0])

    def weighted(self, thetas: Tensor, z: Sample, weights: Tensor) -> Tensor:
        """(W, K) the losses of `z` summed under each of (W, n) constant weights."""
        return self._total(thetas, z, lambda values, _, rows: weights[:, rows] @ values.T)

    def paired(self, thetas: Tensor, z: Sample, weights: Tensor) -> Tensor:
        """(K,) the losses of `z` summed under each model's own row of (K, n) constant weights."""
        return self._total(thetas, z, lambda values, *tile: (values * weights[tile]).sum(1)[None])[0]

    def _total(self, thetas: Tensor, z: Sample, reduce: Callable[[Tensor, slice, slice], Tensor]) -> Tensor:
        """Add up `reduce`, which maps a tile's (k, n) losses and its place to (S, k), over all rows."""

        def tile_sum(tile: Tensor, part: Sample, models: slice, rows: slice) -> Tensor:
            return reduce(self._rows(tile, part), models, rows)

        return self.tiling(thetas, z).total(tile_sum, thetas, z)

    def rows(self, thetas: Tensor, z: Sample, *, own_x: bool = False) -> Tensor:
        """(K, n) the loss of every row, in one piece. With `own_x`, z[0] is (K, n, ...)."""
        return self._rows(thetas, z, own_x=own_x)

    def tiling(self, thetas: Tensor, z: Sample) -> Tiling:
        shapes = tuple(part.shape[1:] for part in z)
        if shapes not in self._floats_per_row:
            self._floats_per_row[shapes] = self._rows.floats_per_row(thetas[0], z)
        budget = self.memory // _COPIES
        if thetas.device.type == "cpu":
            budget = min(budget, _CACHE_BYTES)
        cells = budget // (self._floats_per_row[shapes] * thetas.element_size())
        return Tiling.within(cells, len(thetas), len(z[0]))

    def check_thetas(self, thetas: Tensor) -> None:
        if not isinstance(thetas, Tensor) or not thetas.is_floating_point():
            raise InputError("The models must be a floating-point tensor of shape (K, d).")
        if thetas.ndim != 2 or thetas.shape[1] != self.dimension:
            raise InputError(
                f"The models must have shape (K, {self.dimension}), one θ per row, not {tuple(thetas.shape)}."
            )

    @torch.no_grad()
    def check_losses(
        self, theta: Tensor, z: Sample, loss_range: tuple[float, float] = (-math.inf, math.inf)
    ) -> None:
        """Refuse rows on which the loss of one (d,) model fails, is not finite, or leaves its range."""
        loss = unwrap(self._rows.loss)
        if isinstance(loss, PredictionLoss) and len(z) == 2:
            loss.check_labels(z[1])
        try:
            size = self.tiling(theta[None], z).rows
            tiles = zip(*(part.split(size) for part in z), strict=True)
            values = torch.cat([self._rows(theta[None], tile)[0] for tile in tiles])
        except (RuntimeError, TypeError, IndexError) as error:
            shapes = [tuple(part.shape) for part in z]
            raise InputError(
                f"The loss cannot be evaluated on a sample of shapes {shapes}: {error}"
            ) from error
        if not values.isfinite().all():
            raise InputError(f"The loss is NaN or infinite on row {int((~values.isfinite()).nonzero()[0])}.")
        low, high = loss_range
        outside = (values < low - 1e-5 * (1 + abs(low))) | (values > high + 1e-5 * (1 + abs(high)))
        if outside.any():
            row = int(outside.nonzero()[0])
            raise InputError(
                f"The loss is {float(values[row]):g} on row {row}, outside its stated range [{low:g}, "
                f"{high:g}]. Pass the true loss_range, or wrap the loss in torchperf.losses.Bounded."
            )
