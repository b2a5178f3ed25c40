"""The one form of every response: it turns each row into a few weighted rows."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchperf.core.samples import Sample
from torchperf.evaluation import Score


class WeightedRows(NamedTuple):
    """What n people become under each of K models. The risk is Σ weight · loss / Σ weight.

    A person who may stay put has two options, as has one whose label may change. Leaving is a lower weight.
    """

    x: Tensor  # (K, options, n, features)
    y: Tensor  # (options, n, ...)
    weights: Tensor | None = None  # (K, options, n); None if everyone comes, and keeps their label

    @classmethod
    def certain(cls, x: Tensor, y: Tensor) -> "WeightedRows":
        """From the (K, n, features) rows of people who have one option each."""
        return cls(x[:, None], y[None])

    @property
    def masses(self) -> Tensor:
        """(K, options, n) the weights, which are 1 where there are none."""
        return torch.ones_like(self.x[..., 0]) if self.weights is None else self.weights

    @property
    def likeliest(self) -> Tensor:
        """(K, n, features) the x of each person's heaviest option."""
        if self.weights is None:
            return self.x[:, 0]
        return self.x.take_along_dim(self.weights.argmax(1, keepdim=True)[..., None], 1)[:, 0]

    def keeping(self, y: Tensor) -> Tensor:
        """(K, options, n) the weights, with 0 for any option whose label is not y."""
        return self.masses * (self.y == y).reshape(*self.y.shape[:2], -1).all(2)

    def mixed(self, other: "WeightedRows", chance: Tensor) -> "WeightedRows":
        """These rows with the (K, n) chance, and otherwise the other's."""
        weights = [self.masses * chance[:, None], other.masses * (1 - chance[:, None])]
        return WeightedRows(
            torch.cat([self.x, other.x], 1), torch.cat([self.y, other.y]), torch.cat(weights, 1)
        )


class Response(Protocol):
    """A response module as fitting and training call it: for K models at once, on people who differ.

    `z` is (x, y, *rest), and `score` has been given its further parts.
    """

    def traits(self, y: Tensor, draws: Tensor) -> Tensor:
        """(n, T) all that decides how each person responds, from their (n, 2) uniform draws."""

    def respond(self, score: Score, z: Sample, traits: Tensor, steps: int | None) -> WeightedRows:
        """Differentiable in the models. People take at most `steps` steps; None lets them come to rest."""

    def undo(
        self, score: Score, z: Sample, traits: Tensor, start: Tensor, end: Tensor
    ) -> tuple[Tensor, Tensor]:
        """(n, features) where the people behind rows seen under one model came from, and their traits in the
        light of that. Similar people went from `start` to `end`.
        """
