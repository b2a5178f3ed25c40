"""The objective of a fit: the χ² between real and simulated summaries, as a function of all unknowns."""

import numpy as np
import torch
from torch import Tensor

from torchperf.responses.fitting.evidence import Priors
from torchperf.responses.fitting.setting import Setting
from torchperf.responses.fitting.simulation import PARTICLES, Particles, Simulation, as_tensor
from torchperf.responses.fitting.summaries import Summaries
from torchperf.responses.stages.form import Switch, Unknown, WeightedRows
from torchperf.responses.stages.pipeline import Values

TEMPERATURE = 1.5  # divides the χ², whose blocks are taken to be independent but share their rows
_FIRST, _LATEST = 2, 4  # the entries that are matched: the first models differ most, and the last matter most
_NUDGE = 0.2  # the step of a finite difference, in spreads of the prior. It is long, to see past rounding
DRIFT_COST = 3.0  # in nats, for each column and kind of drift


class Problem:
    """The unknowns are those of the stages, in order, and then the drift of each column and label.

    Drift is an offset in time: a trend and a jump after the first entry, or else a random walk.
    """

    def __init__(self, setting: Setting) -> None:
        log, stages, priors, columns = setting.log, setting.stages, setting.priors, setting.columns
        self.setting, self.log, self.columns, later = setting, log, columns, range(1, len(log.entries))
        self.temperature = TEMPERATURE
        self.indices = [0, *later[:_FIRST], *later[_FIRST:][-_LATEST:]]
        self._many, self._few = (
            Simulation(log, self.indices, stages, Particles(log.base, log.labels, count))
            for count in (PARTICLES, PARTICLES // 2 // min(max(1, len(later)), 4))
        )
        treats = "outcome" in priors and stages.outcome is not None and stages.outcome.cutoff is not None
        particles, entries = self._many.particles, [log.entries[index] for index in self.indices]
        self.summaries = Summaries(
            log,
            entries,
            columns,
            (particles.z, particles.shares * len(particles.kind)),
            treats,
            getattr(stages.move, "shifts_labels", False),
        )

        self.times = (*(log.times[index] for index in self.indices), log.ends[-1])
        trend = np.array(self.times) / max(log.ends[-1], 1e-9)
        steps = np.tri(len(self.times), len(entries))[:, 1:]
        self._whole_courses = np.column_stack([0.6 * trend, 0.3 * steps])  # (times, unknowns)
        self._courses = self._whole_courses[:-1]
        self._drifting = [*map(str, columns), *["labels"] * (len(log.labels) - 1)]
        unknowns = [unknown for prior in priors.values() for unknown in prior.unknowns]
        self._sizes = [len(prior.unknowns) for prior in priors.values()]
        self.moves = len(priors["move"].unknowns) if "move" in priors else 0
        for name in self._drifting:
            kinds = ["drift" if course < 2 else "jumps" for course in range(self._courses.shape[1])]
            unknowns += [Unknown(Switch(f"{kind} {name}", DRIFT_COST), 1.0) for kind in kinds]
        self.priors = Priors(unknowns)

    def values(self, coordinates: np.ndarray) -> Values:
        """Give the stages' parameters at (members, unknowns) coordinates."""
        parts = as_tensor(coordinates[:, : sum(self._sizes)]).split(self._sizes, 1)
        dtype = self.log.base[0].dtype
        return {
            name: prior.values(own).to(dtype)
            for (name, prior), own in zip(self.setting.priors.items(), parts, strict=True)
        }

    def offsets(self, coordinates: np.ndarray, to_the_present: bool = False) -> np.ndarray:
        """Give the (entries, drifting) offsets: of the columns in deviations, and of the labels in logs."""
        courses = self._whole_courses if to_the_present else self._courses
        return courses @ coordinates[sum(self._sizes) :].reshape(-1, self._courses.shape[1]).T

    def in_own_units(self, offsets: np.ndarray) -> tuple[Tensor, Tensor]:
        """Split (..., drifting) offsets into those of (..., features) and of (..., labels)."""
        columns, labels = as_tensor(offsets).tensor_split([len(self.columns)], -1)
        drift = columns.new_zeros(*columns.shape[:-1], len(self.log.spread))
        drift[..., self.columns] = columns
        return drift * self.log.spread, torch.nn.functional.pad(labels, (1, 0))

    def differences(self, coordinates: np.ndarray) -> np.ndarray:
        """Give the real summaries less the simulated ones."""
        simulated = self._simulated(self._many, coordinates[None], self.offsets(coordinates)[None])
        return self.summaries.target - self.summaries.of(*simulated, 1)[0]

    def departures(self, coordinates: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Give the (others, blocks, values) whitened summaries at other coordinates, less those at these."""
        points = np.vstack([coordinates, others])
        halves = self._by_halves(points, np.stack([*map(self.offsets, points)]), False)
        return self._denoised(halves[:, 1:] - halves[:, :1])

    def jacobian(self, coordinates: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """Give the (unknowns, blocks, values) slopes of the whitened summaries, for the `wanted` unknowns.

        They are finite differences on the same people. Entries are simulated apart, so one nudge of a column
        in all of them gives its slopes in every course of drift.
        """
        priors, count, offsets = self.priors, sum(self._sizes), self.offsets(coordinates)
        nudges = _NUDGE * priors.spread[:count]
        nudges = np.where(coordinates[:count] + nudges > priors.high[:count], -nudges, nudges)
        nudges = np.append(nudges, [_NUDGE] * offsets.shape[1])
        slopes, place = np.zeros((2, len(nudges), *self.summaries.target.shape)), np.arange(len(nudges))
        moves = (place < self.moves) | ((count <= place) & (place < count + len(self.columns)))
        drifting = wanted[count:].reshape(offsets.shape[1], self._courses.shape[1]).any(1)
        wanted = np.append(wanted[:count], drifting)
        for chosen, move_alike in ((wanted & moves, False), (wanted & ~moves, True)):
            if chosen.any():
                steps = np.vstack([0 * nudges, np.diag(nudges)[chosen]])
                found = self._by_halves(
                    coordinates[:count] + steps[:, :count], offsets + steps[:, None, count:], move_alike
                )
                slopes[:, chosen] = (found[:, 1:] - found[:, :1]) / nudges[chosen, None, None, None, None]
        drifts = slopes[:, count:, None] * self._courses.T[:, None, None, :, None]
        return self._denoised(
            np.concatenate([slopes[:, :count], drifts.reshape(2, -1, *slopes.shape[2:])], 1)
        )

    def _denoised(self, halves: np.ndarray) -> np.ndarray:
        """Whiten what two halves of the particles give, and shrink each block by its share of noise.

        That noise would otherwise pass for information, and shorten every step (regression dilution).
        """
        first, second = map(self.summaries.whitened, halves)
        mean, noise = (first + second) / 2, (first - second) / 2
        return mean * (1 - (noise**2).sum(2) / (mean**2).sum(2).clip(1e-12)).clip(0)[..., None]

    def _by_halves(self, coordinates: np.ndarray, offsets: np.ndarray, move_alike: bool) -> np.ndarray:
        """Give (2, members, ...) summaries of each half of the few particles."""
        simulated, scores = self._simulated(self._few, coordinates, offsets, move_alike)
        axes = zip((scores, *simulated), (2, 2, 1, 2, 2), strict=True)
        parts = [(part, axis) for part, axis in axes if part is not None]
        halves = []
        for half in (0, 1):
            own, *rows = (self._few.particles.half(part, axis, half) for part, axis in parts)
            halves.append(self.summaries.of(WeightedRows(*rows), own, len(coordinates)))
        return np.stack(halves)

    def _simulated(
        self, simulation: Simulation, coordinates: np.ndarray, offsets: np.ndarray, move_alike: bool = False
    ) -> tuple[WeightedRows, Tensor]:
        """Simulate rows and their scores. If all members `move_alike`, their move is solved only once."""
        drift, shares = self.in_own_units(offsets)
        values = self.values(coordinates)
        return simulation.reweighted(
            values, *simulation.moved(values, drift[:1] if move_alike else drift), shares
        )
