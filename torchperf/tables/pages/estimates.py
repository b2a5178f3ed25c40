"""Shares and means with their 95% intervals."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

_QUANTILE = 1.96


class Estimate(NamedTuple):
    value: float
    low: float
    high: float


def share_of(holds: np.ndarray, weights: np.ndarray) -> Estimate | None:
    """Estimate a weighted share with Wilson's interval, at Kish's effective sample size, or None if empty."""
    if not weights.any():
        return None
    share, rows = float(weights @ holds / weights.sum()), float(weights.sum() ** 2 / (weights @ weights))
    pull = _QUANTILE**2 / rows
    centre = (share + pull / 2) / (1 + pull)
    margin = _QUANTILE * (share * (1 - share) / rows + pull / (4 * rows)) ** 0.5 / (1 + pull)
    return Estimate(share, max(0.0, min(share, centre - margin)), min(1.0, max(share, centre + margin)))


def mean_of(values: np.ndarray, least: float = -np.inf) -> Estimate | None:
    """Estimate a mean with Student's interval, or give None for fewer than two values."""
    if len(values) < 2:
        return None
    mean = float(values.mean())
    margin = float(stdtrit(len(values) - 1, 0.975) * values.std(ddof=1) / len(values) ** 0.5)
    return Estimate(mean, max(least, mean - margin), mean + margin)
