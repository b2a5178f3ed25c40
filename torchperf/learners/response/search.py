"""Searching for the next model, and the one test that it has to pass."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchperf.core.devices import send
from torchperf.core.samples import Sample, concatenate, subsample
from torchperf.learners.response.judging import Judge
from torchperf.learners.response.trials import CLEARLY
from torchperf.learners.safety import on_the_way
from torchperf.optim.adam import LARGEST_ROTATION
from torchperf.optim.fitting import fit_ignoring, training_rate
from torchperf.optim.levels import Level, calibrated
from torchperf.optim.multistart import MultiStart
from torchperf.optim.search import SearchResult
from torchperf.responses.logs.changes import CHANGED
from torchperf.responses.logs.selection import labelled
from torchperf.responses.loss import PerformativeLoss
from torchperf.responses.risk.people import Candidates
from torchperf.responses.rows import rows_at_once
from torchperf.spaces import Space

_STEPS, _BATCH = 100, 1024  # of a search, for a model of up to a thousand weights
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

        If people respond, it starts from the deployed model, from one that ignores the columns that move, and
        from a fresh one.
        """
        people, state, budget = self.gamed.fitted.people, self.gamed.fitted.state, self._budget
        dpr = self.judge.dpr if people.traits else calibrated(self.judge.dpr)

        def objective(thetas: Tensor, batch: Sample, steps: int | None) -> Tensor:
            models, (person,) = Candidates.flat(dpr, self.judge.feedback.predictor, thetas), batch
            return self.gamed.values(models, people.take(person), person, steps).mean(1)

        starts = [self.deployed, self._remedy] if budget.restarts else [self.deployed]
        everyone = (torch.arange(state["trained"], device=self.deployed.device),)
        return budget.minimize(objective, everyone, self.space, torch.stack(starts), self.stream("search"))

    def refitted(self, ignored: Tensor) -> Tensor:
        """Refit the deployed model to all rows as if nobody responded, and without the `ignored` columns."""
        rows = concatenate(
            [labelled(each.z) for each in self.judge.log.entries if not each.selection.follows_score]
        )
        steps, batch, generator = self._budget.steps, min(_BATCH, self._budget.batch), self.stream("refit")
        return fit_ignoring(
            calibrated(self.judge.dpr),
            self.space,
            self.deployed,
            rows,
            ignored[None],
            steps,
            batch,
            generator,
        )[0]

    def accepted(self, wanted: Tensor) -> Iterator[Tensor]:
        """Give the models that pass the test: the one `wanted`, and then, safest first, the deployed one,
        those on the way, and the one that ignores the columns that move.
        """
        if self._passes(wanted):
            yield wanted
        others = [*on_the_way(self.deployed, wanted)[1:], self.deployed] + (
            [self._remedy] if self.gamed.fitted.report().share else []
        )
        yield from filter(
            self._passes,
            sorted(
                others, key=lambda own: float(self._objective(own, self._everyone).mean() + self._doubt(own))
            ),
        )

    def _passes(self, theta: Tensor) -> bool:
        """Test that a model could not be clearly worse than the deployed one, for the people of either of
        the last two entries. So no model rests on a doubtful response, and no batch overturns earlier rows.
        """
        entries, doubt = self.gamed.fitted.people.entry.cpu(), self._doubt(theta)
        for entry in entries.unique()[-2:]:
            (person,) = subsample(((entries == entry).nonzero()[:, 0],), 2 * _BATCH, self.stream("test"))
            new, old = (self._objective(each, send(person, theta)) for each in (theta, self.deployed))
            allowed = CLEARLY * (new - old).std() / len(person) ** 0.5 + _BEARABLE * old.std()
            if len(person) > 1 and (new - old).mean() + doubt > allowed:
                return False
        return True

    def _objective(self, theta: Tensor, person: Tensor) -> Tensor:
        return self.gamed.values(
            self.judge.model(theta), self.gamed.fitted.people.take(person), person, None
        )[0]

    def _doubt(self, theta: Tensor) -> Tensor | float:
        """Two standard errors of a model's gain, under a response that was found. Optimism discounts them."""
        if not self.gamed.fitted.people.traits:
            return 0.0
        gain = self.judge.assessed(self.deployed).less(self.judge.assessed(theta))
        return 2 * max(0.0, 1 - self.exploration) * gain.posterior_error

    @cached_property
    def _everyone(self) -> Tensor:
        size = self.gamed.fitted.people.size
        return torch.arange(0, size, 1 + size // (4 * _BATCH), device=self.deployed.device)

    @cached_property
    def _remedy(self) -> Tensor:
        people, log = self.gamed.fitted.people, self.judge.log
        moved = (people.real[0] - people.z[0]).abs().mean(0).cpu() > log.spread / 100
        return self.refitted(send(moved | (log.changes > CHANGED) & moved.any(), self.deployed))

    @property
    def _budget(self) -> MultiStart:
        """Beyond a thousand weights, the steps and rows fall as the fifth root of their number.

        Where no move has to be solved for, steps are cheap enough to take more rows, or more of them.
        """
        weights, people, elapsed = len(self.deployed), self.gamed.fitted.people, self.judge.log.ends[-1]
        share, moves = min(1.0, 1000 / weights) ** 0.2, bool(self.gamed.fitted.report().share)
        steps = max(1, round(self.effort * share * _STEPS))
        batch = min(round(share * _BATCH), rows_at_once(people.z[0]) // 4)
        return MultiStart(
            steps=2 * steps if people.traits and not moves and weights > LARGEST_ROTATION else steps,
            restarts=int(
                bool(people.traits)
                and (len(self.judge.log.entries) <= 3 or len(self.judge.log.entries) % 3 == 2)
            ),
            rate=training_rate(self.space, self.deployed, self.judge.dpr.is_network)
            / (1 + elapsed / _ANNEALING) ** 0.5,
            batch=batch if people.traits else 4 * batch,
            level=Level.of(
                self.judge.dpr.loss, self.judge.feedback.predictor, self.deployed, self.judge.log.base
            )
            if people.traits
            else None,
        )
