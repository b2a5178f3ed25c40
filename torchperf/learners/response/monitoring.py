"""Watching the model that is out, between the times at which the learner learns."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchperf.core.randomness import stream
from torchperf.core.samples import subsample
from torchperf.evaluation import DPR
from torchperf.learners.response.feedback import Feedback, Part
from torchperf.responses.batches import Batch
from torchperf.responses.model import ResponseModel
from torchperf.responses.risk import ModelledRisk
from torchperf.responses.rows import group_of

_PEOPLE = 8192  # who stand for what was promised
_CHECKED_ROWS, _FEWEST_ROWS = 2**16, 30
_WINDOWS = (1, 2, 4)  # the latest parts that are looked at together, beside all of them
_CLEARLY_WORSE = 2.0  # standard errors above the upper bound
_CLEARLY_OTHER = 4.0  # standard errors in the share of a label: many, since it is looked at so often
_SELECTION_ERROR = 0.25  # of what the modelled selection does to that share


class Promise(NamedTuple):
    """Modelled rows under the model that is out, on the CPU. It can be held against any part of them."""

    margin: float  # from the estimate of its risk to the upper bound
    worth: float  # the independent rows behind it
    scores: Tensor
    groups: Tensor
    losses: Tensor
    holds_shares: bool  # false where labels follow the model

    @classmethod
    def of(cls, risk: ModelledRisk, theta: Tensor, margin: float, generator: torch.Generator) -> "Promise":
        people = subsample(risk.people, _PEOPLE, generator)
        scores = risk.model.predictor.score(theta)(risk.pooling.moved(theta, people))
        groups, losses = group_of(people[1], risk.model.labels), risk.losses(theta[None], people, None)[0]
        worth, holds = min(risk.worth, len(scores)), risk.belief.prevalence.improvement is None
        return cls(margin, worth, scores.cpu(), groups.cpu(), losses.cpu(), holds)

    def breach(self, parts: Sequence[Part], feedback: Feedback) -> str | None:
        """What the parts of its hold clearly contradict, if anything."""
        sizes = sorted({min(size, len(parts)) for size in (*_WINDOWS, len(parts))})
        found = (self._breach(feedback.batch(parts[-size:]), feedback.dpr, feedback.model) for size in sizes)
        return next(filter(None, found), None)

    def _breach(self, batch: Batch, dpr: DPR, model: ResponseModel) -> str | None:
        z = subsample(batch.labelled, _CHECKED_ROWS, stream(0, "watched"))
        weights, rows = batch.selection.chance(self.scores.cpu()), len(z[0])
        if rows < _FEWEST_ROWS or weights.sum() == 0 or batch.theta is None:
            return None
        weights = weights / weights.sum()
        losses, promised = dpr.rows(batch.theta[None], z)[0], float(weights @ self.losses.cpu().to(weights))
        if losses.mean() - _CLEARLY_WORSE * losses.std() / rows**0.5 > promised + self.margin:
            limit = promised + self.margin
            return f"its loss is {float(losses.mean()):.4f}, where at most {limit:.4f} was promised"
        groups, worth = group_of(z[1], model.labels).cpu(), self.worth / len(weights) / weights.square().sum()
        for index, label in enumerate(model.labels[1:] if self.holds_shares else [], 1):
            own = (self.groups.cpu() == index).to(weights)
            expected, share = weights @ own, (groups == index).float().mean()
            error = ((expected * (1 - expected) + 1 / rows) * (1 / rows + 1 / worth)).sqrt()
            allowed = _CLEARLY_OTHER * error + _SELECTION_ERROR * (expected - own.mean()).abs()
            if (share - expected).abs() > allowed:
                return f"label {label:g} is {share:.1%} of its outcomes, where {expected:.1%} was expected"
        return None
