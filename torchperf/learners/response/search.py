"""Searching for the next model, and the one test that it has to pass."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchperf.core.devices import send
from torchperf.core.samples import Sample, concatenate, resample, subsample, take
from torchperf.learners.response.judging import Judge
from torchperf.learners.safety import backtracked
from torchperf.learners.trials import CLEARLY
from torchperf.optim.adam import LARGEST_ROTATION
from torchperf.optim.fitting import fit_ignoring, minimize_mean, training_rate
from torchperf.optim.levels import Level, calibrated
from torchperf.optim.multistart import MultiStart
from torchperf.optim.search import SearchResult
from torchperf.responses.fitted import VALIDATION
from torchperf.responses.logs.changes import CHANGED
from torchperf.responses.logs.selection import labelled
from torchperf.responses.loss import PerformativeLoss
from torchperf.responses.risk.people import Candidates
from torchperf.responses.rows import rows_at_once
from torchperf.spaces import Space

_STEPS, _BATCH = 100, 1024  # of a search, for a model that is not large
_LARGE = 1000  # weights
_ROUNDS = 16  # of retraining in simulation
_BEARABLE = 0.03  # a rise in the risk, in standard deviations of the loss
_ANNEALING = 40  # the time steps after which a search's steps are √2 times shorter


@dataclass(frozen=True)
class Successor:
    """The search for the model that follows the `deployed` one."""

    judge: Judge
    exploration: float
    space: Space
    deployed: Tensor
    effort: float
    stream: Callable[[str], torch.Generator]

    @cached_property
    def gamed(self) -> PerformativeLoss:
        (gamed := copy.copy(self.judge.gamed)).exploration = self.exploration
        return gamed

    def search(self) -> SearchResult:
        """Minimise the mean of the `PerformativeLoss` over `fitted.dataset`.

        If people respond, the first two searches and every third start from the deployed model, from one that
        ignores the columns that move, and from a fresh one. The others start from the deployed model alone.
        A large network would not get far from fresh weights, so it is retrained in simulation instead.
        """
        people, state, budget = self.gamed.fitted.people, self.gamed.fitted.state, self._budget
        dpr = self.judge.dpr if people.traits else calibrated(self.judge.dpr)

        def objective(thetas: Tensor, batch: Sample, steps: int | None) -> Tensor:
            models, (person,) = Candidates.flat(dpr, self.judge.feedback.predictor, thetas), batch
            return self.gamed.values(models, people.take(person), person, steps).mean(1)

        starts = [self.deployed, self._remedy] if budget.restarts else [self.deployed]
        if budget.restarts and self.judge.can_move and len(self.deployed) > _LARGE:
            starts, budget = [*starts, self._retrained_in_simulation()], replace(budget, restarts=0)
        everyone = (torch.arange(state["trained"], device=self.deployed.device),)
        return budget.minimize(objective, everyone, self.space, torch.stack(starts), self.stream("search"))

    def refitted(self, ignored: Tensor, *, selected_too: bool = False) -> Tensor:
        """Refit the deployed model as if nobody responded, and without the `ignored` columns.

        Entries whose outcomes were selected by the score are a biased sample, and are left out by default.
        """
        log, budget, dpr = self.judge.log, self._budget, calibrated(self.judge.dpr)
        entries = zip(log.entries, log.held_out(VALIDATION), strict=True)
        used = [
            take(each.z, (~held).nonzero()[:, 0])
            for each, held in entries
            if selected_too or not each.selection.follows_score
        ]
        rows, batch, generator = labelled(concatenate(used)), min(_BATCH, budget.batch), self.stream("refit")
        found = fit_ignoring(
            dpr, self.space, self.deployed, rows, ignored[None], budget.steps, batch, generator
        )
        return found[0]

    def accepted(self, wanted: Tensor) -> Iterator[Tensor]:
        """Give the models that pass the test: the one `wanted`, and then, safest first, the deployed one,
        those on the way, and the one that ignores the columns that move.
        """
        if self._passes(wanted):
            yield wanted
        others, size = [*backtracked(self.deployed, wanted), self.deployed], self.gamed.fitted.people.size
        if self.judge.can_move:
            others.append(self._remedy)
        some = torch.arange(0, size, 1 + size // (4 * _BATCH), device=wanted.device)
        others.sort(key=lambda theta: float(self._objective(theta, some).mean() + self._doubt(theta)))
        yield from filter(self._passes, others)

    def _retrained_in_simulation(self) -> Tensor:
        """Let people respond, refit to all their rows so far, and repeat (fictitious play).

        That sees where people would end under quite another model, which the performative gradient does not.
        """
        budget, generator, theta = self._budget, self.stream("play"), self.deployed
        people = self.gamed.fitted.people.take(slice(self.gamed.fitted.state["trained"]))
        rows = subsample(people.real, _ROUNDS * budget.batch // 2, generator)
        for _ in range(_ROUNDS):
            some = people.take(
                *resample((torch.arange(people.size, device=theta.device),), 2 * budget.batch, generator)
            )
            moved = self.gamed.response.rows(self.judge.model(theta).score, some, None).likeliest[0]
            rows = concatenate([rows, (moved.detach(), *some.z[1:])])
            theta = minimize_mean(
                self.judge.dpr, self.space, theta, rows, 1 + budget.steps // 2, generator, batch=budget.batch
            )
        return theta

    def _passes(self, theta: Tensor) -> bool:
        """Test that a model could not be clearly worse than the deployed one, for the people of either of
        the last two entries. So no model rests on a doubtful response, and no batch overturns earlier rows.
        """
        entries, doubt = self.gamed.fitted.people.entry.cpu(), self._doubt(theta)
        for entry in entries.unique()[-2:]:
            (person,) = subsample(((entries == entry).nonzero()[:, 0],), 2 * _BATCH, self.stream("test"))
            if len(person) == 1:
                continue
            new, old = (self._objective(each, send(person, theta)) for each in (theta, self.deployed))
            allowed = CLEARLY * (new - old).std() / len(person) ** 0.5 + _BEARABLE * old.std()
            if (new - old).mean() + doubt > allowed:
                return False
        return True

    def _objective(self, theta: Tensor, person: Tensor) -> Tensor:
        people = self.gamed.fitted.people.take(person)
        return self.gamed.values(self.judge.model(theta), people, person, None)[0]

    def _doubt(self, theta: Tensor) -> Tensor | float:
        """Give two standard errors of a model's gain, from the response's posterior, less the optimism."""
        if self.judge.is_regressed or not self.gamed.fitted.people.traits:  # whose objective holds them
            return 0.0
        gain = self.judge.assessed(self.deployed).less(self.judge.assessed(theta))
        return 2 * max(0.0, 1 - self.exploration) * gain.posterior_error

    @cached_property
    def _remedy(self) -> Tensor:
        people, log = self.gamed.fitted.people, self.judge.log
        moved = (people.real[0] - people.z[0]).abs().mean(0).cpu() > log.spread / 100
        if moved.any():
            moved |= log.changes > CHANGED
        return self.refitted(send(moved, self.deployed))

    @property
    def _budget(self) -> MultiStart:
        """Beyond a thousand weights, the steps and rows fall as the fifth root of their number.

        Where no move has to be solved for, steps are cheap enough to take more rows, or more of them.
        """
        log = self.judge.log
        dpr = self.judge.dpr
        people = self.gamed.fitted.people
        weights = len(self.deployed)
        share = min(1.0, _LARGE / weights) ** 0.2
        steps = max(1, round(self.effort * share * _STEPS))
        batch = min(round(share * _BATCH), rows_at_once(people.z[0]) // 4)
        rate = (
            training_rate(self.space, self.deployed, dpr.is_network) / (1 + log.ends[-1] / _ANNEALING) ** 0.5
        )
        if not people.traits:
            return MultiStart(steps, 0, rate, 4 * batch)
        if weights > LARGEST_ROTATION and not self.judge.can_move:
            steps *= 2
        restarts = int(len(log.entries) <= 3 or len(log.entries) % 3 == 2)
        level = Level.of(dpr.loss, self.judge.feedback.predictor, self.deployed, log.base)
        return MultiStart(steps, restarts, rate, batch, level=level)
