"""Whether people who apply again come back changed in the way that the model rewards."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import rankdata

from torchperf.responses.signs.verdict import FALSE_ALARMS, Sign

_FEWEST_PAIRS = 30
_PERIODS = 8  # in which the drift of first applications is followed
_AGEING = 0.3  # in standard deviations, how far time alone may take a person over the whole of the logs
_LEEWAY = 0.1  # the error of the regression's form, as a share of the spread of a column's changes
_REWARDED = 0.02  # in standard deviations of the score, the least slope of a column that is worth moving


def reapplying(
    x: np.ndarray, names: Sequence[str], margins: np.ndarray, people: np.ndarray, times: np.ndarray
) -> tuple[Sign, list[str]]:
    """Test whether people who apply again move as is rewarded, beyond regression to the mean.

    Rows are in time order. It also gives the columns that move so.


    Those who come back were mostly unlucky the first time, so they do better even if they are honest. Each
    change is therefore taken at an average first value, and after no time at all.
    """
    order = people.argsort(kind="stable")
    again = people[order[1:]] == people[order[:-1]]
    first, second = order[:-1][again], order[1:][again]
    if len(first) < _FEWEST_PAIRS:
        return Sign("Too few people applied twice."), []
    is_new = ~np.isin(np.arange(len(people)), second)
    normal = ndtri((rankdata(np.column_stack([x, margins]), axis=0) - 0.5) / len(x))
    normal = (normal - normal[is_new].mean(0)) / normal.std(0).clip(min=1e-9)
    slopes = np.append(np.linalg.lstsq(normal[:, :-1], normal[:, -1], rcond=1e-3)[0], 1.0)
    periods = np.array_split(np.flatnonzero(is_new), min(_PERIODS, is_new.sum()))
    gaps, z = (times[second] - times[first]) / max(np.ptp(times), 1e-9), np.zeros(len(slopes))
    for column in (tried := np.flatnonzero(np.abs(slopes) > _REWARDED)):
        better = -np.sign(slopes[column]) * normal[:, column]
        drift = np.interp(
            times, [times[own].mean() for own in periods], [better[own].mean() for own in periods]
        )
        z[column] = min(_gain(own[first], own[second], gaps) for own in (better, better - drift))
    moved = [name for name, own in zip(names, z, strict=False) if len(tried) * ndtr(-own) < FALSE_ALARMS]
    who = f"Of {len(first):,} repeated applications, the later"
    seen = f"{who} have better {'values of ' + ', '.join(moved) if moved else 'scores'}"
    unseen = f"{who} are no better than chance and time explain."
    return Sign.of(z.max(), f"{seen} than chance and time explain.", unseen, len(tried)), moved


def _gain(before: np.ndarray, after: np.ndarray, gaps: np.ndarray) -> float:
    """Regress the change on the first value and the time between, and give the intercept's z-score."""
    change, terms = after - before, np.column_stack([np.ones(len(gaps)), before, gaps])
    variance = change.var() + 1 / len(change)
    covariance = np.linalg.inv(terms.T @ terms / variance + np.diag([0, 1, _AGEING**-2]))
    intercept = covariance[0] @ terms.T @ change / variance
    return float(intercept / np.sqrt(covariance[0, 0] + _LEEWAY**2 * variance))
