"""The search for the next model, and the check that it does no harm."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchperf.core.devices import send
from torchperf.core.samples import Sample, concatenate, shuffled, subsample
from torchperf.learners.response.knowledge import Knowledge
from torchperf.learners.safety import on_the_way
from torchperf.optim.adam import LARGEST_ROTATION
from torchperf.optim.fitting import fit_ignoring, training_rate
from torchperf.optim.levels import Level, calibrated
from torchperf.optim.multistart import MultiStart
from torchperf.optim.search import SearchResult
from torchperf.responses.fitting.changes import CHANGED
from torchperf.responses.fitting.families.wide import is_wide
from torchperf.responses.models.habits import unaware_share
from torchperf.responses.models.solver import AGENT_STEPS
from torchperf.responses.risk.people import Anchors, People
from torchperf.spaces import Space

_STEPS, _BATCH = 100, 1024  # of a search, for a model of up to `_FULL_WEIGHTS`
_FULL_WEIGHTS = 1000
_THRIFT = 0.2  # beyond those, the steps, the batch and the restarts fall as this power of the weights
_WIDE_THRIFT, _WIDE_BATCH = 0.6, 320  # at most, since each row then costs far more than the weights suggest
_CHEAP_BATCH = 4  # times the batch, where no move has to be solved for
_PATIENCE = 2  # times the steps, for a model with too many weights for Adam to turn its axes
_LONG_HOLD = 12  # from this time step on, a model stays long enough to be worth twice the batch
_ANNEALING = 40  # the time steps after which a search's steps are √2 times shorter
_RESTARTS = {2: 2, 3: 1, 5: 2, 8: 2, 10: 2, 12: 2, 14: 2}  # fresh starts in the search, by batches told
_CANDIDATES = 64  # points of the space, of which the best are a linear model's fresh starts
_PROXIMITY = 1.5  # the price of moving by θ's own length, in deviations of the loss per unexplained shift
_BLIND_PER_ERROR = 2.0  # the share of people who are given another's label, for each unit of excess error
_MOVED = 0.01  # in standard deviations, the mean move of a column that the simple remedy ignores
_FARTHER = 2.0  # times as far as people move now, the most that the next model may count on
_SHORT_MOVE = 1.0  # in standard deviations, which it may count on in any case
_CLEARLY_WORSE = 2.0  # standard errors, on the real rows
_BEARABLE_ERROR = 0.06  # in deviations of the loss, of a change in risk that only a fitted sway vouches for
_SURE_GAIN = 1.0  # standard errors of ψ, which are measured under a prior that rules nothing out


@dataclass(frozen=True)
class Proposal:
    """For the model that follows the one that is `out`."""

    known: Knowledge
    space: Space
    out: Tensor
    hold: int | None  # the time steps for which it will be out; None is for good
    effort: float
    stream: Callable[[str], torch.Generator]
    treats: bool  # whether the score decides who is treated, so that the risk is flat where nobody is

    def search(self, exploration: float) -> SearchResult:
        """Minimise PR_LB by gradient search, within a trust region around the model that is out."""
        known, generator = self.known, self.stream("search")
        people, price = self._people(generator), self._price_of_moving()
        everyone, unaware = (torch.arange(people.size, device=self.out.device),), self._unaware

        def objective(thetas: Tensor, batch: Sample, steps: int | None) -> Tensor:
            (person,), models = batch, known.models(thetas)
            bound = known.fitted.lower_bound(models, own := people.take(person), person, exploration, steps)
            if unaware:
                bound = bound.lerp(models.losses((known.present[person], *own.z[1:])), unaware)
            return bound.mean(1) + price * (thetas - self.out).square().sum(1)

        search = self._work
        starts = torch.stack([self.out, *self.refits]) if search.restarts else self.out[None]
        if search.restarts and not known.dpr.is_network:  # a network at such a point would be saturated
            points = self.space.sample(_CANDIDATES, self.out, generator)
            values = objective(points, subsample(everyone, _BATCH // 4, generator), AGENT_STEPS)
            starts = torch.cat([starts, points[values.argsort()[: search.restarts]]])
            search = replace(search, restarts=0)
        return search.minimize(objective, everyone, self.space, starts, generator)

    def or_remedy(self, found: Tensor) -> Tensor:
        """The model that was found, unless one that ignores the gamed columns may well do better.

        That one's risk rests on no response. The other's is raised by the error in what it changes.
        """
        known = self.known
        if not known.pooling.belief.responds:
            return found
        remedy, change = self.refits[1], known.assessed(found).less(known.assessed(self.out))
        error = known.pooling.belief.excess_error * change.reliance
        return (
            found
            if self._risk(found) + error <= self._risk(remedy)
            else min(remedy, self.out, key=self._risk)
        )

    @property
    def refits(self) -> Tensor:
        """(1 or 2, d) what teams do today: plain retraining and, if anyone games, ignoring what moves."""
        if (space := repr(self.space)) not in self.known.refits:
            self.known.refits[space] = self._refitted()
        return self.known.refits[space]

    def _refitted(self) -> Tensor:
        people, log = self.known.fitted.people, self.known.pooling.log
        moved = (people.seen[0] - people.z[0]).abs().mean(0) > _MOVED * log.spread
        moved |= False if is_wide(log) else send(log.changes > CHANGED, moved)
        rows = concatenate([batch.labelled for batch in log.batches if not batch.selection.follows_score])
        ignored = torch.stack([torch.zeros_like(moved), *[moved] * bool(people.anchors)])
        dpr, generator = calibrated(self.known.dpr), self.stream("refit")
        return fit_ignoring(
            dpr,
            self.space,
            self.out,
            rows,
            ignored,
            self._work.steps,
            min(_BATCH, self._work.batch),
            generator,
        )

    def harmless(self, wanted: Tensor) -> Iterator[Tensor]:
        """Those of the models on the way to the one wanted that pass the check, the farthest first."""
        return (each for each in on_the_way(self.out, wanted) if self._is_harmless(each, each is wanted))

    def _is_harmless(self, theta: Tensor, is_searched: bool) -> bool:
        """Whether a model is expected to gain on the one that is out, as one that was searched for is.

        It must not count on moves far longer than any that people now make. If the real rows find it clearly
        worse, it must gain by more than the error of ψ, and than the response's own error in what it adds to
        the real rows.
        """
        known, belief = self.known, self.known.pooling.belief
        if belief.responds and known.longest_move(theta) > self._trusted_move:
            return False
        if known.fitted.people.leanings:  # real rows say nothing of a model under which they would differ
            change = known.assessed(theta).less(out := known.assessed(self.out))
            is_known = self.treats or change.standard_error <= _BEARABLE_ERROR * out.modelled.std()
            return bool(is_known and (is_searched or change.risk <= 0))
        excess = known.dpr.rows(torch.stack([self.out, theta]), self._real_rows).diff(dim=0)[0]
        is_worse = bool(excess.mean() > _CLEARLY_WORSE * excess.std(correction=0) / len(excess) ** 0.5)
        if not belief.responds or (is_searched and not is_worse):
            return not is_worse
        gain = known.assessed(self.out).less(known.assessed(theta))
        needed = _SURE_GAIN * gain.standard_error + belief.error * (gain.risk + excess.mean())
        return bool(gain.risk >= needed * is_worse)

    @cached_property
    def _trusted_move(self) -> float:
        """Over a long move, a slight error in who can go how far looks like a way to part the labels."""
        return max(_SHORT_MOVE, _FARTHER * self.known.longest_move(self.out))

    @cached_property
    def _work(self) -> MultiStart:
        """A search that suits the size of the model, and the time for which its result will be out.

        A large model converges slowly. Where the score only sways people, steps are cheap enough to wait.
        """
        log, responds = self.known.pooling.log, self.known.pooling.responds
        thrift = min(1.0, _FULL_WEIGHTS / len(self.out)) ** _THRIFT
        thrift, rows = (min(thrift, _WIDE_THRIFT), _WIDE_BATCH) if is_wide(log) else (thrift, _BATCH)
        waits = responds and not self.known.pooling.belief.responds and len(self.out) > LARGEST_ROTATION
        batches = _CHEAP_BATCH if waits or not responds else 2 if log.now >= _LONG_HOLD else 1
        rate = training_rate(self.space, self.out, self.known.dpr.is_network)
        loss, predictor = self.known.dpr.loss, self.known.predictor
        return MultiStart(
            steps=max(1, round(self.effort * thrift * _STEPS)) * (_PATIENCE if waits else 1),
            restarts=max(int(thrift * _RESTARTS.get(log.told, 0)) * (not log.shape), int(self.treats)),
            rate=rate / (1 + log.now / _ANNEALING) ** 0.5,
            batch=round(thrift * rows) * batches,
            level=Level.of(loss, predictor, self.out, log.history) if responds else None,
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
    def _real_rows(self) -> Sample:
        return self.known.rows_under(self.out)

    @property
    def _unaware(self) -> float:
        """The mean share of people who will not have heard of the next model while it is out."""
        return unaware_share(self.known.pooling.lag, float(self.hold)) if self.hold else 0.0

    def _risk(self, theta: Tensor) -> float:
        """Over the next hold."""
        known, risk = self.known, self.known.assessed(theta).risk
        if self._unaware:
            rows = (known.present, *known.fitted.people.z[1:])
            risk = risk.lerp(known.dpr(theta[None], [rows]).sum(), self._unaware)
        return float(risk)
