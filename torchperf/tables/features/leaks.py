"""Columns that say more about the outcome than anything could that is known beforehand."""

import re

import numpy as np
import pandas as pd

_BANDS, _ROWS_PER_BAND = 40, 10  # into which a column of numbers is cut, at most and at least
_GIVES_AWAY = 0.9  # the share of the outcome's variance that one column explains
_TELLS_ON = 0.3  # the share of one class that a column picks out, with nobody of the other
_FEWEST_ROWS, _MOST_ROWS = 50, 50_000
_SCORE = re.compile(
    r"(^|[\W_])(pd|proba?|probability|pred|prediction|(old|older|model|previous|risk)[\W_]?score)($|[\W_])",
    re.I,
)
_CALIBRATED = 0.25  # how near a probability's mean is to the label's, as a share of the rarer class
_INFORMATIVE = 0.03  # the share of the outcome's variance that an older model's score explains at least


def leak_in(name: str, values: np.ndarray, labels: np.ndarray, classes: int) -> str:
    """Check a column's numbers or category indices for target leakage, and give a note on it or ""."""
    rows = np.flatnonzero(~np.isnan(labels))
    values, y = (each[rows[:: 1 + len(rows) // _MOST_ROWS]] for each in (values, labels))
    if len(y) < _FEWEST_ROWS:
        return ""
    share = _explained(values, np.eye(classes)[y.astype(int)] if classes else y[:, None])
    if share > _GIVES_AWAY:
        return "it all but gives the outcome away. If it is not known beforehand, name it in --ignore"
    if classes == 2 and any(_picks_out(values[y == label], values[y != label]) for label in (0, 1)):
        return "it varies in only one class. If it is filled in after the outcome, name it in --ignore"
    known = values[~np.isnan(values)]
    is_chance = classes == 2 and len(np.unique(known)) > _BANDS and 0 <= known.min() <= known.max() <= 1
    is_calibrated = is_chance and abs(known.mean() - y.mean()) < _CALIBRATED * min(y.mean(), 1 - y.mean())
    if share > _INFORMATIVE and (is_calibrated or _SCORE.search(name)):
        return (
            "it looks like an older model's score, which would follow the other columns when people game "
            "them. If so, name it in --ignore, or in a campaign's --incumbent"
        )
    return ""


def _picks_out(own: np.ndarray, others: np.ndarray) -> bool:
    """Tell whether the others all have one value or a gap, and many of one class do not, as in recoveries."""
    if min(len(own), len(others)) < _FEWEST_ROWS or len(usual := np.unique(others)) > 1:
        return False
    return bool(1 - np.isclose(own, usual[0], rtol=0, atol=0, equal_nan=True).mean() > _TELLS_ON)


def _explained(values: np.ndarray, y: np.ndarray) -> float:
    """Compute the adjusted R² of (rows, k) outcomes on the column's bins. Gaps are a bin of their own."""
    most, column = min(_BANDS, len(y) // _ROWS_PER_BAND), pd.Series(values)
    bands = column if column.nunique() <= most else np.ceil(column.rank(pct=True) * most)
    groups = pd.DataFrame(y).groupby(bands, dropna=False)
    within = np.square(y - groups.transform("mean").to_numpy()).sum() / max(1, len(y) - groups.ngroups)
    return float(1 - within / max(y.var(0, ddof=1).sum(), 1e-12))
