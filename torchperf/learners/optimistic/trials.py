"""The deployments by which `Optimistic` checks its interpolation, and the budget that they may use."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchperf.core.samples import Sample
from torchperf.learners.optimistic.acquisition import Acquisition
from torchperf.learners.pacing import Pacing, optimism_growth

_AUDITS = 0.15  # times √t, the steps that may go to deployments that trust nothing but ε
_EXPANSIONS = 2.0  # times t^(2/3), the steps that may go to widening the set of models within `max_risk`
_INSTALMENTS = 8  # in which an audit is paid, since most suspects fail long before its end
_EXPANSION_STEPS = 16  # the deployments over which the budget for widening is spread

Probe = tuple[Tensor, int] | None
"""A model and its steps, if one is worth it."""


@dataclass
class Trials:
    """The checks open to the learner after one tell. Choosing one updates `spent` and `not_before`."""

    acquisition: Acquisition
    optimism: float
    pacing: Pacing
    samples_per_step: int
    stream: Callable[[str], torch.Generator]
    spent: int  # the steps of earlier trials
    not_before: int  # the time of the next audit

    def audit(self) -> Probe:
        """Test the minimiser of PR_LB too, since interpolation can miss a dip in the shift that ε allows.

        If the budget could not settle the matter, the next attempt waits until the time has doubled.
        """
        budget = _AUDITS * math.sqrt(self.pacing.elapsed) - self.spent
        if not self.acquisition.interpolates or budget < 1 or self.pacing.elapsed < self.not_before:
            return None
        found = self.acquisition.minimize(math.inf, self.stream("audit"))
        model, rows, price = self.acquisition.plan_audit(found.theta, found.value)
        if not price * rows <= budget * self.samples_per_step:
            self.not_before = 2 * self.pacing.elapsed
            return None
        steps = math.ceil(rows / _INSTALMENTS / self.samples_per_step)
        return None if self._is_rationed(steps) else self._spend(model, steps)

    def retest(self, points: Sequence[tuple[Tensor, Sample]]) -> Probe:
        """Redeploy a model that has had fewer than log t steps, if growing optimism would favour it.

        An unlucky batch also lowers a learned slope, and together they could hide a model for good.
        """
        acquisition, rows = self.acquisition, math.log(self.pacing.elapsed) * self.samples_per_step
        brief = [theta for theta, z in points if len(z[0]) < rows]
        growth = optimism_growth(self.pacing.elapsed, len(acquisition.incumbent))
        if not acquisition.interpolates or growth == 1 or not brief or self._is_rationed(1):
            return None
        bound, index = acquisition.values(torch.stack(brief), growth * self.optimism).min(0)
        incumbent = acquisition.values(acquisition.incumbent[None], self.optimism)
        return (brief[index], 1) if bound < incumbent else None

    def expand(self, hold: int) -> Probe:
        """Widen the safe set, since a better model beyond `max_risk` may lie behind worse ones within it.

        A model that the estimate has hopes for is worth more steps than one that only ε leaves room for.
        """
        if self._is_rationed(hold):
            return None
        budgets = (_EXPANSIONS * self.pacing.elapsed ** (2 / 3), math.sqrt(self.pacing.elapsed))
        for optimism, budget in zip((self.optimism, math.inf), budgets, strict=True):
            if self.spent >= budget:
                break
            model = self.acquisition.minimize(optimism, self.stream("audit"), unconstrained=True).theta
            if not self.acquisition.qualifies(model):
                model = self.acquisition.least_known(self.stream("expand")).theta
            elif optimism == self.optimism:
                continue
            return self._spend(model, max(hold, math.ceil(budget / _EXPANSION_STEPS)))
        return None

    def _is_rationed(self, steps: int) -> bool:
        """Tell whether `max_deployments` would make so short a trial last much longer."""
        return self.pacing.least_steps > 2 * steps

    def _spend(self, model: Tensor, steps: int) -> Probe:
        self.spent, self.not_before = self.spent + steps, 0
        return model, steps
