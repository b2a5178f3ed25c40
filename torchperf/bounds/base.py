"""What all bounds share."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn

from torchperf.bounds.guarantee import Guarantee
from torchperf.errors import InputError


class ConfidenceBounds(nn.Module, ABC):
    """`a & b` is the tighter of two on each side. It holds whenever both do."""

    guarantee: Guarantee

    @abstractmethod
    def forward(self, thetas: Tensor) -> tuple[Tensor, Tensor]:
        """(K, d) -> PR_LB and PR_UB, each (K,)."""

    def lower(self, thetas: Tensor) -> Tensor:
        return self(thetas)[0]

    def upper(self, thetas: Tensor) -> Tensor:
        return self(thetas)[1]

    def __and__(self, other: "ConfidenceBounds") -> "ConfidenceBounds":
        return _Intersection(self, other) if isinstance(other, ConfidenceBounds) else NotImplemented


class _Intersection(ConfidenceBounds):
    def __init__(self, first: ConfidenceBounds, second: ConfidenceBounds) -> None:
        super().__init__()
        self.first, self.second, self.guarantee = first, second, first.guarantee & second.guarantee

    def forward(self, thetas: Tensor) -> tuple[Tensor, Tensor]:
        return tighter(self.first(thetas), self.second(thetas))


def tighter(first: tuple[Tensor, Tensor], second: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
    return first[0].maximum(second[0]), first[1].minimum(second[1])


def per_model(name: str, values: Tensor | float, deployed: Tensor) -> Tensor:
    """(S,) from a number, or from one number per deployed model."""
    vector = torch.as_tensor(values, dtype=deployed.dtype, device=deployed.device)
    if vector.shape not in ((), (len(deployed),)):
        raise InputError(
            f"There are {len(deployed)} deployed models, but {name} has shape {tuple(vector.shape)}."
        )
    return vector.expand(len(deployed))
