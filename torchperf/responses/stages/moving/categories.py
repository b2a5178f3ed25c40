"""Choosing among all the levels of a category, by random utility (McFadden 1974).

Everyone wants a low score here, and rows are (K, n, features).
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchperf.core.devices import send
from torchperf.evaluation import Score
from torchperf.responses.stages.form import Traits
from torchperf.responses.stages.habits import random_effects

_SOFTNESS = 0.25  # of the gradient of a choice, as a share of the spread of that person's utilities

Category = tuple[slice, Tensor]
"""Indicator columns, and the (levels, columns) patterns that they take."""


class Chooser(NamedTuple):
    """A level is worth minus its score, less the cost of that move, plus noise.

    Several categories are taken in turn.
    """

    categories: Sequence[Category]
    score: Score
    mobility: Tensor  # (..., n, features)
    noise: Tensor  # (n,) its scale, in the score
    enough: Tensor  # (n,) the score below which they gain no more
    traits: Traits

    def chosen(self, origin: Tensor) -> Tensor:
        """Give the rows with everyone's best levels."""
        with torch.no_grad():
            for category in self.categories:
                best = self._utilities(origin, category).argmax(0)
                origin = _with_level(origin, category[0], send(category[1], origin)[best])
        return origin

    def alternatives(self, origin: Tensor, end: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Give the `end` rows with each level, and (K, n) weights of zero whose gradient is a softmax's."""
        for columns, patterns in self.categories:
            utilities = self._utilities(origin, (columns, patterns))
            softness = self.noise + _SOFTNESS * utilities.detach().std(0) + 1e-6
            for pattern, chance in zip(send(patterns, end), (utilities / softness).softmax(0), strict=True):
                yield _with_level(end, columns, pattern), chance - chance.detach()

    def anchored(self, origin: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """Give (n, features) origins and tastes, with which people choose the levels of the real rows x.

        Whoever would not do so from this `origin` started at their real level, and likes it enough to stay.
        """
        origin, taste, reached = origin.clone(), torch.zeros_like(x), origin[None]
        for category in self.categories:
            columns, patterns = category[0], send(category[1], x)
            real = torch.cdist(x[:, columns], patterns).argmin(1)
            strays = self._utilities(reached, category)[:, 0].argmax(0) != real
            origin[:, columns] = x[:, columns].where(strays[:, None], origin[:, columns])
            utilities = self._utilities(_with_level(reached, columns, origin[:, columns]), category)[:, 0]
            lack = utilities.amax(0) - utilities.gather(0, real[None])[0]
            middle, gap = (patterns.amax(0) + patterns.amin(0)) / 2, patterns.amax(0) - patterns.amin(0)
            taste[:, columns] = 2.5 * lack[:, None] * (x[:, columns] - middle) / gap.square()
            reached = _with_level(reached, columns, x[:, columns])
        return origin, taste

    def _utilities(self, x: Tensor, category: Category) -> Tensor:
        """Give the (levels, K, n) utility of each level of a category."""
        columns, patterns = category[0], send(category[1], x)
        normal = random_effects(self.traits.kind, x)[1].flip(1)
        gumbel, utilities = -(-torch.special.log_ndtr(normal)).log(), []
        for level, pattern in enumerate(patterns):
            way, luck = pattern - x[..., columns], gumbel[:, (columns.start + level) % gumbel.shape[1]]
            cost = way.square() / (2 * self.mobility[..., columns].detach().clamp_min(1e-9))
            worth = (self.traits.taste.expand_as(x)[..., columns] * way - cost).sum(-1) + self.noise * luck
            utilities.append(worth - self.score(_with_level(x, columns, pattern)).maximum(self.enough))
        return torch.stack(utilities)


def _with_level(x: Tensor, columns: slice, pattern: Tensor) -> Tensor:
    return torch.cat(
        [x[..., : columns.start], pattern.expand_as(x[..., columns]), x[..., columns.stop :]], -1
    )
