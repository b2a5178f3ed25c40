"""Simulated populations, for `run`.

An environment is any object with `sample(theta, n, generator) -> z`, which draws n rows under a (d,) model.
With `risk(theta)` a run reports regret, against `optimal_risk(space)` if there is one. It may also give
`metrics(theta)` and `settings()` for TensorBoard. The oracle baselines need `estimate_risk`.
"""

from torchperf.environments.choosers import Choosers
from torchperf.environments.gradual import Gradual
from torchperf.environments.held_out import HeldOut
from torchperf.environments.location import LocationFamily
from torchperf.environments.menus import Menu
from torchperf.environments.paper import PaperExample
from torchperf.environments.population import Population
from torchperf.environments.resampling import ResampleIfRejected
from torchperf.environments.sampler import Sampler
from torchperf.environments.strategic import Strategic
from torchperf.environments.swayed import Swayed

__all__ = [
    "Choosers",
    "Gradual",
    "HeldOut",
    "LocationFamily",
    "Menu",
    "PaperExample",
    "Population",
    "ResampleIfRejected",
    "Sampler",
    "Strategic",
    "Swayed",
]
