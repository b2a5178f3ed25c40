"""Deciding which unknowns to switch on, by the marginal likelihood of a linear model (Laplace's method)."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torchperf.responses.stages.form import Switch, Unknown


class Solution(NamedTuple):
    on: frozenset[Switch]
    coordinates: np.ndarray
    energy: float  # the negative log of the posterior probability of these switches, up to a constant
    complexity: float  # the part of that which the coordinates do not affect: Occam's factor and the costs


class Priors:
    """The priors of all unknowns, as arrays."""

    def __init__(self, unknowns: Sequence[Unknown]) -> None:
        self.spread, self.centre, self.low, self.high, guess = (
            np.array([each[1:] for each in unknowns]).reshape(-1, 5).T
        )
        self._first: np.ndarray = np.nan_to_num(guess) + self.centre * np.isnan(guess)
        self._always = np.array([each.switch is None for each in unknowns], bool)
        self.members = {
            switch: np.array([each.switch == switch for each in unknowns])
            for switch in dict.fromkeys(each.switch for each in unknowns)
            if switch
        }

    def free(self, on: frozenset[Switch]) -> np.ndarray:
        """Mark the unknowns that are fitted."""
        return np.any([self._always, *(self.members[switch] for switch in on)], 0)

    def start(self, values: dict[str, Any]) -> tuple[np.ndarray, frozenset[Switch]]:
        """Give the point at which the named ones have these values, and no other is on."""
        on = frozenset(switch for switch in self.members if switch.name in values and switch.cost < np.inf)
        coordinates = self._first * self._always
        for switch in on:
            coordinates[self.members[switch]] = values[switch.name]
        return coordinates, on

    def energy(self, coordinates: np.ndarray, on: frozenset[Switch]) -> float:
        return float((((coordinates - self.centre) / self.spread)[self.free(on)] ** 2).sum() / 2)


class LinearModel:
    """Take whitened `residuals` to change by −`jacobian` (unknowns, values) times the step from a point."""

    def __init__(self, priors: Priors, jacobian: np.ndarray, residuals: np.ndarray, at: np.ndarray) -> None:
        self._priors, scaled = priors, jacobian * priors.spread[:, None]  # in units of each prior's spread
        self._precision = scaled @ scaled.T + np.eye(len(at))
        self._pull = scaled @ (residuals + at @ jacobian) + priors.centre / priors.spread

    def solve(self, on: frozenset[Switch]) -> Solution:
        """Find the posterior mode. A coordinate that would leave its range is held at the end of it."""
        priors, index = self._priors, self._priors.free(on).nonzero()[0]
        precision, pull, spread = self._precision[index][:, index], self._pull[index], priors.spread[index]
        low, high, mode = priors.low[index] / spread, priors.high[index] / spread, np.zeros(len(index))
        inside = np.ones(len(index), bool)
        while True:
            own = precision[inside][:, inside]
            mode[inside] = np.linalg.solve(own, (pull - precision @ (mode * ~inside))[inside])
            if not (beyond := (mode < low) | (mode > high)).any():
                break
            mode, inside = mode.clip(low, high), inside & ~beyond
        complexity = np.linalg.slogdet(own)[1] / 2 + sum(switch.cost for switch in on)
        fit = mode @ precision @ mode / 2 - pull @ mode + ((priors.centre[index] / spread) ** 2).sum() / 2
        coordinates = np.zeros(len(self._pull))
        coordinates[index] = (mode * spread).clip(priors.low[index], priors.high[index])
        return Solution(on, coordinates, fit + complexity, complexity)

    def select(self, on: frozenset[Switch], allowed: Sequence[Switch]) -> Solution:
        """Flip `allowed` switches for as long as that lowers the energy, the most promising first."""
        best = self.solve(on)
        while True:
            energies = {switch: self.solve(best.on ^ {switch}).energy for switch in allowed}
            promising = sorted(
                (own for own in allowed if energies[own] < best.energy), key=energies.__getitem__
            )
            if not promising:
                return best
            for switch in promising:
                best = min(best, self.solve(best.on ^ {switch}), key=lambda each: each.energy)

    def covariance(self, on: frozenset[Switch]) -> np.ndarray:
        """Give the posterior covariance, which is zero for unknowns that are off."""
        free, spread = self._priors.free(on), self._priors.spread
        covariance = np.zeros_like(self._precision)
        covariance[np.ix_(free, free)] = np.linalg.inv(self._precision[free][:, free])
        return covariance * spread * spread[:, None]
