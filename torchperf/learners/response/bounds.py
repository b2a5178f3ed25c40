"""Confidence bounds on the present performative risk under a learned response."""

import math
from collections.abc import Sequence
from statistics import NormalDist

import torch
from torch import Tensor

from torchperf.bounds import ConfidenceBounds, Guarantee
from torchperf.core.randomness import stream
from torchperf.core.samples import Sample, concatenate, subsample, take
from torchperf.responses.batches import Batch
from torchperf.responses.belief import APPROXIMATE, Belief
from torchperf.responses.risk import ModelledRisk
from torchperf.responses.rows import group_of

_OWN_ROWS = 2**16  # of a deployed model, which bound it by themselves
_RELIANCE_ROWS = 1024  # on which the modelled change in the loss is measured
_IMPROVEMENT_ERROR = 0.25  # the least share of it that may be wrong, where moving changes labels


def response_guarantee(belief: Belief, samples: Sequence[Batch], guessed: bool) -> Guarantee:
    """`guessed` says whether some outcomes of the history were drawn from the starting model."""
    model = "the response model" if belief.fits else "the response model, which does not fit,"
    selection, unseen = samples[-1].selection, []
    if selection.follows_score and min(selection.below, selection.above) > 0:
        unseen = ["the rejected whose outcomes are known were picked at random"]
    elif selection.follows_score:
        unseen = ["the rejected, whose outcomes are never seen, fare as such people did before"]
    elif not selection.is_complete:
        unseen = ["the outcomes that are still to come are like those that have come"]
    return Guarantee.estimated(
        f"{model} errs for other models by no more than it has for those deployed",
        "the population has changed only as the rows so far show",
        *unseen,
        *["outcomes that the history lacks may be anything"] * guessed,
        "the errors of the response's parameters are normal",
        "ascent finds the Rademacher supremum",
    )


class ResponseBounds(ConfidenceBounds):
    """The modelled risk, give or take the sampling error, the belief's doubts and the family's own error.

    A model that was deployed is also held to its own rows, where all their outcomes are known.

    Args:
        held: the rows of the model that is out, which the belief has yet to see.
        noise: the sampling error of a mean loss over one row, uniformly in θ; it shrinks as 1/√rows.
        guessed: the rows of the history whose outcomes are not known.
    """

    def __init__(
        self,
        risk: ModelledRisk,
        held: Sequence[Batch],
        noise: float,
        guessed: Sample,
        confidence: float,
        loss_range: tuple[float, float],
    ) -> None:
        super().__init__()
        self._risk, self._range, self._pool, self._held = risk, loss_range, risk.people, held
        width = loss_range[1] - loss_range[0]
        width = width if math.isfinite(width) else 1.0
        self._rare = 3 * width  # for rows too rare to have shown in the noise: the rule of three
        self._radius = (
            noise / risk.worth**0.5 + self._rare / risk.worth + width * risk.pooling.share_of(guessed)
        )
        self._own_quantile = NormalDist().inv_cdf(1 - (1 - confidence) / (2 * len(risk.samples)))
        self._quantile = NormalDist().inv_cdf((1 + confidence) / 2)
        self.guarantee = response_guarantee(risk.belief, risk.samples, len(guessed[0]) > 0)

    def forward(self, thetas: Tensor) -> tuple[Tensor, Tensor]:
        _, lower, upper = self.with_estimate(thetas)
        return lower, upper

    def with_estimate(self, thetas: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        estimate, margin = self._risk(thetas, self._pool, None), self._margin(thetas)
        lower, upper = estimate - margin, estimate + margin
        own, own_margin = self._own(thetas.detach())
        gap, low, high = (own - estimate).abs(), own - own_margin, own + own_margin
        if self._risk.belief.is_steady:  # unless each interval holds the other's centre, the model is wrong
            agree = own_margin.isinf() | (gap <= margin.minimum(own_margin))
            low, high = lower.maximum(low).where(agree, low), upper.minimum(high).where(agree, high)
        else:  # the rows are of the past, so they cannot narrow anything
            agree = own_margin.isinf() | (gap <= margin)
            low, high = lower.where(agree, lower.minimum(low)), upper.where(agree, upper.maximum(high))
        # A deployed model's bounds keep the gradient of their neighbours', so that a search can leave it.
        lower, upper = low.detach() + (lower - lower.detach()), high.detach() + (upper - upper.detach())
        estimate, lower, upper = (
            part.clamp(*self._range) for part in (estimate.where(agree, own), lower, upper)
        )
        return estimate, lower, upper

    def cautious_upper(self, thetas: Tensor) -> Tensor:
        """What `max_risk` is held to. Before any gaming is seen, the doubt about it is far from normal: the
        labels' moves cancel under most ψ, and do the most harm under the few where one label moves alone.
        """
        upper = self.upper(thetas)
        if self._risk.belief.responds:
            return upper
        return (upper + self._risk.worst_deviation(thetas)).clamp(*self._range)

    def _margin(self, thetas: Tensor) -> Tensor:
        risk, belief = self._risk, self._risk.belief
        some = take(self._pool, slice(None, None, max(1, len(self._pool[0]) // _RELIANCE_ROWS)))
        losses, variance = risk.losses(thetas, some, None), risk.deviations(thetas).square().mean(0)
        if doubt := belief.prevalence.doubt:
            last = (group_of(some[1], risk.model.labels) == len(risk.model.labels) - 1).to(losses)
            contrast = last / last.sum().clamp_min(1) - (1 - last) / (1 - last).sum().clamp_min(1)
            variance = variance + (doubt * losses @ contrast).square()
        reliance = (losses - risk.dpr.rows(thetas, risk.seen(some))).abs().mean(1)
        # The search has sought out the family's errors, so a misfit multiplies them.
        least = APPROXIMATE if belief.prevalence.improvement is None else _IMPROVEMENT_ERROR
        error = min(1.0, max(least, belief.error) * max(1.0, *belief.misfit))
        return self._radius + self._quantile * variance.clamp_min(1e-20).sqrt() + error * reliance

    def _own(self, thetas: Tensor) -> tuple[Tensor, Tensor]:
        """(K,) the mean loss on each model's own rows, and a margin, which is infinite if it has none."""
        risk, generator = self._risk, stream(self._risk.seed, "own")
        means, margins = thetas.new_zeros(len(thetas)), thetas.new_full((len(thetas),), math.inf)
        whole = {
            index: batch
            for index, batch in enumerate([*risk.samples, *self._held])
            if batch.theta is not None and batch.selection.is_complete
        }
        for place, theta in enumerate(thetas):
            own = [
                risk.pooling.at_present(index, _OWN_ROWS, generator) if index < len(risk.samples) else batch.z
                for index, batch in whole.items()
                if batch.theta is not None and torch.equal(batch.theta, theta)
            ]
            if own:
                losses = risk.dpr.rows(theta[None], subsample(concatenate(own), _OWN_ROWS, generator))[0]
                means[place], error = losses.mean(), losses.std(correction=0) / math.sqrt(len(losses))
                margins[place] = self._own_quantile * error + self._rare / len(losses)
        return means, margins
