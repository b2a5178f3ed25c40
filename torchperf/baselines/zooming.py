"""The black-box bandit that the paper compares itself with."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchperf.bounds import Guarantee, LipschitzBounds
from torchperf.core.devices import Device
from torchperf.core.samples import Sample
from torchperf.errors import positive
from torchperf.learners.bandit import BanditLearner
from torchperf.optim.geometry import Distance, diameter, euclidean
from torchperf.spaces import Ball, Space

_PROBES, _NEARBY = 128, 1.5  # points tested for cover: anywhere, and within so many radii of the last arm


class Zooming(BanditLearner):
    """Run the zooming algorithm (Kleinberg, Slivkins and Upfal 2008), which sees only each model's own loss.

    Every arm covers the ball in which its confidence radius exceeds L times the distance. An uncovered point
    becomes an arm; otherwise the arm with the least mean minus two radii is played, for a quarter as many
    rows again as it has. The other arguments are those of `Optimistic`.

    Args:
        lipschitz: L, of the performative risk: L_θ + ε · L_z.
        confidence_scale: multiplies the radius, range · sqrt(2 log T / rows). Below 1, the guarantee is void.
    """

    _state = ("_arms", "_sums", "_rows")

    def __init__(
        self,
        loss: nn.Module,
        space: Space,
        *,
        horizon: int,
        samples_per_step: int,
        seed: int = 0,
        lipschitz: float,
        confidence_scale: float = 1.0,
        loss_range: tuple[float, float] | None = None,
        device: Device = None,
        distance: Distance | None = None,
    ) -> None:
        super().__init__(
            loss,
            space,
            horizon=horizon,
            samples_per_step=samples_per_step,
            seed=seed,
            loss_range=loss_range,
            device=device,
        )
        self._width()
        self.lipschitz = positive("lipschitz", lipschitz)
        self.confidence_scale = positive("confidence_scale", confidence_scale)
        self._distance = euclidean if distance is None else distance
        self._stretch = diameter(euclidean, space, self._theta) / diameter(self._distance, space, self._theta)
        self._arms = self._theta[None][:0]
        self._sums = self._rows = self._theta[:0]

    def metrics(self) -> dict[str, float]:
        return super().metrics() | {"zooming/arms": len(self._arms)}

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"lipschitz": self.lipschitz, "confidence_scale": self.confidence_scale}

    @torch.no_grad()
    def _propose(self) -> tuple[Tensor, int]:
        if self._last is None:
            return self._theta, 1
        reach, generator = self._radii() / self.lipschitz, self._stream("cover")
        # Holes open only where the ball of the last arm has just shrunk, so look there most closely.
        last = (self._arms - self._last).norm(dim=1).argmin()
        offsets = Ball(1.0).sample(_PROBES, self._theta, generator)
        nearby = self._arms[last] + _NEARBY * self._stretch * reach[last] * offsets
        points = torch.cat([self.space.project(nearby), self.space.sample(_PROBES, self._theta, generator)])
        uncovered = (self._distance(self._arms, points) - reach.unsqueeze(1)).amin(0)
        if uncovered.max() > 0:
            return points[uncovered.argmax()], 1
        arm = (self._sums / self._rows - 2 * self._radii()).argmin()
        return self._arms[arm], math.ceil(float(self._rows[arm]) / 4 / self.samples_per_step)

    def _learn(self, theta: Tensor, z: Sample) -> None:
        if not (self._arms == theta).all(1).any():
            self._arms = torch.cat([self._arms, theta[None]])
            self._sums, self._rows = (nn.functional.pad(part, (0, 1)) for part in (self._sums, self._rows))
        rows = len(z[0]) * (self._arms == theta).all(1)
        self._sums = self._sums + rows * self._measures["risk/observed"]
        self._rows = self._rows + rows
        self._theta = self._arms[(self._sums / self._rows + self._radii()).argmin()]

    def _radii(self) -> Tensor:
        width = self.confidence_scale * self._width()
        return width * (2 * math.log(max(2, self.horizon)) / self._rows).sqrt()

    def _assumed(self) -> Guarantee:
        return Guarantee.given(f"the risk has slope at most {self.lipschitz:g}").scaled(self.confidence_scale)

    def _bounds(self) -> LipschitzBounds:
        arms, risks, radii = self._arms, self._sums / self._rows, self._radii()
        return LipschitzBounds(arms, risks, lipschitz=self.lipschitz, radii=radii, distance=self._distance)
