"""Learning a `BestResponse`.

At the rows that were observed, x₀ = x + b ⊙ ∇score(x) holds exactly. So undoing the response needs no
solver, and each mobility is a problem in one unknown: which b makes this feature of this label look the
same in every batch?
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchperf.core.randomness import normal
from torchperf.core.samples import Sample, concatenate
from torchperf.evaluation import Predictor, Score
from torchperf.responses.best import BestResponse
from torchperf.responses.family import FINEST, Batch, Estimate, Family
from torchperf.responses.moments import Summary
from torchperf.responses.rows import feature_mask, group_of, minimised
from torchperf.responses.solver import best_response
from torchperf.responses.structure import simplest

_PRIOR_SPREAD = 2.0  # of b, in variances of its feature per unit of score
_WIDTHS = (0.5, 0.25, 0.12, FINEST, FINEST)  # coarse to fine, so that each step starts near its answer


class MobilityFamily(Family):
    """ψ is one mobility per label and feature."""

    mixes = True

    def __init__(self, response: BestResponse, predictor: Predictor, history: Sample) -> None:
        super().__init__(predictor, history)
        x = history[0]
        self._features, self._wants = response.features, response.wants
        self._movable = feature_mask(response.features, x)
        self._shape = (max(1, len(self.labels)), x.shape[1])
        guess = x.new_zeros(self._shape)
        if response.mobility is not None:
            guess = response.mobility_of(x, x.new_tensor(self.labels or [0])).detach()
        self._spread = _PRIOR_SPREAD * self.moments.spread.square()
        self.prior = Estimate(guess.flatten(), (self._spread * self._movable).repeat(self._shape[0]))

    def fit(self, groups: list[list[Batch]], previous: Estimate, *, shape: bool) -> Estimate:
        guesses = self.prior.mean.view(self._shape)
        fits = [
            self._fit_label(batches, guess, shape) for batches, guess in zip(groups, guesses, strict=True)
        ]
        return Estimate(*((torch.stack(part) * self._movable).flatten() for part in zip(*fits, strict=True)))

    def _fit_label(self, batches: list[Batch], guess: Tensor, shape: bool) -> tuple[Tensor, Tensor]:
        """Regress on means, which is robust; then refine on shape, which is sharp, where that holds up."""
        pulls = [self._pull(batch) for batch in batches]

        def undone(b: Tensor) -> list[Tensor]:
            return [batch.z[0] + b * pull for batch, pull in zip(batches, pulls, strict=True)]

        def newton(b: Tensor, width: float | None) -> tuple[Tensor, Tensor, Summary]:
            summary, (gradient, curvature, variance) = self.moments.regress(undone(b), pulls, width)
            prior = self._spread.pow(-2)
            step = (gradient + prior * (b - guess)) / (curvature.maximum(variance / 2) + prior)
            error = (variance + prior).sqrt() / (curvature + prior)
            return (b - step) * self._movable, error, summary

        rough, rough_error, summary = newton(newton(guess, None)[0], None)
        overdispersion = summary.discrepancy().sum(0) / max(1, len(batches) - 2)
        rough_error = (rough_error * overdispersion.clamp_min(1).sqrt()).minimum(self._spread)
        if not shape:
            return rough, rough_error
        sharp = rough
        for width in _WIDTHS:
            sharp, sharp_error, summary = newton(sharp.clamp_min(0), width)
        credible = (sharp - rough).abs() < 4 * rough_error
        if not credible.all():  # outliers can mislead the means, and then their answer fails the check
            credible |= self.moments.unlikeness(undone(rough.clamp_min(0)), FINEST) > 1
        holds = credible & (summary.excess().amax(0) < 1)
        # The asymptotic error ignores that the shape fit is not linear; by simulation, half again covers it.
        error = torch.where(holds, 1.5 * sharp_error, rough_error).minimum(rough_error)
        return torch.where(holds, sharp, rough), error

    def believe(self, estimate: Estimate, *, alike: bool = False) -> Estimate:
        mean, error = (part.view(self._shape) for part in estimate)
        error = torch.where(self._movable > 0, error, self._spread)
        # A handful of numbers, and special functions that not every device has.
        belief = simplest(mean.cpu(), error.cpu(), self._spread.cpu(), alike=alike)
        return Estimate(*((part.to(mean) * self._movable).flatten() for part in belief))

    def undo(self, batch: Batch, psi: Tensor) -> Sample:
        return _agents(batch, self._per_row(batch, psi), self._pull(batch))

    def undo_each(self, batches: Sequence[Batch], psis: Tensor) -> list[Sample]:
        joined = Batch(None, concatenate([z for _, z in batches]))
        pull = torch.cat([*map(self._pull, batches)])
        return [_agents(joined, self._per_row(joined, psi), pull) for psi in psis]

    def undo_unsure(self, batch: Batch, estimate: Estimate, generator: torch.Generator) -> Sample:
        mean, error = (self._per_row(batch, part) for part in estimate)
        return _agents(batch, mean + error * normal(tuple(mean.shape), mean, generator), self._pull(batch))

    def move(self, score: Score, agents: Sample, models: int, steps: int | None) -> Tensor:
        origin = agents[0].expand(models, -1, -1)
        return best_response(minimised(score, self._wants), origin, agents[-1], steps=steps)

    def module(self, psi: Tensor) -> nn.Module:
        mobility = psi.view(self._shape).clamp_min(0)
        return BestResponse(self._features, wants=self._wants, mobility=mobility, labels=self.labels or None)

    def unknowns(self) -> dict[int, tuple[int | str, float | None]]:
        return {
            group * self._shape[1] + feature: (feature, label)
            for group, label in enumerate([*self.labels] or [None])
            for feature in self._movable.nonzero()[:, 0].tolist()
        }

    def _per_row(self, batch: Batch, psi: Tensor) -> Tensor:
        return psi.view(self._shape).index_select(0, group_of(batch.z[1], self.labels))

    def _pull(self, batch: Batch) -> Tensor:
        x = batch.z[0]
        if batch.theta is None or len(x) == 0:
            return torch.zeros_like(x)
        score = minimised(self.predictor.score(batch.theta), self._wants)
        return torch.cat([score.with_gradient(rows)[1] for rows in x.split(8192)])


def _agents(batch: Batch, mobility: Tensor, pull: Tensor) -> Sample:
    mobility = mobility.clamp_min(0)
    return torch.addcmul(batch.z[0], mobility, pull), *batch.z[1:], mobility
