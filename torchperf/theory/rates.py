"""The regret rates, without the constants that the theorems hide. `horizon` may be an array."""

import numpy as np
from numpy.typing import ArrayLike


def risk_lipschitz(*, lipschitz_in_theta: float, lipschitz: float, sensitivity: float) -> float:
    """Give the risk's Lipschitz constant by Lemma 1: `lipschitz_in_theta` + `sensitivity` · `lipschitz`."""
    return lipschitz_in_theta + sensitivity * lipschitz


def zooming_rate(
    horizon: ArrayLike, *, samples_per_step: int, dimension: float, lipschitz: float
) -> np.ndarray:
    """Give the zooming algorithm's regret rate, for a risk's `lipschitz` constant and zooming `dimension`.

    `horizon` is T, and may be an array. `samples_per_step` is m₀. Constant factors are left out.
    """
    steps = np.asarray(horizon, dtype=float)
    return _lipschitz_rate(steps, dimension, lipschitz, np.log(steps) / samples_per_step)


def elimination_rate(
    horizon: ArrayLike,
    *,
    samples_per_step: int,
    dimension: float,
    lipschitz: float,
    sensitivity: float,
    complexity: float,
) -> np.ndarray:
    """Give the regret rate of Algorithm 1, in which L_θ does not appear, as `zooming_rate` does.

    `dimension` is the sequential zooming dimension, `lipschitz` is L_z, `sensitivity` ε and `complexity` ℭ.
    """
    steps = np.asarray(horizon, dtype=float)
    noise = (np.sqrt(np.log(steps)) + complexity) ** 2 / samples_per_step
    return _lipschitz_rate(steps, dimension, lipschitz * sensitivity, noise) + np.sqrt(steps * noise)


def location_rate(
    horizon: ArrayLike, *, samples_per_step: int, parameters: int, data_dimension: int, lipschitz: float
) -> np.ndarray:
    """Give the regret rate of Algorithm 2 as `zooming_rate` does, and without logarithmic factors.

    θ has so many `parameters`, a row has `data_dimension` values, and `lipschitz` is L_z.
    """
    size = max(parameters, np.sqrt(parameters * data_dimension))
    return max(lipschitz, 1) * size * np.sqrt(np.asarray(horizon, dtype=float) / samples_per_step)


def _lipschitz_rate(steps: np.ndarray, dimension: float, slope: float, noise: np.ndarray) -> np.ndarray:
    return (steps ** (dimension + 1) * slope**dimension * noise) ** (1 / (dimension + 2))
