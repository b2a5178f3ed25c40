"""A Gaussian process for the mean of the data as a function of θ, with its structure chosen by evidence."""

import copy
import math
from itertools import takewhile
from typing import NamedTuple

import torch
from torch import Tensor

from torchperf.core.devices import Constants
from torchperf.learners.shift.gaussian_process import GaussianProcess, matern, predict
from torchperf.optim.geometry import euclidean

# Normal priors on the log sizes, as mean and deviation: until the data say otherwise, a shift is a few
# times the noise, and bends less than it slopes.
_LINEAR_PRIOR, _CURVED_PRIOR = (1.0, 2.5), (-1.5, 1.5)
# Of all log sizes at once, to 12 times the sizes. With no such limit, no first move could be called safe.
_WIDENINGS = [step / 4 for step in range(11)]
_STEPS = (-3.0, -1.0, -0.35, 0.0, 0.35, 1.0, 3.0)  # of a log size, when looking for a better one


class Sizes(NamedTuple):
    """The log prior deviation of each kind of shift across the space, in standard deviations of a row."""

    common: float = 0.0  # every parameter moves its own value at one rate, as with prices and demand
    own: float = 0.0  # each at a rate of its own
    dense: float = 0.0  # any parameter moves any value
    curved: float = -1.5  # and not in a straight line


class ShiftModel:
    """Fit the data's mean as a function of θ, on the CPU in float64. `predict` runs on any device.

    Args:
        points: (S, d) deployed models, in units of the space's scale.
        means: (S, m) of their rows, in standard deviations of a row.
        counts: (S,) their rows.
        units: (m,) the change of each value, in those units, if it moved one for one with its parameter;
            None if parameters and values do not pair up.
    """

    def __init__(
        self, points: Tensor, means: Tensor, counts: Tensor, units: Tensor | None, sizes: Sizes
    ) -> None:
        self._points, means, counts = (part.cpu().double() for part in (points, means, counts))
        self._origin, self._level = self._points.mean(0), means.mean(0)
        self._points, self._values = self._points - self._origin, (means - self._level).T.unsqueeze(2)
        self._units = None if units is None else (units / units.square().mean().sqrt()).cpu().double()
        self._noise, self._placed = torch.diag(1 / counts), Constants()
        self._dense, self._curved, self._own = self._terms(self._points, self._points)
        self.sizes = sizes
        self._settle()

    def tune(self) -> None:
        """Choose the sizes that make the means most probable, one at a time."""
        for _ in range(2):
            for name in Sizes._fields[0 if self._units is not None else 2 :]:
                trials = [self.sizes._replace(**{name: getattr(self.sizes, name) + step}) for step in _STEPS]
                self.sizes = min(trials, key=self._cost)
        self._settle()

    def widened(self, errors: float) -> "ShiftModel":
        """Copy the model with the largest prior sizes within so many standard errors of the likeliest."""
        wide, most = copy.copy(self), self._cost(self.sizes) + errors**2 / 2
        trials = (Sizes(*(size + step for size in self.sizes)) for step in _WIDENINGS)
        *_, wide.sizes = self.sizes, *takewhile(lambda sizes: self._cost(sizes) <= most, trials)
        wide._placed = Constants()
        wide._settle()
        return wide

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Predict the (K, m) means of the data at (K, d) points, and their standard errors."""
        precise = points if points.device.type == "mps" else points.double()
        origin, known, inverse, weights, level = (
            self._placed(part, precise)
            for part in (self._origin, self._points, self._inverse, self._weights, self._level)
        )
        offsets, (_, own, dense, curved) = precise - origin, (math.exp(2 * size) for size in self.sizes)
        linear, bend, direct = self._terms(offsets, known)
        cross = (dense * linear + curved * bend)[None]  # (1 or m, K, S), without the constant
        prior = (dense * offsets.square().mean(1) + curved)[None]
        if direct is not None:
            cross, prior = cross + own * direct[0] @ direct[1].mT, prior + own * direct[0][..., 0].square()
        shares, variance = predict(inverse, cross, prior)
        mean = (shares @ weights)[..., 0]
        if direct is not None:
            mean = mean + self._slope * direct[0][..., 0]
            variance = variance + self._slope_variance * (direct[0] - shares @ direct[1])[..., 0].square()
        error = variance.clamp_min(1e-24).sqrt().expand_as(mean)
        return (level + mean.T).to(points), error.T.to(points)

    def _terms(self, left: Tensor, right: Tensor) -> tuple[Tensor, Tensor, tuple[Tensor, ...] | None]:
        """Compute the linear and the curved kernel, and each value's own parameter as (m, points, 1)."""
        dimension, own = left.shape[1], None
        if self._units is not None:
            units = self._placed(self._units, left)
            own = tuple((side[:, : len(units)] * units).T.unsqueeze(2) for side in (left, right))
        return left @ right.T / dimension, matern(euclidean(left, right) / math.sqrt(dimension)), own

    def _covariance(self, sizes: Sizes) -> Tensor:
        _, own, dense, curved = (math.exp(2 * size) for size in sizes)
        jitter = 1 + 1e-9 * torch.eye(len(self._noise), device="cpu")
        covariance = ((dense * self._dense + curved * self._curved) * jitter + self._noise)[None]
        return covariance if self._own is None else covariance + own * self._own[0] @ self._own[0].mT

    def _fit(self, sizes: Sizes) -> tuple[GaussianProcess, float, float, float]:
        """Fit the process; give it, the negative log evidence, and the common rate with its variance."""
        process = GaussianProcess(self._covariance(sizes))
        if process.failed.any():
            return process, math.inf, 0.0, 0.0
        own = torch.zeros_like(self._values) if self._own is None else self._own[0]
        values, own = process.residuals(torch.cat([self._values, own], 2)).unbind(2)
        precision, pull = float(own.square().sum()) + math.exp(-2 * sizes.common), float((own * values).sum())
        cost = float(values.square().sum() + len(values) * process.log_volume().mean()) - pull**2 / precision
        return process, (cost + math.log(precision)) / 2 + sizes.common, pull / precision, 1 / precision

    def _cost(self, sizes: Sizes) -> float:
        linear = max(sizes[0 if self._units is not None else 2 : 3])
        penalty = sum((size - _LINEAR_PRIOR[0]) ** 2 for size in sizes[:3]) / _LINEAR_PRIOR[1] ** 2
        penalty += (sizes.curved - linear - _CURVED_PRIOR[0]) ** 2 / _CURVED_PRIOR[1] ** 2
        return self._fit(sizes)[1] + penalty / 2

    def _settle(self) -> None:
        process, _, self._slope, self._slope_variance = self._fit(self.sizes)
        self._inverse = process.precision
        self._weights = self._values if self._own is None else self._values - self._slope * self._own[0]
