"""Keeping one batch from overturning the rows before it."""

import torch
from torch import Tensor

from torchperf.core.randomness import stream
from torchperf.core.samples import Sample, subsample
from torchperf.learners.response.knowledge import Knowledge
from torchperf.learners.safety import on_the_way
from torchperf.responses.fitting.batches import labelled
from torchperf.responses.models.solver import AGENT_STEPS
from torchperf.responses.risk.people import People
from torchperf.responses.rows import group_of

_BEARABLE = 0.035  # the share of its risk that a model may lose on earlier people
_ENOUGH_ROWS, _MOST_ROWS = 100, 2048  # of a batch, to judge that by
_OUTNUMBERED = 2.0  # times all earlier rows, from which a batch rightly decides


def seconded(known: Knowledge, out: Tensor, wanted: Tensor) -> Tensor:
    """The farthest model on the way to the one wanted that the people of the batch before the latest can
    bear, once they have responded to it. There is no limit where the score sways labels, or who comes.
    """
    pooling, generator = known.pooling, stream(0, "seconded")
    told = [(index, labelled(z)) for index, batch in enumerate(pooling.log.batches) for z in batch.told]
    *earlier, (_, latest) = [(index, z) for index, z in told if len(z[0])]
    if known.fitted.people.leanings or len(latest[0]) > _OUTNUMBERED * sum(len(z[0]) for _, z in earlier):
        return wanted
    index, before = next((each for each in reversed(earlier) if len(each[1][0]) >= _ENOUGH_ROWS), earlier[0])
    people = pooling.behind(index, subsample(before, _MOST_ROWS, generator))
    weights = _weights(known, out, people, subsample(latest, _MOST_ROWS, generator))

    def risk(theta: Tensor) -> float:
        loss, mass = people.totals(pooling.response, known.models(theta), AGENT_STEPS)[:, 0] @ weights
        return float(loss / mass)

    kept = risk(out)
    return next((each for each in on_the_way(out, wanted) if risk(each) - kept <= _BEARABLE * abs(kept)), out)


def _weights(known: Knowledge, theta: Tensor, people: People, latest: Sample) -> Tensor:
    """Of earlier people. They get the latest shares of the labels if the scores have moved as those imply.

    So they do when other people apply, and not when labels are merely wrong.
    """
    labels, score = known.pooling.log.labels, known.predictor.score(theta)
    before = (people.rows(known.pooling.response, score, AGENT_STEPS), *people.z[1:])
    then, now = (group_of(z[1], labels)[:, None] for z in (before, latest))
    old, new = (score.among(z)(z[0]) for z in (before, latest))
    index = torch.arange(max(1, len(labels)), device=then.device)
    members = (then == index).to(old)
    weights = members @ ((now == index).to(old).mean(0) / members.sum(0).clamp_min(1))
    implied, seen = weights @ old - old.mean(), new.mean() - old.mean()
    return weights.where(2 * seen * implied > implied.square(), 1 / len(old))
