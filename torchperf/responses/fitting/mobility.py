"""The families behind `BestResponse`, one for each strategy.

ψ is the mean mobility of each label and feature, then the share who are idle, the variance of the others'
log effort, and the strategy's threshold.
"""

import copy
import math
from collections.abc import Sequence
from functools import lru_cache

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchperf.core.devices import send
from torchperf.responses.fitting.family import Family
from torchperf.responses.fitting.log import Log
from torchperf.responses.fitting.moments import Moments
from torchperf.responses.fitting.posterior import Posterior, Prior
from torchperf.responses.fitting.simulation import Simulation
from torchperf.responses.models.best import BestResponse
from torchperf.responses.models.form import WeightedRows
from torchperf.responses.models.habits import Habits
from torchperf.responses.models.legal import LegalValues
from torchperf.responses.models.solver import AGENT_STEPS
from torchperf.responses.models.strategies import STRATEGIES, Aim
from torchperf.responses.rows import group_of

_MOBILITY_SPREAD = 2.0  # of the prior, in variances of the feature per unit of score
_REACH = 8.0  # a bound must also hold for a mobility this many times the prior's
_HABIT_SPREADS = (0.4, 0.5, 1.0)  # of the idle share, the variance and the threshold
_HABIT_STEPS = (0.12, 0.25, 0.15)  # of their finite differences, long enough to change many people's choice
_MOST_IDLE, _MOST_VARIANCE = 0.95, 2.5
_UNEQUAL = (0.2, 0.35, 0.6)  # the ease of other labels, where one games more easily than they do
# Of how the labels' costs are tied. They are steep, since a family's own error can pass for a difference.
# Under "cheap", moving is far easier than the prior supposes, which gives the prior a heavy tail.
_LOG_ODDS = {"alike": 0.0, "alone": -5.0, "cheap": -6.0, "unequal": -15.0, "free": -60.0}
_LEAST = 1e-3  # of the prior's spread, the mobility at which the way that people would move is looked at
_SCALE_STEP = 0.25  # of the finite difference in all mobilities at once
_NUDGE = 0.1  # in standard deviations, of the finite difference in one, unless levels are farther apart
_LEAST_REALISED = 0.1  # of the moves wanted, so that a few lucky roundings do not set every slope
_LADDER = [1.3**rung / 32 for rung in range(18)]  # of the prior's spread, up to nearly three times it
_WORTH_A_LEAP = 25.0  # in χ²
_AT_BEST = 0.3  # the χ² for each summary that noise leaves to a column with levels
_VISIBLE = 4.0  # in χ², the least that a column with levels has to be moved by to count as moving
_CROWD = 256  # rows, whose mean gradient is good to a few percent


class MobilityFamily(Family):
    """People with one aim, who keep to the `legal` values. A threshold is first looked for at the cutoff."""

    may_improve = True

    def __init__(self, response: BestResponse, aim: Aim, log: Log, legal: LegalValues) -> None:
        history, strategy = log.history[0], STRATEGIES[aim]
        self._stated, self._aim, self._labels, self._legal = response, aim, log.labels, legal
        self._crowd, self._sign = history[:_CROWD].clone(), 1 if response.wants == "low" else -1
        self._last: tuple[Simulation, Tensor, Tensor] | None = None
        self.log_odds = strategy.log_odds
        self._movable, self._deviations = response.movable(history).cpu().double(), log.spread.cpu().double()
        self._shape = labels, features = max(1, len(log.labels)), history.shape[1]
        ease = _MOBILITY_SPREAD * self._deviations.maximum(legal.spacing.double()).square() * self._movable
        habits = ease.new_tensor(_HABIT_SPREADS) * ease.new_tensor([1, 1, strategy.has_threshold])
        spread = torch.cat([ease.repeat(labels), habits])
        centre, last = torch.zeros_like(spread), torch.arange(len(spread), device="cpu") == len(spread) - 1
        centre[-1] = self._sign * log.cutoff
        self.prior = Prior(centre, spread, ~last, *_designs(labels, features))
        self.reach = torch.cat([_REACH * spread[:-3], habits])
        self.first_guess = centre.clone()
        if response.mobility is not None:
            given = response.mobility_of(history, history.new_tensor(log.labels or [0]))
            self.first_guess[:-3] = given.detach().flatten().cpu()
        elif aim == "cutoff":  # where nobody moves yet, nothing shows which way ψ should
            self.first_guess[:-3] = spread[:-3] / 4

    def module(self, psi: Tensor, improvement: Tensor | None = None) -> BestResponse:
        result, (idle, variance, threshold) = copy.deepcopy(self._stated), self.allowed(psi)[-3:].tolist()
        result.mobility = nn.Parameter(send(psi[:-3].view(self._shape).clamp_min(0), self._crowd))
        result.habits = Habits(self._aim, idle, math.sqrt(variance), self._sign * threshold)
        result.labels, result.legal, result.crowd = list(self._labels or [0]), self._legal, self._crowd
        result.improvement, result._rounded_off = improvement, None
        return result

    def unknowns(self) -> dict[int, tuple[int | str, float | None]]:
        return {
            group * self._shape[1] + feature: (feature, label)
            for group, label in enumerate([*self._labels] or [None])
            for feature in self._movable.nonzero()[:, 0].tolist()
        }

    def unresponsive(self, psi: Tensor) -> Tensor:
        return self.prior.centre

    def confined(self, psi: Tensor, changed: Sequence[bool]) -> Tensor:
        """Only those with levels are held still, since a rare jump of theirs fits about as well as none."""
        free = (self._legal.spacing == 0) | torch.tensor(changed, device="cpu")
        return psi * pad(free.repeat(self._shape[0]), (0, 3), value=True)

    def pruned(self, posterior: Posterior, moments: Moments, shifts: Tensor) -> Posterior:
        """A move that is rounded away has no gradient, so a fit leaves its mobility wherever it falls."""
        visible = (shifts.square() / moments.variances)[..., moments.of_features]
        visible = visible.unflatten(2, (-1, moments.bins)).sum((0, 1, 3)) > _VISIBLE
        kept = pad((visible | (self._legal.spacing == 0)).repeat(self._shape[0]), (0, 3), value=True)
        above_floor = pad(posterior.mean[:-3] > 1.01 * _LEAST * self.prior.spread[:-3], (0, 3), value=True)
        return posterior._replace(
            mean=posterior.mean * kept * above_floor, deviation=posterior.deviation * kept
        )

    def allowed(self, psi: Tensor) -> Tensor:
        habits = psi[-3:-1].clamp_min(0).minimum(psi.new_tensor([_MOST_IDLE, _MOST_VARIANCE]))
        return torch.cat([psi[:-3].maximum(_LEAST * self.prior.spread[:-3]), habits, psi[-1:]])

    def sparse(self, posterior: Posterior) -> Posterior:
        """A column that keeps to its levels is taken to stay put until it is clearly seen to move.

        Hedging would keep the model from using it, and a move too small to be rounded up is never seen.
        """
        discrete = pad((self._legal.spacing > 0).repeat(self._shape[0]), (0, 3))
        kept = ~discrete | (posterior.mean > 2 * posterior.deviation)
        return posterior._replace(mean=posterior.mean * kept, deviation=posterior.deviation * kept)

    def simulate(self, simulation: Simulation, psi: Tensor) -> WeightedRows:
        return self._rounded(simulation, self._wanted(simulation, psi))

    def leaps(self, simulation: Simulation, psi: Tensor, summaries: Tensor) -> list[tuple[Tensor, bool]]:
        """The same mobilities for all labels, and the best of a ladder for columns with levels.

        An error in the slopes can part the labels for good, and a rounded move has no slope at all.
        """
        mobility = psi[:-3].view(self._shape)
        alike = [
            own.expand_as(mobility)
            for own in (*mobility, mobility.mean(0))
            if not (mobility == mobility[0]).all()
        ]
        tried = [*alike, *self._laddered(simulation, psi, summaries)]
        return [
            (torch.cat([each.flatten(), psi[-3:]]), index >= len(alike)) for index, each in enumerate(tried)
        ]

    def _laddered(self, simulation: Simulation, psi: Tensor, summaries: Tensor) -> list[Tensor]:
        """A column with levels moves in jumps, so a ladder of mobilities is tried for any that is far off."""
        moments, mobility = simulation.moments, psi[:-3].view(self._shape)
        least = moments.by_feature(summaries).where(self._legal.spacing > 0, 0.0) - _WORTH_A_LEAP
        if not (least > _AT_BEST * moments.bins * moments.usable[:, 1:].sum()).any():
            return []
        (origin, y, *_), pull = simulation.particles, self._pull(simulation, psi)
        ease = mobility.sum(1, keepdim=True) / mobility.sum(1).max()
        for rung in _LADDER:
            tried = rung * ease * self.prior.spread[: self._shape[1]]
            wanted = origin + pull * self._per_row(y, pad(tried.flatten(), (0, 3)), origin)
            misfit = moments.by_feature(simulation.summarise(self._rounded(simulation, wanted)))
            mobility, least = tried.where(misfit < least, mobility), least.minimum(misfit)
        return [mobility]

    def slopes(self, simulation: Simulation, psi: Tensor, summaries: Tensor) -> Tensor:
        """(G, 1 + S, M, P), by a number of simulations that does not grow with the features.

        Raising one mobility moves that feature further, which takes no solver to work out. All else that it
        does, such as changing who reaches the cutoff, it does as its share of raising them all. Only
        moves that survive rounding count towards that.
        """
        mobility, (labels, features) = psi[:-3].view(self._shape), self._shape
        (origin, y, *_), pull = simulation.particles, self._pull(simulation, psi)
        wanted = self._wanted(simulation, psi)
        moved = self._legal(origin, wanted)
        squares, realised = (  # (labels, S, F)
            (pull * move).unflatten(1, (labels, -1)).mean(2).transpose(0, 1).cpu().double()
            for move in (pull, moved - origin)
        )
        nudge = (_NUDGE * self._deviations).maximum(0.6 * self._legal.spacing) / squares.sqrt().clamp_min(
            1e-12
        )
        nudge = nudge.minimum(self.reach[:features].clamp_min(1e-12))
        further = send(nudge, pull).transpose(0, 1).repeat_interleave(len(y) // labels, 1) * pull
        change = simulation.changes(moved, self._legal(origin, wanted + further), summaries, reselect=False)

        bins, of_features = simulation.moments.bins, simulation.moments.of_features
        own = change.new_zeros(*change.shape, features)  # (labels, G, 1 + S, M, F)
        direct = change[:, :, 1:, of_features].unflatten(3, (features, bins)) / nudge[:, None, ..., None]
        own[:, :, 1:, of_features] = torch.diag_embed(direct.mT, dim1=3, dim2=5).flatten(3, 4)
        scaled = self.simulate(simulation, torch.cat([(1 + _SCALE_STEP) * psi[:-3], psi[-3:]])).likeliest
        rest = simulation.changes(moved, scaled, summaries, reselect=True)[:, :, 1:] / _SCALE_STEP
        rest -= (own[:, :, 1:] @ (realised / squares.clamp_min(1e-30))[:, None, ..., None])[..., 0]
        total = realised.sum(2).maximum(_LEAST_REALISED * (squares * mobility[:, None]).sum(2))
        own[:, :, 1:] += rest[..., None] * (squares / total.clamp_min(1e-30)[..., None])[:, None, :, None]

        return torch.cat(
            [own.permute(1, 2, 3, 0, 4).flatten(3), self._habit_slopes(simulation, psi, summaries)], 3
        )

    def _habit_slopes(self, simulation: Simulation, psi: Tensor, summaries: Tensor) -> Tensor:
        """(G, 1 + S, M, 3) by a simulation for each habit that the strategy has."""
        columns = []
        for index, step in enumerate(_HABIT_STEPS, len(psi) - 3):
            step = -step if index == len(psi) - 3 and psi[index] > 0.5 else step
            is_used = self.prior.spread[index] > 0
            columns.append(
                self._secant(simulation, psi, summaries, index, step) if is_used else 0 * summaries
            )
        return torch.stack(columns, 3)

    def _pull(self, simulation: Simulation, psi: Tensor) -> Tensor:
        """(S, n, features) the move that each particle wants, for each unit of its label's mobility."""
        origin, y, *_ = simulation.particles
        return (self._wanted(simulation, psi) - origin) / self._per_row(y, psi, origin).clamp_min(1e-30)

    def _wanted(self, simulation: Simulation, psi: Tensor) -> Tensor:
        """(S, n, features) where the particles would go if every value were legal.

        The last answer is kept, since slopes and leaps start from the point that a fit has just simulated.
        """
        if not (self._last and self._last[0] is simulation and torch.equal(self._last[1], psi)):
            (origin, y, *_), module = simulation.particles, self.module(psi)
            rows, moves = module.wanted(
                simulation.score, origin, module.traits(y, simulation.draws), AGENT_STEPS
            )
            self._last = (
                simulation,
                psi,
                rows if moves is None else rows.where(moves[..., None] > 0, origin),
            )
        return self._last[2]

    def _rounded(self, simulation: Simulation, wanted: Tensor) -> WeightedRows:
        return WeightedRows.certain(self._legal(simulation.particles[0], wanted), simulation.particles[1])

    def _per_row(self, y: Tensor, psi: Tensor, like: Tensor) -> Tensor:
        """(n, features) the mobility of each row's label."""
        return send(psi[:-3].view(self._shape), like).index_select(0, group_of(y, self._labels))


@lru_cache(maxsize=2)
def _designs(labels: int, features: int) -> tuple[Tensor, Tensor]:
    """The ways of tying the labels' mobilities to those of the first label's parameters, and their odds."""
    like = torch.empty(0, dtype=torch.float64, device="cpu")
    identity = torch.diag(like.new_ones(labels))
    ties = [(like.new_ones(labels), "alike"), (like.new_full((labels,), _REACH / 2), "cheap")]
    for own in identity if labels > 1 else ():
        ties += [(own, "alone"), (_REACH / 2 * own, "cheap")]
        ties += [(own + ease * (1 - own), "unequal") for ease in _UNEQUAL]
    mixes = [(ease.outer(identity[0]), name) for ease, name in ties] + [(identity, "free")] * (labels > 1)
    each, habits = torch.diag(like.new_ones(features)), torch.diag(like.new_ones(3))
    designs = [torch.block_diag(torch.kron(mix, each), habits) for mix, _ in mixes]
    return torch.stack(designs), like.new_tensor([_LOG_ODDS[name] for _, name in mixes])
