"""What training minimises under a fitted response: the risk, plus a penalty, less the optimism."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchperf.core.devices import Constants
from torchperf.responses.fitted import FittedResponse
from torchperf.responses.risk.people import Candidates, People, Response, posterior_error, real_losses

_PRICE = 0.3  # of a modelled change in a row's loss, for each unit of the response's error
_DISTRUST = 1.6  # the share of a move's change that is not counted, for each unit of the squared error


class Terms(NamedTuple):
    """What K models cost on n people."""

    values: Tensor  # (K, n) whose mean is the risk, plus the penalty
    real: Tensor  # (K, n) the losses that the penalty measures changes from
    x: Tensor  # (K, n, features) the rows that people most likely give
    doubt: Tensor | float  # (K, 1) what the posterior's spread adds

    @classmethod
    def unpenalised(
        cls, response: Response, models: Candidates, people: People, steps: int | None
    ) -> "Terms":
        """Take the response at its word."""
        totals, x = response.estimate.responded(models, people, steps)
        return cls(values := _weighted(totals, people), values, x, 0.0)


class Objective(NamedTuple):
    """Work out the `Terms` for people of a `fitted` response, who are anchored to their real rows."""

    fitted: FittedResponse
    response: Response
    exploration: float
    placed: Constants  # which sends the ensemble to a GPU only once

    def __call__(self, models: Candidates, people: People, person: Tensor, steps: int | None) -> Terms:
        """Let people respond to K models, in at most so many `steps`.

        The posterior's spread is measured on a few of the ensemble, picked by the numbers in `person`.
        """
        if not people.traits:
            return Terms.unpenalised(self.response, models, people, steps)
        response = self.response._replace(error=self.fitted.error)
        doubt: Tensor | float = 0.0
        if self.exploration or response.is_regressed:
            share = 1 if response.is_regressed else min(1, self.exploration)
            few = self._of_ensemble(person[: math.ceil(share * len(person) / 5)], people.z[0])
            both, x = response.responded(models, People.joined([people, few]), steps)
            (totals, plausible), x = both.tensor_split([people.size], -1), x[:, : people.size]
            doubt = self._doubt(models, plausible, person, people.z[0])
        else:
            totals, x = response.estimate.responded(models, people, steps)
        values, real = _weighted(totals, people), real_losses(models, people)
        return Terms(values + self._penalty(values - real), real, x, doubt)

    def _penalty(self, change: Tensor) -> Tensor:
        """Discount what the response changes in each row's loss, and put a price on the rest."""
        distrust = min(1.0, _DISTRUST * self.fitted.state["error"] ** 2) if self.fitted.can_move else 0.0
        return (1 - distrust) * _PRICE * self.fitted.error * change.abs() - distrust * change

    def _doubt(self, models: Candidates, plausible: Tensor, person: Tensor, like: Tensor) -> Tensor:
        """Give (K, 1) what the posterior's spread adds to the objective, from some of the ensemble's totals.

        That is minus the optimism. A regression also pays for novelty, which keeps a first step to about half
        the price. Without optimism it pays for two standard errors: where an effect is unknown, its estimate
        of 0 may be the most tempting one.
        """
        ensemble, members = self.fitted.ensemble
        errors, weight = posterior_error(plausible, members), -self.exploration
        price: Tensor | float = 0.0
        if self.response.is_regressed:
            many = self._of_ensemble(person[: ensemble.size // members], like)
            mean = errors.mean(1, keepdim=True)
            errors, weight = errors - mean, weight or 2.0
            price = mean + self.response.novelty(models, many, members)[:, None]
        return price + weight * errors.square().mean(1, keepdim=True).clamp_min(1e-20).sqrt()

    def _of_ensemble(self, person: Tensor, like: Tensor) -> People:
        """Give as many of the ensemble as there are numbers in `person`, each once for every member."""
        ensemble, members = self.fitted.ensemble
        ensemble = People(*(tuple(self.placed(part, like) for part in own) for own in ensemble))
        first = members * (person[:, None] % (ensemble.size // members))
        return ensemble.take((first + torch.arange(members, device=person.device)).flatten())


def _weighted(totals: Tensor, people: People) -> Tensor:
    """Map (2, K, n) totals to (K, n) losses, whose weights add up to the same whoever stays."""
    return totals[0] * people.importance.sum() / totals[1].sum(-1, keepdim=True).clamp_min(1e-12)
