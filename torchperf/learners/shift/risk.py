"""The risk of models whose data have moved as a whole."""

import torch
from torch import Tensor, nn

from torchperf.core.samples import Sample
from torchperf.errors import InputError, whole_number
from torchperf.evaluation import DPR

_MOST_COVARIATES = 256


class ShiftedRisk:
    """For samples of which one part, such as the features or the labels, moves by a vector."""

    def __init__(self, loss: nn.Module, part: int) -> None:
        self.part = whole_number("shifted", part, 0)
        self._dpr = DPR(_Reordered(loss, part) if part else loss)

    def __call__(self, thetas: Tensor, z: Sample, shifts: Tensor) -> Tensor:
        """(K,) each model's mean loss once its own row of the (K, m) shifts is added to the moving part."""
        return self._dpr.shifted(thetas, (z[self.part], *z[: self.part], *z[self.part + 1 :]), shifts)

    def rows(self, thetas: Tensor, z: Sample, shifts: Tensor) -> Tensor:
        """(K, n) the loss of each row, under (K, 1, m) or (K, n, m) shifts."""
        moved = (self.moving(z) + shifts).view(len(thetas), *z[self.part].shape)
        return self._dpr.rows(thetas, (moved, *z[: self.part], *z[self.part + 1 :]), own_x=True)

    def moving(self, z: Sample) -> Tensor:
        """(n, m) the part that moves, with each row flattened."""
        if self.part >= len(z) or not z[self.part].is_floating_point():
            raise InputError(
                f"Part {self.part} of a sample is what shifts, so it must exist and be floating-point."
            )
        return z[self.part].reshape(len(z[0]), -1)

    def values(self, z: Sample) -> Tensor:
        """(n, m + q) the part that moves, then the covariates: the first values of the parts that do not."""
        moving = self.moving(z)
        fixed = [part.reshape(len(part), -1).to(moving) for index, part in enumerate(z) if index != self.part]
        return torch.cat([moving, *fixed], 1)[:, : moving.shape[1] + _MOST_COVARIATES]

    def moved(self, z: Sample, shifts: Tensor) -> Sample:
        """The sample with (m,) or (n, m) shifts added."""
        moved = torch.add(self.moving(z), shifts).view_as(z[self.part])
        return *z[: self.part], moved, *z[self.part + 1 :]


class _Reordered(nn.Module):
    """The same loss, taking one part of its sample first."""

    def __init__(self, loss: nn.Module, part: int) -> None:
        super().__init__()
        self.loss, self.part = loss, part

    def forward(self, first: Tensor, *others: Tensor) -> Tensor:
        return self.loss(*others[: self.part], first, *others[self.part :])
