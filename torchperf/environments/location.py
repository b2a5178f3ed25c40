"""Populations that shift as a whole."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchperf.core.devices import Device
from torchperf.core.randomness import stream
from torchperf.core.samples import Sample, own_sample, resample
from torchperf.errors import InputError, whole_number
from torchperf.evaluation import DPR, get_theta
from torchperf.optim.search import Search
from torchperf.spaces import Space


class LocationFamily:
    """Simulate a location family z = z₀ + μᵀθ, where z₀ is a row of `base`, whose first part alone moves.

    Args:
        loss: defines the risk, which is exact because the base is finite.
        shift: μ, of shape (d, m) for rows of m values, or any differentiable map (K, d) -> (K, m).
        device: as for `Learner`.
    """

    def __init__(
        self,
        loss: nn.Module,
        base: Sequence[Tensor],
        shift: Tensor | Callable[[Tensor], Tensor],
        *,
        device: Device = None,
    ) -> None:
        self._start, self._dpr = get_theta(loss, device=device), DPR(loss)
        self.base = own_sample(base, self._start, "The base sample")
        self._dpr.check_losses(self._start, self.base)
        d, m = len(self._start), self.base[0][0].numel()
        if callable(shift):
            self._shift = shift
        else:
            matrix = torch.as_tensor(shift).to(self._start)
            if matrix.shape != (d, m) and (matrix.numel() != d * m or min(d, m) > 1):
                raise InputError(f"The shift must have shape ({d}, {m}), not {tuple(matrix.shape)}.")
            self._shift = lambda thetas: thetas @ matrix.reshape(d, m)
        if (found := self._shift(self._start[None])).shape != (1, m):
            raise InputError(f"The shift must map (1, {d}) to (1, {m}), but gave {tuple(found.shape)}.")

    def sample(self, theta: Tensor, n: int, generator: torch.Generator) -> Sample:
        first, *rest = resample(self.base, whole_number("n", n), generator)
        return first + self._shift(theta.detach().to(first)[None]).view(first.shape[1:]), *rest

    def estimate_risk(
        self, theta: Tensor, n: int, generator: torch.Generator, model: Tensor | None = None
    ) -> Tensor:
        """Estimate PR(θ), or DPR(θ, model), on `n` rows, differentiably through the data too."""
        thetas, models = (each.to(self._start)[None] for each in (theta, theta if model is None else model))
        return self._dpr.shifted(models, resample(self.base, n, generator), self._shift(thetas)).sum()

    def risks(self, thetas: Tensor) -> Tensor:
        """Compute the (K,) performative risks of (K, d) models, differentiably."""
        self._dpr.check_thetas(thetas)
        thetas = thetas.to(self._start)
        return self._dpr.shifted(thetas, self.base, self._shift(thetas))

    def risk(self, theta: Tensor) -> float:
        return float(self.risks(theta.detach()[None]))

    def optimal_risk(self, space: Space) -> float:
        """Find the lowest risk in a space by a multi-start search with the true shift."""
        theta, generator = self._start, stream(0, "optimum")
        for rate in (0.1, 0.05, 0.02, 0.02, 0.01, 0.002):
            search = Search(steps=40, restarts=8, neighbours=8, candidates=512, rate=rate)
            theta = search.minimize(self.risks, space, theta, generator).theta
        return self.risk(theta)

    def settings(self) -> dict[str, Any]:
        return {"base_rows": len(self.base[0])}
