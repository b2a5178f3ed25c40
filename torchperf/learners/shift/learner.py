"""The practical learner for data that move as a whole."""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor, nn

from torchperf.bounds import Guarantee
from torchperf.core.samples import Sample, shuffled, trimmed
from torchperf.errors import positive, probability
from torchperf.learners.bounded import BoundedLearner, risk_metrics
from torchperf.learners.pacing import optimism_growth
from torchperf.learners.safety import RiskConstraint
from torchperf.learners.shift.bounds import GUARANTEE, ShiftBounds
from torchperf.learners.shift.forecast import BatchSummary, Forecast
from torchperf.learners.shift.model import Sizes
from torchperf.learners.shift.risk import ShiftedRisk
from torchperf.learners.trials import Trial, safest
from torchperf.losses import has_row_weights
from torchperf.spaces import Space

_POOL_VALUES, _FEWEST_ROWS, _LATEST = 2**18, 4096, 256  # what is remembered, which bounds a deployment's time
_FIRST_MOVE = (0.4, 0.8)  # its least and greatest length, as shares of the space's scale
_NO_DIRECTION = 0.02  # a first move below this share of the least length is noise, and a random one is made
_SHARES = [0.7**rung for rung in range(24)]  # of the way to a model, which are tried in its place
_SURPRISE = 1.25  # standard errors, of the size of the shift that a move has to allow for
_BEARABLE_DOUBT = 2.0  # about the shift, in standard deviations of a row. More must be worth what it may cost
_TUNED_FIRST, _TUNE_EVERY = 16, 8  # deployments; the kernel's sizes settle, and tuning them is slow


class ShiftLearner(BoundedLearner):
    """Learn a location shift z = z₀ + shift(θ) from the batches' means, and minimise the risk under it.

    Use it where all rows move alike with θ itself. It follows the paper's Algorithm 2, with a Gaussian
    process in place of the worst-case confidence set, so it needs no base sample and the shift may bend. Its
    bounds are estimated, and far from the deployed models they miss a change in the rows' spread. The second
    model is a probe, which a very steep shift can make a bad one unless `max_risk` is set.

    Args:
        shifted: the part of a sample that moves: 0 for the features of (x, y), 1 for its labels.
        exploration: the standard errors of optimism about the shift, at first.
        confidence: the nominal coverage of `bounds`.
        max_risk: after the starting model, only models whose upper bound is at most this are deployed.
        loss_range: by default the one that the loss states, or none.
        options: the other arguments of `Learner`.

    Examples:
        >>> world = tp.environments.LocationFamily(loss, history, shift=0.1 * torch.eye(4, 3))
        >>> learner = tp.ShiftLearner(loss, tp.Ball(4.0), horizon=3, samples_per_step=256)
        >>> regret = tp.run(learner, world).regret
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
        confidence: float = 0.95,
        max_risk: float | None = None,
        loss_range: tuple[float, float] | None = None,
        **options: Any,
    ) -> None:
        known = getattr(loss, "loss_range", (-math.inf, math.inf)) if loss_range is None else loss_range
        super().__init__(loss, space, loss_range=known, switch_cost=switch_cost, **options)
        self.confidence, self.max_risk = probability("confidence", confidence), max_risk
        self._constraint = RiskConstraint.of(max_risk, self.loss_range)
        self.exploration = positive("exploration", exploration, or_zero=True)
        self._risk = ShiftedRisk(loss, shifted)
        # State holds plain tuples, so that it loads with `weights_only`.
        self._visits: tuple[tuple[Any, ...], ...] = ()
        self._sizes: tuple[float, ...] = tuple(Sizes())
        self._next = (self._theta, 1)
        self._measures: dict[str, float] = {}

    @property
    def staying(self) -> bool:
        """Whether no model was found to qualify under `max_risk`, so that a deployed one is kept."""
        return bool(self._measures.get("safety/staying"))

    @torch.no_grad()
    def best(self) -> Tensor:
        """Give the (d,) minimiser of the risk under the estimated shift, or as near to it as is safe.

        It is the deployed model that did best instead, if rows have contradicted that shift, or if the shift
        has just led to a clearly worse model and cannot promise a better one.
        """
        if not self._visits:
            return super().best()
        found = (forecast := self._forecast(False)).minimize(0.0, self._theta, self._stream("best"))
        path = self._bearable(forecast, found.theta[: len(self._theta)], found.value)
        theta = self._admitted(self._constraint, forecast, path, 0.0)[0] if self._constraint else path[0]
        trials = [
            Trial.of(each.theta, self._dpr.rows(each.theta[None], each.some)[0])
            for each in forecast.summaries
        ]
        proven = safest(trials)
        has_failed = trials[-1].is_clearly_worse(proven) and self.bounds(theta[None])[1] > proven.upper_bound
        return (proven.theta if has_failed or self._measures.get("shift/contradicted") else theta).clone()

    @torch.no_grad()
    def metrics(self) -> dict[str, float]:
        if not self._visits:
            return {}
        thetas = torch.stack([self._theta, self._next[0]])
        return self._measures | risk_metrics(self._forecast(False).estimate(thetas), *self.bounds(thetas))

    def settings(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("exploration", "confidence", "max_risk")}
        return super().settings() | {"shifted": self._risk.part} | own

    def _propose(self) -> tuple[Tensor, int]:
        return self._next

    @torch.no_grad()
    def _observe(self, theta: Tensor, z: Sample) -> None:
        if len(self._visits) > 1:  # what was promised before these rows came
            before, (lower, upper) = bool(self._measures.get("shift/contradicted")), self.bounds(theta[None])
            margin = (upper - lower) / 2
            losses = self._dpr.rows(theta[None], z)[0]
            self._measures = self._measures | self._check_shift(
                losses, lower - margin, upper + margin, before
            )
        self._remember(theta, z)
        forecast = self._forecast(
            1 < self._deployments <= _TUNED_FIRST or self._deployments % _TUNE_EVERY == 0
        )
        optimism = self.exploration * optimism_growth(self._elapsed, len(theta))
        found = forecast.minimize(optimism, theta, self._stream("search"))
        model, self._theta, safety = found.theta[: len(theta)], theta, {}
        if self._deployments == 1:
            model = self._probe(theta, model - theta)
        path = self._bearable(forecast, model, found.value)
        if not self._constraint:
            model = path[0]
        else:
            model, kept = self._admitted(self._constraint, forecast, path, optimism)
            if (staying := bool(kept > self._constraint.level)) and not self.staying:
                self._constraint.warn(kept, kept)
            safety = self._constraint.metrics(staying)
        self._next = (model, self._pacing.hold(forecast.known_rows(model) / self.samples_per_step))
        self._sizes = tuple(forecast.model.sizes)
        self._measures = (
            found.metrics()
            | safety
            | self._checked_against(forecast)
            | {
                "risk/observed": float(self._dpr(theta[None], [z])),
                "risk/estimated": float(forecast.estimate(theta[None])),
                "risk/hoped": float(found.value),
            }
        )

    def _checked_against(self, forecast: Forecast) -> dict[str, float]:
        """Check the forecast on the first and the latest batch, which one shift is least likely to suit."""
        found = self._measures
        for batch in (forecast.summaries[0], forecast.summaries[-1]):
            theta, before = batch.theta[None], bool(found.get("shift/contradicted"))
            estimate = forecast.estimate(theta)
            error = forecast.swings(theta, [-_SURPRISE, _SURPRISE]).abs().max()
            found = self._check_shift(
                self._dpr.rows(theta, batch.some)[0], estimate - error, estimate + error, before
            )
        return found

    def _bearable(self, forecast: Forecast, wanted: Tensor, hoped: Tensor) -> Tensor:
        """List models from `wanted` back to the deployed one, from the first whose shift is safe to try.

        Where the loss is linear in the rows, a shift of unknown size costs nothing on average, and that is
        the wanted model itself.
        """
        path = self._theta.lerp(wanted, wanted.new_tensor(_SHARES)[:, None])
        wide, gain = forecast.widened(_SURPRISE), forecast.estimate(self._theta[None]) - hoped
        is_known = wide.doubt(path) <= _BEARABLE_DOUBT
        if is_known[0]:
            return path
        bearable = is_known | (wide.curvature_cost(path, 1.0) <= gain)
        return path[int(bearable.byte().argmax()) if bearable.any() else -1 :]

    def _admitted(
        self, constraint: RiskConstraint, forecast: Forecast, path: Tensor, optimism: float
    ) -> tuple[Tensor, Tensor]:
        """Choose the most promising model within `max_risk`, or else the safest deployed, with its bound.

        The way to a wanted model may lead uphill into the limit, so the opposite way is tried too.
        """
        tried = torch.cat([path, self.space.project(2 * self._theta - path)])
        models = torch.cat([tried, torch.stack([visit[0] for visit in self._visits])])
        upper = self._bounds(forecast).upper(models)
        qualifies = upper[: len(tried)] <= constraint.level
        hopes = (forecast.estimate(tried) + forecast.swings(tried, [-optimism])[0]).where(qualifies, math.inf)
        index = hopes.argmin() if qualifies.any() else len(tried) + upper[len(tried) :].argmin()
        return models[index], upper[index]

    def _bounds(self, forecast: Forecast | None = None) -> ShiftBounds:
        # One miss in a whole run breaks `max_risk`, so each look gets only a share of the chance.
        miss = (1 - self.confidence) / (self._deployments + 1 if self._constraint else 1)
        with torch.no_grad():
            return ShiftBounds(
                forecast or self._forecast(False), self._dpr, NormalDist().inv_cdf(1 - miss / 2)
            )

    def _assumed(self) -> Guarantee:
        return GUARANTEE

    def _informed(self) -> bool:
        return bool(self._visits)

    def _accept(self, z: Sequence[Tensor], theta: Tensor, name: str) -> Sample:
        if has_row_weights(self._dpr.loss, z):
            self.loss_range = (self.loss_range[0], math.inf)
        return super()._accept(z, theta, name)

    def _gain(self, current: Tensor, proposed: Tensor) -> float:
        if self._constraint and self.bounds(current[None])[1] > self._constraint.level:
            return math.inf
        return self._measures["risk/estimated"] - self._measures.get("risk/hoped", -math.inf)

    def _probe(self, start: Tensor, direction: Tensor) -> Tensor:
        """Choose the second model: far enough to show how the shift slopes, and too near to be ruinous."""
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
