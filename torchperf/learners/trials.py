"""The deployments by which `Optimistic` checks its own outlook, and the budget that they may use."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchperf.learners.outlook import Outlook
from torchperf.learners.pacing import optimism_growth
from torchperf.samples import Sample

_AUDITS = 0.15  # times √t, the steps that may go to deployments that trust nothing but ε
_EXPANSIONS = 2.0  # times t^(2/3), the steps that may go to widening the set of models within `max_risk`

Trial = tuple[Tensor, int] | None
"""A model and its steps, if one is worth it."""


@dataclass
class Trials:
    """Those open to the learner after one tell. Choosing one updates `spent` and `not_before`."""

    outlook: Outlook
    optimism: float
    elapsed: int
    samples_per_step: int
    least_steps: int  # that `max_deployments` allows
    stream: Callable[[str], torch.Generator]
    spent: int  # the steps of earlier trials
    not_before: int  # the time of the next audit

    def audit(self) -> Trial:
        """Interpolation can miss a dip in the shift that ε allows, so test the minimiser of PR_LB too.

        If the budget could not settle the matter, the next attempt waits until the time has doubled.
        """
        budget = _AUDITS * math.sqrt(self.elapsed) - self.spent
        if not self.outlook.interpolates or budget < 1 or self.elapsed < self.not_before:
            return None
        found = self.outlook.minimize(math.inf, self.stream("audit"))
        model, rows, price = self.outlook.challenge(found.theta, found.value)
        if not price * rows <= budget * self.samples_per_step:
            self.not_before = 2 * self.elapsed
            return None
        steps = math.ceil(rows / 8 / self.samples_per_step)  # most suspects fail long before the end
        return None if self._is_rationed(steps) else self._spend(model, steps)

    def retest(self, points: Sequence[tuple[Tensor, Sample]]) -> Trial:
        """An unlucky batch also lowers a learned slope, and together they could hide a model for good.

        So a model that has had fewer than log t steps gets another, if growing optimism would favour it.
        """
        outlook, rows = self.outlook, math.log(self.elapsed) * self.samples_per_step
        brief = [theta for theta, z in points if len(z[0]) < rows]
        growth = optimism_growth(self.elapsed, len(outlook.incumbent))
        if not outlook.interpolates or growth == 1 or not brief or self._is_rationed(1):
            return None
        hope, index = outlook.values(torch.stack(brief), growth * self.optimism).min(0)
        return (brief[index], 1) if hope < outlook.values(outlook.incumbent[None], self.optimism) else None

    def expand(self, hold: int) -> Trial:
        """The way to a better model beyond the limit may lead through worse ones within it.

        A model that the estimate has hopes for is worth more steps than one that only ε leaves room for.
        """
        if self._is_rationed(hold):
            return None
        budgets = (_EXPANSIONS * self.elapsed ** (2 / 3), math.sqrt(self.elapsed))
        for optimism, budget in zip((self.optimism, math.inf), budgets, strict=True):
            if self.spent >= budget:
                break
            model = self.outlook.minimize(optimism, self.stream("audit"), freely=True).theta
            if not self.outlook.qualifies(model):
                model = self.outlook.least_known(self.stream("expand")).theta
            elif optimism == self.optimism:
                continue
            return self._spend(model, max(hold, math.ceil(budget / 16)))
        return None

    def _is_rationed(self, steps: int) -> bool:
        """Whether `max_deployments` would make so short a trial last much longer."""
        return self.least_steps > 2 * steps

    def _spend(self, model: Tensor, steps: int) -> Trial:
        self.spent, self.not_before = self.spent + steps, 0
        return model, steps
