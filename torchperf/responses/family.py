"""What a learner needs of a response: to fit it, undo it, redo it, and check it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from torchperf.core.randomness import normal
from torchperf.core.samples import Sample, concatenate, subsample, take
from torchperf.evaluation import Predictor, Score
from torchperf.responses.moments import Moments
from torchperf.responses.rows import distinct_labels, group_of

FINEST = 0.06  # the smallest detail of a feature's shape that is used, in standard deviations
_BATCH_ROWS, _HISTORY_ROWS = 1024, 8192  # per label, for fitting and checking
_SORTED_ROWS = 2**17  # of a batch, among which those of each label are looked for


class Batch(NamedTuple):
    """Rows, and the model they were responding to: None for the history."""

    theta: Tensor | None
    z: Sample


class Estimate(NamedTuple):
    """A Gaussian belief about the response's P unknown parameters ψ."""

    mean: Tensor  # (P,)
    root: Tensor  # (P, P) a square root of the covariance, or (P,) independent standard errors

    @property
    def standard_error(self) -> Tensor:
        return self.root if self.root.ndim == 1 else self.root.norm(dim=1)

    def without(self, prior: "Estimate") -> "Estimate":
        """With the errors that the data alone would leave, up to eight times the prior's.

        A prior is good enough to choose models by. A bound must also hold where the prior is far off.
        """
        known = 1 - (self.standard_error / prior.standard_error.clamp_min(1e-30)).square()
        factor = known.clamp_min(1 / 64).rsqrt()
        return Estimate(self.mean, self.root * (factor if self.root.ndim == 1 else factor.unsqueeze(1)))

    def deviations(self, n: int, generator: torch.Generator) -> Tensor:
        """(n, P) draws of ψ − mean."""
        noise = normal((n, len(self.mean)), self.mean, generator)
        return noise * self.root if self.root.ndim == 1 else noise @ self.root.T


class Family(ABC):
    """A response module, bound to a predictor and a history.

    *Agents* are rows with the response undone and one more part appended: what `move` needs of ψ.
    """

    prior: Estimate
    mixes: ClassVar[bool] = False  # whether agents undone with different ψ can move in one call

    def __init__(self, predictor: Predictor, history: Sample) -> None:
        self.predictor = predictor
        self.labels = distinct_labels(history[1])
        self.moments = Moments(history[0])

    @abstractmethod
    def fit(self, groups: list[list[Batch]], previous: Estimate, *, shape: bool) -> Estimate:
        """Estimate ψ from `by_label` of some batches: from their means, or from their `shape` too."""

    @abstractmethod
    def undo(self, batch: Batch, psi: Tensor) -> Sample:
        """The agents behind a batch."""

    @abstractmethod
    def move(self, score: Score, agents: Sample, models: int, steps: int | None) -> Tensor:
        """(models, n, features) where the agents go, differentiable in the score's parameters."""

    @abstractmethod
    def module(self, psi: Tensor) -> nn.Module:
        """A copy of the user's response with these parameters."""

    @abstractmethod
    def unknowns(self) -> dict[int, tuple[int | str, float | None]]:
        """For each index of ψ that is learned, its feature or parameter name and its label, if any."""

    def believe(self, estimate: Estimate, *, alike: bool = False) -> Estimate:
        """The estimate with the family's prior knowledge applied; `alike` rules out differences by label."""
        return estimate

    def undo_unsure(self, batch: Batch, estimate: Estimate, generator: torch.Generator) -> Sample:
        """The agents behind a batch, with the doubt about ψ spread among them if the family can do that."""
        return self.undo(batch, estimate.mean)

    def undo_each(self, batches: Sequence[Batch], psis: Tensor) -> list[Sample]:
        """The agents behind all the batches, for each of (M, P) values of ψ."""
        return [concatenate([self.undo(batch, psi) for batch in batches]) for psi in psis]

    def by_label(self, batches: Sequence[Batch], generator: torch.Generator) -> list[list[Batch]]:
        """For each label, a bounded number of its rows from every batch."""
        groups: list[list[Batch]] = [[] for _ in range(max(1, len(self.labels)))]
        for theta, rows in batches:
            z = subsample(rows, _SORTED_ROWS, generator)
            group, most = group_of(z[1], self.labels), _HISTORY_ROWS if theta is None else _BATCH_ROWS
            for index, members in enumerate(groups):
                members.append(
                    Batch(theta, subsample(take(z, (group == index).nonzero()[:, 0]), most, generator))
                )
        return groups

    def misfit(self, groups: list[list[Batch]], psi: Tensor) -> Tensor:
        """(F,) above 1 where some batch, undone, differs from the others by more than chance."""
        undone = ([self.undo(batch, psi)[0] for batch in members] for members in groups)
        return torch.stack([self.moments.unlikeness(batches, FINEST) for batches in undone]).amax(0)
