"""The search for the next model, and the check that it does no harm."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchperf.core.devices import send
from torchperf.core.samples import Sample, shuffled, subsample
from torchperf.learners.response.knowledge import Knowledge
from torchperf.learners.safety import on_the_way
from torchperf.optim.fitting import minimize_mean, training_rate
from torchperf.optim.multistart import MultiStart
from torchperf.optim.search import SearchResult
from torchperf.responses.models.solver import AGENT_STEPS
from torchperf.responses.risk.bounds import Assessment
from torchperf.responses.risk.people import Anchors, People
from torchperf.spaces import Space

_STEPS, _BATCH = 100, 1024  # of a search, for a model of up to `_FULL_WEIGHTS`
_FULL_WEIGHTS = 1000
_THRIFT = 0.2  # beyond those, the steps, the batch and the restarts fall as this power of the weights
_LONG_HOLD = 12  # from this time step on, a model stays long enough to be worth twice the batch
_ANNEALING = 40  # the time steps after which a search's steps are √2 times shorter
_RESTARTS = {2: 2, 3: 1, 5: 2, 8: 2, 10: 2, 12: 2, 14: 2}  # fresh starts in the search, by batches told
_CANDIDATES = 64  # points of the space, of which the best are a linear model's fresh starts
_PROXIMITY = 1.5  # the price of moving by θ's own length, in deviations of the loss per unexplained shift
_BLIND_PER_ERROR = 2.0  # the share of people who are given another's label, for each unit of excess error
_CLEARLY_WORSE = 2.0  # standard errors, on the real rows
_SURE_GAIN = 1.0  # standard errors of ψ, which are measured under a prior that rules nothing out


@dataclass(frozen=True)
class Proposal:
    """For the model that follows the one that is `out`."""

    known: Knowledge
    space: Space
    out: Tensor
    effort: float
    stream: Callable[[str], torch.Generator]

    def search(self, exploration: float) -> SearchResult:
        """Minimise PR_LB by gradient search, within a trust region around the model that is out."""
        known, generator = self.known, self.stream("search")
        people, price = self._people(generator), self._price_of_moving()
        everyone = (torch.arange(people.size, device=self.out.device),)

        def objective(thetas: Tensor, batch: Sample, steps: int | None) -> Tensor:
            (person,), models = batch, known.models(thetas)
            bound = known.fitted.lower_bound(models, people.take(person), person, exploration, steps)
            return bound.mean(1) + price * (thetas - self.out).square().sum(1)

        search = self._work()
        starts = torch.stack([self.out, self._retrained(search.steps)]) if search.restarts else self.out[None]
        if search.restarts and not known.dpr.is_network:  # a network at such a point would be saturated
            points = self.space.sample(_CANDIDATES, self.out, generator)
            values = objective(points, subsample(everyone, _BATCH // 4, generator), AGENT_STEPS)
            starts = torch.cat([starts, points[values.argsort()[: search.restarts]]])
            search = replace(search, restarts=0)
        return search.minimize(objective, everyone, self.space, starts, generator)

    def harmless(self, wanted: Tensor) -> Iterator[Tensor]:
        """Those of the models on the way to the one wanted that pass the check, the farthest first."""
        return (each for each in on_the_way(self.out, wanted) if self._is_harmless(each, each is wanted))

    def _is_harmless(self, theta: Tensor, is_searched: bool) -> bool:
        """Whether a model is expected to gain on the one that is out, as one that was searched for is.

        If the real rows find it clearly worse, it must gain by more than the error of ψ, and than the
        response's own error in what it adds to the real rows.
        """
        known, belief = self.known, self.known.pooling.belief
        excess = known.dpr.rows(torch.stack([self.out, theta]), self._real_rows).diff(dim=0)[0]
        is_worse = bool(excess.mean() > _CLEARLY_WORSE * excess.std(correction=0) / len(excess) ** 0.5)
        if not belief.responds or (is_searched and not is_worse):
            return not is_worse
        gain = self._assessed_out.less(known.assessed(theta))
        needed = _SURE_GAIN * gain.standard_error + belief.error * (gain.risk + excess.mean())
        return bool(gain.risk >= needed * is_worse)

    def _work(self) -> MultiStart:
        """A search that suits the size of the model, and the time for which its result will be out."""
        log, responds = self.known.pooling.log, self.known.pooling.belief.responds
        thrift = min(1.0, _FULL_WEIGHTS / len(self.out)) ** _THRIFT
        rate = training_rate(self.space, self.out, self.known.dpr.is_network)
        return MultiStart(
            steps=max(1, round(self.effort * thrift * _STEPS)),
            restarts=int(thrift * _RESTARTS.get(log.told, 0)),
            rate=rate / (1 + log.now / _ANNEALING) ** 0.5,
            batch=round(thrift * _BATCH) * (4 if not responds else 2 if log.now >= _LONG_HOLD else 1),
        )

    def _price_of_moving(self) -> Tensor:
        """Of a unit of squared distance, as in proximal retraining. It rises with what is unexplained."""
        out, belief = self.out, self.known.pooling.belief
        length = out.square().sum().clamp_min(self.space.scale(out).square().sum() / 16).clamp_min(1e-12)
        deviation = self.known.dpr.rows(out[None], self._real_rows).std(correction=0)
        return _PROXIMITY * belief.excess_error * belief.unexplained * deviation / length

    def _people(self, generator: torch.Generator) -> People:
        """The rougher the response, the more of them respond as if they had the label of someone else.

        A search would otherwise stake the most on a difference between labels that may not be there.
        """
        people, pooling = self.known.fitted.people, self.known.pooling
        if not people.anchors or not (share := _BLIND_PER_ERROR * pooling.belief.excess_error):
            return people
        anchors, (others,) = Anchors(*people.anchors), shuffled(people.z[1:2], generator)
        is_blind = send(torch.rand(people.size, 1, generator=generator, device="cpu") < share, others)
        traits = pooling.response.traits(others, anchors.draws).where(is_blind, anchors.traits)
        return people._replace(anchors=anchors._replace(traits=traits))

    @cached_property
    def _assessed_out(self) -> Assessment:
        return self.known.assessed(self.out)

    @cached_property
    def _real_rows(self) -> Sample:
        return self.known.rows_under(self.out)

    def _retrained(self, steps: int) -> Tensor:
        """The model that is out, refitted to all the real rows, under whichever model they came."""
        rows = subsample(self.known.fitted.people.seen, 4 * _BATCH, generator := self.stream("retrain"))
        return minimize_mean(self.known.dpr, self.space, self.out, rows, steps, generator)
