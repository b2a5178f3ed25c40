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
from torchperf.evaluation.flat import live_theta
from torchperf.optim.search import Search
from torchperf.spaces import Space

_NOISE_ROWS = 512


@dataclass(frozen=True)
class RademacherEstimate:
    """Hold the `suprema` of each draw on so many `rows`. Ascent may miss one, so they err on the low side."""

    suprema: Tensor  # (draws,)
    rows: int

    @property
    def tensor(self) -> Tensor:
        """`value` as a scalar tensor. With `relative=True`, its gradient reaches the module's parameters."""
        return self.suprema.mean()

    @property
    def value(self) -> float:
        """The mean supremum."""
        return float(self.tensor.detach())

    @property
    def standard_error(self) -> float:
        """The standard error of `value` over the draws of the signs, for this sample."""
        return float(self.suprema.detach().std()) / math.sqrt(len(self.suprema))

    @property
    def complexity(self) -> float:
        """√n · value: the paper's ℭ, for this sample."""
        return math.sqrt(self.rows) * self.value

    def upper_quantile(self, level: float) -> float:
        """Give the suprema's quantile at a `level` by a normal approximation, which needs few draws."""
        return self.value + NormalDist().inv_cdf(level) * float(self.suprema.detach().std())


def rademacher(
    loss: nn.Module,
    space: Space,
    z: Sequence[Tensor],
    *,
    generator: torch.Generator,
    draws: int = 32,
    centered: bool = False,
    relative: bool = False,
    search: Search | None = None,
    device: Device = None,
) -> RademacherEstimate:
    """Estimate the Rademacher complexity E_σ sup_θ |mean_j σ_j · ℓ(z_j; θ)| of a `loss` on a sample `z`.

    Args:
        space: the models over which the supremum is taken.
        generator: draws the random signs σ.
        draws: how many sets of signs are averaged.
        centered: subtract each model's mean loss first, so that the result follows the loss's spread.
        relative: take the space as offsets from the module's present weights. The result's `tensor` then has
            a gradient in them, by Danskin's theorem. It covers only nearby models, so it is no radius.
        search: the ascent that finds each supremum.
        device: as for `Learner`.
    """
    theta, dpr = get_theta(loss, device=device), DPR(loss)
    space.check_dimension(len(theta))
    sample = own_sample(z, theta)
    dpr.check_losses(theta, sample)
    search = search or Search(steps=60, restarts=2, candidates=64, rate=0.3)
    draws = whole_number("draws", draws, 2)
    if not relative:
        return ascend(dpr, space, theta, sample, draws, centered, search, generator)
    weights = _signed_weights(draws, len(sample[0]), centered, theta, generator)
    origin = live_theta(loss, device=device)
    suprema = _relative_suprema(dpr, space, origin, sample, weights, search, generator)
    return RademacherEstimate(suprema, len(sample[0]))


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
    weights = _signed_weights(draws, len(z[0]), centered, theta, generator)
    return RademacherEstimate(_suprema(dpr, space, theta, z, weights, search, generator), len(z[0]))


def _signed_weights(
    draws: int, rows: int, centered: bool, like: Tensor, generator: torch.Generator
) -> Tensor:
    """Draw (draws, rows) Rademacher signs, divided by `rows`. Centring them amounts to centring the loss."""
    weights = signs((draws, rows), like, generator) / rows
    return weights - weights.mean(1, keepdim=True) if centered else weights


class Noise(NamedTuple):
    """How much the mean loss of n rows strays, times √n."""

    complexity: float  # ℭ of the centred class: on average, for the model on which it strays most
    deviation: float  # the greatest standard deviation for any one model
    degrees_of_freedom: int  # behind these estimates


def estimate_noise(
    dpr: DPR, space: Space, theta: Tensor, samples: Sequence[Sample], generator: torch.Generator
) -> Noise:
    """Estimate the sampling noise from a few hundred rows, centring each sample on its own mean."""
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
    """Maximise |weights · losses| over the space, for each row of (draws, n) weights."""
    return _climb(dpr, space, torch.zeros_like(theta), theta, z, weights, search, generator).suprema


def _relative_suprema(
    dpr: DPR,
    offsets: Space,
    origin: Tensor,
    z: Sample,
    weights: Tensor,
    search: Search,
    generator: torch.Generator,
) -> Tensor:
    """Maximise |weights · losses of origin + δ| over δ for each draw, differentiably in the (d,) origin."""
    found = _climb(dpr, offsets, origin.detach(), torch.zeros_like(origin), z, weights, search, generator)
    return dpr.paired(origin + found.maximisers, z, weights).abs()


class _Ascent(NamedTuple):
    suprema: Tensor  # (draws,)
    maximisers: Tensor  # (draws, d) the points of the space that reach them


def _climb(
    dpr: DPR,
    space: Space,
    origin: Tensor,
    start: Tensor,
    z: Sample,
    weights: Tensor,
    search: Search,
    generator: torch.Generator,
) -> _Ascent:
    """Maximise |weights · losses of origin + point| over the points of the space, for (draws, n) weights.

    All draws climb together, on both signs, from their best among `start` and points spread over the space.
    """
    draws, restarts = len(weights), max(1, search.restarts)
    weights = torch.cat([weights, -weights])
    candidates = torch.cat([space.project(start)[None], space.sample(search.candidates, start, generator)])
    with torch.no_grad():
        scores = dpr.weighted(origin + candidates, z, weights).nan_to_num(math.inf)
    starts = candidates[scores.topk(restarts, largest=False).indices.flatten()]
    own = weights.repeat_interleave(restarts, 0)
    result = search.descend(lambda points: dpr.paired(origin + points, z, own), space, starts)

    def by_draw(values: Tensor) -> Tensor:
        return values.unflatten(0, (2, draws, restarts)).transpose(0, 1).flatten(1, 2)

    lowest, index = by_draw(result.values).min(1)
    return _Ascent(-lowest, by_draw(result.thetas).take_along_dim(index[:, None, None], 1)[:, 0])
