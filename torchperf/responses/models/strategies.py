"""What people do with their mobility b. All want a low score here, and rows are (K, n, features)."""

from abc import ABC, abstractmethod
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchperf.evaluation import Score
from torchperf.responses.models.legal import LegalValues
from torchperf.responses.models.solver import best_response

Aim = Literal["climb", "rumour", "near", "cutoff", "choice"]

_SHARPNESS = 4.0  # of the sigmoid in the score by which those `near` rejection bother
_NEWTON_STEPS = 7  # to the cutoff
_LONGEST_STEP = 0.6  # of those, in units of √b. Longer ones cycle where a search has bent the score
_SIDEWAYS = 0.25  # the share of the way along the threshold that each also goes
_FARTHEST = 3.0  # in units of √b: beyond this a move costs several times the gain, and is not followed
_SOFTNESS = 0.3  # in log cost, the width over which a person's choice to move is smoothed


class Move(NamedTuple):
    rows: Tensor  # where each person would go
    moves: Tensor | None = None  # (K, n) 1 if they do and 0 if they stay, with the gradient of that chance
    otherwise: Tensor | None = None  # where they would be instead, unless that is where they were

    def undone(self, x: Tensor) -> Tensor:
        """Where rows came from, if they made the same moves as these did from `otherwise`."""
        assert self.otherwise is not None
        return x - (self.rows - self.otherwise)


class Person(NamedTuple):
    """The traits of n people."""

    mobility: Tensor  # (n, features)
    threshold: Tensor  # (n,) a score
    private: Tensor  # (n, any) what else a strategy has to know of them


class Setting(NamedTuple):
    """What all people have in common."""

    crowd: Tensor  # (m, features) typical rows that have not moved
    legal: LegalValues
    columns: list[int]  # that anyone can move
    step: float  # the share of their gain that comes from acceptance, and not from the score
    curvature: float  # the log₂ of the power of an edit's way that it costs


class Strategy(ABC):
    has_threshold = False
    needs_gradient = True  # of the score in x
    keeps_legal = False  # whether its moves need no rounding
    log_odds = 0.0  # before any evidence

    def __init__(self, setting: Setting) -> None:
        self._setting = setting

    def private(self, draws: Tensor) -> Tensor:
        """That part of each `Person`, from their (n, 2) uniform draws."""
        return draws[:, :0]

    @abstractmethod
    def move(self, score: Score, origin: Tensor, person: Person, steps: int | None) -> Move:
        """Differentiable in the score's parameters."""

    def undo(self, score: Score, x: Tensor, person: Person, like: Move) -> tuple[Tensor, Tensor]:
        """Where rows came from, and what is then private to their people. `like` is how similar ones moved.

        A value that may have been rounded or stopped is taken to have moved as theirs did.
        """
        guess, legal = like.undone(x), self._setting.legal
        exact = self._inverse(score, x, person, guess)
        return legal.origin(x, torch.where(legal.is_bound(x), guess, exact)), person.private

    def _inverse(self, score: Score, x: Tensor, person: Person, guess: Tensor) -> Tensor:
        """Of the move. Where that cannot be worked out, `guess` is the answer."""
        return guess


class Climb(Strategy):
    """To a minimum of score + cost. The first-order condition undoes that exactly."""

    def move(self, score: Score, origin: Tensor, person: Person, steps: int | None) -> Move:
        return Move(best_response(score, origin, self._used(score, origin, person), steps=steps))

    def _inverse(self, score: Score, x: Tensor, person: Person, guess: Tensor) -> Tensor:
        return x + self._used(score, guess, person) * score.with_gradient(x)[1]

    def _used(self, score: Score, origin: Tensor, person: Person) -> Tensor:
        return person.mobility


class Near(Climb):
    """The same, but only those who start near or above the threshold bother."""

    has_threshold = True
    log_odds = -12.0  # it can imitate `Climb`, and fit some noise too

    def _used(self, score: Score, origin: Tensor, person: Person) -> Tensor:
        return person.mobility * (_SHARPNESS * (score(origin) - person.threshold)).sigmoid().unsqueeze(-1)


class Rumour(Strategy):
    """Along the crowd's mean gradient, which is all that people know of the model."""

    log_odds = -3.0  # under a nearly linear model it cannot be told from `Climb`

    def move(self, score: Score, origin: Tensor, person: Person, steps: int | None) -> Move:
        return Move(origin - person.mobility * self._direction(score, origin))

    def _inverse(self, score: Score, x: Tensor, person: Person, guess: Tensor) -> Tensor:
        return x + person.mobility * self._direction(score, x)

    def _direction(self, score: Score, like: Tensor) -> Tensor:
        crowd = self._setting.crowd.to(like)
        score = score.at(torch.arange(len(crowd), device=like.device))
        return _linearised(score, crowd.expand(len(like), -1, -1))[1].mean(1, keepdim=True)


class Cutoff(Strategy):
    """The cheapest way down to the threshold, if that costs less than 1. The gain is part of b.

    What is private to a person is how far from the threshold they stop, once a real row has shown that.
    """

    has_threshold = True

    def private(self, draws: Tensor) -> Tensor:
        return torch.zeros_like(draws[:, :1])

    def undo(self, score: Score, x: Tensor, person: Person, like: Move) -> tuple[Tensor, Tensor]:
        """A miss is kept as a score. Kept as a move, it would turn people away under any steeper model.

        Those who have not moved would miss as the others usually do. A threshold that is fitted a little too
        high would otherwise promise that they pay to stay rejected.
        """
        assert like.otherwise is not None
        has_moved, miss = (like.rows != like.otherwise).any(-1), score(x) - person.threshold
        usual = miss[has_moved].median().nan_to_num()
        return super().undo(score, x, person, like)[0], miss.where(has_moved, usual).T

    def move(self, score: Score, origin: Tensor, person: Person, steps: int | None) -> Move:
        """The rows are those of a walk, and their gradient is that of one Newton step from the origin."""
        person = person._replace(threshold=person.threshold + person.private.sum(1))
        x, is_above = self._walk(score, origin, person)
        whole, left, direction = _descent(origin, x, *_linearised(score, x), person)
        linear = origin + whole.clamp_max(_FARTHEST) * direction
        x = x + is_above * left.clamp(-_FARTHEST, _FARTHEST) * direction
        way = ((x - origin).square() / person.mobility.clamp_min(1e-12)).sum(-1, keepdim=True).sqrt()
        way = way.maximum(is_above * left).detach() + (whole - whole.detach())
        chance = (-(way[..., 0].square() / 2 + 1e-12).log() / _SOFTNESS).sigmoid()
        return Move(x.detach() + (linear - linear.detach()), (chance > 0.5) + (chance - chance.detach()))

    @torch.no_grad()
    def _walk(self, score: Score, origin: Tensor, person: Person) -> tuple[Tensor, Tensor]:
        """Down to the threshold, and a little along it towards its nearest point. And who began above it."""
        x, first = origin.detach(), score.with_gradient(origin)
        is_above = (first[0] > person.threshold)[..., None]
        for step in range(_NEWTON_STEPS):
            whole, left, direction = _descent(origin, x, *(score.with_gradient(x) if step else first), person)
            down = left.clamp(-_LONGEST_STEP, _LONGEST_STEP) * direction
            along = (origin + (whole - left) * direction - x) * (whole > 0)
            x = x + is_above * (down + _SIDEWAYS * (0 < step < _NEWTON_STEPS - 1) * along)
        return x, is_above


def _descent(
    origin: Tensor, x: Tensor, value: Tensor, gradient: Tensor, person: Person
) -> tuple[Tensor, Tensor, Tensor]:
    """For the score as it is linear at x: the way to the threshold from the origin, the way that is left from
    x, both (K, n, 1) in units of √b, and the move for each such unit.
    """
    steepness = (person.mobility * gradient.square()).sum(-1, keepdim=True).clamp_min(1e-8).sqrt()
    excess = (value - person.threshold)[..., None]
    whole = (excess + (gradient * (origin - x)).sum(-1, keepdim=True)).clamp_min(0)
    return whole / steepness, excess / steepness, -person.mobility * gradient / steepness


def _linearised(score: Score, x: Tensor) -> tuple[Tensor, Tensor]:
    """The scores and their gradients at fixed rows, differentiable in the model while autograd is on."""
    if not torch.is_grad_enabled():
        return score.with_gradient(x)
    values = score(x := x.detach().requires_grad_())
    return values, torch.autograd.grad(values.sum(), x, create_graph=True, materialize_grads=True)[0]
