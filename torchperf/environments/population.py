"""People who are not the learner's model of them."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchperf.core.devices import Device, send
from torchperf.core.randomness import normal, stream
from torchperf.core.samples import Sample
from torchperf.environments.applicants import Applicants, each_mobility
from torchperf.environments.moves import climb, reach, slope
from torchperf.errors import InputError, optional, positive, real_number
from torchperf.evaluation import Score
from torchperf.responses.rows import Preference, feature_mask, minimised

_MARGIN = 0.1  # by which those who clear the cutoff do so
_LARGEST_GAIN = 2.0  # what acceptance is worth to each is uniform up to this
_SWITCH_COST = 0.1  # of another category, in units of the score
_IMPROVEMENT = 0.3  # the rate at which label 1 is shed, per unit of movement that really helps
_SOFTNESS = 0.1  # in the search for the optimum, the width over which a yes or no is smoothed


class Population(Applicants):
    """Simulate `Strategic`'s agents with other behaviours, which combine. `seed` fixes each person's.

    Args:
        idle: the share who never game.
        dispersion: σ of a lognormal factor on each person's mobility.
        cutoff: a score. Only those on its wrong side move: the cheapest way to 0.1 past it, if that costs
            less than their gain, which is uniform on (0, 2).
        rumour: rows x. Everyone moves by their mobility times the mean gradient over these.
        legal: maps the rows before and after moving to the rows that can really be entered.
        category: the columns of one categorical feature. Those rejected at a score of 0 may first switch it
            to any value in the population, at a cost of 0.1.
        improving: columns in which moving towards label 0's mean by δ in all turns label 1 into 0 with
            probability 1 − exp(−0.3 δ).
    """

    def __init__(
        self,
        loss: nn.Module,
        population: Sequence[Tensor],
        mobility: Tensor | Sequence[float] | float,
        *,
        gamers: Tensor | float | None = None,
        wants: Preference = "low",
        idle: float = 0.0,
        dispersion: float = 0.0,
        cutoff: float | None = None,
        rumour: Tensor | None = None,
        legal: Callable[[Tensor, Tensor], Tensor] | None = None,
        category: Sequence[int] = (),
        improving: Sequence[int] = (),
        seed: int = 0,
        device: Device = None,
    ) -> None:
        super().__init__(loss, population, wants, device)
        (x, y), generator = self.population[:2], stream(seed, "people")
        if positive("idle", idle, or_zero=True) > 1:
            raise InputError(f"idle is a share from 0 to 1, not {idle!r}.")
        if rumour is not None and (cutoff is not None or getattr(rumour, "shape", ())[1:] != x.shape[1:]):
            raise InputError(f"rumour takes a tensor of rows of {x.shape[1]} features, and no cutoff.")
        if len(improving) and (y.ndim > 1 or not ((y == 0) | (y == 1)).all()):
            raise InputError("improving needs one label, 0 or 1, for each row.")
        willing, gain, luck = send(torch.rand(3, len(x), generator=generator, device="cpu"), x)
        effort = (positive("dispersion", dispersion, or_zero=True) * normal((len(x),), x, generator)).exp()
        ease = each_mobility(mobility, gamers, self.population) * (effort * (willing >= idle)).unsqueeze(1)
        self._traits = (ease, _LARGEST_GAIN * gain, luck)
        self._cutoff, self._legal = optional(real_number, "cutoff", cutoff), legal
        self._rumour = None if rumour is None else send(rumour.detach(), x)
        self._category = feature_mask(category, x) > 0
        self._categories = (x * self._category).cpu().unique(dim=0).to(x) if len(category) else None
        self._helps = None
        if len(improving):
            self._helps = feature_mask(improving, x) * ((y.to(x).mean() - y.to(x)) @ x).sign()

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"cutoff": self._cutoff, "rumour": self._rumour is not None}

    def _respond(self, theta: Tensor, people: Sample) -> Sample:
        origin, y, *rest, _, _, luck = people
        x, *chance = (part[0] for part in self._outcomes(theta[None], people, None))
        x = torch.where(chance[0].unsqueeze(1) > 0.5, x, origin) if chance else x
        return x, y if self._helps is None else y * (luck < self._keeps_label(origin, x)), *rest

    def _risks(
        self, thetas: Tensor, people: Sample, steps: int | None, models: Tensor | None = None
    ) -> Tensor:
        models = thetas if models is None else models
        if steps is None:
            return self._exact_risks(thetas, people, models)
        origin, y, *rest, _, _, _ = people
        x, *chance = self._outcomes(thetas, people, steps)
        losses = self._dpr.rows(models, (x, y, *rest), own_x=True)
        if self._helps is not None:
            improved = self._dpr.rows(models, (x, torch.zeros_like(y), *rest), own_x=True)
            losses = improved.lerp(losses, self._keeps_label(origin, x))
        if chance:
            losses = self._dpr.rows(models, (origin, y, *rest)).lerp(losses, *chance)
        return losses.mean(1)

    def _outcomes(self, thetas: Tensor, people: Sample, steps: int | None) -> tuple[Tensor, ...]:
        """Find the (K, n, features) moved rows and, with a cutoff, the (K, n) smoothed chance of moving."""
        origin, (mobility, gain, _) = people[0].expand(len(thetas), -1, -1), people[-3:]
        score, chance = minimised(self._predictor.score(thetas, people[2:-3]), self._wants), []
        start = origin if self._categories is None else self._switch(score, origin, mobility.any(1))
        if self._rumour is not None:
            crowd = score.at(torch.arange(len(self._rumour), device=start.device))
            x = start - mobility * slope(crowd, self._rumour.expand(len(thetas), -1, -1))[1].mean(1, True)
        elif self._cutoff is not None:
            cutoff = self._cutoff if self._wants == "low" else -self._cutoff
            x, cost = reach(score, start, mobility, cutoff - _MARGIN)
            worth = (gain.log() - cost.clamp(1e-12, 1e12).log()) / _SOFTNESS
            chance = [worth.sigmoid() * (score(start) > cutoff)]
        else:
            x = climb(score, start, mobility, steps)
        return self._legal(origin, x) if self._legal else x, *chance

    @torch.no_grad()
    def _switch(self, score: Score, x: Tensor, willing: Tensor) -> Tensor:
        assert self._categories is not None
        lowest = torch.where(willing & ((own := score(x)) > 0), own - _SWITCH_COST, -math.inf)
        for category in self._categories:
            values = score(other := torch.where(self._category, category, x))
            x, lowest = torch.where((values < lowest).unsqueeze(-1), other, x), lowest.minimum(values)
        return x

    def _keeps_label(self, origin: Tensor, x: Tensor) -> Tensor:
        assert self._helps is not None
        return (-_IMPROVEMENT * ((x - origin) @ self._helps).clamp_min(0)).exp()
