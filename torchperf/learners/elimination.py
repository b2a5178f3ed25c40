"""Algorithm 1 of the paper: phased elimination with performative confidence bounds."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchperf.bounds import ConfidenceBounds, Guarantee, LipschitzBounds, PerformativeBounds
from torchperf.bounds.rademacher import estimate_noise
from torchperf.bounds.smoothness import Slope, Smoothness
from torchperf.core.devices import Device
from torchperf.core.samples import Sample, shuffled, subsample
from torchperf.errors import HorizonWarning, InputError, optional, positive, warn
from torchperf.learners.bandit import BanditLearner
from torchperf.optim.covers import build_net, fewest_points, meets_ball
from torchperf.optim.geometry import Distance
from torchperf.optim.search import Objective, Search, SearchResult
from torchperf.spaces import Space

_LARGEST_NET = 5000  # points; building a net takes time quadratic in them
_CHECKED_AT_ONCE = 32  # net points that one batched search tests for elimination
_SAME_SLOPE = (0.8, 1.1)  # a slope that has changed by a factor within these is not worth revising
_ADVICE = (
    "Use ResponseLearner for a network under strategic shift, LocationUCB for a linear shift, "
    "or Optimistic for a few parameters."
)

PhaseSample = tuple[int, Tensor, Sample, float]
"""A deployment: its phase, its model, its rows, and how accurately they estimate DPR."""


class Elimination(BanditLearner):
    """Run the paper's Algorithm 1: phased elimination with performative confidence bounds.

    Each phase halves the tolerance, deploys a net of the models still active, and drops those that are surely
    worse. With the paper's constants it explores for tens of thousands of steps, so prefer `Optimistic`,
    which describes the other arguments. It does not weigh a `switch_cost`.

    A net has at most 5,000 points, and no more than the horizon has steps. If one of the first three cannot
    fit, the learner is refused. A later one is cut, with a `HorizonWarning`.

    Args:
        sensitivity: ε. None learns L_z · ε, and what was eliminated under a smaller value comes back.
        complexity: ℭ. None estimates it after each phase, which voids the guarantee.
        confidence_scale: multiplies 2ℭ + 3√log T. Below 1, the guarantee is void.
    """

    _state = ("_phase", "_net", "_visits", "_minima", "_complexity", "_slope")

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
        complexity: float | None = None,
        confidence_scale: float = 1.0,
        loss_range: tuple[float, float] | None = None,
        device: Device = None,
        max_deployments: int | None = None,
        switch_cost: float = 0.0,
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
        self._slope = tuple(self._smoothness.prior)
        self.complexity = optional(positive, "complexity", complexity, or_zero=True)
        self.confidence_scale = positive("confidence_scale", confidence_scale)
        self._complexity = self.complexity or 0.0  # an estimate starts at zero: phase 0 eliminates nothing
        self._phase = 0
        self._visits: tuple[PhaseSample, ...] = ()
        self._minima: tuple[float, ...] = ()  # PR_min of each phase, as of its last deployment
        self._check_first_nets()
        self._net = self._new_net()  # S_p, in the order of deployment

    @property
    def phase(self) -> int:
        """The phase p of the next deployment."""
        return self._phase

    def tolerance(self, phase: int) -> float:
        """Give a phase's tolerance γ_p = 2^−p, times the length of the loss's range."""
        return self._width() * 2.0**-phase

    def net_radius(self, phase: int) -> float:
        """Give a phase's net radius r_p = γ_p / (L_z · ε), capped while ε is learned so that it shows."""
        radius = self.tolerance(phase) / self._slope[0] if self._slope[0] else math.inf
        return min(radius, self._smoothness.diameter / 3) if self.sensitivity is None else radius

    def active(self, thetas: Tensor) -> Tensor:
        """Tell which of (K, d) `thetas` have passed every elimination so far."""
        self._dpr.check_thetas(thetas)
        with torch.no_grad():
            return (self._violation()(thetas.to(self._theta)) <= 0).to(thetas.device)

    def best(self) -> Tensor:
        """Give the model of least upper bound, or the best deployed one if rows contradict `sensitivity`."""
        if self.sensitivity is not None and Slope(*self._slope).contradicted:
            return self._safest_of((theta, z) for _, theta, z, _ in self._visits)
        return super().best()

    def settings(self) -> dict[str, Any]:
        own = {"complexity": self.complexity, "confidence_scale": self.confidence_scale}
        return super().settings() | self._smoothness.settings() | own

    def _propose(self) -> tuple[Tensor, int]:
        return self._net[0], self._hold(self._phase)

    def _hold(self, phase: int) -> int:
        """Count the steps n_p after which a deployment's DPR is accurate to the phase's tolerance γ_p."""
        return max(1, math.ceil((self._accuracy(1) / self.tolerance(phase)) ** 2 / self.samples_per_step))

    def _accuracy(self, rows: int, uniform: bool = True) -> float:
        """Bound the error of a mean loss on so many rows: uniformly over all models, or for just one."""
        deviation = 3 * self.tolerance(0) * math.sqrt(math.log(self.horizon))
        return self.confidence_scale * (2 * self._complexity * uniform + deviation) / math.sqrt(rows)

    def _learn(self, theta: Tensor, z: Sample) -> None:
        phase, accuracy = self._phase, self._accuracy(len(z[0]))
        self._visits = (*self._visits, (phase, theta, z, accuracy))
        self._revise_slope()
        least = self._least_upper(phase)
        self._minima = (*self._minima[:phase], min([float(least.value), *self._minima[phase:]]))
        self._theta = self._recommend(least.theta)
        self._measures = self._measures | least.metrics() | self._smoothness.metrics(Slope(*self._slope))
        self._measures |= {
            "elimination/phase": phase,
            "elimination/tolerance": self.tolerance(phase),
            "elimination/net_size": len(self._net),
            "rademacher/complexity": self._complexity,
        }
        self._net = self._pruned(self._net[1:])
        if len(self._net) == 0 and not self.done:
            if self.complexity is None:
                generator = self._stream("complexity")
                found = estimate_noise(self._dpr, self.space, self._theta, [z], generator)
                self._complexity = max(self._complexity, found.complexity)
            self._phase += 1
            self._net = self._new_net()

    def _least_upper(self, phase: int) -> SearchResult:
        return self._phase_bounds(phase).minimum(self.space, self._stream("minimum"), Search(steps=60))

    def _revise_slope(self) -> None:
        """Estimate L_z · ε again. Small changes are put off, since each means finding every PR_min again."""
        before, generator = Slope(*self._slope), self._stream("slope")
        _, thetas, samples, _ = zip(*self._visits, strict=True)
        fair = [shuffled(subsample(z, 2048, generator), generator) for z in samples]
        now = self._smoothness.measure(self._dpr, torch.stack(thetas), fair, self._theta, generator)
        factor = now.assumed / max(before.assumed, 1e-30)
        if _SAME_SLOPE[0] < factor < _SAME_SLOPE[1] and now.shown <= before.assumed:
            now = now._replace(assumed=before.assumed)
        self._smoothness.warn(before, now)
        self._slope = tuple(now)
        if now.assumed != before.assumed:
            self._minima = tuple(float(self._least_upper(p).value) for p in range(len(self._minima)))

    def _recommend(self, candidate: Tensor) -> Tensor:
        """Minimise the upper bound over all phases, since a phase that has just begun has seen little."""
        starts = torch.stack([candidate, self._theta])
        return Search(steps=30, rate=0.01).descend(self._bounds().upper, self.space, starts).theta

    def _violation(self) -> Objective:
        """Build the constraint function, which is at most zero on the active set.

        Within a phase PR_LB only rises and PR_min only falls, so its last inequality implies the others.
        Phases 0 and 1 are left out, since their 2γ_p spans the whole range of the loss.
        """
        tests: list[tuple[ConfidenceBounds, float, float]] = [
            (self._phase_bounds(phase), least + 2 * self.tolerance(phase), self.tolerance(phase))
            for phase, least in enumerate(self._minima)
            if phase > 1
        ]
        if self._visits and self._smoothness.lipschitz_in_theta is not None:
            black_box = self._black_box(self._performative())
            least = float((black_box.risks + black_box.radii).min())
            tests.append((black_box, least, self.tolerance(self._phase)))

        def violation(thetas: Tensor) -> Tensor:
            excess = [(bounds.lower(thetas) - limit) / unit for bounds, limit, unit in tests]
            return torch.stack(excess).amax(0) if excess else thetas.new_full((len(thetas),), -1.0)

        return violation

    def _phase_bounds(self, phase: int) -> PerformativeBounds:
        """Build a phase's bounds (lines 12 and 13), whose radii are zero unless too few rows came."""
        visits = [visit for visit in self._visits if visit[0] == phase]
        radii = [max(0.0, accuracy - self.tolerance(phase)) for *_, accuracy in visits]
        return self._bounds_from(visits, radii)

    def _bounds(self) -> ConfidenceBounds:
        bounds = self._performative()
        return bounds if self._smoothness.lipschitz_in_theta is None else bounds & self._black_box(bounds)

    def _black_box(self, bounds: PerformativeBounds) -> LipschitzBounds:
        samples = [z for _, _, z, _ in self._visits]
        radii = self._theta.new_tensor([self._accuracy(len(z[0]), uniform=False) for z in samples])
        return self._smoothness.black_box(bounds, samples, radii)

    def _assumed(self) -> Guarantee:
        result = self._smoothness.guarantee(Slope(*self._slope))
        if self.complexity is None:
            result &= Guarantee.estimated("ascent finds the Rademacher supremum")
        else:
            result &= Guarantee.given(f"ℭ is at most {self.complexity:g}")
        return result.scaled(self.confidence_scale)

    def _performative(self) -> PerformativeBounds:
        return self._bounds_from(self._visits, [accuracy for *_, accuracy in self._visits])

    def _bounds_from(self, visits: Sequence[PhaseSample], radii: list[float]) -> PerformativeBounds:
        _, thetas, samples, _ = zip(*visits, strict=True)
        return self._smoothness.performative(
            self._dpr, torch.stack(thetas), samples, Slope(*self._slope), radii=self._theta.new_tensor(radii)
        )

    def _pruned(self, net: Tensor) -> Tensor:
        """Drop eliminated points from the net's front (line 15). Those behind can wait for their turn."""
        violation, radius, generator = self._violation(), self.net_radius(self._phase), self._stream("prune")
        while len(net):
            front, net = net[:_CHECKED_AT_ONCE], net[_CHECKED_AT_ONCE:]
            alive = meets_ball(self.space, front, radius, violation, generator, self._smoothness.distance)
            front = front[alive]
            if len(front):
                return torch.cat([front, net])
        return net

    def _new_net(self) -> Tensor:
        generator, most = self._stream("net"), min(self.horizon, _LARGEST_NET)
        radius, distance = self.net_radius(self._phase), self._smoothness.distance
        net = build_net(self.space, radius, self._violation(), self._theta[None], most, generator, distance)
        if len(net) > most:
            problem = f"The net of phase {self._phase} needs more than {most:,} points"
            if self._phase == 0:
                raise InputError(f"{problem}, too many for a horizon of {self.horizon:,} steps. {_ADVICE}")
            warn(f"{problem}; only that many are used. {_ADVICE}", HorizonWarning)
        if len(net) == 0:  # outside the clean event nothing may be left; the best model stands in
            net = self._theta[None]
        order = torch.randperm(len(net), generator=generator, device=generator.device)
        return net[order[:most].to(net.device)]

    def _check_first_nets(self) -> None:
        """Refuse a problem whose first three nets, which cover the whole space, are sure to be too large."""
        steps = 0.0
        for phase in range(3):
            points = fewest_points(self.space, self.net_radius(phase), self._theta, self._smoothness.distance)
            if steps < self.horizon and points > min(self.horizon, _LARGEST_NET):
                raise InputError(
                    f"The net of phase {phase} needs at least {points:.3g} points in {len(self._theta)} "
                    f"dimensions, too many for a horizon of {self.horizon:,} steps. {_ADVICE}"
                )
            steps += points * self._hold(phase)
