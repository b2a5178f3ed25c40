"""The risk of models whose data have moved as a whole."""

import torch
from torch import Tensor, nn

from torchperf.core.samples import Sample
from torchperf.errors import InputError, whole_number
from torchperf.evaluation import DPR

_MOST_COVARIATES = 256


class ShiftedRisk:
    """Evaluate a loss on samples of which one part, such as the features or labels, moves by a vector."""

    def __init__(self, loss: nn.Module, part: int) -> None:
        self.part = whole_number("shifted", part, 0)
        self._dpr = DPR(_Reordered(loss, part) if part else loss)

    def __call__(self, thetas: Tensor, z: Sample, shifts: Tensor) -> Tensor:
        """Compute each model's mean loss, (K,), with its row of (K, m) shifts added to the moving part."""
        return self._dpr.shifted(thetas, (z[self.part], *z[: self.part], *z[self.part + 1 :]), shifts)

    def rows(self, thetas: Tensor, z: Sample, shifts: Tensor) -> Tensor:
        """Compute the (K, n) losses of all rows, under (K, 1, m) or (K, n, m) shifts."""
        moved = (self.moving(z) + shifts).view(len(thetas), *z[self.part].shape)
        return self._dpr.rows(thetas, (moved, *z[: self.part], *z[self.part + 1 :]), own_x=True)

    def moving(self, z: Sample) -> Tensor:
        """Take the part of a sample that moves, flattened to (n, m)."""
        if self.part >= len(z) or not z[self.part].is_floating_point():
            raise InputError(
                f"Part {self.part} of a sample is what shifts, so it must exist and be floating-point."
            )
        return z[self.part].reshape(len(z[0]), -1)

    def values(self, z: Sample) -> Tensor:
        """Join the part that moves and the first q values of the other parts, as covariates: (n, m + q)."""
        moving = self.moving(z)
        fixed = [part.reshape(len(part), -1).to(moving) for index, part in enumerate(z) if index != self.part]
        return torch.cat([moving, *fixed], 1)[:, : moving.shape[1] + _MOST_COVARIATES]

    def moved(self, z: Sample, shifts: Tensor) -> Sample:
        """Add (m,) or (n, m) shifts to the moving part of a sample."""
        moved = torch.add(self.moving(z), shifts).view_as(z[self.part])
        return *z[: self.part], moved, *z[self.part + 1 :]


class _Reordered(nn.Module):
    """Wrap a loss so that it takes one part of its sample first."""

    def __init__(self, loss: nn.Module, part: int) -> None:
        super().__init__()
        self.loss, self.part = loss, part

    def forward(self, first: Tensor, *others: Tensor) -> Tensor:
        return self.loss(*others[: self.part], first, *others[self.part :])
