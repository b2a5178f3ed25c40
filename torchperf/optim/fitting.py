"""Ordinary risk minimisation on a fixed sample."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchperf.core.devices import Device
from torchperf.core.modes import in_plain_modes
from torchperf.core.randomness import stream
from torchperf.core.samples import Sample, resample
from torchperf.errors import InputError
from torchperf.evaluation import DPR, get_theta, with_theta
from torchperf.evaluation.checks.admission import admit, warn_of_raw_columns
from torchperf.evaluation.flat import ModuleT
from torchperf.optim.search import Search
from torchperf.spaces import Space, around

_BATCH = 4096  # rows in a step on a large sample
_STEP = 0.1  # of a typical weight, at first
_WORKING_NORM = 7.0  # of the largest network whose steps grow with its weights
_LEAST_WEIGHT = 0.5  # taken as typical, since a fresh network's weights have yet to grow


@in_plain_modes
def fit(
    loss: ModuleT,
    space: Space | None = None,
    z: Sequence[Any] = (),
    *,
    steps: int = 500,
    seed: int = 0,
    device: Device = None,
) -> ModuleT:
    """Minimise the empirical risk, as if nobody responded.

    Args:
        loss: the module to start from, which is left as it is.
        space: the models to choose from; by default a ball that holds the loss, as for `Learner`.
        z: the sample, such as (x, y). Standardise its columns, before the model or inside it.
        steps: the number of projected Adam steps.
        seed: fixes the minibatches, on a large sample.
        device: where the work is done, as for `Learner`.

    Returns:
        A fitted copy of the loss, in eval mode and on the device of the original.

    Examples:
        >>> trained = tp.fit(tp.losses.Brier(torch.nn.Linear(3, 1)), z=(x, y), steps=100)
    """
    theta, dpr = get_theta(loss, device=device), DPR(loss)
    space = around(theta) if space is None else space
    if not isinstance(space, Space):
        raise InputError("The space must be a Ball, a Box or None. To leave it out, write fit(loss, z=rows).")
    space.check_dimension(len(theta))
    warn_of_raw_columns(dpr.loss, theta, sample := admit(dpr, theta, z))
    return with_theta(loss, minimize_mean(dpr, space, theta, sample, steps, stream(seed, "fit")))


def minimize_mean(
    dpr: DPR,
    space: Space,
    start: Tensor,
    z: Sample,
    steps: int,
    generator: torch.Generator,
    penalty: float = 0.0,
    batch: int = _BATCH,
) -> Tensor:
    """Minimise the mean loss plus penalty/2 · ‖θ − start‖² over the space."""

    def objective(thetas: Tensor, rows: Sample = z) -> Tensor:
        risks = dpr(thetas, [rows])[0]
        return risks + penalty / 2 * (thetas - start).square().sum(1) if penalty else risks

    def minibatch(thetas: Tensor) -> Tensor:
        return objective(thetas, resample(z, batch, generator))

    search = Search(steps=steps, rate=training_rate(space, start, dpr.is_network))
    estimate = minibatch if len(z[0]) > 2 * batch else None
    return search.descend(objective, space, start[None], estimate=estimate).warn_if_broken().theta


def fit_ignoring(
    dpr: DPR,
    space: Space,
    start: Tensor,
    z: Sample,
    ignored: Tensor,
    steps: int,
    batch: int,
    generator: torch.Generator,
) -> Tensor:
    """Fit (K, d) models to the mean loss, each of which learns to ignore its (K, features) columns of x.

    Those are taken from another row at every step, and any change that this makes to a row's loss is a
    further loss. That works for a model of any architecture.
    """

    def risks(thetas: Tensor, rows: Sample) -> Tensor:
        x = rows[0].roll(1, 0).where(ignored[:, None], rows[0])
        losses = dpr.rows(thetas, (x, *rows[1:]), own_x=True)
        return (losses + (losses - dpr.rows(thetas, rows)).abs()).mean(1)

    def minibatch(thetas: Tensor) -> Tensor:
        return risks(thetas, resample(z, min(len(z[0]), batch), generator))

    search = Search(steps=steps, rate=training_rate(space, start, dpr.is_network))
    judge = partial(risks, rows=resample(z, min(len(z[0]), _BATCH), generator))
    starts = start.expand(len(ignored), -1)
    return search.descend(judge, space, starts, estimate=minibatch).thetas


def training_rate(space: Space, theta: Tensor, is_network: bool) -> float:
    """Choose a `Search` rate for training a predictor, so that a very wide space does not mean long steps.

    Nor must large weights, in a network: its units saturate at the same inputs, whatever its norm.
    """
    weights = max(_LEAST_WEIGHT, float(theta.square().mean().sqrt()))
    weights = min(weights, _WORKING_NORM / len(theta) ** 0.5) if is_network else weights
    return _STEP * min(1.0, weights / max(float(space.scale(theta).mean()), 1e-12))
