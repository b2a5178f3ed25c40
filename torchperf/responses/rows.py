"""What strategic rows look like, and which way agents push their score."""

from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor

from torchperf.core.devices import send
from torchperf.errors import InputError, whole_number
from torchperf.evaluation import Score

Preference = Literal["low", "high"]

_MOST_ROWS, _MOST_CELLS = 2**14, 2**20  # of those that respond at once
FAR_OUT = 4.0  # standard deviations, beyond which a value counts for no more
MOST_LABELS = 10  # that are told apart
_FLAG_JUMP = 3.0  # the most deviations that setting a flag counts for, lest a rare one outweigh all else


def check_preference(wants: Preference) -> Preference:
    if wants not in ("low", "high"):
        raise InputError(f"wants must be 'low' or 'high', the score that agents prefer, not {wants!r}.")
    return wants


def sign_of(wants: Preference | int) -> int:
    """Give the factor that turns a score into one that people want low."""
    return 1 if wants == "low" else -1


def minimised(score: Score, wants: Preference | int) -> Score:
    """Give the score that people minimise. If `wants` is a number, it is the class that they want."""
    if isinstance(wants, int):
        return -score.of_class(wants)
    return score if wants == "low" else -score


def feature_mask(features: Sequence[int] | None, x: Tensor) -> Tensor:
    """Give (features,) ones at the listed columns of `x`, or at all of them, and zeros elsewhere."""
    if features is None:
        return x.new_ones(x.shape[-1])
    mask = x.new_zeros(x.shape[-1])
    for feature in features:
        if whole_number("Each of features", feature, 0) >= len(mask):
            raise InputError(f"features lists column {feature}, but x has columns 0 to {len(mask) - 1}.")
        mask[feature] = 1
    return mask


def rows_at_once(x: Tensor) -> int:
    """Count the rows like these that may respond together, which bounds the memory."""
    return max(1, min(_MOST_ROWS, _MOST_CELLS // x.shape[-1]))


def is_flag(x: Tensor) -> Tensor:
    """Mark the (features,) columns that take at most two values."""
    return ((x == x.amin(0)) | (x == x.amax(0))).all(0)


def spread_of(x: Tensor) -> Tensor:
    """Give (features,) standard deviations: 1 for a constant column, and enlarged for a rare flag."""
    spread = x.std(0, correction=0).maximum(is_flag(x) * (x.amax(0) - x.amin(0)) / _FLAG_JUMP)
    return spread.where(spread > 0, 1.0)


def quantiles_of(x: Tensor, among: Tensor, places: Tensor | float = 0.5) -> Tensor:
    """Rank each of (..., features) values in its column of some (m, features) rows, from 0 to 1.

    `places` say how far up each value stands among its equals.
    """
    ordered, flat = among.T.contiguous().sort().values, x.flatten(0, -2).T.contiguous()
    below, through = (
        torch.searchsorted(ordered, flat, right=r).T.reshape(x.shape).to(x) for r in (False, True)
    )
    return below.lerp(through, places) / len(among)


def distinct_labels(y: Tensor) -> list[float]:
    """List the labels whose people may behave differently: the classes, or none for a number."""
    values = y.unique().cpu().double().tolist()
    if y[0].numel() > 1 or len(values) > MOST_LABELS or any(value != round(value) for value in values):
        return []
    return [0, 1] if set(values) <= {0, 1} else [round(value) for value in values]


def group_of(y: Tensor, labels: Sequence[float]) -> Tensor:
    """Give the (n,) index of each row's nearest label; all zero if labels are not told apart."""
    if len(labels) < 2:
        return y.new_zeros(len(y), dtype=torch.long)
    column = y.reshape(len(y), 1).float()
    return (column - send(torch.tensor(labels, device="cpu"), column)).abs().argmin(1)
