"""The regression of an outcome, before it is fitted: its features, its controls and their priors.

Each feature of an action has its mean over the logged models as a control (Robinson 1988). So an effect is
learned only from actions that differed for like people.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchperf.core.samples import concatenate
from torchperf.responses.fitting.evidence import Priors
from torchperf.responses.fitting.posterior import Posterior
from torchperf.responses.fitting.problem import DRIFT_COST
from torchperf.responses.fitting.setting import Setting
from torchperf.responses.fitting.tracing import Tracer
from torchperf.responses.logs.log import SORTED_ROWS, Entry
from torchperf.responses.rows import spread_of
from torchperf.responses.stages.basis import BUMPS, KNOTS, Basis
from torchperf.responses.stages.form import Switch, Unknown

_MOST_PRODUCTS = 64  # of a column with the level or an action, which bounds the columns that are used
_DETAIL = 0.3  # the size of a bend, a bump or a personal slope, against that of the main effect
_TYPICAL_ODDS = 2.5  # the size of a target, in log-odds


class Design:
    """Lay out the rows of a log that have an outcome, with the origins that a `posterior` traces them to.

    Arrays are (rows, ...) in float64. The `features` are those of actions, of places, and then of drift.
    """

    def __init__(self, setting: Setting, posterior: Posterior) -> None:
        self._log = log = setting.log
        kept = [entry.labelled().some(SORTED_ROWS // len(log.entries)) for entry in log.entries]
        self._entries = entries = {index: entry for index, entry in enumerate(kept) if len(entry.z[0])}
        z = concatenate([each.z for each in entries.values()])
        outputs = [each.outputs() for each in entries.values()]
        origin, self._is_moved = z[0], log.spread < 0
        if posterior.has("mobility"):
            drift, shares = (own[0] for own in posterior.offsets(log.times))
            tracer = Tracer(log, setting.stages, posterior.values, drift, shares)
            origin = torch.cat([tracer.traced(index, entry)[0] for index, entry in entries.items()])
            self._is_moved = tracer.moves.cpu().any(1).any(0)
        cutoff = getattr(setting.stages.outcome, "cutoff", None)
        basis = self.basis = self._basis(z[0].cpu(), z[1].cpu(), [] if cutoff is None else [cutoff])

        def of_actions(entry: Entry, x: Tensor, outputs: Tensor) -> Tensor:
            return basis.of_actions(x, basis.actions(outputs)) * (entry.model is not None)

        sizes, times = [len(own) for own in outputs], np.array(log.times)
        own = torch.cat([*map(of_actions, entries.values(), origin.split(sizes), outputs)])
        usual = torch.zeros_like(own)
        for entry, size in zip(entries.values(), sizes, strict=True):
            usual += of_actions(entry, origin, entry.outputs((origin, *z[1:]))) * (size / len(origin))
        # (entries, courses), which are all zero now: a trend, and a jump after each entry.
        self.ages = np.column_stack([1 - times / max(times[-1], 1e-9), 1 - np.tri(len(times))[:, 1:]])
        self.features = np.hstack(
            [_plain(own), _plain(basis.of_places(z[0])), self.ages[np.repeat([*entries], sizes)]]
        )
        self.rows, self.places = _plain(basis.of_rows(origin)), _plain(basis.of_places(origin))
        self.controls, self.targets = np.hstack([self.rows, _plain(usual)]), _plain(basis.targets(z[1]))
        self._latest = origin[-sizes[-1] :], basis.actions(outputs[-1])
        self._deviation = float(basis.size) if log.classes else float(self.targets.std(0).mean()) or 1.0

    def priors(self) -> tuple[Priors, np.ndarray]:
        """Give the priors of the features, and the spreads of the controls' weights.

        A slope is expected to be about that of an elasticity of 1.
        """
        basis, size, deviation = self.basis, float(self.basis.size), self._deviation
        (centres, units), is_smooth = basis.action_scales, not len(basis.cutoff)
        slope = size * float((units / centres.hypot(units)).mean()) if is_smooth else size
        has_level = is_smooth and any(entry.model is None for entry in self._entries.values())

        def unknown(name: str, cost: float, spread: float, is_allowed: bool = True) -> list[Unknown]:
            return [Unknown(Switch(name, cost) if is_allowed else Switch("never", math.inf), spread)]

        actions = unknown("bends", 1.0, _DETAIL / 2 * slope, is_smooth) * (KNOTS * len(units))
        actions += unknown("level", 0.0, size, has_level)
        actions += unknown("slope", float(bool(len(basis.moving))), slope) * len(units)
        share = _DETAIL / 2 / len(basis.columns) ** 0.25
        for column in basis.columns.tolist():
            level = unknown(f"personal level {column}", 1.0, share * size, has_level)
            actions += (level + unknown(f"personal slope {column}", 1.0, share * slope) * len(units)) * 2
        others = []
        for column in basis.columns[basis.moving].tolist():
            others += unknown(f"improvement {column}", 1.0, deviation)
            others += unknown(f"improvement, bent {column}", 1.0, deviation) * BUMPS
        may_drift = has_level or len(self.ages) > 2  # between two models alone, drift could hide any slope
        for course in range(self.ages.shape[1]):
            others += unknown(f"drift {course}", 2 * DRIFT_COST, deviation, may_drift)
        rows = [10 * size, *[deviation, *[_DETAIL * deviation] * BUMPS] * len(basis.columns)]
        usual = [
            each.spread * (10 if each.switch and each.switch.name in ("level", "slope") else 1)
            for each in actions
        ]
        return Priors(actions + others), np.array(rows + usual)

    def treatments(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the (rows, features) that treatment adds to the latest rows, and (rows,) who was treated."""
        x, actions = self._latest
        treated, untreated = (self.basis.of_actions(x, 0 * actions + each) for each in (1, 0))
        added = _plain(treated - untreated)
        return np.pad(added, [(0, 0), (0, self.features.shape[1] - added.shape[1])]), _plain(actions)[:, 0]

    def slopes(self, action: int, gains: np.ndarray) -> np.ndarray:
        """Give the mean (features,) slopes in one action on the latest rows, each times its (rows,) gain."""
        basis, (x, actions) = self.basis, self._latest
        action = min(action, actions.shape[1] - 1)
        step = (torch.arange(actions.shape[1], device=x.device) == action) / 10
        if len(basis.classes) and len(step) > 1:  # whose chances add up to 1
            step = step - step.mean()
        slopes = 5 * _plain(basis.of_actions(x, actions + step) - basis.of_actions(x, actions - step))
        unit = float(basis.action_scales[1, action])
        slopes = gains[-len(x) :] @ slopes / (len(x) * unit)
        return np.pad(slopes, (0, self.features.shape[1] - len(slopes)))

    def _basis(self, x: Tensor, y: Tensor, cutoff: list[float]) -> Basis:
        """Scale the columns that go most with the outcome, and the actions that were taken."""
        log, none = self._log, x.new_zeros(0, dtype=torch.long)
        scales = x.new_tensor([[0.0], [1.0]]).expand(2, 1 if len(log.classes) == 2 else log.width)
        raw = Basis(none, none, none, scales, scales, x.new_tensor(cutoff), x.new_tensor(log.classes), none)
        actions = [raw.actions(each.outputs().cpu()) for each in self._entries.values() if each.model]
        taken = torch.cat(actions or [0 * scales])
        centre, unit = taken.mean(0), taken.std(0, correction=0).maximum(_DETAIL * _root_mean_square(taken))
        targets, standard = raw.targets(y).to(x), (x - x.mean(0)) / spread_of(x)
        relevance = (standard.T @ targets).norm(dim=1)
        most = max(1, _MOST_PRODUCTS // (1 + scales.shape[1]))
        columns = relevance.argsort(descending=True, stable=True)[:most].sort().values
        return raw._replace(
            columns=columns,
            scales=torch.stack([x.mean(0), spread_of(x)])[:, columns],
            moving=self._is_moved[columns].nonzero()[:, 0],
            action_scales=torch.stack([centre, unit]),
            tried=((taken - centre) / unit).quantile(x.new_tensor([0.02, 0.98]), 0),
            size=x.new_tensor(_TYPICAL_ODDS) if log.classes else _root_mean_square(targets.flatten()),
        )


def _root_mean_square(values: Tensor) -> Tensor:
    """Take it along the first axis, with 1 where all values are zero."""
    size = values.square().mean(0).sqrt()
    return size.where(size > 0, 1.0)


def _plain(values: Tensor) -> np.ndarray:
    return values.cpu().double().numpy()
