"""What a user can say about a table's columns."""

from collections.abc import Sequence
from dataclasses import dataclass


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
    wants: str | None = None  # low, high, or a class
