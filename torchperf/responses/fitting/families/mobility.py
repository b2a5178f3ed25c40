"""What the families behind `BestResponse` share.

ψ is the mean mobility of each label and feature, and then the `HABITS`.
"""

import copy
import math
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchperf.core.devices import send
from torchperf.responses.fitting.families.family import Family
from torchperf.responses.fitting.log import Log
from torchperf.responses.fitting.posterior import Prior
from torchperf.responses.fitting.simulation import Simulation
from torchperf.responses.models.best import STRATEGIES, BestResponse
from torchperf.responses.models.habits import Habits
from torchperf.responses.models.legal import LegalValues
from torchperf.responses.models.strategies import Aim


class _Habit(NamedTuple):
    spread: float  # of its prior
    step: float  # of its finite difference, long enough to change what many people do
    least: float
    most: float


HABITS = {
    "idle": _Habit(0.4, 0.12, 0.0, 0.95),
    "variance": _Habit(0.5, 0.25, 0.0, 2.5),  # of the log of people's effort
    "step": _Habit(0.7, 0.1, 0.0, 1.0),
    "curvature": _Habit(0.7, 0.4, -1.5, 1.5),
    "lag": _Habit(0.6, 0.15, 0.0, 0.9),
    "threshold": _Habit(1.0, 0.15, -math.inf, math.inf),
}
IDLE, VARIANCE, STEP, CURVATURE, LAG, THRESHOLD = range(-len(HABITS), 0)  # their places in ψ
LEAST = 1e-3  # of the prior's spread, the mobility at which the way that people would move is looked at
HAIR = 0.02  # of the score, the least that people clear a cutoff by
_IDLE_SHARES = (0.5, 0.7, 0.85)  # that leaps to the cutoff try
_REACH = 8.0  # a bound must also hold for a mobility this many times the prior's
_CHEAP = (4.0, 16.0)  # factors on the prior's spread
UNEQUAL = (0.2, 0.35, 0.6)  # the ease of other labels, where one games more easily than they do
# Of how the labels' costs are tied. They are steep, since a family's own error can pass for a difference.
# Under "cheap", moving is far easier than the prior supposes, which gives the prior a heavy tail.
_LOG_ODDS = {"alike": 0.0, "alone": -5.0, "cheap": -6.0, "unequal": -15.0, "free": -60.0}
_SLOW = -4.0  # the log odds that people take time to hear of a model
_LEAST_LAG = 0.1  # below which they are taken to hear at once
_CROWD = 256  # rows, whose mean gradient is good to a few percent. The far quantiles of an edit need more


class MobilityFamily(Family):
    """People with one aim, who keep to the `legal` values. A threshold is first looked for at the cutoff.

    `ease` is (features,) the spread of the prior on each mobility, and 0 where there is none.
    """

    may_improve = True
    tie_odds = _LOG_ODDS

    def __init__(self, response: BestResponse, aim: Aim, log: Log, legal: LegalValues, ease: Tensor) -> None:
        history, strategy = log.history[0], STRATEGIES[aim]
        self._stated, self._aim, self._log, self._legal = response, aim, log, legal
        self._crowd, self._sign = (
            history[: _CROWD if strategy.needs_gradient else 4 * _CROWD].clone(),
            1 if response.wants == "low" else -1,
        )
        self.log_odds = strategy.log_odds
        self._may_heap = aim in ("cutoff", "choice")  # whether its people may stop just past the cutoff
        self.indicators = [index for own in response.gaps.values() for index in own]
        self._shape = labels, _ = max(1, len(log.labels)), history.shape[1]
        habits = ease.new_tensor([habit.spread for habit in HABITS.values()])
        habits[[STEP, CURVATURE]] *= aim == "choice"
        habits[LAG] *= len(log.batches) > 2  # under one model, the slow cannot be told from the idle
        habits[THRESHOLD] *= strategy.has_threshold
        spread = torch.cat([ease.repeat(labels), habits])
        centre, is_sparse = torch.zeros_like(spread), torch.ones_like(spread, dtype=torch.bool)
        centre[THRESHOLD], is_sparse[[CURVATURE, THRESHOLD]] = self._sign * log.cutoff, False
        self.prior = Prior(centre, spread, is_sparse, *self._ties(may_lag=bool(habits[LAG])))
        self.reach = torch.cat([_REACH * spread[:IDLE], habits])
        self.first_guess = centre.clone()
        if response.mobility is not None:
            given = response.mobility_of(history, history.new_tensor(log.labels or [0]))
            self.first_guess[:IDLE] = given.detach().flatten().cpu()
        elif self._may_heap:  # where nobody moves yet, nothing shows which way ψ should
            self.first_guess[:IDLE] = spread[:IDLE] / 4

    def module(self, psi: Tensor, improvement: Tensor | None = None) -> BestResponse:
        idle, variance, step, curvature, _, threshold = self.allowed(psi)[IDLE:].tolist()
        result = copy.deepcopy(self._stated)
        result.mobility = nn.Parameter(send(self._mobility(psi).clamp_min(0), self._crowd))
        result.habits = Habits(
            self._aim, idle, math.sqrt(variance), self._sign * threshold, step, curvature, self.lag(psi)
        )
        result.labels, result.legal, result.crowd = list(self._log.labels or [0]), self._legal, self._crowd
        result.improvement, result._rounded_off = improvement, None
        return result

    def lag(self, psi: Tensor) -> float:
        return lag if (lag := float(self.allowed(psi)[LAG])) > _LEAST_LAG else 0.0

    def unknowns(self) -> dict[int, tuple[int | str, float | None]]:
        return {
            group * self._shape[1] + feature: (feature, label)
            for group, label in enumerate([*self._log.labels] or [None])
            for feature in self._mobility(self.prior.spread)[0].nonzero()[:, 0].tolist()
        }

    def unresponsive(self, psi: Tensor) -> Tensor:
        return self.prior.centre

    def allowed(self, psi: Tensor) -> Tensor:
        least, most = psi.new_tensor([(habit.least, habit.most) for habit in HABITS.values()]).T
        spread = self.prior.spread[:IDLE]
        return torch.cat([psi[:IDLE].maximum(LEAST * spread) * (spread > 0), psi[IDLE:].clamp(least, most)])

    def leaps(self, simulation: Simulation, psi: Tensor, summaries: Tensor) -> list[tuple[Tensor, bool]]:
        """The same mobilities for all labels, since an error in the slopes can part them for good.

        Also a few people who stop at the cutoff. A fit that begins with everyone moving shifts the threshold
        out of their way, and then never finds the heap.
        """
        mobility = self._mobility(psi)
        alike = () if (mobility == mobility[0]).all() else (*mobility, mobility.mean(0))
        others = [self._with(own.expand_as(mobility), psi) for own in alike]
        others += map(self._few_at_the_cutoff, _IDLE_SHARES if self._may_heap else ())
        return [(other, False) for other in others]

    def _few_at_the_cutoff(self, idle: float) -> Tensor:
        psi = self.first_guess.clone()
        psi[:IDLE] *= 1 - idle
        psi[IDLE], psi[STEP], psi[THRESHOLD] = idle, float(self._aim == "choice"), psi[THRESHOLD] - HAIR
        return psi

    def _ties(self, may_lag: bool) -> tuple[Tensor, Tensor]:
        return _designs(*self._shape, tuple(self.tie_odds.items()), may_lag)

    def _mobility(self, psi: Tensor) -> Tensor:
        """(labels, features)."""
        return psi[:IDLE].view(self._shape)

    def _with(self, mobility: Tensor, psi: Tensor) -> Tensor:
        return torch.cat([mobility.flatten(), psi[IDLE:]])

    def _for_each_label(self, of_features: Tensor, of_habits: bool) -> Tensor:
        """A mask over ψ, from one over the features."""
        return pad(of_features.repeat(self._shape[0]), (0, len(HABITS)), value=of_habits)

    def _habit_slopes(self, simulation: Simulation, psi: Tensor, summaries: Tensor) -> Tensor:
        """(G, 1 + S, M, habits) by a simulation for each habit that the strategy has."""
        slopes = summaries.new_zeros(*summaries.shape, len(HABITS))
        for place in (LAG, IDLE, VARIANCE, STEP, CURVATURE, THRESHOLD):  # the first needs no new moves
            if self.prior.spread[place] > 0:
                habit = [*HABITS.values()][place]
                step = -habit.step if psi[place] > (habit.least + habit.most) / 2 else habit.step
                slopes[..., place] = self._secant(simulation, psi, summaries, len(psi) + place, step)
        return slopes


@lru_cache(maxsize=4)
def _designs(
    labels: int, features: int, tie_odds: tuple[tuple[str, float], ...], may_lag: bool
) -> tuple[Tensor, Tensor]:
    """The ways of tying the labels' mobilities to those of the first label's parameters, and their odds.

    Each is for people who hear of a model at once, and comes again for those who are slow, if they may be.
    """
    like = torch.empty(0, dtype=torch.float64, device="cpu")
    identity = torch.diag(like.new_ones(labels))
    ties = [(like.new_ones(labels), "alike"), *((like.new_full((labels,), ease), "cheap") for ease in _CHEAP)]
    for own in identity if labels > 1 else ():
        ties += [(own, "alone"), (_CHEAP[0] * own, "cheap")]
        ties += [(own + ease * (1 - own), "unequal") for ease in UNEQUAL]
    mixes = [(ease.outer(identity[0]), name) for ease, name in ties] + [(identity, "free")] * (labels > 1)
    each, slow = torch.diag(like.new_ones(features)), like.new_ones(len(HABITS))
    quick = slow.index_fill(0, torch.tensor([len(HABITS) + LAG], device="cpu"), 0.0)
    designs = [
        torch.block_diag(torch.kron(mix, each), own.diag()) for own in (quick, slow) for mix, _ in mixes
    ]
    odds = like.new_tensor([dict(tie_odds)[name] for _, name in mixes])
    count = len(mixes) * (1 + may_lag)
    return torch.stack(designs[:count]), torch.cat([odds, odds + _SLOW])[:count]
