"""Simulating the deployments again, on particles that stand for the population, to compare with real rows."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torchperf.core.devices import send
from torchperf.core.samples import Sample, concatenate, subsample, take
from torchperf.evaluation import Score
from torchperf.evaluation.predictor import Scores
from torchperf.responses.fitting.batches import Batch, is_known
from torchperf.responses.fitting.log import SORTED_ROWS, Log
from torchperf.responses.fitting.moments import Group, Moments
from torchperf.responses.fitting.summaries import Rows, summarise
from torchperf.responses.models.form import WeightedRows
from torchperf.responses.models.habits import quasi_random
from torchperf.responses.rows import group_of, spread_of

PARTICLES = 512  # for each label
LEAST_SEEN = 0.05  # the share of its applicants, or of a label, that a batch is taken to show at least
_SECANT = 0.25  # in standard deviations each way, over which a score's slope is taken, so that trees have one


def by_label(z: Sample, labels: Sequence[float], most: int, generator: torch.Generator) -> list[Sample]:
    """Up to `most` rows of each label."""
    z = subsample(z, SORTED_ROWS, generator)
    group = group_of(z[1], labels)
    indices = [(group == index).nonzero()[:, 0] for index in range(max(1, len(labels)))]
    return [subsample(take(z, rows), most, generator) for rows in indices]


def particles(origins: Sample, labels: Sequence[float]) -> tuple[Sample, list[int]]:
    """`PARTICLES` of these rows for each label in turn, repeated as needed, and how many are distinct."""
    group, parts, distinct = group_of(origins[1], labels), [], []
    for index in range(max(1, len(labels))):
        own = (group == index).nonzero()[:PARTICLES, 0]
        rows = own if len(own) else torch.arange(len(group), device=group.device)
        x, y, *rest = take(origins, rows[torch.arange(PARTICLES, device=rows.device) % len(rows)])
        parts.append((x, y if len(own) else torch.full_like(y, labels[index]), *rest))
        distinct.append(max(1, len(own)))
    return concatenate(parts), distinct


def label_weights(rows: WeightedRows, labels: Sequence[float], shares: Tensor) -> Tensor:
    """(labels, S, options · n) the weight of the particles' rows in each label's group, on the CPU.

    `shares` are (S, labels) those of the labels before anyone responds.
    """
    weights = (rows.masses.cpu() * shares.repeat_interleave(PARTICLES, 1)[:, None]).flatten(1)
    return weights * one_hot(group_of(rows.y.flatten(0, 1), labels).cpu(), shares.shape[1]).T[:, None]


class Simulation:
    """Of a log's history and the S batches that are matched.

    Each label's rows are compared with its particles, as far as their outcomes would be known. Where some are
    not, all rows are also compared with all particles. That makes G groups.

    Args:
        origins: rows of the population as it was before it responded or drifted.
        shares: (1 + S, labels) of each label, in each batch.
        drift: (1 + S, labels, features) how far the population had drifted by then, in standard deviations.
    """

    def __init__(
        self,
        log: Log,
        origins: Sample,
        shares: Tensor,
        drift: Tensor | None,
        generator: torch.Generator,
    ) -> None:
        self._log, labels, batches = log, log.labels, [log.batches[index] for index in log.matched]
        self.shares, self._labels, self._selections = shares, labels, [each.selection for each in batches]
        self._models = Scores([each.score for each in batches if each.score])
        self._pooled = not all(is_known(each.z[1]).all() for each in batches)
        usual = next(each.z[0] for each in batches if len(each.z[0]))
        self._centre, self.spread = usual.mean(0), spread_of(usual)
        self._drift = None if drift is None else send(drift, usual) * self.spread
        z, distinct = particles(origins, labels)
        self.particles, self.draws = (self._drifted(z), *z[1:]), quasi_random(len(z[0]), z[0])
        self.score = self._models.among(z)

        history, *told = [self._parts(each, generator) for each in batches]
        unmoved = self._groups(self._unmoved(z))
        seen = self._seen(unmoved, [[len(part[0]) for part in parts] for parts in told])
        groups = []
        for index, rows in enumerate(map(self._unmoved, history)):
            pairs = zip(self._models.each(), (parts[index] for parts in told), strict=True)
            real = [self._rows(score.among(own), own[0]) for score, own in pairs]
            weights = self._chances(rows, features_suffice=index == len(distinct))
            if index == len(distinct):  # all rows, in which the labels count as they did at each time
                ratios = (shares / shares[0])[:, group_of(history[index][1], labels).cpu()]
                weights = ratios if weights is None else ratios * weights
            count = [*distinct, max(distinct)][index]
            groups.append(Group([rows[0], *real], Rows(rows, weights), unmoved[index], count, seen[index]))
        self.moments = Moments(groups)

    @property
    def mix(self) -> Tensor:
        """(G, labels) what each group is made of."""
        own = torch.eye(self.shares.shape[1], dtype=torch.float64, device="cpu")
        return torch.cat([own, self.shares[-1:]]) if self._pooled else own

    def delayed(self, x: Tensor, lag: float) -> Tensor:
        """(S, n, features) the particles in each batch, if they are slow to go where its model sends them."""
        if not lag:
            return x
        matched, origin = torch.tensor(self._log.matched, device="cpu"), self.particles[0]
        sources = self._log.sources(lag, x.shape[1])[matched[1:]]
        nearest = (sources[..., None] - matched).abs().argmin(2)
        return origin + pad(x - origin, (0, 0, 0, 0, 1, 0)).take_along_dim(send(nearest, x)[..., None], 0)

    def summarise(self, rows: WeightedRows) -> Tensor:
        """(G, 1 + S, M) of the particles, once they have become these rows under each model."""
        return self._summaries(self._moved(rows))

    def shifts(self, rows: WeightedRows) -> Tensor:
        """(G, 1 + S, M) what becoming these rows does to the summaries of the particles then seen."""
        moved, unmoved = self._moved(rows), self._at(self.particles[0].expand_as(rows.x[:, 0]))
        if rows.weights is None:
            unmoved = [old._replace(weights=new.weights) for old, new in zip(unmoved, moved, strict=True)]
        return self._summaries(moved) - self._summaries(unmoved)

    def changes(self, x: Tensor, others: Tensor, summaries: Tensor, *, reselect: bool) -> Tensor:
        """(labels, G, 1 + S, M) how the `summaries` of x change if one label's particles go to `others`.

        Without `reselect`, the same people are seen as before.
        """
        before, after = self._at(x), self._at(others)
        if not reselect:
            after = [new._replace(weights=old.weights) for old, new in zip(before, after, strict=True)]
        labels = self.shares.shape[1]
        changes = summaries.new_zeros(labels, *summaries.shape)
        for label, change in enumerate(self._summaries(after[:labels]) - summaries[:labels]):
            changes[label, label] = change
            if self._pooled:
                own = torch.arange(x.shape[1], device="cpu") // PARTICLES == label
                (old, old_weights), (new, new_weights) = before[-1], after[-1]
                assert old_weights is not None and new_weights is not None
                mixed = Rows(new.where(own[:, None], old), new_weights.where(own, old_weights))
                changes[label, -1, 1:] = summarise(mixed, self.moments.bins) - summaries[-1, 1:]
        return changes

    def sensitivity(self, feature: int) -> Tensor:
        """(labels, 1 + S) the mean change in the score if a feature drifts by one deviation."""
        x = self.particles[0].expand(self.score.models, -1, -1)
        step = _SECANT * self.spread * (torch.arange(x.shape[2], device=x.device) == feature)
        slopes = (self.score(x + step) - self.score(x - step)) / (2 * _SECANT)
        return pad(slopes.unflatten(1, (-1, PARTICLES)).mean(2).T.cpu().double(), (1, 0))

    def _parts(self, batch: Batch, generator: torch.Generator) -> list[Sample]:
        """Some of its rows for each group: many more than the particles would add nothing to the match."""
        parts = by_label(batch.labelled, self._labels, 4 * PARTICLES, generator)
        adds = batch.score is None or not is_known(batch.z[1]).all()
        return [*parts, subsample(batch.z, 8 * PARTICLES * adds, generator)] if self._pooled else parts

    def _seen(self, unmoved: Sequence[Rows], counts: Sequence[Sequence[int]]) -> list[list[float]]:
        """(G, 1 + S) the share of each group that each batch shows, given its `counts` of rows.

        The label that is seen most is taken to be seen as much as if nobody had moved.
        """
        labels, ones = self.shares.shape[1], torch.ones_like(self.shares[:, 0])
        if not any(each.follows_score for each in self._selections):
            return [ones.tolist()] * len(unmoved)
        weights = torch.stack([rows.weights for rows in unmoved[:labels] if rows.weights is not None])
        most = (weights.sum(2).square() / weights.square().sum(2).clamp_min(1e-12)).amax(0) / PARTICLES
        rates = pad(ones.new_tensor(counts)[:, :labels], (0, 0, 1, 0)) / self.shares
        seen = (most[:, None] * rates / rates.amax(1, keepdim=True).clamp_min(1)).clamp(LEAST_SEEN, 1)
        follows = torch.tensor([each.follows_score for each in self._selections], device="cpu")
        return [*seen.T.where(follows, 1.0).tolist(), ones.tolist()]

    def _groups(self, rows: Tensor) -> list[Rows]:
        """The particles' rows in the last so many batches, split into groups and weighted by selection."""
        groups = [Rows(own, self._chances(own)) for own in rows.split(PARTICLES, 1)]
        if not self._pooled:
            return groups
        weights = self.shares[-len(rows) :].repeat_interleave(PARTICLES, 1)
        chances = self._chances(rows, features_suffice=True)
        return [*groups, Rows(rows, weights if chances is None else weights * chances)]

    def _chances(self, rows: Tensor, features_suffice: bool = False) -> Tensor | None:
        """In proportion to the chance that each row is seen with its outcome, or just that it is seen."""
        selections = self._selections[-len(rows) :]
        matter = [each.truncated if features_suffice else each.follows_score for each in selections]
        if not any(matter):
            return None
        chances = torch.ones_like(rows[..., -1])
        for index in (index for index, matters in enumerate(matter) if matters):
            chances[index] = selections[index].presence(rows[index, :, -1])
        return chances

    def _summaries(self, groups: Sequence[Rows]) -> Tensor:
        own = torch.stack([summarise(rows, self.moments.bins) for rows in groups])
        return torch.cat([self.moments.unmoved[: len(own), :1], own], 1)

    def _at(self, x: Tensor) -> list[Rows]:
        """The groups, if the particles go to (S, n, features) rows."""
        return self._groups(self._rows(self.score, x))

    def _moved(self, rows: WeightedRows) -> list[Rows]:
        if rows.weights is None:
            return self._at(rows.likeliest)
        x, weights = rows.x.flatten(1, 2), label_weights(rows, self._labels, self.shares[1:])
        values = self._rows(self.score.at(torch.arange(x.shape[1], device=x.device)), x)
        groups = [(own, self._chances(values)) for own in weights]
        groups += [(weights.sum(0), self._chances(values, features_suffice=True))] * self._pooled
        return [Rows(values, own if chances is None else own * chances) for own, chances in groups]

    def _drifted(self, z: Sample) -> Tensor:
        return z[0] if self._drift is None else z[0] + self._drift[1:, group_of(z[1], self._labels)]

    def _unmoved(self, z: Sample) -> Tensor:
        """(1 + S, n, features + 1) in each batch, had nobody responded. The history's scores are zero."""
        later = self._rows(self._models.among(z), self._drifted(z).expand(self._models.models, -1, -1))
        return torch.cat([self._rows(None, z[0])[None], later])

    def _rows(self, score: Score | None, x: Tensor) -> Tensor:
        """Standardised features and then the score, on the CPU."""
        scores = score(x) if score and x.shape[-2] else torch.zeros_like(x[..., 0])
        rows = torch.cat([(x - self._centre) / self.spread, scores.unsqueeze(-1)], -1).cpu()
        return rows.float().nan_to_num(0.0).clamp(-1e6, 1e6)
