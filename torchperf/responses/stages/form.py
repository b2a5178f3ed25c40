"""The form that all stages of a response share: people with traits go in, and weighted rows come out."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad


class WeightedRows(NamedTuple):
    """What n people become under each of K models. The risk is Σ weight · loss / Σ weight.

    A person who may stay put has two options, as has one whose label may change. Leaving is a lower weight.
    """

    x: Tensor  # (K, options, n, features)
    y: Tensor  # (options, n, ...)
    weights: Tensor  # (K, options, n)
    shifts: Tensor | None = None  # (K, options, n, ...) added to y, where a number follows the model

    @classmethod
    def certain(cls, x: Tensor, y: Tensor) -> "WeightedRows":
        """Wrap the (K, n, features) rows of people who have one option each."""
        return cls(x[:, None], y[None], torch.ones_like(x[:, None, :, 0]))

    @property
    def labels(self) -> Tensor:
        """(K, options, n, ...) y under each model."""
        return self.y.expand(len(self.x), *self.y.shape) if self.shifts is None else self.y + self.shifts

    @property
    def likeliest(self) -> Tensor:
        """(K, n, features) the x of each person's heaviest option."""
        if len(self.y) == 1:
            return self.x[:, 0]
        return self.x.take_along_dim(self.weights.argmax(1, keepdim=True)[..., None], 1)[:, 0]


class Traits(NamedTuple):
    """How n people differ, beyond their rows.

    All but the first two anchor a person to a real row, so that they give exactly that row under the
    model that it was observed under, however wrong the response is.
    """

    kind: Tensor  # (n,) picks their random effects, such as their effort, from a fixed table
    member: Tensor  # (n,) picks the values of the response's parameters that they follow
    stop: Tensor  # (n,) the score at which they were observed to stop, or NaN
    residual: Tensor  # (n, features) is what their modelled move left out of their row
    offsets: Tensor  # (n, options) are added to the weights of their move's options
    labels: Tensor  # (n, 2) the weights of their own label and of the other one, where no model is deployed
    weight: Tensor  # (n,) how many people each stands for
    effect: Tensor  # (n, targets) what that model had added to their outcome, or to its log-odds
    taste: Tensor  # (n, features) the worth to them of each indicator of a category
    distance: Tensor  # (n, 1) the length of their modelled move under that model

    @classmethod
    def unanchored(cls, x: Tensor, kind: Tensor, member: Tensor | None = None) -> "Traits":
        """Give traits to people whose (n, features) rows have not responded to any model."""
        ones, member = x.new_ones(len(x), 1), torch.zeros_like(kind) if member is None else member
        stop, zeros = math.nan * ones[:, 0], 0 * ones
        return cls(kind, member, stop, zeros, zeros, pad(ones, (0, 1)), ones[:, 0], zeros, zeros, zeros)

    def residual_after(self, moves: Tensor) -> Tensor:
        """Give the residuals that go with (K, n, features) modelled moves.

        A residual is the error in a move, so it shrinks with the move. Otherwise those who once went far
        would stand apart under every model, and a flexible one would learn to tell them by it.
        """
        shortfall = (self.distance - moves.norm(dim=-1, keepdim=True)).relu()
        return self.residual * (1 - shortfall / self.distance.clamp_min(1e-6))


class Switch(NamedTuple):
    """A group of unknowns that are zero unless the evidence for them exceeds a `cost`, in nats."""

    name: str
    cost: float


class Unknown(NamedTuple):
    """One coordinate of a fit, with a normal prior that is truncated to [low, high]."""

    switch: Switch | None  # None if it is always fitted
    spread: float
    centre: float = 0.0
    low: float = -math.inf
    high: float = math.inf
    guess: float = math.nan  # where a fit starts it if it has no switch; by default at the centre


class Prior(NamedTuple):
    """What a stage leaves to be fitted."""

    unknowns: Sequence[Unknown]
    values: Callable[[Tensor], Tensor]  # (members, unknowns) -> (members, parameters) of the stage
    starts: Sequence[dict[str, Any]] = ()  # from which a fit may descend: values by the name of their switch


class Survey(NamedTuple):
    """What a stage has to know of a log before it is fitted. The tensors are on the CPU."""

    x: Tensor  # (n, features) of the first entry
    later: Sequence[Tensor]  # the same of later ones
    labels: list[float]  # the classes; none if the label is a number
    cutoff: float  # the score at which people are turned down
    spread: Tensor  # (features,) standard deviations
    columns: list[int]  # those that are fitted one by one
    deviation: float  # the standard deviation of the latest scores
    pilot: Tensor  # (features,) a rough mobility, from a regression of each column on its gradient
