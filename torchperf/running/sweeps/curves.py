"""A sweep's curves over time, and their mean and standard error over seeds."""

from collections.abc import Callable, Sequence

import numpy as np

from torchperf.running.sweeps.folder import RunRecord, regrets

_POINTS = 400

Curve = Callable[[RunRecord, np.ndarray], np.ndarray]


def regret_at(run: RunRecord, times: np.ndarray) -> np.ndarray:
    return np.interp(times, np.cumsum([0, *run["steps"]]), np.cumsum([0, *regrets(run)]))


def risk_at(run: RunRecord, times: np.ndarray) -> np.ndarray:
    return np.array(run["risks"])[np.searchsorted(np.cumsum(run["steps"]), times)]


CURVES: dict[str, tuple[str, Curve]] = {
    "regret": ("cumulative regret", regret_at),
    "risk": ("performative risk of the deployed model", risk_at),
}


def over_time(runs: Sequence[RunRecord], value_at: Curve) -> tuple[np.ndarray, list[np.ndarray]]:
    """Give time steps that all the runs reached, and at each the runs' values."""
    horizon = min(sum(run["steps"]) for run in runs)
    times = np.unique(np.geomspace(1, horizon, _POINTS).round())
    return times, list(np.array([value_at(run, times) for run in runs]).T)


def band(seeds: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the mean of each array of values, and that mean less and plus one standard error."""
    mean = np.array([own.mean() for own in seeds])
    error = np.array([own.std(ddof=1) / len(own) ** 0.5 if len(own) > 1 else 0 for own in seeds])
    return mean, mean - error, mean + error
