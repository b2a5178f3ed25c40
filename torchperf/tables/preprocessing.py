"""From a table to features and labels, by rules that are fitted once and stored with the model."""

from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass, field, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchperf.errors import InputError
from torchperf.tables import limits
from torchperf.tables.cells import fold
from torchperf.tables.columns import Categorical, Numeric
from torchperf.tables.labels import read_labels
from torchperf.tables.reader import read_table
from torchperf.tables.survey import Roles, survey
from torchperf.tables.table import Table, find_column

_FEWEST_ROWS, _FEWEST_PER_CLASS = 30, 2


class Rows(NamedTuple):
    """The rows of a table, and a line for the user about each thing that was done to them."""

    x: Tensor
    y: Tensor
    notes: list[str]

    def check_trainable(self) -> None:
        counts = [int((self.y == label).sum()) for label in (0, 1)]
        if sum(counts) < _FEWEST_ROWS or min(counts) < _FEWEST_PER_CLASS:
            raise InputError(
                f"The table has {sum(counts)} labelled rows, {min(counts)} of them in the rarer class. "
                f"Training needs at least {_FEWEST_ROWS} rows and {_FEWEST_PER_CLASS} of each class."
            )


@dataclass(frozen=True)
class Preprocessing:
    columns: list[Numeric | Categorical]
    target: str
    classes: list[str]  # the text of labels 0 and 1
    na: list[str] = field(default_factory=list)  # further spellings of a missing value

    @classmethod
    def fit(
        cls, table: Table | pd.DataFrame, target: str, *, always_log: bool = False, **roles: Any
    ) -> tuple["Preprocessing", list[str]]:
        """The rules for a table's labelled rows, and a line for the user about each choice made.

        `roles` are the fields of `Roles`.
        """
        found = survey(read_table(table), target, Roles(**roles), always_log)
        if not found.columns:
            raise InputError(f"The table has no usable column beside {found.target!r}.")
        assert found.target is not None
        return cls(found.columns, found.target, found.classes, list(roles.get("na", ()))), found.notes

    @property
    def features(self) -> list[str]:
        return [feature for column in self.columns for feature in column.features]

    @property
    def numeric(self) -> dict[int, Numeric]:
        """By the index of its feature."""
        return {own.start: column for column, own in self._spans if isinstance(column, Numeric)}

    @property
    def categories(self) -> list[range]:
        """The features of each categorical column."""
        return [own for column, own in self._spans if isinstance(column, Categorical)]

    @property
    def _spans(self) -> list[tuple[Numeric | Categorical, range]]:
        starts = np.cumsum([0, *(len(column.features) for column in self.columns)]).tolist()
        return [(column, range(*ends)) for column, ends in zip(self.columns, pairwise(starts), strict=True)]

    def features_of(self, names: Sequence[str]) -> list[int]:
        """Those of the named columns, of either kind."""
        spans = {column.name: own for column, own in self._spans}
        return list(dict.fromkeys(i for name in names for i in spans[find_column(spans, name, "The model")]))

    def movable(self, names: Sequence[str] | None, how: str = "movable") -> list[int]:
        """The features of the named numeric columns, or of every one."""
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
        """(rows, features) float32. Columns are found by name; others are ignored."""
        return self.encode_noting(read_table(frame))[0]

    def encode_noting(self, table: Table) -> tuple[Tensor, list[str]]:
        if len(table) * len(self.features) > limits.CELLS:
            raise InputError(
                f"{table.source} would give more than the limit of {limits.CELLS:,} feature values. "
                "Use a sample of its rows."
            )
        x, notes, start = np.empty((len(table), len(self.features)), np.float32), list(table.notes), 0
        for column in self.columns:
            end = start + len(column.features)
            x[:, start:end], said = column.encode(table, self.na)
            notes, start = notes + [f"{column.name}: {note}" for note in said], end
        return torch.from_numpy(x), notes

    def labels(self, frame: Table | pd.DataFrame) -> Tensor:
        """(rows,) float32: 0 and 1, and NaN where the label is missing."""
        labels = read_labels(read_table(frame).cells(self.target), self.classes, self.na)
        return torch.from_numpy(labels.astype(np.float32))

    def rows(self, table: Table, *, unlabelled: bool = False) -> Rows:
        """Those with a label, or with `unlabelled` all of them."""
        y = self.labels(table)
        (x, notes), labelled = self.encode_noting(table), ~y.isnan()
        if unlabelled or labelled.all():
            return Rows(x, y, notes)
        return Rows(
            x[labelled], y[labelled], [*notes, f"{int((~labelled).sum()):,} rows without a label left out"]
        )

    def missing_too(self, na: Collection[str]) -> "Preprocessing":
        return replace(self, na=[*self.na, *([na] if isinstance(na, str) else na)])

    def to_json(self) -> dict[str, Any]:
        columns = [{"kind": type(column).__name__.lower(), **asdict(column)} for column in self.columns]
        return {"target": self.target, "classes": self.classes, "na": self.na, "columns": columns}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Preprocessing":
        """Format 1 has neither `na` nor `percent`."""
        kinds: dict[str, Any] = {"numeric": Numeric, "categorical": Categorical}
        columns = [kinds[c["kind"]](**{k: v for k, v in c.items() if k != "kind"}) for c in stored["columns"]]
        return cls(columns, stored["target"], stored["classes"], stored.get("na", []))
