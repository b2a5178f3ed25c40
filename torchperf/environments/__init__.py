"""Simulated populations. An environment is any object with `sample(theta, n, generator) -> z`."""

from torchperf.environments.location import LocationFamily
from torchperf.environments.paper import PaperExample
from torchperf.environments.sampler import Sampler
from torchperf.environments.strategic import Strategic

__all__ = ["LocationFamily", "PaperExample", "Sampler", "Strategic"]
