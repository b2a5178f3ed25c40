"""Every feature and the score, summarised by their mean in each of a few quantile bins.

Such a summary moves in step with the rows, shows a pile-up or a count that has left its whole numbers, and
ignores outliers. Rows are (..., n, features + 1) on the CPU, with the score last. Results are float64.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

SCORE_BINS = 12
_TRIM = 0.015  # of each tail
_LEAST_WEIGHT = 1e-4  # so that a sample of which nobody would be seen still has a summary


class Rows(NamedTuple):
    values: Tensor
    weights: Tensor | None = None  # (..., n)


def summarise(rows: Rows, bins: int) -> Tensor:
    """(..., features · bins + SCORE_BINS)."""
    if rows.weights is None:
        ordered, n = _sorted(rows.values), rows.values.shape[-2]
        features = ordered[..., :-1, :] @ _bin_weights(n, bins)
        return torch.cat([features.flatten(-2), ordered[..., -1, :] @ _bin_weights(n, SCORE_BINS)], -1)
    columns = rows.values.mT.contiguous()
    order = torch.from_numpy(np.argsort(columns.numpy(force=True)))
    weights = rows.weights.double() + _LEAST_WEIGHT
    weights = (weights / weights.sum(-1, keepdim=True)).unsqueeze(-2).expand_as(columns).gather(-1, order)
    ordered = columns.gather(-1, order).double()
    features = _weighted_means(ordered[..., :-1, :], weights[..., :-1, :], bins)
    scores = _weighted_means(ordered[..., -1, :], weights[..., -1, :], SCORE_BINS)
    return torch.cat([features.flatten(-2), scores], -1)


def covariance(rows: Tensor, bins: int) -> Tensor:
    """Of one row's influence on the summaries, which is the row clamped to each bin."""
    ordered, blocks = _sorted(rows), []
    for columns, count in ((slice(-1), bins), (slice(-1, None), SCORE_BINS)):
        edges = ordered[columns, (_edges(count) * len(rows)).long()]
        influence = rows[:, columns, None].clamp(edges[:, :-1], edges[:, 1:]).flatten(1) * count
        centred = influence - influence.mean(0)
        blocks.append(centred.T @ centred / len(rows))
    return torch.block_diag(*blocks)


def _weighted_means(ordered: Tensor, weights: Tensor, bins: int) -> Tensor:
    """From the integral of the quantile function up to each edge."""
    mass, edges = weights.cumsum(-1), _edges(bins).repeat(*ordered.shape[:-1], 1)
    at = torch.searchsorted(mass, edges)
    beyond = (mass.gather(-1, at) - edges) * ordered.gather(-1, at)
    return ((ordered * weights).cumsum(-1).gather(-1, at) - beyond).diff() / edges.diff()


def _sorted(rows: Tensor) -> Tensor:
    """(..., columns, n). NumPy sorts ten times as fast as torch."""
    return torch.from_numpy(np.sort(rows.mT.contiguous().numpy(force=True))).double()


def _edges(bins: int) -> Tensor:
    return torch.linspace(_TRIM, 1 - _TRIM, bins + 1, dtype=torch.float64, device="cpu")


@lru_cache(maxsize=64)
def _bin_weights(n: int, bins: int) -> Tensor:
    """(n, bins) the share of each bin that each of n sorted rows fills."""
    edges, ranks = n * _edges(bins), torch.arange(n, device="cpu").unsqueeze(1)
    return (edges[1:].minimum(ranks + 1) - edges[:-1].maximum(ranks)).clamp_min(0) / edges.diff()
