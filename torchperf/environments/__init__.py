"""Simulated populations. An environment is any object with `sample(theta, n, generator) -> z`."""

from torchperf.environments.strategic import Strategic

__all__ = ["Strategic"]
