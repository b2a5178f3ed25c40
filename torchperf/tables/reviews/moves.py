"""What people might do to one column, in its own units, and keeping to its legal values."""

import re
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from torchperf.errors import InputError
from torchperf.tables.features.codes import find_codes
from torchperf.tables.io.cells import category_key, fold, spelled

_AMOUNT = re.compile(r"(\+-|-\+|\+/-|±|\+|-|−) ?(\d+\.?\d*|\.\d+) ?(%?)")
_ROUNDING = 1e-9  # so that 10 plus 10% reaches 11
_UNSEEN = 100.0  # added to the effort of a value beyond all that were seen, so that any other comes first


def move_of(column: pd.Series, stated: Any, holds_codes: bool) -> "Move":
    """Parse a `stated` move: an amount such as "+50%", "-2" or "+-10", or "any", or a list of categories.

    A column of numbers that `holds_codes` is one of categories.
    """
    text = f"{stated:+}" if type(stated) in (int, float) else stated if isinstance(stated, str) else None
    is_numeric = pd.api.types.infer_dtype(column) in ("integer", "floating", "mixed-integer-float", "decimal")
    if not column.notna().any():
        raise InputError(f"{column.name!r} is empty, so nobody can move it.")
    if holds_codes or not is_numeric:
        return Switch.of(column, stated)
    if text is not None and fold(text) == "any":
        return Amount(column, "any", np.inf, np.inf)
    if not (match := _AMOUNT.fullmatch((text or "").strip())):
        raise InputError(
            f"The move of {column.name!r} must be a signed amount such as +50%, -2 or +-10, or any; "
            f"not {stated!r}."
        )
    sign, size = match[1], float(match[2]) / (100 if match[3] else 1)
    return Amount(column, match[0], size * (sign != "+"), size * (sign not in "-−"), bool(match[3]))


@dataclass(frozen=True)
class Amount:
    """A move of a number by up to so much. Gaps and codes stay, as do whole numbers and a floor of 0."""

    column: pd.Series
    text: str
    down: float
    up: float
    is_relative: bool = False

    @cached_property
    def origin(self) -> np.ndarray:
        return pd.to_numeric(self.column).to_numpy(float, na_value=np.nan)

    def only(self, way: float) -> "Amount":
        """Copy the move at its full length, but only up if `way` is positive, and otherwise only down."""
        size = max(self.down, self.up)
        return replace(self, down=size if way < 0 else 0.0, up=size if way > 0 else 0.0)

    def options(self, rows: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
        """Draw (options, rows) values: the ends, and others spread over those seen, as trees' splits are."""
        (low, high), seen, ranks = self._ends[:, rows], self._seen, np.arange(len(self._seen))
        first, last = np.interp([low, high], seen, ranks)
        draws = np.arange(count)[:, None] + generator.random((count, len(rows)))
        places = first + (last - first) * draws / count
        values = np.interp(places.round() if self.text == "any" else places, ranks, seen)
        values = np.vstack(
            [values.round() if self._is_whole else values, np.tile(seen[[0, -1], None], len(rows))]
        )
        return np.sort(np.vstack([values.clip(low, high), low, high, self.origin[rows]]), 0)

    def effort(self, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Compute the share of the allowed move that the values take, plus a penalty beyond those seen."""
        origin = self.origin[rows]
        share = np.abs(values - origin) / np.abs(self._ends[:, rows] - origin).max(0).clip(min=1e-300)
        return np.nan_to_num(share) + _UNSEEN * self.is_unseen(rows, values)

    def is_unseen(self, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        return ((values < self._seen[0]) | (values > self._seen[-1])) & (values != self.origin[rows])

    def cells(self, values: np.ndarray) -> Any:
        """Convert values to the type in which the model is to get this column."""
        if isinstance(self.column.iloc[int(self.column.notna().argmax())], Decimal):
            return [Decimal(repr(each)) if each == each else None for each in values.tolist()]
        is_integer = pd.api.types.is_integer_dtype(self.column) and not np.isnan(values).any()
        return values.astype(np.int64) if is_integer else values

    @cached_property
    def _is_amount(self) -> np.ndarray:
        return np.isfinite(self.origin) & ~np.isin(self.origin, find_codes(self.origin))

    @cached_property
    def _seen(self) -> np.ndarray:
        return np.unique(self.origin[self._is_amount])

    @cached_property
    def _is_whole(self) -> bool:
        return bool((self._seen % 1 == 0).all())

    @cached_property
    def _ends(self) -> np.ndarray:
        """The (2, rows) least and greatest value that each row can reach."""
        origin, seen = self.origin, self._seen
        unit = np.abs(origin) if self.is_relative else 1.0
        low, high = origin - self.down * unit, origin + self.up * unit
        if self.text == "any" or (len(seen) == 2 and seen[1] - seen[0] == 1):  # a flag has no third value
            low, high = low.clip(seen[0]), high.clip(None, seen[-1])
        low = low.clip(0) if seen[0] >= 0 else low
        if self._is_whole:
            low, high = np.ceil(low - _ROUNDING), np.floor(high + _ROUNDING)
        return np.where(self._is_amount, [low, high], origin)


@dataclass(frozen=True)
class Switch:
    """A move from one category to some others. Values are places among the column's `categories`."""

    column: pd.Series
    text: str
    origin: np.ndarray  # −1 for a gap
    categories: Any
    allowed: list[int]

    @classmethod
    def of(cls, column: pd.Series, stated: Any) -> "Switch":
        codes, categories = pd.factorize(column)
        keys = [*map(category_key, categories)]
        if isinstance(stated, str):
            stated = [stated] if category_key(stated) in keys else stated.split(",")
        names = [fold(str(each)) for each in (stated if isinstance(stated, list | tuple | set) else [stated])]
        wanted = {*map(category_key, names)}
        if names != ["any"] and not (names and wanted <= {*keys}):
            raise InputError(
                f"{column.name!r} holds categories or text, so its move must be any, or some of "
                f"{', '.join(repr(fold(spelled(each))) for each in categories[:12])}; not "
                f"{', '.join(names)!r}."
            )
        allowed = [index for index, key in enumerate(keys) if key in wanted] or [*range(len(keys))]
        return cls(column, ", ".join(names), codes.astype(float), categories, allowed)

    def options(self, rows: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
        """List the (options, rows) values to try: each row's own category, and every allowed one."""
        return np.vstack([self.origin[rows], np.tile(np.array(self.allowed)[:, None], len(rows))])

    def effort(self, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        return 1.0 * (values != self.origin[rows])

    def is_unseen(self, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.zeros(values.shape, bool)

    def cells(self, values: np.ndarray) -> Any:
        """Convert places among the categories to cells of the column's own type, for the model."""
        examples = np.unique(self.origin, return_index=True)
        return self.column.array.take(examples[1][np.searchsorted(examples[0], values)])


Move = Amount | Switch
