"""Which values may be named in a model, a page or a log: those that many different people share."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

CROWD = 10  # the k of k-anonymity (Sweeney 2002)
_MANY_VALUES = 20


def could_be_people(values: pd.Series) -> bool:
    """Tell whether each value might be one person: there are many, and more than a typical one has rows."""
    counts = values.value_counts()
    return len(counts) > max(_MANY_VALUES, counts.median() if len(counts) else 0)


def shared(values: pd.Series, people: Sequence[np.ndarray] = (), *, are_groups: bool = False) -> pd.Index:
    """Give the values that a crowd of different people hold. Each of `people` tells whose each row is.

    Where none shows people who come more than once, the values themselves may be people, with several rows
    each. Unless they are said to be groups, a value then needs a crowd's worth of a typical one's rows.
    """
    sizes = values.value_counts().astype(float)
    for person in people:
        sizes = sizes.clip(upper=pd.Series(person, values.index).groupby(values).nunique())
    is_known = are_groups or any(2 * len(np.unique(person)) <= len(person) for person in people)
    if not is_known and could_be_people(values):
        sizes = sizes / values.value_counts().median()
    return sizes.index[sizes >= CROWD]


def coarse(value: float, spread: float, way: int = 0) -> float:
    """Round one person's amount to the second digit of the `spread`: down, up, or to the nearest."""
    if not spread > 0:
        return float(value)
    digits = 1 - math.floor(math.log10(spread))
    rounded = round(float(value), digits)
    return round(rounded + way * 10.0**-digits, digits) if way * (value - rounded) > 0 else rounded
