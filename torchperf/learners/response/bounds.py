"""A learner's bounds: those of its fitted response, held to the real rows of any model that was deployed."""

import math
from collections.abc import Sequence
from statistics import NormalDist

import torch
from torch import Tensor

from torchperf.bounds import ConfidenceBounds, Guarantee
from torchperf.core.samples import concatenate, take
from torchperf.learners.response.knowledge import Knowledge
from torchperf.responses.fitting.batches import Batch
from torchperf.responses.fitting.log import SORTED_ROWS
from torchperf.responses.risk.bounds import Margins
from torchperf.responses.risk.pooling import Pooling


def response_guarantee(pooling: Pooling) -> Guarantee:
    model = "the response model" if pooling.belief.fits else "the response model, which does not fit,"
    selection, unseen = pooling.log.batches[-1].selection, []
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
        *["outcomes that the history lacks may be anything"] * bool(len(pooling.log.guessed[0])),
        "the errors of the response's parameters are normal",
        "ascent finds the Rademacher supremum",
    )


class ResponseBounds(ConfidenceBounds):
    """`held` are the rows of the model that is out, which have yet to be fitted."""

    def __init__(
        self, known: Knowledge, margins: Margins, held: Sequence[Batch], loss_range: tuple[float, float]
    ) -> None:
        super().__init__()
        self._known, self.margins, self._held, self._range = known, margins, held, loss_range
        self.guarantee = response_guarantee(known.pooling)

    def forward(self, thetas: Tensor) -> tuple[Tensor, Tensor]:
        _, lower, upper = self.with_estimate(thetas)
        return lower, upper

    def with_estimate(self, thetas: Tensor) -> Tensor:
        """(3, K) the estimates of the risk, and its lower and upper bounds."""
        return torch.stack([self._interval(theta) for theta in thetas], 1).clamp(*self._range)

    def cautious_upper(self, theta: Tensor) -> Tensor:
        """What `max_risk` is held to. Before any gaming is seen, the error of ψ is far from normal: the
        labels' moves cancel under most ψ, and do the most harm under the few where one label moves alone.
        So each person is then taken to respond by whichever plausible ψ costs the most.
        """
        upper = self.upper(theta[None])[0]
        if self._known.pooling.belief.responds:
            return upper
        plausible = self._known.assessed(theta).plausible
        return (upper + (plausible.amax(0) - plausible[0]).mean()).clamp(*self._range)

    def _interval(self, theta: Tensor) -> Tensor:
        """Where the modelled interval and that of a model's own rows disagree, its own rows win."""
        assessed = self._known.assessed(theta)
        margin, sides = self.margins.of(assessed), theta.new_tensor([0, -1, 1])
        modelled = assessed.risk + sides * margin
        if (losses := self._own_losses(theta.detach())) is None:
            return modelled
        quantile = NormalDist().inv_cdf(
            1 - (1 - self._known.confidence) / (2 * len(self._known.pooling.log.batches))
        )
        own_margin = quantile * losses.std(correction=0) / math.sqrt(len(losses)) + self.margins.rare / len(
            losses
        )
        own, gap = losses.mean() + sides * own_margin, (losses.mean() - assessed.risk).abs()
        if self._known.pooling.belief.is_steady:
            narrower = torch.stack([modelled[0], modelled[1].maximum(own[1]), modelled[2].minimum(own[2])])
            result = narrower if gap <= margin.minimum(own_margin) else own
        else:  # the rows are of the past, so they cannot narrow anything
            wider = torch.stack([own[0], modelled[1].minimum(own[1]), modelled[2].maximum(own[2])])
            result = modelled if gap <= margin else wider
        return result.detach() + (modelled - modelled.detach())  # the gradient lets a search leave this model

    def _own_losses(self, theta: Tensor) -> Tensor | None:
        known = self._known
        own = [known.pooling.at_present(index, SORTED_ROWS) for index in known.whole_batches(theta)]
        own += [
            b.z
            for b in self._held
            if b.score and b.selection.is_complete and b.score.thetas.equal(theta[None])
        ]
        return (
            known.dpr.rows(theta[None], take(concatenate(own), slice(-SORTED_ROWS, None)))[0] if own else None
        )
