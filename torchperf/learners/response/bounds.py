"""Confidence bounds on the performative risk under a learned response."""

import math
from collections.abc import Sequence
from statistics import NormalDist

import torch
from torch import Tensor

from torchperf.bounds import ConfidenceBounds, Guarantee
from torchperf.core.randomness import stream
from torchperf.core.samples import concatenate, subsample, take
from torchperf.optim.geometry import euclidean
from torchperf.responses.risk import ModelledRisk
from torchperf.responses.simulation import Batch

_OWN_ROWS = 2**16  # of a deployed model, which bound it by themselves
_RELIANCE_ROWS = 1024  # on which the modelled change in the loss is measured
_LEAST_ERROR = 0.1  # of that change, however well the response fits: a family is only ever an approximation


def response_guarantee(fits: bool) -> Guarantee:
    model = "the response model" if fits else "the response model, which does not fit,"
    return Guarantee.estimated(
        f"{model} errs for other models by no more than it has for those deployed",
        "the history comes from the same population",
        "the errors of the response's parameters are normal",
        "ascent finds the Rademacher supremum",
    )


class ResponseBounds(ConfidenceBounds):
    """The modelled risk, give or take the sampling error, the doubt about ψ, and the family's own error.

    `noise` is the sampling error of a mean loss over one row, uniformly in θ; it shrinks as 1/√rows.
    A model that is among the `deployed` is also bounded by its own rows, which needs no response model.
    """

    def __init__(
        self,
        risk: ModelledRisk,
        deployed: Sequence[Batch],
        noise: float,
        confidence: float,
        loss_range: tuple[float, float],
    ) -> None:
        super().__init__()
        self._risk, self._range, self._pool, self._deployed = risk, loss_range, risk.people, deployed
        # The second term is for rows too rare to have shown in the noise: the rule of three.
        rows, width = len(self._pool[0]), loss_range[1] - loss_range[0]
        self._rare = 3 * (width if math.isfinite(width) else 1.0)
        self._radius = noise / rows**0.5 + self._rare / rows
        self._own_quantile = NormalDist().inv_cdf(1 - (1 - confidence) / (2 * (len(deployed) + 1)))
        self._quantile = NormalDist().inv_cdf((1 + confidence) / 2)
        self.guarantee = response_guarantee(risk.belief.fits)

    def forward(self, thetas: Tensor) -> tuple[Tensor, Tensor]:
        _, lower, upper = self.with_estimate(thetas)
        return lower, upper

    def with_estimate(self, thetas: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        estimate = self._risk(thetas, self._pool, None)
        doubt = self._risk.deviations(thetas).square().mean(0).clamp_min(1e-20).sqrt()
        belief = self._risk.belief  # whose errors the search has sought out, so a misfit multiplies them
        error = min(1.0, max(_LEAST_ERROR, belief.error) * max(1.0, *belief.misfit)) * self._reliance(thetas)
        margin = self._radius + self._quantile * doubt + error
        lower, upper = estimate - margin, estimate + margin
        if self._deployed:
            low, high = self._own_intervals(thetas.detach())
            agree = (low < upper) & (lower < high)  # if they do not, the model is what is wrong
            low = torch.where(agree, lower.maximum(low), low)
            high = torch.where(agree, upper.minimum(high), high)
            # A deployed model's bounds keep the gradient of their neighbours', so that a search can leave it.
            lower, upper = low.detach() + (lower - lower.detach()), high.detach() + (upper - upper.detach())
        return estimate.clamp(lower, upper), lower.clamp(*self._range), upper.clamp(*self._range)

    def _reliance(self, thetas: Tensor) -> Tensor:
        """(K,) the mean absolute difference between a row's loss as modelled and as seen."""
        some = take(self._pool, slice(None, None, max(1, len(self._pool[0]) // _RELIANCE_ROWS)))
        as_seen = self._risk.dpr.rows(thetas, self._risk.seen(some))
        return (self._risk.losses(thetas, some, None) - as_seen).abs().mean(1)

    def _own_intervals(self, thetas: Tensor) -> tuple[Tensor, Tensor]:
        """(K,) each, and infinite for a model that has not been deployed."""
        same = euclidean(torch.stack([theta for theta, _ in self._deployed]), thetas) == 0
        means, margins = thetas.new_zeros(len(thetas)), thetas.new_full((len(thetas),), math.inf)
        for index in same.any(0).nonzero()[:, 0].tolist():
            generator, own = stream(self._risk.seed, "own"), same[:, index].nonzero()[:, 0].tolist()
            z = concatenate([subsample(self._deployed[i].z, _OWN_ROWS, generator) for i in own])
            losses = self._risk.dpr.rows(thetas[index, None], subsample(z, _OWN_ROWS, generator))[0]
            error = losses.std(correction=0) / math.sqrt(len(losses))
            means[index] = losses.mean()
            margins[index] = self._own_quantile * error + self._rare / len(losses)
        return means - margins, means + margins
