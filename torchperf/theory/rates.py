"""The regret rates, without the constants that the theorems hide. `horizon` may be an array."""

import numpy as np
from numpy.typing import ArrayLike


def risk_lipschitz(*, lipschitz_in_theta: float, lipschitz: float, sensitivity: float) -> float:
    """Lemma 1: the performative risk is (L_θ + ε · L_z)-Lipschitz."""
    return lipschitz_in_theta + sensitivity * lipschitz


def zooming_rate(
    horizon: ArrayLike, *, samples_per_step: int, dimension: float, lipschitz: float
) -> np.ndarray:
    """The zooming algorithm, for a risk with this Lipschitz constant and zooming dimension."""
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
    """Algorithm 1, for this sequential zooming dimension. L_θ does not appear."""
    steps = np.asarray(horizon, dtype=float)
    noise = (np.sqrt(np.log(steps)) + complexity) ** 2 / samples_per_step
    return _lipschitz_rate(steps, dimension, lipschitz * sensitivity, noise) + np.sqrt(steps * noise)


def location_rate(
    horizon: ArrayLike, *, samples_per_step: int, parameters: int, data_dimension: int, lipschitz: float
) -> np.ndarray:
    """Algorithm 2, also without logarithmic factors."""
    size = max(parameters, np.sqrt(parameters * data_dimension))
    return max(lipschitz, 1) * size * np.sqrt(np.asarray(horizon, dtype=float) / samples_per_step)


def _lipschitz_rate(steps: np.ndarray, dimension: float, slope: float, noise: np.ndarray) -> np.ndarray:
    return (steps ** (dimension + 1) * slope**dimension * noise) ** (1 / (dimension + 2))
