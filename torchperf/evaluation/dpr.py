"""The decoupled performative risk."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from torchperf.core.devices import Device, placed, resolve_device, send
from torchperf.core.modes import in_plain_modes
from torchperf.core.samples import Sample, sums_by_sample
from torchperf.errors import InputError, optional, whole_number
from torchperf.evaluation.checks.screening import trying
from torchperf.evaluation.flat import get_theta, trainable
from torchperf.evaluation.rows import RowLosses
from torchperf.evaluation.tiling.pack import Pack, Segment
from torchperf.evaluation.tiling.planning import Planner
from torchperf.evaluation.tiling.tiles import Tiling
from torchperf.losses import PredictionLoss, unwrap


class DPR(nn.Module):
    """Evaluate the decoupled performative risk DPR(φ, θ): the mean loss of many models θ on many samples.

    Every learner evaluates through it. It works on a copy of the loss in eval mode, in which frozen
    parameters are no part of θ. Convolutions, embeddings, recurrent layers, attention, norms, tied weights,
    data-dependent control flow, float64, `torch.compile` and `DistributedDataParallel` all work. It refuses:

    - BatchNorm without running statistics, and an Embedding with `max_norm`;
    - a module that draws random numbers in eval mode (pass the noise as a part of the sample);
    - a weight that is reached through a closure, a tuple or a plain object (lists and dicts work);
    - lazy parameters that have no shape yet, and TorchScript.

    It is fastest for a built-in loss on a `Linear`, or on a plain `Sequential` of those, dropout and the
    usual activations. On CUDA, a small one may take a fused Triton kernel if that agrees and is faster;
    `torch.use_deterministic_algorithms(True)` turns that off. Any other loss takes `vmap`, or else a loop.
    Gradients may be found during the forward pass, so use `torch.no_grad()` if you need none.

    Args:
        loss: a module that gives one value per row.
        memory: about the most bytes that a tile of work takes, in the backward pass too, beside the data and
            the models. By default it is up to half of a CUDA device's free memory, and elsewhere 256 MiB.
        device: as for `Learner`; by default that of the models.

    Examples:
        >>> thetas = tp.get_theta(loss) + 0.1 * torch.randn(5, 1)
        >>> risks = tp.DPR(loss)(thetas, [history, rows])  # (2, 5)
    """

    def __init__(self, loss: nn.Module, *, memory: int | None = None, device: Device = None) -> None:
        super().__init__()
        self.dimension = len(get_theta(loss))
        self.memory = optional(whole_number, "memory", memory)
        self._device = device if device is None or device == "auto" else resolve_device(device)
        self._rows = RowLosses(loss)
        self._plan = Planner(self._rows, self.dimension)

    @property
    def loss(self) -> nn.Module:
        """The private copy of the loss, which must not be changed."""
        return self._rows.loss

    @property
    def is_network(self) -> bool:
        """Whether θ holds more than one matrix of weights."""
        return sum(weight.ndim > 1 for weight in trainable(self.loss)) > 1

    @in_plain_modes
    def forward(self, thetas: Tensor, samples: Sequence[Sample] | Pack) -> Tensor:
        """Give the (S, K) mean losses of (K, d) `thetas` on S `samples` of any sizes, differentiably."""
        self.check_thetas(thetas)
        thetas, pack = placed(thetas, self._device), samples if isinstance(samples, Pack) else Pack(samples)
        if len(thetas) == 0:
            return thetas.new_zeros(len(pack), 0)
        means = [self._means(thetas, segment) for segment in pack]
        return torch.cat(means) if len(means) > 1 else means[0]

    def _means(self, thetas: Tensor, segment: Segment) -> Tensor:
        if len(segment.sizes) == 1:

            def tile_sum(tile: Tensor, part: Sample, *_: slice) -> Tensor:
                return self._rows.sums(tile, part)[None]

            tiling = self.tiling(thetas, segment.z)
            return tiling.total(tile_sum, thetas, segment.z, single=True) / len(segment.z[0])

        def by_sample(values: Tensor, _: slice, rows: slice) -> Tensor:
            return sums_by_sample(values, segment.sizes, rows.start).T

        sizes = send(torch.tensor(segment.sizes, device="cpu"), thetas)
        return self._total(thetas, segment.z, by_sample, False) / sizes.unsqueeze(1)

    def shifted(self, thetas: Tensor, z: Sample, shifts: Tensor) -> Tensor:
        """Compute each model's mean loss, (K,), after adding its row of the (K, m) `shifts` to z[0]."""

        def tile_sum(tile: Tensor, part: Sample, *_: slice) -> Tensor:
            models, own = tile.split_with_sizes([self.dimension, shifts.shape[1]], 1)
            moved = part[0] + own.reshape(len(tile), 1, *part[0].shape[1:])
            return self._rows(models, (moved, *part[1:]), own_x=True).sum(1)[None]

        joined = torch.cat([thetas, shifts], 1)
        return self.tiling(joined, z).total(tile_sum, joined, z, single=True)[0] / len(z[0])

    def weighted(self, thetas: Tensor, z: Sample, weights: Tensor) -> Tensor:
        """Compute the (W, K) weighted sums of the losses of `z`, for (W, n) constant weights."""
        return self._total(thetas, z, lambda values, _, rows: weights[:, rows] @ values.T, False)

    def paired(self, thetas: Tensor, z: Sample, weights: Tensor) -> Tensor:
        """Compute the (K,) sums of the losses of `z`, under each model's row of (K, n) constant weights."""
        return self._total(thetas, z, lambda values, *tile: (values * weights[tile]).sum(1)[None], True)[0]

    def rows(self, thetas: Tensor, z: Sample, *, own_x: bool = False) -> Tensor:
        """Compute the (K, n) losses of all rows, without tiling. With `own_x`, z[0] is (K, n, ...)."""
        return self._rows(thetas, z, own_x=own_x)

    def _total(
        self, thetas: Tensor, z: Sample, reduce: Callable[[Tensor, slice, slice], Tensor], single: bool
    ) -> Tensor:
        """Add up `reduce`, which maps a tile's (k, n) losses and its place to (S, k), over all rows."""

        def tile_sum(tile: Tensor, part: Sample, models: slice, rows: slice) -> Tensor:
            return reduce(self._rows(tile, part), models, rows)

        return self.tiling(thetas, z).total(tile_sum, thetas, z, single=single)

    def tiling(self, thetas: Tensor, z: Sample) -> Tiling:
        return self._plan(thetas, z, self.memory)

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
        if isinstance(loss, PredictionLoss) and len(z) >= 2:
            loss.check_sample(z) if type(loss).forward is PredictionLoss.forward else loss.check_labels(z[1])

        def all_rows(size: int) -> Tensor:
            tiles = zip(*(part.split(size) for part in z), strict=True)
            return torch.cat([self._rows(theta[None], tile)[0] for tile in tiles])

        with trying(
            f"The loss cannot be evaluated on a sample of shapes {[tuple(part.shape) for part in z]}"
        ):
            tiling = self.tiling(theta[None], z)
            values = tiling.retrying(lambda: all_rows(tiling.rows))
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
