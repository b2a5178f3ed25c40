"""Ordinary risk minimisation on a fixed sample."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchperf.core.devices import Device
from torchperf.core.randomness import stream
from torchperf.core.samples import Sample, own_sample, resample
from torchperf.evaluation import DPR, get_theta, with_theta
from torchperf.evaluation.flat import ModuleT
from torchperf.optim.search import Search
from torchperf.spaces import Space

_BATCH = 4096  # rows in a step on a large sample
_STEP = 0.1  # of a typical weight, at first
_LEAST_WEIGHT = 0.5  # taken as typical, since a fresh network's weights have yet to grow


def fit(
    loss: ModuleT,
    space: Space,
    z: Sequence[Tensor],
    *,
    steps: int = 500,
    seed: int = 0,
    device: Device = None,
) -> ModuleT:
    """A copy of `loss` whose parameters minimise its mean on `z` within `space`, as if nobody responded.

    The work is done on `device`; the copy stays where `loss` is.
    """
    theta, dpr = get_theta(loss, device=device), DPR(loss)
    space.check_dimension(len(theta))
    sample = own_sample(z, theta)
    dpr.check_losses(theta, sample)
    return with_theta(loss, minimize_mean(dpr, space, theta, sample, steps, stream(seed, "fit")))


def minimize_mean(
    dpr: DPR,
    space: Space,
    start: Tensor,
    z: Sample,
    steps: int,
    generator: torch.Generator,
    penalty: float = 0.0,
) -> Tensor:
    """The minimiser of the mean loss plus penalty/2 · ‖θ − start‖²."""

    def objective(thetas: Tensor, rows: Sample = z) -> Tensor:
        risks = dpr(thetas, [rows])[0]
        return risks + penalty / 2 * (thetas - start).square().sum(1) if penalty else risks

    def minibatch(thetas: Tensor) -> Tensor:
        return objective(thetas, resample(z, _BATCH, generator))

    search = Search(steps=steps, rate=training_rate(space, start))
    estimate = minibatch if len(z[0]) > 2 * _BATCH else None
    return search.descend(objective, space, start[None], estimate=estimate).theta


def training_rate(space: Space, theta: Tensor) -> float:
    """A `Search` rate for training a predictor, where a very wide space must not mean very long steps."""
    weights = max(_LEAST_WEIGHT, float(theta.square().mean().sqrt()))
    return _STEP * min(1.0, weights / max(float(space.scale(theta).mean()), 1e-12))
