"""Whether a curve jumps at one place, by more than its own roughness elsewhere explains.

This is a regression discontinuity with no bandwidth to choose. The curve is a Gaussian process: a cubic
spline, plus a random walk, plus lumps that are independent from bin to bin. The jump is averaged over the
sizes of those three, each weighted by how well it explains the curve.
"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtri_exp, softmax

_BENDS = (0.3, 1.0, 3.0, 10.0, 30.0)  # of the spline, over the distance from the middle to an end
_WALKS = (0.0, 0.15, 0.3, 0.6, 1.2, 2.4)  # of the random walk, over the same
_LUMPS = (0.0, 0.03, 0.06, 0.1, 0.17, 0.3, 0.5, 0.8, 1.3, 2.0, 3.2)
_SMOOTH = 2.0  # the log prior odds of no walk, and of no lumps, against any one size of them
_VAGUE = 10.0  # the size of the curve's level and slope, of which nothing is known


class Step(NamedTuple):
    size: float
    standard_errors: np.ndarray  # of the size, if the step has each of the shapes
    z: float  # the normal quantile of the chance that the size is above 0


def step_in(places: np.ndarray, values: np.ndarray, noise: np.ndarray, shapes: Sequence[np.ndarray]) -> Step:
    """Estimate the step of one of the `shapes`, in values of about unit scale at `places` from −1 to 1.

    `noise` is the sampling variance of each value.
    """
    near, far = np.minimum.outer(places, places) + 1, np.maximum.outer(places, places) + 1
    kernels = np.stack([near**2 * (3 * far - near) / 6, near, np.eye(len(places))])
    sizes = np.square([*product(_BENDS, _WALKS, _LUMPS)])
    covariances = (
        np.tensordot(sizes, kernels, 1) + np.diag(noise) + _VAGUE**2 * (1 + np.outer(places, places))
    )
    columns = np.column_stack([values - values.mean(), *shapes])
    products = columns.T @ np.linalg.solve(covariances, columns[None])
    precisions = products.diagonal(axis1=1, axis2=2)[:, 1:]  # (sizes, shapes)
    steps = products[:, 0, 1:] / precisions
    misfits = products[:, :1, 0] - precisions * steps**2
    priors = _SMOOTH * (sizes == 0).sum(1) - np.linalg.slogdet(covariances)[1] / 2
    evidence = priors[:, None] - (misfits + np.log(precisions)) / 2
    below = logsumexp(evidence + log_ndtr(-steps * np.sqrt(precisions))) - logsumexp(evidence)
    weights = softmax(evidence)
    return Step(
        float((weights * steps).sum()),
        np.sqrt(weights.sum(1) @ (1 / precisions)),
        float(-ndtri_exp(min(below, -1e-12))),
    )
