"""Keeping one batch from overturning the rows before it, where no response explains the difference."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchperf.core.randomness import stream
from torchperf.core.samples import Sample, subsample
from torchperf.learners.response.knowledge import Knowledge
from torchperf.learners.safety import on_the_way
from torchperf.responses.fitting.batches import labelled
from torchperf.responses.fitting.log import CHECKED_ROWS
from torchperf.responses.rows import group_of

_BEARABLE = 0.035  # the share of its risk that a model may lose on earlier rows
_ENOUGH_ROWS = 100  # of a batch, to judge that by
_OUTNUMBERED = 2.0  # times all earlier rows, from which a batch rightly decides


def seconded(known: Knowledge, told: Sequence[Sample], out: Tensor, wanted: Tensor) -> Tensor:
    """The farthest model on the way to the one wanted that the batch before the latest can bear."""
    *earlier, latest = [z for z in map(labelled, told) if len(z[0])]
    if known.pooling.responds or len(latest[0]) > _OUTNUMBERED * sum(len(z[0]) for z in earlier):
        return wanted
    before = next((z for z in reversed(earlier) if len(z[0]) >= _ENOUGH_ROWS), earlier[0])
    before, latest = (subsample(z, CHECKED_ROWS, stream(0, "seconded")) for z in (before, latest))
    models = on_the_way(out, wanted)
    losses = known.dpr.rows(torch.stack([out, *models]), before)
    kept, *risks = (losses @ _weights(known, out, before, latest)).tolist()
    borne = (model for model, risk in zip(models, risks, strict=True) if risk - kept <= _BEARABLE * abs(kept))
    return next(borne, out)


def _weights(known: Knowledge, theta: Tensor, before: Sample, latest: Sample) -> Tensor:
    """Of the earlier rows. They get the latest shares of the labels if the scores have moved as those imply.

    So they do when other people apply, and not when labels are merely wrong.
    """
    labels, score = known.pooling.log.labels, known.predictor.score(theta)
    then, now = (group_of(z[1], labels)[:, None] for z in (before, latest))
    old, new = (score.among(z)(z[0]) for z in (before, latest))
    index = torch.arange(max(1, len(labels)), device=then.device)
    members = (then == index).to(old)
    weights = members @ ((now == index).to(old).mean(0) / members.sum(0).clamp_min(1))
    implied, seen = weights @ old - old.mean(), new.mean() - old.mean()
    return weights.where(2 * seen * implied > implied.square(), 1 / len(old))
