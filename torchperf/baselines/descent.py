"""What the baselines that take gradient steps share."""

import math
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor, nn

from torchperf.core.devices import Device
from torchperf.core.samples import Sample
from torchperf.errors import InputError, positive
from torchperf.learners.base import Learner
from torchperf.optim.adam import Moments
from torchperf.spaces import Space

_FORGETTING, _EPSILON = 0.001, 1e-8  # 1 − β₂ and ε of `torch.optim.Adam`, which people would use


class Descent(Learner):
    """Deploy, take one projected gradient step, and deploy again. A subclass supplies the `_direction`.

    Step t has size step_size / sqrt(1 + t / decay); `decay=None` keeps it constant.
    """

    _state: ClassVar[tuple[str, ...]] = ("_moments",)

    def __init__(
        self,
        loss: nn.Module,
        space: Space | None = None,
        *,
        horizon: int,
        samples_per_step: int,
        seed: int = 0,
        step_size: float = 0.5,
        decay: float | None = 50.0,
        optimizer: Literal["sgd", "adam"] = "sgd",
        device: Device = None,
    ) -> None:
        super().__init__(
            loss, space, horizon=horizon, samples_per_step=samples_per_step, seed=seed, device=device
        )
        if optimizer not in ("sgd", "adam"):
            raise InputError(f"optimizer must be 'sgd' or 'adam', not {optimizer!r}.")
        self.step_size = positive("step_size", step_size)
        self.decay = math.inf if decay is None or decay == math.inf else positive("decay", decay)
        self.optimizer = optimizer
        self._moments: tuple[Tensor, ...] = (torch.zeros_like(self._theta),) * 2

    def settings(self) -> dict[str, Any]:
        decay = self.decay if math.isfinite(self.decay) else None
        return super().settings() | {"step_size": self.step_size, "decay": decay, "optimizer": self.optimizer}

    def _propose(self) -> tuple[Tensor, int]:
        return self._theta, 1

    def _observe(self, theta: Tensor, z: Sample) -> None:
        self._step(self._direction(theta, z), self._deployments - 1, self.space)

    def _direction(self, theta: Tensor, z: Sample) -> Tensor:
        """Compute the gradient of the mean loss on these rows, ignoring their dependence on θ."""
        with torch.enable_grad():
            probe = theta.clone().requires_grad_()
            risk = self._dpr(probe[None], [z]).sum()
            return torch.autograd.grad(risk, probe)[0] if risk.requires_grad else torch.zeros_like(theta)

    def _step(self, direction: Tensor, taken: int, space: Space) -> None:
        """Move `_theta` within `space`, after `taken` earlier steps."""
        self._theta = space.project(self._theta - self._stride(direction, taken))

    def _stride(self, direction: Tensor, taken: int) -> Tensor:
        """Turn a gradient into the optimiser's step, and update Adam's moments if it is used."""
        if not direction.isfinite().all():
            raise InputError("The gradient of the loss is NaN or infinite on this batch.")
        if self.optimizer == "adam":
            moments = Moments(*self._moments).updated(direction, _FORGETTING)
            bias, size = moments.corrections(taken + 1, _FORGETTING)
            self._moments, direction = tuple(moments), moments.mean / bias / (size + _EPSILON)
        return self.step_size / math.sqrt(1 + taken / self.decay) * direction
