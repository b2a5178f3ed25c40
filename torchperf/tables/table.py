"""A table whose cells have not yet been given a meaning."""

import difflib
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from torchperf.errors import InputError
from torchperf.tables import limits
from torchperf.tables.cells import Cells, fold
from torchperf.tables.numerals import Numerals
from torchperf.tables.reading import Reading


class Table:
    """`notes` say what reading it left out or guessed. Its index places each row in the `source`."""

    def __init__(self, frame: pd.DataFrame, source: str, reading: Reading, notes: Sequence[str] = ()) -> None:
        limits.check_shape(source, *frame.shape)
        self.names = [str(name).strip() or f"Unnamed: {index}" for index, name in enumerate(frame.columns)]
        self.source, self.notes, self.index = source, list(notes), frame.index
        self._frame, self._reading = frame, reading
        self._places = {name: place for place, name in enumerate(self.names)}
        self._repeated = [name for name, count in Counter(self.names).items() if count > 1]
        self._cells: dict[str, Cells] = {}
        self._numerals: dict[str, Numerals] = {}

    def __len__(self) -> int:
        return len(self._frame)

    def find(self, wanted: str) -> str:
        """The name of the column called `wanted`, in any case."""
        name = wanted if wanted in self._places else find_column(self.names, wanted, self.source)
        if name in self._repeated:
            raise InputError(f"{self.source} has more than one column named {name!r}. Rename one of them.")
        return name

    def has(self, wanted: str) -> bool:
        try:
            return bool(find_column(self.names, wanted))
        except InputError:
            return False

    def cells(self, name: str) -> Cells:
        if (name := self.find(name)) not in self._cells:
            self._cells[name] = Cells(self._frame.iloc[:, self._places[name]].rename(name))
        return self._cells[name]

    def numerals(self, name: str) -> Numerals:
        if (name := self.find(name)) not in self._numerals:
            self._numerals[name] = Numerals(self.cells(name))
        return self._numerals[name]

    def numbers(self, name: str, na: Collection[str] = ()) -> np.ndarray:
        """float64 values, NaN where missing. Anything else is refused, with its place."""
        numerals, reading = self.numerals(name), self._reading
        mark = reading.decimal or numerals.shown_mark
        if mark is None and numerals.is_unclear:
            mark = self._common_mark or numerals.likely_mark(reading.delimiter)
        return numerals.values(mark or ".", na)

    @cached_property
    def _common_mark(self) -> str | None:
        """The decimal mark of the columns that show one, if they agree."""
        columns = (self.numerals(name) for name in self.names if name not in self._repeated)
        marks = {numerals.shown_mark for numerals in columns if numerals.share() > 0.5} - {None}
        return marks.pop() if len(marks) == 1 else None


def find_column(names: Iterable[str], wanted: str, source: str = "The table") -> str:
    """Case, and spaces for underscores, do not matter unless they tell two columns apart."""
    known = list(names)
    for form in (str, fold, lambda name: "".join(fold(name).replace("_", " ").split())):
        key = form(wanted)
        if len(matches := {name for name in known if form(name) == key}) == 1:
            return matches.pop()
    near = difflib.get_close_matches(wanted, known, 1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    listed = ", ".join(map(repr, known[:30])) + (", ..." if len(known) > 30 else "")
    raise InputError(
        f"{source} has no column {wanted!r}.{hint} Its columns are {listed}."
        + ("" if near else " If those are not its names, give the right --header-row or --encoding.")
    )
