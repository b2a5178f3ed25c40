"""Selective labels: reading from a batch whose rows and outcomes it shows."""

import math
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchperf.core.samples import Sample, take

_EVIDENCE = 10.0  # in log likelihood, what it takes to show that having an outcome depends on the score
_MISSED = 10  # the fewest rows that the history would put beyond a batch's last score, if it has been cut
_AT_THE_CUTOFF = 0.25  # of the score: a batch that ends this close to the cutoff may have been cut there
_LABELS_LOST = 0.25  # any other must show this much of the change in labels that cutting would give
_NEARLY_ALL = 0.95
_FEW, _MANY, _ABRUPT = 10, 40, 0.5  # a cut is abrupt if the last few scores span this share of the next


class Selection(NamedTuple):
    """The chance that an applicant's outcome is known, on either side of one score."""

    edge: float = math.inf
    below: float = 1.0
    above: float = 1.0
    truncated: Literal["below", "above"] | None = None  # the side whose rows are missing altogether
    is_abrupt: bool = False  # whether the rows go right up to that edge

    @classmethod
    def of(
        cls, scores: Tensor, y: Tensor, usual: tuple[Tensor, Tensor] | None = None, cutoff: float = 0
    ) -> "Selection":
        """Read from a batch's scores and labels. Truncation shows against the `usual` ones of the history."""
        own, known = _plain(scores), _plain(is_known(y))
        if 0 < (share := float(known.mean())) < 1 and (split := _best_split(own, known)):
            return split
        if usual is not None:
            labels, before, earlier = _plain(y), _plain(usual[0]), _plain(usual[1])
            if (edge := _cut_at(own, labels, before, earlier, cutoff)) is not None:
                return cls(edge, share, 0.0, "above", edge == own.max())
            if (edge := _cut_at(-own, labels, -before, earlier, -cutoff)) is not None:
                return cls(-edge - 1e-6, 0.0, share, "below", edge == -own.min())
        return cls(math.inf, share, share)

    @property
    def is_complete(self) -> bool:
        return self.below == self.above == 1

    @property
    def awaits_outcomes(self) -> bool:
        """Whether some are missing on both sides. Those may differ from the others in their labels."""
        return max(self.below, self.above) < _NEARLY_ALL

    @property
    def follows_score(self) -> bool:
        return self.below != self.above

    @property
    def is_fair(self) -> bool:
        """Whether the known outcomes are a fair sample of everyone's."""
        return not (self.follows_score or self.awaits_outcomes)

    @property
    def excludes_some(self) -> bool:
        """Whether rows are seen, on one side, of which none has an outcome."""
        return self.follows_score and min(self.below, self.above) == 0 and not self.truncated

    def chance(self, scores: Tensor) -> Tensor:
        """Give the chance that the outcome of someone with each score is known."""
        return (scores > self.edge).to(scores) * (self.above - self.below) + self.below

    def presence(self, scores: Tensor) -> Tensor:
        """Give the chance that someone with each score is in the batch at all."""
        if not self.truncated:
            return torch.ones_like(scores)
        return ((scores > self.edge) == (self.truncated == "below")).to(scores)


def is_known(y: Tensor) -> Tensor:
    """Mark the (n,) rows that have an outcome."""
    return ~y.isnan().flatten(1).any(1) if y.ndim > 1 else ~y.isnan()


def labelled(z: Sample) -> Sample:
    return z if (known := is_known(z[1])).all() else take(z, known.nonzero()[:, 0])


def _plain(values: Tensor) -> np.ndarray:
    return values.cpu().double().reshape(len(values), -1)[:, 0].numpy()


def _cut_at(
    scores: np.ndarray, y: np.ndarray, usual: np.ndarray, usual_y: np.ndarray, cutoff: float
) -> float | None:
    """Find the score above which rows seem to have been left out, if there is one.

    Gaming empties the high scores too, but it leaves a tail, and the labels of those who moved. Or it
    leaves a heap at the end that holds all who would have been beyond.
    """
    top = np.unique(scores)[::-1][:_MANY]
    if len(top) < _MANY or (usual > top[0]).mean() * min(len(scores), len(usual)) < _MISSED:
        return None
    heaped, expected = ((own > top[0] - usual.std() / 20).mean() for own in (scores, usual))
    if heaped > max(0.75 * expected, expected - 1.5 / len(scores) ** 0.5):
        return None
    abrupt = top[0] - top[_FEW - 1] < _ABRUPT * (top[_FEW - 1] - top[-1])
    edge = float(top[0]) if abrupt else cutoff
    if top[0] > edge or (usual > edge).mean() * len(scores) < _MISSED:
        return None
    if 0 <= cutoff - top[0] < _AT_THE_CUTOFF or np.isnan(y).all():
        return edge
    if (usual > edge).all():
        return edge
    expected, found = usual_y[usual <= edge].mean() - usual_y.mean(), np.nanmean(y) - usual_y.mean()
    return edge if found * expected > _LABELS_LOST * expected**2 else None


def _best_split(scores: np.ndarray, known: np.ndarray) -> Selection | None:
    """Find the step in the score that best accounts for who has an outcome, if any does."""

    def likelihood(count: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return np.sum([part * np.log(np.maximum(part, 1) / rows) for part in (count, rows - count)], 0)

    order = scores.argsort()
    scores, counts, rows = scores[order], known[order].cumsum(), np.arange(1.0, len(order) + 1)
    lower, upper = (counts[:-1], rows[:-1]), (counts[-1] - counts[:-1], rows[-1] - rows[:-1])
    gains = (likelihood(*lower) + likelihood(*upper) - likelihood(counts[-1], rows[-1])) * (
        np.diff(scores) > 0
    )
    if gains[best := gains.argmax()] < _EVIDENCE:
        return None
    below, above = (float(count[best] / total[best]) for count, total in (lower, upper))
    split = Selection(float(scores[best : best + 2].mean()), below, above)
    # Outcomes that come sooner for one class also follow the score, but only by degrees.
    return None if split.awaits_outcomes and min(below, above) > max(below, above) / 4 else split
