"""Training a predictor against a response: minibatch searches, with poor starts dropped early."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchperf.core.randomness import normal
from torchperf.core.samples import Sample, resample, subsample
from torchperf.optim.levels import FAR, NEAR, Level
from torchperf.optim.search import Search, SearchResult
from torchperf.spaces import Space

_BOLDNESS = 4  # steps this much longer get a network off its linear plateau, and no start ends worse off
_POLISH = 1.5  # those of a start that goes on alone, where noise would undo a bold step's gain
_FRESH_SPREAD = 3  # of a fresh network's weights, in steps
_JUDGING_BATCHES = 8  # on which the ends are compared, since their risks differ by little

RowRisk = Callable[[Tensor, Sample, int | None], Tensor]
"""(K, d) models, rows yet to respond, and the steps they may take (None: until at rest) -> (K,) risks."""


@dataclass(frozen=True)
class MultiStart:
    """Descend from all starts on small batches, and then from the best on larger ones. `rate` is a
    `training_rate`.
    """

    steps: int
    restarts: int
    rate: float
    batch: int = 2048
    agent_steps: int = 12
    level: Level | None = None  # if given, the cutoff is also searched for, at every start and end

    def minimize(
        self, risk: RowRisk, rows: Sample, space: Space, starts: Tensor, generator: torch.Generator
    ) -> SearchResult:
        judged = subsample(rows, _JUDGING_BATCHES * self.batch, generator)

        def judge(thetas: Tensor) -> Tensor:
            return torch.cat([risk(theta[None], judged, None) for theta in thetas])

        def levelled(thetas: Tensor) -> Tensor:
            if not (level := self.level):
                return thetas
            few = subsample(judged, self.batch, generator)
            far = [level.best(lambda own: risk(own, few, None), space, each, FAR) for each in thetas]
            return torch.stack([level.best(judge, space, each, NEAR) for each in far])

        def estimate(thetas: Tensor, batch: int) -> Tensor:
            z = rows if len(rows[0]) <= batch else resample(rows, batch, generator)
            return risk(thetas, z, self.agent_steps)

        def descend(starts: Tensor, batch: int, rate: float) -> SearchResult:
            search, noisy = Search(steps=self.steps, rate=rate, rotate=True), partial(estimate, batch=batch)
            return search.descend(judge, space, starts, estimate=noisy, finish=levelled).warn_if_broken()

        starts = levelled(starts)
        if self.restarts:
            starts = torch.cat([starts, self._fresh(space, starts[0], generator)])
        first = descend(starts, self.batch // 2, _BOLDNESS * self.rate) if len(starts) > 1 else None
        final = descend(first.theta[None] if first else starts, self.batch, _POLISH * self.rate)
        return replace(final, start_values=(first or final).start_values)

    def _fresh(self, space: Space, like: Tensor, generator: torch.Generator) -> Tensor:
        """Draw small weights, as at initialisation: a uniform draw from Θ would be a saturated network."""
        spread = space.scale(like) * self.rate * _FRESH_SPREAD
        return space.project(spread * normal((self.restarts, len(like)), like, generator))
