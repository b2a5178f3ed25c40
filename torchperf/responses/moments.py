"""How far simulated batches are from the real ones, in units of sampling noise.

Within each label, every feature and the score are summarised by their mean in each of a few quantile bins.
Such a summary moves in step with the rows, shows a pile-up or a count that has left its whole numbers, and
ignores outliers. Tensors here are float64 on the CPU, and rows are (n, features + 1): the score comes last.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

_TRIM = 0.015  # of each tail
_MOST_BINS, _MOST_MOMENTS = 6, 96  # for one feature, and for all: their covariance has to be estimated
_SCORE_BINS = 12
_FEWEST_ROWS = 8  # with fewer, a label's rows in a batch say nothing
_OVERFIT = 3.0  # a fit's optimism is about this many standard deviations, times the features over the rows
_PILED = 3.0  # a bin of scores this many times narrower than usual is a pile-up
_ROWS_PER_BIN = 3  # with fewer, the width of a bin of scores is mostly chance
_RIDGE = 0.05  # on the covariance's diagonal, as a share of it, before what too few rows add
_RESOLUTION = 0.01  # in standard deviations, below which no summary is trusted
_APPROXIMATION = 0.08  # the share of a shift that even the right family is not expected to reproduce
_SIMULATION_NOISE = 0.5  # the share of a simulated summary's variance that does not cancel with the history's


class Moments:
    """For G labels and S batches. Summaries are (..., G, 1 + S, M), and the history's come first.

    The simulated people are only an estimate of the population. So whatever gap all batches share with the
    history is put down to that, and what is matched is how the batches differ.

    Args:
        real: for each label, each batch's rows.
        history: for each label, (S, n, features + 1): the history's rows with their score under each model.
        unmoved: (G, S, n, features + 1) the same for the simulated people, of whom `distinct` (G) are so.
    """

    def __init__(
        self,
        real: Sequence[Sequence[Tensor]],
        history: Sequence[Tensor],
        unmoved: Tensor,
        distinct: Sequence[int],
    ) -> None:
        self.features = unmoved.shape[-1] - 1
        self.bins = min(_MOST_BINS, max(2, _MOST_MOMENTS // self.features))
        self.of_features = slice(self.features * self.bins)
        self.unmoved = self._summarise(unmoved)
        labels = [
            self._label(*parts) for parts in zip(real, history, unmoved, self.unmoved, distinct, strict=True)
        ]
        self.observed, covariances, self.usable = map(torch.stack, zip(*labels, strict=True))
        self.unmoved = self._with_history(self.unmoved)
        shifts = self.observed - self.unmoved
        self.variances = covariances.diagonal(dim1=-2, dim2=-1)
        self.variances += _RESOLUTION**2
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

    def summarise(self, rows: Tensor) -> Tensor:
        """From (G, S, n, features + 1) simulated rows."""
        return torch.cat([self.unmoved[:, :1], self._summarise(rows)], 1)

    def centred(self, gaps: Tensor) -> Tensor:
        """(G, 1 + S, M, C) gaps between summaries, less what all batches have in common."""
        return (gaps - (self._shares @ gaps).sum(1, keepdim=True)) * self.usable[..., None, None]

    def whitened(self, gaps: Tensor) -> Tensor:
        """The same as (N, C) independent errors of unit variance."""
        return (self._whitening @ self.centred(gaps)).flatten(0, 2)

    def by_feature(self, summaries: Tensor) -> Tensor:
        """(features,) the χ² of each one's own summaries, as if they were independent."""
        gaps = self.centred((self.observed - summaries)[..., None])[..., 0]
        squares = gaps.square() / self.covariances.diagonal(dim1=-2, dim2=-1)
        return squares[..., self.of_features].unflatten(2, (-1, self.bins)).sum((0, 1, 3))

    def _with_history(self, summaries: Tensor) -> Tensor:
        """The history saw no model, so its scores count as zero."""
        first = torch.zeros_like(summaries[..., :1, :])
        first[..., self.of_features] = summaries[..., :1, self.of_features]
        return torch.cat([first, summaries], -2)

    def _label(
        self, real: Sequence[Tensor], history: Tensor, unmoved: Tensor, baseline: Tensor, distinct: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        """One label's observed summaries, their covariances, and which samples have enough rows."""
        samples = [history[-1], *real]
        usable = [len(rows) >= _FEWEST_ROWS for rows in samples]
        samples = [rows if enough else unmoved[-1] for rows, enough in zip(samples, usable, strict=True)]
        before = self._summarise(history) if usable[0] else baseline
        observed = torch.stack([*map(self._summarise, samples[1:])])
        scores = slice(self.of_features.stop, None)
        covariances, repeats = [], _repeats(samples[1:], samples[0])
        for index, (rows, others) in enumerate(zip(samples, [unmoved[-1], *unmoved], strict=True)):
            own, usual = self._covariance(rows), self._covariance(others)
            # The history shows how far the stand-ins' scores are off, which a pile-up does not inherit.
            spread = (own.diagonal() / usual.diagonal().clamp_min(1e-12)).sqrt()
            inherited = (_PILED * spread + (_ROWS_PER_BIN * _SCORE_BINS / len(rows)) ** 2).clamp_max(1)
            inherited[self.of_features] = 1
            one = (own + inherited[:, None] * usual * inherited) / 2
            # With few rows to a bin, its variance may be far too small by chance.
            one[scores, scores].diagonal().add_(
                one[scores, scores].diagonal().mean()
                * (_ROWS_PER_BIN * _SCORE_BINS / min(len(rows), len(samples[0]))) ** 2
            )
            one.diagonal().mul_(1 + _RIDGE + len(one) / (len(rows) + distinct) / 2)
            covariances.append(one * (1 / len(rows) + repeats * (index == 0)))
            if index == 0:
                covariances[0][scores, scores] = 0
                continue
            observed[index - 1, scores] -= (inherited * (before - baseline)[index - 1])[scores]
            covariances[index] += _SIMULATION_NOISE * one * (1 / distinct + repeats)
            # The history's noise is in every batch's scores, so each gets only its share of the weight.
            # And the models were fitted to the history, so fresh rows score worse, just as if they had gamed.
            noise = 1 / len(samples[0]) + repeats + (_OVERFIT * self.features / len(samples[0])) ** 2
            covariances[index][scores, scores] += len(real) * noise * one[scores, scores]
        observed = torch.cat([self._with_history(before)[:1], observed])
        return observed, torch.stack(covariances), torch.tensor(usable, device="cpu")

    def _summarise(self, rows: Tensor) -> Tensor:
        ordered = _sorted(rows)
        features = ordered[..., :-1, :] @ _bin_weights(rows.shape[-2], self.bins)
        return torch.cat(
            [features.flatten(-2), ordered[..., -1, :] @ _bin_weights(rows.shape[-2], _SCORE_BINS)], -1
        )

    def _covariance(self, rows: Tensor) -> Tensor:
        """Of one row's influence on the summaries, which is the row clamped to each bin."""
        ordered, blocks = _sorted(rows), []
        for columns, bins in ((slice(-1), self.bins), (slice(-1, None), _SCORE_BINS)):
            edges = ordered[columns, (_edges(bins) * len(rows)).long()]
            influence = rows[:, columns, None].clamp(edges[:, :-1], edges[:, 1:]).flatten(1) * bins
            centred = influence - influence.mean(0)
            blocks.append(centred.T @ centred / len(rows))
        return torch.block_diag(*blocks)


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
