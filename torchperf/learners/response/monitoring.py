"""Watching the model that is out, between the times at which the learner learns."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchperf.core.randomness import stream
from torchperf.core.samples import subsample
from torchperf.evaluation import DPR
from torchperf.learners.response.feedback import Feedback, Part
from torchperf.learners.response.knowledge import Knowledge
from torchperf.responses.entries import FEWEST_ROWS
from torchperf.responses.fitting.batches import Batch
from torchperf.responses.fitting.log import SORTED_ROWS, Log
from torchperf.responses.risk.people import per_person
from torchperf.responses.rows import group_of

_WINDOWS = (1, 2, 4)  # the latest parts that are looked at together, beside all of them
_CLEARLY_WORSE = 2.0  # standard errors above the upper bound
_CLEARLY_OTHER = 4.0  # standard errors in the share of a label: many, since it is looked at so often
_SELECTION_ERROR = 0.25  # of what the modelled selection does to that share


class Promise(NamedTuple):
    """Modelled rows under the model that is out, on the CPU. It can be held against any part of them."""

    margin: float  # from the estimate of its risk to the upper bound
    effective_size: float
    scores: Tensor
    groups: Tensor
    losses: Tensor
    holds_shares: bool  # false where the labels' shares follow the model

    @classmethod
    def of(cls, known: Knowledge, theta: Tensor, margin: float) -> "Promise":
        (people, rows), model = known.modelled(theta), known.models(theta)
        y, scores = people.z[1], model.score.among(people.z)(rows.likeliest[0])
        losses = per_person(model.totals(rows, people.z[2:]))[0]
        groups = group_of(y, known.pooling.log.labels)
        size, kept = min(known.pooling.people[1], people.size), rows.keeping(y).sum(1)
        return cls(
            margin, size, scores.cpu(), groups.cpu(), losses.cpu(), kept.allclose(torch.ones_like(kept))
        )

    def breach(self, parts: Sequence[Part], feedback: Feedback, log: Log, dpr: DPR) -> str | None:
        """What the parts of its hold clearly contradict, if anything."""
        sizes = sorted({min(size, len(parts)) for size in (*_WINDOWS, len(parts))})
        batches = (log.with_selection(feedback.batch(parts[-size:])) for size in sizes)
        return next(filter(None, (self._breach(batch, parts[0].theta, log, dpr) for batch in batches)), None)

    def _breach(self, batch: Batch, theta: Tensor, log: Log, dpr: DPR) -> str | None:
        z = subsample(batch.labelled, SORTED_ROWS, stream(0, "watched"))
        weights, rows = batch.selection.chance(self.scores.cpu()), len(z[0])
        if rows < FEWEST_ROWS or weights.sum() == 0:
            return None
        weights = weights / weights.sum()
        losses = dpr.rows(theta[None], z)[0]
        limit = float(weights @ self.losses.cpu().to(weights)) + self.margin
        if losses.mean() - _CLEARLY_WORSE * losses.std() / rows**0.5 > limit:
            return f"its loss is {float(losses.mean()):.4f}, where at most {limit:.4f} was promised"
        groups = group_of(z[1], log.labels).cpu()
        size = self.effective_size / len(weights) / weights.square().sum()
        for index, label in enumerate(log.labels[1:] if self.holds_shares else [], 1):
            own = (self.groups.cpu() == index).to(weights)
            expected, share = weights @ own, (groups == index).float().mean()
            error = ((expected * (1 - expected) + 1 / rows) * (1 / rows + 1 / size)).sqrt()
            allowed = _CLEARLY_OTHER * error + _SELECTION_ERROR * (expected - own.mean()).abs()
            if (share - expected).abs() > allowed:
                return f"label {label:g} is {share:.1%} of its outcomes, where {expected:.1%} was expected"
        return None
