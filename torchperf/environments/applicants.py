"""A finite table of people who respond to a predictor, so that the performative risk is an exact sum."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchperf.core.devices import Device
from torchperf.core.modes import in_plain_modes
from torchperf.core.randomness import stream
from torchperf.core.samples import Sample, concatenate, resample, take
from torchperf.errors import InputError, whole_number
from torchperf.evaluation import DPR, get_theta
from torchperf.evaluation.checks.admission import admit, predictor_for
from torchperf.evaluation.shapes import flat_rows, shape_of, shaped, taking_flat
from torchperf.losses import accuracy
from torchperf.optim.fitting import training_rate
from torchperf.optim.levels import Level
from torchperf.optim.multistart import MultiStart
from torchperf.responses.rows import Preference, check_preference, rows_at_once
from torchperf.spaces import Space


class Applicants(ABC):
    """Simulate a finite population. A subclass says how *people*, rows with `_traits` appended, respond."""

    _traits: Sample

    @in_plain_modes
    def __init__(
        self, loss: nn.Module, population: Sequence[Tensor], wants: Preference, device: Device
    ) -> None:
        self._start, self._shape = get_theta(loss, device=device), shape_of(population)
        loss = taking_flat(loss, self._shape)
        population = flat_rows(population, self._shape, "The population")
        self._loss, self._dpr = loss, DPR(loss)
        self.population = admit(self._dpr, self._start, population, "The population")
        self._predictor = predictor_for(loss, self._start, self.population, "The population")
        self._wants = check_preference(wants)
        self._last: tuple[Tensor, Sample] | None = None
        self._optima: dict[Space, float] = {}

    def respond(self, theta: Tensor) -> Sample:
        """Give the whole population once it has responded to a (d,) `theta`."""
        x, *rest = self._responded(theta)
        return shaped(x, self._shape), *rest

    @in_plain_modes
    @torch.no_grad()
    def _responded(self, theta: Tensor) -> Sample:
        self._dpr.check_thetas(theta[None])
        theta = theta.detach().to(self._start)
        if self._last is None or not torch.equal(self._last[0], theta):
            parts = zip(*(part.split(rows_at_once(self.population[0])) for part in self._people), strict=True)
            self._last = (theta.clone(), concatenate([self._respond(theta, people) for people in parts]))
        return self._last[1]

    def sample(self, theta: Tensor, n: int, generator: torch.Generator) -> Sample:
        """Draw `n` rows that have responded to `theta`, with replacement, from a `generator`."""
        return resample(self.respond(theta), whole_number("n", n), generator)

    @in_plain_modes
    @torch.no_grad()
    def draw(self, theta: Tensor, n: int, generator: torch.Generator) -> Sample:
        """Draw `n` rows and let only those respond, which beats `sample` where no `risk` is asked for."""
        x, *rest = self._respond(
            theta.to(self._start), resample(self._people, whole_number("n", n), generator)
        )
        return shaped(x, self._shape), *rest

    def risk(self, theta: Tensor) -> float:
        """Compute the performative risk of `theta`, exactly, on the population."""
        return float(self._dpr(theta.detach().to(self._start)[None], [self.respond(theta)]))

    def estimate_risk(
        self, theta: Tensor, n: int, generator: torch.Generator, model: Tensor | None = None
    ) -> Tensor:
        """Estimate PR(`theta`), or DPR(theta, `model`), differentiably, on `n` rows from a `generator`."""
        agents = resample(self._people, n, generator)
        models = None if model is None else model.to(self._start)[None]
        return self._risks(theta.to(self._start)[None], agents, MultiStart.agent_steps, models).sum()

    def optimal_risk(self, space: Space) -> float:
        """Search a `space` for the lowest risk, with the true response. The minimum may be lower."""
        if space not in self._optima:
            self._optima[space] = self.risk(self.optimum(space))
        return self._optima[space]

    @in_plain_modes
    def optimum(
        self,
        space: Space,
        *,
        starts: Tensor | None = None,
        restarts: int = 6,
        steps: int = 300,
        seed: int = 0,
    ) -> Tensor:
        """Search for the (d,) optimum from random restarts and (K, d) `starts`, or the starting model."""
        starts = self._start[None] if starts is None else starts
        rate = training_rate(space, self._start, self._dpr.is_network)
        level = Level.of(self._loss, self._predictor, self._start, self.population)
        search = MultiStart(steps=steps, restarts=restarts, rate=rate, level=level)
        return search.minimize(self._risks, self._people, space, starts, stream(seed, "optimum")).theta

    def metrics(self, theta: Tensor) -> dict[str, float]:
        """Measure how far the population moves under a model, and the accuracy before and after gaming."""
        (x, y, *rest), moved = self.population, self._responded(theta)[0]
        metrics = {"shift/true_distance": float((moved - x).norm(dim=1).mean())}
        score = self._predictor.score(theta.detach().to(x), rest)
        for name, rows in (("before", x), ("after", moved)):
            if (share := accuracy(self._loss, score.outputs(rows), y)) is not None:
                metrics[f"accuracy/{name}_gaming"] = share
        return metrics

    def settings(self) -> dict[str, Any]:
        return {"population": len(self._gamers), "gamers": int(self._gamers.sum()), "wants": self._wants}

    def some(self, people: Tensor | slice) -> Self:
        """Restrict a copy of the environment to these people, who keep their response parameters."""
        part = copy.copy(self)
        part.population, part._traits = take(self.population, people), take(self._traits, people)
        part._last, part._optima = None, {}
        return part

    @property
    def _gamers(self) -> Tensor:
        """The (n,) mask of those who can move at all. By default the first trait is a mobility."""
        return self._traits[0].any(1)

    def _exact_risks(self, thetas: Tensor, people: Sample, models: Tensor) -> Tensor:
        pairs = zip(models[:, None], thetas, strict=True)
        return torch.cat([self._dpr(model, [self._respond(theta, people)])[0] for model, theta in pairs])

    @property
    def _people(self) -> Sample:
        return *self.population, *self._traits

    @abstractmethod
    def _respond(self, theta: Tensor, people: Sample) -> Sample:
        """Compute the rows of these people once they have responded to one (d,) model."""

    @abstractmethod
    def _risks(
        self, thetas: Tensor, people: Sample, steps: int | None, models: Tensor | None = None
    ) -> Tensor:
        """Compute the (K,) risks on these people. Given `steps`, they are approximate and differentiable.

        With `models`, they still respond to `thetas`, but those are the ones scored.
        """


def each_mobility(
    mobility: Tensor | Sequence[float] | float, gamers: Tensor | float | None, z: Sample
) -> Tensor:
    """Broadcast `mobility` to (n, features), with zeros for the rows that are not among the `gamers`."""
    x, y = z[:2]
    values = torch.as_tensor(mobility, dtype=x.dtype, device=x.device).detach()
    values = values.flatten() if values.ndim > 1 and values.numel() == x.shape[1] else values  # of an image
    if values.shape not in ((), x.shape[1:], x.shape):
        raise InputError(
            f"mobility must be a number or have shape ({x.shape[1]},) or {tuple(x.shape)}, "
            f"not {tuple(values.shape)}."
        )
    if not (values.isfinite() & (values >= 0)).all():
        raise InputError("mobility must be finite and not negative; zero makes a feature immutable.")
    return values.expand_as(x) * who_games(gamers, y).unsqueeze(1)


def who_games(gamers: Tensor | float | None, y: Tensor) -> Tensor:
    """Build the (n,) mask of those who game, from a label, a mask, or None for everyone."""
    if gamers is None:
        return y.new_ones(len(y), dtype=torch.bool)
    if isinstance(gamers, Tensor) and gamers.ndim > 0:
        if gamers.dtype != torch.bool or gamers.shape != (len(y),):
            raise InputError(f"As a mask, gamers must be boolean with shape ({len(y)},).")
        return gamers.to(y.device)
    if isinstance(gamers, str) or not (mask := (y == gamers).reshape(len(y), -1).all(1)).any():
        raise InputError(f"gamers is {gamers!r}, but no row of the population has that label.")
    return mask
