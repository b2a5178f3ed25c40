"""A learner's bounds: what deployed models did on fresh rows, and what its fitted response adds to that."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchperf.bounds import ConfidenceBounds, Guarantee
from torchperf.core.samples import take
from torchperf.learners.response.knowledge import Knowledge
from torchperf.responses.fitting.batches import Batch
from torchperf.responses.fitting.log import SORTED_ROWS
from torchperf.responses.risk.bounds import Assessment, Margins
from torchperf.responses.risk.pooling import Pooling

_RECENT = 0.5  # the least share of all fresh rows by which a model is judged; older models are less like it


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


class _Trial(NamedTuple):
    """A deployed model's losses on rows that it had not been trained on."""

    theta: Tensor
    losses: Tensor
    batch: int | None  # its place in the log; None while it is still out


class ResponseBounds(ConfidenceBounds):
    """A model's risk is that of deployed ones on their own fresh rows, plus the modelled difference to them.

    The first part has neither the optimism of training nor any error of the response. Where it would be
    wider, as when few rows have come or the rejected have no outcomes, the whole risk is modelled instead.

    `held` are the rows of the model that is out, which have yet to be fitted.
    """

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
        """The narrowest account of the risk, unless a model's own rows contradict it."""
        assessed = self._known.assessed(theta)
        accounts = [(assessed.risk, self.margins.of(assessed))]
        accounts += [self._judged(assessed, self._recent)] if self._recent else []
        if own := [each for each in self._trials if each.theta.equal(theta) and not self._known.pooling.lag]:
            direct = self._judged(assessed, own)
            accounts = [
                direct,
                *(each for each in accounts if (each[0] - direct[0]).abs() <= each[1].maximum(direct[1])),
            ]
        estimate, margin = min(accounts, key=lambda each: float(each[1].detach()))
        return estimate + margin * theta.new_tensor([0, -1, 1])

    def _judged(self, assessed: Assessment, trials: Sequence[_Trial]) -> tuple[Tensor, Tensor]:
        """The estimate of a risk and its margin, by way of some trials."""
        known, losses = self._known, torch.cat([each.losses for each in trials])
        theirs = Assessment.mean(
            [
                known.assessed(each.theta) if each.batch is None else known.assessed_in(each.batch)
                for each in trials
            ],
            [len(each.losses) / len(losses) for each in trials],
        )
        noise = (losses.std(correction=0) / math.sqrt(len(losses))).hypot(self.margins.by_labels(theirs))
        margin = self.margins.quantile * noise + self.margins.rare / len(losses)
        return losses.mean() + assessed.less(theirs).risk, margin + self.margins.of_difference(
            assessed, theirs
        )

    @cached_property
    def _recent(self) -> list[_Trial]:
        """The latest trials that have a good share of all their rows."""
        rows = [len(each.losses) for each in self._trials]
        return [each for at, each in enumerate(self._trials) if sum(rows[at + 1 :]) < _RECENT * sum(rows)]

    @cached_property
    @torch.no_grad()
    def _trials(self) -> list[_Trial]:
        """Those whose outcomes are a fair sample, with their rows brought to the present."""
        known, pooling, trials = self._known, self._known.pooling, []
        for index, batch in [
            *enumerate(pooling.log.batches),
            *((None, b) for b in self._held if not pooling.lag),
        ]:
            if (
                len(theta := known.theta_of(batch))
                and not batch.selection.follows_score
                and len(batch.labelled[0])
            ):
                z = (
                    take(batch.labelled, slice(-SORTED_ROWS, None))
                    if index is None
                    else pooling.at_present(index, SORTED_ROWS)
                )
                trials.append(_Trial(theta, known.dpr.rows(theta[None], z)[0], index))
        return trials
