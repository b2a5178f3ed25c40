"""The move: people trade their score against the cost of changing their features."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import astuple
from typing import Any

import torch
from torch import Tensor, nn

from torchperf import migrations
from torchperf.core.devices import send
from torchperf.core.samples import Sample
from torchperf.errors import InputError, optional, real_number, whole_number
from torchperf.evaluation import Score
from torchperf.responses.rows import Preference, check_preference, feature_mask, group_of, minimised, sign_of
from torchperf.responses.stages.form import Prior, Survey, Traits, WeightedRows
from torchperf.responses.stages.habits import HABITS, Habits
from torchperf.responses.stages.legal import LegalValues
from torchperf.responses.stages.moving.paths import at_unit_cost, contracted, extent_of, stopped
from torchperf.responses.stages.moving.plans import Plan, planned
from torchperf.responses.stages.moving.prior import move_prior
from torchperf.responses.stages.moving.solver import best_response
from torchperf.responses.stages.outcome import Outcome
from torchperf.responses.stages.participation import Participation
from torchperf.responses.stages.pipeline import Stages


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
    may_want_high = False  # true of the default response, for which nobody has said what people want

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
        """Read the legal values from a log, and give the prior on the mobility and the habits."""
        movable = self.movable(survey.x)
        if self.mobility is not None and self.mobility.shape[1] != len(movable):
            raise InputError(f"mobility has {self.mobility.shape[1]} features, but x has {len(movable)}.")
        guess = None if self.mobility is None else self.mobility.detach().cpu() * movable
        self.labels, self.extent, self.cutoff = survey.labels, extent_of(survey.x), survey.cutoff
        self.legal = self.stated(survey.x).narrowed(survey.x, survey.later, movable)
        return move_prior(survey, movable, self.legal, sign_of(self.wants), guess, self.habits)

    def values(self) -> Tensor:
        """Give the (parameters,) on the CPU: the mobility, and then the habits."""
        if self.mobility is None:
            raise InputError("This BestResponse has no mobility: give one, or use `learner.response()`.")
        mobility = self.mobility.cpu().flatten()
        return torch.cat([mobility, mobility.new_tensor(astuple(self.habits))])

    def adopt(self, values: Tensor) -> None:
        """Set the mobility and the habits, as `values` gives them."""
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
        mobility, push, stops, threshold, inverse_cost, room, chooser = self._plan(score, z, traits, values)
        start, goes = chooser.chosen(origin), torch.ones_like(origin[..., 0])
        end = self.destination(score, start + push, mobility, traits, steps)
        if stops is not None:  # acceptance is worth the same to them, however steep the score is
            end = at_unit_cost(start, end, inverse_cost).where(stops, end)
        if room is not None and self.extent is not None:
            end = end.lerp(contracted(start, end, send(self.extent, origin)), room)
        if stops is not None:
            short, arrives = stopped(score, start, end, threshold, sign_of(self.wants) * (self.cutoff or 0.0))
            end, goes = short.where(stops, end), arrives.where(stops[:, 0], 1.0)
        end = legal(start, end)
        if not torch.is_grad_enabled():
            return WeightedRows.certain(end if stops is None else origin.lerp(end, goes[..., None]), y)
        options = [(end, goes), *chooser.alternatives(origin, end)]
        if stops is not None:
            options.append((origin, 1 - goes))
        x, weights = (torch.stack(each, 1) for each in zip(*options, strict=True))
        return WeightedRows(x, torch.stack([y] * len(options)), weights)

    def solved_back(self, score: Score, z: Sample, traits: Traits, values: Tensor, guess: Tensor) -> Tensor:
        """Improve a `guess` at where rows started, by the first-order condition for the end of a climb.

        That says nothing of a value that was rounded or stopped.
        """
        x, score, legal = z[0], minimised(score, self.wants), self.legal or self.stated(z[0])
        plan = self._plan(score, (guess[None], *z[1:]), traits, values)
        exact = (x[None] - plan.push + plan.mobility * score.with_gradient(x)[1].nan_to_num())[0]
        exact = exact if plan.room is None else exact.lerp(guess, plan.room)
        return guess.where(legal.is_bound(x) if plan.stops is None else legal.is_bound(x) | plan.stops, exact)

    def undo(
        self, score: Score, z: Sample, traits: Traits, values: Tensor, guess: Tensor
    ) -> tuple[Tensor, Traits]:
        """Give legal origins near a `guess`, and traits for rows that were observed under one model.

        Those who stopped keep the score at which they did: kept as a move, it would fail under a steeper
        model. Everyone gets tastes with which they choose the levels of their row.
        """
        x, score = z[0], minimised(score, self.wants)
        origin = (self.legal or self.stated(x)).origin(x, guess)
        start = (origin[None], *z[1:])
        if (stops := self._plan(score, start, traits, values).stops) is not None:
            has_stopped = stops[:, 0] & (guess != x).any(1)
            traits = traits._replace(stop=(sign_of(self.wants) * score(x)).where(has_stopped, math.nan))
        if self.legal and self.legal.categories:  # whose choice depends on where people stop
            origin, taste = self._plan(score, start, traits, values).chooser.anchored(origin, x)
            traits = traits._replace(taste=taste)
        return origin, traits

    def destination(
        self, score: Score, x: Tensor, mobility: Tensor, traits: Traits, steps: int | None
    ) -> Tensor:
        """Solve each person's problem, for a score that they want low."""
        return best_response(score, x, mobility, steps=steps)

    def movable(self, x: Tensor) -> Tensor:
        """Give (features,) ones at the columns that may move."""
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

    def _plan(self, score: Score, z: Sample, traits: Traits, values: Tensor) -> Plan:
        """Apply the habits to people who start at (K, n, features) rows, and want a low score."""
        (origin, y), (mobilities, habits) = z[:2], self.unpacked(values)
        mobility = send(mobilities.relu() * self.movable(mobilities), origin)
        mobility = self._where_present(mobility[traits.member, group_of(y, self.labels)], origin)
        known = self.legal.categories if self.legal else ()
        categories = [own for own in known if mobilities[..., own[0]].any()]
        return planned(score, origin, mobility, habits, traits, categories, sign_of(self.wants))

    def _where_present(self, mobility: Tensor, x: Tensor) -> Tensor:
        """Take away the mobility of absent values."""
        if not self.gaps:
            return mobility
        pairs = [(column, index) for column, own in self.gaps.items() for index in own]
        columns, indicators = send(torch.tensor(pairs, device="cpu").view(-1, 2), x).T
        is_set = (x[0].detach().index_select(-1, indicators) > 0.5).to(x)
        return mobility * (torch.zeros_like(mobility).index_add(-1, columns, is_set) == 0)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        """Store what was fitted as tensors alone, so that any format can hold it."""
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.legal and self.extent is not None:
            lists = {
                "format": [migrations.MOVE_FORMAT],
                "habits": astuple(self.habits),
                "labels": self.labels,
                "wanted": [self.wants] if isinstance(self.wants, int) else [],
                "cutoff": [] if self.cutoff is None else [self.cutoff],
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
            self.cutoff = float(own["cutoff"]) if len(own.get("cutoff", ())) else self.cutoff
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


def _checked_range(column: Any, ends: Sequence[float | None]) -> tuple[int, tuple[float, float]]:
    """Check a column's ends. It may be given as digits, since the keys of a config are text."""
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
