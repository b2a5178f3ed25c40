"""A few edits of each person's row, of which they take the best. Only scores are asked of a model."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchperf.core.devices import send
from torchperf.core.randomness import normal
from torchperf.errors import InputError, whole_number
from torchperf.responses.rows import Preference, check_preference, feature_mask, sign_of

_EDITED = 0.4  # the chance that a random menu's option changes any one column, beside the one that it must
_STEP, _TAIL = 0.35, 0.005  # in quantiles: the deviation of an edit, and what is beyond reach at each end
_FIXED_COST, _WAY_COST = 0.1, 2.0
_TRICK_COST = 0.1  # of each further trick on a list, which keeps the order and stays below acceptance's worth

Trick = Mapping[int, tuple[float, float]]
"""For some columns, the factor on their value at the least effort, and at the most."""


class Menu(NamedTuple):
    """List the edits that n people can make to their rows, which may be in any units.

    Attributes:
        columns: those of x that can be edited.
        values: (n, options, columns) what they become. The first option leaves the row as it is.
        costs: (n, options), in units of the score.

    Examples:
        >>> menu = tp.environments.Menu.of_quantiles(x, [0, 2], prices=0.5, generator=torch.Generator())
        >>> answered = menu.chosen(lambda rows: rows.sum(1), x)
    """

    columns: list[int]
    values: Tensor
    costs: Tensor

    @classmethod
    def of_quantiles(
        cls,
        x: Tensor,
        columns: Sequence[int],
        prices: Tensor | float,
        generator: torch.Generator,
        options: int = 16,
    ) -> "Menu":
        """Draw so many `options` from a `generator`, each moving some `columns` of `x` along their quantiles.

        Steps are normal. Each changed column costs the `prices`, (n,) or one for all, times 0.1 + 2 · step².
        """
        own, n = _columns(x, columns), len(x)
        shape, ordered = (n, whole_number("options", options), own.shape[1]), own.T.contiguous().sort().values
        below, through = (torch.searchsorted(ordered, own.T.contiguous(), right=r).T for r in (False, True))
        among_equals, chance = (
            send(torch.rand(s, generator=generator, device="cpu"), x) for s in (own.shape, shape)
        )
        start = ((below + among_equals * (through - below)) / n)[:, None]
        end = (start + _STEP * normal(shape, x, generator)).clamp(_TAIL, 1 - _TAIL)
        offered = ordered.T.gather(0, (end * n).long().flatten(0, 1)).view(shape)
        edited = ((chance < _EDITED) | (chance == chance.amin(2, keepdim=True))) & (offered != own[:, None])
        costs = (edited * (_FIXED_COST + _WAY_COST * (end - start).square())).sum(2)
        costs = (costs * send(torch.as_tensor(prices), x).view(-1, 1)).nan_to_num(0, math.inf)
        values = torch.cat([own[:, None], offered.where(edited, own[:, None])], 1)
        return cls(list(columns), values, pad(costs, (1, 0)))

    @classmethod
    def of_tricks(
        cls, x: Tensor, tricks: Sequence[Trick], willing: Tensor, generator: torch.Generator
    ) -> "Menu":
        """Let the (n,) `willing` rows of `x` try each of the `tricks` in turn, and then all together.

        The trick `{0: (1.2, 1.6)}` multiplies column 0 by 1.2 to 1.6, as drawn from the `generator`. A person
        puts one effort into a trick, so its columns change in step.
        """
        columns = sorted({column for trick in tricks for column in trick})
        own, factors = _columns(x, columns), []
        for trick in tricks:
            least, most = x.new_tensor([trick.get(column, (1.0, 1.0)) for column in columns]).T
            effort = send(torch.rand(len(x), 1, generator=generator, device="cpu"), x)
            factors.append(least * (most / least) ** effort)
        if len(tricks) > 1:
            factors.append(torch.stack(factors).prod(0))
        factors = [torch.ones_like(own), *factors]
        costs = _TRICK_COST * torch.arange(len(factors)).to(x) * 3 / max(3, len(tricks))
        costs = torch.where(willing[:, None] | (costs == 0), costs, math.inf)
        return cls(columns, own[:, None] * torch.stack(factors, 1), costs)

    def take(self, people: Tensor | slice) -> "Menu":
        return Menu(self.columns, self.values[people], self.costs[people])

    def rows(self, x: Tensor) -> Tensor:
        """Apply each option to the people's rows `x`, giving (options, n, features)."""
        rows = x.repeat(self.costs.shape[1], 1, 1)
        rows[..., self.columns] = self.values.transpose(0, 1).to(x)
        return rows

    def chosen(
        self,
        score: Callable[[Tensor], Tensor],
        x: Tensor,
        cutoff: float | None = None,
        wants: Preference = "low",
    ) -> Tensor:
        """Give the (n, features) edits of `x` with the best score less cost, low or high as everyone `wants`.

        `score` maps any number of rows to one score each, and needs no gradient. With a `cutoff`, acceptance
        alone is worth 1.
        """
        rows, sign = self.rows(x), sign_of(check_preference(wants))
        scores = sign * score(rows.flatten(0, 1)).view(rows.shape[:2])
        gains = -scores if cutoff is None else (scores <= sign * cutoff).to(scores)
        best = (gains - self.costs.T.to(scores)).argmax(0)
        return rows.take_along_dim(best[None, :, None], 0)[0]


def _columns(x: Tensor, columns: Sequence[int]) -> Tensor:
    if not feature_mask(columns, x).any():
        raise InputError("A menu needs at least one column that people can edit.")
    return x[:, list(columns)]
