"""A best guess of DPR(θ, θ) from DPR(φ, θ) at the deployed φ, supposing that the shift is smooth.

Only the first argument is interpolated. The second is evaluated exactly, however rough the loss is in θ.
"""

import math

import torch
from torch import Tensor

from torchperf.learners.shift.gaussian_process import GaussianProcess, matern, predict
from torchperf.optim.geometry import Distance, euclidean

_LENGTHS = (1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1, 2, 4)  # as shares of the space's width
_STEEPNESS = (1 / 8, 1 / 4, 1 / 2, 1)  # typical slopes, as shares of the greatest
_PRIOR_MODE = (2, 1)  # until the data say otherwise, the shift bends gently and is as steep as ε allows
_VARIANCE_PER_SLOPE = 3 / 5  # a Matérn-5/2 process with slopes of size s has variance 3/5 · (s · length)²


class Kriging:
    """Fit a Gaussian-process regression over φ, with an unknown mean and a Matérn-5/2 kernel.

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
        scales = (shares[:, 1] * slope * lengths).square() * _VARIANCE_PER_SLOPE / deployed.shape[1]
        apart = euclidean(deployed, deployed) if apart is None else apart
        covariances = scales[:, None, None] * matern(apart / lengths[:, None, None])
        jitter = torch.finfo(precise).eps ** 0.7 * scales[:, None]
        covariances = covariances + torch.diag_embed(variances + jitter)
        candidates = GaussianProcess(covariances)
        misfit = candidates.residuals((risks - risks.mean())[:, None]).square().sum((1, 2))
        prior = (shares / shares.new_tensor(_PRIOR_MODE)).log().square().sum(1)
        costs = misfit + candidates.log_volume() + prior
        choice = costs.masked_fill(candidates.failed > 0, math.inf).argmin()
        self._length, self._scale = lengths[choice], scales[choice]
        self._precision = GaussianProcess(covariances[choice]).precision

    def __call__(self, risks: Tensor, distances: Tensor) -> tuple[Tensor, Tensor]:
        """Interpolate (S, K) decoupled risks at (S, K) distances to (K,) estimates and standard errors."""
        cross = self._scale * matern(distances.T.to(self._precision) / self._length)
        weights, variances = predict(self._precision, cross, self._scale)
        return (weights * risks.T).sum(1).to(risks), variances.clamp_min(1e-30).sqrt().to(risks)
