"""The default response: people trade their score against a quadratic cost of moving."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import astuple
from typing import Any, ClassVar, TypeGuard

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchperf.core.devices import send
from torchperf.core.samples import Sample
from torchperf.errors import InputError, optional, real_number, whole_number
from torchperf.evaluation import Score
from torchperf.evaluation.shapes import taking_flat
from torchperf.responses.models.choosing import Choose
from torchperf.responses.models.form import WeightedRows
from torchperf.responses.models.habits import Habits, draws_of
from torchperf.responses.models.legal import LegalValues
from torchperf.responses.models.strategies import (
    Aim,
    Climb,
    Cutoff,
    Move,
    Near,
    Person,
    Rumour,
    Setting,
    Strategy,
)
from torchperf.responses.rows import Preference, check_preference, feature_mask, group_of, minimised

STRATEGIES: dict[Aim, type[Strategy]] = {
    "climb": Climb,
    "rumour": Rumour,
    "near": Near,
    "cutoff": Cutoff,
    "choice": Choose,
}


class BestResponse(nn.Module):
    """People move from x₀ to a minimum of score(x) + ½ Σ_j (x_j − x₀_j)² / b_j.

    One that was fitted also has the `habits`, legal values and change of label that were found. Its
    `state_dict` holds them all.

    Args:
        features: the columns of x that may move; by default all.
        wants: whether people prefer a "low" or a "high" score.
        mobility: b, the inverse of the cost, as (features,) or one such row per label. A learner finds it
            out, and takes a given one as its first guess.
        labels: the label of each row of `mobility`, ascending; by default 0, 1, ...
        ranges: for some columns, the least and greatest value that anyone can move to. None is no limit.
        rises, falls: the columns that can only rise, and only fall.
        cutoff: the score at which people are turned down; by default 0, or the threshold of a `Decision`.
        gaps: for some columns, the indicators (columns of 0 and 1) that mark a row's value as absent. Nobody
            moves an absent value, or an indicator.
    """

    aims: ClassVar[tuple[Aim, ...]] = tuple(STRATEGIES)  # that a fit tries; until then, people have the first

    def __init__(
        self,
        features: Sequence[int] | None = None,
        *,
        wants: Preference = "low",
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
        self.wants = check_preference(wants)
        self.ranges = dict(_checked_range(column, ends) for column, ends in (ranges or {}).items())
        self.rises, self.falls = list(rises), list(falls)
        self.cutoff = optional(real_number, "cutoff", cutoff)
        self.gaps = {int(column): list(indicators) for column, indicators in (gaps or {}).items()}
        self.habits = Habits(self.aims[0])
        self.legal: LegalValues | None = None
        self.crowd: Tensor | None = None  # typical rows, which rumours and edits are taken from
        self.improvement: Tensor | None = None  # (2, features): a label is kept with chance exp(−row · move)
        self.mobility: nn.Parameter | None = None
        self._rounded_off: Tensor | None = None  # of plain numbers, by float32; float64 rows get it back
        self.labels: list[float] = []
        if mobility is not None:
            values = torch.atleast_2d(torch.as_tensor(mobility)).detach() * 1.0
            self.labels = list(range(len(values)) if labels is None else labels)
            if values.ndim != 2 or len(values) != len(self.labels) or not (values >= 0).all():
                raise InputError("mobility must be (features,) or (labels, features), and not negative.")
            self.mobility = nn.Parameter(values)
            if not isinstance(mobility, Tensor):
                self._rounded_off = (
                    torch.as_tensor(mobility, dtype=torch.float64, device="cpu") - values.cpu()
                )

    def forward(self, x: Tensor, y: Tensor, score: Callable[[Tensor], Tensor]) -> Tensor:
        return self.move(x, y, score, None)

    def move(self, x: Tensor, y: Tensor, score: Callable[[Tensor], Tensor], steps: int | None) -> Tensor:
        """(n, features) where people go in at most `steps` steps. Their effort follows from their rows."""
        if x.ndim > 2:
            return self.move(x.flatten(1), y, taking_flat(score, tuple(x.shape[1:])), steps).reshape(x.shape)
        rows, moves, otherwise = self._legal_move(Score.of_function(score), x, self.own_traits(x, y), steps)
        return rows[0] if moves is None else otherwise.lerp(rows, moves[..., None])[0]

    def own_traits(self, x: Tensor, y: Tensor) -> Tensor:
        """The `traits` of people of whom only their rows are known."""
        return self._traits(self.mobility_of(x, y), draws_of(x))

    def traits(self, y: Tensor, draws: Tensor) -> Tensor:
        """(n, T) the parts of each `Person`, side by side."""
        assert self.mobility is not None
        return self._traits(self.mobility.detach().to(draws)[group_of(y, self.labels)].relu(), draws)

    def person(self, traits: Tensor, x: Tensor) -> Person:
        mobility, threshold, private = traits.tensor_split([x.shape[-1], x.shape[-1] + 1], 1)
        return Person(self.where_present(mobility, x), threshold[:, 0], private)

    def strategy(self, x: Tensor) -> Strategy:
        """Of people whose rows are like x."""
        kind, columns, legal = STRATEGIES[self.habits.aim], [], self.legal or self.stated(x)
        if not kind.needs_gradient:
            assert self.mobility is not None
            movable = self.movable(mobility := self.mobility.detach().cpu())
            columns = (mobility.amax(0) * movable > 0).nonzero()[:, 0].tolist()
            legal = self.legal or legal.with_categories(x, movable)
        return kind(
            Setting(
                x if self.crowd is None else self.crowd,
                legal,
                columns,
                self.habits.step,
                self.habits.curvature,
            )
        )

    def wanted(self, score: Score, x: Tensor, traits: Tensor, steps: int | None) -> Move:
        """Where people would go if every value were legal."""
        origin, person = x.expand(score.models, -1, -1), self.person(traits, x)
        return self.strategy(x).move(minimised(score, self.wants), origin, person, steps)

    def respond(self, score: Score, z: Sample, traits: Tensor, steps: int | None) -> WeightedRows:
        """As `Response.respond`. A person may stay put, and may change their label by moving."""
        (x, y, *_), (moved, moves, otherwise) = z, self._legal_move(score, z[0], traits, steps)
        rows = WeightedRows.certain(moved, y)
        if self.improvement is not None:
            rates = send(self.improvement, x)[group_of(y, self.labels)]
            keeps = (-((moved - x) * rates).sum(-1).relu()).exp()
            rows = rows.mixed(WeightedRows.certain(moved, (sum(self.labels) - y * 1.0).to(y)), keeps)
        return rows if moves is None else rows.mixed(WeightedRows.certain(otherwise, y), moves)

    def undo(
        self, score: Score, z: Sample, traits: Tensor, start: Tensor, end: Tensor
    ) -> tuple[Tensor, Tensor]:
        """As `Response.undo`."""
        x, like = z[0], Move(end[None], None, start[None])
        origin, private = self.strategy(x).undo(
            minimised(score, self.wants), x[None], self.person(traits, x), like
        )
        return origin[0], torch.cat([traits[:, : x.shape[1] + 1], private], 1)

    def mobility_of(self, x: Tensor, y: Tensor) -> Tensor:
        """(n, features) the mean mobility of each row's label."""
        if self.mobility is None:
            raise InputError("This BestResponse has no mobility: give one, or use `learner.response()`.")
        if self.mobility.shape[1] != x.shape[-1]:
            raise InputError(f"mobility has {self.mobility.shape[1]} features, but x has {x.shape[-1]}.")
        mobility = self.mobility.to(x)
        if (
            x.dtype == torch.float64
            and self._rounded_off is not None
            and self._rounded_off.shape == mobility.shape
        ):
            mobility = mobility + self._rounded_off.to(x)
        return mobility.clamp_min(0)[group_of(y, self.labels)] * self.movable(x)

    def movable(self, x: Tensor) -> Tensor:
        """(features,) ones at the columns that may move."""
        feature_mask([*self.gaps], x)
        indicators = [index for own in self.gaps.values() for index in own]
        return feature_mask(self.features, x) * (1 - feature_mask(indicators, x))

    def where_present(self, mobility: Tensor, x: Tensor) -> Tensor:
        """The (n, features) mobility of rows x, with none for their missing values."""
        if not self.gaps:
            return mobility
        pairs = [(column, index) for column, own in self.gaps.items() for index in own]
        columns, indicators = send(torch.tensor(pairs, device="cpu").view(-1, 2), x).T
        is_set = (x.detach().index_select(-1, indicators) > 0.5).to(x)
        return mobility * (torch.zeros_like(x).index_add(-1, columns, is_set) == 0)

    def stated(self, x: Tensor) -> LegalValues:
        """What `ranges`, `rises` and `falls` say of rows like these."""
        feature_mask([*self.ranges, *self.rises, *self.falls], x)
        limits = torch.tensor([[-math.inf], [math.inf]], dtype=x.dtype, device="cpu").repeat(2, x.shape[-1])
        for column, ends in self.ranges.items():
            limits[:2, column] = limits.new_tensor(ends)
        limits[2, self.rises], limits[3, self.falls] = 0.0, 0.0
        return LegalValues.within(limits)

    def _legal_move(
        self, score: Score, x: Tensor, traits: Tensor, steps: int | None
    ) -> tuple[Tensor, Tensor | None, Tensor]:
        rows, moves, otherwise = self.wanted(score, x, traits, steps)
        is_limited = self.legal or self.ranges or self.rises or self.falls
        if is_limited and not STRATEGIES[self.habits.aim].keeps_legal:
            rows = (self.legal or self.stated(x))(x, rows)
        return rows, moves, x.expand_as(rows) if otherwise is None else otherwise

    def _traits(self, mobility: Tensor, draws: Tensor) -> Tensor:
        threshold = self.habits.threshold * (1 if self.wants == "low" else -1)
        shared = pad(mobility * self.habits.effort(draws).unsqueeze(1), (0, 1), value=threshold)
        return torch.cat([shared, self.strategy(mobility).private(draws)], 1)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        """What was fitted is stored as tensors alone, so that any format can hold it."""
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.legal:
            aim, idle, dispersion, threshold, *further = astuple(self.habits)
            lists = {
                "habits": [[*STRATEGIES].index(aim), idle, dispersion, threshold, *self.labels],
                "further_habits": further,
            }
            own: dict[str, Tensor | None] = {
                name: torch.tensor(each, dtype=torch.float64, device="cpu") for name, each in lists.items()
            }
            own |= {"crowd": self.crowd, "improvement": self.improvement} | self.legal.tensors()
            destination.update({f"{prefix}fitted_{k}": v.clone() for k, v in own.items() if v is not None})

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        names = [name for name in state_dict if name.startswith(f"{prefix}fitted_")]
        own = {name.removeprefix(f"{prefix}fitted_"): state_dict.pop(name).cpu().clone() for name in names}
        if own:
            aim, idle, dispersion, threshold, *self.labels = own["habits"].tolist()
            further = (
                own["further_habits"].tolist() if "further_habits" in own else []
            )  # release 0.5 had none
            self.habits = Habits([*STRATEGIES][int(aim)], idle, dispersion, threshold, *further)
            self.legal = LegalValues.of(own)
            self.crowd = own["crowd"]
            self.improvement = own.get("improvement")
        if (stored := state_dict.get(f"{prefix}mobility")) is not None:
            self._rounded_off = None
            if self.mobility is None or (own and self.mobility.shape != stored.shape):
                self.mobility = nn.Parameter(stored.clone())
                self.labels = self.labels or [*range(len(stored))]
        super()._load_from_state_dict(state_dict, prefix, *others)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """One that was pickled by an earlier release lacks what was added since."""
        defaults = {name: value for name, value in vars(BestResponse()).items() if name != "mobility"}
        super().__setstate__(defaults | state)

    def extra_repr(self) -> str:
        stated = {"ranges": self.ranges, "rises": self.rises, "falls": self.falls, "gaps": self.gaps}
        known = "".join(f", {name}={value}" for name, value in stated.items() if value)
        return f"features={self.features}, wants={self.wants!r}{known}"


class Choice(BestResponse):
    """People ask the model about a few edits of their row, and take the best score less cost.

    An edit gives some columns the values of other people, categories included. It costs Σ_j way_j / b_j,
    where the way is measured in quantiles. Only scores are needed, so a logged model may be a tree ensemble.

    The arguments are those of `BestResponse`, whose fit tries this account among its others.
    """

    aims = ("choice",)


def is_best_response(module: nn.Module) -> TypeGuard[BestResponse]:
    """Whether it moves people as a `BestResponse` does, which a subclass may have changed."""
    return all(
        getattr(type(module), name, None) is getattr(BestResponse, name) for name in ("forward", "move")
    )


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
