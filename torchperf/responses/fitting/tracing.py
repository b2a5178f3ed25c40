"""Tracing real rows back to people who could have given them. A response need not be one-to-one for that."""

import torch
from torch import Tensor

from torchperf.core.samples import Sample, concatenate, take
from torchperf.evaluation import Score
from torchperf.responses.fitting.simulation import PARTICLES, Particles, Simulation
from torchperf.responses.logs.log import Entry, Log
from torchperf.responses.rows import group_of, rows_at_once, spread_of
from torchperf.responses.stages.form import Traits
from torchperf.responses.stages.habits import KINDS
from torchperf.responses.stages.inverse import MOST_RESTORED, unmoved, unweighted
from torchperf.responses.stages.pipeline import Stages, Values


class Tracer:
    """Give each row the kind and the move of the particle that ends nearest to it under the same model.

    That is a draw from their posterior, as in approximate Bayesian computation. The person is then anchored,
    so that under that model they give exactly the real row, however wrong the response is.

    Args:
        values: the estimate, and then any draws from the posterior.
        drift, shares: the (entries, features) and (entries, labels) offsets.
    """

    def __init__(self, log: Log, stages: Stages, values: Values, drift: Tensor, shares: Tensor) -> None:
        self._log, self._stages, self._values = log, stages, values
        self.particles = Particles(log.base, log.labels, PARTICLES)
        estimate = {
            name: own[:1] for name, own in values.items() if name != "outcome" or not stages.basis(values)
        }
        simulation = Simulation(log, list(range(len(drift))), stages, self.particles)
        start, moved = simulation.moved(estimate, drift[None])
        self.rows, self.scores = simulation.reweighted(estimate, start, moved, shares[None])
        self._sources = simulation.sources(estimate, self.particles.repeated(1)[1])
        self._ends = moved.likeliest
        self.moves = self._ends - start[0]  # (entries, n, features)

    def traced(self, index: int, entry: Entry, members: int = 1) -> tuple[Tensor, Traits]:
        """Give the origins and traits behind rows of an entry, in which each comes once for every member."""
        z, places = entry.z, torch.arange(len(entry.z[0]), device=entry.z[0].device)
        traits = Traits.unanchored(z[0], places // members % KINDS, places % members)
        traits = traits._replace(residual=0 * z[0], offsets=z[0].new_zeros(len(places), self.rows.x.shape[1]))
        if (basis := self._stages.basis(self._values)) or self.rows.shifts is not None:
            targets = basis.targets(z[1]) if basis else z[1].reshape(len(places), -1)
            traits = traits._replace(effect=z[0].new_zeros(targets.shape))
        if (legal := getattr(self._stages.move, "legal", None)) and legal.categories:
            traits = traits._replace(taste=0 * z[0])
        if entry.model is None:
            return z[0], traits
        pieces = [
            self._piece(index, entry.take(own), Traits(*take(traits, own)))
            for own in places.split(max(1, rows_at_once(z[0]) // members) * members)
        ]
        origin, *parts = concatenate(pieces)
        traits = Traits(*parts)
        if self._stages.presence and self._values["presence"].any():  # whose weights are only relative
            weight = traits.weight.view(-1, members)
            weight = weight.minimum(MOST_RESTORED * weight.mean(0))
            traits = traits._replace(weight=(weight / weight.mean(0)).flatten())
        return origin, traits

    def _piece(self, index: int, entry: Entry, traits: Traits) -> Sample:
        """Give the origins, and then the parts of the traits."""
        stages, values, z = self._stages, self._values, entry.z
        nearest, second = self._nearest(index, z, self._score(index, z)).T
        guess = self._origins(index, z[0], nearest, second)
        parts: Sample = (z[0], *traits._replace(kind=self.particles.kind[nearest]))
        sources = index + 0 * nearest if self._sources is None else self._sources[index, nearest]
        for source in sources.unique().tolist():
            if model := self._log.entries[source].model:
                own = (sources == source).nonzero()[:, 0]
                origin, found = unmoved(
                    stages, values, model(), take(z, own), Traits(*take(parts[1:], own)), guess[own]
                )
                parts = tuple(
                    old.index_copy(0, own, new) for old, new in zip(parts, (origin, *found), strict=True)
                )
        return parts[0], *unweighted(stages, values, entry.outputs(), z, Traits(*parts[1:]), parts[0])

    def _origins(self, index: int, x: Tensor, nearest: Tensor, second: Tensor) -> Tensor:
        """Undo the `nearest` particle's move, and go towards its origin as far as that move is in doubt.

        Origins that erred at random would lie where nobody starts, and a flexible model could tell from that
        who had moved. The particles' own would be copies of the history, on which the model is trained.
        """
        move = self.moves[index, nearest]
        doubt = move.abs().minimum(2 * (move - self.moves[index, second]).abs())
        return x - move + (self._ends[index, nearest] - x).clamp(-doubt, doubt)

    def _score(self, index: int, z: Sample) -> Score:
        model = self._log.entries[index].model
        assert model is not None
        return model().among(z)

    def _nearest(self, index: int, z: Sample, score: Score) -> Tensor:
        """Find each row's (n, 2) nearest particles of its label. Its score says most of how far it came."""
        ends, labels = self._ends[index], self._log.labels
        theirs = torch.cat([ends, self._score(index, self.particles.z)(ends)[:, None]], 1)
        centre, scale = theirs.mean(0), spread_of(theirs)
        scale[-1] /= 3
        ours, theirs = (
            (rows - centre) / scale for rows in (torch.cat([z[0], score(z[0])[:, None]], 1), theirs)
        )
        groups, others = group_of(z[1], labels), group_of(self.particles.z[1], labels)
        nearest = groups.new_zeros(len(groups), 2)
        for group in others.unique():
            candidates, rows = (others == group).nonzero()[:, 0], (groups == group).nonzero()[:, 0]
            places, halves = theirs[candidates].T, theirs[candidates].square().sum(1) / 2
            for some in rows.split(1024):  # whose distances stay in the cache
                distances = torch.addmm(halves, ours[some], places, alpha=-1)
                nearest[some] = candidates[distances.topk(2, largest=False).indices]
        return nearest
