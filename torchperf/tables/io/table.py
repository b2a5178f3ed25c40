"""A table whose cells have not yet been given a meaning."""

import copy
import csv
import difflib
import io
import re
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np
import pandas as pd

from torchperf.errors import InputError
from torchperf.storage.text import quoted
from torchperf.tables.io import limits
from torchperf.tables.io.cells import UNCOMPUTED, Cells, fold, for_column, loosely, numbers_among
from torchperf.tables.io.numerals import Numerals
from torchperf.tables.io.reading import Reading

_ALIKE = 0.8  # difflib's ratio, from which one name may be a misspelling of another
ValueLabels = Mapping[str, Mapping[Any, str]]


class Table:
    """Hold a table's raw cells, indexed by their rows in the `source`, with `notes` on what was guessed.

    A format that `omits_gaps` may lack a column that is empty. `value_labels` are the words that it gives
    to a column's numbers. They replace those if each has its own: an age with 99 = refused stays numbers.
    `pandas` reads the same rows as pandas itself does, where that differs from the frame.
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
        pandas: Callable[[], pd.DataFrame] | None = None,
    ) -> None:
        limits.check_shape(source, *frame.shape)
        self.value_labels, self._numbered, self._omits_gaps = value_labels or {}, frame, omits_gaps
        for name, words in self.value_labels.items():
            used = frame[name].dropna().unique()
            if len({words[value] for value in used if value in words}) == len(used):
                frame = frame.assign(**{name: frame[name].map(words).astype("category")})
        self.source, self.notes, self.index = source, list(notes), frame.index
        self._frame, self._reading, self._is_workbook = frame, reading, is_workbook
        self._pandas = pandas
        self.ambiguous: list[str] = []  # the names that several different columns had
        self._places: dict[str, int] = {}
        self._name_columns()
        self.names = list(self._places)
        self._cells: dict[str, Cells] = {}
        self._numerals: dict[tuple[str, str], Numerals] = {}

    def __len__(self) -> int:
        return len(self._frame)

    def find(self, wanted: str) -> str:
        """Find the exact name of the column called `wanted`, in any case."""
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
        """Give a column's cells. Formulas with no stored value are refused, unless the column is `unused`."""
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
        """Select some rows as a table, whose numbers are read with the whole one's decimal mark."""
        reading = self._reading
        if self._is_text and not reading.decimal and len(rows) < len(self):
            reading = replace(reading, decimal=self._common_mark)
        part = Table(self._frame.take(rows), self.source, reading, is_workbook=self._is_workbook)
        part._pandas, part.value_labels = lambda: self._by_pandas.take(rows), self.value_labels
        part._numbered = self._numbered.take(rows) if self.value_labels else part._frame
        part.notes = self.notes
        return part

    def as_first_read(self, known: Mapping[str, Collection[str]]) -> "Table":
        """Reread a later table to match the first, given the words that were `known` in each column there.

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
        """Concatenate the parts of one table, each with the constant columns that are `added` to it."""
        first = parts[0]
        if other := next((each for each in parts if {*each.names} != {*first.names}), None):
            raise InputError(
                f"In the folder {source}, {other.source} has other columns than {first.source}. Name a file."
            )

        def stacked(frames: Iterable[pd.DataFrame]) -> pd.DataFrame:
            frames = [each.assign(**own) for each, own in zip(frames, added, strict=True)]
            return pd.concat([each for each in frames if len(each)] or frames, ignore_index=True)

        def by_pandas() -> pd.DataFrame:
            whole = stacked(each._by_pandas for each in parts)
            return whole.assign(**{key: _inferred(whole[key], ".") for key in added[0]})

        frame = stacked(each._frame for each in parts)
        notes = [f"read from {len(parts):,} files", *dict.fromkeys(n for each in parts for n in each.notes)]
        frame.index = pd.RangeIndex(1, len(frame) + 1, name="row")
        return cls(frame, source, first._reading, notes, is_workbook=first._is_workbook, pandas=by_pandas)

    def blanked(self, name: str, rows: np.ndarray) -> "Table":
        """Copy the table, with gaps in the flagged rows of one column."""
        table, name = copy.copy(self), self.find(name)
        table._frame, table._numbered = (frame.copy() for frame in (self._frame, self._numbered))
        for frame in (table._frame, table._numbered):
            frame.isetitem(self._places[name], frame.iloc[:, self._places[name]].mask(rows).array)
        table._cells, table._numerals = {key: own for key, own in self._cells.items() if key != name}, {}
        return table

    def label(self, name: str) -> Hashable:
        """Give pandas' label for a column, which may begin with a space, or be no text."""
        given = self._frame.columns[self._places[name := self.find(name)]]
        return given if str(given).strip() == name else name

    def as_pandas_reads_it(self, names: Sequence[str], na: Collection[str]) -> pd.DataFrame:
        """Give the names, values and types on which a user's own model was trained. `na` are further gaps."""
        names = [name for name in names if self.label(name) in self._by_pandas]
        frame = self._by_pandas[[*map(self.label, names)]].copy()
        for name in names if na or self._is_workbook else ():
            cells = self.cells(name)
            own, gaps = frame[self.label(name)], cells.per_row(cells.is_among(na).to_numpy(bool), False)
            if gaps.any() and self._is_text and not pd.api.types.is_numeric_dtype(own):
                own = _inferred(own.mask(gaps), self._mark(name))  # without those it may be numbers
            frame[self.label(name)] = own.mask(gaps | own.isin(numbers_among(for_column(na, name))))
        return frame

    def as_we_read_it(
        self, names: Sequence[str], na: Collection[str], as_text: Collection[str]
    ) -> pd.DataFrame:
        """Give numbers without their separators and units, and text without the spaces around it."""
        columns: dict[Hashable, Any] = {}
        for name in names:
            cells = self.cells(name)
            values: Any = cells.column.array
            if not (cells.is_declared or name in as_text) and self.numerals(name).prevail(na):
                values = self.numbers(name, na)
                values = (
                    values.astype(np.int64) if ((values % 1 == 0) & (abs(values) < 2**53)).all() else values
                )
            elif self._is_text:
                text = cells.written.str.strip().mask(cells.text(na, ["none"]).isna())
                values = cells.per_row(text.to_numpy(object, na_value=np.nan), np.nan)
            columns[name if self._is_text else self.label(name)] = values
        return pd.DataFrame(columns, self.index)

    def numerals(self, name: str, unit: str = "") -> Numerals:
        if (key := (self.find(name), unit)) not in self._numerals:
            self._numerals[key] = Numerals(self.cells(name), unit, self._is_workbook)
        return self._numerals[key]

    def numbers(self, name: str, na: Collection[str] = (), unit: str = "") -> np.ndarray:
        """Read a column as float64, NaN where missing. Any other cell is refused, with its place."""
        return self.numerals(name, unit).values(self._mark(name, unit), na)

    def _mark(self, name: str, unit: str = "") -> str:
        """Decide a column's decimal mark, and add a note if that is a guess."""
        numerals, reading = self.numerals(name, unit), self._reading
        mark = reading.decimal or numerals.shown_mark
        if mark is None and numerals.is_unclear:
            mark = self._common_mark or numerals.likely_mark(reading.delimiter)
            word, other = ("point", "comma") if mark == "." else ("comma", "point")
            note = (
                f"{self.find(name)}: the decimal mark is taken to be a {word}; if not, give --decimal {other}"
            )
            if self._common_mark is None and note not in self.notes:
                self.notes.append(note)
        return mark or "."

    @cached_property
    def _by_pandas(self) -> pd.DataFrame:
        if self._pandas:
            frame = self._pandas()
        elif self._is_text:
            marks = {}
            for name in (name for name in self.names if self.numerals(name).prevail()):
                with suppress(InputError):  # pandas has no doubts
                    marks[name] = self._mark(name)
            columns = {self.label(n): _inferred(self.cells(n).column, marks.get(n, ".")) for n in self.names}
            frame = pd.DataFrame(columns)
        else:
            frame = self._frame
        if frame.columns.equals(self._frame.columns):  # whose blank and repeated names have been replaced
            frame = frame.iloc[:, [*self._places.values()]].set_axis([*map(self.label, self.names)], axis=1)
        return frame.set_axis(self.index)

    @property
    def _is_text(self) -> bool:
        return self._is_workbook or self._reading.delimiter is not None

    @cached_property
    def _common_mark(self) -> str | None:
        """The decimal mark of the columns that show one, if they agree."""
        columns = (Numerals(self.cells(name, unused=True)) for name in self.names)
        marks = {numerals.shown_mark for numerals in columns if numerals.prevail()} - {None}
        return marks.pop() if len(marks) == 1 else None

    def _name_columns(self) -> None:
        """Name the columns. Of identical duplicates one is kept; others are numbered, as pandas would."""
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


def _inferred(text: pd.Series, decimal: str) -> pd.Series:
    """Give a column of text the type that `pandas.read_csv` would."""
    codes, distinct = pd.factorize(text, use_na_sentinel=False)
    lines = io.StringIO(pd.Series(distinct).to_csv(index=False, header=["cell"], quoting=csv.QUOTE_ALL))
    values = pd.read_csv(lines, decimal=decimal, skip_blank_lines=False, low_memory=False)["cell"]
    return values.take(codes).set_axis(text.index)


def label_in(frame: pd.DataFrame, name: str) -> Hashable:
    """Find a column by a name in which a model may have replaced the spaces and signs."""
    labels = {str(label): label for label in frame.columns}
    plain = {re.sub(r"[\W_]", "", text): label for text, label in labels.items()}
    if name not in labels and len(plain) == len(labels) and (key := re.sub(r"[\W_]", "", name)) in plain:
        return plain[key]
    return labels[find_column(labels, str(name))]


def find_column(names: Iterable[str], wanted: str, source: str = "The table") -> str:
    """Find a column's name, ignoring case, spaces and underscores unless they tell two columns apart."""
    known = list(names)
    for form in (str, fold, loosely):
        key = form(wanted)
        if len(matches := {name for name in known if form(name) == key}) == 1:
            return matches.pop()
    near = difflib.get_close_matches(wanted, known, 1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    raise InputError(
        f"{source} has no column {wanted!r}.{hint} Its columns are {quoted(known, 30)}."
        + ("" if near else " If those are not its names, give the right --header-row or --encoding.")
    )
