"""What all bounds share."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchperf.errors import InputError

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


def per_model(name: str, values: Tensor | float, deployed: Tensor) -> Tensor:
    """(S,) from a number, or from one number per deployed model."""
    vector = torch.as_tensor(values, dtype=deployed.dtype, device=deployed.device)
    if vector.shape not in ((), (len(deployed),)):
        raise InputError(
            f"There are {len(deployed)} deployed models, but {name} has shape {tuple(vector.shape)}."
        )
    return vector.expand(len(deployed))
