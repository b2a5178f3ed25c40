"""People who try a few edits of their row on the model, and take the best."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchperf.core.devices import Device, send
from torchperf.core.samples import Sample
from torchperf.environments.applicants import Applicants
from torchperf.environments.menus import Menu
from torchperf.errors import InputError, optional, real_number
from torchperf.evaluation import Score
from torchperf.responses.rows import Preference, minimised

_SOFTNESS = 0.05  # in the search for the optimum, the width over which a choice or a cutoff is smoothed
_FINALISTS = 3  # the options that matter to that search, for each person


class Choosers(Applicants):
    """Simulate discrete choice: each person takes one of their own options in a `menu`.

    They take the best score less cost or, given a `cutoff`, the cheapest acceptance that costs less than 1.
    The other arguments and the methods are those of `Strategic`.
    """

    def __init__(
        self,
        loss: nn.Module,
        population: Sequence[Tensor],
        menu: Menu,
        *,
        cutoff: float | None = None,
        wants: Preference = "low",
        device: Device = None,
    ) -> None:
        super().__init__(loss, population, wants, device)
        x = self.population[0]
        if not isinstance(menu, Menu) or len(menu.costs) != len(x):
            raise InputError(f"The menu must be a Menu with options for each of the {len(x)} people.")
        self._columns, self._traits = menu.columns, (send(menu.values, x), send(menu.costs, x))
        self._cutoff = optional(real_number, "cutoff", cutoff)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"cutoff": self._cutoff, "options": self._traits[1].shape[1] - 1}

    @property
    def _gamers(self) -> Tensor:
        return self._traits[1][:, 1:].isfinite().any(1)

    def _respond(self, theta: Tensor, people: Sample) -> Sample:
        x, y, *rest, values, costs = people
        score = _on_options(self._predictor.score(theta, rest), costs)
        return Menu(self._columns, values, costs).chosen(score, x, self._cutoff, self._wants), y, *rest

    def _risks(
        self, thetas: Tensor, people: Sample, steps: int | None, models: Tensor | None = None
    ) -> Tensor:
        models = thetas if models is None else models
        if steps is None:
            return self._exact_risks(thetas, people, models)
        x, y, *rest, values, costs = people
        score = minimised(self._predictor.score(thetas, rest), self._wants)
        rows = Menu(self._columns, values, costs).rows(x).expand(len(thetas), -1, -1, -1)
        costs = costs.T.clamp_max(1e6).expand(len(thetas), -1, -1)
        with torch.no_grad():
            best = self._utilities(score, rows, costs).topk(min(_FINALISTS, rows.shape[1]), 1).indices
        rows, costs = rows.take_along_dim(best[..., None], 1), costs.gather(1, best)
        chances = (self._utilities(score, rows, costs) / _SOFTNESS).softmax(1)
        others = [torch.cat([part] * rows.shape[1]) for part in (y, *rest)]
        losses = self._dpr.rows(models, (rows.flatten(1, 2), *others), own_x=True)
        return (losses * chances.flatten(1)).sum(1) / len(x)

    def _utilities(self, score: Score, rows: Tensor, costs: Tensor) -> Tensor:
        """Compute the (K, options, n) utilities of (K, options, n, features) rows, net of their costs."""
        scores = _on_options(score, costs[0].T)(rows.flatten(1, 2)).view_as(costs)
        if self._cutoff is None:
            return -scores - costs
        cutoff = self._cutoff if self._wants == "low" else -self._cutoff
        return ((cutoff - scores) / _SOFTNESS).sigmoid() - costs


def _on_options(score: Score, costs: Tensor) -> Score:
    """Extend a score to take the rows of all people under one option, then under the next, and so on."""
    return score.at(torch.arange(costs.numel(), device=costs.device))
