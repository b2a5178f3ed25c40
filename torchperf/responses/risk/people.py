"""People who respond to candidate models, each anchored to a real row that they gave."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchperf.core.modes import in_plain_modes
from torchperf.core.samples import Sample, cast, concatenate, take
from torchperf.evaluation import DPR, Predictor, Score
from torchperf.evaluation.predictor import log_odds
from torchperf.evaluation.scorer import Wiring
from torchperf.responses.risk.pessimism import with_errors
from torchperf.responses.risk.ranking import ScoredRows
from torchperf.responses.rows import rows_at_once
from torchperf.responses.stages.form import Traits, WeightedRows
from torchperf.responses.stages.habits import kinds_of
from torchperf.responses.stages.move import BestResponse
from torchperf.responses.stages.pipeline import Stages, Values, outputs_of


class Candidates(NamedTuple):
    """K models that might be deployed: what people see of them, and what each row then costs."""

    score: Score
    losses: Callable[[Sample], Tensor]  # rows, whose x is (n, features) or (K, n, features) -> (K, n)
    each: Callable[[], list[Callable[[Sample], Tensor]]]  # the `losses` of every model on its own

    @classmethod
    def live(cls, loss: nn.Module, wiring: Wiring) -> "Candidates":
        """Wrap one private loss as it is, differentiable in its own parameters."""

        def losses(z: Sample) -> Tensor:
            return loss(z[0].flatten(0, -2).clone(), *z[1:])[None]

        return cls(Score.of(loss, wiring), losses, lambda: [losses])

    @classmethod
    def flat(cls, dpr: DPR, predictor: Predictor, thetas: Tensor) -> "Candidates":
        """Wrap one loss at (d,) or (K, d) values of θ, differentiable in those."""
        thetas = torch.atleast_2d(thetas)
        return cls(
            predictor.score(thetas),
            lambda z: dpr.rows(thetas, z, own_x=z[0].ndim == 3),
            lambda: [partial(dpr.rows, theta[None]) for theta in thetas],
        )


class People(NamedTuple):
    """A row x that was observed under φ stands for x + R(θ) − R(φ), where R is the modelled response of a
    person who could have given that row. So at θ = φ it is the real row, however wrong R is. What R misses
    of that row shrinks if they move less under θ.
    """

    z: Sample  # their rows before they respond
    observed: Sample  # their real x, and then `importance`, `entry` and `latest`
    traits: Sample = ()  # the parts of `Traits`; none where nobody responds

    @classmethod
    def joined(cls, groups: Sequence["People"]) -> "People":
        return cls(*map(concatenate, zip(*groups, strict=True)))

    @property
    def size(self) -> int:
        return len(self.z[0])

    @property
    def real(self) -> Sample:
        """Their rows as they were logged, but for any drift since."""
        return self.observed[0], *self.z[1:]

    @property
    def importance(self) -> Tensor:
        """(n,) the weight of each real row."""
        return self.observed[1]

    @property
    def entry(self) -> Tensor:
        """(n,) the number of each real row's entry in the log."""
        return self.observed[2]

    @property
    def latest(self) -> Tensor:
        """(n, features) the x that they give under the last model in the log."""
        return self.observed[3]

    @classmethod
    def unobserved(cls, z: Sample) -> "People":
        """Wrap rows that have yet to respond to any model."""
        traits = Traits.unanchored(z[0], kinds_of(z[0]))
        return cls(z, (z[0], traits.weight, traits.member, z[0]), tuple(traits))

    def weighted(self, importance: Tensor) -> "People":
        return self._replace(observed=(self.real[0], importance, *self.observed[2:]))

    def take(self, rows: Tensor | slice) -> "People":
        return People(*(own and take(own, rows) for own in self))

    def to(self, like: Tensor) -> "People":
        return People(*(cast(own, like) for own in self))

    def pieces(self) -> list["People"]:
        """Split them, so that the memory stays bounded."""
        step = rows_at_once(self.z[0])
        if self.size <= step:
            return [self]
        return [self.take(slice(start, start + step)) for start in range(0, self.size, step)]


class Response(NamedTuple):
    """A response's stages, with the estimate of their parameters and any draws from the posterior."""

    stages: Stages
    values: Values
    error: float = 0.0  # the relative size of the errors that are added to the move

    @property
    def estimate(self) -> "Response":
        """The same, without the draws."""
        return self._replace(values={name: own[:1] for name, own in self.values.items()})

    @property
    def is_regressed(self) -> bool:
        """Whether the outcome is a regression on the prediction or price."""
        return self.stages.basis(self.values) is not None

    @in_plain_modes
    def rows(self, score: Score, people: People, steps: int | None) -> WeightedRows:
        """Give what people become under K models, in at most so many steps of descent."""
        if not people.traits:
            return WeightedRows.certain(people.z[0].expand(score.models, -1, -1), people.z[1])
        (stages, values, error), z, traits = self, people.z, Traits(*people.traits)
        rows = stages.moved(score, z, traits, values, steps)
        if error and isinstance(move := stages.move, BestResponse) and move.unpacked(values["move"])[0].any():
            x = with_errors(move, score.among(z), rows.x, people.real[0], people.latest, traits.kind, error)
            rows = rows._replace(x=x)
        return stages.completed(rows, score, z, traits, values)

    def scores(self, score: Score, people: People) -> Tensor:
        """Give the (n,) scores that people most likely get from one model, once they have responded to it."""
        return torch.cat(
            [score.among(own.z)(self.rows(score, own, None).likeliest[0]) for own in people.pieces()]
        )

    def scored(self, score: Score, people: People) -> ScoredRows:
        """Give every row that people may give under one model, with its score."""
        parts = []
        for own in people.pieces():
            rows = self.rows(score, own, None)
            scores = log_odds(outputs_of(score, own.z, rows))
            parts.append(
                tuple(part[0].flatten(0, 1) for part in (scores, rows.labels, rows.weights * own.importance))
            )
        scores, labels, weights = concatenate(parts)
        return ScoredRows(*take((scores, labels, weights), weights.nonzero()[:, 0]))

    def novelty(self, models: Candidates, ensemble: People, members: int) -> Tensor:
        """Give (K,) the mean over an ensemble of how unsure a regression is of what each action would do.

        That is a variance, in units of a typical outcome, times the size of the loss that is at stake.
        """
        basis, traits, score = self.stages.basis(self.values), Traits(*ensemble.traits), models.score
        assert basis is not None
        outputs = score.among(ensemble.z).outputs(x := ensemble.real[0].expand(score.models, -1, -1))
        changes = (
            basis.effects(ensemble.z[0], x, outputs, traits.member, self.values["outcome"]) - traits.effect
        )
        changes = changes.unflatten(1, (-1, members)) / float(basis.size)
        stakes = real_losses(models, ensemble.take(slice(None, None, members))).abs()
        stakes = (stakes + stakes.mean(1, keepdim=True)) / 2
        variances = (changes[:, :, 1:] - changes[:, :, :1]).square().mean((2, 3))
        return (stakes * variances.maximum(basis.untried(outputs[:, ::members]))).mean(1)

    def totals(self, models: Candidates, people: People, steps: int | None) -> Tensor:
        """Give each person's (2, K, n) Σ weight · loss and Σ weight, over their options."""
        return self.responded(models, people, steps)[0]

    def responded(self, models: Candidates, people: People, steps: int | None) -> tuple[Tensor, Tensor]:
        """Give the `totals`, and the (K, n, features) rows that people most likely give."""
        totals, x = zip(*(self._responded(models, own, steps) for own in people.pieces()), strict=True)
        return torch.cat(totals, 2) * people.importance, torch.cat(x, 1)

    def _responded(self, models: Candidates, people: People, steps: int | None) -> tuple[Tensor, Tensor]:
        if not people.traits:
            losses = models.losses(people.z)
            return torch.stack([losses, torch.ones_like(losses)]), people.z[0].expand(len(losses), -1, -1)
        x, y, weights, shifts = rows = self.rows(models.score, people, steps)
        rest = [torch.cat([part] * len(y)) for part in people.z[2:]]
        if shifts is None:
            losses = models.losses((x.flatten(1, 2), y.flatten(0, 1), *rest))
        else:
            own = zip(models.each(), x.flatten(1, 2), rows.labels.flatten(1, 2), strict=True)
            losses = torch.cat([one((rows, labels, *rest)) for one, rows, labels in own])
        losses = losses.unflatten(1, (len(y), -1))
        return torch.stack([(losses * weights).sum(1), weights.sum(1)]), rows.likeliest.detach()


def per_person(totals: Tensor) -> Tensor:
    """Map (2, ..., n) totals to (..., n) values whose mean is the risk, Σ weight · loss / Σ weight."""
    return totals[0] / totals[1].mean(-1, keepdim=True).clamp_min(1e-12)


def real_losses(models: Candidates, people: People) -> Tensor:
    """Give the (K, n) weighted losses that people would have if they responded no further."""
    return torch.cat([models.losses(own.real) for own in people.pieces()], 1) * people.importance


def posterior_error(totals: Tensor, members: int) -> Tensor:
    """Give how the (K, members − 1) risks under the posterior's draws differ from that under its estimate.

    The (2, K, n) totals are of an ensemble, in which each person comes once for every member.
    """
    risks = per_person(totals.unflatten(-1, (-1, members)).mT).mean(-1)
    return risks[:, 1:] - risks[:, :1]
