"""The search for the next model, and the check that it does no harm."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchperf.core.samples import Sample, subsample
from torchperf.learners.response.knowledge import Knowledge
from torchperf.optim.fitting import minimize_mean, training_rate
from torchperf.optim.multistart import MultiStart
from torchperf.optim.search import SearchResult
from torchperf.responses.models.solver import AGENT_STEPS
from torchperf.spaces import Space

_STEPS, _BATCH = 100, 1024  # of a search, for a model of up to `_FULL_WEIGHTS`
_FULL_WEIGHTS, _THRIFT = (
    1000,
    0.2,
)  # beyond those, the steps, batch and restarts fall as this power of the weights
_MANY_ROWS = 8000  # from which a model is sure enough to be worth twice the batch
_RESTARTS, _RESTART_AFTER = 2, (2, 5, 8, 12)  # fresh starts, and the batches after which they join the search
_CANDIDATES = 64  # points of the space, of which the best are a linear model's fresh starts
_PROXIMITY = 1.5  # the price of moving by θ's own length, in deviations of the loss per unexplained shift
_CLEARLY_WORSE = 2.0  # standard errors, on the real rows
_SURE_GAIN = 0.5  # standard errors of ψ, which are measured under a prior that rules nothing out


@dataclass(frozen=True)
class Proposal:
    """For the model that follows the one that is `out`."""

    known: Knowledge
    space: Space
    out: Tensor
    effort: float
    stream: Callable[[str], torch.Generator]

    def search(self, exploration: float) -> SearchResult:
        """Minimise PR_LB by gradient search from several starts.

        What the response leaves unexplained puts a price on the way, as in proximal retraining.
        """
        known, out, fitted = self.known, self.out, self.known.fitted
        belief, log, generator = known.pooling.belief, known.pooling.log, self.stream("search")
        length = out.square().sum().clamp_min(self.space.scale(out).square().sum() / 16).clamp_min(1e-12)
        deviation = known.dpr.rows(out[None], self._real_rows).std(correction=0)
        price = _PROXIMITY * belief.unexplained * deviation / length

        def objective(thetas: Tensor, batch: Sample, steps: int | None) -> Tensor:
            (person,) = batch
            bound = fitted.lower_bound(
                known.models(thetas), fitted.people.take(person), person, exploration, steps
            )
            return bound.mean(1) + price * (thetas - out).square().sum(1)

        thrift = min(1.0, _FULL_WEIGHTS / len(out)) ** _THRIFT
        steps, everyone = (
            max(1, round(self.effort * thrift * _STEPS)),
            (torch.arange(fitted.people.size, device=out.device),),
        )
        batch = round(thrift * _BATCH) * (
            4 if not belief.responds else 2 if fitted.people.size >= _MANY_ROWS else 1
        )
        restarts = round(thrift * _RESTARTS) * (log.told in _RESTART_AFTER)
        starts = torch.stack([out, self._retrained(steps)]) if restarts else out[None]
        if restarts and not known.dpr.is_network:  # for which such a point would be saturated
            points = self.space.sample(_CANDIDATES, out, generator)
            values = objective(points, subsample(everyone, _BATCH // 4, generator), AGENT_STEPS)
            starts, restarts = torch.cat([starts, points[values.argsort()[:restarts]]]), 0
        search = MultiStart(steps, restarts, training_rate(self.space, out, known.dpr.is_network), batch)
        return search.minimize(objective, everyone, self.space, starts, generator)

    def is_harmless(self, theta: Tensor) -> bool:
        """If the real rows find it clearly worse than the model that is out, the response must explain why.

        It does if the model still gains, net of the error of ψ and of the response's own error in what it
        adds to the real rows.
        """
        known, belief = self.known, self.known.pooling.belief
        excess = known.dpr.rows(torch.stack([self.out, theta]), self._real_rows).diff(dim=0)[0]
        if excess.mean() <= _CLEARLY_WORSE * excess.std(correction=0) / len(excess) ** 0.5:
            return True
        if not belief.responds:
            return False
        gain = known.assessed(self.out).less(known.assessed(theta))
        return bool(gain.risk > _SURE_GAIN * gain.standard_error + belief.error * (gain.risk + excess.mean()))

    @cached_property
    def _real_rows(self) -> Sample:
        return self.known.rows_under(self.out)

    def _retrained(self, steps: int) -> Tensor:
        rows = subsample(self._real_rows, 2 * _BATCH, generator := self.stream("retrain"))
        return minimize_mean(self.known.dpr, self.space, self.out, rows, steps, generator)
