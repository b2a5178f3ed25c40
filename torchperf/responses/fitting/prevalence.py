"""The share of each label: how it changes with time, and whether moving really changes it.

The log of a label's share in each part that was told is a level, plus a change in time, less what its people
gain by moving. Each of the last two is taken to be zero unless the evidence says otherwise.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchperf.responses.fitting.batches import Batch, is_known
from torchperf.responses.fitting.series import UNKNOWN, log_density, time_kernels
from torchperf.responses.fitting.simulation import PARTICLES
from torchperf.responses.rows import group_of

_PARTS = 64  # the latest that are looked at, beside the history
_CHANGE = 0.4  # the size of a change in time, in the log of a share
_PENALTY = 2.5  # the negative log prior odds of a trend, of jumps, of one step, and of moving changing labels
_IMPROVEMENT = 0.25  # the size of the rate at which a label is shed, for a move of one standard deviation
_NEGLIGIBLE = 0.15  # a chance of improvement below this counts as none
_SELECTION_ERROR = 0.15  # of the modelled effect of seeing only some outcomes


class Prevalence(NamedTuple):
    """Tensors are float64 on the CPU."""

    times: Tensor  # (T,) ascending, and ending at the present
    shares: Tensor  # (T, labels), as they would be if nobody moved
    standard_error: float = 0.0  # of the present shares, if they have changed
    improvement: Tensor | None = None  # (2, features) each label is kept with chance exp(−its row · move)
    improves: float = 0.0  # the chance that there is any, by which that has been scaled

    @classmethod
    def steady(cls, y: Tensor, labels: Sequence[float]) -> "Prevalence":
        counts = _counts(y, labels) + 1
        return cls(counts.new_zeros(1), (counts / counts.sum())[None])

    @property
    def has_changed(self) -> bool:
        return self.standard_error > 0

    def at(self, batch: Batch) -> Tensor:
        """(labels,) the mean over its rows."""
        times, rows = np.array(batch.parts, dtype=float).T
        own = [np.interp(times, self.times.cpu(), share) for share in self.shares.cpu().T]
        return torch.from_numpy(np.average(own, 1, rows + 1e-9))


def prevalence(
    samples: Sequence[Batch], labels: Sequence[float], seen: Tensor, moves: Tensor, spread: Tensor, now: float
) -> Prevalence:
    """Given, for each sample, (labels,) the modelled share of each label that has its outcome `seen`, up to
    a factor, and (labels, features) the mean of each label's `moves`, in units of the features' `spread`.
    """
    parts = [
        (index, time, counts)
        for index, batch in enumerate(samples)
        for (time, _), z in zip(batch.parts, batch.told, strict=True)
        if (counts := _counts(z[1], labels)).sum() > 0
    ]
    owners, when, tallies = zip(*parts[:1], *parts[1:][-_PARTS:], strict=True)
    times, counts, seen = moves.new_tensor(when), torch.stack(tallies), seen[list(owners)].clamp_min(1e-2)
    rows, corrected = counts.sum(1, keepdim=True), counts / seen
    corrected *= rows / corrected.sum(1, keepdim=True)
    usual = (corrected.sum(0) + 1) / (corrected.sum() + counts.shape[1])
    if len(labels) < 2 or times.max() == 0:
        return Prevalence(times[:1], usual[None])
    shares = (corrected + 1) / (rows + 1 / usual)
    expected = (counts + 1).sqrt() * (rows * usual * seen).sqrt()
    errors = _SELECTION_ERROR * (seen / seen.mean(1, keepdim=True)).log().abs().amax(1, keepdim=True)
    errors = 2 * errors + ((1 / seen - 1).clamp_min(0) / PARTICLES).sqrt()
    moves = _IMPROVEMENT * moves[list(owners)] * (len(labels) == 2)
    fits = [
        _fit(shares[:, k].log(), (1 - usual[k]) / expected[:, k], errors[:, k], times, moves[:, k], now)
        for k in range(len(labels))
    ]
    # One label has what the others leave: the most common, unless people change to the other by moving.
    shed = [float((moves[:, k] @ fit.rates).sum()) for k, fit in enumerate(fits)]
    shedding = shed.index(max(shed)) if max(shed) > 0 else None
    remainder = int(usual.argmax()) if shedding is None else 1 - shedding
    levels = torch.stack([fit.levels.exp() * (k != remainder) for k, fit in enumerate(fits)], 1)
    levels /= (levels.sum(1, keepdim=True) + 1e-3).clamp_min(1)
    error = float((levels[-1] * levels.new_tensor([fit.standard_error for fit in fits])).norm())
    levels[:, remainder] = 1 - levels.sum(1)
    result = Prevalence(torch.cat([times, times.new_tensor([now])]), levels, error)
    if shedding is None:
        return result
    rates = torch.stack([_IMPROVEMENT * fit.rates * (k == shedding) for k, fit in enumerate(fits)])
    return result._replace(improvement=rates / spread, improves=fits[shedding].improves)


class _Share(NamedTuple):
    """The log of one label's share, averaged over the accounts of how it changes."""

    levels: Tensor  # at each time and now, had nobody moved
    standard_error: float  # of the level now; 0 if it has not changed
    rates: Tensor  # (features,) what a unit of each move takes from it
    improves: float  # the chance that moves matter


def _fit(
    values: Tensor, variances: Tensor, errors: Tensor, times: Tensor, moves: Tensor, now: float
) -> _Share:
    """Gaussian process regression of (T,) log shares on time and on (T, features) moves."""
    when = torch.cat([times, times.new_tensor([now])])
    after = (when > times[:-1, None]).double()
    changes = [
        when.new_zeros(1, len(when), len(when)),
        time_kernels(when, when),
        after[..., None] * after[:, None],
    ]
    kernels = UNKNOWN + _CHANGE**2 * torch.cat(changes)
    penalties = when.new_tensor([0, _PENALTY, _PENALTY, *[_PENALTY + np.log(len(after))] * len(after)])
    noise = kernels[:, :-1, :-1] + torch.diag(variances + errors.square() / 2) + errors.outer(errors)
    covariances = torch.stack([noise, noise + moves @ moves.T])
    evidence = log_density(values, covariances) - penalties
    evidence[1] -= _PENALTY
    chances = (evidence - evidence.max()).exp()
    chances[1] *= chances[1].sum() > _NEGLIGIBLE * chances.sum()
    is_steady = bool(chances[:, 0].sum() > chances[:, 1:].sum())
    chances[:, 1:] *= not is_steady
    chances /= chances.sum()
    towards = kernels[:, -1, :-1].expand(2, -1, -1)
    solved, gains = torch.linalg.solve(
        covariances, torch.stack([values.expand_as(towards), towards], 3)
    ).unbind(3)
    levels = (kernels[:, :, :-1] @ solved[..., None])[..., 0]
    left = kernels[:, -1, -1] - (towards * gains).sum(2)
    level = torch.tensordot(chances, levels)
    variance = (chances * (left.clamp_min(1e-9) + (levels[..., -1] - level[-1]).square())).sum()
    return _Share(
        level,
        0.0 if is_steady else float(variance.sqrt()),
        -(chances[1] @ solved[1] @ moves),
        float(chances[1].sum()),
    )


def _counts(y: Tensor, labels: Sequence[float]) -> Tensor:
    group = group_of(y, labels).cpu()[is_known(y).cpu()]
    return group.bincount(minlength=max(1, len(labels))).double()
