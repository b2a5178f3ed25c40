"""Two models, set against each other on the same people."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchperf.core.randomness import stream
from torchperf.core.samples import subsample
from torchperf.evaluation.predictor import log_odds
from torchperf.learners.response.knowledge import Knowledge
from torchperf.responses.fitting.log import SORTED_ROWS
from torchperf.responses.risk.bounds import Margins


class Comparison(NamedTuple):
    """One model's performative risk less another's, with its estimated bounds."""

    difference: float
    lower: float
    upper: float
    changed: float | None  # the share of the latest rows that the two decide differently; None for a number

    @classmethod
    def of(cls, known: Knowledge, margins: Margins, theta: Tensor, other: Tensor) -> "Comparison":
        own, theirs, log = known.assessed(theta), known.assessed(other), known.pooling.log
        difference, margin = float(own.less(theirs).risk), float(margins.of_difference(own, theirs))
        z = subsample(log.batches[-1].z, SORTED_ROWS, stream(0, "decided"))
        outputs = known.predictor.score(torch.stack([theta, other])).among(z).outputs(z[0].expand(2, -1, -1))
        decisions = outputs.argmax(2) if outputs.shape[2] > 2 else log_odds(outputs) > log.cutoff
        changed = float((decisions[0] != decisions[1]).float().mean()) if log.labels else None
        return cls(difference, difference - margin, difference + margin, changed)
