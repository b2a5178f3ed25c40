"""Applicants who try again with other features after a rejection."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchperf.core.devices import Device, send
from torchperf.core.modes import in_plain_modes
from torchperf.core.randomness import stream
from torchperf.core.samples import Sample, resample
from torchperf.errors import InputError, whole_number
from torchperf.evaluation import DPR, get_theta
from torchperf.evaluation.checks.admission import admit, predictor_for
from torchperf.optim.fitting import training_rate
from torchperf.optim.multistart import MultiStart
from torchperf.responses.rows import feature_mask
from torchperf.spaces import Space

_DONORS = 8


class ResampleIfRejected:
    """Simulate the resample-if-rejected procedure of Mofakhami, Mitliagkas and Gidel (2023).

    With probability sigmoid(score(x)) + δ, at most 1, a row's movable features are redrawn from another row.
    The other arguments are those of `Strategic`.

    Args:
        features: the columns that are redrawn.
        delta: δ, the chance that even a certain acceptance is followed by a redraw.
        seed: fixes the eight others from which each row draws, so that the risk is an exact, short sum.
    """

    @in_plain_modes
    def __init__(
        self,
        loss: nn.Module,
        population: Sequence[Tensor],
        features: Sequence[int],
        *,
        delta: float = 0.1,
        seed: int = 0,
        device: Device = None,
    ) -> None:
        self._start, self._dpr = get_theta(loss, device=device), DPR(loss)
        self.population = admit(self._dpr, self._start, population, "The population")
        self._predictor = predictor_for(loss, self._start, self.population, "The population")
        if not isinstance(delta, int | float) or not 0 <= delta <= 1:
            raise InputError(f"delta must be a probability from 0 to 1, not {delta!r}.")
        x, self.delta = self.population[0], float(delta)
        offsets = torch.randint(
            1, max(2, len(x)), (len(x), _DONORS), generator=stream(seed, "donors"), device="cpu"
        )
        donors = send((torch.arange(len(x), device="cpu").unsqueeze(1) + offsets) % len(x), x)
        # (n, donors, features)
        self._redrawn = torch.where(feature_mask(features, x) > 0, x[donors], x.unsqueeze(1))
        self._optima: dict[Space, float] = {}

    @in_plain_modes
    def sample(self, theta: Tensor, n: int, generator: torch.Generator) -> Sample:
        self._dpr.check_thetas(theta[None])
        x, *rest, redrawn = resample((*self.population, self._redrawn), whole_number("n", n), generator)
        luck, choice = send(torch.rand(2, n, generator=generator, device=generator.device), x)
        other = redrawn[torch.arange(n, device=x.device), (choice * _DONORS).long()]
        again = luck < self._chance(theta.detach().to(x)[None], (x, *rest))[0]
        return torch.where(again.unsqueeze(1), other, x), *rest

    @in_plain_modes
    def risk(self, theta: Tensor) -> float:
        return float(self._risks(theta.detach().to(self._start)[None], (*self.population, self._redrawn)))

    def estimate_risk(
        self, theta: Tensor, n: int, generator: torch.Generator, model: Tensor | None = None
    ) -> Tensor:
        """Estimate PR(θ), or DPR(θ, model), on `n` rows, differentiably through the chance of a redraw."""
        rows = resample((*self.population, self._redrawn), n, generator)
        models = None if model is None else model.to(self._start)[None]
        return self._risks(theta.to(self._start)[None], rows, models=models).sum()

    def optimal_risk(self, space: Space) -> float:
        """Find the lowest risk in a space by a multi-start search with the true distribution map."""
        if space not in self._optima:
            search = MultiStart(
                steps=300, restarts=3, rate=training_rate(space, self._start, self._dpr.is_network)
            )
            rows, generator = (*self.population, self._redrawn), stream(0, "optimum")
            found = search.minimize(
                lambda thetas, z, _: self._risks(thetas, z), rows, space, self._start[None], generator
            )
            self._optima[space] = self.risk(found.theta)
        return self._optima[space]

    def settings(self) -> dict[str, Any]:
        return {"population": len(self._redrawn), "delta": self.delta}

    def _chance(self, thetas: Tensor, z: Sample) -> Tensor:
        score = self._predictor.score(thetas, z[2:])(z[0].expand(len(thetas), -1, -1))
        return (score.sigmoid() + self.delta).clamp_max(1)

    def _risks(self, thetas: Tensor, z: Sample, *, models: Tensor | None = None) -> Tensor:
        (x, *rest, redrawn), models = z, thetas if models is None else models
        repeated = (redrawn.flatten(0, 1), *(part.repeat_interleave(_DONORS, 0) for part in rest))
        again = self._dpr.rows(models, repeated).unflatten(1, (-1, _DONORS)).mean(2)
        return self._dpr.rows(models, (x, *rest)).lerp(again, self._chance(thetas, z[:-1])).mean(1)
