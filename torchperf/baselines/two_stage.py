"""Explore, fit a linear shift, and commit."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchperf.core.randomness import normal
from torchperf.core.samples import Sample, concatenate, subsample
from torchperf.errors import positive, whole_number
from torchperf.learners.base import Learner
from torchperf.learners.shift.risk import ShiftedRisk
from torchperf.optim.search import Search
from torchperf.spaces import Space

_BASE_VALUES = 2**19


class TwoStage(Learner):
    """Run the two-stage method for location families (Miller, Perdomo and Zrnic 2021).

    It deploys Gaussian draws around the starting model, regresses the rows on them, and keeps the minimiser
    of the risk under that fit. The residuals serve as the base sample, so no steps go to collecting one.

    Args:
        explore: the steps of the first stage; by default √horizon or the parameters plus 2, whichever is
            more, up to half the horizon.
        spread: the standard deviation of the draws, as a share of the space's scale.
        shifted: the part of a sample that moves.
        options: those of `Learner`.
    """

    _state = ("_batches",)

    def __init__(
        self,
        loss: nn.Module,
        space: Space,
        *,
        explore: int | None = None,
        spread: float = 0.3,
        shifted: int = 0,
        **options: Any,
    ) -> None:
        super().__init__(loss, space, **options)
        usual = min(max(math.isqrt(self.horizon), len(self._theta) + 2), max(2, self.horizon // 2))
        self.explore = whole_number("explore", usual if explore is None else explore, 2)
        self.spread = positive("spread", spread)
        self._risk = ShiftedRisk(loss, shifted)
        self._batches: tuple[tuple[Tensor, Sample], ...] = ()

    def settings(self) -> dict[str, Any]:
        return super().settings() | {
            "explore": self.explore,
            "spread": self.spread,
            "shifted": self._risk.part,
        }

    def _propose(self) -> tuple[Tensor, int]:
        if self._deployments >= self.explore:
            return self._theta, self.horizon
        return self._drawn(self._stream("design")), 1

    def _drawn(self, generator: torch.Generator) -> Tensor:
        noise = normal(tuple(self._theta.shape), self._theta, generator)
        return self.space.project(self._theta + self.spread * self.space.scale(self._theta) * noise)

    def _observe(self, theta: Tensor, z: Sample) -> None:
        self._risk.moving(z)
        if self._deployments <= self.explore:
            self._batches = (*self._batches, (theta, z))
            if self._deployments == self.explore or self.done:
                self._theta, self._batches = self._commit(), ()

    @torch.no_grad()
    def _commit(self) -> Tensor:
        thetas = torch.stack([theta for theta, _ in self._batches])
        means = torch.stack([self._risk.moving(z).mean(0) for _, z in self._batches])
        counts = thetas.new_tensor([len(z[0]) for _, z in self._batches]).unsqueeze(1)
        centre, level = ((counts * part).sum(0) / counts.sum() for part in (thetas, means))
        design, target = ((counts.sqrt() * part).cpu().double() for part in (thetas - centre, means - level))
        shift = (torch.linalg.pinv(design, rtol=1e-5) @ target).to(thetas)
        base = concatenate([self._risk.moved(z, (centre - theta) @ shift) for theta, z in self._batches])
        base = subsample(base, max(1024, _BASE_VALUES // len(level)), self._stream("base"))
        base = self._risk.moved(base, level - self._risk.moving(base).mean(0))
        few = subsample(base, 256, self._stream("sketch"))

        def risk(z: Sample) -> Any:
            return lambda models: self._risk(models, z, (models - centre) @ shift)

        rough = Search().minimize(risk(few), self.space, self._theta, self._stream("search"))
        return Search().descend(risk(base), self.space, rough.theta[None]).theta
