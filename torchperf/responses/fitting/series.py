"""Gaussian series over time, and the choice among accounts of how they change. All is float64 on the CPU."""

import numpy as np
import torch
from torch import Tensor

UNKNOWN = 1e3  # the variance of a level about which nothing is known
_BENDING = 0.05  # the variance of the random walk in a trend, as a share of that of its slope


def time_kernels(when: Tensor, seen: Tensor) -> Tensor:
    """(2, len(when), len(seen)) covariances of the change since the history, about 1 at the last time `seen`.

    The first is of a trend. The second is of jumps between any two samples, half of them at the very start.
    """
    late, early = when[:, None] / seen.max(), seen / seen.max()
    trend = late * early + _BENDING * late.minimum(early)
    times = seen.unique().numpy()
    late, early = (torch.from_numpy(np.interp(t, times, np.linspace(0, 1, len(times)))) for t in (when, seen))
    walk = late[:, None].minimum(early)
    return torch.stack([trend, (walk + walk.sign()) / 2])


def log_density(values: Tensor, covariances: Tensor) -> Tensor:
    """Of (..., D) under zero-mean normals with (..., D, D) covariances, up to a constant."""
    roots = torch.linalg.cholesky(covariances)
    errors = torch.linalg.solve_triangular(roots, values[..., None], upper=False)
    return -errors.square().sum((-2, -1)) / 2 - roots.diagonal(dim1=-2, dim2=-1).log().sum(-1)
