"""An environment from a plain function."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from torchperf.core.randomness import stream
from torchperf.core.samples import Sample, as_sample
from torchperf.errors import InputError, whole_number
from torchperf.evaluation import DPR


class Sampler:
    """Make an environment of a `function`, which maps (theta, n, generator) to a sample.

    For regret to be reported, give either the true `risk` as a function of θ, or the `loss`, whose mean over
    `risk_rows` rows then stands in for it. Those rows use the same random numbers for every model.
    """

    def __init__(
        self,
        function: Callable[[Tensor, int, torch.Generator], Sequence[Tensor] | Tensor],
        *,
        risk: Callable[[Tensor], float] | None = None,
        loss: nn.Module | None = None,
        risk_rows: int = 20_000,
    ) -> None:
        if not callable(function):
            raise InputError(f"Sampler takes a function (theta, n, generator) -> z, not {function!r}.")
        if risk is not None and loss is not None:
            raise InputError("Give Sampler either risk= or loss=, not both.")
        self._function, self.risk = function, risk
        if loss is not None:
            dpr, rows = DPR(loss), whole_number("risk_rows", risk_rows)
            self.risk = lambda theta: float(
                dpr(theta.detach()[None], [self.sample(theta, rows, stream(0, "risk"))])
            )

    def sample(self, theta: Tensor, n: int, generator: torch.Generator) -> Sample:
        return as_sample(self._function(theta, n, generator), "What the sampling function returned")
