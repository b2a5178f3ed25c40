"""Descent on the performative risk itself, by three estimates of its gradient."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchperf.baselines.descent import Descent
from torchperf.core.randomness import normal
from torchperf.core.samples import Sample
from torchperf.errors import InputError, positive, probability, whole_number
from torchperf.responses.rows import distinct_labels, group_of
from torchperf.shifts.risk import ShiftedRisk
from torchperf.spaces import Space

_BASELINE_RATE = 0.3  # of DFO's running mean of the loss, which has to keep up as the model improves


class DFO(Descent):
    """Derivative-free optimisation (Flaxman, Kalai and McMahan 2005), from one perturbed model per step.

    It deploys θ + δu for a random unit vector u, and steps along d/δ · (mean loss) · u. A running mean of
    earlier losses is subtracted, which leaves the estimate unbiased and makes it far less noisy.

    Args:
        perturbation: δ, as a share of the radius of the largest ball inside the space.
        options: those of `RGD`.
    """

    _state = (*Descent._state, "_level")

    def __init__(self, loss: nn.Module, space: Space, *, perturbation: float = 0.1, **options: Any) -> None:
        options.setdefault("step_size", 0.05)
        super().__init__(loss, space, **options)
        self.perturbation = probability("perturbation", perturbation)
        self._radius = positive("The space's inner radius", space.inner_radius) * self.perturbation
        self._inside = space.inset(self._radius)
        self._theta = self._inside.project(self._theta)
        self._level: float | None = None

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"perturbation": self.perturbation}

    def _propose(self) -> tuple[Tensor, int]:
        direction = normal(tuple(self._theta.shape), self._theta, self._stream("perturbation"))
        return self._theta + self._radius * nn.functional.normalize(direction, dim=0), 1

    @torch.no_grad()
    def _observe(self, theta: Tensor, z: Sample) -> None:
        risk = float(self._dpr(theta[None], [z]))
        level = risk if self._level is None else self._level
        self._level = level + _BASELINE_RATE * (risk - level)
        direction = len(theta) * (risk - level) * (theta - self._theta) / self._radius**2
        self._step(direction, self._deployments - 1, self._inside)


class PerfGD(Descent):
    """Performative gradient descent (Izzo, Ying and Zou 2021), for Gaussian data whose mean depends on θ.

    It adds to the plain gradient the mean of loss · ∇ log density, with the derivative of the mean in θ from
    finite differences between deployments. Where a sample has class labels, each class has its own Gaussian.

    Args:
        memory: H, the earlier deployments that the differences reach back to.
        shifted: the part of a sample that moves.
        options: those of `RGD`.
    """

    _state = (*Descent._state, "_history", "_labels")

    def __init__(
        self, loss: nn.Module, space: Space, *, memory: int = 1000, shifted: int = 0, **options: Any
    ) -> None:
        options.setdefault("step_size", 0.1)
        super().__init__(loss, space, **options)
        self.memory = whole_number("memory", memory)
        self._shifted = ShiftedRisk(loss, shifted)
        self._labels: tuple[float, ...] | None = None
        # For each class, (H, d) models and (H, m) means.
        self._history: tuple[tuple[Tensor, Tensor], ...] = ()

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"memory": self.memory, "shifted": self._shifted.part}

    def _direction(self, theta: Tensor, z: Sample) -> Tensor:
        direction, rows = super()._direction(theta, z), self._shifted.moving(z)
        if self._labels is None:
            self._labels = tuple(distinct_labels(z[1]) if len(z) > 1 and self._shifted.part == 0 else ())
            self._history = ((theta[None][:0], rows[:0].clone()),) * max(1, len(self._labels))
        with torch.no_grad():
            values, losses = self._shifted.values(z), self._dpr.rows(theta[None], z)[0]
        group, history = group_of(z[1] if self._labels else rows, self._labels), list(self._history)
        for index, (thetas, means) in enumerate(self._history):
            own, own_losses = rows[group == index], losses[group == index]
            if len(own) == 0:
                continue
            mean = own.mean(0)
            if len(thetas) and len(own) > 1:
                # The least-squares slope of the loss in a whole row is the mean of loss · Σ⁻¹(row − mean).
                joint = values[group == index]
                slope = _least_squares(joint - joint.mean(0), own_losses - own_losses.mean())[: len(mean)]
                through_mean = _least_squares(thetas - theta, (means - mean) @ slope)
                direction = direction + len(own) / len(rows) * through_mean
            pairs = ((thetas, theta), (means, mean))
            thetas, means = (torch.cat([earlier, latest[None]])[-self.memory :] for earlier, latest in pairs)
            history[index] = (thetas, means)
        self._history = tuple(history)
        return direction


def _least_squares(matrix: Tensor, target: Tensor) -> Tensor:
    """The pseudo-inverse times `target`, without directions a thousand times shorter than the longest."""
    precise = matrix.cpu().double()
    gram = precise.T @ precise
    gram.diagonal().add_(1e-6 * gram.trace() + 1e-30)
    return torch.linalg.solve(gram, precise.T @ target.cpu().double()).to(target)


class OracleGradient(Descent):
    """An oracle: the reparameterised performative gradient, which needs the true distribution map.

    No real learner has that map. This shows what knowing it would be worth to gradient descent.

    Args:
        oracle: a simulator's `estimate_risk(theta, n, generator)`, differentiable through the data.
            It is asked for one step's rows at each step.
        options: those of `RGD`.
    """

    is_oracle = True

    def __init__(
        self,
        loss: nn.Module,
        space: Space,
        *,
        oracle: Callable[[Tensor, int, torch.Generator], Tensor],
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
