"""The performative risk under a learned response, and confidence bounds around it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist

import torch
from torch import Tensor

from torchperf.bounds import ConfidenceBounds, Guarantee
from torchperf.core.randomness import signs, stream
from torchperf.core.samples import Sample, concatenate, subsample
from torchperf.evaluation import DPR
from torchperf.optim.geometry import euclidean
from torchperf.responses.family import Batch, Estimate, Family

_POOL_ROWS = 2**17  # bounds the work of a deployment, however many rows there are
_ESTIMATE_ROWS, _ENSEMBLE_ROWS, _MEMBERS = 2**16, 1024, 16
_ROWS_AT_ONCE, _MEMBERS_AT_ONCE = 16384, 6
_AGENT_STEPS = 12


@dataclass(frozen=True)
class ModelledRisk:
    """PR(θ) as the response model sees it: undo the response on observed rows, then redo it for θ.

    Near a deployed model the two steps cancel, whatever ψ is, and leave that model's real rows.
    A *pool* is a family's agents with two more parts: the rows as observed, and a factor on each row's
    modelled change from there.
    """

    dpr: DPR
    family: Family
    batches: Sequence[Batch]
    estimate: Estimate
    fits: bool
    seed: int
    doubt: Estimate | None = None  # what the ensemble is drawn from, if not `estimate`

    def __call__(self, thetas: Tensor, pool: Sample, steps: int | None) -> Tensor:
        """(K,) the mean loss of the pool once it has responded to each model."""
        parts = zip(*(part.split(_ROWS_AT_ONCE) for part in pool), strict=True)
        sums = [self._sums(thetas, part, steps, 1)[0] for part in parts]
        return sum(sums[1:], sums[0]) / len(pool[0])

    def pool(
        self, shift: Tensor | float = 0.0, rows: int = _POOL_ROWS, alike: bool = False, wary: bool = False
    ) -> Sample:
        """The rows to train on. Their risk averages over what ψ may be, given the estimate plus `shift`.

        With `wary`, for a model that does not fit, a random half of the rows stay as observed and the rest
        change by twice what it says. That penalises changing the response, and keeps to the real rows.
        """
        belief = self.family.believe(Estimate(self.estimate.mean + shift, self.estimate.root), alike=alike)
        generator, batches = stream(self.seed, "pool"), self._thinned(rows)
        *agents, factor = _pool(batches, [self.family.undo_unsure(b, belief, generator) for b in batches])
        return *agents, factor + signs(factor.shape, factor, generator) if wary else factor

    def observed(self, rows: int) -> Sample:
        """About `rows` of the rows as they were seen."""
        return concatenate([batch.z for batch in self._thinned(rows)])

    def deviations(self, thetas: Tensor) -> Tensor:
        """(members, K) how the risk changes from ψ's estimate to each of an ensemble of plausible ψ."""
        pools, rows = self._ensemble, len(self._ensemble[0][0])
        size = _MEMBERS_AT_ONCE if self.family.mixes else 1
        groups = [pools[start : start + size] for start in range(0, len(pools), size)]
        risks = torch.cat([self._sums(thetas, concatenate(g), _AGENT_STEPS, len(g)) for g in groups]) / rows
        return risks[1:] - risks[0]

    def most_hopeful(self, theta: Tensor) -> Tensor:
        """(P,) the change of ψ by one standard error that lowers a model's risk the most."""
        deviations = self.deviations(theta[None])[:, 0]
        return -(deviations @ self._shifts) / (_MEMBERS * deviations.square().mean().sqrt().clamp_min(1e-12))

    def reliance(self, thetas: Tensor) -> Tensor:
        """(K,) the mean absolute difference between a row's loss as modelled and as observed."""
        pool, observed = self._ensemble[0], self.observed(_ENSEMBLE_ROWS)
        chunks = thetas.split(_ROWS_AT_ONCE // _ENSEMBLE_ROWS)
        gaps = (self._losses(chunk, pool, _AGENT_STEPS) - self.dpr.rows(chunk, observed) for chunk in chunks)
        return torch.cat([gap.abs().mean(1) for gap in gaps])

    def _sums(self, thetas: Tensor, pool: Sample, steps: int | None, parts: int) -> Tensor:
        """(parts, K) the total loss of each of equal parts of the pool."""
        chunks = thetas.split(max(1, _ROWS_AT_ONCE // len(pool[0])))
        sums = [self._losses(chunk, pool, steps).unflatten(1, (parts, -1)).sum(2) for chunk in chunks]
        return (torch.cat(sums) if len(sums) > 1 else sums[0]).T

    def _losses(self, thetas: Tensor, pool: Sample, steps: int | None) -> Tensor:
        agents, observed, factor = pool[:-2], pool[-2], pool[-1]
        moved = self.family.move(self.family.predictor.score(thetas), agents, len(thetas), steps)
        if not self.fits:
            moved = torch.lerp(observed, moved, factor)
        return self.dpr.rows(thetas, (moved, *agents[1:-1]), own_x=True)

    @cached_property
    def _shifts(self) -> Tensor:
        half = (self.doubt or self.estimate).deviations(_MEMBERS // 2, stream(self.seed, "ensemble"))
        return torch.cat([half, -half])

    @cached_property
    def _ensemble(self) -> list[Sample]:
        batches, mean = self._thinned(_ENSEMBLE_ROWS), self.estimate.mean
        members = self.family.undo_each(batches, torch.cat([mean[None], mean + self._shifts]))
        pools = [_pool(batches, [agents]) for agents in members]
        # A bound is centred on the simplified belief, so its doubt must include what simplifying changed.
        return pools if self.doubt is None else [self.pool(rows=_ENSEMBLE_ROWS), *pools[1:]]

    def _thinned(self, rows: int) -> list[Batch]:
        """About `rows` rows at most, from every batch in proportion."""
        share, generator = rows / sum(len(z[0]) for _, z in self.batches), stream(self.seed, "thin")
        return [Batch(theta, subsample(z, round(share * len(z[0])), generator)) for theta, z in self.batches]


def _pool(batches: Sequence[Batch], agents: Sequence[Sample]) -> Sample:
    observed = torch.cat([batch.z[0] for batch in batches])
    return *concatenate(agents), observed, observed.new_ones(len(observed), 1)


def response_guarantee(fits: bool) -> Guarantee:
    return Guarantee.estimated(
        "rows respond as the response model says, and labels do not change"
        if fits
        else "the response model, which does not fit, errs by no more than it adds to the real rows",
        "the history comes from the same population",
        "the errors of the response's parameters are normal",
        "ascent finds the Rademacher supremum",
    )


class ResponseBounds(ConfidenceBounds):
    """The modelled risk, give or take the sampling error and the doubt about the response.

    `noise` is the sampling error of a mean loss over one row, uniformly in θ; it shrinks as 1/√rows.
    A model that is among the `deployed` is also bounded by its own rows, which needs no response model.
    """

    def __init__(
        self,
        risk: ModelledRisk,
        deployed: Sequence[tuple[Tensor, Sample]],
        noise: float,
        confidence: float,
        loss_range: tuple[float, float],
    ) -> None:
        super().__init__()
        risk = replace(risk, doubt=risk.estimate.without(risk.family.prior))
        self._risk, self._range, self._pool = risk, loss_range, risk.pool(rows=_ESTIMATE_ROWS)
        # The second term is for rows too rare to have shown in the noise: the rule of three.
        rows, width = len(self._pool[0]), loss_range[1] - loss_range[0]
        self._rare = 3 * (width if math.isfinite(width) else 1.0)
        self._radius = noise / rows**0.5 + self._rare / rows
        self._deployed = deployed
        self._own_quantile = NormalDist().inv_cdf(1 - (1 - confidence) / (2 * (len(deployed) + 1)))
        self._quantile = NormalDist().inv_cdf((1 + confidence) / 2)
        self.guarantee = response_guarantee(risk.fits)

    def forward(self, thetas: Tensor) -> tuple[Tensor, Tensor]:
        _, lower, upper = self.with_estimate(thetas)
        return lower, upper

    def with_estimate(self, thetas: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        estimate = self._risk(thetas, self._pool, None)
        margin = self._radius + self._quantile * self._risk.deviations(thetas).norm(dim=0) / _MEMBERS**0.5
        if not self._risk.fits:  # then all that the model adds to the real rows may be an error
            margin = margin + self._risk.reliance(thetas)
        lower, upper = estimate - margin, estimate + margin
        if self._deployed:
            low, high = self._own_intervals(thetas.detach())
            agree = (low < upper) & (lower < high)  # if they do not, the model is what is wrong
            low = torch.where(agree, lower.maximum(low), low)
            high = torch.where(agree, upper.minimum(high), high)
            # A deployed model's bounds keep the gradient of their neighbours', so that a search can leave it.
            lower, upper = low.detach() + (lower - lower.detach()), high.detach() + (upper - upper.detach())
        return estimate.clamp(lower, upper), lower.clamp(*self._range), upper.clamp(*self._range)

    def _own_intervals(self, thetas: Tensor) -> tuple[Tensor, Tensor]:
        """(K,) each, and infinite for a model that has not been deployed."""
        same = euclidean(torch.stack([theta for theta, _ in self._deployed]), thetas) == 0
        means, margins = thetas.new_zeros(len(thetas)), thetas.new_full((len(thetas),), math.inf)
        for index in same.any(0).nonzero()[:, 0].tolist():
            generator, own = stream(self._risk.seed, "own"), same[:, index].nonzero()[:, 0].tolist()
            z = concatenate([subsample(self._deployed[i][1], _ESTIMATE_ROWS, generator) for i in own])
            z = subsample(z, _ESTIMATE_ROWS, generator)
            losses = self._risk.dpr.rows(thetas[index, None], z)[0]
            error = losses.std(correction=0) / math.sqrt(len(losses))
            means[index] = losses.mean()
            margins[index] = self._own_quantile * error + self._rare / len(losses)
        return means - margins, means + margins
