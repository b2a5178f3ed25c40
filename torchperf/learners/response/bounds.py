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
from torchperf.responses.entries import FEWEST_ROWS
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


class _Account(NamedTuple):
    """One way of working out a risk."""

    estimate: Tensor
    margin: Tensor

    def agrees_with(self, other: "_Account") -> bool:
        return bool((self.estimate - other.estimate).abs() <= self.margin.maximum(other.margin))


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
        accounts = [_Account(assessed.risk, self.margins.of(assessed))]
        accounts += [self._judged(assessed, self._recent)] if self._recent else []
        if own := [each for each in self._trials if each.theta.equal(theta) and not self._known.pooling.lag]:
            direct = self._judged(assessed, own)
            accounts = [direct, *filter(direct.agrees_with, accounts)]
        estimate, margin = min(accounts, key=lambda each: float(each.margin.detach()))
        return estimate + margin * theta.new_tensor([0, -1, 1])

    def _judged(self, assessed: Assessment, trials: Sequence[_Trial]) -> _Account:
        """A model's risk, by way of some trials."""
        margins, losses = self.margins, torch.cat([each.losses for each in trials])
        shares = [len(each.losses) / len(losses) for each in trials]
        theirs = Assessment.mean([*map(self._assessed, trials)], shares)
        noise = (losses.std(correction=0) / math.sqrt(len(losses))).hypot(margins.by_labels(theirs))
        margin = (
            margins.quantile * noise + margins.rare / len(losses) + margins.of_difference(assessed, theirs)
        )
        return _Account(losses.mean() + assessed.less(theirs).risk, margin)

    def _assessed(self, trial: _Trial) -> Assessment:
        return (
            self._known.assessed(trial.theta) if trial.batch is None else self._known.assessed_in(trial.batch)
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
        held = [] if pooling.lag else [(None, batch) for batch in self._held]
        for index, batch in [*enumerate(pooling.log.batches), *held]:
            theta, z = known.theta_of(batch), batch.labelled
            if len(theta) and len(z[0]) >= FEWEST_ROWS and not batch.selection.follows_score:
                z = (
                    take(z, slice(-SORTED_ROWS, None))
                    if index is None
                    else pooling.at_present(index, SORTED_ROWS)
                )
                trials.append(_Trial(theta, known.dpr.rows(theta[None], z)[0], index))
        return trials
