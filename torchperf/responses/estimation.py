"""Fitting the families to the batches by simulated moments, and weighing them against no response at all."""

import math
from typing import NamedTuple

from torch import Tensor

from torchperf.responses.family import Family
from torchperf.responses.posterior import Gaussian, Posterior, most_probable, untied
from torchperf.responses.simulation import Simulation

_ROUNDS = 8  # of Gauss-Newton, at most
_NEARLY = 1.4  # a χ² within this factor of the linear model's least is near a minimum
_SHARES = (1.0, 0.4, 0.15)  # of a step, tried in turn
_SETTLED = 6.0  # in χ², a step or a setback that is within the noise


class Fit(NamedTuple):
    posterior: Posterior
    doubt: Gaussian  # under a prior so wide that it says nothing
    gaps: Tensor  # (G, 1 + S, M) the observed summaries less the simulated ones
    misfit: float  # their χ²

    @property
    def estimate(self) -> Tensor:
        return self.posterior.mean


def fit_family(family: Family, simulation: Simulation, start: Tensor, to_beat: float = math.inf) -> Fit:
    """Gauss-Newton from `start`. It gives up once even its linear model cannot reach a χ² of `to_beat`."""
    moments = simulation.moments

    def simulate(psi: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        summaries = simulation.summaries(family, psi := family.allowed(psi))
        return psi, summaries, moments.whitened((moments.observed - summaries)[..., None])[:, 0]

    psi, summaries, errors = simulate(start)
    leap = family.leap(simulation, psi, summaries)
    if leap is not None and (trial := simulate(leap))[2].norm() < errors.norm():
        psi, summaries, errors = trial
    for _ in range(_ROUNDS):
        slopes = moments.whitened(family.slopes(simulation, psi, summaries))
        precision, pull = slopes.T @ slopes, slopes.T @ (errors + slopes @ psi)
        rough = untied(family.prior.centre, family.reach, precision, pull).mean
        least = float((errors - slopes @ (rough - psi)).square().sum())
        noise, misfit = overdispersion(least, moments.freedom), float(errors.square().sum())
        posterior = family.believed(most_probable(family.prior, precision / noise, pull / noise))
        step = family.allowed(posterior.mean) - psi
        for share in _SHARES:
            trial = simulate(psi + share * step)
            expected = max(misfit, float((errors - share * slopes @ step).square().sum()))
            if taken := float(trial[2].square().sum()) < expected + _SETTLED * noise:
                psi, summaries, errors = trial
                break
        # Far from a minimum, the linear model says little.
        hopeless = least > to_beat and misfit < _NEARLY * least
        if not taken or hopeless or float((share * slopes @ step).square().sum()) < _SETTLED * noise:
            break
    doubt = untied(family.prior.centre, family.reach, precision / noise, pull / noise)
    posterior = family.pruned(posterior._replace(mean=psi), moments, summaries)
    return Fit(posterior, doubt, moments.observed - summaries, float(errors.square().sum()))


def overdispersion(misfit: float, freedom: int) -> float:
    """What a fit leaves unexplained counts as noise, so that a wrong family is never sure of itself."""
    return max(1.0, misfit / max(1, freedom))
