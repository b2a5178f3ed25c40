"""The field's synthetic scenarios, whose optima and stable points are known in closed form."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchperf.core.devices import send
from torchperf.core.networks import linear
from torchperf.core.randomness import normal, stream
from torchperf.core.samples import Sample
from torchperf.environments.closed_form import ClosedForm, gaussians
from torchperf.errors import InputError, positive, probability, whole_number
from torchperf.losses import SquaredError
from torchperf.scenarios.scenario import Scenario
from torchperf.spaces import Ball, Box

_HORIZON, _ROWS = 200, 100
_TAIL = 7.0  # standard deviations that no draw exceeds, for the range of a loss


class _Linear(nn.Module):
    """Compute the loss sign · θ·z."""

    def __init__(self, start: Tensor, sign: float = 1.0) -> None:
        super().__init__()
        self.theta, self.sign = nn.Parameter(start), sign

    def forward(self, z: Tensor) -> Tensor:
        return self.sign * (z @ self.theta)


class _Cosine(nn.Module):
    """Compute the loss cos z, which depends on θ only through the data."""

    def __init__(self, start: Tensor) -> None:
        super().__init__()
        self.theta = nn.Parameter(start)

    def forward(self, z: Tensor) -> Tensor:
        return z[:, 0].cos() + 0 * self.theta


def _vector(*values: float) -> Tensor:
    return torch.tensor(values, dtype=torch.float32, device="cpu")


def _on_the_interval(
    means: Callable[[Tensor], Tensor], optimum: float, slope: float, start: float, *mixture: Any
) -> Scenario:
    """Build a scenario with the loss θ·z over θ in [−1, 1], whose means move at `slope` at most."""
    loss, (deviations, weights) = _Linear(_vector(start)), mixture or ((1.0,), (1.0,))

    def risk(theta: Tensor) -> Tensor:
        return theta * (theta.new_tensor(weights) @ means(theta))

    largest = max(float(means(_vector(end)).abs().max()) for end in (-1, 1))
    reach = largest + _TAIL * max(deviations)
    known = {"lipschitz": 1.0, "sensitivity": slope, "max_shift": slope, "risk_lipschitz": largest + slope}
    environment = ClosedForm(loss, gaussians(means, deviations, weights), risk, _vector(optimum))
    return Scenario(loss, Box(-1, 1), environment, _HORIZON, _ROWS, known | {"loss_range": (-reach, reach)})


def linear_mean(a0: float = 0.5, a1: float = 1.0, start: float = 0.9) -> Scenario:
    """Simulate z ~ N(a₀ + a₁θ, 1). The optimum is −a₀/(2a₁) and the stable point −a₀/a₁."""
    return _on_the_interval(lambda theta: (a0 + a1 * theta)[None], -a0 / (2 * positive("a1", a1)), a1, start)


def sqrt_mean(a0: float = 1.0, a1: float = 1.0, start: float = 0.9) -> Scenario:
    """Simulate z ~ N(√(a₀ + a₁θ), 1): optimum −2a₀/(3a₁), stable point −a₀/a₁ (Izzo et al. 2021).

    The root has no finite slope at 0. The ε that learners are told holds except in the last twentieth of
    the interval.
    """
    if a0 < positive("a1", a1):
        raise InputError(f"a0 must be at least a1, so that the mean exists on all of [-1, 1], not {a0:g}.")
    slope = a1 / 2 / math.sqrt(a0 - 0.9 * a1)
    return _on_the_interval(
        lambda theta: (a0 + a1 * theta).clamp_min(1e-12).sqrt()[None], -2 * a0 / (3 * a1), slope, start
    )


def mixture(weight: float = 0.5, start: float = 0.9) -> Scenario:
    """Simulate z ~ N(θ − 0.5, 1) with probability `weight`, else N(1 − 0.3θ, 0.5²) (Izzo et al. 2021)."""
    level, slope = 1 - 1.5 * probability("weight", weight), 1.3 * weight - 0.3  # of the overall mean
    optimum = -level / (2 * slope) if slope > 0 else -math.copysign(1, level)
    components = ((1.0, 0.5), (weight, 1 - weight))
    return _on_the_interval(
        lambda theta: torch.stack([theta - 0.5, 1 - 0.3 * theta]),
        optimum,
        0.3 + 0.7 * weight,
        start,
        *components,
    )


def cosine(a1: float = 1.0, start: float = 1.0) -> Scenario:
    """Simulate the loss cos z, z ~ N(a₁θ, 1), θ in [−5, 5]. Every model is stable; the optima are ±π/a₁."""
    loss, optimum = _Cosine(_vector(start)), _vector(math.pi / positive("a1", a1))
    draw = gaussians(lambda theta: a1 * theta[None])
    environment = ClosedForm(loss, draw, lambda theta: (a1 * theta).cos() / math.e**0.5, optimum)
    known = {"lipschitz": 1.0, "sensitivity": a1, "max_shift": a1, "risk_lipschitz": a1}
    return Scenario(loss, Box(-5, 5), environment, _HORIZON, _ROWS, known | {"loss_range": (-1.0, 1.0)})


def pricing(seed: int, dimension: int = 100, elasticity: float = 1.5) -> Scenario:
    """Simulate the loss −θ·z with demand z ~ N(μ₀ − εθ, I), for prices in [0, 5] (Izzo et al. 2021).

    μ₀ is uniform in [6, 7], and the start in the space. The optimum is μ₀/(2ε), the stable point μ₀/ε.
    """
    generator = stream(seed, "pricing")
    draws = torch.rand(2, whole_number("dimension", dimension), generator=generator, device="cpu")
    demand, loss = 6 + draws[0], _Linear(5 * draws[1], -1.0)

    def means(theta: Tensor) -> Tensor:
        return (demand.to(theta) - elasticity * theta)[None]

    optimum = demand / (2 * positive("elasticity", elasticity))
    environment = ClosedForm(loss, gaussians(means), lambda theta: -means(theta) @ theta, optimum)
    reach = 5 * dimension * max(7, 5 * elasticity) + 5 * _TAIL * math.sqrt(dimension)
    known = {
        "lipschitz": 5 * math.sqrt(dimension),
        "sensitivity": elasticity,
        "max_shift": elasticity,
        "risk_lipschitz": math.sqrt(dimension) * max(7, 10 * elasticity - 6),
        "loss_range": (-reach, reach),
    }
    return Scenario(loss, Box(0, 5), environment, _HORIZON, 500, known)


def regression(seed: int, dimension: int = 20, sensitivity: float = 1.0, noise: float = 1.0) -> Scenario:
    """Simulate least squares on y = β·x + μ·θ + noise, with ‖μ‖ = `sensitivity` (Miller et al. 2021).

    The features have variances from 0.2 to 1. β is a random vector of norm 2, and μ lies at 45° to it on
    average, so that the stable point β is well away from the optimum.
    """
    generator = stream(seed, "regression")
    draws = torch.randn(2, whole_number("dimension", dimension), generator=generator, device="cpu")
    truth, other = nn.functional.normalize(draws, dim=1)
    shift = positive("sensitivity", sensitivity, or_zero=True) * nn.functional.normalize(truth + other, dim=0)
    variances = torch.linspace(0.2, 1, dimension, device="cpu")
    model = linear(truth.new_zeros(1, dimension), None)
    loss, stable, noise = SquaredError(model), 2 * truth, positive("noise", noise, or_zero=True)

    def draw(theta: Tensor, n: int, generator: torch.Generator) -> Sample:
        x = normal((n, dimension), theta, generator) * send(variances.sqrt(), theta)
        return x, x @ send(stable, x) + send(shift, x) @ theta + noise * normal((n,), x, generator)

    def risk(theta: Tensor) -> Tensor:
        return (variances * (theta - stable).square()).sum() + (shift * theta).sum().square() + noise**2

    optimum = torch.linalg.solve(variances.diag() + shift.outer(shift), variances * stable)
    return Scenario(loss, Ball(4.0), ClosedForm(loss, draw, risk, optimum), _HORIZON, _ROWS, {"shifted": 1})
