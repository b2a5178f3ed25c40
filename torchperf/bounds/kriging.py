"""A best guess of DPR(θ, θ) from DPR(φ, θ) at the deployed φ, supposing that the shift is smooth.

Only the first argument is interpolated. The second is evaluated exactly, however rough the loss is in θ.
"""

import math

import torch
from torch import Tensor

from torchperf.distances import Distance, euclidean

_LENGTHS = (1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1, 2, 4)  # as shares of the space's width
_STEEPNESS = (1 / 8, 1 / 4, 1 / 2, 1)  # typical slopes, as shares of the greatest


class Kriging:
    """Gaussian-process regression over φ, with an unknown mean and a Matérn-5/2 kernel.

    Args:
        deployed: (S, d).
        risks: (S,) DPR(φ, θ) at one θ, from which the most probable length and steepness are chosen.
        variances: (S,) of those risks.
        slope: L_z · ε, the greatest slope in φ.
        width: the diameter of the space.
    """

    def __init__(
        self,
        deployed: Tensor,
        risks: Tensor,
        variances: Tensor,
        slope: float,
        width: float,
        distance: Distance = euclidean,
    ) -> None:
        precise = deployed.dtype if deployed.device.type == "mps" else torch.float64
        apart = None if distance is euclidean else distance(deployed, deployed).to(precise)
        deployed, risks, variances = (part.to(precise) for part in (deployed, risks, variances))
        shares = deployed.new_tensor([(length, steep) for length in _LENGTHS for steep in _STEEPNESS])
        lengths = shares[:, 0] * width
        scales = (shares[:, 1] * slope * lengths).square() * 0.6 / deployed.shape[1]
        apart = euclidean(deployed, deployed) if apart is None else apart
        covariances = scales[:, None, None] * matern(apart / lengths[:, None, None])
        jitter = torch.finfo(precise).eps ** 0.7 * scales[:, None]
        factors, failed = torch.linalg.cholesky_ex(covariances + torch.diag_embed(variances + jitter))

        sides = torch.stack([torch.ones_like(risks), risks - risks.mean()], 1)
        ones, values = torch.linalg.solve_triangular(factors, sides, upper=False).unbind(-1)
        information = ones.square().sum(1)
        misfit = values.square().sum(1) - (ones * values).sum(1).square() / information
        cost = (misfit + information.log()) / 2 + factors.diagonal(dim1=1, dim2=2).log().sum(1)
        # Until the data say otherwise, the shift is as steep as the caller allows, and bends gently.
        cost = cost + (shares / shares.new_tensor([2, 1])).log().square().sum(1) / 2
        choice = cost.masked_fill(failed > 0, math.inf).argmin()

        self._length, self._scale = lengths[choice], scales[choice]
        self._inverse = torch.cholesky_inverse(factors[choice])
        self._level = self._inverse.sum(1, keepdim=True)

    def __call__(self, risks: Tensor, distances: Tensor) -> tuple[Tensor, Tensor]:
        """(S, K) decoupled risks and distances -> the (K,) estimates and their standard errors."""
        cross = self._scale * matern(distances.to(self._inverse) / self._length)
        local = self._inverse @ cross
        rest, information = 1 - local.sum(0), self._level.sum()
        weights = local + self._level * rest / information
        variance = (self._scale - (local * cross).sum(0)).clamp_min(0) + rest.square() / information
        return (weights * risks).sum(0).to(risks), variance.clamp_min(1e-30).sqrt().to(risks)


def matern(distances: Tensor) -> Tensor:
    scaled = math.sqrt(5) * distances
    return (1 + scaled * (1 + scaled / 3)) * torch.exp(-scaled)
