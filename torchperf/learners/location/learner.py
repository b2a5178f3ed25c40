"""Algorithm 2 of the paper: optimism over a confidence set for a linear shift."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchperf.bounds import Guarantee
from torchperf.bounds.rademacher import estimate_noise
from torchperf.core.devices import Device
from torchperf.core.randomness import stream
from torchperf.core.samples import Sample, first_row
from torchperf.errors import InputError, positive, whole_number
from torchperf.learners.bandit import BanditLearner
from torchperf.learners.location.confidence import LocationBounds, ShiftRegression
from torchperf.learners.trials import Trial, safest
from torchperf.optim.search import Search
from torchperf.spaces import Space

_BASE_ERRORS = 3  # standard errors by which the base's mean loss may be off


class LocationUCB(BanditLearner):
    """Run the paper's Algorithm 2 for a location family z = z₀ + μᵀθ: ridge regression and optimism.

    The shift moves the first part of a sample; any other parts, such as labels, stay as they are. The bounds
    are estimated, since the noise is measured and their extremes are found by search. Other arguments are
    those of `Learner` and `BoundedLearner`.

    Args:
        base: a sample of z₀. If None, θ = 0 is deployed first to get one.
        max_shift: M*, a bound on the operator norm of μ, in the data's units.
        features: ψ, a differentiable map (K, d) -> (K, p) to use in place of θ: z = z₀ + μᵀψ(θ).
        growth: a model is held until det Σ has grown by this factor; 1 solves at every step.
        base_steps: for how long θ = 0 is deployed if there is no `base`; by default √horizon.
        confidence_scale: multiplies the radius of the confidence set. The paper's is 1.
    """

    _state = ("_base", "_origin", "_gram", "_moment", "_safest")

    def __init__(
        self,
        loss: nn.Module,
        space: Space,
        *,
        horizon: int,
        samples_per_step: int,
        seed: int = 0,
        base: Sequence[Tensor] | None = None,
        max_shift: float,
        features: Callable[[Tensor], Tensor] | None = None,
        growth: float = 1.5,
        base_steps: int | None = None,
        confidence_scale: float = 1.0,
        loss_range: tuple[float, float] | None = None,
        device: Device = None,
        max_deployments: int | None = None,
        switch_cost: float = 0.0,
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
        self.max_shift = positive("max_shift", max_shift)
        self.growth = positive("growth", growth)
        if self.growth < 1:
            raise InputError(f"growth must be at least 1, not {growth!r}.")
        self.confidence_scale = positive("confidence_scale", confidence_scale)
        self.base_steps = whole_number(
            "base_steps", math.isqrt(horizon) if base_steps is None else base_steps
        )
        self._features = features or nn.Identity()
        with torch.no_grad():
            spread = _checked(self._features, space.sample(64, self._theta, stream(0, "features")))
        self._reach = float(spread.norm(dim=1).max()) or 1.0
        self._origin = torch.zeros_like(spread[0])  # ψ under which the base was seen
        self._base: Sample | None = None
        self._safest: tuple[Tensor, Tensor] | None = None  # a deployed model, and its rows' losses
        self._gram = self._moment = torch.zeros(0, dtype=torch.float64, device="cpu")
        if base is not None:
            self._adopt(self._accept(base, self._theta, "The base sample"))

    def shift(self) -> Tensor:
        """Give the (p, m) ridge estimate μ̂, in the data's own units, with each row of z flattened."""
        return self._regression().shift.to(self._theta)

    def plausible(self, shift: Tensor) -> bool:
        """Tell whether a (p, m) matrix `shift` lies in the confidence set."""
        return self._regression().contains(shift)

    def best(self) -> Tensor:
        """Give the (d,) minimiser of the risk under the estimated shift.

        If rows have contradicted that shift, it is the deployed model that did best.
        """
        if self._base is None or self._deployments == 0:
            return super().best()
        if self._safest and self._measures.get("shift/contradicted"):
            return self._safest[0].clone()
        estimate = self._bounds(sampling_error=False).estimate
        return Search().minimize(estimate, self.space, self._theta, self._stream("best")).theta

    def settings(self) -> dict[str, Any]:
        names = ("max_shift", "growth", "base_steps", "confidence_scale")
        return super().settings() | {name: getattr(self, name) for name in names}

    def _propose(self) -> tuple[Tensor, int]:
        if self._base is None:
            return self.space.project(torch.zeros_like(self._theta)), self.base_steps
        regression, bounds = self._regression(), self._bounds(sampling_error=False)
        found = bounds.most_optimistic(self.space, self._theta, self._stream("search"))
        theta = found.theta[: len(self._theta)]
        self._measures = self._measures | found.metrics()
        # One step multiplies det Σ by 1 + m₀ · leverage.
        leverage = self.samples_per_step * float(regression.leverage(self._relative(theta[None]).detach()))
        return theta, max(1, math.ceil(min(self.horizon, (self.growth - 1) / leverage)))

    def _learn(self, theta: Tensor, z: Sample) -> None:
        self._theta = theta
        trial = Trial.of(theta, losses := self._dpr.rows(theta[None], z)[0])
        if not self._safest or safest([Trial.of(*self._safest), trial]) is trial:
            self._safest = (theta, losses)
        if self._base is None:
            self._origin = self._features(theta[None])[0].detach()
            self._adopt(z)
        else:
            self._add(self._relative(theta[None])[0], z)
            self._measures = self._measures | self._checked_against(theta, z, losses, self._base)
        regression = self._regression()
        self._measures = self._measures | {
            "confidence_set/radius": regression.radius,
            "confidence_set/longest_axis": regression.longest_axis,
            "shift/estimated_norm": float(torch.linalg.matrix_norm(regression.shift, 2)),
        }

    def _checked_against(self, theta: Tensor, z: Sample, losses: Tensor, base: Sample) -> dict[str, float]:
        """Check that the base sample, shifted to these rows' mean, has the loss that they have."""
        shift = (z[0].mean(0) - base[0].mean(0)).flatten()
        moved = self._dpr.rows(theta[None], (base[0] + shift.view_as(base[0][0]), *base[1:]))[0]
        error = _BASE_ERRORS * moved.std() / len(moved) ** 0.5
        before = bool(self._measures.get("shift/contradicted"))
        return self._check_shift(losses, moved.mean() - error, moved.mean() + error, before)

    def _adopt(self, base: Sample) -> None:
        if not base[0].is_floating_point():
            raise InputError("The first part of a sample is what shifts, so it must be floating-point.")
        if len(base[0]) < 2:
            raise InputError("The base needs at least two rows, to show how noisy the data are.")
        self._base, self._example = base, first_row(base)
        self._gram = self._gram.new_zeros(len(self._origin) + 1, len(self._origin) + 1)
        self._moment = self._gram.new_zeros(len(self._origin) + 1, base[0][0].numel())
        self._add(torch.zeros_like(self._origin), base)

    def _add(self, features: Tensor, z: Sample) -> None:
        regressor = torch.cat([features.new_ones(1), features]).detach().cpu().double()
        self._gram = self._gram.cpu() + len(z[0]) * regressor.outer(regressor)
        self._moment = self._moment.cpu() + regressor.outer(z[0].cpu().double().sum(0).flatten())

    def _relative(self, thetas: Tensor) -> Tensor:
        return self._features(thetas) - self._origin

    def _regression(self) -> ShiftRegression:
        if self._base is None:
            raise InputError("Nothing is known of the shift until the base has been collected.")
        return ShiftRegression(
            self._base[0],
            self._gram,
            self._moment,
            self._reach,
            self.max_shift,
            self.horizon,
            self.confidence_scale,
        )

    def _gain(self, current: Tensor, proposed: Tensor) -> float:
        bounds = self._bounds(sampling_error=False)
        return float(bounds.estimate(current[None]) - bounds.lower(proposed[None]))

    def _assumed(self) -> Guarantee:
        return LocationBounds.guarantee

    def _informed(self) -> bool:
        return self._base is not None

    def _bounds(self, sampling_error: bool = True) -> LocationBounds:
        assert self._base is not None
        generator, radius = self._stream("bounds"), 0.0
        if sampling_error:
            noise = estimate_noise(self._dpr, self.space, self._theta, [self._base], generator)
            radius = (noise.complexity + 2 * noise.deviation) / math.sqrt(len(self._base[0]))
        return LocationBounds(self._dpr, self._base, self._regression(), self._relative, radius, generator)


def _checked(features: Callable[[Tensor], Tensor], thetas: Tensor) -> Tensor:
    values = features(thetas)
    if not isinstance(values, Tensor) or values.ndim != 2 or len(values) != len(thetas):
        found = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
        raise InputError(
            f"features must map (K, d) models to (K, p), but {tuple(thetas.shape)} gave {found}."
        )
    if not values.isfinite().all():
        raise InputError("features gave NaN or infinite values inside the space.")
    return values.detach()
