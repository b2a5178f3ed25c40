"""What the learners that keep confidence bounds on the performative risk have in common."""

import math
from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor, nn

from torchperf.bounds import ConfidenceBounds, Guarantee
from torchperf.bounds.guarantee import sampled_within
from torchperf.errors import InputError
from torchperf.learners.base import Learner, stated_range
from torchperf.samples import Sample
from torchperf.spaces import Space

_PROBES = 256  # points of the space on which its active share is measured


class BoundedLearner(Learner):
    """A subclass implements `_bounds` and `_assumed`. Without data, the bounds are the range of the loss."""

    def __init__(
        self, loss: nn.Module, space: Space, *, loss_range: tuple[float, float] | None, **options: Any
    ) -> None:
        super().__init__(loss, space, **options)
        self.loss_range = stated_range(loss, loss_range)
        self._last: Tensor | None = None  # the last model told
        self._measures: dict[str, float] = {}

    @property
    def guarantee(self) -> Guarantee:
        """Whether `bounds` is guaranteed or estimated, and on what assumptions."""
        return sampled_within(self.loss_range) & self._assumed()

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"bounds": self.guarantee.kind}

    def bounds(self, thetas: Tensor) -> tuple[Tensor, Tensor]:
        """(K, d) -> lower and upper bounds on the performative risk, each (K,)."""
        self._dpr.check_thetas(thetas)
        if not self._informed() or len(thetas) == 0:
            low, high = self.loss_range
            return thetas.new_full((len(thetas),), low), thetas.new_full((len(thetas),), high)
        lower, upper = self._bounds()(thetas.to(self._theta))
        return lower.clamp(*self.loss_range).to(thetas), upper.clamp(*self.loss_range).to(thetas)

    @torch.no_grad()
    def active(self, thetas: Tensor) -> Tensor:
        """(K,) whether each model may still be optimal: its lower bound is at most PR_min."""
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
        return self._measures | {
            "risk/estimated": float(lower[0] + upper[0]) / 2,
            "risk/lower_bound": float(lower[0]),
            "risk/upper_bound": float(upper[0]),
            "risk/pr_min": float(upper.min()),
            "space/active_share": float(active.float().mean()),
        }

    @abstractmethod
    def _bounds(self) -> ConfidenceBounds: ...

    @abstractmethod
    def _assumed(self) -> Guarantee: ...

    @abstractmethod
    def _learn(self, theta: Tensor, z: Sample) -> None:
        """As `_observe`; it may add to `_measures`."""

    def _observe(self, theta: Tensor, z: Sample) -> None:
        with torch.no_grad():
            self._last = theta
            self._measures = self._measures | {"risk/observed": float(self._dpr(theta[None], [z]))}
            self._learn(theta, z)

    def _informed(self) -> bool:
        return self._last is not None

    def _width(self) -> float:
        """The length of the loss's range, for a learner that cannot do without one."""
        if math.isinf(width := self.loss_range[1] - self.loss_range[0]):
            raise InputError(
                f"{type(self).__name__} needs a bounded loss. Pass a finite loss_range, "
                "or wrap the loss in torchperf.losses.Bounded."
            )
        return width

    def _state_names(self) -> tuple[str, ...]:
        return (*super()._state_names(), "_last", "_measures")
