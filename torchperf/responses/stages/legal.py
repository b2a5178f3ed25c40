"""The values that people keep to: a range, a few levels, as counts do, or one of some categories."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from torchperf.core.devices import Constants
from torchperf.responses.rows import is_flag

_MOST_LEVELS = 128  # a column with more values is as good as continuous
_SAME = 1e-4  # in standard deviations: values closer than this differ only by rounding
_STRAYS = 0.005  # the share of rows that may leave a column's levels, beyond what new levels explain
_PILE = 0.01  # the share of a batch at its very end that shows a limit
_FLOOR = 0.05  # the share of the history at its end, and then of a batch beyond it, that shows none
_SOFTNESS = 0.12  # as a share of the gap between levels, the width of a rounding step's gradient


@dataclass(frozen=True)
class LegalValues:
    """Calling it moves rows to legal values. Its tensors are on the CPU."""

    limits: Tensor  # (4, features) the least and greatest value, and the least and greatest change
    discrete: Tensor  # (D,) the columns that keep to levels
    levels: Tensor  # (D, V) ascending, with the last repeated as needed
    categories: tuple[tuple[slice, Tensor], ...] = ()  # indicator columns, and the patterns that they take
    _placed: Constants = field(default_factory=Constants, repr=False, compare=False)

    @classmethod
    def within(cls, limits: Tensor) -> "LegalValues":
        return cls(limits, limits.new_zeros(0, dtype=torch.long), limits.new_zeros(0, 2))

    @classmethod
    def of(cls, tensors: Mapping[str, Tensor]) -> "LegalValues":
        """Rebuild the legal values from their `tensors`."""
        starts = {int(name[len("category_") :]): own for name, own in tensors.items() if "category_" in name}
        categories = tuple((slice(start, start + own.shape[1]), own) for start, own in starts.items())
        return cls(tensors["limits"], tensors["discrete"], tensors["levels"], categories)

    def tensors(self) -> dict[str, Tensor]:
        categories = {f"category_{columns.start}": patterns for columns, patterns in self.categories}
        return {"limits": self.limits, "discrete": self.discrete, "levels": self.levels} | categories

    def narrowed(self, history: Tensor, batches: Sequence[Tensor], movable: Tensor) -> "LegalValues":
        """Add the limits that the history's `movable` columns keep to, and that no batch has left.

        People who have run past the end of one column are not trusted to stop at that of another, unless they
        are seen to. A search would otherwise stake everything on the next end that nobody has tried. A count
        that reaches a new level has run past nothing.
        """
        history, batches, movable = history.cpu(), [x.cpu() for x in batches], movable.cpu() > 0
        same, seen = _SAME * history.std(0, correction=0), torch.cat(batches or [history])
        found = {j: _levels(history[:, j], seen[:, j], same[j]) for j in movable.nonzero()[:, 0].tolist()}
        kept = {j: levels for j, levels in found.items() if levels is not None}
        continuous = [j for j in found if j not in kept]
        limits = self.limits.to(history, copy=True)
        sides = [[sign * x for x in (history, *batches)] for sign in (1, -1)]
        needs_proof = any(_is_overrun(samples, same)[continuous].any() for samples in sides)
        for side, sign in enumerate((1, -1)):
            end = _least(sides[side], same, needs_proof).where(movable, -math.inf)
            limits[side] = sign * (sign * limits[side]).maximum(end)
        width = max(map(len, kept.values()), default=2)
        padded = [torch.cat([own, own[-1].expand(width - len(own))]) for own in kept.values()]
        return replace(
            self,
            limits=limits,
            discrete=self.discrete.new_tensor(list(kept)),
            levels=torch.stack(padded) if kept else self.levels,
            categories=_categories(history, seen, [j for j, levels in kept.items() if len(levels) == 2]),
            _placed=Constants(),
        )

    def with_categories(self, x: Tensor, movable: Tensor) -> "LegalValues":
        """Add the categories that the `movable` columns of these rows show."""
        x = x.detach().cpu().flatten(0, -2)
        flags = is_flag(x) & (x.amin(0) < x.amax(0)) & (movable > 0)
        return replace(self, categories=_categories(x, x, flags.nonzero()[:, 0].tolist()))

    def __call__(self, origin: Tensor, wanted: Tensor) -> Tensor:
        """Give the legal (..., n, features) rows nearest to those wanted. Nobody is made to move."""
        low, high, fall, rise = self._placed(self.limits, wanted)
        x = wanted.clamp(
            low.minimum(origin).maximum(origin + fall), high.maximum(origin).minimum(origin + rise)
        )
        result = x.clone() if self.categories else x
        if len(self.discrete):
            columns = self._placed(self.discrete, x)
            before, after = (part.index_select(-1, columns) for part in (origin.expand_as(x), x))
            rounded = self._rounded(after)
            rounded = rounded + (before - rounded).detach() * (
                (after - before).abs() < (after - rounded).abs()
            )
            result = x.index_copy(-1, columns, rounded)
        for group, patterns in self.categories:
            patterns, own = self._placed(patterns, x), x[..., group].detach()
            gap = patterns.amax(0) - patterns.amin(0)
            nearest = ((patterns / gap).square().sum(1) / 2 - own / gap @ (patterns / gap).T).argmin(-1)
            result[..., group] += patterns[nearest] - result[..., group].detach()
        return result

    def origin(self, x: Tensor, guess: Tensor) -> Tensor:
        """Find the rows nearest to `guess` from which it was legal to move to x."""
        backwards = torch.cat([self.limits[:2], -self.limits[2:].flip(0)])
        return replace(self, limits=backwards, _placed=Constants())(x, guess)

    def is_bound(self, x: Tensor) -> Tensor:
        """Mark the values that may have been rounded or stopped, so that they do not show what was wanted."""
        low, high, fall, rise = self._placed(self.limits, x)
        rounded = torch.zeros_like(low).index_fill(0, self._placed(self.discrete, x), 1.0) > 0
        return (x <= low) | (x >= high) | rounded | (fall == 0) | (rise == 0)

    @cached_property
    def _steps(self) -> Tensor:
        """(D, V − 1) where rounding passes from one level to the next.

        That is halfway in the column's own units, which a logarithm may have bent: the levels show how much.
        """
        steps = self.levels.diff()
        before, after = (
            torch.cat(each, 1) for each in ([steps[:, :1], steps[:, :-1]], [steps[:, 1:], steps[:, -1:]])
        )
        bend = (after.where(after > 0, steps) - before) / steps.clamp_min(1e-12)
        bend[:, :1] *= 2  # which has a neighbour on one side only
        return self.levels[:, :-1] + steps * (0.5 - bend.clamp(-1.5, 1.5) / 16)

    def _rounded(self, x: Tensor) -> Tensor:
        """Round (..., D) values to the nearest level, with the gradient of a smooth staircase."""
        levels, values = self._placed(self.levels, x), x.flatten(0, -2).T.contiguous()
        above = torch.searchsorted(levels, values.detach()).clamp(1, levels.shape[1] - 1)
        low, high = levels.gather(1, above - 1), levels.gather(1, above)
        past = (values - self._placed(self._steps, x).gather(1, above - 1)) / (high - low).clamp_min(1e-12)
        result = torch.where(past > 0, high, low)
        if values.requires_grad:
            smooth = (high - low) * (past / _SOFTNESS).sigmoid()
            result = result + (smooth - smooth.detach())
        return result.T.reshape(x.shape)


def _is_overrun(samples: Sequence[Tensor], same: Tensor) -> Tensor:
    """Mark the columns in which the first sample piles up on its least value, and a later one goes below."""
    end = samples[0].amin(0)
    below = torch.stack([(x < end - same).float().mean(0) for x in samples]).amax(0)
    return ((samples[0] <= end + same).float().mean(0) > _FLOOR) & (below > _FLOOR)


def _least(samples: Sequence[Tensor], same: Tensor, needs_proof: bool) -> Tensor:
    """Give each column's least value, if rows have newly piled up on it, and otherwise −inf.

    Unless it `needs_proof`, it is enough that two samples share it. One person who comes twice shows no
    limit, so the rows that reach it must differ in their sums.
    """
    ends = torch.stack([x.amin(0) for x in samples])
    least = ends.amin(0)
    piles = torch.stack(
        [(x <= end + same).float().mean(0) - 1 / len(x) for x, end in zip(samples, ends, strict=True)]
    )
    reached = ends <= least + same
    piled_up = (reached & (piles > _PILE + 3 * piles[0])).any(0)  # not a pile of the history's that has moved
    lowest, highest = torch.full_like(least, math.inf), torch.full_like(least, -math.inf)
    for x in samples:
        sums, is_least = x.sum(1, keepdim=True), x <= least + same
        lowest = lowest.minimum(sums.where(is_least, math.inf).amin(0))
        highest = highest.maximum(sums.where(is_least, -math.inf).amax(0))
    is_shared = (reached.sum(0) > 1) & (not needs_proof)
    return least.where((is_shared | piled_up) & (lowest < highest), -math.inf)


def _levels(history: Tensor, seen: Tensor, same: Tensor) -> Tensor | None:
    """List a column's values, if they are few and new ones as rare as Good-Turing's estimate expects."""
    if len(history[: 2 * _MOST_LEVELS].unique()) > _MOST_LEVELS:  # which spares sorting them all
        return None
    levels, counts = history.unique(return_counts=True)
    if not 2 <= len(levels) <= min(_MOST_LEVELS, len(history) / 4):
        return None
    beyond = seen[(seen < levels[0] - same) | (seen > levels[-1] + same)].unique()
    if len(beyond) < len(levels):  # a count can be gamed past its range; as many again is the column, shifted
        levels = torch.cat([levels, beyond]).unique()
    nearest = levels[torch.searchsorted((levels[1:] + levels[:-1]) / 2, seen.contiguous())]
    expected = (float((counts == 1).sum()) + 1) / len(history)
    strays = float(((seen - nearest).abs() > same).float().mean())
    return levels if strays <= 2 * expected + _STRAYS + 2 / len(seen) else None


def _categories(history: Tensor, seen: Tensor, flags: list[int]) -> tuple[tuple[slice, Tensor], ...]:
    """Runs of neighbouring flags of which no row has ever set two."""
    is_set = torch.cat([history, seen]) > (history.amin(0) + history.amax(0)) / 2
    runs: list[slice] = []
    for j in flags:
        if runs and runs[-1].stop == j and not (is_set[:, runs[-1]].any(1) & is_set[:, j]).any():
            runs[-1] = slice(runs[-1].start, j + 1)
        else:
            runs.append(slice(j, j + 1))
    return tuple((run, history[:, run].unique(dim=0)) for run in runs if run.stop > run.start + 1)
