"""A problem that learners can be compared on."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from torch import nn

from torchperf.spaces import Space


@dataclass(frozen=True)
class Scenario:
    """`known` is what a learner may be told, under the name of the argument that takes it.

    Its `risk_lipschitz` is the `lipschitz` of a black-box learner.
    """

    loss: nn.Module
    space: Space
    environment: Any
    horizon: int
    samples_per_step: int
    known: Mapping[str, Any] = field(default_factory=dict)
    optimal_risk: float | None = None  # where it is known better than the environment's search finds it
    switch_cost: float | None = None  # the regret that a change of model adds; None leaves it to each learner
