"""Simulating the deployments again, on stand-ins for the population, to compare them with what was seen."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchperf.core.samples import Sample, concatenate, subsample, take
from torchperf.evaluation import Predictor, Score
from torchperf.responses.family import Family
from torchperf.responses.habits import luck
from torchperf.responses.moments import Moments
from torchperf.responses.rows import group_of, spread_of

AGENT_STEPS = 12  # of a descent that need not come to rest; with fewer, a search exploits those left midway
STAND_INS = 512  # for each label
_REAL_ROWS = 2048  # of each label in each sample: more would be far sharper than the stand-ins
_SORTED_ROWS = 2**16  # of a batch, among which those of each label are looked for


class Batch(NamedTuple):
    """Rows, and the model that they were responding to."""

    theta: Tensor
    z: Sample


def by_label(z: Sample, labels: Sequence[float], most: int, generator: torch.Generator) -> list[Sample]:
    """Up to `most` rows (x, y) of each label."""
    z = subsample(z[:2], _SORTED_ROWS, generator)
    group = group_of(z[1], labels)
    indices = [(group == index).nonzero()[:, 0] for index in range(max(1, len(labels)))]
    return [subsample(take(z, rows), most, generator) for rows in indices]


def stand_ins(origins: Sample, labels: Sequence[float]) -> tuple[Sample, list[int]]:
    """`STAND_INS` rows (x₀, y) for each label in turn, repeated as needed, and how many are distinct."""
    group, parts, distinct = group_of(origins[1], labels), [], []
    for index in range(max(1, len(labels))):
        own = (group == index).nonzero()[:STAND_INS, 0]
        rows = own if len(own) else torch.arange(len(group), device=group.device)
        x, y = take(origins, rows[torch.arange(STAND_INS, device=rows.device) % len(rows)])
        parts.append((x, y if len(own) else torch.full_like(y, labels[index])))
        distinct.append(max(1, len(own)))
    return concatenate(parts), distinct


class Simulation:
    """`origins` are rows (x₀, y) of the population as it is before it responds."""

    def __init__(
        self,
        predictor: Predictor,
        history: Sample,
        batches: Sequence[Batch],
        origins: Sample,
        labels: Sequence[float],
        generator: torch.Generator,
    ) -> None:
        self.score = predictor.score(torch.stack([theta for theta, _ in batches]))
        self._spread, (self._stand_ins, distinct) = spread_of(history[0]), stand_ins(origins, labels)
        self._centre, self._luck = history[0].mean(0), luck(len(self._stand_ins[0]), history[0])
        real = [
            [
                self._rows(predictor.score(theta), x[None])[0]
                for x, _ in by_label(z, labels, _REAL_ROWS, generator)
            ]
            for theta, z in batches
        ]
        before = [
            self._rows(self.score, x.expand(len(batches), -1, -1))
            for x, _ in by_label(history, labels, _REAL_ROWS, generator)
        ]
        unmoved = self._labelled(self._stand_ins[0].expand(len(batches), -1, -1))
        self.moments = Moments(list(zip(*real, strict=True)), before, unmoved, distinct)

    def people(self, family: Family, psi: Tensor) -> Sample:
        return *self._stand_ins, family.traits(self._stand_ins[1], self._luck, psi)

    def summaries(self, family: Family, psi: Tensor) -> Tensor:
        people = self.people(family, psi)
        return self.summarise(family.move(self.score, people, AGENT_STEPS).taken(people[0]))

    def summarise(self, x: Tensor) -> Tensor:
        """From the (S, n, features) stand-ins as each model left them."""
        return self.moments.summarise(self._labelled(x))

    def _labelled(self, x: Tensor) -> Tensor:
        return self._rows(self.score, x).unflatten(1, (-1, STAND_INS)).transpose(0, 1)

    def _rows(self, score: Score, x: Tensor) -> Tensor:
        scores = score(x) if x.shape[1] else x[..., 0]
        rows = torch.cat([(x - self._centre) / self._spread, scores.unsqueeze(2)], 2).cpu()
        return rows.float().nan_to_num(0.0).clamp(-1e6, 1e6)
