"""What a user can say about a table's columns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Roles:
    positive: str | Sequence[str] | None = None  # the class, or the classes, of label 1
    categorical: Sequence[str] = ()
    numeric: Sequence[str] = ()
    ignore: Sequence[str] = ()
    na: Sequence[str] = ()
    code: Sequence[str] = ()  # special codes among numbers, beside those that are recognised
    pending: Sequence[str] = ()  # the classes that mean "no outcome yet"
    group: Sequence[str] = ()  # columns that only the report uses
    id: str | None = None  # the column that says whose each row is
    wants: str | None = None  # low, high, or a class

    @classmethod
    def taken_from(cls, options: dict[str, Any]) -> "Roles":
        """Remove the keys that list columns or values from the options. One name may stand for a list."""
        names = ("positive", "categorical", "numeric", "ignore", "na", "code", "pending")
        lists: dict[str, Any] = {}
        for name in names:
            if (given := options.pop(name, None)) is not None:
                lists[name] = [*map(str, given if isinstance(given, list | tuple) else [given])]
        return cls(**lists)
