"""Schedules over time: how hopeful to be, and how long to hold a model when deployments are costly."""

import math
from dataclasses import dataclass

_LOG_STEPS_PER_DIMENSION = 2.5  # optimism starts to grow once log t exceeds this for each parameter
_DEPLOYMENTS_TO_DOUBLE = 10_000  # the least hold is t · deployments / this, so deployments grow as √log t


def optimism_growth(elapsed: int, dimension: int) -> float:
    """Give the factor on the exploration weight, which grows so that no unlucky batch hides a region.

    With many parameters there is always some other direction to be hopeful about, and it need not.
    """
    return max(1.0, math.log(elapsed) / (_LOG_STEPS_PER_DIMENSION * dimension)) ** 0.5


@dataclass(frozen=True)
class Pacing:
    """The schedule of a learner that has been told `deployments`, which took `elapsed` steps."""

    horizon: int
    max_deployments: int | None
    switch_cost: float
    elapsed: int
    deployments: int

    @property
    def is_last(self) -> bool:
        """Whether the budget has room for only one more than those told."""
        return self.max_deployments is not None and self.deployments + 1 >= self.max_deployments

    def hold(self, known_steps: float) -> int:
        """Choose the steps of a deployment: half of `known_steps`, and at most half the time so far."""
        least = self.elapsed * self.deployments // _DEPLOYMENTS_TO_DOUBLE
        return max(1, min(max(math.ceil(known_steps / 2), least), self.elapsed // 2))

    @property
    def least_steps(self) -> int:
        """The hold that spreads the remaining deployments geometrically over the remaining time.

        A model trained on t steps is about 1/t from the best, so each then adds the same regret.
        """
        if self.is_last:
            return self.horizon - self.elapsed
        if self.max_deployments is None or self.elapsed == 0:
            return 1
        growth = (self.horizon / self.elapsed) ** (1 / (self.max_deployments - self.deployments))
        return max(1, round(self.elapsed * (growth - 1)))

    def wait(self, gain: float, held: int, steps: int) -> int:
        """Count the steps to keep a model `held` so far, if another would `gain` this in each of `steps`.

        A switch is made once it would have paid for itself, as in renting skis until they could have been
        bought, and never if the time that is left cannot repay it. Zero means now.
        """
        payback, left = self.switch_cost / gain if gain > 0 else math.inf, self.horizon - self.elapsed
        if payback <= min(held + steps, left):
            return 0
        return max(steps, math.ceil(min(payback - held if payback <= left else math.inf, self.elapsed / 2)))
