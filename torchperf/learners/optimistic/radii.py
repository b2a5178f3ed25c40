"""How far the mean loss of each of `Optimistic`'s samples may be from its expectation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from scipy.special import stdtrit
from torch import Tensor

from torchperf.bounds.rademacher import Noise
from torchperf.bounds.sensitivity import POOLED_ROWS
from torchperf.core.samples import Sample, concatenate, take
from torchperf.evaluation import DPR

_INFLATION_ROWS = 4  # noise measured on n rows is taken to be 1 + this / n times as large
_ASSUMED_FREEDOM = 30  # of the noise that the loss's range implies, whose tail is as good as normal


def guaranteed_radii(rows: Tensor, complexity: float, width: float, miss: float) -> tuple[Tensor, Tensor]:
    """Compute (S,) radii for all models at once, and for the deployed one. Each takes half of `miss`.

    Symmetrisation and bounded differences, and Hoeffding's inequality, with a union over the models and
    their sample sizes.
    """
    rank = torch.arange(1, len(rows) + 1, device=rows.device)
    logarithm = (2 * rank * (rank + 1) / miss).log() + rows.log() + (rows + 1).log()
    uniform = 2 * complexity + width * (logarithm / 2).sqrt()
    return uniform / rows.sqrt(), width * ((logarithm + math.log(2)) / 2 / rows).sqrt()


@dataclass(frozen=True)
class MeasuredNoise:
    complexity: float
    deviation: float
    degrees_of_freedom: int

    @classmethod
    def of(cls, rows: int, noise: Noise, loss_range: tuple[float, float]) -> "MeasuredNoise":
        """Inflate a noise estimate that rests on few rows. With no rows, take it from the loss's range."""
        if rows == 0:
            width = loss_range[1] - loss_range[0]
            spread = width / 2 if math.isfinite(width) else 1.0
            return cls(spread, spread, _ASSUMED_FREEDOM)
        floor = 1e-6 * max([1e-6, *(abs(end) for end in loss_range if math.isfinite(end))])
        inflation = 1 + _INFLATION_ROWS / rows
        deviation = inflation * max(noise.deviation, floor)
        return cls(inflation * noise.complexity, deviation, noise.degrees_of_freedom)

    def variances(self, dpr: DPR, theta: Tensor, samples: Sequence[Sample]) -> Tensor:
        """Estimate the (S,) variance of one row's loss under θ in each sample, shrunk to the pooled one."""
        heads = [take(z, slice(256)) for z in samples]
        losses = dpr.rows(theta[None], concatenate(heads))[0].split([len(z[0]) for z in heads])
        squares = torch.stack([(own - own.mean()).square().sum() for own in losses])
        freedom = squares.new_tensor([len(own) - 1 for own in losses])
        pooled = (squares.sum() + self.deviation**2) / (freedom.sum() + 1)
        return (squares + POOLED_ROWS * pooled) / (freedom + POOLED_ROWS)

    def radii(self, rows: Tensor, variances: Tensor, miss: float) -> tuple[Tensor, Tensor]:
        """Estimate (S,) radii for all models and for one: a Student tail, with and without the supremum."""
        tail = float(stdtrit(self.degrees_of_freedom, 1 - miss / (2 * len(rows)))) * self.deviation
        excess = max(self.complexity - math.sqrt(2 / math.pi) * self.deviation, 0.0)
        noisiness = (variances / variances.median()).sqrt().clamp_min(1)
        return (excess + tail) * noisiness / rows.sqrt(), tail * noisiness / rows.sqrt()
