"""The risk of any model on the rows seen so far, once they are moved to where that model would put them."""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchperf.core.randomness import normal, stream
from torchperf.core.samples import Sample, concatenate, take
from torchperf.learners.shift.model import ShiftModel, Sizes
from torchperf.learners.shift.risk import ShiftedRisk
from torchperf.optim.search import Objective, Search, SearchResult, value_and_gradient
from torchperf.spaces import Ball, Product, Space

_SKETCH_ROWS = 128  # on which the many starts of a search are compared
_FEW_ROWS = 1024  # on which the margins of a bound are measured
_ROUGH = Search(steps=20, restarts=4, candidates=128, rate=0.1)


class BatchSummary(NamedTuple):
    """What is remembered of a deployment."""

    theta: Tensor
    rows: int
    mean: Tensor  # of the part that moves, then of the covariates
    some: Sample  # a fair share of the rows

    @classmethod
    def of(cls, risk: ShiftedRisk, theta: Tensor, z: Sample) -> "BatchSummary":
        return cls(theta, len(z[0]), risk.values(z).mean(0), z)


class Forecast:
    def __init__(
        self, risk: ShiftedRisk, summaries: Sequence[BatchSummary], space: Space, sizes: Sizes, tune: bool
    ) -> None:
        thetas = torch.stack([batch.theta for batch in summaries])
        self._risk, self._space, self._scale = risk, space, space.scale(thetas[0]).clamp_min(1e-12)
        means, self._deviation = _adjusted_means(risk, summaries)
        d = len(self._scale)
        m = means.shape[1]
        counts = thetas.new_tensor([s.rows for s in summaries])
        paired = m > 1 and d in (m, m + 1)  # a weight for each value, and perhaps a bias
        units = self._scale[:m] / self._deviation if paired else None
        self.model = ShiftModel(thetas / self._scale, means / self._deviation, counts, units, sizes)
        if tune:
            self.model.tune()
        shifts = self._shift(thetas)[0]
        base = concatenate([risk.moved(s.some, -shift) for s, shift in zip(summaries, shifts, strict=True)])
        sketch = take(base, slice(None, None, max(1, len(base[0]) // _SKETCH_ROWS)))
        self.summaries = summaries
        self._base, self._sketch = (risk.moved(z, -risk.moving(z).mean(0)) for z in (base, sketch))

    def estimate(self, thetas: Tensor) -> Tensor:
        return self._risk(thetas, self._base, self._shift(thetas)[0])

    @property
    def rows(self) -> int:
        return len(self._base[0])

    def widened(self, errors: float) -> "Forecast":
        """Copy the forecast with the largest shift that the batches allow, within so many standard errors."""
        wide = copy.copy(self)
        wide.model = self.model.widened(errors)
        return wide

    def deviations(self, thetas: Tensor) -> Tensor:
        """Compute the (K,) standard deviations of one row's loss, under each model's predicted shift."""
        return self._risk.rows(thetas, self._few, self._shift(thetas)[0][:, None]).std(1, correction=0)

    def doubt(self, thetas: Tensor) -> Tensor:
        """Give the (K,) largest standard errors of the shift, in standard deviations of a row."""
        return self.model.predict(thetas / self._scale)[1].amax(1)

    def curvature_cost(self, thetas: Tensor, errors: float) -> Tensor:
        """Estimate the (K,) mean rise in risk, if the shift is off by so many standard errors either way."""
        (mean, error), z = self._shift(thetas), self._sketch
        blur = errors * error[:, None] * normal(tuple(self._risk.moving(z).shape), mean, stream(0, "blur"))
        up, down, level = (self._risk.rows(thetas, z, mean[:, None] + sign * blur) for sign in (1, -1, 0))
        return ((up + down) / 2 - level).mean(1)

    def swings(self, thetas: Tensor, errors: Sequence[float]) -> Tensor:
        """Compute the (E, K) changes in risk, if the shift is off by these `errors` the steepest way."""
        (mean, error), z = self._shift(thetas), self._few
        _, slope = value_and_gradient(lambda shifts: self._risk(thetas.detach(), z, shifts), mean)
        steepest = error * nn.functional.normalize(slope * error.detach() + 1e-12, dim=1, eps=1e-30)
        return torch.stack([self._risk(thetas, z, mean + each * steepest) for each in errors]) - self._risk(
            thetas, z, mean
        )

    def known_rows(self, theta: Tensor) -> float:
        """Give the effective sample size: the rows under θ that would show its shift as well as is known."""
        return float(self.model.predict(theta[None] / self._scale)[1].square().mean().reciprocal())

    def minimize(self, optimism: float, start: Tensor, generator: torch.Generator) -> SearchResult:
        """Minimise the risk jointly over θ and a point of the unit ball that picks a plausible shift."""
        sizes = [len(start), len(self._deviation)]
        joint, first = Product([self._space, Ball(1.0)], sizes), nn.functional.pad(start, (0, sizes[1]))

        def objective(z: Sample) -> Objective:
            def optimistic_risk(points: Tensor) -> Tensor:
                thetas, directions = points.split(sizes, 1)
                mean, error = self._shift(thetas)
                return self._risk(thetas, z, mean + optimism * error * directions)

            return optimistic_risk

        rough = _ROUGH.minimize(objective(self._sketch), joint, first, generator)
        exact = objective(self._base)
        finalists = torch.stack([rough.theta, torch.cat([start, rough.thetas[0, len(start) :]])])
        best = finalists[exact(finalists).nan_to_num(math.inf).argmin()]
        return Search(steps=20 if len(start) < 4 else 50, rate=0.03).descend(exact, joint, best[None])

    @property
    def _few(self) -> Sample:
        return take(self._base, slice(None, None, max(1, self.rows // _FEW_ROWS)))

    def _shift(self, thetas: Tensor) -> tuple[Tensor, Tensor]:
        mean, error = self.model.predict(thetas / self._scale)
        return mean * self._deviation, error * self._deviation


def _adjusted_means(risk: ShiftedRisk, summaries: Sequence[BatchSummary]) -> tuple[Tensor, Tensor]:
    """Compute the moving part's (S, m) means, adjusted for covariates, and a row's standard deviation."""
    m, means = risk.moving(summaries[0].some).shape[1], torch.stack([batch.mean for batch in summaries])
    batches = [risk.values(batch.some) for batch in summaries]
    centred = torch.cat([batch - batch.mean(0) for batch in batches])
    (noise, covariates), freedom = centred.tensor_split([m], 1), len(centred) - len(batches)
    adjusted = means[:, :m]
    if 0 < 4 * covariates.shape[1] < freedom:
        gram, moment = ((covariates.T @ part).cpu().double() for part in (covariates, noise))
        slopes = (torch.linalg.pinv(gram, rtol=1e-6, hermitian=True) @ moment).to(means)
        adjusted = adjusted - (means[:, m:] - torch.cat(batches)[:, m:].mean(0)) @ slopes
        noise, freedom = noise - covariates @ slopes, freedom - covariates.shape[1]
    # One imagined row, as varied as the means, stands in until some batch has had two.
    variance = (noise.square().sum(0) + adjusted.var(0, correction=0)) / (freedom + 1)
    return adjusted, torch.where(variance > 0, variance.sqrt(), 1.0)
