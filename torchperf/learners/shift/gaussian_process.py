"""Gaussian-process regression with an unknown constant mean: ordinary kriging."""

import math
from functools import cached_property

import torch
from torch import Tensor


class GaussianProcess:
    """Factorise a batch of Gaussian processes, from (..., S, S) covariances of S noisy observations.

    The constant's prior is flat, so it is eliminated, not carried at a size that would swamp the rest.
    """

    def __init__(self, covariances: Tensor) -> None:
        self._factors, self.failed = torch.linalg.cholesky_ex(covariances)
        self._ones = self._whitened(torch.ones_like(covariances[..., :1]))
        self._information = self._ones.square().sum(-2, keepdim=True)

    def residuals(self, values: Tensor) -> Tensor:
        """Whiten (..., S, C) observations and remove their constant. The squares add up to the misfit."""
        values = self._whitened(values)
        return values - self._ones * (self._ones * values).sum(-2, keepdim=True) / self._information

    def log_volume(self) -> Tensor:
        """Compute the log-determinant term which, with the misfit, is twice the negative log evidence."""
        return 2 * self._factors.diagonal(dim1=-2, dim2=-1).log().sum(-1) + self._information[..., 0, 0].log()

    @cached_property
    def precision(self) -> Tensor:
        return torch.cholesky_inverse(self._factors)

    def _whitened(self, values: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._factors, values, upper=False)


def predict(precision: Tensor, cross: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
    """Compute the observations' weights in the posterior means of K new points, and the (..., K) posterior
    variances, from (..., K, S) `cross` covariances and `prior` variances.
    """
    local, level = cross @ precision, precision.sum(-2, keepdim=True)
    rest, information = 1 - local.sum(-1), level.sum(-1)
    variances = (prior - (local * cross).sum(-1)).clamp_min(0) + rest.square() / information
    return local + (rest / information).unsqueeze(-1) * level, variances


def matern(distances: Tensor) -> Tensor:
    """Evaluate the Matérn-5/2 kernel at distances in units of its length scale."""
    scaled = math.sqrt(5) * distances
    return (1 + scaled * (1 + scaled / 3)) * torch.exp(-scaled)
