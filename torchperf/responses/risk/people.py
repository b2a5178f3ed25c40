"""People who respond to candidate models, each anchored to a real row that they gave."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchperf.core.modes import in_plain_modes
from torchperf.core.samples import Sample, cast, concatenate, take
from torchperf.evaluation import DPR, Predictor, Score
from torchperf.evaluation.scorer import Wiring
from torchperf.responses.models.form import Response, WeightedRows
from torchperf.responses.rows import rows_at_once
from torchperf.responses.sways.form import Leanings, swayed


class Candidates(NamedTuple):
    """K models that might be deployed: what people see of them, and what each row then costs."""

    score: Score
    losses: Callable[[Sample], Tensor]  # rows, whose x is (n, features) or (K, n, features) -> (K, n)

    @classmethod
    def live(cls, loss: nn.Module, wiring: Wiring) -> "Candidates":
        """One loss as it is now, differentiable in its own parameters."""
        return cls(Score.of(loss, wiring), lambda z: loss(z[0].flatten(0, -2).clone(), *z[1:])[None])

    @classmethod
    def flat(cls, dpr: DPR, predictor: Predictor, thetas: Tensor) -> "Candidates":
        """One loss at each of (K, d) values of θ, differentiable in those."""
        return cls(predictor.score(thetas), lambda z: dpr.rows(thetas, z, own_x=z[0].ndim == 3))

    def totals(self, rows: WeightedRows, rest: Sequence[Tensor]) -> Tensor:
        """(2, K, n) each person's Σ weight · loss, and their Σ weight. `rest` are their parts after y."""
        rest = [torch.cat([part] * len(rows.y)) for part in rest]
        losses = self.losses((rows.x.flatten(1, 2), rows.y.flatten(0, 1), *rest))
        losses, masses = losses.unflatten(1, (len(rows.y), -1)), rows.masses
        return torch.stack([(losses * masses).sum(1), masses.sum(1)])


def per_person(totals: Tensor) -> Tensor:
    """(2, ..., n) totals -> (..., n) values whose mean is the risk, Σ weight · loss / Σ weight."""
    return totals[0] / totals[1].mean(-1, keepdim=True).clamp_min(1e-12)


class Anchors(NamedTuple):
    """What makes each person give exactly their real row, under the model that it was seen under."""

    seen: Tensor  # (n, features) the real x
    draws: Tensor  # (n, 2) uniform, from which their traits follow
    traits: Tensor  # (n, T)
    residual: Tensor  # (n, features) is added to the x of every option
    scale: Tensor  # (n,) multiplies the weight of every option
    offsets: Tensor  # (n, options) are then added to those weights


class People(NamedTuple):
    """A row x that was seen under φ becomes x + R(θ) − R(φ), where R is the modelled response of a person who
    could have given that row. So at θ = φ it is the real row, however wrong R is.
    """

    z: Sample  # their rows before they respond
    anchors: Sample = ()  # the parts of `Anchors`; none where nobody moves
    leanings: Sample = ()  # the parts of `Leanings`; none where the score sways nothing

    @classmethod
    def joined(cls, groups: Sequence["People"]) -> "People":
        return cls(*map(concatenate, zip(*groups, strict=True)))

    @property
    def size(self) -> int:
        return len(self.z[0])

    @property
    def respond(self) -> bool:
        return bool(self.anchors or self.leanings)

    @property
    def seen(self) -> Sample:
        """Their real rows."""
        return (Anchors(*self.anchors).seen, *self.z[1:]) if self.anchors else self.z

    def take(self, rows: Tensor | slice) -> "People":
        return People(*(own and take(own, rows) for own in self))

    def to(self, like: Tensor) -> "People":
        return People(*(cast(own, like) for own in self))

    def shifted(self, change: Tensor | float) -> "People":
        """The same people, had the population drifted by this much more."""
        seen = [part + change for part in self.anchors[:1]]
        return self._replace(z=(self.z[0] + change, *self.z[1:]), anchors=(*seen, *self.anchors[1:]))

    @in_plain_modes
    def under(self, response: Response, score: Score, steps: int | None) -> WeightedRows:
        """What they become under each model, in at most so many steps."""
        rows = self._moved(response, score, steps)
        return swayed(rows, score.among(self.z), Leanings(*self.leanings)) if self.leanings else rows

    def _moved(self, response: Response, score: Score, steps: int | None) -> WeightedRows:
        if not self.anchors:
            return WeightedRows.certain(self.z[0].expand(score.models, -1, -1), self.z[1])
        anchors = Anchors(*self.anchors)
        x, y, weights = response.respond(score.among(self.z), self.z, anchors.traits, steps)
        weights = None if weights is None else weights * anchors.scale + anchors.offsets.T
        return WeightedRows(x + anchors.residual, y, weights)

    def rows(self, response: Response, score: Score, steps: int | None) -> Tensor:
        """(n, features) where one model most likely sends them."""
        return torch.cat([piece.under(response, score, steps).likeliest[0] for piece in self._pieces()])

    def totals(self, response: Response, models: Candidates, steps: int | None) -> Tensor:
        """(2, K, n) as `Candidates.totals`, once they have responded."""
        if not self.respond:
            losses = torch.cat([models.losses(piece.z) for piece in self._pieces()], 1)
            return torch.stack([losses, torch.ones_like(losses)])
        each = (models.totals(p.under(response, models.score, steps), p.z[2:]) for p in self._pieces())
        return torch.cat([*each], 2)

    def _pieces(self) -> list["People"]:
        step = rows_at_once(self.z[0])
        return [self.take(slice(i, i + step)) for i in range(0, self.size, step)]
