"""Bounds that use a deployment only for the risk of the deployed model."""

import math

from torch import Tensor, nn

from torchperf.bounds.base import LiveBounds, per_model
from torchperf.bounds.guarantee import Guarantee
from torchperf.errors import InputError, positive
from torchperf.optim.geometry import Distance, euclidean


class LipschitzBounds(LiveBounds):
    """Compute black-box confidence bounds PR(φ) ± (radius_φ + L · distance(φ, θ)) from deployed models φ.

    It is used as `PerformativeBounds` is, which describes the other arguments.

    Args:
        risks: the (S,) performative risks of the deployed models, known to within the radii.
        lipschitz: L, of the performative risk. By Lemma 1, L_θ + ε · L_z will do.
    """

    deployed: Tensor
    risks: Tensor
    radii: Tensor

    def __init__(
        self,
        deployed: Tensor,
        risks: Tensor,
        *,
        lipschitz: float,
        radii: Tensor | float = 0.0,
        loss_range: tuple[float, float] = (-math.inf, math.inf),
        distance: Distance = euclidean,
    ) -> None:
        super().__init__()
        if deployed.ndim != 2 or len(deployed) == 0:
            raise InputError(f"The deployed models must have shape (S, d), not {tuple(deployed.shape)}.")
        self.register_buffer("deployed", deployed)
        self.register_buffer("risks", per_model("risks", risks, deployed))
        self.register_buffer("radii", per_model("radii", radii, deployed))
        self.slope, self.loss_range = positive("lipschitz", lipschitz, or_zero=True), loss_range
        self.distance = distance
        self.guarantee = Guarantee.given(
            "each deployed model's risk is within its radius", f"the risk has slope at most {self.slope:g}"
        )

    def forward(self, thetas: Tensor) -> tuple[Tensor, Tensor]:
        lower, upper = self._unclipped(thetas)
        return lower.clamp(*self.loss_range), upper.clamp(*self.loss_range)

    def _unclipped(self, thetas: Tensor) -> tuple[Tensor, Tensor]:
        return self.around(self.distance(self.deployed.to(thetas), thetas))

    def _check_module(self, module: nn.Module, dimension: int) -> None:
        if dimension != self.deployed.shape[1]:
            raise InputError(
                f"This {type(module).__name__} has {dimension} trainable weights, but the deployed models "
                f"have {self.deployed.shape[1]}. Pass the loss that was deployed, with the same parts frozen."
            )

    def around(self, distances: Tensor, share: float = 1.0) -> tuple[Tensor, Tensor]:
        """Compute the unclipped bounds at (S, K) distances, with the radii scaled by `share`."""
        risks = self.risks.to(distances).unsqueeze(1)
        slack = share * self.radii.to(distances).unsqueeze(1) + self.slope * distances
        return (risks - slack).amax(0), (risks + slack).amin(0)
