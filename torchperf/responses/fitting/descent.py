"""Minimising a fit's objective by Gauss-Newton steps, in each of which the evidence may flip switches."""

from collections.abc import Sequence

import numpy as np

from torchperf.responses.fitting.evidence import LinearModel, Solution
from torchperf.responses.fitting.problem import TEMPERATURE, Problem
from torchperf.responses.stages.form import Switch

_TAIL = 80.0  # a block's χ² counts in full up to about this much more than chance gives, and then as its log
_SETTLED = 1.5  # in nats, the gain of a step below which a descent ends


class Descent:
    """Descend from some `coordinates`, with these switches `on`.

    The χ² of each block has a heavy tail, so that a column which no response explains does not switch on
    other stages to make up for it.
    """

    def __init__(self, problem: Problem, coordinates: np.ndarray, on: frozenset[Switch]) -> None:
        self.problem, self._is_settled = problem, False
        self.allowed: Sequence[Switch] = ()  # to flip, in its last step
        self.solution = Solution(on, coordinates, 0.0, 0.0)
        self.differences = problem.differences(coordinates)
        self.model: LinearModel | None = None  # that of its last step

    @property
    def energy(self) -> float:
        """The negative log of the posterior probability of its switches, up to a constant."""
        return self._energy(self.solution, self.differences)

    @property
    def excess(self) -> float:
        """In nats, the misfit beyond what chance would often give."""
        freedom = self.problem.summaries.freedom.sum()
        return max(0.0, self.squares(self.differences).sum() - freedom - 2 * freedom**0.5) / (
            2 * self.problem.temperature
        )

    def allow_for_misfit(self) -> "Descent":
        """Discount all evidence by the overdispersion here (quasi-likelihood), but at most threefold."""
        ratio = self.squares(self.differences).sum() / (self.problem.summaries.freedom.sum() + 1)
        self.problem.temperature = TEMPERATURE * float(np.clip(ratio, 1, 3))
        return self

    def squares(self, differences: np.ndarray) -> np.ndarray:
        """Give the (blocks,) χ² of some differences between summaries."""
        return (self.problem.summaries.whitened(differences[None])[0] ** 2).sum(1)

    def linearised(self, switches: Sequence[Switch]) -> LinearModel:
        """Linearise here, in the unknowns of these switches and those that are on."""
        problem, (on, coordinates, _, _) = self.problem, self.solution
        excess = (self.squares(self.differences) + _TAIL) / (problem.summaries.freedom + _TAIL)
        weights = (self.problem.temperature * excess.clip(1))[:, None] ** -0.5
        jacobian = problem.jacobian(coordinates, problem.priors.free(on | {*switches})) * weights
        residuals = problem.summaries.whitened(self.differences[None])[0] * weights
        return LinearModel(
            problem.priors, jacobian.reshape(len(coordinates), residuals.size), residuals.ravel(), coordinates
        )

    def advanced(self, allowed: Sequence[Switch], steps: int) -> "Descent":
        """Take at most so many steps, each with a line search. The `allowed` switches may flip."""
        self._is_settled, self.allowed = self._is_settled and allowed == self.allowed, allowed
        for _ in range(steps):
            if self._is_settled:
                break
            model, (on, start, _, _) = self.linearised(self.allowed), self.solution
            self.model, kept = model, model.solve(on)
            self.solution = self.solution._replace(complexity=kept.complexity)
            before, chosen = self.energy, model.select(on, self.allowed)
            unswitched = [(kept, 0.15)] if chosen.on == on else [(kept, 0.7), (kept, 0.15)]
            for goal, share in [(chosen, 1.0), (chosen, 0.4), *unswitched]:
                coordinates = np.where(
                    self.problem.priors.free(goal.on), start + share * (goal.coordinates - start), 0
                )
                trial = goal._replace(coordinates=coordinates)
                differences = self.problem.differences(coordinates)
                if self._energy(trial, differences) < before:
                    self.solution, self.differences = trial, differences
                    break
            self._is_settled = before - self.energy < _SETTLED
        return self

    def tempered(self, draws: np.ndarray, unknowns: int) -> np.ndarray:
        """Pull (draws, unknowns) towards the mode, wherever the rows rule them out though no slope showed it.

        A normal posterior in so many `unknowns` would raise the χ² by about that many.
        """
        problem, mode, count = self.problem, self.solution.coordinates, self.problem.moves
        draws = np.hstack([draws.clip(problem.priors.low, problem.priors.high)[:, :count], draws[:, count:]])
        for _ in range(2):
            rises = (problem.departures(mode, draws) ** 2).sum((1, 2)) / self.problem.temperature
            draws = mode + (draws - mode) / np.sqrt(rises / (2 * unknowns + 1)).clip(1)[:, None]
        return draws

    def _energy(self, solution: Solution, differences: np.ndarray) -> float:
        squares, usual = self.squares(differences) + _TAIL, self.problem.summaries.freedom + _TAIL
        misfit = np.where(squares > usual, usual * (1 + np.log(squares / usual)), squares).sum()
        prior = self.problem.priors.energy(solution.coordinates, solution.on)
        return misfit / (2 * self.problem.temperature) + prior + solution.complexity
