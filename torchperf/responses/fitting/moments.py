"""How far simulated batches are from the real ones, in units of sampling noise.

Tensors here are on the CPU. Rows are (n, features + 1), with the score last, and all else is float64.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchperf.responses.fitting.batches import resampled
from torchperf.responses.fitting.summaries import SCORE_BINS, Rows, covariance, summarise

_MOST_BINS, _MOST_MOMENTS = 6, 96  # for one feature, and for all: their covariance has to be estimated
_FEWEST_ROWS = 8  # with fewer, a label's rows in a batch say nothing
_OVERFIT = 3.0  # a fit's optimism is about this many standard deviations, times the features over the rows
_PILED = 3.0  # a bin of scores this many times narrower than usual is a pile-up
_ROWS_PER_BIN = 3  # with fewer, the width of a bin of scores is mostly chance
_RIDGE = 0.05  # on the covariance's diagonal, as a share of it, before what too few rows add
_RESOLUTION = 0.01  # in standard deviations, below which no summary is trusted
_BY_CHANCE = 4.0  # the most standard errors that a quantile is taken to stray
_APPROXIMATION = 0.08  # the share of a shift that even the right family is not expected to reproduce
_SIMULATION_NOISE = 0.5  # the share of a simulated summary's variance that does not cancel with the history's


class Group(NamedTuple):
    """The rows of one label, or of all labels together. The first of 1 + S samples is the history."""

    real: Sequence[Tensor]  # each sample's rows
    history: Rows  # (1 + S, n) its rows, as they would be seen in each sample if nobody responded
    unmoved: Rows  # the same for the simulated people
    distinct: int  # of those
    seen: Sequence[float]  # roughly the share of the group that each sample shows


class Moments:
    """For G groups and S batches. Summaries are (G, 1 + S, M), and the history's come first.

    The simulated people are only an estimate of the population. So whatever residual all batches share with
    the history is put down to that, and what is matched is how the batches differ.
    """

    def __init__(self, groups: Sequence[Group]) -> None:
        self.features = groups[0].unmoved.values.shape[-1] - 1
        self.bins = min(_MOST_BINS, max(2, _MOST_MOMENTS // self.features))
        self.of_features, self.of_scores = slice(self.features * self.bins), slice(-SCORE_BINS, None)
        self.unmoved = torch.stack([summarise(group.unmoved, self.bins) for group in groups])
        parts = map(self._group, groups, self.unmoved)
        self.observed, covariances, self.usable = map(torch.stack, zip(*parts, strict=True))
        self._nuisance: tuple[Tensor, Tensor] | None = None
        self.shifts = shifts = self.observed - self.unmoved  # what a response or a drift has to explain
        self.variances = covariances.diagonal(dim1=-2, dim2=-1)
        self.variances += _RESOLUTION**2
        self.slips = self._slips(shifts.new_tensor([[len(rows) for rows in group.real] for group in groups]))
        shifts = (shifts - shifts[:, :1]).square()
        typical = shifts[..., self.of_features].unflatten(2, (-1, self.bins)).mean(3)
        shifts[..., self.of_features] += typical.repeat_interleave(self.bins, 2)
        self.covariances = covariances + torch.diag_embed(_APPROXIMATION**2 * shifts)
        identity = torch.eye(shifts.shape[-1], dtype=shifts.dtype, device="cpu")
        roots = torch.linalg.solve_triangular(torch.linalg.cholesky(self.covariances), identity, upper=False)
        self._whitening = roots * self.usable[..., None, None]
        precisions = self._whitening.mT @ self._whitening
        self._shares = torch.linalg.solve(precisions.sum(1, keepdim=True) + 1e-9 * identity, precisions)
        self.freedom = shifts.shape[-1] * int((self.usable.sum(1) - 1).clamp_min(0).sum())

    def allow_for(self, changes: Tensor) -> None:
        """From now on, count as noise any sum of these (G, 1 + S, M, C) times standard normal factors."""
        directions, sizes, _ = torch.linalg.svd(self.whitened(changes), full_matrices=False)
        self._nuisance = (directions, 1 - (1 + sizes.square()).rsqrt())

    def centred(self, residuals: Tensor) -> Tensor:
        """(G, 1 + S, M, C) residuals of summaries, less what all batches have in common."""
        return (residuals - (self._shares @ residuals).sum(1, keepdim=True)) * self.usable[..., None, None]

    def whitened(self, residuals: Tensor) -> Tensor:
        """The same as (N, C) independent errors of unit variance."""
        errors = (self._whitening @ self.centred(residuals)).flatten(0, 2)
        if self._nuisance is None:
            return errors
        directions, shrinking = self._nuisance
        return errors - directions @ (shrinking[:, None] * (directions.T @ errors))

    def by_feature(self, summaries: Tensor) -> Tensor:
        """(features,) the χ² of each one's own summaries, as if they were independent."""
        residuals = self.centred((self.observed - summaries)[..., None])[..., 0]
        squares = residuals.square() / self.covariances.diagonal(dim1=-2, dim2=-1)
        return squares[..., self.of_features].unflatten(2, (-1, self.bins)).sum((0, 1, 3))

    def _slips(self, rows: Tensor) -> Tensor:
        """(G, 1 + S, M) the variance that `covariances` overlook in samples of (G, 1 + S) `rows`.

        A bin that lies within one level of a count has none to first order. Yet among few rows, chance can
        carry its quantiles across its whole width, and it then slips to the next level.
        """
        steps = self.observed[..., self.of_features].unflatten(2, (-1, self.bins)).diff()
        slip = pad(pad(steps, (1, 0)).maximum(pad(steps, (0, 1))).flatten(2), (0, SCORE_BINS))
        width = 2 * rows.clamp_min(1).sqrt()[..., None] / self.bins  # in standard errors of a quantile
        return (slip / width).square() * ((self.variances < 2 * _RESOLUTION**2) & (width < _BY_CHANCE))

    def _group(self, group: Group, baseline: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Its observed summaries, their covariances, and which samples have enough rows."""
        usable, (unmoved, weights) = [len(rows) >= _FEWEST_ROWS for rows in group.real], group.unmoved
        if weights is not None:
            unmoved = torch.stack(
                [rows[resampled(own + 1e-9)] for rows, own in zip(unmoved, weights, strict=True)]
            )
        samples = [rows if len(rows) >= _FEWEST_ROWS else unmoved[-1] for rows in group.real]
        before = summarise(group.history, self.bins) if usable[0] else baseline
        observed = torch.stack([before[0], *(summarise(Rows(rows), self.bins) for rows in samples[1:])])
        scores, batches, distinct = self.of_scores, len(samples) - 1, group.distinct
        covariances, repeats = [], _repeats(samples[1:], samples[0])
        for index, (rows, others) in enumerate(zip(samples, unmoved, strict=True)):
            own, usual = covariance(rows, self.bins), covariance(others, self.bins)
            # The history shows how far the particles' scores are off, which a pile-up does not inherit.
            spread = (own.diagonal() / usual.diagonal().clamp_min(1e-12)).sqrt()
            inherited = (_PILED * spread + (_ROWS_PER_BIN * SCORE_BINS / len(rows)) ** 2).clamp_max(1)
            inherited[self.of_features] = 1
            one = (own + inherited[:, None] * usual * inherited) / 2
            # With few rows to a bin, its variance may be far too small by chance.
            one[scores, scores].diagonal().add_(
                one[scores, scores].diagonal().mean()
                * (_ROWS_PER_BIN * SCORE_BINS / min(len(rows), len(samples[0]))) ** 2
            )
            one.diagonal().mul_(1 + _RIDGE + len(one) / (len(rows) + distinct) / 2)
            covariances.append(one * (1 / len(rows) + repeats * (index == 0)))
            if index == 0:
                covariances[0][scores, scores] = 0
                continue
            observed[index, scores] -= (inherited * (before - baseline)[index])[scores]
            # Where only some are seen, the history cancels less of the particles' noise, and alike each time.
            unseen = batches * (1 / group.seen[index] - 1)
            covariances[index] += one * (_SIMULATION_NOISE + unseen) * (1 / distinct + repeats)
            # The history's noise is in every batch's scores, so each gets only its share of the weight.
            # And the models were fitted to the history, so fresh rows score worse, just as if they had gamed.
            noise = 1 / len(samples[0]) + repeats + (_OVERFIT * self.features / len(samples[0])) ** 2
            covariances[index][scores, scores] += batches * noise * one[scores, scores]
        return observed, torch.stack(covariances), torch.tensor(usable, device="cpu")


def _repeats(batches: Sequence[Tensor], history: Tensor) -> float:
    """The chance that two rows of a batch are one person, as where a finite table is sampled again and again.

    However many such rows there are, they are only that many people, who differ from the history by chance.
    """

    def coincidence(rows: Tensor) -> float:
        counts = np.unique(
            rows[:, :-1].double().numpy() @ np.sqrt(np.arange(2, rows.shape[1] + 1)), return_counts=True
        )[1]
        return float((counts * (counts - 1)).sum()) / len(rows) / (len(rows) - 1)

    return min(max(0.0, coincidence(max(batches, key=len)) - coincidence(history)), 2 / len(history))
