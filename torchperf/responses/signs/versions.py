"""Whether people fit themselves to the version of the model that is out."""

from collections.abc import Sequence

import numpy as np
from scipy.stats import rankdata

from torchperf.responses.signs.verdict import Sign

_DRIFT = 0.6  # the most that a drift is taken to move a score's quirks, both in standard deviations
_ROWS_PER_COLUMN = 10  # that each version needs, for the regression


def advantage(features: Sequence[np.ndarray], margins: Sequence[np.ndarray]) -> Sign:
    """Test whether a version scores its own applicants better than the next one's, for like features.

    People who game find a model's quirks: what it adds to a plain trend in each column and to the earlier
    versions. Drift knows nothing of those. No version is tried on earlier rows, which may have trained it.

    Args:
        features: for each version in time order, the (rows, features) of its applicants.
        margins: for the same rows, their (rows, versions) margins under every version.
    """
    found = []
    for own in range(len(features) - 1):
        x, scores = (np.concatenate(each[own : own + 2]) for each in (features, margins))
        is_own = np.arange(len(x)) < len(features[own])
        if min(is_own.sum(), (~is_own).sum()) >= _ROWS_PER_COLUMN * x.shape[1]:
            found.append(_switch(x, scores[:, : own + 1], is_own))
    if not found:
        return Sign("This test needs two versions with their models, and enough rows under each.")
    gains, variances, drifts = np.array(found).T
    weights = 1 / (variances + drifts**2)
    return Sign.of(
        weights @ gains / np.sqrt(weights**2 @ variances + (weights @ drifts) ** 2),
        "Applicants are tailored to the version that scores them, and change when it is replaced.",
        "Applicants are not tailored to the version that scores them, as far as the logs show.",
    )


def _switch(x: np.ndarray, scores: np.ndarray, is_own: np.ndarray) -> tuple[float, float, float]:
    """Give the last score's advantage on its own rows, its variance, and how much a drift could give."""
    ranks = rankdata(x, axis=0)
    ranks = (ranks - ranks.mean(0)) / ranks.std(0).clip(min=1e-9)
    trends = np.column_stack([ranks, ranks**2, scores[:, :-1], np.ones(len(x))])
    both = np.column_stack([scores[:, -1], is_own])
    quirks, own = (both - trends @ np.linalg.lstsq(trends, both, rcond=None)[0]).T
    noise = 1 / is_own.sum() + 1 / (~is_own).sum()
    shift = np.square(ranks[is_own].mean(0) - ranks[~is_own].mean(0)).sum() - x.shape[1] * noise
    variance = 1 / max(own @ own, 1e-9)
    return -variance * own @ quirks / max(quirks.std(), 1e-6), variance, _DRIFT * max(0.0, shift) ** 0.5
