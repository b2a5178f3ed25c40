"""From a table to features and labels, by rules that are fitted once and stored with the model."""

from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchperf.errors import InputError
from torchperf.tables import cells

MOST_CATEGORIES = 50
_SKEWED = 2.0
_YES, _NO = {"1", "yes", "y", "true", "t"}, {"0", "-1", "no", "n", "false", "f"}


@dataclass(frozen=True)
class Numeric:
    """One feature: gaps filled with the median, then a signed log1p if skewed, then standardised."""

    name: str
    median: float
    log: bool
    mean: float
    scale: float

    @classmethod
    def fit(cls, name: str, values: np.ndarray, always_log: bool) -> "Numeric":
        known = values[~np.isnan(values)]
        skew = abs(float(((known - known.mean()) ** 3).mean())) / (float(known.std()) or 1.0) ** 3
        log = always_log or (skew > _SKEWED and len(np.unique(known)) > 2)
        unscaled = cls(name, float(np.median(known)), log, 0.0, 1.0)
        raw = unscaled._transform(values)
        return replace(unscaled, mean=float(raw.mean()), scale=float(raw.std()) or 1.0)

    @property
    def features(self) -> list[str]:
        return [self.name]

    def encode(self, column: pd.Series, decimal: str | None) -> np.ndarray:
        return self._transform(cells.as_numbers(column, decimal))[:, None]

    def _transform(self, values: np.ndarray) -> np.ndarray:
        values = np.where(np.isnan(values), self.median, values)
        return ((np.sign(values) * np.log1p(np.abs(values)) if self.log else values) - self.mean) / self.scale


@dataclass(frozen=True)
class Categorical:
    """One indicator per category. A missing, rare or unseen category sets none of them."""

    name: str
    categories: list[str]

    @property
    def features(self) -> list[str]:
        return [f"{self.name}={category}" for category in self.categories]

    def encode(self, column: pd.Series, decimal: str | None) -> np.ndarray:
        codes = pd.Index(self.categories).get_indexer(pd.Index(cells.as_text(column)))
        return codes[:, None] == np.arange(len(self.categories))


@dataclass(frozen=True)
class Preprocessing:
    columns: list[Numeric | Categorical]
    target: str
    classes: list[str]  # the text of labels 0 and 1

    @classmethod
    def fit(
        cls,
        frame: pd.DataFrame,
        target: str,
        *,
        positive: str | None = None,
        categorical: Collection[str] = (),
        ignore: Collection[str] = (),
        always_log: bool = False,
    ) -> tuple["Preprocessing", list[str]]:
        """The rules for a table, and a line for the user about each thing that they do."""
        target = cells.find_column(frame.columns, target)
        categorical, ignore = (
            {cells.find_column(frame.columns, n) for n in ns} for ns in (categorical, ignore)
        )
        classes = _classes(frame[target], positive)
        notes = [f"{target}: label 1 is {classes[1]!r}, label 0 is {classes[0]!r}"]
        columns, decimal = [], cells.decimal_mark(frame)
        for name in frame.columns.drop([target, *ignore - {target}]):
            column, note = _fit_column(frame[name], decimal, name in categorical, always_log)
            columns += [column] if column else []
            notes += [f"{name}: {note}"] if note else []
        if not columns:
            raise InputError(f"The table has no usable column beside {target!r}.")
        return cls(columns, target, classes), notes

    @property
    def features(self) -> list[str]:
        return [feature for column in self.columns for feature in column.features]

    def movable(self, names: Sequence[str] | None) -> list[int]:
        """The features of the named columns, or of every numeric one."""
        numeric, start = {}, 0
        for column in self.columns:
            if isinstance(column, Numeric):
                numeric[column.name] = start
            start += len(column.features)
        if not numeric:
            raise InputError("The table has no numeric column, so there is nothing that agents could move.")
        for name in names or ():
            if cells.fold(name) not in map(cells.fold, numeric):
                raise InputError(
                    f"{name!r} cannot be movable: the numeric features are {', '.join(map(repr, numeric))}."
                )
        return list(dict.fromkeys(numeric[cells.find_column(numeric, name)] for name in names or numeric))

    def encode(self, frame: pd.DataFrame) -> Tensor:
        """(rows, features) float32. Columns are found by name; others are ignored."""
        frame = frame.rename(columns=str)
        frame = frame[[cells.find_column(frame.columns, column.name) for column in self.columns]]
        if frame.shape[1] != len(self.columns):
            raise InputError(
                f"The table has two columns named {frame.columns[frame.columns.duplicated()][0]!r}."
            )
        decimal = cells.decimal_mark(frame)
        parts = [column.encode(frame.iloc[:, i], decimal) for i, column in enumerate(self.columns)]
        return torch.from_numpy(np.concatenate(parts, axis=1, dtype=np.float32))

    def labels(self, frame: pd.DataFrame) -> Tensor:
        """(rows,) float32: 0 and 1, and NaN where the label is missing."""
        text = _label_text(frame[cells.find_column(frame.columns, self.target)])
        values = text.map({self.classes[0]: 0.0, self.classes[1]: 1.0})
        return torch.tensor(values.to_numpy(dtype=np.float32, na_value=np.nan), device="cpu")

    def to_json(self) -> dict[str, Any]:
        columns = [{"kind": type(column).__name__.lower(), **asdict(column)} for column in self.columns]
        return {"target": self.target, "classes": self.classes, "columns": columns}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Preprocessing":
        kinds: dict[str, Any] = {"numeric": Numeric, "categorical": Categorical}
        columns = [kinds[c["kind"]](**{k: v for k, v in c.items() if k != "kind"}) for c in stored["columns"]]
        return cls(columns, stored["target"], stored["classes"])


def _fit_column(
    column: pd.Series, decimal: str | None, categorical: bool, always_log: bool
) -> tuple[Numeric | Categorical | None, str]:
    name, counts = str(column.name), cells.as_text(column).value_counts()
    missing = len(column) - int(counts.sum())
    if counts.empty or (len(counts) == 1 and not missing):
        return None, "left out, as it is empty or constant"
    if not categorical and cells.looks_like_identifier(column):
        return None, "left out, as it identifies rows"
    if not categorical and cells.numeric_share(column) > 0.5:
        try:
            numeric = Numeric.fit(name, cells.as_numbers(column, decimal), always_log)
        except InputError as error:
            raise InputError(f"{error} If the column holds categories, name it in --categorical.") from None
        done = [f"{missing:,} missing values filled with the median, {numeric.median:g}"] * bool(missing)
        return numeric, "; ".join(
            done + ["skewed, so its logarithm is used"] * (numeric.log and not always_log)
        )
    if not categorical and len(counts) > max(MOST_CATEGORIES, counts.sum() / 2):
        return None, "left out, as it is text that rarely repeats"
    kept = sorted(counts.sort_index().sort_values(ascending=False, kind="stable").index[:MOST_CATEGORIES])
    note = f"categorical, one indicator for each of {len(kept)} categories"
    if len(counts) > len(kept):
        note += f"; {len(counts) - len(kept):,} rarer ones set none"
    if missing:
        note += f"; {missing:,} missing values set none"
    return Categorical(name, kept), note


def _label_text(column: pd.Series) -> pd.Series:
    return cells.as_text(column).str.replace(r"^(-?\d+)[.,]0*$", r"\1", regex=True)


def _classes(column: pd.Series, positive: str | None) -> list[str]:
    """Label 0, then label 1: the one named, else the one that means yes, else the rarer one."""
    counts = _label_text(column).value_counts().sort_index()
    values = [str(value) for value in counts.sort_values(ascending=False, kind="stable").index]
    if len(values) != 2:
        listed = ", ".join(map(repr, values[:6])) + (", ..." if len(values) > 6 else "")
        raise InputError(
            f"The target {column.name!r} must have exactly two classes, but has {len(values)}: {listed}."
        )
    if positive is not None:
        if cells.fold(positive) not in values:
            raise InputError(
                f"--positive is {positive!r}, but the classes are {values[0]!r} and {values[1]!r}."
            )
        return sorted(values, key=lambda value: value == cells.fold(positive))
    return sorted(values, key=lambda value: (value in _YES) - (value in _NO))
