"""From a table to features and labels, by rules that are fitted once and stored with the model."""

from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from itertools import count, islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchperf.errors import InputError, TorchperfWarning, warn
from torchperf.responses.report import Finding
from torchperf.tables.features.columns import Categorical, Numeric
from torchperf.tables.features.labels import TargetColumn
from torchperf.tables.features.roles import Roles
from torchperf.tables.features.survey import survey
from torchperf.tables.findings import Gamed
from torchperf.tables.io import limits
from torchperf.tables.io.cells import fold
from torchperf.tables.io.reader import read_table
from torchperf.tables.io.table import Table, find_column

_FEWEST_ROWS, _FEWEST_PER_CLASS = 30, 2


class Rows(NamedTuple):
    """The rows of a table, and a line for the user about each thing that was done to them."""

    x: Tensor
    y: Tensor
    notes: list[str]
    places: Tensor  # in the table

    def take(self, which: Tensor) -> "Rows":
        return Rows(self.x[which], self.y[which], [*self.notes], self.places[which])

    def labelled(self) -> "Rows":
        """Leave out those without a label, with a note."""
        if not (lacks := self.y.isnan()).any():
            return self
        rows = self.take(~lacks)
        rows.notes.append(f"{int(lacks.sum()):,} rows without a label left out")
        return rows

    def check_trainable(self, outcome: TargetColumn) -> None:
        y = self.y[~self.y.isnan()]
        if len(y) < _FEWEST_ROWS and not outcome.classes:
            raise InputError(f"The table has {len(y)} labelled rows. Training needs at least {_FEWEST_ROWS}.")
        counts = sorted(int((y == label).sum()) for label in range(len(outcome.classes)))[-2:]
        if counts and (len(y) < _FEWEST_ROWS or min(counts) < _FEWEST_PER_CLASS):
            raise InputError(
                f"The table has {len(y)} labelled rows, {min(counts)} of them in the rarer class. "
                f"Training needs at least {_FEWEST_ROWS} rows and {_FEWEST_PER_CLASS} of each of two classes."
            )


@dataclass(frozen=True)
class Preprocessing:
    """Encode a table as each column's own features in turn, and then the indicators of gaps and codes."""

    columns: list[Numeric | Categorical]
    outcome: TargetColumn
    na: list[str] = field(default_factory=list)  # further spellings of a missing value
    twins: list[str] = field(default_factory=list)  # the names that several columns had in the first table

    @classmethod
    def fit(
        cls,
        table: Table | pd.DataFrame,
        target: str,
        *,
        always_log: bool = False,
        indicators: bool = True,
        **roles: Any,
    ) -> tuple["Preprocessing", list[str]]:
        """Fit the rules to a table's labelled rows, and give a note for the user on each choice made.

        `roles` are the fields of `Roles`.
        """
        stated = Roles(**roles)
        found = survey(table := read_table(table), target, stated, always_log, indicators)
        assert found.outcome is not None
        if not found.columns:
            raise InputError(f"The table has no usable column beside {found.outcome.name!r}.")
        return cls(found.columns, found.outcome, list(stated.na), table.ambiguous), found.notes

    @property
    def target(self) -> str:
        return self.outcome.name

    @property
    def classes(self) -> list[str]:
        """The text of each label; none if the target is a number."""
        return self.outcome.classes

    @property
    def features(self) -> list[str]:
        own = [feature for column in self.columns for feature in column.features]
        return own + [feature for column in self.columns for feature in column.indicators]

    @property
    def numeric(self) -> dict[int, Numeric]:
        """The numeric columns, by the index of their feature."""
        return {own[0]: column for column, own, _ in self.places if isinstance(column, Numeric)}

    @property
    def categories(self) -> list[list[int]]:
        """The features of each categorical column."""
        return [own for column, own, _ in self.places if isinstance(column, Categorical)]

    @property
    def categorical_names(self) -> list[str]:
        return [column.name for column in self.columns if isinstance(column, Categorical)]

    @property
    def gaps(self) -> dict[int, list[int]]:
        """For each amount that may be absent, the indicators that say when it is."""
        return {own[0]: indicators for _, own, indicators in self.places if indicators}

    @property
    def watched(self) -> list[str | None]:
        """The features, but for the indicators of gaps and codes, which may well come and go."""
        own: list[str | None] = [feature for column in self.columns for feature in column.features]
        return own + [None] * (len(self.features) - len(own))

    def in_own_units(self, x: Tensor) -> Tensor:
        values = x.numpy().copy()
        for index, column in self.numeric.items():
            values[:, index] = column.in_own_units(values[:, index])
        return torch.from_numpy(values)

    @cached_property
    def places(self) -> list[tuple[Numeric | Categorical, list[int], list[int]]]:
        """Each column, with the indices of its own features and of its indicators."""
        index = count()
        own = [list(islice(index, len(column.features))) for column in self.columns]
        indicators = [list(islice(index, len(column.indicators))) for column in self.columns]
        return list(zip(self.columns, own, indicators, strict=True))

    def has_amounts(self, x: Tensor) -> Tensor:
        """Build a (rows, features) mask that is false where an amount stands in for a gap or a code."""
        present = torch.ones_like(x, dtype=torch.bool)
        for index, indicators in self.gaps.items():
            present[:, index] = x[:, indicators].sum(1) == 0
        return present

    def features_of(self, names: Sequence[str]) -> list[int]:
        """List the indices of the features of the named columns, numeric or categorical."""
        spans = {column.name: own for column, own, _ in self.places}
        return list(dict.fromkeys(i for name in names for i in spans[find_column(spans, name, "The model")]))

    def names_of(self, features: Collection[str]) -> list[str]:
        """Name the columns that these features come from."""
        return [each.name for each in self.columns if {*each.features, *each.indicators} & {*features}]

    def gamed(self, finding: Finding, before: Tensor, after: Tensor, y: Tensor) -> Gamed:
        """Give a feature's median change in its own units, among those of that class who change it."""
        assert finding.feature is not None
        index, rows = finding.feature, slice(None) if finding.label is None else y == finding.label
        own = self.numeric[index].in_own_units if index in self.numeric else np.asarray
        moves = own(after[rows, index].numpy()) - own(before[rows, index].numpy())
        move = float(np.median(moves[moves != 0])) if moves.any() else 0.0
        return Gamed(self.features[index], self.class_of(finding.label), move, finding.estimate)

    def class_of(self, label: float | None) -> str:
        return "any" if label is None or not self.classes else self.classes[int(label)]

    def movable(self, names: Sequence[str] | None, how: str = "movable") -> list[int]:
        """List the indices of the features of the named numeric columns, or of every one."""
        numeric = {column.name: index for index, column in self.numeric.items()}
        if not numeric:
            raise InputError("The table has no numeric column, so there is nothing that agents could move.")
        for name in names or ():
            if fold(name) not in map(fold, numeric):
                raise InputError(
                    f"{name!r} cannot be {how}: the numeric features are {', '.join(map(repr, numeric))}."
                )
        return list(dict.fromkeys(numeric[find_column(numeric, name)] for name in names or numeric))

    def encode(self, frame: Table | pd.DataFrame) -> Tensor:
        """Give (rows, features) float32, and warn of `new_codes`. Columns are found by name."""
        x, _ = self.encode_noting(table := read_table(frame))
        for note in self.new_codes(table):
            warn(f"{note}.", TorchperfWarning)
        return x

    def encode_noting(self, table: Table, *, clip: bool = True) -> tuple[Tensor, list[str]]:
        """Give the features, which without `clip` are not yet `clipped`, and notes for the user."""
        if len(table) * len(self.features) > limits.CELLS:
            raise InputError(
                f"{table.source} would give more than the limit of {limits.CELLS:,} feature values. "
                "Use a sample of its rows."
            )
        table = self._as_first_read(table)
        x, notes = np.empty((len(table), len(self.features)), np.float32), []
        for column, own, indicators in self.places:
            if column.name not in self.twins:
                table.check_single(column.name)
            x[:, own + indicators], said = column.encode(table, self.na)
            notes += [f"{column.name}: {note}" for note in said]
        return self.clipped(torch.from_numpy(x)) if clip else torch.from_numpy(x), table.notes + notes

    def clipped(self, x: Tensor) -> Tensor:
        """Put each amount that lies beyond its column's limits at the nearer end of the first table's."""
        edges = x.new_tensor([-np.inf, np.inf]).repeat(x.shape[1], 2)
        for index, column in self.numeric.items():
            if column.ends:
                edges[index] = x.new_tensor(column.standardised(np.array([*column.limits, *column.ends])))
        least, most, low, high = edges.T
        is_far = (x < least) | (x > most)
        return x.clamp(low, high).where(is_far, x) if is_far.any() else x

    def new_codes(self, table: Table) -> list[str]:
        """Give a note for each column of a later table that seems to have a code which the first lacked."""
        table = self._as_first_read(table)
        return [
            f"{column.name}: read as amounts, though they look like codes: {', '.join(codes[:6])}. "
            "If they mean missing, name them in --na as COL=VALUE"
            for column in self.numeric.values()
            if (codes := column.new_codes(table, self.na))
        ]

    def labels(self, frame: Table | pd.DataFrame) -> Tensor:
        """Read (rows,) float32 labels: a class index or a standardised number, and NaN where missing."""
        return torch.from_numpy(self.outcome.read(read_table(frame), self.na)[0].astype(np.float32))

    def rows(self, table: Table, *, unlabelled: bool = False, clip: bool = True) -> Rows:
        """Encode the rows that have a label, or with `unlabelled` all of them."""
        labels, said = self.outcome.read(table, self.na)
        x, notes = self.encode_noting(table, clip=clip)
        notes += [f"{self.target}: {note}" for note in said]
        rows = Rows(x, torch.from_numpy(labels.astype(np.float32)), notes, torch.arange(len(x)))
        return rows if unlabelled else rows.labelled()

    def _as_first_read(self, table: Table) -> Table:
        return table.as_first_read(
            {column.name: [*column.words, *map(fold, self.na)] for column in self.columns}
        )

    def missing_too(self, na: Collection[str]) -> "Preprocessing":
        return replace(self, na=[*self.na, *([na] if isinstance(na, str) else na)])

    def to_json(self) -> dict[str, Any]:
        columns = [{"kind": type(column).__name__.lower(), **asdict(column)} for column in self.columns]
        outcome = asdict(self.outcome)
        target = outcome.pop("name")
        return {"target": target, **outcome, "na": self.na, "twins": self.twins, "columns": columns}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Preprocessing":
        """Rebuild the rules from `to_json`'s result. What an earlier format lacks has its default."""
        kinds: dict[str, Any] = {"numeric": Numeric, "categorical": Categorical}
        columns = [kinds[c["kind"]](**{k: v for k, v in c.items() if k != "kind"}) for c in stored["columns"]]
        outcome = {key: stored[key] for key in ("classes", "states", "mean", "scale") if key in stored}
        return cls(
            columns, TargetColumn(stored["target"], **outcome), stored.get("na", []), stored.get("twins", [])
        )
