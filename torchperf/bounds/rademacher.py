"""Empirical Rademacher complexity, by batched gradient ascent."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchperf.core.devices import Device
from torchperf.core.randomness import signs
from torchperf.core.samples import Sample, concatenate, own_sample, take
from torchperf.errors import whole_number
from torchperf.evaluation import DPR, get_theta
from torchperf.optim.search import Search
from torchperf.spaces import Space

_NOISE_ROWS = 512


@dataclass(frozen=True)
class RademacherEstimate:
    """Ascent may miss a supremum but never exceeds it, so these err on the low side."""

    suprema: Tensor  # (draws,)
    rows: int

    @property
    def value(self) -> float:
        return float(self.suprema.mean())

    @property
    def standard_error(self) -> float:
        """Over the draws of the signs, for this sample."""
        return float(self.suprema.std()) / math.sqrt(len(self.suprema))

    @property
    def complexity(self) -> float:
        """√n · value: the paper's ℭ, for this sample."""
        return math.sqrt(self.rows) * self.value

    def upper_quantile(self, level: float) -> float:
        """A normal approximation, which needs far fewer draws than the empirical quantile."""
        return self.value + NormalDist().inv_cdf(level) * float(self.suprema.std())


def rademacher(
    loss: nn.Module,
    space: Space,
    z: Sequence[Tensor],
    *,
    generator: torch.Generator,
    draws: int = 32,
    centered: bool = False,
    search: Search | None = None,
    device: Device = None,
) -> RademacherEstimate:
    """Estimate E_σ sup_θ |mean_j σ_j · ℓ(z_j; θ)| over random signs σ.

    With `centered`, each model's mean loss is subtracted first, so the result follows the spread of the
    loss instead of its size.
    """
    theta, dpr = get_theta(loss, device=device), DPR(loss)
    space.check_dimension(len(theta))
    sample = own_sample(z, theta)
    dpr.check_losses(theta, sample)
    search = search or Search(steps=60, restarts=2, candidates=64, rate=0.3)
    return ascend(dpr, space, theta, sample, whole_number("draws", draws, 2), centered, search, generator)


def ascend(
    dpr: DPR,
    space: Space,
    theta: Tensor,
    z: Sample,
    draws: int,
    centered: bool,
    search: Search,
    generator: torch.Generator,
) -> RademacherEstimate:
    weights = signs((draws, len(z[0])), theta, generator) / len(z[0])
    if centered:
        weights = weights - weights.mean(1, keepdim=True)
    return RademacherEstimate(_suprema(dpr, space, theta, z, weights, search, generator), len(z[0]))


class Noise(NamedTuple):
    """How much the mean loss of n rows strays, times √n."""

    complexity: float  # ℭ of the centred class: on average, for the model on which it strays most
    deviation: float  # the greatest standard deviation for any one model
    degrees_of_freedom: int  # behind these estimates


def estimate_noise(
    dpr: DPR, space: Space, theta: Tensor, samples: Sequence[Sample], generator: torch.Generator
) -> Noise:
    """From a few hundred rows of samples whose means may differ: each is centred on its own."""
    heads = [take(z, slice(max(4, _NOISE_ROWS // len(samples)))) for z in samples]
    z, sizes = concatenate(heads), [len(head[0]) for head in heads]
    freedom = sum(sizes) - len(sizes)
    if freedom == 0:
        return Noise(0.0, 0.0, 0)

    def centred(values: Tensor) -> Tensor:
        return torch.cat([part - part.mean(1, keepdim=True) for part in values.split(sizes, 1)], 1)

    weights = centred(signs((16, sum(sizes)), theta, generator)) / math.sqrt(freedom)
    search = Search(steps=15, restarts=1, candidates=64, rate=0.2)
    complexity = _suprema(dpr, space, theta, z, weights, search, generator).mean()
    with torch.no_grad():
        models = torch.cat([theta[None], space.sample(32, theta, generator)])
        variance = centred(dpr.rows(models, z)).square().sum(1).nan_to_num(0.0).max() / freedom
    return Noise(float(complexity), float(variance.sqrt()), freedom)


def _suprema(
    dpr: DPR,
    space: Space,
    theta: Tensor,
    z: Sample,
    weights: Tensor,
    search: Search,
    generator: torch.Generator,
) -> Tensor:
    """sup_θ |weights · losses| for (draws, n) weights. All climb together, from their best candidates."""
    weights = torch.cat([weights, -weights])
    candidates = torch.cat([space.project(theta)[None], space.sample(search.candidates, theta, generator)])
    restarts = max(1, search.restarts)
    with torch.no_grad():
        best = dpr.weighted(candidates, z, weights).nan_to_num(math.inf).topk(restarts, largest=False).indices
    own = weights.repeat_interleave(restarts, 0)
    result = search.descend(lambda thetas: dpr.paired(thetas, z, own), space, candidates[best.flatten()])
    return -result.values.view(2, -1, restarts).amin((0, 2))
