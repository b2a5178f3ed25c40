"""Choosing among a few edits of one's row, by random utility (McFadden 1974). It takes no gradient.

An option moves a few columns to values that other people have, so it is legal. It costs Σ way_j / b_j times
a random factor, where the way is measured in quantiles, and is raised to a power by the `curvature`.

Tensors are (K models, options, n people, ...), and the first option is to stay.
"""

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchperf.core.devices import send
from torchperf.core.randomness import stream
from torchperf.evaluation import Score
from torchperf.responses.models.strategies import Move, Person, Strategy
from torchperf.responses.rows import quantiles_of

_OPTIONS = 16  # that each person considers, beside staying
_MENUS = 1021  # of those, which people share; a prime, so that neighbouring draws get different ones
_FURTHER_EDITS = 1.5  # the mean number of columns that an option changes, beside the one that it must
_COST_DISPERSION = 0.3  # σ of the lognormal factor on each option's cost
_TYPICAL_WAY, _LEAST_WAY = 0.4, 0.02  # in quantiles. The curvature leaves the cost of the first as it is
_OVERSHOOT = 0.05  # in quantiles beyond each end, so that some edits go as far as they can
_OUTLIERS = 0.005  # the share of a column's values, at each end, that nobody moves to
_CHOICE_SOFTNESS = 0.1  # in utility, the width over which the gradient of a choice is spread
_CUTOFF_SOFTNESS = 0.15  # the same in the score, for acceptance
_LEAST_SURPLUS = 0.3  # the share of its gain that an edit which was really made is taken to have left
_OUT_OF_REACH = 1e6  # a cost
_CELLS_AT_ONCE = 2**22  # of the rows that are scored together


class Offers(NamedTuple):
    """Each person's options. Which of them is best depends on their mobility, but none of this does."""

    values: Tensor  # (K, options, n, columns) of the columns that are edited
    ways: Tensor  # the same shape: how far each value is from the person's own
    factors: Tensor  # (options, n) random, on the cost
    scores: Tensor  # (K, options, n)


class Choose(Strategy):
    """To the option with the most gain less cost. The gain mixes the score with acceptance, by the `step`.

    What is private to a person is their menu and, once they are traced to a real row, what that row shows:
    which options they cannot have had, and the cost and the move of the one that they took.
    """

    has_threshold = True
    needs_gradient = False
    keeps_legal = True

    def private(self, draws: Tensor) -> Tensor:
        menu = (draws[:, :1] * 2**16).floor() % _MENUS
        unknown = pad(torch.zeros_like(menu).expand(-1, _OPTIONS), (0, 1), value=_OUT_OF_REACH)
        return pad(torch.cat([menu, unknown], 1), (0, len(self._setting.columns)))

    def move(self, score: Score, origin: Tensor, person: Person, steps: int | None) -> Move:
        """The gradient of the choice is that of the contest between the best option and the runner-up."""
        offers = self.offers(score, origin, person)
        best = self.best(offers, person)
        if not torch.is_grad_enabled():  # as many options as with a gradient, so that anchors fit both
            rows = self.rows(origin, offers, best)[:, 0]
            return Move(rows, torch.ones_like(rows[..., 0]), rows)
        costs = self.costs(offers, person)
        others = (self.gains(offers.scores, person, _CUTOFF_SOFTNESS) - costs).scatter(1, best, -torch.inf)
        pair = torch.cat([best, others.max(1, keepdim=True).indices], 1)
        rows = self.rows(origin, offers, pair)
        utilities = self.gains(_scored(score, rows), person, _CUTOFF_SOFTNESS) - costs.gather(1, pair)
        chance = ((utilities[:, 0] - utilities[:, 1]) / _CHOICE_SOFTNESS).sigmoid()
        return Move(rows[:, 0], 1 + (chance - chance.detach()), rows[:, 1])

    def undo(self, score: Score, x: Tensor, person: Person, like: Move) -> tuple[Tensor, Tensor]:
        """The edited columns go back to where the like person's were, if leaving there was a gain.

        Options that would have beaten the real row are then struck off. That conditions the menu on what was
        chosen, as in Gumbel-max counterfactuals (Oberst and Sontag 2019), so the person gives that very row.
        """
        assert like.otherwise is not None
        origin = like.otherwise.where(like.rows != like.otherwise, x)
        real, before = (self.gains(score(rows)[:, None], person)[:, 0] for rows in (x, origin))
        origin = origin.where((real > before)[..., None], x)
        own, crowd = self._edited(x), self._edited(send(self._setting.crowd, x))
        way = (quantiles_of(own, crowd) - quantiles_of(self._edited(origin), crowd)).abs()
        cost = self._cost(way[:, None], person)[:, 0].minimum((1 - _LEAST_SURPLUS) * (real - before).relu())
        offers = self.offers(score, origin, person)
        utilities = self.gains(offers.scores, person) - self.costs(offers, person)
        beaten = (utilities[0, 1:-1] > real - cost).T * _OUT_OF_REACH
        move = (own - self._edited(origin))[0]
        return origin, torch.cat([person.private[:, :1], beaten.to(x), cost.T, move], 1)

    @torch.no_grad()
    def offers(self, score: Score, origin: Tensor, person: Person) -> Offers:
        """For (K, n, features) rows. The last option is the one that a traced person really took."""
        shared = origin[:1] if origin.stride(0) == 0 else origin
        own, menus = self._edited(shared)[:, None], person.private[:, 0].long()
        places, goals, reaches, factors = (send(part, own).index_select(-2, menus) for part in self._menus())
        ordered = self._edited(send(self._setting.crowd, own)).sort(0).values
        start = quantiles_of(own, ordered, places)
        ways = ((goals - start + _OVERSHOOT * (2 * goals - 1)) * reaches).clamp(-start, 1 - start)
        ranks = ((start + ways).clamp(_OUTLIERS, 1 - _OUTLIERS) * len(ordered)).long()
        offered = ordered.gather(0, ranks.flatten(0, -2)).view(ranks.shape)
        low, high, fall, rise = self._edited(send(self._setting.legal.limits, own))
        edited = (reaches > 0) & (offered >= low.maximum(own + fall)) & (offered <= high.minimum(own + rise))
        offered = self._with_categories(offered.where(edited, own), own, goals, reaches)
        taken = own + person.private[:, 2 + _OPTIONS :]
        values = torch.cat([own, offered, taken], 1).expand(len(origin), -1, -1, -1)
        ways = pad(ways.abs().clamp_min(_LEAST_WAY) * (offered != own), (0, 0, 0, 0, 1, 1))
        at_once = max(1, _CELLS_AT_ONCE // origin.numel())
        scores = [_scored(score, self._with(origin, some)) for some in values.split(at_once, 1)]
        return Offers(values, ways, pad(factors[..., 0], (0, 0, 1, 1)), torch.cat(scores, 1))

    def best(self, offers: Offers, person: Person) -> Tensor:
        """(K, 1, n) the option that each takes."""
        return (self.gains(offers.scores, person) - self.costs(offers, person)).max(1, keepdim=True).indices

    def costs(self, offers: Offers, person: Person) -> Tensor:
        """(K, options, n)."""
        known = pad(person.private[:, 1 : 2 + _OPTIONS], (1, 0)).T
        return (self._cost(offers.ways, person) * offers.factors + known).expand_as(offers.scores)

    def gains(self, scores: Tensor, person: Person, softness: float = 0.0) -> Tensor:
        """What each score is worth. Acceptance is a step, unless it has a `softness`."""
        room, step = person.threshold - scores, self._setting.step
        return room.lerp((room / softness).sigmoid() if softness else (room >= 0).to(room), step)

    def rows(self, origin: Tensor, offers: Offers, chosen: Tensor) -> Tensor:
        """(K, m, n, features) under the (K, m, n) chosen options."""
        return self._with(origin, offers.values.take_along_dim(chosen[..., None], 1))

    def _edited(self, x: Tensor) -> Tensor:
        """(..., columns) those of some rows that can be edited."""
        return x.index_select(-1, self._columns(x))

    def _with(self, origin: Tensor, values: Tensor) -> Tensor:
        return origin[:, None].repeat(1, values.shape[1], 1, 1).index_copy_(3, self._columns(origin), values)

    def _columns(self, like: Tensor) -> Tensor:
        return send(torch.tensor(self._setting.columns, dtype=torch.long, device="cpu"), like)

    def _cost(self, ways: Tensor, person: Person) -> Tensor:
        """(K, m, n) of going (K, m, n, columns) ways."""
        prices = 1 / self._edited(person.mobility).clamp_min(1 / _OUT_OF_REACH).unsqueeze(-3)
        power = 2**self._setting.curvature
        bent = (power * ways.clamp_min(_LEAST_WAY).log()).exp() * (ways > 0)
        return (bent * prices).sum(-1) * _TYPICAL_WAY ** (1 - power)

    def _with_categories(self, offered: Tensor, own: Tensor, goals: Tensor, reaches: Tensor) -> Tensor:
        """The indicators of a category have no quantiles. They are taken together from one of the crowd."""
        crowd, columns = send(self._setting.crowd, own), self._setting.columns
        for run, _ in self._setting.legal.categories:
            if places := [place for place, column in enumerate(columns) if run.start <= column < run.stop]:
                first, span = places[0], slice(places[0], places[-1] + 1)
                donors = crowd[:, run][(goals[..., first] * len(crowd)).long()]
                is_whole = len(places) == run.stop - run.start
                offered[..., span] = (
                    donors.where(reaches[..., first, None] > 0, own[..., span])
                    if is_whole
                    else own[..., span]
                )
        return offered

    def _menus(self) -> tuple[Tensor, ...]:
        firsts = {
            j: run.start for run, _ in self._setting.legal.categories for j in range(run.start, run.stop)
        }
        return _menus(tuple(firsts.get(j, j) for j in self._setting.columns))


@lru_cache(maxsize=8)
@torch.inference_mode(False)
def _menus(groups: tuple[int, ...]) -> tuple[Tensor, ...]:
    """For columns in these groups, which are edited together. All are (options, menus, columns) or broadcast.

    Returns:
        A person's place among those with the same value; the quantile that an option heads for; the share of
        the way there that it goes, which is 0 if it leaves the column alone; and the factor on its cost.
    """
    distinct, generator = sorted(set(groups)), stream(0, "menus")
    shape, own = (_OPTIONS, _MENUS, max(1, len(distinct))), [distinct.index(group) for group in groups]
    places, goals, reaches, chances = torch.rand(4, *shape, generator=generator, device="cpu")
    further = min(1 / 2, _FURTHER_EDITS / max(1, shape[2] - 1))
    edited = (chances < further) | (chances == chances.amax(2, keepdim=True))
    factors = (_COST_DISPERSION * torch.randn((*shape[:2], 1), generator=generator, device="cpu")).exp()
    return places[0][..., own], goals[..., own], ((2 * reaches).clamp_max(1) * edited)[..., own], factors


def _scored(score: Score, rows: Tensor) -> Tensor:
    """(K, m, n) from (K, m, n, features)."""
    flat = rows.flatten(1, 2)
    return score.at(torch.arange(flat.shape[1], device=flat.device))(flat).view(rows.shape[:3])
