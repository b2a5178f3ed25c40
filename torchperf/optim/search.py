"""Batched multi-start projected gradient search: the one optimiser that every learner shares."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchperf.core.randomness import normal
from torchperf.errors import TorchperfWarning, positive, warn, whole_number
from torchperf.optim.adam import adam_for
from torchperf.spaces import Space

_WARM_UP = 20  # the warm-up takes one in this many steps
_AT_REST = 1e-2  # the drift below which a search has converged
_NEIGHBOUR_STEP = 0.2  # the median move to a neighbour, as a share of the space's scale

Objective = Callable[[Tensor], Tensor]
"""(K, d) -> (K,), differentiable. Value k depends on row k alone."""


@dataclass(frozen=True)
class SearchResult:
    """Hold the (K, d) `thetas` at which the starts ended, in their order, and their (K,) `values`."""

    thetas: Tensor  # (K, d)
    values: Tensor  # (K,)
    start_values: Tensor  # (K,)
    drift: Tensor  # (K,) distance covered in the last tenth of the steps, in units of the space's size
    broken: Tensor | int = 0  # the steps at which a finite value had a gradient that was not

    def warn_if_broken(self) -> "SearchResult":
        if self.broken:
            warn(
                "The gradient of the loss was NaN or infinite where the loss was finite, and those weights "
                "stood still. Look for a square root or a norm of 0, or a NaN that `torch.where` hides.",
                TorchperfWarning,
            )
        return self

    @property
    def theta(self) -> Tensor:
        """The (d,) best model."""
        return self.thetas[self.values.argmin()]

    @property
    def value(self) -> Tensor:
        """The objective there."""
        return self.values.min()

    @property
    def converged(self) -> bool:
        """Whether the best start had come to rest. That says nothing of minima no start found."""
        return bool(self.drift[self.values.argmin()] < _AT_REST)

    def metrics(self) -> dict[str, float]:
        return {
            "search/improvement": float(self.start_values.min() - self.value),
            "search/final_drift": float(self.drift[self.values.argmin()]),
        }


@dataclass(frozen=True)
class Search:
    """Minimise by projected Adam from several starts at once. It finds local minima.

    Args:
        steps: the length of each descent, over which the step size decays to zero.
        restarts: how many of the best candidates are descended from.
        candidates: the points, spread over the space, that are scored.
        rate: the first step, as a share of the space's scale.
        rotate: speeds up badly conditioned objectives, such as a small network's, over a `Ball` of up to 512
            dimensions. Elsewhere it has no effect.
        neighbours: how many are descended from, of as many candidates near the starts.
    """

    steps: int = 100
    restarts: int = 8
    candidates: int = 256
    rate: float = 0.05
    rotate: bool = False
    neighbours: int = 0

    def __post_init__(self) -> None:
        whole_number("steps", self.steps)
        whole_number("restarts", self.restarts, 0)
        whole_number("neighbours", self.neighbours, 0)
        whole_number("candidates", self.candidates, max(self.restarts, self.neighbours))
        positive("rate", self.rate)

    def minimize(
        self, objective: Objective, space: Space, starts: Tensor, generator: torch.Generator
    ) -> SearchResult:
        """Minimise an `objective` from (K, d) models to (K,) values over a `space`.

        It descends from `starts`, (d,) or (K, d), and from the best candidates that the `generator` gives.
        """
        starts = torch.atleast_2d(starts)

        def best(points: Tensor, count: int) -> Tensor:
            with torch.no_grad():
                return points[_values_at(objective, points).topk(count, largest=False).indices]

        chosen = [starts]
        if self.restarts:
            chosen.append(best(space.sample(self.candidates, starts[0], generator), self.restarts))
        if self.neighbours:
            chosen.append(best(_nearby(space, starts, self.candidates, generator), self.neighbours))
        return self.descend(objective, space, torch.cat(chosen))

    def descend(
        self,
        objective: Objective,
        space: Space,
        starts: Tensor,
        *,
        estimate: Objective | None = None,
        finish: Callable[[Tensor], Tensor] | None = None,
    ) -> SearchResult:
        """Descend from each of the (K, d) starts. None ends worse than it began.

        With `estimate`, a cheap noisy version of the objective such as a minibatch mean, the steps follow
        that, and the objective only judges where they started and ended. `finish` may improve the
        (K, d) ends before they are judged.
        """
        thetas = best = space.project(starts.detach())
        scale = space.scale(thetas[0])
        with torch.no_grad():
            start_values = lowest = _values_at(objective, thetas)
        adam, landmark = adam_for(space, thetas, self.rotate), thetas
        broken: Tensor | int = 0
        for step in range(1, self.steps + 1):
            values, gradient = _differentiated(estimate or objective, thetas)
            broken = broken + (values.isfinite() > gradient.sum(1).isfinite()).any()
            gradient = gradient.nan_to_num(0.0, 0.0, 0.0)
            if estimate is None:
                best, lowest = _keep_better(best, lowest, thetas, values)
            thetas = adam.step(thetas, gradient, self.rate * schedule(step, self.steps))
            if step == self.steps * 9 // 10:
                landmark = thetas
        with torch.no_grad():
            ends = finish(thetas) if finish else thetas
            best, lowest = _keep_better(best, lowest, ends, _values_at(objective, ends))
        drift = (thetas - landmark).norm(dim=-1) / scale.norm().clamp_min(1e-12)
        return SearchResult(best, lowest, start_values, drift, broken)


def schedule(step: int, steps: int) -> float:
    """Scale the rate by a short warm-up, which spares a good start Adam's blind first steps, and a cosine."""
    return min(1.0, step / (1 + steps / _WARM_UP)) * math.cos(math.pi / 2 * (step - 1) / steps) ** 2


def _nearby(space: Space, starts: Tensor, n: int, generator: torch.Generator) -> Tensor:
    """Perturb a few coordinates of the starts, near and far, since better basins tend to be next door."""
    centres = starts[torch.arange(n, device=starts.device) % len(starts)]
    size, choice, move = (normal(tuple(centres.shape), centres, generator) for _ in range(3))
    chosen = (choice > 1) | (choice == choice.amax(1, keepdim=True))
    offsets = chosen * _NEIGHBOUR_STEP * size[:, :1].exp() * space.scale(centres[0]) * move
    return space.project(centres + offsets)


def value_and_gradient(objective: Objective, thetas: Tensor) -> tuple[Tensor, Tensor]:
    values, gradient = _differentiated(objective, thetas)
    return values, gradient.nan_to_num(0.0, 0.0, 0.0)


def _differentiated(objective: Objective, thetas: Tensor) -> tuple[Tensor, Tensor]:
    with torch.enable_grad():
        thetas = thetas.detach().requires_grad_()
        values = objective(thetas).to(thetas.device)
        if not values.requires_grad:
            return values, torch.zeros_like(thetas)
        (gradient,) = torch.autograd.grad(values.sum(), thetas, materialize_grads=True)
    return values.detach(), gradient


def _keep_better(best: Tensor, lowest: Tensor, thetas: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    better = values < lowest
    return torch.where(better.unsqueeze(-1), thetas, best), torch.where(better, values, lowest)


def _values_at(objective: Objective, thetas: Tensor) -> Tensor:
    """Evaluate it, on whichever device it likes, and take NaN for the worst of values."""
    values = objective(thetas).to(thetas.device)
    return torch.where(values.isnan(), math.inf, values)
