"""A problem that learners can be compared on."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from torch import nn

from torchperf.baselines import Zooming
from torchperf.scenarios.factory import Factory
from torchperf.spaces import Space


@dataclass(frozen=True)
class Scenario:
    """A benchmark problem. `known` is what a learner may be told, by the argument that takes it."""

    loss: nn.Module
    space: Space
    environment: Any
    horizon: int
    samples_per_step: int
    known: Mapping[str, Any] = field(default_factory=dict)
    optimal_risk: float | None = None  # where it is known better than the environment's search finds it
    switch_cost: float | None = None  # the regret that a change of model adds; None leaves it to each learner

    def facts(self, learner: Callable[..., Any]) -> dict[str, Any]:
        """Give the facts offered to this kind of learner. A black-box one's `lipschitz` is the risk's."""
        facts = {**self.known, "horizon": self.horizon, "samples_per_step": self.samples_per_step}
        if learner is Zooming:
            facts["lipschitz"] = facts.get("risk_lipschitz")
            facts = {name: value for name, value in facts.items() if value is not None}
        return facts if self.switch_cost is None else facts | {"switch_cost": self.switch_cost}

    def learner(self, kind: Callable[..., Any], **options: Any) -> Any:
        """Build a learner with the facts that it has arguments for, which `options` override."""
        return Factory(kind, options)(self.loss, self.space, **self.facts(kind))
