"""A table whose cells have not yet been given a meaning."""

import difflib
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np
import pandas as pd

from torchperf.errors import InputError
from torchperf.tables.io import limits
from torchperf.tables.io.cells import UNCOMPUTED, Cells, fold, loosely
from torchperf.tables.io.numerals import Numerals
from torchperf.tables.io.reading import Reading

_ALIKE = 0.8  # difflib's ratio, from which one name may be a misspelling of another
ValueLabels = Mapping[str, Mapping[Any, str]]


class Table:
    """`notes` say what reading it left out or guessed. Its index places each row in the `source`.

    A format that `omits_gaps` may lack a column that is empty. `value_labels` are the words that it gives
    to a column's numbers. They replace those if each has its own: an age with 99 = refused stays numbers.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        source: str,
        reading: Reading,
        notes: Sequence[str] = (),
        *,
        is_workbook: bool = False,
        omits_gaps: bool = False,
        value_labels: ValueLabels | None = None,
    ) -> None:
        limits.check_shape(source, *frame.shape)
        self.value_labels, self._numbered, self._omits_gaps = value_labels or {}, frame, omits_gaps
        for name, words in self.value_labels.items():
            used = frame[name].dropna().unique()
            if len({words[value] for value in used if value in words}) == len(used):
                frame = frame.assign(**{name: frame[name].map(words)})
        self.source, self.notes, self.index = source, list(notes), frame.index
        self._frame, self._reading, self._is_workbook = frame, reading, is_workbook
        self.ambiguous: list[str] = []  # the names that several different columns had
        self._places: dict[str, int] = {}
        self._name_columns()
        self.names = list(self._places)
        self._cells: dict[str, Cells] = {}
        self._numerals: dict[tuple[str, str], Numerals] = {}

    def __len__(self) -> int:
        return len(self._frame)

    def find(self, wanted: str) -> str:
        """The name of the column called `wanted`, in any case."""
        return wanted if wanted in self._places else find_column(self.names, wanted, self.source)

    def check_single(self, wanted: str) -> None:
        if (name := self.find(wanted)) in self.ambiguous:
            raise InputError(
                f"{self.source} has more than one column named {name!r}, and they differ. Rename one of them."
            )

    def has(self, wanted: str) -> bool:
        try:
            return bool(find_column(self.names, wanted))
        except InputError:
            return False

    def cells(self, name: str, *, unused: bool = False) -> Cells:
        """Formulas that were never worked out are refused, unless the column is `unused`."""
        if (name := self.find(name)) not in self._cells:
            self._cells[name] = Cells(self._frame.iloc[:, self._places[name]].rename(name))
        cells = self._cells[name]
        if self._is_workbook and not unused and (lacking := cells.column == UNCOMPUTED).any():
            raise InputError(
                f"Column {name!r}, row {lacking.idxmax()}, holds a formula with no stored value, or only a 0 "
                f"in its place. Open {self.source} in Excel or LibreOffice, work it out, and save it."
            )
        return cells

    def take(self, rows: np.ndarray) -> "Table":
        """Some of its rows, whose numbers are read as those of the whole are."""
        reading = self._reading
        if self._is_text and not reading.decimal and len(rows) < len(self):
            reading = replace(reading, decimal=self._common_mark)
        part = Table(self._frame.take(rows), self.source, reading, is_workbook=self._is_workbook)
        part.notes = self.notes
        return part

    def as_first_read(self, known: Mapping[str, Collection[str]]) -> "Table":
        """For a later table, given the words that were `known` in each column of the first.

        A value label counts where it is one of those, and otherwise the number does.
        """
        own = {self.find(name): words for name, words in known.items() if self.has(name)}
        lacking, others = [name for name in known if not self.has(name)], {*self.names} - {*own}
        is_renamed = any(difflib.get_close_matches(name, others, cutoff=_ALIKE) for name in lacking)
        lacking = lacking if self._omits_gaps and len(lacking) <= len(own) and not is_renamed else []
        if not (lacking or self.value_labels):
            return self
        columns: dict[str, Any] = dict.fromkeys(lacking, np.nan)
        for name in own.keys() & self.value_labels.keys():
            words = {
                value: word for value, word in self.value_labels[name].items() if fold(word) in own[name]
            }
            numbers = self._numbered[name]
            columns[name] = numbers.map(words).astype(object).fillna(numbers) if words else numbers
        notes = [*self.notes, *(f"{name}: no row has this key, so it is read as gaps" for name in lacking)]
        return Table(self._frame.assign(**columns), self.source, self._reading, notes)

    @classmethod
    def joined(cls, source: str, parts: Sequence["Table"], added: Sequence[Mapping[str, str]]) -> "Table":
        """The parts of one table, each with the constant columns that are `added` to it."""
        first = parts[0]
        if other := next((each for each in parts if {*each.names} != {*first.names}), None):
            raise InputError(
                f"In the folder {source}, {other.source} has other columns than {first.source}. Name a file."
            )
        frames = [each._frame.assign(**own) for each, own in zip(parts, added, strict=True)]
        frame = pd.concat([each for each in frames if len(each)] or frames, ignore_index=True)
        notes = [f"read from {len(parts):,} files", *dict.fromkeys(n for each in parts for n in each.notes)]
        frame.index = pd.RangeIndex(1, len(frame) + 1, name="row")
        return cls(frame, source, first._reading, notes, is_workbook=first._is_workbook)

    def label(self, name: str) -> Hashable:
        """What a column is called in `typed`: as in a user's own data frame, unless several were."""
        given = self._frame.columns[self._places[name := self.find(name)]]
        return given if str(given).strip() == name else name

    def typed(self, without: Collection[str], na: Collection[str], as_text: Collection[str]) -> pd.DataFrame:
        """For a model of the user's own. Cells from text files and workbooks are given a type."""
        columns: dict[Hashable, Any] = {}
        left_out, texts = ({*map(self.find, names)} for names in (without, as_text))
        for name in (name for name in self.names if name not in left_out):
            if not self._is_text:
                values: Any = self._frame.iloc[:, self._places[name]].array
            elif name not in texts and self.numerals(name).share(na) > 0.5:
                values = self.numbers(name, na)
                values = (
                    values.astype(np.int64) if ((values % 1 == 0) & (abs(values) < 2**53)).all() else values
                )
            else:
                cells = self.cells(name)
                values = cells.per_row(
                    cells.written.mask(cells.text(na, ["none"]).isna()).to_numpy(object, na_value=np.nan),
                    np.nan,
                )
            columns[self.label(name)] = values
        return pd.DataFrame(columns, self.index)

    def numerals(self, name: str, unit: str = "") -> Numerals:
        if (key := (self.find(name), unit)) not in self._numerals:
            self._numerals[key] = Numerals(self.cells(name), unit, self._is_workbook)
        return self._numerals[key]

    def numbers(self, name: str, na: Collection[str] = (), unit: str = "") -> np.ndarray:
        """float64 values, NaN where missing. Anything else is refused, with its place."""
        numerals, reading = self.numerals(name, unit), self._reading
        mark = reading.decimal or numerals.shown_mark
        if mark is None and numerals.is_unclear:
            mark = self._common_mark or numerals.likely_mark(reading.delimiter)
            word, other = ("point", "comma") if mark == "." else ("comma", "point")
            note = (
                f"{self.find(name)}: the decimal mark is taken to be a {word}; if not, give --decimal {other}"
            )
            self.notes += [note] * (self._common_mark is None and note not in self.notes)
        return numerals.values(mark or ".", na)

    @property
    def _is_text(self) -> bool:
        return self._is_workbook or self._reading.delimiter is not None

    @cached_property
    def _common_mark(self) -> str | None:
        """The decimal mark of the columns that show one, if they agree."""
        columns = (Numerals(self.cells(name, unused=True)) for name in self.names)
        marks = {numerals.shown_mark for numerals in columns if numerals.share() > 0.5} - {None}
        return marks.pop() if len(marks) == 1 else None

    def _name_columns(self) -> None:
        """Of identical twins one is kept. Others are numbered, as pandas would."""
        given = [str(name).strip() or f"Unnamed: {index}" for index, name in enumerate(self._frame.columns)]
        for place, name in enumerate(given):
            if name not in self._places:
                self._places[name] = place
            elif self._frame.iloc[:, place].equals(self._frame.iloc[:, self._places[name]]):
                self.notes.append(f"{name}: two identical columns have this name, and one is kept")
            else:
                numbered = (f"{name}.{number}" for number in count(1))
                new = next(each for each in numbered if each not in self._places and each not in given)
                self._places[new] = place
                self.ambiguous.append(name)
                self.notes.append(f"{name}: another column has the same name, and is called {new!r} here")


def find_column(names: Iterable[str], wanted: str, source: str = "The table") -> str:
    """Case, and spaces for underscores, do not matter unless they tell two columns apart."""
    known = list(names)
    for form in (str, fold, loosely):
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
