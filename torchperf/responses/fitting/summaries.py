"""The moments that simulated rows have to match.

Within each label, every column and the score are summarised by the means of a few ramps, which together make
a smoothed distribution function. The labels' shares are summaries too. Where some outcomes are missing, all
rows together form one more group. Arrays of summaries are (..., groups, blocks, entries, ramps), in float64.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchperf.core.devices import send
from torchperf.core.samples import Sample
from torchperf.responses.logs.log import SAMPLE_ROWS, Entry, Log
from torchperf.responses.logs.selection import Selection, is_known
from torchperf.responses.rows import group_of
from torchperf.responses.stages.form import WeightedRows

_QUANTILES = (0.005, 0.08, 0.25, 0.5, 0.75, 0.92, 0.995)  # at which the ramps meet
_NEAR_CUTOFF = (-0.6, -0.3, -0.15, 0.0, 0.15, 0.3, 0.6)  # the same in the score, so that a pile-up shows
_NARROWEST = 0.05  # of a ramp, as a share of all its block's
_FEWEST_ROWS = 8  # of a group in an entry
_RIDGE = 0.006  # on the variance of each ramp, which lies in [0, 1]


class Summaries:
    """Summarise the real rows of some entries, and any simulated ones in the same way.

    Args:
        particles: the rows among `log.base` that are simulated, and their (n,) weights.
        sides: whether each label is split at the cutoff, as where that decides who is treated.
        has_outcome: whether the label is summarised like a column, and so is its product with the score.
    """

    def __init__(
        self,
        log: Log,
        entries: Sequence[Entry],
        columns: list[int],
        particles: tuple[Sample, Tensor],
        sides: bool,
        has_outcome: bool,
    ) -> None:
        self._log, self._sides, base = log, sides, log.base
        self._columns = send(torch.tensor(columns, dtype=torch.long, device="cpu"), base[0])
        self._selections = [each.selection for each in entries]
        entries = [e.some(SAMPLE_ROWS) for e in entries]
        self._lacks_some = any(not is_known(each.z[1]).all() for each in entries)
        self.has_outcome = has_outcome and not self._lacks_some
        real, before, few = (
            [self._values(own[0], own[1], entry.scores(own)) for entry in entries for own in [z or entry.z]]
            for z in (None, base, particles[0])
        )
        self._knots = self._placed_knots([each.cpu() for each in real], [each.cpu() for each in before]).to(
            base[0]
        )
        found = [
            [
                self._moments(b, values[b], (z or entry.z)[1], weights, entry.selection if z else Selection())
                for b, entry in enumerate(entries)
            ]
            for values, z, weights in [(real, None, None), (before, base, None), (few, *particles)]
        ]
        (means, covariances, counts), (base_means, shared, base_counts), (few_means, _, _) = (
            [np.stack(part, 2 if part[0].ndim > 1 else 1) for part in zip(*each, strict=True)]
            for each in found
        )
        self.change = means - base_means
        self.target = self.change + few_means  # so that only the change has to be simulated
        has_enough = counts >= _FEWEST_ROWS
        self.used = np.repeat(has_enough[:, None], means.shape[1], 1)  # (groups, blocks, entries)
        for b, entry in enumerate(entries):
            self.used[:, -1, b] &= not entry.selection.awaits_outcomes
            self.used[len(counts) - self._lacks_some :, :, b] &= not is_known(entry.z[1]).all()
        self.used[:, :, 0] = False  # which is the base
        simulated = np.minimum(base_counts, len(particles[1]) / max(1, len(log.labels)))
        self.noise = 1 / counts.clip(1) + 0.3 / simulated.clip(1)  # (groups, entries), in a row's variances
        self.covariances = (2 * covariances + shared) / 3
        common = shared[:, :, -1] / base_counts.clip(1).mean(1)[:, None, None, None]  # the base's noise
        # A model that was trained on the base scores it too well, by about so many standard deviations.
        common[:, -3:-1] += (8 * len(log.spread) / len(log.entries[0].z[0])) ** 2 * shared[:, -3:-1, -1]
        self._whitening, self.freedom = self._whitened(common)

    def of(self, rows: WeightedRows, scores: Tensor, members: int) -> np.ndarray:
        """Summarise simulated rows, with the entries for models and the people of each member in turn.

        Where x has only the people of one member, every member has those rows, with weights of its own.
        """
        (x, y, weights, _), sets = rows, rows.x.shape[2] * members // rows.weights.shape[2]

        def by_member(values: Tensor, count: int) -> Tensor:
            """Reshape (entries, options, count · n, ...) to (entries, count, ..., options · n)."""
            values = values.unflatten(2, (count, -1)).transpose(1, 2).flatten(2, 3)
            return values.movedim(2, -1)

        ramps = self._ramps(by_member(self._values(x, rows.labels, scores), sets), self._knots[:, None])
        scores, found = scores.repeat(1, len(y) // x.shape[1], members // sets), []
        for own, weight, selection in zip(scores, weights, self._selections, strict=True):
            groups = self._groups(y.flatten(0, 1), own.flatten(), selection).unflatten(0, weight.shape)
            found.append((groups * weight[..., None]).unflatten(0, (-1, x.shape[1])).sum(0))
        return self._means(ramps, by_member(torch.stack(found), members))

    def whitened(self, differences: np.ndarray) -> np.ndarray:
        """Map (members, groups, blocks, entries, ramps) to (members, blocks, values) of unit variance."""
        flat = np.moveaxis(differences.reshape(*differences.shape[:3], -1), 0, -1)
        return (self._whitening @ flat).transpose(3, 1, 0, 2).reshape(len(differences), flat.shape[1], -1)

    def _values(self, x: Tensor, y: Tensor, scores: Tensor) -> Tensor:
        """Stack what is summarised, as (..., blocks): the columns, any number to predict, the score twice."""
        outcome = []
        if self.has_outcome:
            label = y.reshape(*scores.shape, -1)[..., 0].to(x)
            outcome = [label, label * scores]
        return torch.cat([x.index_select(-1, self._columns), torch.stack([*outcome, scores, scores], -1)], -1)

    def _placed_knots(self, real: list[Tensor], before: list[Tensor]) -> Tensor:
        """Place (entries, blocks, ramps + 1) knots at quantiles. Only the score's differ between entries."""
        levels, step = real[0].new_tensor(_QUANTILES), max(1, len(real) // 2)
        pooled = torch.cat([before[0], *(each[::step] for each in real)]).quantile(levels, 0).T
        knots = pooled.repeat(len(real), 1, 1)
        for own, rows, base in zip(knots, real, before, strict=True):
            own[-2] = torch.cat([rows[:, -1], base[: len(rows), -1]]).quantile(levels)
            own[-1] = self._log.cutoff + own.new_tensor(_NEAR_CUTOFF)
        return knots

    def _ramps(self, values: Tensor, knots: Tensor) -> Tensor:
        """Evaluate the ramps at (..., blocks, n) values, as (..., blocks · ramps, n).

        None is very steep. Where many people share a value, the least error in their move would carry them
        all across it.
        """
        low, width = knots[..., :-1, None], knots.diff()[..., None]
        least = _NARROWEST * width.sum(-2, keepdim=True)
        slope = (1 / width.maximum(least)).where(width > 1e-6 * (1 + low.abs()), 0.0)
        return (
            torch.addcmul(-low * slope, values.contiguous()[..., None, :], slope).clamp_(0, 1).flatten(-3, -2)
        )

    def _groups(self, y: Tensor, scores: Tensor, selection: Selection) -> Tensor:
        """Give (n, groups + 1) chances: of being counted in each group, and then of being in the entry."""
        index, count = group_of(y.nan_to_num(), self._log.labels), max(1, len(self._log.labels))
        index, count = (2 * index + (scores > self._log.cutoff), 2 * count) if self._sides else (index, count)
        groups = (index[:, None] == torch.arange(count, device=y.device)) * (
            is_known(y) * selection.chance(scores)
        )[:, None]
        return torch.cat([groups, selection.presence(scores)[:, None].expand(-1, 1 + self._lacks_some)], 1)

    def _means(self, ramps: Tensor, groups: Tensor) -> np.ndarray:
        """Average (entries, members or 1, values, n) ramps by (entries, members, groups + 1, n) weights."""
        totals = groups.sum(-1, keepdim=True)
        groups, totals, whole = groups[:, :, :-1], totals[:, :, :-1], totals[:, :, -1:] + 1e-9
        sums = (groups.reshape(*ramps.shape[:2], -1, groups.shape[3]) @ ramps.mT).view(*groups.shape[:3], -1)
        means = (sums / (totals + 1e-6 * whole)).unflatten(3, (-1, len(_QUANTILES) - 1))
        shares = pad((totals / whole + 1e-4).log(), (0, means.shape[4] - 1))[:, :, :, None]
        return torch.cat([means, shares], 3).permute(1, 2, 3, 0, 4).cpu().double().numpy()

    def _moments(
        self, entry: int, values: Tensor, y: Tensor, weights: Tensor | None, selection: Selection
    ) -> list[np.ndarray]:
        """Give the summaries of real rows, one row's covariance in each block, and each group's count."""
        ramps, groups = self._ramps(values.T, self._knots[entry]), self._groups(y, values[:, -1], selection).T
        groups = groups if weights is None else groups * weights
        means = self._means(ramps[None, None], groups[None, None])[0, :, :, 0]
        blocks, counts = ramps.unflatten(0, (-1, means.shape[2])), groups[:-1].sum(1).cpu().double().numpy()
        products = torch.stack([(blocks * own) @ blocks.mT for own in groups[:-1]]).cpu().double().numpy()
        covariances = (
            products / counts.clip(1e-9)[:, None, None, None] - means[:, :-1, :, None] * means[:, :-1, None]
        )
        of_share = np.broadcast_to(np.diag(np.arange(means.shape[2]) == 0), covariances[:, :1].shape)
        return [means, np.concatenate([covariances, of_share], 1), counts]

    def _whitened(self, shared: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give each block's whitening over entries and ramps, and the (blocks,) χ² that chance would give."""
        entries, ramps = self.target.shape[2:]

        def across(covariances: np.ndarray) -> np.ndarray:
            noise = np.where(self.used, self.noise[:, None], 1e6)
            own = np.einsum("gcbij,gcb,ba->gcbiaj", covariances, noise, np.eye(entries))
            return (own + shared[:, :, None, :, None]).reshape(*own.shape[:2], entries * ramps, -1)

        whitening = np.linalg.inv(np.linalg.cholesky(across(self.covariances + _RIDGE * np.eye(ramps))))
        chance = across(self.covariances * self.used[..., None, None])
        return whitening, ((whitening @ chance) * whitening).sum((0, 2, 3))
