"""The test of a response: once it is undone, every batch should look like the same population.

Each feature is summarised by its mean and by a smoothed distribution function, within each label. The
shape matters: a count that sat on whole numbers and no longer does says exactly how far it was moved.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

_KNOTS = 10
_RIDGE = 1e-3  # no summary is believed to have less variance than this


@dataclass(frozen=True)
class Summary:
    """One label's rows in S batches, as M summaries of each of F features."""

    counts: Tensor  # (S,)
    gaps: Tensor  # (S, F, M) each batch's mean minus the mean over all of them
    precision: Tensor  # (F, M, M) the inverse covariance of one row's summaries

    def weigh(self, gaps: Tensor) -> Tensor:
        """(S, F, M) gaps times their inverse variance."""
        return torch.einsum("s,fab,sfb->sfa", self.counts, self.precision, gaps)

    def discrepancy(self) -> Tensor:
        """(S, F) roughly χ² with at most M degrees of freedom, if the batches are alike."""
        return (self.weigh(self.gaps) * self.gaps).sum(-1)

    def allowance(self) -> Tensor:
        """(S, 1) the most discrepancy that chance and harmless error explain.

        Chance is generous, since rare values make χ² heavy-tailed and a history is never quite an
        independent sample. Harmless is a tenth of a standard deviation, which a large batch would detect.
        """
        return 75 + 0.01 * self.counts.unsqueeze(1)

    def excess(self) -> Tensor:
        return self.discrepancy() / self.allowance()


class Regression(NamedTuple):
    """Per feature, what a Gauss-Newton step needs."""

    gradient: Tensor
    curvature: Tensor
    variance: Tensor  # of the gradient


class Moments:
    """Summaries placed at the quantiles of the history."""

    def __init__(self, history: Tensor) -> None:
        ordered = history.sort(0).values
        levels = [0.02 + 0.96 * knot / (_KNOTS - 1) for knot in range(_KNOTS)] + [0.5]
        spread = history.std(0, correction=0)
        self.spread = torch.where(spread > 0, spread, 1.0)
        self._knots = (ordered[[int(level * (len(history) - 1)) for level in levels]] / self.spread).T

    def summarise(self, batches: Sequence[Tensor], width: float | None) -> Summary:
        """Summarise (n_s, F) batches, resolving shape to `width` standard deviations (None: means only)."""
        return _summary(self._evaluate(batches, width)[0], [len(batch) for batch in batches])

    def unlikeness(self, batches: Sequence[Tensor], width: float) -> Tensor:
        """(F,) the greatest `excess` of any batch, where a few odd rows are not enough to raise it.

        Rows unlike any in the other batches meet no variance in the pooled covariance, so each batch is
        also judged against a blend of that with its own, and gets the benefit of the doubt.
        """
        sizes = [len(batch) for batch in batches]
        values = self._evaluate(batches, width)[0]
        summary = _summary(values, sizes)
        own = torch.stack([_covariance(part) for part in values.split(sizes, -1)])
        solved = torch.linalg.solve((own + _covariance(values)) / 2, summary.gaps.unsqueeze(-1)).squeeze(-1)
        blended = summary.counts.unsqueeze(1) * (solved * summary.gaps).sum(-1)
        return (blended / summary.allowance()).minimum(summary.excess()).amax(0)

    def regress(
        self, batches: Sequence[Tensor], directions: Sequence[Tensor], width: float | None
    ) -> tuple[Summary, Regression]:
        """Also find how moving each feature along `directions` would change half the total discrepancy."""
        sizes = [len(batch) for batch in batches]
        values, slopes = self._evaluate(batches, width)
        slopes = slopes * self._scaled(directions)
        summary, rates = _summary(values, sizes), _gaps(slopes, sizes)
        weighted = summary.weigh(rates)
        # Each row meets itself in those products of means. That is noise, not evidence: take it out.
        own_value = own_slope = values.new_zeros(len(values))
        for value, slope, size in zip(values.split(sizes, -1), slopes.split(sizes, -1), sizes, strict=True):
            if size > 1:
                spread = summary.precision @ (slope - slope.mean(-1, keepdim=True))
                share = (1 - size / sum(sizes)) / (size - 1)
                own_value = own_value + share * (spread * value).sum((1, 2))
                own_slope = own_slope + share * (spread * slope).sum((1, 2))
        variance = (weighted * rates).sum((0, 2))
        gradient = (weighted * summary.gaps).sum((0, 2)) - own_value
        return summary, Regression(gradient, (variance - own_slope).clamp_min(0), variance)

    def _scaled(self, batches: Sequence[Tensor]) -> Tensor:
        return (torch.cat(list(batches)) / self.spread).T.unsqueeze(1).contiguous()

    def _evaluate(self, batches: Sequence[Tensor], width: float | None) -> tuple[Tensor, Tensor]:
        """(F, M, n) every row's summaries, and their slopes in its standardised features."""
        x = self._scaled(batches)
        if width is None:
            return x, torch.ones_like(x)
        widths = x.new_full((_KNOTS + 1, 1), width)
        widths[-1] = 1  # a broad step at the median stands in for the mean, which outliers would dominate
        steps = ((x - self._knots.unsqueeze(-1)) / widths).sigmoid_()
        return steps, (steps - steps.square()).div_(widths)


def _gaps(rows: Tensor, sizes: list[int]) -> Tensor:
    sums = torch.stack([part.sum(-1) for part in rows.split(sizes, -1)])
    return sums / rows.new_tensor(sizes).clamp_min(1)[:, None, None] - sums.sum(0) / max(1, sum(sizes))


def _centred(values: Tensor) -> Tensor:
    return values - values.sum(-1, keepdim=True) / max(1, values.shape[-1])


def _covariance(values: Tensor) -> Tensor:
    centred, identity = _centred(values), torch.eye(values.shape[1], dtype=values.dtype, device=values.device)
    # One imagined row of large variance keeps a label with few rows from looking noiseless.
    return (centred @ centred.mT + identity / 4) / (values.shape[-1] + 1) + _RIDGE * identity


def _summary(values: Tensor, sizes: list[int]) -> Summary:
    return Summary(
        values.new_tensor(sizes), _gaps(_centred(values), sizes), torch.linalg.inv(_covariance(values))
    )
