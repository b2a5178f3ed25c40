"""The values that people can really enter in a table, whose features are standardised."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchperf.core.devices import Constants

_WHOLE_SHARE = 0.9  # of a column's values; the rest may be gaps, filled with a median that is not whole


class OwnUnits:
    """Round moved rows in the table's units, where feature = (value, or its signed log1p − mean) / scale.

    A column of whole numbers stays whole, one of two values keeps within them, and one that is never negative
    stays so. That is read from the rows `x`.
    """

    def __init__(self, x: Tensor, mean: Sequence[float], scale: Sequence[float], log: Sequence[bool]) -> None:
        self._scaling, self._placed = torch.tensor([mean, scale, log], device="cpu"), Constants()
        values = self.values(x.cpu())
        whole = ((values - values.round()).abs() < 1e-3 + 1e-5 * values.abs()).float().mean(0) >= _WHOLE_SHARE
        least, most = values.aminmax(dim=0)
        flag = whole & ((most - least).round() == 1)
        low = torch.where(flag, least.round(), torch.where(least > -1e-3, 0.0, -math.inf))
        self._rules = torch.stack([whole.to(low), low, torch.where(flag, most.round(), math.inf)])

    def __call__(self, origin: Tensor, moved: Tensor) -> Tensor:
        """Round `moved` to the nearest legal rows, with a straight-through gradient."""
        whole, low, high = self._placed(self._rules, moved)
        before, wanted = self.values(origin.detach()), self.values(moved.detach())
        values = torch.where(whole > 0, wanted.round(), wanted).clamp(low, high)
        legal = self.features(values)
        unmoved = (moved == origin) | ((whole > 0) & (values == before.round()))
        within = (low < wanted) & (wanted < high)
        return torch.where(unmoved, origin, legal) + (moved - moved.detach()) * within

    def features(self, values: Tensor) -> Tensor:
        """Standardise rows in the table's own units into features, which undoes `values`."""
        mean, scale, log = self._placed(self._scaling, values)
        return (torch.where(log > 0, values.sign() * values.abs().log1p(), values) - mean) / scale

    def values(self, x: Tensor) -> Tensor:
        """Convert rows of standardised features to the table's own units."""
        mean, scale, log = self._placed(self._scaling, x)
        values = x * scale + mean
        return torch.where(log > 0, values.sign() * values.abs().clamp_max(80).expm1(), values)
