"""A table of agents who best-respond to the deployed model."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchperf.core.devices import Device
from torchperf.core.randomness import stream
from torchperf.core.samples import Sample, own_sample, resample
from torchperf.errors import InputError, whole_number
from torchperf.evaluation import DPR, Predictor, get_theta
from torchperf.losses import accuracy
from torchperf.optim.fitting import training_rate
from torchperf.optim.multistart import MultiStart
from torchperf.responses.rows import Preference, check_preference, check_table, minimised
from torchperf.responses.solver import best_response
from torchperf.spaces import Space

_ROWS_AT_ONCE = 16384


class Strategic:
    """Each row of `population` is an agent, who moves its features x₀ to minimise

        score(x) + ½ Σ_j (x_j − x₀_j)² / b_j.

    Args:
        loss: holds the predictor whose score agents respond to, and defines the risk.
        population: (x, y), sampled with replacement. Labels never change.
        mobility: b, the inverse of the cost: a number, (features,) or (rows, features). Zero is immutable.
        gamers: who games. Everyone if None, else a label value or a (rows,) boolean mask.
        wants: whether agents prefer a "low" or a "high" score.
        effort: maps each agent's score before moving to a factor on its mobility.
    """

    def __init__(
        self,
        loss: nn.Module,
        population: Sequence[Tensor],
        mobility: Tensor | Sequence[float] | float,
        *,
        gamers: Tensor | float | None = None,
        wants: Preference = "low",
        effort: Callable[[Tensor], Tensor] | None = None,
        device: Device = None,
    ) -> None:
        self._start = get_theta(loss, device=device)
        self._loss, self._dpr, self._predictor = loss, DPR(loss), Predictor(loss)
        self.population = own_sample(population, self._start, "The population")
        check_table(self.population, "The population")
        self._dpr.check_losses(self._start, self.population)
        x, y = self.population[:2]
        self._mobility = _mobility(mobility, x) * _who(gamers, y).unsqueeze(1)
        self._wants, self._effort = check_preference(wants), effort
        self._last: tuple[Tensor, Sample] | None = None
        self._optima: dict[Space, float] = {}

    def respond(self, theta: Tensor) -> Sample:
        """The whole population once it has responded to one (d,) model."""
        self._dpr.check_thetas(theta[None])
        theta = theta.detach().to(self._start)
        if self._last is None or not torch.equal(self._last[0], theta):
            x, *rest = self.population
            movers = self._mobility.any(1).nonzero()[:, 0]
            moved = x.clone()
            with torch.no_grad():
                for rows in movers.split(_ROWS_AT_ONCE) if len(movers) else ():
                    moved[rows] = self._move(theta[None], x[rows], self._mobility[rows])[0]
            self._last = (theta.clone(), (moved, *rest))
        return self._last[1]

    def sample(self, theta: Tensor, n: int, generator: torch.Generator) -> Sample:
        return resample(self.respond(theta), whole_number("n", n), generator)

    def risk(self, theta: Tensor) -> float:
        """PR(θ), exactly, on the population."""
        return float(self._dpr(theta.detach().to(self._start)[None], [self.respond(theta)]))

    def estimate_risk(self, theta: Tensor, n: int, generator: torch.Generator) -> Tensor:
        """PR(θ) on `n` rows, differentiable through the data too."""
        agents = resample((*self.population, self._mobility), n, generator)
        return self._risks(theta.to(self._start)[None], agents, MultiStart.agent_steps).sum()

    def optimal_risk(self, space: Space) -> float:
        """The lowest risk that a multi-start search with the true response finds."""
        if space not in self._optima:
            self._optima[space] = self.risk(self.optimum(space))
        return self._optima[space]

    def optimum(
        self,
        space: Space,
        *,
        starts: Tensor | None = None,
        restarts: int = 6,
        steps: int = 300,
        seed: int = 0,
    ) -> Tensor:
        """(d,) the best model found from random restarts and `starts` (K, d), or else the starting model."""
        starts = self._start[None] if starts is None else starts
        search = MultiStart(steps=steps, restarts=restarts, rate=training_rate(space, self._start))
        agents = (*self.population, self._mobility)
        return search.minimize(self._risks, agents, space, starts, stream(seed, "optimum")).theta

    def metrics(self, theta: Tensor) -> dict[str, float]:
        """How far the population moves under a model, and what that does to a classifier's accuracy."""
        (x, y, *_), moved = self.population, self.respond(theta)[0]
        metrics = {"shift/true_distance": float((moved - x).norm(dim=1).mean())}
        score = self._predictor.score(theta.detach().to(x))
        for name, rows in (("before", x), ("after", moved)):
            if (share := accuracy(self._loss, score.outputs(rows), y)) is not None:
                metrics[f"accuracy/{name}_gaming"] = share
        return metrics

    def settings(self) -> dict[str, Any]:
        movers = self._mobility.any(1)
        return {"population": len(movers), "gamers": int(movers.sum()), "wants": self._wants}

    def _risks(self, thetas: Tensor, agents: Sample, steps: int | None) -> Tensor:
        moved = self._move(thetas, agents[0], agents[-1], steps)
        return self._dpr.rows(thetas, (moved, *agents[1:-1]), own_x=True).mean(1)

    def _move(self, thetas: Tensor, x: Tensor, mobility: Tensor, steps: int | None = None) -> Tensor:
        score, origin = self._predictor.score(thetas), x.expand(len(thetas), -1, -1)
        if self._effort is not None:
            mobility = mobility * self._effort(score(origin)).unsqueeze(-1)
        return best_response(minimised(score, self._wants), origin, mobility, steps=steps)


def _mobility(mobility: Tensor | Sequence[float] | float, x: Tensor) -> Tensor:
    values = torch.as_tensor(mobility, dtype=x.dtype, device=x.device).detach()
    if values.shape not in ((), x.shape[1:], x.shape):
        raise InputError(
            f"mobility must be a number or have shape ({x.shape[1]},) or {tuple(x.shape)}, "
            f"not {tuple(values.shape)}."
        )
    if not (values.isfinite() & (values >= 0)).all():
        raise InputError("mobility must be finite and not negative; zero makes a feature immutable.")
    return values.expand_as(x)


def _who(gamers: Tensor | float | None, y: Tensor) -> Tensor:
    if gamers is None:
        return y.new_ones(len(y), dtype=torch.bool)
    if isinstance(gamers, Tensor) and gamers.ndim > 0:
        if gamers.dtype != torch.bool or gamers.shape != (len(y),):
            raise InputError(f"As a mask, gamers must be boolean with shape ({len(y)},).")
        return gamers.to(y.device)
    if isinstance(gamers, str) or not (mask := (y == gamers).reshape(len(y), -1).all(1)).any():
        raise InputError(f"gamers is {gamers!r}, but no row of the population has that label.")
    return mask
