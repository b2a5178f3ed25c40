"""A population that takes time to adapt."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchperf.core.devices import send
from torchperf.core.samples import Sample, as_sample, check_alike, resample, take
from torchperf.errors import InputError, whole_number

_FEWEST_MEMBERS = 20_000


class Gradual:
    """Simulate a stateful population, with the geometric decay of Brown, Hod and Kalemaj (2022).

    `sample` advances time, so a second run needs `reset()`. The risks are those of `long_run`: what a model
    costs once everyone has adapted to it.

    Args:
        long_run: any environment.
        start: rows of the population before anything is deployed.
        rate: the chance that a member adapts to the deployed model in one time step.
        samples_per_step: the rows that make one time step.
    """

    def __init__(self, long_run: Any, start: Sequence[Tensor], *, rate: float, samples_per_step: int) -> None:
        if not isinstance(rate, int | float) or not 0 < rate <= 1:
            raise InputError(f"rate must be a probability above 0, not {rate!r}.")
        self.long_run = long_run
        self.rate = float(rate)
        self._start = as_sample(start, "The starting population")
        self.samples_per_step = whole_number("samples_per_step", samples_per_step)
        for name in ("risk", "optimal_risk", "estimate_risk", "metrics"):
            if hasattr(long_run, name):
                setattr(self, name, getattr(long_run, name))
        self.reset()

    def reset(self) -> None:
        self._members: Sample | None = None

    def sample(self, theta: Tensor, n: int, generator: torch.Generator) -> Sample:
        size = max(_FEWEST_MEMBERS, len(self._start[0]))
        adapted = as_sample(self.long_run.sample(theta, size, generator))
        members = self._members or resample(self._start, size, generator)
        check_alike(adapted, members, "A sample of the adapted population")
        luck = torch.rand(size, generator=generator, device=generator.device)
        delay = (1 - luck).log() / math.log1p(-self.rate) if self.rate < 1 else 0 * luck  # in steps
        rows = torch.randint(size, (whole_number("n", n),), generator=generator, device=generator.device)
        step = torch.arange(n, device=generator.device) // self.samples_per_step + 1
        self._members = _choose(delay < step[-1], adapted, members)
        return _choose(delay[rows] < step, take(adapted, rows), take(members, rows))

    def settings(self) -> dict[str, Any]:
        return getattr(self.long_run, "settings", dict)() | {"rate": self.rate}


def _choose(mask: Tensor, chosen: Sample, others: Sample) -> Sample:
    return tuple(
        torch.where(send(mask, new).view(-1, *[1] * (new.ndim - 1)), new, old.to(new))
        for new, old in zip(chosen, others, strict=True)
    )
