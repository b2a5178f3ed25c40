"""Retraining on the latest rows, which ignores that the next model will move them again."""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from torchperf.baselines.descent import Descent
from torchperf.core.devices import Device
from torchperf.core.samples import Sample, concatenate, first_row, shuffled
from torchperf.errors import positive, whole_number
from torchperf.learners.base import Learner
from torchperf.optim.fitting import minimize_mean
from torchperf.spaces import Space


class NeverRetrain(Learner):
    """Keep the starting model for the whole horizon. The arguments are those of `Learner`."""

    def _propose(self) -> tuple[Tensor, int]:
        return self._theta, self.horizon

    def _observe(self, theta: Tensor, z: Sample) -> None:
        pass


class RRM(Learner):
    """Run repeated risk minimisation (Perdomo et al. 2020), as a `Learner`.

    It holds a model for `every` steps, then refits it to their rows with `fit_steps` gradient steps.
    """

    def __init__(
        self,
        loss: nn.Module,
        space: Space | None = None,
        *,
        horizon: int,
        samples_per_step: int,
        seed: int = 0,
        every: int = 20,
        fit_steps: int = 200,
        device: Device = None,
    ) -> None:
        super().__init__(
            loss, space, horizon=horizon, samples_per_step=samples_per_step, seed=seed, device=device
        )
        self.every = whole_number("every", every)
        self.fit_steps = whole_number("fit_steps", fit_steps)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"every": self.every, "fit_steps": self.fit_steps}

    def _propose(self) -> tuple[Tensor, int]:
        return self._theta, self.every

    def _observe(self, theta: Tensor, z: Sample) -> None:
        self._theta = minimize_mean(self._dpr, self.space, theta, z, self.fit_steps, self._stream("refit"))


class RegularizedRRM(RRM):
    """Run `RRM` with `penalty`/2 · ‖θ − θ_deployed‖² added to each refit (Perdomo et al. 2020).

    That makes retraining converge where the loss is not strongly convex. `options` are those of `RRM`.
    """

    def __init__(
        self, loss: nn.Module, space: Space | None = None, *, penalty: float = 1.0, **options: Any
    ) -> None:
        super().__init__(loss, space, **options)
        self.penalty = positive("penalty", penalty, or_zero=True)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"penalty": self.penalty}

    def _observe(self, theta: Tensor, z: Sample) -> None:
        generator = self._stream("refit")
        self._theta = minimize_mean(self._dpr, self.space, theta, z, self.fit_steps, generator, self.penalty)


class CumulativeRRM(RRM):
    """Retrain on all rows so far: `base`, if given, and every batch. `options` are those of `RRM`."""

    _state = ("_seen",)

    def __init__(
        self,
        loss: nn.Module,
        space: Space | None = None,
        *,
        base: Sequence[Tensor] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(loss, space, **options)
        self._seen = () if base is None else (self._accept(base, self._theta, "The base sample"),)
        self._example = first_row(self._seen[0]) if self._seen else None

    def _observe(self, theta: Tensor, z: Sample) -> None:
        self._seen = (concatenate([*self._seen, z]),)
        super()._observe(theta, self._seen[0])


class RGD(Descent):
    """Run repeated gradient descent (Perdomo et al. 2020), as a `Learner`: one projected step per time step.

    Step t has size `step_size` / √(1 + t / `decay`), which is constant if `decay` is None. The `optimizer` is
    "sgd" or "adam".
    """


class LazyDeploy(Descent):
    """Run lazy deployment (Mendler-Dünner, Perdomo, Zrnic and Hardt 2020).

    Deployment k is held for k to the power `growth` steps. The rows of each give one gradient step, taken
    offline, and the last iterate is deployed next. `options` are those of `RGD`, whose step sizes do not
    restart at each deployment as the paper's do.
    """

    _state = (*Descent._state, "_taken")

    def __init__(
        self, loss: nn.Module, space: Space | None = None, *, growth: float = 1.0, **options: Any
    ) -> None:
        super().__init__(loss, space, **options)
        self.growth = positive("growth", growth, or_zero=True)
        self._taken = 0

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"growth": self.growth}

    def _propose(self) -> tuple[Tensor, int]:
        return self._theta, math.ceil(min(self.horizon, (self._deployments + 1) ** min(self.growth, 50)))

    def _observe(self, theta: Tensor, z: Sample) -> None:
        count, z = max(1, round(len(z[0]) / self.samples_per_step)), shuffled(z, self._stream("order"))
        for rows in zip(*(part.tensor_split(count) for part in z), strict=True):
            self._step(self._direction(self._theta, rows), self._taken, self.space)
            self._taken += 1
