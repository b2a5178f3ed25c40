"""Estimates of the performative risk on held-out people, with their bounds."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn

from torchperf.bounds.rademacher import RademacherEstimate, ascend
from torchperf.core.randomness import stream
from torchperf.core.samples import cast, subsample
from torchperf.evaluation import DPR, get_theta
from torchperf.losses import has_row_weights
from torchperf.optim.search import Search
from torchperf.responses.fitted import FittedResponse
from torchperf.responses.logs.reading import FEWEST_ROWS
from torchperf.responses.risk.batches import BatchReader, with_weights_to_train
from torchperf.responses.risk.bounds import Assessment
from torchperf.responses.risk.people import Candidates, People, Response, posterior_error
from torchperf.responses.stages.moving.solver import AGENT_STEPS
from torchperf.spaces import Space, around


@dataclass(frozen=True)
class Estimator:
    """Estimate the risks of any models that have the architecture of a `loss`."""

    fitted: FittedResponse
    response: Response
    loss: nn.Module
    reader: BatchReader  # which knows how to replicate that loss
    space: Space | None  # over which the Rademacher complexity is taken; by default a ball
    _complexities: dict[Space, RademacherEstimate] = field(default_factory=dict)

    def assessed(self, model: Candidates, like: Tensor) -> Assessment:
        """Assess one model on the held-out people, in the dtype and on the device of `like`."""
        ensemble, members = self.fitted.ensemble
        draws = posterior_error(self.response.totals(model, ensemble.to(like), AGENT_STEPS), members)[0]
        return Assessment.of(self.response, model, self.held_out(like))._replace(draws=draws)

    def interval(self, assessed: Assessment, loss_range: tuple[float, float] | None = None) -> Tensor:
        """Give the (3,) estimate of a risk, and its lower and upper bound."""
        low, high = loss_range or getattr(self.loss, "loss_range", (-math.inf, math.inf))
        high = math.inf if not loss_range and has_row_weights(self.loss, self.fitted.people.z) else high
        width = high - low if math.isfinite(high - low) else 0.0
        guessed = self.fitted.state["guessed_share"] * (width or 1.0)
        margin = (
            self._margin(assessed, width)
            + guessed
            + (0.0 if self._holds_out else self._radius(self._complexity()))
        )
        return (assessed.risk + margin * margin.new_tensor([0, -1, 1])).clamp(low, high)

    def difference(self, own: Assessment, other: Assessment) -> Tensor:
        """Give the (3,) estimate of one risk less another, and its lower and upper bound."""
        margin = self._margin(difference := own.less(other), 0.0)
        if not self._holds_out:  # two close models have fitted much the same noise
            margin = (
                margin + self._radius(self._complexity()) * difference.sampling_error / own.sampling_error
            )
        return difference.risk + margin * margin.new_tensor([0, -1, 1])

    def metrics(self, assessed: Assessment, exploration: float) -> dict[str, float]:
        """Give PR_LB, its Rademacher complexity, and the response's figures."""
        complexity = self._complexity()
        bound = float(assessed.risk - exploration * assessed.posterior_error) - self._radius(complexity)
        rademacher = {
            "rademacher/estimate": complexity.value,
            "rademacher/standard_error": complexity.standard_error,
        }
        return {"risk/pr_lb": bound} | rademacher | self.fitted.metrics()

    def held_out(self, like: Tensor) -> People:
        """Give the people on whom risks are estimated, in the dtype and on the device of `like`."""
        return self.fitted.people.take(slice(self.fitted.state["trained"] * self._holds_out, None)).to(like)

    @property
    def _holds_out(self) -> bool:
        """If too few people are held out, all are used, and the bounds must hold for every model."""
        return self.fitted.people.size - self.fitted.state["trained"] >= FEWEST_ROWS

    def _margin(self, assessed: Assessment, width: float) -> Tensor:
        """Give an interval's half-width, which allows for the response's error.

        That error is a share of the whole shift, so it is larger beside the part that the response explains.
        """
        explained = max(1 - self.fitted.state["error"] ** 2, 0.1) ** 0.5
        return assessed.margin(
            self.fitted.state["report"]["confidence"], self.fitted.error / explained, width
        )

    @torch.no_grad()
    def _complexity(self) -> RademacherEstimate:
        """Estimate the Rademacher complexity on a few rows, as it only has to be right to within a tenth."""
        if self.space and self.space in self._complexities:
            return self._complexities[self.space]
        theta = get_theta(loss := with_weights_to_train(self.reader.replicator.as_it_is(self.loss)))
        rows = subsample(
            self.fitted.people.real, 512, generator := stream(self.fitted.state["seed"], "rademacher")
        )
        search = Search(steps=25, restarts=1, candidates=16, rate=0.5)
        found = ascend(
            DPR(loss), self.space or around(theta), theta, cast(rows, theta), 8, True, search, generator
        )
        return self._complexities.setdefault(self.space, found) if self.space else found

    def _radius(self, complexity: RademacherEstimate) -> float:
        """Scale that complexity to how far any model's mean loss may stray on all the people."""
        weights = self.fitted.people.importance
        size = float(weights.sum().square() / weights.square().sum())
        return (
            complexity.upper_quantile(self.fitted.state["report"]["confidence"])
            * (complexity.rows / size) ** 0.5
        )
