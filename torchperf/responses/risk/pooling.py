"""Real rows from many times and models, as one fair sample of the people who apply now.

Each row with an outcome is traced to a person, moved along the drift since, and weighted by the inverse of
the chances that such a person had of giving a row with an outcome. That is multiple importance sampling.
"""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor, nn

from torchperf.core.devices import send
from torchperf.core.randomness import stream
from torchperf.core.samples import Sample, concatenate, subsample, take
from torchperf.responses.fitting.batches import resampled
from torchperf.responses.fitting.belief import Belief
from torchperf.responses.fitting.families.family import Family
from torchperf.responses.fitting.log import Log
from torchperf.responses.fitting.simulation import LEAST_SEEN, PARTICLES, particles
from torchperf.responses.models.custom import response_of
from torchperf.responses.models.form import Response
from torchperf.responses.models.solver import AGENT_STEPS
from torchperf.responses.risk.people import People
from torchperf.responses.risk.tracing import Match, Tracer
from torchperf.responses.rows import group_of, rows_at_once

MEMBERS = 10  # plausible values of ψ, by which the error of its estimate is measured
_ENSEMBLE_ROWS, _ENSEMBLE_CELLS = 640, 160_000  # on which that is done
_TRACED_ROWS, _TRACED_CELLS = 2**15, 12_000_000  # bound the work and the memory of a fit
_PLAIN_ROWS = 2**20  # the same where nobody responds, and rows cost next to nothing
_MOVED_ROWS = 1024  # on which the response is described


class Pooling:
    """A log, as a belief explains it. `family` is the one that the belief finds most probable."""

    def __init__(self, log: Log, family: Family, belief: Belief, seed: int) -> None:
        self.log, self.family, self.belief, self.seed = log, family, belief, seed
        self.estimate = belief.estimate if belief.responds else family.unresponsive(belief.estimate)
        self.response = response_of(self.moving(), seed=0)
        self.lag = family.lag(self.estimate)
        self._labelled = [batch.labelled for batch in log.batches]
        self._drift = None if belief.drift is None else send(belief.drift, log.history[0])

    @property
    def responds(self) -> bool:
        """Whether the rows are taken to depend on the model at all."""
        return self.belief.responds

    def module(self) -> nn.Module:
        """A copy of the user's response, with all that has been learned."""
        return self.moving()

    def moving(self) -> nn.Module:
        """The part of it that moves rows."""
        return self.family.module(self.estimate, self.belief.prevalence.improvement)

    @cached_property
    def people(self) -> tuple[People, float]:
        """Those behind all the rows that count, and their effective sample size."""
        if self.belief.responds:
            people = self._traced(
                self._thinned(self._at_most(_TRACED_ROWS, _TRACED_CELLS)), [self.response], None
            )
        else:
            people = People.joined(
                [self._brought_forward(People(z), i) for i, z in self._thinned(_PLAIN_ROWS)]
            )
        return self._reweighted(people, people.size)

    def _reweighted(self, people: People, size: float) -> tuple[People, float]:
        """For the labels' present shares, and for whose outcomes were seen."""
        if not (
            self.belief.prevalence.has_changed or any(b.selection.follows_score for b in self.log.batches)
        ):
            return people, size
        weights = self._weights(people)
        return people.take(resampled(weights)), float(weights.sum().square() / weights.square().sum())

    def ensemble(self) -> People:
        """A few people, as the estimate of ψ traces them and then as each of the `MEMBERS` does."""
        return self._traced(self._thinned(self._ensemble_rows), self._members(), AGENT_STEPS)

    @property
    def _ensemble_rows(self) -> int:
        return self._at_most(_ENSEMBLE_ROWS, _ENSEMBLE_CELLS)

    def _at_most(self, rows: int, cells: int) -> int:
        return min(rows, max(1, cells // self.log.history[0].shape[1]))

    def _members(self) -> list[Response]:
        gaussian = self.belief.uncertainty
        half = gaussian.deviations(MEMBERS // 2, stream(self.seed, "ensemble"))
        members = map(self.family.response, gaussian.mean + torch.cat([half, -half]))
        return [self.response, *members]

    def origins(self) -> Sample:
        """The people's rows before they responded, as they were at the time of the history."""
        people = self.people[0]
        return people.shifted(-self._since(people.z[1], 0)).z

    def behind(self, index: int, z: Sample) -> People:
        """The people who gave some rows of one batch, as they were at the time."""
        if not self.belief.responds:
            return People(z)
        people = self._traced([(index, z)], [self.response], AGENT_STEPS)
        return people.shifted(-self._since(people.z[1], index))

    def at_present(self, index: int, most: int) -> Sample:
        """So many rows of one batch, as they would be now under the same model."""
        z = subsample(self._labelled[index], most, stream(self.seed, "present"))
        z, labels = self._brought_forward(People(z), index).z, self.belief.prevalence
        if not labels.has_changed:
            return z
        ratios = labels.shares[-1] / labels.at(self.log.batches[index])
        return take(z, resampled(ratios[group_of(z[1], self.log.labels).cpu()]))

    @cached_property
    def moves(self) -> Tensor:
        """(n, features) how the last model moves some of the history's rows."""
        people, score = self._unmoved(take(self.log.history, slice(_MOVED_ROWS))), self.log.batches[-1].score
        return (
            people.under(self.response, score, AGENT_STEPS).likeliest[0] if score else people.z[0]
        ) - people.z[0]

    @cached_property
    def shown(self) -> list[float]:
        """The modelled share of its applicants that each batch holds: 1, unless it is truncated."""
        z, shown = particles(self.belief.origins, self.log.labels)[0], [1.0] * len(self.log.batches)
        for index, batch in enumerate(self.log.batches):
            if batch.selection.truncated:
                seen = batch.selection.presence(
                    self._scores(self._brought_forward(self._unmoved(z), 0), index)
                )
                by_label = seen.unflatten(0, (-1, PARTICLES)).mean(1)
                shown[index] = max(LEAST_SEEN, float(by_label @ self.belief.prevalence.at(batch)))
        return shown

    def rows_in(self, people: People, index: int) -> Tensor:
        """(n, features) what they become in one batch, or now if the index is −1.

        Each responds to the last model that they had heard of, if there was one.
        """
        x, sources = people.z[0].clone(), self.log.sources(self.lag, people.size)[index]
        for source in sources.unique().tolist():
            if score := self.log.batches[source].score:
                places = send((sources == source).nonzero()[:, 0], x)
                x[places] = people.take(places).rows(self.response, score, AGENT_STEPS)
        return x

    def guessed_share(self) -> float:
        """The weight, among all rows, of those of the history whose outcomes are guesses."""
        rows = self.log.guessed
        return (
            self.belief.shares[0] * float(self._weights(self._unmoved(rows)).sum()) if len(rows[0]) else 0.0
        )

    @cached_property
    def _tracer(self) -> Tracer:
        return Tracer(self.response, self.belief.origins, self.log.labels, self.family.is_repeatable)

    def _unmoved(self, z: Sample) -> People:
        return self._tracer.unmoved(z, [self.response]) if self.belief.responds else People(z)

    def _traced(
        self, parts: Sequence[tuple[int, Sample]], members: Sequence[Response], steps: int | None
    ) -> People:
        """The people behind some rows of some batches, for each member in turn."""
        groups, seen = [], []
        for index, z in parts:
            if (score := self.log.batches[index].score) is None:
                groups.append(self._brought_forward(self._tracer.unmoved(z, members), index))
                continue
            (start, end), sources = self._particles_in(index)
            nearest = self._tracer.nearest(z, score, end)
            since = self._since(z[1], index) + torch.zeros_like(z[0])
            seen.append((*z, nearest, start[nearest], end[nearest], since, sources[nearest]))
        for source in concatenate(seen)[-1].unique().tolist() if seen else ():
            own = concatenate([take(each, (each[-1] == source).nonzero()[:, 0]) for each in seen])
            step = max(1, rows_at_once(own[0]) // len(members))
            for *rows, particle, start, end, since, _ in zip(
                *(part.split(step) for part in own), strict=True
            ):
                like, score = Match(particle, start, end), self.log.batches[source].score
                people = self._tracer.traced(tuple(rows), like, score, members, steps)
                groups.append(people.shifted(since.repeat(len(members), 1)))
        return self._by_member(groups, len(members))[0]

    @staticmethod
    def _by_member(groups: Sequence[People], members: int) -> tuple[People, Tensor]:
        """Groups that each go member by member, as one that does, and the places that its people had."""
        member = torch.cat([torch.arange(g.size, device="cpu") * members // g.size for g in groups])
        people, order = People.joined(groups), member.argsort(stable=True)
        return people.take(order) if members > 1 else people, order

    def _particles_in(self, index: int) -> tuple[tuple[Tensor, Tensor], Tensor]:
        """Where the particles start and end in one batch, and the batch whose model each responds to."""
        starts, moves = self._particle_moves
        sources = send(self.log.sources(self.lag, starts.shape[1])[index], starts)
        return (starts[index], starts[index] + moves.take_along_dim(sources[None, :, None], 0)[0]), sources

    @cached_property
    def _particle_moves(self) -> tuple[Tensor, Tensor]:
        """(batches, particles, features) where they had drifted to, and how each batch's model moves them."""
        labels = particles(self.belief.origins, self.log.labels)[0][1]
        pairs = [
            self._tracer.moves(batch.score, self._since(labels, 0) - self._since(labels, index))
            for index, batch in enumerate(self.log.batches)
        ]
        starts, ends = map(torch.stack, zip(*pairs, strict=True))
        return starts, ends - starts

    def _thinned(self, most: int) -> list[tuple[int, Sample]]:
        """Rows from each batch, with its index, in proportion to those of its rows that count."""
        counts = [share * len(z[0]) for share, z in zip(self.belief.shares, self._labelled, strict=True)]
        kept, generator = min(1.0, most / sum(counts)), stream(self.seed, "rows", most)
        sizes = [round(kept * count) for count in counts]
        sizes[counts.index(max(counts))] = max(1, *sizes)
        return [(i, subsample(self._labelled[i], n, generator)) for i, n in enumerate(sizes) if n]

    def _weights(self, people: People) -> Tensor:
        """(n,) those of all rows sum to about 1."""
        labels, group = self.belief.prevalence, group_of(people.z[1], self.log.labels).cpu()
        chances = torch.full(group.shape, 1e-9, dtype=torch.float64, device="cpu")
        for index, (batch, share) in enumerate(zip(self.log.batches, self.belief.shares, strict=True)):
            rows: Tensor | float = len(self._labelled[index][0])
            if batch.selection.follows_score:
                rows = (
                    len(batch.z[0]) / self.shown[index] * batch.selection.chance(self._scores(people, index))
                )
            chances += share * rows * labels.at(batch)[group]
        return labels.shares[-1, group] / chances

    def _scores(self, people: People, index: int) -> Tensor:
        """(n,) the scores that people of the present would have had in one batch."""
        score = self.log.batches[index].score
        assert score is not None
        then = people.shifted(-self._since(people.z[1], index))
        return score.among(then.z)(self.rows_in(then, index)).cpu().double()

    def _brought_forward(self, people: People, index: int) -> People:
        return people.shifted(self._since(people.z[1], index))

    def _since(self, y: Tensor, index: int) -> Tensor | float:
        """How far people with these labels have drifted since one batch."""
        return (
            0.0 if self._drift is None else self._drift[index].index_select(0, group_of(y, self.log.labels))
        )
