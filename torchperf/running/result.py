"""What a run leaves behind."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from torch import Tensor


@dataclass(frozen=True)
class Result:
    """Hold a finished run. The risks are true ones, so they are None unless the environment has `risk`.

    Attributes:
        theta: (d,) the learner's best model.
        steps: how long each deployment was held.
        risks: the performative risk of each deployment.
        final_risk: that of `theta`.
        optimal_risk: what regret is measured against.
        seconds: the time spent in the learner.
        logdir: where the TensorBoard events went.
        path: some of the models, each after the step at which it ended.
        switched: the deployments whose model differs from the one before.
    """

    theta: Tensor
    steps: tuple[int, ...]
    risks: tuple[float, ...] | None
    final_risk: float | None
    optimal_risk: float | None
    seconds: float
    logdir: Path | None
    path: tuple[tuple[int, Tensor], ...] = ()
    switched: tuple[int, ...] = ()
    switch_cost: float = 0.0

    @property
    def deployments(self) -> int:
        """How many deployments there were."""
        return len(self.steps)

    @property
    def switches(self) -> int:
        """How often the model changed."""
        return len(self.switched)

    @property
    def regret(self) -> float | None:
        """The sum over time steps of PR(θ_t) − optimal_risk, plus the cost of the switches."""
        curve = self.regret_curve()
        return float(curve[-1]) if len(curve) else None

    def regret_curve(self) -> np.ndarray:
        """Compute the cumulative regret after every time step. It is empty if the risks are unknown."""
        if self.risks is None or self.optimal_risk is None:
            return np.empty(0)
        per_step = np.repeat(np.array(self.risks) - self.optimal_risk, self.steps)
        per_step[np.cumsum([0, *self.steps])[list(self.switched)]] += self.switch_cost
        return per_step.cumsum()
