"""What a learner knows after a fit, applied to models that are given as values of θ."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from torchperf.core.randomness import stream
from torchperf.core.samples import Sample, subsample
from torchperf.evaluation import DPR, Predictor
from torchperf.responses.fitted import FittedResponse
from torchperf.responses.fitting.log import CHECKED_ROWS
from torchperf.responses.models.form import WeightedRows
from torchperf.responses.models.solver import AGENT_STEPS
from torchperf.responses.risk.bounds import Assessment, Margins
from torchperf.responses.risk.people import Candidates, People
from torchperf.responses.risk.pooling import Pooling
from torchperf.spaces import Space


@dataclass(frozen=True)
class Knowledge:
    pooling: Pooling
    dpr: DPR
    predictor: Predictor
    confidence: float
    _margins: dict[Tensor, Margins] = field(default_factory=dict)

    @cached_property
    @torch.no_grad()
    def fitted(self) -> FittedResponse:
        return FittedResponse(self.pooling, self.confidence)

    def models(self, thetas: Tensor) -> Candidates:
        return Candidates.flat(self.dpr, self.predictor, torch.atleast_2d(thetas))

    def assessed(self, theta: Tensor) -> Assessment:
        return Assessment.of(self.models(theta), self.fitted, theta)

    def margins(self, space: Space, theta: Tensor, loss_range: tuple[float, float]) -> Margins:
        """They take a search, so they are kept for as long as the learner's model is the same tensor."""
        if theta not in self._margins:
            self._margins[theta] = Margins(self.fitted, self.dpr, space, theta, loss_range)
        return self._margins[theta]

    def whole_batches(self, theta: Tensor) -> Sequence[int]:
        """The places in the log of the batches that came under a model, and have all their outcomes."""
        batches = enumerate(self.pooling.log.batches)
        return [
            i for i, b in batches if b.score and b.selection.is_complete and b.score.thetas.equal(theta[None])
        ]

    def modelled(self, theta: Tensor) -> tuple[People, WeightedRows]:
        """Some of the people, and what they become under a model."""
        people, generator = self.fitted.people, stream(self.pooling.seed, "modelled")
        people = people.take(
            subsample((torch.arange(people.size, device="cpu"),), CHECKED_ROWS, generator)[0]
        )
        return people, people.under(self.pooling.response, self.predictor.score(theta), AGENT_STEPS)

    def rows_under(self, theta: Tensor) -> Sample:
        """Present rows under a model: the latest real ones if they are whole and its own, else modelled."""
        if (latest := len(self.pooling.log.batches) - 1) in self.whole_batches(theta):
            return self.pooling.at_present(latest, CHECKED_ROWS)
        people, rows = self.modelled(theta)
        return rows.likeliest[0], *people.z[1:]
