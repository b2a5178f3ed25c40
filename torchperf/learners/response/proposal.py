"""The search for the next model, and the check that it does no harm."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchperf.core.samples import Sample, subsample
from torchperf.learners.response.knowledge import Knowledge
from torchperf.learners.response.roughness import Roughness
from torchperf.optim.fitting import minimize_mean, training_rate
from torchperf.optim.multistart import MultiStart
from torchperf.optim.search import SearchResult
from torchperf.spaces import Space

_STEPS, _BATCH = 100, 1024  # of a search, for a network of up to `_FULL_WEIGHTS`
_FULL_WEIGHTS, _THRIFT = 1000, 0.25  # beyond those, both fall as this power of the weights
_LONG_HOLD = 12  # from this time step on, a model stays long enough to be worth twice the batch
_ANNEALING = 40  # the time steps after which a search's steps are √2 times shorter
_RESTARTS = {2: 1, 3: 1, 5: 2, 8: 2, 10: 2, 12: 2, 14: 2}  # fresh networks in the search, by batches told
_PROXIMITY = 1.5  # the price of moving by θ's own length, in deviations of the loss per unexplained shift
_SMOOTHNESS = 0.1  # the price of a unit of `Roughness`, in deviations of the loss
_CLEARLY_WORSE = 2.0  # standard errors, on the real rows
_SURE_GAIN = 0.5  # standard errors of ψ, which are measured under a prior that rules nothing out


@dataclass(frozen=True)
class Proposal:
    """For the model that follows the one that is `out`."""

    known: Knowledge
    space: Space
    out: Tensor
    effort: float
    supported_norm: float | None
    stream: Callable[[str], torch.Generator]

    def search(self, exploration: float) -> SearchResult:
        """Minimise PR_LB by gradient search from several starts.

        What the response leaves unexplained puts a price on the way, as in proximal retraining.
        """
        known, out, fitted = self.known, self.out, self.known.fitted
        belief, log = known.pooling.belief, known.pooling.log
        length = out.square().sum().clamp_min(self.space.scale(out).square().sum() / 16).clamp_min(1e-12)
        deviation = known.dpr.rows(out[None], self._real_rows).std(correction=0)
        price = _PROXIMITY * belief.unexplained / length
        roughness = Roughness(known.dpr.loss, out, self.supported_norm)

        def objective(thetas: Tensor, batch: Sample, steps: int | None) -> Tensor:
            (person,) = batch
            bound = fitted.lower_bound(
                known.models(thetas), fitted.people.take(person), person, exploration, steps
            )
            penalty = price * (thetas - out).square().sum(1) + _SMOOTHNESS * roughness(thetas)
            return bound.mean(1) + deviation * penalty

        thrift = min(1.0, _FULL_WEIGHTS / len(out)) ** _THRIFT
        steps, restarts = max(1, round(self.effort * thrift * _STEPS)), _RESTARTS.get(log.told, 0)
        batch = round(thrift * _BATCH) * (4 if not belief.responds else 2 if log.now >= _LONG_HOLD else 1)
        rate = (
            thrift * training_rate(self.space, out, known.dpr.is_network) / (1 + log.now / _ANNEALING) ** 0.5
        )
        starts = torch.stack([out, self._retrained(steps)]) if restarts else out[None]
        everyone = (torch.arange(fitted.people.size, device=out.device),)
        search = MultiStart(steps, int(thrift * restarts), rate, batch)
        return search.minimize(objective, everyone, self.space, starts, self.stream("search"))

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
