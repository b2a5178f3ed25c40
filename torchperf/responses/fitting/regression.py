"""Fitting the outcome to single rows: the paper's Algorithm 2, with rows in place of means.

Given where people started, where they moved and what they got, their outcomes follow a generalised linear
model. Its unknowns are switched on by their evidence, as those of the simulation are.
"""

import math

import numpy as np
from scipy.linalg import hadamard
from scipy.special import expit

from torchperf.core.randomness import stream
from torchperf.responses.fitting.design import Design
from torchperf.responses.fitting.evidence import LinearModel
from torchperf.responses.fitting.posterior import DRAWS, Posterior
from torchperf.responses.fitting.simulation import as_tensor
from torchperf.responses.stages.form import Switch


def with_regression(posterior: Posterior, design: Design, seed: int) -> tuple[Posterior, float]:
    """Add the outcome to a posterior, and give the evidence, in nats, that more than drift has changed it."""
    generator = np.random.default_rng(stream(seed, "regression").initial_seed())
    fits = [_Target(design, index) for index in range(design.targets.shape[1])]
    members = np.stack([fit.members(generator) for fit in fits], 2)  # (members, features, targets)
    values, drift = np.split(members, [-design.ages.shape[1]], 1)
    slopes, variances = np.array([fit.slope() for fit in fits]).T
    found = design.basis._asdict() | {
        "drift": as_tensor(design.ages @ drift[0]),
        "slope": as_tensor(np.array([slopes.mean(), math.sqrt(variances.sum()) / len(fits)])),
    }
    weights = as_tensor(values).flatten(1).to(design.basis.scales)
    names = {own.name for fit in fits for own in fit.on if own.name.startswith(("improvement", "personal"))}
    posterior = posterior._replace(on=(*posterior.on, *sorted(names)))
    return posterior.with_outcome(weights, found), sum(fit.evidence for fit in fits)


class _Target:
    """The fit of one number, or of one class against the others."""

    def __init__(self, design: Design, index: int) -> None:
        self._design, self._index, self._y = design, index, design.targets[:, index]
        self._priors, self._spreads = design.priors()
        self._columns, self._size = np.hstack([design.features, design.controls]), design.features.shape[1]
        self._weights = np.zeros(self._columns.shape[1])
        switches = [switch for switch in self._priors.members if switch.cost < math.inf]
        drifting = [switch for switch in switches if switch.name.startswith("drift")]
        model = self._descended(frozenset(switches))
        best = model.select(
            frozenset(own for own in switches if not own.cost), [own for own in switches if own.cost]
        )
        self.evidence = model.select(frozenset(), drifting).energy - best.energy
        model, self.on = self._descended(best.on), best.on
        self._covariance = _averaged(model, best.on, [own for own in switches if own not in drifting])

    def members(self, generator: np.random.Generator) -> np.ndarray:
        """Give (1 + DRAWS, features) weights, after those of the rows' own features.

        The draws have the posterior's covariance on average, and exactly along its main axes.
        """
        design, (own, controls) = self._design, np.split(self._weights, [self._size])
        places = own[: -design.ages.shape[1]][len(own) - design.ages.shape[1] - design.places.shape[1] :]
        unaffected, rows = design.controls @ controls + design.places @ places, design.rows
        baseline = np.linalg.solve(rows.T @ rows + np.eye(rows.shape[1]) / 100, rows.T @ unaffected)
        variances, axes = np.linalg.eigh(self._covariance)
        signs = hadamard(DRAWS)[:, 1 + np.arange(len(own)) % (DRAWS - 1)] * generator.choice(
            [-1, 1], len(own)
        )
        deviations = np.pad((signs * np.sqrt(variances.clip(0))) @ axes.T, [(1, 0), (len(baseline), 0)])
        return np.append(baseline, own) + deviations

    def slope(self) -> tuple[float, float]:
        """Give the mean and variance of its slope in its own action, or of the average treatment effect."""
        linear, weights = self._columns @ self._weights, self._weights[: self._size]
        if not len(self._design.basis.cutoff):
            slopes = self._design.slopes(self._index, self._expected(linear)[1])
            return slopes @ weights, slopes @ self._covariance @ slopes
        added, is_treated = self._design.treatments()
        untreated = linear[-len(added) :] - is_treated * (effects := added @ weights)
        (before, _), (after, gains) = self._expected(untreated), self._expected(untreated + effects)
        slopes = gains @ added / len(added)
        return float((after - before).mean()), slopes @ self._covariance @ slopes

    def _expected(self, linear: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the expected target at each value of the linear predictor, and its derivative there."""
        if not len(self._design.basis.classes):
            return linear, np.ones_like(linear)
        return (chances := expit(linear)), (chances * (1 - chances)).clip(1e-3)

    def _descended(self, on: frozenset[Switch]) -> LinearModel:
        """Find the mode by iteratively reweighted least squares, and linearise there without the controls."""
        free = np.append(self._priors.free(on), self._spreads > 0)
        prior = np.diag(np.append(self._priors.spread, self._spreads) ** -2.0)
        is_number = not len(self._design.basis.classes)
        for _ in range(3 if is_number else 7):
            (expected, gains), rows = self._expected(self._columns @ self._weights), len(self._y)
            errors = self._y - expected
            noise = (
                (errors @ errors + self._y.var() + 1e-12) / max(rows - free.sum() / 2, rows / 2)
                if is_number
                else 1.0
            )
            table = np.column_stack([self._columns, self._columns @ self._weights + errors / gains])
            table *= np.sqrt(gains / noise)[:, None]
            gram, before = table.T @ table, self._weights
            self._weights = np.zeros_like(before)
            self._weights[free] = np.linalg.solve(
                (gram[:-1, :-1] + prior)[free][:, free], gram[:-1, -1][free]
            )
            if (step := self._weights - before) @ gram[:-1, :-1] @ step < 1:
                break
        own, controls = [*range(self._size), -1], slice(self._size, -1)
        explained = np.linalg.solve(
            gram[controls, controls] + prior[self._size :, self._size :], gram[controls, own]
        )
        sizes, axes = np.linalg.eigh(gram[np.ix_(own, own)] - gram[own, controls] @ explained)
        root = axes * np.sqrt(sizes.clip(0))
        return LinearModel(self._priors, root[:-1], root[-1], np.zeros(self._size))


def _averaged(model: LinearModel, on: frozenset[Switch], switches: list[Switch]) -> np.ndarray:
    """Give the posterior covariance, widened by the chance of each switch that is off (model averaging)."""
    mode, own = model.solve(on), model.covariance(on)
    covariance = own.copy()
    for other in (model.solve(on | {switch}) for switch in switches if switch not in on):
        step = other.coordinates - mode.coordinates
        covariance += expit(mode.energy - other.energy) * (
            model.covariance(other.on) - own + np.outer(step, step)
        )
    return covariance
