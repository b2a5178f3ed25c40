"""The anytime learner for any smooth shift in a few parameters."""

import math
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torchperf.bounds import ConfidenceBounds, Guarantee, LipschitzBounds, PerformativeBounds
from torchperf.bounds.rademacher import Noise, estimate_noise
from torchperf.bounds.smoothness import Slope, Smoothness
from torchperf.core.devices import Device
from torchperf.core.samples import Sample, concatenate, shuffled, trimmed
from torchperf.errors import InputError, optional, positive, probability, whole_number
from torchperf.learners.bandit import BanditLearner
from torchperf.learners.optimistic.acquisition import Acquisition
from torchperf.learners.optimistic.radii import MeasuredNoise, guaranteed_radii
from torchperf.learners.optimistic.trials import Probe, Trials
from torchperf.learners.safety import RiskConstraint
from torchperf.optim.geometry import Distance
from torchperf.spaces import Space


class Optimistic(BanditLearner):
    """Deploy the minimiser of a lower confidence bound on the performative risk, keeping every sample.

    It supposes only that similar models cause similar data, so it suits any smooth shift and few parameters.
    Other arguments are those of `Learner` and `BoundedLearner`.

    Args:
        lipschitz: L_z, the most that the loss changes when a row moves by one unit; None works it out.
        sensitivity: ε, the most that the data move, in Wasserstein distance, when θ moves by one unit. None
            learns L_z · ε from pairs of deployments, and misses a cliff far from them all. If the rows
            contradict a given value, it is kept, with a `SensitivityWarning`.
        radii: "estimated" measures the noise, pools nearby deployments, and interpolates the shift between
            them. "guaranteed" needs `complexity` and a bounded loss, and explores far longer. Its bounds hold
            for all models and times at once, if ε is given and L_z is given or from spectral norms.
        complexity: ℭ, such that the Rademacher complexity of the loss class on n rows is at most ℭ / √n.
        confidence: the nominal coverage of `bounds`.
        exploration: the standard errors of optimism about the interpolated shift.
        max_rows: the most rows that are kept, which bounds the time that a deployment takes. Past it the
            largest samples are cut, and their radii stop shrinking.
        max_risk: after the starting model, only models whose upper bound is at most this are deployed.
        lipschitz_in_theta: L_θ, of the loss in θ. If given, the black-box bounds are used too.
        distance: any differentiable metric from (S, d) and (K, d) models to (S, K), such as `OutputDistance`;
            by default the Euclidean one. ε and L_θ are per unit of it.
    """

    _state = ("_points", "_next", "_audits", "_rademacher", "_slope", "_staying")

    def __init__(
        self,
        loss: nn.Module,
        space: Space,
        *,
        horizon: int,
        samples_per_step: int,
        seed: int = 0,
        lipschitz: float | None = None,
        sensitivity: float | None = None,
        radii: Literal["estimated", "guaranteed"] = "estimated",
        complexity: float | None = None,
        confidence: float = 0.95,
        exploration: float = 1.5,
        loss_range: tuple[float, float] | None = None,
        max_rows: int = 2**19,
        device: Device = None,
        max_deployments: int | None = None,
        switch_cost: float = 0.0,
        max_risk: float | None = None,
        lipschitz_in_theta: float | None = None,
        distance: Distance | None = None,
    ) -> None:
        super().__init__(
            loss,
            space,
            horizon=horizon,
            samples_per_step=samples_per_step,
            seed=seed,
            loss_range=loss_range,
            device=device,
            max_deployments=max_deployments,
            switch_cost=switch_cost,
        )
        if radii not in ("estimated", "guaranteed"):
            raise InputError(f"radii must be 'estimated' or 'guaranteed', not {radii!r}.")
        if (radii == "guaranteed") != (complexity is not None):
            raise InputError(
                "radii='guaranteed' and complexity=, a bound on the Rademacher complexity, go together."
            )
        if radii == "guaranteed":
            self._width()
        self._smoothness = Smoothness(
            loss,
            space,
            self._theta,
            self.loss_range,
            lipschitz=lipschitz,
            sensitivity=sensitivity,
            lipschitz_in_theta=lipschitz_in_theta,
            distance=distance,
        )
        self.lipschitz, self.sensitivity = self._smoothness.lipschitz, self._smoothness.sensitivity
        self.max_risk, self._constraint = max_risk, RiskConstraint.of(max_risk, self.loss_range)
        self.radii = radii
        self.complexity = optional(positive, "complexity", complexity, or_zero=True)
        self.confidence = probability("confidence", confidence)
        self.exploration = positive("exploration", exploration, or_zero=True)
        self.max_rows = whole_number("max_rows", max_rows)
        self._points: tuple[tuple[Tensor, Sample], ...] = ()  # each distinct model, with its rows shuffled
        self._next = (self._theta, 1)
        self._audits = (0, 0)  # the steps spent, and the time of the next attempt
        self._rademacher = (0, 0.0, 0.0, 0)  # the rows there were at the time, then the fields of `Noise`
        self._slope, self._staying = tuple(self._smoothness.prior), False

    @property
    def staying(self) -> bool:
        """Whether no model was found to qualify under `max_risk`, so that a deployed one is kept."""
        return self._staying

    @torch.no_grad()
    def best(self) -> Tensor:
        """Give the (d,) model whose risk is lowest with some confidence.

        If rows contradict `sensitivity`, it is the deployed model that did best.
        """
        if not self._points:
            return super().best()
        if self.sensitivity is not None and Slope(*self._slope).contradicted:
            return self._safest_of(self._points)
        acquisition = self._acquisition()
        theta = acquisition.minimize(-1.0, self._stream("best")).theta
        return theta if acquisition.qualifies(theta) else acquisition.safest()[0].clone()

    def settings(self) -> dict[str, Any]:
        names = ("radii", "complexity", "confidence", "exploration", "max_rows", "max_risk")
        return super().settings() | self._smoothness.settings() | {n: getattr(self, n) for n in names}

    @property
    def _optimism(self) -> float:
        return math.inf if self.radii == "guaranteed" else self.exploration

    def _propose(self) -> tuple[Tensor, int]:
        return self._next

    def _learn(self, theta: Tensor, z: Sample) -> None:
        self._remember(theta, z)
        before, (thetas, samples) = Slope(*self._slope), zip(*self._points, strict=True)
        slope = self._smoothness.measure(
            self._dpr, torch.stack(thetas), samples, self._theta, self._stream("slope")
        )
        self._smoothness.warn(before, slope)
        self._slope = tuple(slope)
        acquisition = self._acquisition()
        self._theta = acquisition.incumbent
        self._next = self._trial(acquisition) or self._explore(acquisition)
        if self._constraint:
            self._next = self._within(self._constraint, acquisition, *self._next)
        self._measures = self._measures | self._smoothness.metrics(slope)
        self._measures["optimistic/distinct_models"] = len(self._points)
        if self.radii == "estimated":
            self._measures["rademacher/complexity"] = self._rademacher[1]

    def _trial(self, acquisition: Acquisition) -> Probe:
        trials = Trials(
            acquisition, self._optimism, self._pacing, self.samples_per_step, self._stream, *self._audits
        )
        if self._constraint:
            trial = trials.expand(self._pacing.hold(0)) if self._slope[0] else None
        else:
            trial = trials.audit() or (trials.retest(self._points) if self.sensitivity is None else None)
        self._audits = (trials.spent, trials.not_before)
        return trial

    def _explore(self, acquisition: Acquisition) -> tuple[Tensor, int]:
        found = acquisition.minimize(self._optimism, self._stream("search"))
        self._measures = self._measures | found.metrics()
        model, known_rows = acquisition.deployment_for(found.theta, self._optimism)
        return model, self._pacing.hold(known_rows / self.samples_per_step)

    def _within(
        self, constraint: RiskConstraint, acquisition: Acquisition, model: Tensor, steps: int
    ) -> tuple[Tensor, int]:
        staying = False
        if (upper := acquisition.upper(model[None])[0]) > constraint.level:
            (model, kept), steps = acquisition.safest(), max(1, self._elapsed // 2)
            if (staying := bool(kept > constraint.level)) and not self._staying:
                constraint.warn(kept, upper)
        self._staying = staying
        self._measures = self._measures | constraint.metrics(staying)
        return model, steps

    def _gain(self, current: Tensor, proposed: Tensor) -> float:
        acquisition = self._acquisition()
        if not acquisition.qualifies(current):
            return math.inf
        return float(
            acquisition.values(current[None], 0.0) - acquisition.values(proposed[None], self._optimism)
        )

    def _remember(self, theta: Tensor, z: Sample) -> None:
        points, z = list(self._points), shuffled(z, self._stream("order"))
        for index, (known, earlier) in enumerate(points):
            if torch.equal(known, theta):
                points[index] = (theta, concatenate([earlier, z]))
                break
        else:
            points.append((theta, z))
        samples = trimmed([sample for _, sample in points], self.max_rows)
        self._points = tuple((model, sample) for (model, _), sample in zip(points, samples, strict=True))
        rows = sum(len(sample[0]) for sample in samples)
        if self.radii == "estimated" and rows >= 2 * self._rademacher[0]:
            found = estimate_noise(self._dpr, self.space, self._theta, samples, self._stream("complexity"))
            self._rademacher = (rows if found.degrees_of_freedom else 0, *found)

    def _acquisition(self) -> Acquisition:
        bounds, black_box, variances = self._evidence()
        return Acquisition(
            bounds,
            [z for _, z in self._points],
            variances,
            self.space,
            self._theta,
            diameter=self._smoothness.diameter,
            black_box=black_box,
            max_risk=self._constraint.level if self._constraint else math.inf,
        )

    def _bounds(self) -> ConfidenceBounds:
        bounds, black_box, _ = self._evidence()
        return bounds if black_box is None else bounds & black_box

    def _evidence(self) -> tuple[PerformativeBounds, LipschitzBounds | None, Tensor | None]:
        """Build the performative and any black-box bounds, and give each sample's variance if measured."""
        thetas, samples = zip(*self._points, strict=True)
        rows = self._theta.new_tensor([len(z[0]) for z in samples])
        miss, variances = 1 - self.confidence, None
        if self.complexity is not None:
            radii, own = guaranteed_radii(rows, self.complexity, self._width(), miss)
        else:
            noise = MeasuredNoise.of(self._rademacher[0], Noise(*self._rademacher[1:]), self.loss_range)
            variances = noise.variances(self._dpr, self._theta, samples)
            # One miss in a whole run breaks `max_risk`, so each look gets only a share of the chance.
            radii, own = noise.radii(
                rows, variances, miss / (self._deployments + 1) if self._constraint else miss
            )
        slope, options = Slope(*self._slope), {"radii": radii, "pooled": self.complexity is None}
        bounds = self._smoothness.performative(self._dpr, torch.stack(thetas), samples, slope, **options)
        if self._smoothness.lipschitz_in_theta is None:
            return bounds, None, variances
        return bounds, self._smoothness.black_box(bounds, samples, own), variances

    def _assumed(self) -> Guarantee:
        if self.complexity is not None:
            noise = Guarantee.given(f"ℭ is at most {self.complexity:g}")
        else:
            noise = Guarantee.estimated(
                "mean losses have normal errors, of the size measured", "ascent finds the Rademacher supremum"
            )
        return self._smoothness.guarantee(Slope(*self._slope)) & noise
