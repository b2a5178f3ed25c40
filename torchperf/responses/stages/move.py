"""The move: people trade their score against the cost of changing their features."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import astuple, fields
from types import SimpleNamespace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchperf import migrations
from torchperf.core.devices import send
from torchperf.core.samples import Sample
from torchperf.errors import InputError, optional, real_number, whole_number
from torchperf.evaluation import Score
from torchperf.responses.rows import Preference, check_preference, feature_mask, group_of, minimised
from torchperf.responses.stages.form import Prior, Survey, Switch, Traits, Unknown, WeightedRows
from torchperf.responses.stages.habits import Habits, habit_unknowns, random_effects
from torchperf.responses.stages.legal import LegalValues
from torchperf.responses.stages.moving.categories import Chooser
from torchperf.responses.stages.moving.paths import contracted, extent_of, linearised, stopped
from torchperf.responses.stages.moving.solver import best_response
from torchperf.responses.stages.outcome import Outcome
from torchperf.responses.stages.participation import Participation
from torchperf.responses.stages.pipeline import Stages

HABITS = [each.name for each in fields(Habits)]
_COLUMN_COST = 0.5  # in nats, of finding that one more column moves
_SLIGHT_GAIN = 0.02  # in the score, below which nobody can tell one gain from another
_SHARPNESS = 4.0  # of the sigmoid in the score by which those near the threshold bother


class _Plan(NamedTuple):
    """What n people set out to do."""

    mobility: Tensor  # (..., n, features) with which they follow their own gradient
    push: Tensor  # the move that they make on hearsay
    stops: Tensor | None  # (n, 1) who goes no farther than their threshold; None if nobody
    threshold: Tensor  # (n,)
    room: Tensor | None  # (n, 1) that habit; None if nobody has it
    chooser: Chooser  # of the levels of categories, whose columns are left out of the rest


class BestResponse(nn.Module):
    """Move people from x₀ to their best response: a minimum of score(x) + ½ Σ_j (x_j − x₀_j)² / b_j.

    A fit finds the mobility b, people's `habits`, and the legal values: whole numbers, flags, categories and
    the ends of a column. Where the evidence calls for them, it also adds an `outcome` and a `participation`
    stage. The `state_dict` holds them all, and no row. Costs are in the units of x, so standardise it. For
    images, and beyond about 80 columns, a fit matches only the distribution of the score.

    Args:
        features: the columns of x that may move; by default all.
        wants: whether people prefer a "low" or a "high" score, or the number of the class that they want.
            With more than two classes, a fit replaces "low" by a class if the rows clearly show one.
        mobility: b, the inverse of the cost, as (features,) or one such row per label. A fit starts from it.
        labels: the label of each row of `mobility`, ascending; by default 0, 1, ...
        ranges: the values that anyone can move to, as in `{0: (-1.5, None)}` for column 0.
        rises: the columns that can only rise.
        falls: the columns that can only fall.
        cutoff: the score at which people are turned down; by default 0, or the threshold of a `Decision`.
        gaps: the indicators that mark a value as absent, as in `{0: [5, 6]}` for column 0. Nobody moves an
            absent value, or an indicator.

    Examples:
        >>> response = tp.responses.BestResponse(mobility=[3, 1, 0])
        >>> moved = response(x, y, lambda rows: model(rows)[:, 0])
    """

    follows_gradient = True

    def __init__(
        self,
        features: Sequence[int] | None = None,
        *,
        wants: Preference | int = "low",
        mobility: Tensor | Sequence[float] | None = None,
        labels: Sequence[float] | None = None,
        ranges: Mapping[Any, Sequence[float | None]] | None = None,
        rises: Sequence[int] = (),
        falls: Sequence[int] = (),
        cutoff: float | None = None,
        gaps: Mapping[int, Sequence[int]] | None = None,
    ) -> None:
        super().__init__()
        self.features = None if features is None else list(features)
        self.wants = check_preference(wants) if isinstance(wants, str) else whole_number("wants", wants, 0)
        self.ranges = dict(_checked_range(column, ends) for column, ends in (ranges or {}).items())
        self.rises, self.falls = list(rises), list(falls)
        self.cutoff = optional(real_number, "cutoff", cutoff)
        self.gaps = {int(column): list(indicators) for column, indicators in (gaps or {}).items()}
        self.habits = Habits()
        self.legal: LegalValues | None = None
        self.extent: Tensor | None = None  # (3, features) the low end, mean and high end of each column
        self.outcome: Outcome | None = None
        self.participation: Participation | None = None
        self.mobility: nn.Parameter | None = None
        self.labels: list[float] = []
        if mobility is not None:
            values = torch.as_tensor(mobility, dtype=None if isinstance(mobility, Tensor) else torch.float64)
            values = torch.atleast_2d(values).detach() * 1.0
            self.labels = list(range(len(values)) if labels is None else labels)
            if values.ndim != 2 or len(values) != len(self.labels) or not (values >= 0).all():
                raise InputError("mobility must be (features,) or (labels, features), and not negative.")
            self.mobility = nn.Parameter(values)

    def forward(self, x: Tensor, y: Tensor, score: Callable[[Tensor], Tensor]) -> Any:
        """Give the moved x, or weighted rows (x, y, weights) if a fit has added a further stage."""
        return Stages(self, self.outcome, self.participation)(x, y, score)

    def move(self, x: Tensor, y: Tensor, score: Callable[[Tensor], Tensor]) -> Tensor:
        """Give the moved (n, features) `x` of people with labels `y` under a `score`, without weights."""
        return Stages(self, None, None)(x, y, score)

    def prepare(self, survey: Survey) -> Prior:
        """Read the legal values from a log. The unknowns are each column's mobility, in its variances, a
        factor on the pilot's mobility of all other columns, each label's ease, and the habits.
        """
        movable, variances = self.movable(survey.x), survey.spread.square()
        if self.mobility is not None and self.mobility.shape[1] != len(movable):
            raise InputError(f"mobility has {self.mobility.shape[1]} features, but x has {len(movable)}.")
        guess, habits = (
            None if self.mobility is None else self.mobility.detach().cpu() * movable,
            vars(self.habits),
        )
        self.labels, self.extent = survey.labels, extent_of(survey.x)
        self.legal = self.stated(survey.x).narrowed(survey.x, survey.later, movable)
        units = {j: feature_mask([j], survey.x) * variances for j in survey.columns if movable[j]}
        for group, patterns in self.legal.categories:  # whose levels share one price
            if [units.pop(j) for j in range(group.start, group.stop) if j in units]:
                units[group.start] = 0 * variances
                units[group.start][group] = (patterns.amax(0) - patterns.amin(0)).square() / survey.deviation
        is_other = sum(units.values(), 0 * variances) == 0
        basis = torch.stack([*units.values(), survey.pilot * movable * is_other])
        columns, others = [*units], max(1, len(self.labels)) - 1
        size = max(1.0, float((survey.pilot * movable / variances.where(is_other, basis.sum(0))).max()) / 2)
        barred = {"lag": len(survey.later) < 2, "noise": not self.legal.categories}
        fitted = [name for name in HABITS if columns and not barred.get(name)]
        unknowns = [
            *(Unknown(Switch(f"mobility {j}", _COLUMN_COST), 2 * size, size, 0.0) for j in columns),
            Unknown(Switch("mobility", _COLUMN_COST), 1.0, 1.0, 0.0),
            *[Unknown(Switch("ease", 2 * _COLUMN_COST), 1.0, 0.0, -1.0, others)] * others,
            *habit_unknowns(survey.cutoff - 0.1 * self._sign, survey.deviation, fitted),
        ]
        starts = _starts(survey, units, guess, habits)

        def values(coordinates: Tensor) -> Tensor:
            sizes, ease, habits = coordinates.split([len(basis), others, len(HABITS)], 1)
            ease = (1 + torch.cat([-ease.sum(1, keepdim=True), ease], 1)).relu()
            return torch.cat([(ease[..., None] * (sizes @ basis.to(sizes))[:, None]).flatten(1), habits], 1)

        return Prior(unknowns, values, starts)

    def values(self) -> Tensor:
        """(parameters,) the mobility and then the habits, on the CPU."""
        if self.mobility is None:
            raise InputError("This BestResponse has no mobility: give one, or use `learner.response()`.")
        mobility = self.mobility.cpu().flatten()
        return torch.cat([mobility, mobility.new_tensor(astuple(self.habits))])

    def adopt(self, values: Tensor) -> None:
        """The inverse of `values`."""
        mobility, habits = self.unpacked(values[None])
        self.mobility, self.habits = nn.Parameter(mobility[0].clone()), Habits(*habits[0].tolist())

    def unpacked(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Split (members, parameters) into (members, labels, features) mobilities and (members, habits)."""
        mobility, habits = values.tensor_split([-len(HABITS)], 1)
        return mobility.unflatten(1, (max(1, len(self.labels)), -1)), habits

    def respond(
        self, score: Score, z: Sample, traits: Traits, values: Tensor, steps: int | None
    ) -> WeightedRows:
        """Move (K, n, features) rows, differentiably in the K models, by at most so many `steps`."""
        (origin, y), mobilities = z[:2], self.unpacked(values)[0]
        if mobilities.shape[2] != origin.shape[2]:
            raise InputError(f"mobility has {mobilities.shape[2]} features, but x has {origin.shape[2]}.")
        if not mobilities.any():
            return WeightedRows.certain(origin, y)
        score, legal = minimised(score, self.wants), self.legal or self.stated(origin)
        mobility, push, stops, threshold, room, chooser = self._plan(score, z, traits, values)
        start, goes = chooser.chosen(origin), torch.ones_like(origin[..., 0])
        end = self.destination(score, start + push, mobility, traits, steps)
        if room is not None and self.extent is not None:
            end = end.lerp(contracted(start, end, send(self.extent, origin)), room)
        if stops is not None:
            short, arrives = stopped(score, start, end, threshold)
            end, goes = short.where(stops, end), arrives.where(stops[:, 0], 1.0)
        end = legal(start, end)
        if not torch.is_grad_enabled():
            return WeightedRows.certain(end if stops is None else origin.lerp(end, goes[..., None]), y)
        options = [(end, goes), *chooser.alternatives(origin, end)]
        if stops is not None:
            options.append((origin, 1 - goes))
        x, weights = (torch.stack(each, 1) for each in zip(*options, strict=True))
        return WeightedRows(x, torch.stack([y] * len(options)), weights)

    def undo(
        self, score: Score, z: Sample, traits: Traits, values: Tensor, guess: Tensor
    ) -> tuple[Tensor, Traits]:
        """Find where rows that were observed under one model came from, given a `guess`.

        The first-order condition undoes a climb exactly, unless a value was rounded or stopped. Those who
        stopped keep the score at which they did: kept as a move, it would fail under a steeper model.
        """
        x, own, legal = z[0], minimised(score, self.wants), self.legal or self.stated(z[0])
        mobility, push, stops, _, room, _ = self._plan(own, (guess[None], *z[1:]), traits, values)
        exact = (x[None] - push + mobility * own.with_gradient(x)[1].nan_to_num())[0]
        exact = exact if room is None else exact.lerp(guess, room)
        if stops is not None:
            has_stopped = stops[:, 0] & (guess != x).any(1)
            exact, traits = (
                guess.where(stops, exact),
                traits._replace(stop=(self._sign * own(x)).where(has_stopped, math.nan)),
            )
        return self._with_tastes(score, z, traits, values, guess.where(legal.is_bound(x), exact))

    def _with_tastes(
        self, score: Score, z: Sample, traits: Traits, values: Tensor, guess: Tensor
    ) -> tuple[Tensor, Traits]:
        """Give legal origins near a `guess`, and tastes with which people choose the levels of their rows."""
        origin = (legal := self.legal or self.stated(guess)).origin(z[0], guess)
        if not legal.categories:
            return origin, traits
        chooser = self._plan(minimised(score, self.wants), (origin[None], *z[1:]), traits, values).chooser
        origin, taste = chooser.anchored(origin, z[0])
        return origin, traits._replace(taste=taste)

    @property
    def _sign(self) -> int:
        return 1 if self.wants == "low" else -1

    def destination(
        self, score: Score, x: Tensor, mobility: Tensor, traits: Traits, steps: int | None
    ) -> Tensor:
        """Solve each person's problem, for a score that they want low."""
        return best_response(score, x, mobility, steps=steps)

    def movable(self, x: Tensor) -> Tensor:
        """(features,) ones at the columns that may move."""
        feature_mask([*self.gaps], x)
        indicators = [index for own in self.gaps.values() for index in own]
        return feature_mask(self.features, x) * (1 - feature_mask(indicators, x))

    def stated(self, x: Tensor) -> LegalValues:
        """Give the limits that `ranges`, `rises` and `falls` put on rows like these."""
        limits = torch.tensor([[-math.inf], [math.inf]], dtype=x.dtype, device="cpu").repeat(2, x.shape[-1])
        feature_mask([*self.ranges, *self.rises, *self.falls], limits)
        for column, ends in self.ranges.items():
            limits[:2, column] = limits.new_tensor(ends)
        limits[2, self.rises], limits[3, self.falls] = 0.0, 0.0
        return LegalValues.within(limits)

    def _plan(self, score: Score, z: Sample, traits: Traits, values: Tensor) -> _Plan:
        """Apply the habits to people who start at (K, n, features) rows, and want a low score."""
        (origin, y), (mobilities, habits), sign = z[:2], self.unpacked(values), self._sign
        used = {name for name, own in zip(HABITS, habits.any(0).tolist(), strict=True) if own}
        own = SimpleNamespace(
            **dict(zip(HABITS, send(habits, origin)[traits.member].T[..., None], strict=True))
        )
        own.threshold, push = sign * own.threshold, origin.new_zeros(())
        uniform, normal = random_effects(traits.kind, origin)
        mobility = send(mobilities.relu() * self.movable(mobilities), origin)[
            traits.member, group_of(y, self.labels)
        ]
        effort = (uniform[:, :1] >= own.idle) / (1 - own.idle) * _lognormal(own.dispersion, normal[:, :1])
        mobility = self._where_present(mobility * effort, origin)
        if "scatter" in used:
            columns = 1 + torch.arange(origin.shape[2], device=origin.device) % (normal.shape[1] - 1)
            mobility = mobility * _lognormal(own.scatter, normal.index_select(1, columns))
        known = self.legal.categories if self.legal else ()
        categories = [own for own in known if mobilities[..., own[0]].any()]
        indicators = [j for own, _ in categories for j in range(own.start, own.stop)]
        of_levels = mobility
        if indicators:
            mobility = mobility * (1 - feature_mask(indicators, origin))
        if used & {"near", "focus", "curvature", "rumour"}:
            scores, slopes = linearised(score, origin)
            mobility = self._adjusted(mobility, own, used, scores[..., None], slopes.nan_to_num())
            push = -own.rumour * mobility * slopes.nan_to_num().mean(1, keepdim=True)
            mobility = mobility * (1 - own.rumour)
        stops = uniform[:, 1:2] < own.step if "step" in used else None
        threshold = own.threshold[:, 0].where(traits.stop.isnan(), sign * traits.stop)
        enough = threshold.where(uniform[:, 1] < own.step[:, 0], -math.inf)
        chooser = Chooser(categories, score, of_levels, own.noise[:, 0], enough, traits)
        return _Plan(mobility, push, stops, threshold, own.room if "room" in used else None, chooser)

    def _adjusted(self, mobility: Tensor, own: Any, used: set[str], scores: Tensor, slopes: Tensor) -> Tensor:
        """Apply the habits that depend on a person's score and its slopes, where they start."""
        if "near" in used:
            mobility = mobility * (1 - own.near * (_SHARPNESS * (own.threshold - scores)).sigmoid())
        gains = mobility * slopes.square()  # of each column, to first order
        total = gains.sum(-1, keepdim=True)
        if "focus" in used:
            shares = (own.focus * (gains + _SLIGHT_GAIN).log()).softmax(-1)
            mobility = mobility * shares * (total + 1e-6) / ((gains + 1e-6) * shares).sum(-1, keepdim=True)
        return mobility * (total / 2 + _SLIGHT_GAIN) ** -own.curvature if "curvature" in used else mobility

    def _where_present(self, mobility: Tensor, x: Tensor) -> Tensor:
        """Take away the mobility of absent values."""
        if not self.gaps:
            return mobility
        pairs = [(column, index) for column, own in self.gaps.items() for index in own]
        columns, indicators = send(torch.tensor(pairs, device="cpu").view(-1, 2), x).T
        is_set = (x[0].detach().index_select(-1, indicators) > 0.5).to(x)
        return mobility * (torch.zeros_like(mobility).index_add(-1, columns, is_set) == 0)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        """What was fitted is stored as tensors alone, so that any format can hold it."""
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.legal and self.extent is not None:
            lists = {
                "format": [migrations.MOVE_FORMAT],
                "habits": astuple(self.habits),
                "labels": self.labels,
                "wanted": [self.wants] if isinstance(self.wants, int) else [],
            }
            own = {
                name: torch.tensor(each, dtype=torch.float64, device="cpu") for name, each in lists.items()
            }
            own |= {"extent": self.extent} | self.legal.tensors()
            destination.update({f"{prefix}fitted_{name}": tensor.clone() for name, tensor in own.items()})

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        migrations.upgrade_move(state_dict, prefix)
        names = [name for name in state_dict if name.startswith(f"{prefix}fitted_")]
        own = {name.removeprefix(f"{prefix}fitted_"): state_dict.pop(name).cpu().clone() for name in names}
        if own:
            self.habits, self.labels = Habits(*own["habits"].tolist()), own["labels"].tolist()
            self.legal, self.extent = LegalValues.of(own), own["extent"]
            self.wants = int(own["wanted"]) if len(own["wanted"]) else self.wants
            self.outcome = Outcome() if f"{prefix}outcome._extra_state" in state_dict else None
            self.participation = (
                Participation() if f"{prefix}participation._extra_state" in state_dict else None
            )
        stored = state_dict.get(f"{prefix}mobility")
        if stored is not None and (self.mobility is None or own):
            self.mobility, self.labels = nn.Parameter(stored.clone()), self.labels or [*range(len(stored))]
        super()._load_from_state_dict(state_dict, prefix, *others)

    def __setstate__(self, state: dict[str, Any]) -> None:
        state, stored = migrations.pickled_move(state, vars(BestResponse()))
        super().__setstate__(state)
        if stored:
            self.load_state_dict(stored)

    def extra_repr(self) -> str:
        stated = {"ranges": self.ranges, "rises": self.rises, "falls": self.falls, "gaps": self.gaps}
        known = "".join(f", {name}={value}" for name, value in stated.items() if value)
        return f"features={self.features}, wants={self.wants!r}{known}"


def _starts(
    survey: Survey, units: dict[int, Tensor], guess: Tensor | None, habits: dict[str, float]
) -> list[dict[str, Any]]:
    """List where a fit may start: people who climb as the pilot says, who differ widely, who stop at the
    cutoff, and who are slow. A (labels, features) `guess` replaces all but the second, and later that too.
    """

    def start(mobility: Tensor) -> dict[str, Any]:
        sizes = {f"mobility {j}": float((mobility / unit)[unit > 0].mean()) for j, unit in units.items()}
        sizes = {name: size for name, size in sizes.items() if size}
        return sizes if sum(units.values(), 0 * mobility).all() else sizes | {"mobility": 1.0}

    climbers = start(survey.pilot)
    varied = climbers | {"idle": 0.3, "scatter": 0.5, "room": 0.6, "rumour": 0.3}
    if guess is not None and guess.any():
        known = start(guess.mean(0)) | {name: value for name, value in habits.items() if value}
        if len(guess) == len(survey.labels) and guess.diff(dim=0).any():
            known["ease"] = (guess.sum(1) / guess.sum(1).mean() - 1)[1:].numpy()
        return [known] if len(survey.later) > 2 else [known, varied]
    stoppers = start(4 * survey.pilot + survey.spread.square() / 10) | {"step": 1.0, "curvature": 0.5}
    starts = [climbers, varied] if units else [climbers]
    if units and survey.labels in ([0, 1], []):
        starts.append(stoppers)
    if units and len(survey.later) > 1:
        starts.append(start(4 * survey.pilot) | {"lag": 0.6})
    return starts


def _lognormal(sigma: Tensor, normal: Tensor) -> Tensor:
    """Its mean is 1."""
    return (sigma * normal - sigma.square() / 2).exp()


def _checked_range(column: Any, ends: Sequence[float | None]) -> tuple[int, tuple[float, float]]:
    """A column may be given as digits, since the keys of a config are text."""
    index = whole_number("A column of ranges", int(column) if str(column).isdecimal() else column, 0)
    try:
        low, high = (
            limit if end is None else float(end)
            for end, limit in zip(ends, (-math.inf, math.inf), strict=True)
        )
    except (TypeError, ValueError):
        low = high = math.nan
    if not low <= high:
        raise InputError(
            f"The range of column {index} must be (low, high), with low at most high, not {ends!r}."
        )
    return index, (low, high)
