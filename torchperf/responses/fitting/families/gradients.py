"""The families of people who follow the gradient of the score, one for each such strategy."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchperf.core.devices import send
from torchperf.responses.fitting.families.mobility import (
    HABITS,
    HAIR,
    IDLE,
    LAG,
    LEAST,
    THRESHOLD,
    MobilityFamily,
)
from torchperf.responses.fitting.log import Log
from torchperf.responses.fitting.moments import Moments
from torchperf.responses.fitting.posterior import Posterior
from torchperf.responses.fitting.simulation import Simulation
from torchperf.responses.models.best import BestResponse
from torchperf.responses.models.form import WeightedRows
from torchperf.responses.models.legal import LegalValues
from torchperf.responses.models.solver import AGENT_STEPS
from torchperf.responses.models.strategies import Aim
from torchperf.responses.rows import group_of

_MOBILITY_SPREAD = 2.0  # of the prior, in variances of the feature per unit of score
_SCALE_STEP = 0.25  # of the finite difference in all mobilities at once
_NUDGE = 0.1  # in standard deviations, of the finite difference in one, unless levels are farther apart
_LEAST_REALISED = 0.1  # of the moves wanted, so that a few lucky roundings do not set every slope
_SCALES = (1.0, 3.0, 9.0)  # of the prior's spread, for all mobilities at once
_ABOUT = 0.15  # of the score, the most that a fit misplaces a cutoff by
_LADDER = [1.3**rung / 32 for rung in range(18)]  # of the prior's spread, up to nearly three times it
_WORTH_A_LEAP = 25.0  # in χ²
_AT_BEST = 0.3  # the χ² for each summary that noise leaves to a column with levels
_VISIBLE = 4.0  # in χ², the least that a column with levels has to be moved by to count as moving


class GradientFamily(MobilityFamily):
    """Their moves are in proportion to their mobility, and are then rounded to legal values."""

    def __init__(self, response: BestResponse, aim: Aim, log: Log, legal: LegalValues) -> None:
        self._deviations, movable = log.spread.cpu().double(), response.movable(log.history[0]).cpu()
        ease = _MOBILITY_SPREAD * self._deviations.maximum(legal.spacing.double()).square() * movable
        super().__init__(response, aim, log, legal, ease)
        self._last: tuple[Simulation, Tensor, Tensor] | None = None

    def start(self, own: Tensor, best: Tensor, family: object) -> Tensor:
        """All but the threshold is taken from the best so far, if that is one of these."""
        return torch.cat([best[:-1], own[-1:]]) if isinstance(family, GradientFamily) else own

    def confined(self, psi: Tensor, changed: Sequence[bool]) -> Tensor:
        """Columns with levels are held still, since a rare jump of theirs fits about as well as none.

        People who stop about at the cutoff stop past it: a hair's error there would turn them all away.
        """
        free = (self._legal.spacing == 0) | torch.tensor(changed, device="cpu")
        psi = psi * self._for_each_label(free, True)
        if self._aim == "cutoff" and -HAIR < psi[THRESHOLD] - self.prior.centre[THRESHOLD] < _ABOUT:
            psi[THRESHOLD] = self.prior.centre[THRESHOLD] - HAIR
        return psi

    def pruned(self, posterior: Posterior, moments: Moments, shifts: Tensor) -> Posterior:
        """A move that is rounded away has no gradient, so a fit leaves its mobility wherever it falls."""
        visible = (shifts.square() / moments.variances)[..., moments.of_features]
        visible = visible.unflatten(2, (-1, moments.bins)).sum((0, 1, 3)) > _VISIBLE
        kept = self._for_each_label(visible | (self._legal.spacing == 0), True)
        above_floor = posterior.mean[:IDLE] > 1.01 * LEAST * self.prior.spread[:IDLE]
        mean = posterior.mean * kept * pad(above_floor, (0, len(HABITS)), value=True)
        return posterior._replace(mean=mean, deviation=posterior.deviation * kept)

    def sparse(self, posterior: Posterior) -> Posterior:
        """A column that keeps to its levels is taken to stay put until it is clearly seen to move.

        Hedging would keep the model from using it, and a move too small to be rounded up is never seen.
        """
        discrete = self._for_each_label(self._legal.spacing > 0, False)
        kept = ~discrete | (posterior.mean > 2 * posterior.deviation)
        return posterior._replace(mean=posterior.mean * kept, deviation=posterior.deviation * kept)

    def simulate(self, simulation: Simulation, psi: Tensor) -> WeightedRows:
        return self._rounded(simulation, self._wanted(simulation, psi))

    def leaps(self, simulation: Simulation, psi: Tensor, summaries: Tensor) -> list[tuple[Tensor, bool]]:
        """Also the best of a ladder for columns with levels, since a rounded move has no slope at all.

        Nor has a move to the cutoff while it is out of everyone's reach, so far higher mobilities are tried.
        """
        laddered = [(self._with(each, psi), True) for each in self._laddered(simulation, psi, summaries)]
        scales = _SCALES if self._aim == "cutoff" else ()
        scaled = [(self._with(scale * self.prior.spread[:IDLE], psi), False) for scale in scales]
        return super().leaps(simulation, psi, summaries) + laddered + scaled

    def _laddered(self, simulation: Simulation, psi: Tensor, summaries: Tensor) -> list[Tensor]:
        """A column with levels moves in jumps, so a ladder of mobilities is tried for any that is far off."""
        moments, mobility = simulation.moments, self._mobility(psi)
        least = moments.by_feature(summaries).where(self._legal.spacing > 0, 0.0) - _WORTH_A_LEAP
        if not (least > _AT_BEST * moments.bins * moments.usable[:, 1:].sum()).any():
            return []
        (origin, y, *_), pull = simulation.particles, self._pull(simulation, psi)
        ease = mobility.sum(1, keepdim=True) / mobility.sum(1).max()
        for rung in _LADDER:
            tried = rung * ease * self.prior.spread[: self._shape[1]]
            wanted = origin + pull * self._per_row(y, self._with(tried, psi), origin)
            misfit = moments.by_feature(simulation.summarise(self._rounded(simulation, wanted)))
            mobility, least = tried.where(misfit < least, mobility), least.minimum(misfit)
        return [mobility]

    def slopes(self, simulation: Simulation, psi: Tensor, summaries: Tensor) -> Tensor:
        """(G, 1 + S, M, P), by a number of simulations that does not grow with the features.

        Raising one mobility moves that feature further, which takes no solver to work out. All else that it
        does, such as changing who reaches the cutoff, it does as its share of raising them all. Only
        moves that survive rounding count towards that.
        """
        mobility, (labels, features) = self._mobility(psi), self._shape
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
        habits = self._habit_slopes(simulation, psi, summaries)
        scaled = self.simulate(simulation, self._with((1 + _SCALE_STEP) * mobility, psi)).likeliest
        rest = simulation.changes(moved, scaled, summaries, reselect=True)[:, :, 1:] / _SCALE_STEP
        rest -= (own[:, :, 1:] @ (realised / squares.clamp_min(1e-30))[:, None, ..., None])[..., 0]
        total = realised.sum(2).maximum(_LEAST_REALISED * (squares * mobility[:, None]).sum(2))
        own[:, :, 1:] += rest[..., None] * (squares / total.clamp_min(1e-30)[..., None])[:, None, :, None]

        return torch.cat([own.permute(1, 2, 3, 0, 4).flatten(3), habits], 3)

    def _pull(self, simulation: Simulation, psi: Tensor) -> Tensor:
        """(S, n, features) the move that each particle wants, for each unit of its label's mobility."""
        origin, y, *_ = simulation.particles
        return (self._wanted(simulation, psi) - origin) / self._per_row(y, psi, origin).clamp_min(1e-30)

    def _wanted(self, simulation: Simulation, psi: Tensor) -> Tensor:
        """(S, n, features) where the particles would be in each batch, if every value were legal.

        The last answer is kept, since slopes and leaps start from the point that a fit has just simulated.
        """
        prompt = psi.clone()
        prompt[LAG] = 0
        if not (self._last and self._last[0] is simulation and torch.equal(self._last[1], prompt)):
            (origin, y, *_), module = simulation.particles, self.module(psi)
            traits = module.traits(y, simulation.draws)
            rows, moves, _ = module.wanted(simulation.score, origin, traits, AGENT_STEPS)
            rows = rows if moves is None else rows.where(moves[..., None] > 0, origin)
            self._last = (simulation, prompt, rows)
        return simulation.delayed(self._last[2], float(psi[LAG]))

    def _rounded(self, simulation: Simulation, wanted: Tensor) -> WeightedRows:
        return WeightedRows.certain(self._legal(simulation.particles[0], wanted), simulation.particles[1])

    def _per_row(self, y: Tensor, psi: Tensor, like: Tensor) -> Tensor:
        """(n, features) the mobility of each row's label."""
        return send(self._mobility(psi), like).index_select(0, group_of(y, self._log.labels))
