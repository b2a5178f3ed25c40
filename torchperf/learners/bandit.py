"""What the learners that start from the range of the loss, and narrow it by deploying, have in common."""

import math
from abc import abstractmethod
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torchperf.bounds import ConfidenceBounds
from torchperf.core.samples import Sample
from torchperf.errors import InputError
from torchperf.learners.bounded import BoundedLearner, risk_metrics
from torchperf.learners.trials import Trial, safest

_PROBES = 256  # points of the space on which its active share is measured


class BanditLearner(BoundedLearner):
    """Narrow the bounds from the loss's range by deploying. A subclass has `_learn` for its `_observe`."""

    def __init__(self, *problem: Any, **options: Any) -> None:
        super().__init__(*problem, **options)
        self._last: Tensor | None = None  # the last model told
        self._measures: dict[str, float] = {}

    @abstractmethod
    def _bounds(self) -> ConfidenceBounds: ...

    @torch.no_grad()
    def active(self, thetas: Tensor) -> Tensor:
        """Tell which of (K, d) `thetas` may still be optimal: those whose lower bound is at most PR_min."""
        self._dpr.check_thetas(thetas)
        if not self._informed():
            return thetas.new_ones(len(thetas), dtype=torch.bool)
        bounds = self._bounds()
        return (bounds.lower(thetas.to(self._theta)) <= bounds.upper(self._theta[None])).to(thetas.device)

    @torch.no_grad()
    def metrics(self) -> dict[str, float]:
        if self._last is None:
            return {}
        lower, upper = self.bounds(torch.stack([self._last, self._theta]))
        active = self.active(self.space.sample(_PROBES, self._theta, self._stream("probes")))
        risks = risk_metrics((lower + upper) / 2, lower, upper)
        return self._measures | risks | {"space/active_share": float(active.float().mean())}

    @abstractmethod
    def _learn(self, theta: Tensor, z: Sample) -> None:
        """Learn from checked rows of D(theta), outside autograd. It may add metrics to `_measures`."""

    def _observe(self, theta: Tensor, z: Sample) -> None:
        with torch.no_grad():
            self._last = theta
            self._measures = self._measures | {"risk/observed": float(self._dpr(theta[None], [z]))}
            self._learn(theta, z)

    def _informed(self) -> bool:
        return self._last is not None

    def _safest_of(self, deployed: Iterable[tuple[Tensor, Sample]]) -> Tensor:
        """Give the model whose own rows bound its risk lowest, which assumes nothing of the shift."""
        return safest(
            [Trial.of(theta, self._dpr.rows(theta[None], z)[0]) for theta, z in deployed]
        ).theta.clone()

    def _width(self) -> float:
        """Give the length of the loss's range, and refuse an unbounded loss."""
        if math.isinf(width := self.loss_range[1] - self.loss_range[0]):
            raise InputError(
                f"{type(self).__name__} needs a bounded loss. Pass a finite loss_range, "
                "or wrap the loss in torchperf.losses.Bounded."
            )
        return width

    def _state_names(self) -> tuple[str, ...]:
        return (*super()._state_names(), "_last", "_measures")
