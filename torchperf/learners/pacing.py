"""Schedules over time: how hopeful to be, and how long to hold a model when deployments are costly."""

import math
from dataclasses import dataclass


def optimism_growth(elapsed: int, dimension: int) -> float:
    """Optimism grows, so that one unlucky batch cannot hide a region for good.

    With many parameters there is always some other direction to be hopeful about, and it need not.
    """
    return max(1.0, math.log(elapsed) / (2.5 * dimension)) ** 0.5


@dataclass(frozen=True)
class Pacing:
    horizon: int
    max_deployments: int | None
    switch_cost: float

    def is_last(self, deployments: int) -> bool:
        """Whether the budget has room for only one more than those told."""
        return self.max_deployments is not None and deployments + 1 >= self.max_deployments

    def least_steps(self, elapsed: int, deployments: int) -> int:
        """The hold that spreads the remaining deployments geometrically over the remaining time.

        A model trained on t steps is about 1/t from the best, so each then adds the same regret.
        """
        if self.is_last(deployments):
            return self.horizon - elapsed
        if self.max_deployments is None or elapsed == 0:
            return 1
        growth = (self.horizon / elapsed) ** (1 / (self.max_deployments - deployments))
        return max(1, round(elapsed * (growth - 1)))

    def wait(self, gain: float, held: int, steps: int, elapsed: int) -> int:
        """The steps to stay with a model `held` so far, if another would `gain` this much in each of `steps`.

        A switch is made once it would have paid for itself, as in renting skis until they could have been
        bought, and never if the time that is left cannot repay it. Zero means now.
        """
        payback = self.switch_cost / gain if gain > 0 else math.inf
        if payback <= min(held + steps, self.horizon - elapsed):
            return 0
        wanted = payback - held if payback <= self.horizon - elapsed else math.inf
        return max(steps, math.ceil(min(wanted, elapsed / 2)))
