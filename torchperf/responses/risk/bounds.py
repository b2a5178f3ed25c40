"""Estimating a performative risk, or the difference of two, with its margin of error."""

from typing import NamedTuple

import torch
from scipy.special import stdtrit
from torch import Tensor

from torchperf.responses.risk.people import Candidates, People, Response, per_person, real_losses

_RARE = 3.0  # rows too rare to have been seen, by the rule of three


class Assessment(NamedTuple):
    """One model's risk on some people, or the difference between two models' on the same people."""

    risk: Tensor
    influence: Tensor  # (n,) what each person adds to its error, times n
    change: Tensor  # (n,) what the response adds to each real row's loss
    draws: Tensor  # (draws,) what it gains under other plausible parameters of the response

    @classmethod
    def of(cls, response: Response, model: Candidates, people: People) -> "Assessment":
        """Assess a model under the estimate of the response alone."""
        totals = response.totals(model, people, None)[:, 0]
        values = per_person(totals)
        influence = values - values.mean() * totals[1] / totals[1].mean()
        change = (
            values - real_losses(model, people)[0] / people.importance.mean() if people.traits else 0 * values
        )
        return cls(values.mean(), influence, change, values.new_zeros(1))

    def less(self, other: "Assessment") -> "Assessment":
        return Assessment(*(own - theirs.to(own) for own, theirs in zip(self, other, strict=True)))

    @property
    def sampling_error(self) -> Tensor:
        return _root(self.influence.square().mean() / max(1, len(self.influence) - 1))

    @property
    def posterior_error(self) -> Tensor:
        return _root(self.draws.square().mean())

    def margin(self, confidence: float, error: float, width: float = 0.0) -> Tensor:
        """Give the half-width of an interval, for people who did not train the model.

        It allows for their sampling, for the response's parameters, and for a share `error` of what the
        response changes being wrong. `width` is that of the loss's range, if it has one.
        """
        rows = len(self.influence)
        quantile = float(stdtrit(max(1, rows - 1), (1 + confidence) / 2))
        rare = _RARE * (self.influence.max() - self.influence.min()).clamp_min(width) / rows
        errors = torch.stack([quantile * self.sampling_error, error * self.change.abs().mean(), rare])
        # The posterior's error is added in full, since it is often all on one side.
        return _root(errors.square().sum()) + quantile * self.posterior_error


def _root(variance: Tensor) -> Tensor:
    """Take a square root whose gradient is finite at zero."""
    return variance.clamp_min(1e-20).sqrt()
