"""Confidence bounds on the performative risk, as differentiable modules."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from torchperf.errors import InputError, positive
from torchperf.evaluation import DPR
from torchperf.samples import Sample
from torchperf.search import Search, SearchResult
from torchperf.spaces import Space

Distance = Callable[[Tensor, Tensor], Tensor]
"""(S, d) deployed models and (K, d) others -> (S, K)."""


def euclidean(deployed: Tensor, thetas: Tensor) -> Tensor:
    return torch.cdist(deployed, thetas, compute_mode="donot_use_mm_for_euclid_dist")


class ConfidenceBounds(nn.Module, ABC):
    @abstractmethod
    def forward(self, thetas: Tensor) -> tuple[Tensor, Tensor]:
        """(K, d) -> PR_LB and PR_UB, each (K,)."""

    def lower(self, thetas: Tensor) -> Tensor:
        return self(thetas)[0]

    def upper(self, thetas: Tensor) -> Tensor:
        return self(thetas)[1]


class PerformativeBounds(ConfidenceBounds):
    """The paper's bounds from the samples of deployed models φ:

        DPR(φ, θ) ± (radius_φ + L_z · ε · distance(φ, θ)),

    the tightest over φ on each side. They are guaranteed whenever the constants and the radii are.

    Args:
        deployed: (S, d), with one of `samples` each.
        lipschitz: L_z, of the loss in the data.
        sensitivity: ε, of the distribution in the distance.
        radii: a number or (S,), the most by which a sample's mean loss may be off, for any θ.
        loss_range: the bounds are clipped to this.
    """

    deployed: Tensor
    radii: Tensor

    def __init__(
        self,
        loss: nn.Module,
        deployed: Tensor,
        samples: Sequence[Sample],
        *,
        lipschitz: float,
        sensitivity: float,
        radii: Tensor | float = 0.0,
        loss_range: tuple[float, float] = (-math.inf, math.inf),
        distance: Distance = euclidean,
    ) -> None:
        super().__init__()
        self.dpr = loss if isinstance(loss, DPR) else DPR(loss)
        self.dpr.check_thetas(deployed)
        radii = torch.as_tensor(radii, dtype=deployed.dtype, device=deployed.device)
        if len(deployed) != len(samples) or radii.shape not in ((), (len(deployed),)) or not samples:
            raise InputError(
                f"Each deployed model needs one sample and one radius, but there are {len(deployed)} "
                f"models, {len(samples)} samples and {radii.numel()} radii."
            )
        self.register_buffer("deployed", deployed)
        self.register_buffer("radii", radii.expand(len(deployed)))
        self.samples, self.loss_range, self.distance = list(samples), loss_range, distance
        self.slope = positive("lipschitz", lipschitz, or_zero=True)
        self.slope *= positive("sensitivity", sensitivity, or_zero=True)

    def forward(self, thetas: Tensor) -> tuple[Tensor, Tensor]:
        risks = self.dpr(thetas, self.samples)
        slack = self.radii.to(thetas).unsqueeze(1) + self.slope * self.distance(
            self.deployed.to(thetas), thetas
        )
        return (risks - slack).amax(0).clamp(*self.loss_range), (risks + slack).amin(0).clamp(
            *self.loss_range
        )

    def minimum(self, space: Space, generator: torch.Generator, search: Search | None = None) -> SearchResult:
        """PR_min, the least upper bound, as `.value`. A search that misses it errs on the safe side."""
        return (search or Search()).minimize(self.upper, space, self.deployed, generator)
