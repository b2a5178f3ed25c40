"""Methods that are given the true distribution map, which no real learner has."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchperf.baselines.descent import Descent
from torchperf.core.samples import Sample
from torchperf.errors import InputError, positive
from torchperf.spaces import Product, Space


class OracleGradient(Descent):
    """Descend the reparameterised performative gradient, as an oracle that knows the distribution map.

    Args:
        oracle: a simulator's `estimate_risk(theta, n, generator)`, differentiable through the data. It is
            asked for one step's rows at each step.
        options: those of `RGD`, but `step_size` is 0.1 by default.
    """

    is_oracle = True

    def __init__(
        self,
        loss: nn.Module,
        space: Space,
        *,
        oracle: Callable[..., Tensor],
        **options: Any,
    ) -> None:
        options.setdefault("step_size", 0.1)
        super().__init__(loss, space, **options)
        if not callable(oracle):
            raise InputError(f"oracle must be a simulator's `estimate_risk`, not {oracle!r}.")
        self._oracle = oracle

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"oracle": True}

    def _direction(self, theta: Tensor, z: Sample) -> Tensor:
        with torch.enable_grad():
            probe, generator = theta.clone().requires_grad_(), self._stream("oracle")
            return torch.autograd.grad(self._oracle(probe, self.samples_per_step, generator), probe)[0]


class DecoupledPerfGD(OracleGradient):
    """Descend the decoupled risk DPR(θ_D, θ_M) in both models, as an oracle (Sanguino et al. 2025).

    θ_D shapes the data and θ_M is scored on them. θ_M is what is deployed, and its own risk is charged.

    Args:
        penalty: the weight of ‖θ_M − θ_D‖₁, which holds the two together.
        options: those of `OracleGradient`. The oracle must take θ_M as `model`.
    """

    _state = (*Descent._state, "_announced")

    def __init__(
        self,
        loss: nn.Module,
        space: Space,
        *,
        oracle: Callable[..., Tensor],
        penalty: float = 0.0,
        **options: Any,
    ) -> None:
        super().__init__(loss, space, oracle=oracle, **options)
        self.penalty = positive("penalty", penalty, or_zero=True)
        self._announced = self._theta  # θ_D
        self._moments = tuple(part.repeat(2) for part in self._moments)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"penalty": self.penalty}

    def _observe(self, theta: Tensor, z: Sample) -> None:
        pair = torch.cat([self._announced, theta])
        with torch.enable_grad():
            announced, model = (probe := pair.clone().requires_grad_()).chunk(2)
            risk = self._oracle(announced, self.samples_per_step, self._stream("oracle"), model=model)
            (direction,) = torch.autograd.grad(risk + self.penalty * (model - announced).abs().sum(), probe)
        both = Product([self.space] * 2, [len(theta)] * 2)
        self._announced, self._theta = both.project(
            pair - self._stride(direction, self._deployments - 1)
        ).chunk(2)
