"""What a search under `Decision` needs, since the gradient of that loss is only a surrogate's."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchperf.core.samples import Sample, take
from torchperf.evaluation import DPR, Predictor
from torchperf.evaluation.flat import snapshot
from torchperf.losses import Decision, Intervention, unwrap
from torchperf.optim.search import Objective, value_and_gradient
from torchperf.spaces import Space

FAR = tuple(sign * 0.5 * rung for rung in range(1, 13) for sign in (1, -1))  # in deviations of the score
NEAR = tuple(sign * size for size in (0.04, 0.1, 0.18, 0.3) for sign in (1, -1))
_ROWS = 256  # on which that deviation is measured
_ROUNDING = 1e-4


def calibrated(dpr: DPR) -> DPR:
    """Keep a `Decision` risk's values, but make its gradient that of the logistic loss alone.

    Where nobody responds, a calibrated score decides best. The step learns from few rows, and overfits them.
    """
    if not isinstance(unwrap(dpr.loss), Decision):
        return dpr
    vars(unwrap(loss := snapshot(dpr.loss)))["temperature"] = math.inf
    return DPR(loss)


class Level(NamedTuple):
    """A line search over the cutoff, which under `Decision` a gradient puts in the wrong place.

    That risk is flat while everyone can game their way in, and its surrogate also pulls on people who would
    get in anyway.
    """

    predictor: Predictor
    z: Sample
    direction: Tensor  # (d,) in θ, which adds 1 to every score

    @classmethod
    def of(cls, loss: nn.Module, predictor: Predictor, theta: Tensor, z: Sample) -> "Level | None":
        """Build the search for a `Decision` or `Intervention` whose model has an output bias, else None."""
        if not isinstance(unwrap(loss), Decision | Intervention):
            return None

        def shifts_all(rows: Sample) -> Tensor:
            """Mark the (d,) weights in which these rows' mean score has a gradient of exactly 1."""
            _, slopes = value_and_gradient(
                lambda own: predictor.score(own).among(rows)(rows[0]).mean()[None], theta[None]
            )
            return (slopes[0] - 1).abs() < _ROUNDING

        is_bias = shifts_all(take(z, slice(0, _ROWS, 2))) & shifts_all(take(z, slice(1, _ROWS, 2)))
        return (
            cls(predictor, take(z, slice(_ROWS)), is_bias.to(theta) / is_bias.sum())
            if is_bias.any()
            else None
        )

    @torch.no_grad()
    def best(self, risk: Objective, space: Space, theta: Tensor, shifts: Sequence[float]) -> Tensor:
        """Choose the model of least risk among θ itself and θ with its scores moved by `shifts`."""
        deviation = self.predictor.score(theta).among(self.z)(self.z[0]).std()
        thetas = space.project(theta + deviation * theta.new_tensor([0.0, *shifts])[:, None] * self.direction)
        return thetas[torch.cat([risk(each[None]) for each in thetas]).argmin()]
