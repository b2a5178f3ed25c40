"""Tracing real rows back to people who could have given them. A response need not be one-to-one for that."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchperf.core.samples import Sample, concatenate, take
from torchperf.evaluation import Score
from torchperf.evaluation.predictor import FEW_ROWS
from torchperf.responses.fitting.families.family import ANY_SCORE
from torchperf.responses.fitting.simulation import PARTICLES, particles
from torchperf.responses.models.form import Response
from torchperf.responses.models.habits import quasi_random
from torchperf.responses.models.solver import AGENT_STEPS
from torchperf.responses.risk.people import Anchors, People
from torchperf.responses.rows import group_of, spread_of

_SCORE_WEIGHT = 3.0  # in matching a row to a particle, since the score says most about how far it has come
_MATCHED_AT_ONCE = 1024  # rows, whose distances then stay in the cache
_MOST_RESTORED = 3.0  # the most people that one who came and kept their label can stand for


class Match(NamedTuple):
    """The particle that each of n rows is most like, and its move."""

    particle: Tensor  # (n,)
    start: Tensor  # (n, features)
    end: Tensor


class Tracer:
    """A row takes the draws and the move of the particle that ends nearest to it under the same model.

    That is a draw from their posterior, as in approximate Bayesian computation. The response then sharpens
    it, unless it is random.
    """

    def __init__(
        self, response: Response, origins: Sample, labels: Sequence[float], is_repeatable: bool
    ) -> None:
        self._response, self._labels, self._is_repeatable = response, labels, is_repeatable
        self._particles = z = particles(origins, labels)[0]
        self._draws = quasi_random(len(z[0]), z[0])
        self._traits = response.traits(z[1], self._draws)
        *few, traits = take((*z, self._traits), slice(FEW_ROWS))
        self._options = len(response.respond(ANY_SCORE, tuple(few), traits, 1).y)

    def unmoved(self, z: Sample, members: Sequence[Response]) -> People:
        """Those behind rows that saw no model, once for each of the `members`, whose traits they take."""
        return self._as_seen(z, quasi_random(len(z[0]), z[0]), members)

    def moves(self, score: Score | None, drift: Tensor | float) -> tuple[Tensor, Tensor]:
        """(particles, features) where they are once they have drifted, and where a model then sends them."""
        start = (self._particles[0] + drift, *self._particles[1:])
        if score is None:
            return start[0], start[0]
        return start[0], self._response.respond(
            score.among(start), start, self._traits, AGENT_STEPS
        ).likeliest[0]

    def nearest(self, z: Sample, score: Score, moved: Tensor) -> Tensor:
        """(n,) for each row seen under a model, the nearest of the moved particles with its label."""
        scores = score.among(z)(z[0]), score.among(self._particles)(moved)
        ours, theirs = (torch.cat([x, own[:, None]], 1) for x, own in zip((z[0], moved), scores, strict=True))
        centre, scale = theirs.mean(0), spread_of(theirs)
        scale[-1] /= _SCORE_WEIGHT
        ours, theirs = ((rows - centre) / scale for rows in (ours, theirs))
        group = group_of(z[1], self._labels)
        nearest = group * PARTICLES
        for index, candidates in enumerate(theirs.split(PARTICLES)):
            halves = candidates.square().sum(1) / 2
            for rows in (group == index).nonzero()[:, 0].split(_MATCHED_AT_ONCE):
                nearest[rows] += torch.addmm(halves, ours[rows], candidates.T, alpha=-1).min(1).indices
        return nearest

    def traced(
        self, z: Sample, like: Match, score: Score | None, members: Sequence[Response], steps: int | None
    ) -> People:
        """As `unmoved`, for rows that had responded to a model, each `like` a particle."""
        people = self._as_seen(z, self._draws[like.particle], members)
        if score is None:
            return people
        start, end = (part.repeat(len(members), 1) for part in like[1:])
        return self._anchored(people, score.among(people.z), start, end, len(members), steps)

    def _as_seen(self, z: Sample, draws: Tensor, members: Sequence[Response]) -> People:
        traits = torch.cat([member.traits(z[1], draws) for member in members])
        x, *rest, draws = concatenate([(*z, draws)] * len(members))
        offsets = x.new_zeros(len(x), self._options)
        return People(
            (x, *rest), tuple(Anchors(x, draws, traits, torch.zeros_like(x), x.new_ones(len(x)), offsets))
        )

    def _anchored(
        self, people: People, score: Score, start: Tensor, end: Tensor, members: int, steps: int | None
    ) -> People:
        (x, y, *rest), anchors = people.z, Anchors(*people.anchors)
        origin, traits = x - (end - start), anchors.traits
        if self._is_repeatable:
            origin, traits = self._response.undo(score, people.z, traits, start, end)
        rows = self._response.respond(score, (origin, y, *rest), traits, steps)
        residual = x - rows.likeliest[0]
        if not self._is_repeatable:  # chance must not count twice, so only the mean is anchored
            residual = residual.unflatten(0, (members, -1)).mean(1).repeat_interleave(len(x) // members, 0)
        # The options that keep the label are those that could have given the row. They share its weight of 1.
        masses, kept = rows.masses[0], rows.keeping(y)[0]
        scale = 1 / kept.sum(0).clamp_min(1 / _MOST_RESTORED)
        offsets = kept / kept.sum(0).clamp_min(1e-12) - masses * scale
        return People(
            (origin, y, *rest), tuple(Anchors(x, anchors.draws, traits, residual, scale, offsets.T))
        )
