"""What a learner knows after a fit, applied to models that are given as values of θ."""

from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from torchperf.core.randomness import stream
from torchperf.core.samples import Sample, subsample
from torchperf.evaluation import DPR, Predictor
from torchperf.responses.fitted import FittedResponse
from torchperf.responses.fitting.batches import Batch
from torchperf.responses.fitting.log import CHECKED_ROWS
from torchperf.responses.models.form import WeightedRows
from torchperf.responses.models.solver import AGENT_STEPS
from torchperf.responses.risk.bounds import Assessment, Margins
from torchperf.responses.risk.people import Candidates, People
from torchperf.responses.risk.pooling import Pooling
from torchperf.spaces import Space

_KEPT = 12  # assessments


@dataclass(frozen=True)
class Knowledge:
    pooling: Pooling
    dpr: DPR
    predictor: Predictor
    confidence: float
    refits: dict[str, Tensor] = field(default_factory=dict)  # that proposals share, by their space
    _assessments: dict[bytes, Assessment] = field(default_factory=dict)
    _margins: dict[Tensor, Margins] = field(default_factory=dict)

    @cached_property
    @torch.no_grad()
    def fitted(self) -> FittedResponse:
        return FittedResponse(self.pooling, self.confidence)

    def models(self, thetas: Tensor) -> Candidates:
        return Candidates.flat(self.dpr, self.predictor, torch.atleast_2d(thetas))

    def assessed(self, theta: Tensor) -> Assessment:
        """The latest few are kept, unless they are to be differentiated."""
        if theta.requires_grad and torch.is_grad_enabled():
            return Assessment.of(self.models(theta), self.fitted, theta)
        if (key := theta.detach().cpu().double().numpy().tobytes()) not in self._assessments:
            if len(self._assessments) == _KEPT:
                del self._assessments[next(iter(self._assessments))]
            self._assessments[key] = Assessment.of(self.models(theta), self.fitted, theta.detach())
        return self._assessments[key]

    def assessed_in(self, index: int) -> Assessment:
        """Of a batch's model, on people who are as slow to hear of it as they then were."""
        assessed = self.assessed(theta := self.theta_of(self.pooling.log.batches[index]))
        if not self.pooling.lag:
            return assessed
        people = self.fitted.people
        rows = (self.pooling.rows_in(people, index), *people.z[1:])
        return assessed._replace(modelled=self.dpr.rows(theta[None], rows)[0])

    def theta_of(self, batch: Batch) -> Tensor:
        """(d,) its model's weights, or (0,) if it came before the learner's start."""
        return batch.score.thetas[0] if batch.score and batch.time else batch.z[0].new_zeros(0)

    @cached_property
    def present(self) -> Tensor:
        """(n, features) the people as they are now, under whichever model each last heard of."""
        return self.pooling.rows_in(self.fitted.people, -1)

    def margins(self, space: Space, theta: Tensor, loss_range: tuple[float, float]) -> Margins:
        """They take a search, so they are kept for as long as the learner's model is the same tensor."""
        if theta not in self._margins:
            self._margins[theta] = Margins(self.fitted, self.dpr, space, theta, loss_range)
        return self._margins[theta]

    def modelled(self, theta: Tensor) -> tuple[People, WeightedRows]:
        """Some of the people, and what they become under a model."""
        people = self._some_people()
        return people, people.under(self.pooling.response, self.predictor.score(theta), AGENT_STEPS)

    def longest_move(self, theta: Tensor) -> float:
        """Under a model, the root mean square of the column that moves most, in its standard deviations."""
        people = self._some_people()
        moves = people.rows(self.pooling.response, self.predictor.score(theta), AGENT_STEPS) - people.z[0]
        return float((moves.norm(dim=0) / self.pooling.log.spread).max()) / people.size**0.5

    def rows_under(self, theta: Tensor) -> Sample:
        """Present rows under a model: the latest real ones if they are whole and its own, else modelled."""
        *earlier, latest = self.pooling.log.batches
        if latest.selection.is_complete and theta.equal(self.theta_of(latest).to(theta)):
            return self.pooling.at_present(len(earlier), CHECKED_ROWS)
        people, rows = self.modelled(theta)
        return rows.likeliest[0], *people.z[1:]

    def _some_people(self) -> People:
        people, generator = self.fitted.people, stream(self.pooling.seed, "modelled")
        (chosen,) = subsample((torch.arange(people.size, device="cpu"),), CHECKED_ROWS, generator)
        return people.take(chosen)
