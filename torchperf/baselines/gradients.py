"""Descent on the performative risk itself, by estimates of its gradient from the rows alone."""

from typing import Any

import torch
from torch import Tensor, nn

from torchperf.baselines.descent import Descent
from torchperf.core.randomness import normal
from torchperf.core.samples import Sample, take
from torchperf.errors import positive, probability, whole_number
from torchperf.learners.shift.risk import ShiftedRisk
from torchperf.optim.search import value_and_gradient
from torchperf.responses.rows import distinct_labels, group_of
from torchperf.spaces import Space

_BASELINE_RATE = 0.3  # of DFO's running mean of the loss, which has to keep up as the model improves


class DFO(Descent):
    """Run derivative-free optimisation (Flaxman, Kalai and McMahan 2005), from one perturbed model per step.

    It deploys θ + δu for a random unit vector u, and steps along d/δ · (mean loss) · u. A running mean of
    earlier losses is subtracted, which leaves the estimate unbiased and makes it far less noisy.

    Args:
        perturbation: δ, as a share of the radius of the largest ball inside the space.
        options: those of `RGD`, but `step_size` is 0.05 by default.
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
    """Run performative gradient descent (Izzo, Ying and Zou 2021), for Gaussian data whose mean follows θ.

    It adds to the plain gradient the mean of loss · ∇ log density, with the derivative of the mean in θ from
    finite differences between deployments. Unlike the paper's, it estimates the covariance from each batch,
    and fits one Gaussian to each class, a mixture too. Its first step is a plain gradient step.

    Args:
        memory: H, the earlier deployments that the differences reach back to.
        shifted: the part of a sample that moves.
        options: those of `RGD`, but `step_size` is 0.1 by default.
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
        group, history = group_of(z[1] if self._labels else rows, self._labels), list(self._history)
        for index, earlier in enumerate(self._history):
            own = take(z, (group == index).nonzero()[:, 0])
            if len(own[0]) == 0:
                continue
            pairs = zip(earlier, (theta, self._shifted.moving(own).mean(0)), strict=True)
            thetas, means = (torch.cat([past, latest[None]]) for past, latest in pairs)
            if len(thetas) > 1 and len(own[0]) > 1:
                direction = direction + len(own[0]) / len(rows) * self._through_mean(thetas, means, own)
            history[index] = (thetas[-self.memory :], means[-self.memory :])
        self._history = tuple(history)
        return direction

    @torch.no_grad()
    def _through_mean(self, thetas: Tensor, means: Tensor, z: Sample) -> Tensor:
        """Estimate the gradient due to the shift of one class's mean. `z` was seen under `thetas[-1]`."""
        values, losses = self._shifted.values(z), self._dpr.rows(thetas[-1:], z)[0]
        # The least-squares slope of the loss in a whole row is the mean of loss · Σ⁻¹(row − mean).
        slope = _least_squares(values - values.mean(0), losses - losses.mean())[: means.shape[1]]
        return _least_squares(thetas[:-1] - thetas[-1], (means[:-1] - means[-1]) @ slope)


class LearnedPerfGD(PerfGD):
    """Run reparameterised PerfGD with a learned distribution map (Cyffers et al. 2024).

    Each class is taken to move by a linear function of θ, which a ridge regression fits to the means of its
    batches. The gradient of the loss in the rows is carried back through that function.

    Args:
        ridge: the penalty of that regression.
        options: those of `PerfGD`.
    """

    def __init__(
        self, loss: nn.Module, space: Space, *, ridge: float = 0.01, shifted: int = 0, **options: Any
    ) -> None:
        super().__init__(loss, space, shifted=shifted, **options)
        self.ridge = positive("ridge", ridge, or_zero=True)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"ridge": self.ridge}

    def _through_mean(self, thetas: Tensor, means: Tensor, z: Sample) -> Tensor:
        _, slope = value_and_gradient(lambda shifts: self._shifted(thetas[-1:], z, shifts), 0 * means[-1:])
        return _least_squares(thetas - thetas.mean(0), (means - means.mean(0)) @ slope[0], self.ridge)


def _least_squares(matrix: Tensor, target: Tensor, ridge: float = 0.0) -> Tensor:
    """Solve ridge least squares, damping directions a thousand times shorter than the longest."""
    precise = matrix.cpu().double()
    gram = precise.T @ precise
    gram.diagonal().add_(ridge + 1e-6 * gram.trace() + 1e-30)
    return torch.linalg.solve(gram, precise.T @ target.cpu().double()).to(target)
