"""Bounds around a forecast, for the error in its shift, in its rows, and in the idea that they only shift."""

import math

import torch
from torch import Tensor

from torchperf.bounds import ConfidenceBounds, Guarantee
from torchperf.evaluation import DPR
from torchperf.learners.shift.forecast import Forecast

GUARANTEE = Guarantee.estimated(
    "the mean of the data is a smooth function of θ",
    "whatever else changes with θ costs no more than it did at the deployed models",
)
_ANGLES = [step * math.pi / 24 for step in range(25)]  # on a half circle: a loss need not be monotone
_OVERFIT = 2.0  # deviations of the loss, for each parameter in a row: Akaike's optimism of a fitted model


class ShiftBounds(ConfidenceBounds):
    """Bound the risk by so many standard `errors` to each side of a forecast."""

    guarantee = GUARANTEE

    def __init__(self, forecast: Forecast, dpr: DPR, errors: float) -> None:
        super().__init__()
        self._forecast, self._errors = forecast.widened(errors), errors
        self._misfit = _misfit(self._forecast, dpr, errors)

    def forward(self, thetas: Tensor) -> tuple[Tensor, Tensor]:
        forecast, errors = self._forecast, self._errors
        estimate, deviation = forecast.estimate(thetas), forecast.deviations(thetas)
        bend, load = forecast.curvature_cost(thetas, errors), thetas.shape[1] / forecast.rows
        noise = errors * (deviation.square() / forecast.rows + self._misfit).sqrt()
        # The errors of the shift and of the rows are independent, so together they lie within a circle.
        swings = forecast.swings(thetas, [errors * math.cos(angle) for angle in _ANGLES])
        rests = torch.stack([noise * math.sin(angle) for angle in _ANGLES])
        below = (rests - swings).amax(0).maximum(torch.hypot(bend.clamp_max(0), noise))
        above = (rests + swings).amax(0).maximum(torch.hypot(bend.clamp_min(0), noise))
        return estimate - below, estimate + above + _OVERFIT * min(load, load**0.5) * deviation


@torch.no_grad()
def _misfit(forecast: Forecast, dpr: DPR, errors: float) -> Tensor:
    """Estimate the variance of the deployed models' own losses around the forecast, beyond chance.

    It is at least enough for the worst of them to lie within so many standard `errors`.
    """
    thetas = torch.stack([batch.theta for batch in forecast.summaries])
    losses = [dpr.rows(batch.theta[None], batch.some)[0] for batch in forecast.summaries]
    gaps = torch.stack([own.mean() for own in losses]) - forecast.estimate(thetas)
    chance = torch.stack([own.var(correction=0) / len(own) for own in losses])
    worst = ((gaps.abs() - errors * chance.sqrt()).clamp_min(0).max() / errors).square()
    return (gaps.square() - chance).mean().maximum(worst)
