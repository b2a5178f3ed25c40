"""People whose outcomes, or whether they come at all, follow the deployed model."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import one_hot

from torchperf.core.devices import Device, send
from torchperf.core.modes import in_plain_modes
from torchperf.core.samples import Sample, take
from torchperf.environments.strategic import Strategic
from torchperf.errors import InputError, optional, positive, whole_number
from torchperf.evaluation.predictor import log_odds
from torchperf.evaluation.shapes import shaped

_RAMP = 3.0  # the width in the score over which an effect rises from nothing to its full size, around 0


class Swayed(Strategic):
    """Simulate outcomes and participation that follow the score.

    Each effect is a chance at the highest scores, and falls evenly to nothing at the lowest. They combine.
    The other arguments and the methods are those of `Strategic`.

    Args:
        population: (x, y) as they are where no model is deployed. The labels are 0 and 1, or with
            `temperature` alone any classes.
        treated: the chance that label 1 is averted.
        fulfilling: the chance that label 0 turns into 1.
        leaving: the chance that someone whose label is 0 stays away.
        temperature: τ, if the labels' shares are softmax(−the accuracy on each / τ) (Demirel et al. 2024).
        mobility: above 0, people also game. They do that first.
    """

    def __init__(
        self,
        loss: nn.Module,
        population: Sequence[Tensor],
        *,
        treated: float = 0.0,
        fulfilling: float = 0.0,
        leaving: float = 0.0,
        temperature: float | None = None,
        mobility: Tensor | Sequence[float] | float = 0.0,
        device: Device = None,
    ) -> None:
        super().__init__(loss, population, mobility, device=device)
        self._effects = {"treated": treated, "fulfilling": fulfilling, "leaving": leaving}
        if any(positive(name, size, or_zero=True) > 1 for name, size in self._effects.items()):
            raise InputError("treated, fulfilling and leaving are chances, so none can be above 1.")
        self._temperature, y = optional(positive, "temperature", temperature), self.population[1]
        self._classes = max(2, int(y.max()) + 1)
        if (
            y[0].numel() > 1
            or (y != y.long().abs()).any()
            or (self._classes > 2 and any(self._effects.values()))
        ):
            raise InputError("The labels must be 0 and 1, or with temperature alone any classes from 0.")

    @in_plain_modes
    @torch.no_grad()
    def sample(self, theta: Tensor, n: int, generator: torch.Generator) -> Sample:
        x, y, *rest = z = self._responded(theta)
        weights = self._weights(theta.to(x)[None], z)[0].cpu().double().flatten()
        drawn = torch.multinomial(weights, whole_number("n", n), replacement=True, generator=generator)
        x, y, *rest = take(z, drawn // self._classes)
        return shaped(x, self._shape), send(drawn % self._classes, x).to(y).view_as(y), *rest

    def draw(self, theta: Tensor, n: int, generator: torch.Generator) -> Sample:
        return self.sample(theta, n, generator)

    @in_plain_modes
    @torch.no_grad()
    def risk(self, theta: Tensor) -> float:
        thetas = theta.to(self._start)[None]
        return float(self._mean_loss(thetas, thetas, self._responded(theta)))

    @torch.no_grad()
    def metrics(self, theta: Tensor) -> dict[str, float]:
        shares = self._weights(theta.to(self._start)[None], self._responded(theta))[0].sum(0)
        return {
            f"shift/true_share_of_label_{k}": float(own) for k, own in enumerate(shares / shares.sum()) if k
        }

    def settings(self) -> dict[str, Any]:
        return super().settings() | self._effects | {"temperature": self._temperature}

    def _risks(
        self, thetas: Tensor, people: Sample, steps: int | None, models: Tensor | None = None
    ) -> Tensor:
        x = self._move(thetas, people, steps) if self._traits[0].any() else people[0]
        return self._mean_loss(thetas, thetas if models is None else models, (x, *people[1:-1]))

    def _mean_loss(self, thetas: Tensor, models: Tensor, z: Sample) -> Tensor:
        (x, y, *rest), weights = z, self._weights(thetas, z)
        turns = bool(self._effects["treated"] or self._effects["fulfilling"])
        labels = [torch.zeros_like(y), torch.ones_like(y)] if turns else [y]
        losses = torch.stack(
            [self._dpr.rows(models, (x, own, *rest), own_x=x.ndim == 3) for own in labels], 2
        )
        return (losses * weights).sum((1, 2)) / weights.sum((1, 2))

    def _weights(self, thetas: Tensor, z: Sample) -> Tensor:
        """Compute the (K, n, classes) weights with which each person takes part and has each label."""
        x, y, *rest = z
        outputs = self._predictor.score(thetas, rest).outputs(x.expand(len(thetas), -1, -1))
        own = one_hot(y.flatten().long(), self._classes).to(x)
        weights = own.expand(len(thetas), -1, -1)
        if any(self._effects.values()):
            ramp = (0.5 + log_odds(outputs) / _RAMP).clamp(0, 1)
            averted, caused, gone = (size * ramp for size in self._effects.values())
            ones = own[:, 1] * (1 - averted) + own[:, 0] * caused
            weights = torch.stack([(1 - ones) * (1 - gone), ones], 2)
        if self._temperature:
            logits = torch.cat([0 * outputs, outputs], 2) if outputs.shape[2] == 1 else outputs
            chances = logits.softmax(2)
            hits = (logits == logits.amax(2, keepdim=True)) + (chances - chances.detach())
            accuracies = (hits * own).sum(1, keepdim=True) / own.sum(0).clamp_min(1)
            weights = (
                weights
                / weights.sum(1, keepdim=True).clamp_min(1e-9)
                * (-accuracies / self._temperature).softmax(2)
            )
        return weights
