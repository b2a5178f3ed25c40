"""Applying a fit to models that are given as values of θ."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchperf.bounds import Guarantee
from torchperf.core.devices import send
from torchperf.evaluation import DPR
from torchperf.learners.response.feedback import Feedback, Part, deployments
from torchperf.learners.trials import Trial
from torchperf.responses.fitting.posterior import Posterior
from torchperf.responses.logs.log import SORTED_ROWS, Log
from torchperf.responses.logs.reading import FEWEST_ROWS
from torchperf.responses.logs.selection import Selection, labelled
from torchperf.responses.loss import PerformativeLoss
from torchperf.responses.risk.bounds import Assessment
from torchperf.responses.risk.people import Candidates
from torchperf.responses.rows import group_of


@dataclass(frozen=True)
class Judge:
    """Judge models on rows that did not train them: the held-out people, or a deployment's own rows."""

    gamed: PerformativeLoss
    log: Log
    dpr: DPR
    feedback: Feedback
    _assessments: dict[bytes, Assessment] = field(default_factory=dict)

    @property
    def is_regressed(self) -> bool:
        """Whether the outcome is a regression on the prediction or price."""
        return self.gamed.response.is_regressed

    @property
    def can_move(self) -> bool:
        """Whether people may change their features."""
        return self.gamed.fitted.can_move

    def model(self, theta: Tensor) -> Candidates:
        return Candidates.flat(self.dpr, self.feedback.predictor, theta)

    def assessed(self, theta: Tensor) -> Assessment:
        """Assess a model on the held-out people. The latest few are kept, unless differentiated."""
        if theta.requires_grad and torch.is_grad_enabled():
            return self.gamed.estimator.assessed(self.model(theta), theta)
        if (key := theta.detach().cpu().double().numpy().tobytes()) not in self._assessments:
            if len(self._assessments) == 12:
                del self._assessments[next(iter(self._assessments))]
            self._assessments[key] = self.gamed.estimator.assessed(self.model(theta), theta.detach())
        return self._assessments[key]

    def interval(self, theta: Tensor, latest: Sequence[Part], loss_range: tuple[float, float]) -> Tensor:
        """Give the (3,) estimate and bounds of a model's risk.

        If it is that of the `latest` deployment, its own rows decide wherever they say more, or disagree.
        """
        held_out = self.gamed.estimator.interval(self.assessed(theta), loss_range)
        if theta.requires_grad or not (
            latest and latest[0].theta.equal(theta) and (trials := self.trials(latest))
        ):
            return held_out
        own, width = trials[0].assessed, loss_range[1] - loss_range[0]
        margin = own.margin(
            self.gamed.fitted.state["report"]["confidence"], 0.0, width if width < torch.inf else 0.0
        )
        others = (held_out[2] - held_out[1]) / 2
        if margin > others and (own.risk - held_out[0]).abs() < margin:
            return held_out
        return (own.risk + margin * margin.new_tensor([0, -1, 1])).clamp(*loss_range)

    def trials(self, parts: Sequence[Part]) -> list[Trial]:
        """Give those deployments whose outcomes are a fair sample of people who had heard of their model."""
        posterior, trials = Posterior.restored(self.gamed.fitted.state["posterior"]), []
        began = sum(entry.steps for entry in self.feedback.earlier)
        for run in () if posterior.has("lag") else deployments(parts):
            entry = self.log.with_selection(self.feedback.entry(run).some(SORTED_ROWS))
            if len((z := labelled(entry.z))[0]) >= FEWEST_ROWS and entry.selection.is_fair:
                then, now = posterior.offsets([began + (run[0].start + run[-1].end) / 2, self.log.ends[-1]])[
                    1
                ][0]
                weights = send((now - then).exp(), z[0])[group_of(z[1], self.log.labels)]
                trials.append(Trial.of(run[0].theta, self.dpr.rows(run[0].theta[None], z)[0], weights))
        return trials


def guarantee_of(log: Log | None, fits: bool) -> Guarantee:
    """Say what the bounds rest on."""
    model = "the response model" if fits else "the response model, which does not fit,"
    selection, unseen = log.entries[-1].selection if log else Selection(), []
    if selection.follows_score and min(selection.below, selection.above) > 0:
        unseen = ["the rejected whose outcomes are known were picked at random"]
    elif selection.follows_score:
        unseen = ["the rejected, whose outcomes are never seen, fare as such people did before"]
    elif not selection.is_complete:
        unseen = ["within each label, the outcomes that are still to come are like those that have come"]
    if log and log.guessed.any():
        unseen.append("outcomes that the history lacks may be anything")
    return Guarantee.estimated(
        f"{model} errs for other models by no more than it has for those deployed",
        "the population has changed only as the rows so far show",
        *unseen,
        "the errors of the response's parameters are normal",
    )
