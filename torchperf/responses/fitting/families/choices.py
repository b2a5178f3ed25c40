"""The family of people who choose among edits."""

from itertools import product

import torch
from torch import Tensor

from torchperf.responses.fitting.families.mobility import IDLE, LAG, STEP, MobilityFamily
from torchperf.responses.fitting.log import Log
from torchperf.responses.fitting.simulation import Simulation
from torchperf.responses.models.best import BestResponse
from torchperf.responses.models.choosing import Choose, Offers
from torchperf.responses.models.form import WeightedRows
from torchperf.responses.models.legal import LegalValues
from torchperf.responses.rows import minimised

_MOBILITY_SPREAD = 2.0  # of the prior, in whole distributions crossed for a unit of gain
_RISE, _LEAST_RISE = 0.5, 0.1  # of the finite difference in a mobility: a share of it, and an amount
_SCALES = (0.4, 1.0, 2.5)  # of all mobilities at once, which leaps try
_SUSPECT = 2.6  # the change that puts a column on the menu. To leave one off costs more than a false alarm
_MOST_COLUMNS = 16  # on the menu, which bounds the work of a fit


class ChoiceFamily(MobilityFamily):
    """People edit the columns that the log shows to have changed. Their options are scored only once."""

    # Those who pay dearly seldom move, which is easily taken for never. A search would exploit that.
    tie_odds = MobilityFamily.tie_odds | {"unequal": -4.0, "alone": -15.0, "cheap": -15.0}

    def __init__(self, response: BestResponse, log: Log, legal: LegalValues) -> None:
        edited = response.movable(log.history[0]).cpu() > 0
        if log.told:
            change = log.changes * edited
            edited = (change > _SUSPECT) & (change.argsort(descending=True).argsort() < _MOST_COLUMNS)
            for columns, _ in legal.categories:
                edited[columns] = edited[columns].any()
        super().__init__(response, "choice", log, legal, _MOBILITY_SPREAD * edited.double())
        self._offers: tuple[Simulation, Offers] | None = None

    def module(self, psi: Tensor, improvement: Tensor | None = None) -> BestResponse:
        """Every column on the menu keeps some mobility, so that all values of ψ share their options."""
        return super().module(self.allowed(psi), improvement)

    def start(self, own: Tensor, best: Tensor, family: object) -> Tensor:
        """A column that is new to the menu starts from the first guess."""
        return self._with(self._mobility(own.where(own > 0, self.first_guess)), own)

    def simulate(self, simulation: Simulation, psi: Tensor) -> WeightedRows:
        (x, y, *_), module = simulation.particles, self.module(psi)
        strategy, person = module.strategy(x), module.person(module.traits(y, simulation.draws), x)
        assert isinstance(strategy, Choose)
        origin, score = x.expand(simulation.score.models, -1, -1), minimised(simulation.score, module.wants)
        if not (self._offers and self._offers[0] is simulation):
            self._offers = (simulation, strategy.offers(score, origin, person))
        rows = strategy.rows(origin, offers := self._offers[1], strategy.best(offers, person))[:, 0]
        return WeightedRows.certain(simulation.delayed(rows, float(psi[LAG])), y)

    def slopes(self, simulation: Simulation, psi: Tensor, summaries: Tensor) -> Tensor:
        """(G, 1 + S, M, P), by one simulation for each column on the menu, for all labels at once."""
        mobility, moved = self._mobility(psi), self.simulate(simulation, psi).likeliest
        slopes = summaries.new_zeros(*summaries.shape, *self._shape)
        for column in self._mobility(self.prior.spread)[0].nonzero()[:, 0].tolist():
            raised, rise = mobility.clone(), _RISE * mobility[:, column] + _LEAST_RISE
            raised[:, column] += rise
            others = self.simulate(simulation, self._with(raised, psi)).likeliest
            slopes[..., column] = (
                simulation.changes(moved, others, summaries, reselect=True).movedim(0, 3) / rise
            )
        return torch.cat([slopes.flatten(3), self._habit_slopes(simulation, psi, summaries)], 3)

    def leaps(self, simulation: Simulation, psi: Tensor, summaries: Tensor) -> list[tuple[Tensor, bool]]:
        """Also people who want the score alone, and acceptance alone, each at a few prices."""
        others = psi.repeat(2 * len(_SCALES), 1)
        for other, (step, scale) in zip(others, product((0.0, 1.0), _SCALES), strict=True):
            other[:IDLE], other[STEP] = scale * psi[:IDLE], step
        return super().leaps(simulation, psi, summaries) + [(other, True) for other in others]
