"""The practical learner for data that move as a whole."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchperf.core.samples import Sample, shuffled, trimmed
from torchperf.errors import positive
from torchperf.learners.base import Learner
from torchperf.learners.pacing import optimism_growth
from torchperf.learners.shift.forecast import BatchSummary, Forecast
from torchperf.shifts.model import Sizes
from torchperf.shifts.risk import ShiftedRisk
from torchperf.spaces import Space

_POOL_VALUES, _FEWEST_ROWS, _LATEST = 2**18, 4096, 256  # what is remembered, which bounds a deployment's time
_FIRST_MOVE = (0.3, 0.6)  # its least and greatest length, as shares of the space's scale
_NO_DIRECTION = 0.02  # a first move below this share of the least length is noise, and a random one is made
_TUNED_FIRST, _TUNE_EVERY = 16, 8  # deployments; the kernel's sizes settle, and tuning them is slow


class ShiftLearner(Learner):
    """For data z = z₀ + shift(θ): learns the shift from the means of its batches, then works out the risk.

    It follows the paper's Algorithm 2, with a posterior in place of the worst-case confidence set. It needs
    no base sample and no bound on the shift, which may bend, and it has no guarantee.

    Args:
        shifted: the part of a sample that moves: 0 for the features of (x, y), 1 for its labels.
        exploration: the standard errors of optimism about the shift, at first.
        options: `horizon`, `samples_per_step`, `seed`, `device` and `max_deployments`.
    """

    _state = ("_visits", "_sizes", "_next", "_measures")

    def __init__(
        self,
        loss: nn.Module,
        space: Space,
        *,
        shifted: int = 0,
        exploration: float = 1.5,
        switch_cost: float = 0.0,
        **options: Any,
    ) -> None:
        super().__init__(loss, space, switch_cost=switch_cost, **options)
        self.exploration = positive("exploration", exploration, or_zero=True)
        self._risk = ShiftedRisk(loss, shifted)
        # State holds plain tuples, so that it loads with `weights_only`.
        self._visits: tuple[tuple[Any, ...], ...] = ()
        self._sizes: tuple[float, ...] = tuple(Sizes())
        self._next = (self._theta, 1)
        self._measures: dict[str, float] = {}

    @torch.no_grad()
    def best(self) -> Tensor:
        """The minimiser of the risk under the estimated shift."""
        if not self._visits:
            return super().best()
        found = self._forecast(False).minimize(0.0, self._theta, self._stream("best"))
        return found.theta[: len(self._theta)]

    def metrics(self) -> dict[str, float]:
        return dict(self._measures)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"shifted": self._risk.part, "exploration": self.exploration}

    def _propose(self) -> tuple[Tensor, int]:
        return self._next

    @torch.no_grad()
    def _observe(self, theta: Tensor, z: Sample) -> None:
        self._remember(theta, z)
        forecast = self._forecast(
            1 < self._deployments <= _TUNED_FIRST or self._deployments % _TUNE_EVERY == 0
        )
        optimism = self.exploration * optimism_growth(self._elapsed, len(theta))
        found = forecast.minimize(optimism, theta, self._stream("search"))
        model = found.theta[: len(theta)]
        if self._deployments == 1:
            model = self._probe(theta, model - theta)
        self._next = (model, self._pacing.hold(forecast.known_rows(model) / self.samples_per_step))
        self._theta, self._sizes = theta, tuple(forecast.model.sizes)
        self._measures = found.metrics() | {
            "risk/observed": float(self._dpr(theta[None], [z])),
            "risk/estimated": float(forecast.estimate(theta[None])),
            "risk/hoped": float(found.value),
        }

    def _gain(self, current: Tensor, proposed: Tensor) -> float:
        return self._measures["risk/estimated"] - self._measures.get("risk/hoped", -math.inf)

    def _probe(self, start: Tensor, direction: Tensor) -> Tensor:
        """The second model: a move long enough to show how the shift slopes, and too short to be ruinous."""
        shortest, longest = (share * self.space.scale(start).norm() for share in _FIRST_MOVE)
        if direction.norm() < _NO_DIRECTION * shortest:
            direction = 1e-3 * (self.space.sample(1, start, self._stream("probe"))[0] - start)
        length = direction.norm().clamp(shortest, longest)
        return self.space.project(start + length * nn.functional.normalize(direction, dim=0))

    def _remember(self, theta: Tensor, z: Sample) -> None:
        visits = (*self._visits, BatchSummary.of(self._risk, theta, shuffled(z, self._stream("order"))))[
            -_LATEST:
        ]
        most = max(_FEWEST_ROWS, _POOL_VALUES // sum(part[0].numel() for part in z))
        kept = trimmed([visit[-1] for visit in visits], most)
        self._visits = tuple((*visit[:-1], some) for visit, some in zip(visits, kept, strict=True))

    def _forecast(self, tune: bool) -> Forecast:
        summaries = [BatchSummary(*visit) for visit in self._visits]
        return Forecast(self._risk, summaries, self.space, Sizes(*self._sizes), tune)
