"""Training a predictor against a response: minibatch searches, with poor starts dropped early."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchperf.randomness import normal
from torchperf.samples import Sample, resample, subsample
from torchperf.search import Search, SearchResult
from torchperf.spaces import Space

RowRisk = Callable[[Tensor, Sample, int | None], Tensor]
"""(K, d) models, rows yet to respond, and the steps they may take (None: until at rest) -> (K,) risks."""


@dataclass(frozen=True)
class Tournament:
    """A heat in which all starts descend on small batches, then a final for the best on larger ones.

    `rate` is a `training_rate`. Steps are six times that: they are annealed, and a start is only ever
    replaced by a better end, so boldness is safe, and it is what gets a network off its linear plateau.
    """

    steps: int
    restarts: int
    rate: float
    batch: int = 2048
    agent_steps: int = 10

    def minimize(
        self, risk: RowRisk, rows: Sample, space: Space, starts: Tensor, generator: torch.Generator
    ) -> SearchResult:
        judged = subsample(rows, 8 * self.batch, generator)

        def judge(thetas: Tensor) -> Tensor:
            return torch.cat([risk(theta[None], judged, None) for theta in thetas])

        def descend(starts: Tensor, batch: int, rate: float) -> SearchResult:
            def estimate(thetas: Tensor) -> Tensor:
                z = rows if len(rows[0]) <= batch else resample(rows, batch, generator)
                return risk(thetas, z, self.agent_steps)

            return Search(steps=self.steps, rate=rate, rotate=True).descend(
                judge, space, starts, estimate=estimate
            )

        rate = 6 * self.rate
        if self.restarts:
            starts = torch.cat([starts, self._fresh(space, starts[0], generator)])
        if len(starts) == 1:
            return descend(starts, self.batch, rate)
        heat = descend(starts, self.batch // 2, rate)
        final = descend(heat.theta[None], self.batch, rate)
        return replace(final, start_values=heat.start_values)

    def _fresh(self, space: Space, like: Tensor, generator: torch.Generator) -> Tensor:
        """Small random weights, as at initialisation: a point drawn evenly from Θ is a saturated network."""
        spread = space.scale(like) * self.rate * 3
        return space.project(spread * normal((self.restarts, len(like)), like, generator))
