"""Simulating what a log's entries would have looked like, under several values of the unknowns at once."""

import numpy as np
import torch
from torch import Tensor

from torchperf.core.devices import send
from torchperf.core.samples import Sample, take
from torchperf.evaluation import Score
from torchperf.evaluation.predictor import Scores, log_odds
from torchperf.responses.logs.log import Log
from torchperf.responses.rows import group_of, rows_at_once
from torchperf.responses.stages.form import Traits, WeightedRows
from torchperf.responses.stages.habits import HABITS, random_effects
from torchperf.responses.stages.inverse import unmoved, unweighted
from torchperf.responses.stages.move import BestResponse
from torchperf.responses.stages.moving.solver import AGENT_STEPS
from torchperf.responses.stages.pipeline import Stages, Values, outputs_of

PARTICLES = 2048  # the people who are simulated


class Particles:
    """About so many simulated people, with rows from `base`. Every label has as many, of the same kinds."""

    def __init__(self, base: Sample, labels: list[float], count: int) -> None:
        group = group_of(base[1], labels).cpu()
        members = [
            own for index in range(max(1, len(labels))) if len(own := (group == index).nonzero()[:, 0])
        ]
        self._half = max(16, min(count, rows_at_once(base[0]) // 2) // len(members) // 2)
        kinds = torch.arange(2 * self._half, device="cpu")
        self.z = take(base, torch.cat([own[kinds % len(own)] for own in members]))
        self.kind = send(kinds.repeat(len(members)), base[0])
        shares = torch.tensor([len(own) / len(group) for own in members], device="cpu")
        self.shares = send(shares.repeat_interleave(len(kinds)) / len(kinds), base[0])  # of the population

    def half(self, values: Tensor, axis: int, which: int) -> Tensor:
        """Keep one half of each label's people, along an axis that holds all of them any number of times."""
        return values.unflatten(axis, (-1, 2, self._half)).select(axis + 1, which).flatten(axis, axis + 1)

    def repeated(self, members: int) -> tuple[Sample, Traits]:
        """Give the same people once for each member."""
        index = torch.arange(members * len(self.kind), device=self.kind.device)
        *z, kind, weights = take((*self.z, self.kind, self.shares * len(self.kind)), index % len(self.kind))
        return tuple(z), Traits.unanchored(z[0], kind, index // len(self.kind))._replace(weight=weights)


class Simulation:
    """Let particles respond to the models of some of a log's entries, which are given by their `indices`.

    If the first entry had responded to a model, that is undone first, by each member's own values.
    """

    def __init__(self, log: Log, indices: list[int], stages: Stages, particles: Particles) -> None:
        self.log, self.indices, self.stages, self.particles = log, indices, stages, particles
        models = [log.entries[index].model for index in indices]
        flat = Score.of_function(lambda x: 0 * x[:, :1].expand(-1, max(2, log.width)))
        scores = [model() if model else flat for model in models]
        deployed = [place for place, model in enumerate(models) if model] or [0]
        self._scores, self._deployed = Scores(scores), Scores([scores[place] for place in deployed])
        self._places, self._has_model = (
            send(torch.tensor(each, device="cpu"), particles.kind)
            for each in (deployed, [*map(bool, models)])
        )

    def moved(self, values: Values, drift: Tensor) -> tuple[Sample, WeightedRows]:
        """Give the people of each member in turn, once they have drifted and once they have then moved.

        `drift` is (members, entries, features). Those who are slow make the move that an earlier model asked.
        """
        (x, *rest), traits = self.particles.repeated(len(drift))
        traits = traits._replace(weight=torch.ones_like(traits.weight))
        if first := self.log.entries[0].model:
            again = self.stages.moved(first(), (x, *rest), traits, values, AGENT_STEPS).likeliest[0]
            guess, z = 2 * x - again, (x, *rest)
            if isinstance(move := self.stages.move, BestResponse) and move.follows_gradient:
                guess = move.solved_back(first().among(z), z, traits, values["move"], guess)
            x, traits = unmoved(self.stages, values, first(), z, traits, guess)
        start, size = x + send(drift, x).transpose(0, 1)[:, traits.member], len(self.particles.kind)
        size *= max(1, 2 * rows_at_once(x) // len(self.indices) // size)
        pieces = []
        for own in torch.arange(len(x), device=x.device).split(size):
            z = (start.index_select(1, own).index_select(0, self._places), *take(tuple(rest), own))
            pieces.append(
                self.stages.moved(self._deployed, z, Traits(*take(traits, own)), values, AGENT_STEPS)
            )
        parts = zip(*((each.x, each.y, each.weights) for each in pieces), strict=True)
        ends, y, weights = map(torch.cat, parts, (2, 1, 2))
        shifts = None
        if pieces[0].shifts is not None:
            shifts = torch.cat([each.labels for each in pieces], 2) - y
            shifts = shifts.new_zeros(len(start), *y.shape).index_copy(0, self._places, shifts)
        moves = x.new_zeros(len(start), *ends.shape[1:]).index_copy(
            0, self._places, ends - start[self._places, None]
        )
        moves = moves * self._has_model[:, None, None, None]
        if (sources := self.sources(values, traits)) is not None:
            moves = moves.take_along_dim(sources[:, None, :, None], 0)
        kept = (y == rest[0]).reshape(*y.shape[:2], -1).all(2).to(x)  # the options that keep the label
        still = (kept / kept.sum(0).clamp_min(1)).expand(len(start), -1, -1)
        weights = still.index_copy(0, self._places, weights * traits.weight).where(
            self._has_model[:, None, None], still
        )
        return (start, *rest), WeightedRows(start[:, None] + moves, y, weights, shifts)

    def sources(self, values: Values, traits: Traits) -> Tensor | None:
        """Give the (entries, n) place, among the `indices`, of the model that each person last heard of.

        In each time step, they miss the deployed model with the chance `lag`. None if nobody does.
        """
        if not isinstance(self.stages.move, BestResponse):
            return None
        if not (lag := self.stages.move.unpacked(values["move"])[1][:, HABITS.index("lag")]).any():
            return None
        like = traits.weight
        luck, moment = random_effects(traits.kind, like)[0][:, 2:].T
        waits = (luck.clamp_min(1e-9).log() / send(lag, like)[traits.member].log()).floor()
        spans = [(self.log.ends[index], self.log.entries[index].steps) for index in self.indices]
        ends, steps = send(torch.tensor(spans, device="cpu"), like).T[..., None]
        heard = ends - steps * moment.clamp(1e-3, 1 - 1e-3) - waits
        return (heard[..., None] > (ends - steps)[1:, 0]).sum(-1)

    def reweighted(
        self, values: Values, start: Sample, moved: WeightedRows, shares: Tensor
    ) -> tuple[WeightedRows, Tensor]:
        """Run the later stages on what `moved` gave, and give the (entries, options, n) scores of its x too.

        `shares` are (members, entries, labels) logs of factors on each label's weight. If the move had
        only one member, x and the scores are given only once.
        """
        outputs = outputs_of(self._scores, start, moved)
        copies = len(shares) * len(self.particles.kind) // moved.x.shape[2]
        z, traits = self.particles.repeated(len(shares))
        rows = WeightedRows(
            moved.x.repeat(1, 1, copies, 1),
            torch.cat([moved.y] * copies, 1),
            moved.weights.repeat(1, 1, copies),
        )
        plain = rows.weights * traits.weight
        if self.stages.reweights(values):
            origins = start[0].repeat(1, copies, 1)
            if first := self.log.entries[0].model:
                traits = unweighted(
                    self.stages, values, first().among(z).outputs(z[0]), z, traits, origins[0]
                )
            rows = self.stages.reweighted(
                rows, outputs.repeat(1, 1, copies, 1), (origins, *z[1:]), traits, values
            )
            plain = torch.cat([plain, 0 * plain], 1)[:, : len(rows.y)]
        weights = (
            rows.weights.where(self._has_model[:, None, None], plain)
            if self.stages.reweights(values)
            else plain
        )
        factors = send(shares.exp(), weights)[traits.member, :, group_of(z[1], self.log.labels)].T
        return WeightedRows(moved.x, rows.y, weights * factors[:, None], moved.shifts), log_odds(outputs)


def as_tensor(array: np.ndarray) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(array))
