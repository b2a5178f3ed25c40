"""Fitting the families to the batches by simulated moments, and weighing them against no response at all."""

import math
from typing import NamedTuple

from torch import Tensor

from torchperf.responses.fitting.families.family import Family
from torchperf.responses.fitting.posterior import Gaussian, Posterior, most_probable, untied
from torchperf.responses.fitting.simulation import Simulation
from torchperf.responses.models.form import WeightedRows

_ROUNDS = 8  # of Gauss-Newton, at most
_LEAPS = 2  # from where it has settled, at most
_NEARLY = 1.4  # a χ² within this factor of the linear model's least is near a minimum
_SHARES = (1.0, 0.4, 0.15)  # of a step, tried in turn
_SETTLED = 6.0  # in χ², a step or a setback that is within the noise


class Fit(NamedTuple):
    posterior: Posterior
    gaussian: Gaussian  # under a prior so wide that it says nothing
    residuals: Tensor  # (G, 1 + S, M) the observed summaries less the simulated ones
    misfit: float  # their χ²
    shifts: Tensor  # (G, 1 + S, M) what the response does to the summaries

    @property
    def estimate(self) -> Tensor:
        return self.posterior.mean


class _Point(NamedTuple):
    psi: Tensor
    moved: WeightedRows
    summaries: Tensor
    errors: Tensor  # whitened
    design_penalty: float = 0.0

    @property
    def misfit(self) -> float:
        return float(self.errors.square().sum())


def fit_family(family: Family, simulation: Simulation, start: Tensor, to_beat: float = math.inf) -> Fit:
    """Gauss-Newton from `start`, with a leap wherever one does better than its steps.

    It gives up once even its linear model cannot reach a χ² of `to_beat`.
    """
    moments = simulation.moments

    def simulate(psi: Tensor, design_penalty: float = 0.0) -> _Point:
        summaries = simulation.summarise(moved := family.simulate(simulation, psi := family.allowed(psi)))
        errors = moments.whitened((moments.observed - summaries)[..., None])[:, 0]
        return _Point(psi, moved, summaries, errors, design_penalty)

    def leap(point: _Point, noise: float) -> _Point:
        """The linear model may have promised more for parting the labels than a simulation bears out."""
        others = family.leaps(simulation, point.psi, point.summaries)
        tried = [point, *(simulate(psi, point.design_penalty * is_apart) for psi, is_apart in others)]
        return min(tried, key=lambda each: each.misfit + 2 * noise * each.design_penalty)

    point, settled, leaps = leap(simulate(start), 1.0), None, 0
    for _ in range(_ROUNDS):
        psi, errors, misfit = point.psi, point.errors, point.misfit
        slopes = moments.whitened(family.slopes(simulation, psi, point.summaries))
        precision, pull = slopes.T @ slopes, slopes.T @ (errors + slopes @ psi)
        rough = untied(psi, family.reach, precision, pull).mean
        least = float((errors - slopes @ (rough - psi)).square().sum())
        noise = overdispersion(least, moments.freedom)
        posterior = family.sparse(most_probable(family.prior, precision / noise, pull / noise))
        step = family.allowed(posterior.mean) - psi
        for share in _SHARES:
            design_penalty = max(posterior.design_penalty, point.design_penalty * (share < 1))
            trial = simulate(psi + share * step, design_penalty)
            expected = max(misfit, float((errors - share * slopes @ step).square().sum()))
            if taken := trial.misfit < expected + _SETTLED * noise:
                point = trial
                break
        if least > to_beat and misfit < _NEARLY * least:  # far from a minimum, the linear model says little
            break
        progress = max(float((share * slopes @ step).square().sum()), misfit - point.misfit)
        if not taken or progress < _SETTLED * noise:
            settled, point, leaps = point, leap(point, noise), leaps + 1
            if point is settled or leaps == _LEAPS:
                break
    point = leap(point, noise) if point.design_penalty and point is not settled else point
    gaussian = untied(point.psi, family.reach, precision / noise, pull / noise)
    shifts = simulation.shifts(point.moved)
    penalty = posterior.penalty - max(0.0, posterior.design_penalty - point.design_penalty) * taken
    posterior = family.pruned(posterior._replace(mean=point.psi, penalty=penalty), moments, shifts)
    return Fit(posterior, gaussian, moments.observed - point.summaries, point.misfit, shifts)


def overdispersion(misfit: float, freedom: int) -> float:
    """What a fit leaves unexplained counts as noise, so that a wrong family is never sure of itself."""
    return max(1.0, misfit / max(1, freedom))
