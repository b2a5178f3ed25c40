"""A regularisation path: fits under ever weaker weight decay, each starting where the last one ended."""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from torchperf.core.samples import Sample, resample
from torchperf.evaluation import DPR
from torchperf.optim.adam import Moments
from torchperf.optim.search import schedule, value_and_gradient
from torchperf.spaces import Space

_STEPS, _RATE, _FORGETTING = 120, 0.03, 0.01  # of Adam, for each decay
_BATCHES, _LEAST_BATCH, _LARGEST_BATCH = 10, 256, 4096  # that the rows make, and their sizes


def regularisation_path(
    dpr: DPR,
    start: Tensor,
    z: Sample,
    used: Tensor,
    decays: Iterable[float],
    space: Space | None,
    generator: torch.Generator,
) -> Iterator[Tensor]:
    """Fit, for each decay, (K, d) models to the mean loss + decay · ‖θ‖², each on its (K, n) `used` rows.

    All K are fitted at once, so folds cost little more than one fit. The last weight, a bias, is free.
    """
    thetas, rows = start.expand(len(used), -1), (*z, (used / used.float().mean(1, keepdim=True)).T)
    size = min(max(len(z[0]) // _BATCHES, _LEAST_BATCH), _LARGEST_BATCH)
    decayed = torch.arange(len(start), device=start.device) < len(start) - 1

    def risks(thetas: Tensor) -> Tensor:
        *batch, weights = rows if len(z[0]) <= size else resample(rows, size, generator)
        return (dpr.rows(thetas, tuple(batch)) * weights.T).mean(1)

    for decay in decays:
        moments = Moments(torch.zeros_like(thetas), torch.zeros_like(thetas))
        for step in range(1, _STEPS + 1):
            gradient = value_and_gradient(risks, thetas)[1].addcmul(thetas, decayed, value=2 * decay)
            moments = moments.updated(gradient, _FORGETTING)
            bias, spread = moments.corrections(step, _FORGETTING)
            thetas = thetas.addcdiv(moments.mean, spread + 1e-8, value=-_RATE * schedule(step, _STEPS) / bias)
            thetas = space.project(thetas) if space else thetas
        yield thetas
