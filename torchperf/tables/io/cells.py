"""The cells of one column, as text. Each distinct value is looked at only once."""

import re
import unicodedata
from collections.abc import Collection
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from torchperf.errors import InputError

MISSING = ["", "na", "n/a", "n.a.", "nan", "null", "none", "#n/a", "<na>", "?", "-", "--", ".", "–", "—"]
YES = {"1", "yes", "y", "true", "t", "ja", "oui", "wahr"}
NO = {"0", "-1", "no", "n", "false", "f", "nein", "non", "falsch"}
UNCOMPUTED = "\0formula"  # stands for a workbook's formula whose value was never stored
TEXT = pd.StringDtype("pyarrow")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))


def fold(text: str) -> str:
    """Normalise text's case, spacing and Unicode form, for comparing names, labels and categories."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_INVISIBLE)
    return " ".join(text.lower().split())


def spelled(value: Any) -> str:
    """Convert a value to text. A number never comes out as 1.234, which could also be thousands."""
    if isinstance(value, bytes):  # text that a file did not mark as such, unless it is no text at all
        return text if "\ufffd" not in (text := value.decode(errors="replace")) else str(value)
    if not isinstance(value, float):
        return str(value)
    text = f"{value:.0f}" if value.is_integer() and abs(value) < 1e16 else repr(float(value))
    return text + "0" if re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text) else text


class Cells:
    """Factorise a column: row i holds distinct value `codes[i]`, or nothing if that is -1."""

    def __init__(self, column: pd.Series) -> None:
        self.column, self.name = column, str(column.name)
        self.is_numeric = pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)
        self.is_declared = isinstance(column.dtype, pd.CategoricalDtype)  # by its file, to hold categories
        try:
            self.codes, self.distinct = pd.factorize(column)
        except TypeError:  # lists, and other values that cannot be hashed
            self.codes, self.distinct = pd.factorize(column.map(str, na_action="ignore"))
        self.codes = self.codes.astype(np.int32)
        self.weights = np.bincount(self.codes + 1, minlength=len(self.distinct) + 1)[1:]

    @cached_property
    def written(self) -> pd.Series:
        """The distinct values as they were written."""
        if isinstance(self.distinct.dtype, pd.StringDtype):
            return pd.Series(self.distinct, dtype=TEXT)
        return pd.Series([spelled(value) for value in self.distinct], dtype=TEXT)

    @cached_property
    def folded(self) -> pd.Series:
        """The distinct values in the form in which they are compared."""
        unfolded = ~self.written.str.fullmatch(r"[0-9a-z.,_+-]*").to_numpy(dtype=bool)
        return replaced(self.written, unfolded, [fold(value) for value in self.written[unfolded].tolist()])

    def text(self, na: Collection[str] = (), kept: Collection[str] = ()) -> pd.Series:
        """Give the normalised values, with NA for every spelling of a missing one that is not `kept`."""
        return self.folded.mask(
            self.folded.isin([each for each in MISSING if each not in kept]) | self.is_among(na)
        )

    def is_among(self, spellings: Collection[str]) -> pd.Series:
        """Flag the distinct values that are among those which a flag such as --na names."""
        spellings = for_column(spellings, self.name)
        found, numbers = self.folded.isin([*map(fold, spellings)]), [*map(spelled, numbers_among(spellings))]
        return found | canonical(self.folded).isin(numbers) if numbers else found

    def are_among(self, values: np.ndarray, numbers: Collection[float]) -> np.ndarray:
        """Flag the `values` that are among these numbers, though either may have been rounded to float32."""
        is_single = str(self.column.dtype).lower().startswith("float32")
        loose = [number for number in numbers if is_single or number % 1]
        with np.errstate(over="ignore"):
            return np.isin(values, [*numbers]) | np.isin(
                values.astype(np.float32), np.array(loose, np.float32)
            )

    @property
    def signs(self) -> list[str]:
        """The dashes that are values and not gaps, as they are in a column that has a plus."""
        return ["-", "--", "–"] if self.folded.isin(["+", "++"]).any() else []

    def counts(self, text: pd.Series) -> pd.Series:
        """Count the rows that hold each value of `text`, from the commonest down, and then alphabetically."""
        return pd.Series(self.weights).groupby(text).sum().sort_values(ascending=False, kind="stable")

    def per_row(self, values: np.ndarray, absent: Any) -> np.ndarray:
        """Expand one value for each distinct cell to one for each row, with `absent` for empty cells."""
        return np.append(values, absent)[self.codes]

    def row_by_row(self, text: pd.Series) -> pd.Series:
        """Expand one text for each distinct cell to one for each row, with NA for empty cells."""
        return pd.Series(text.array.take(self.codes, allow_fill=True))

    def refuse_any(self, wrong: pd.Series | np.ndarray, problem: str) -> None:
        """Refuse the first row whose distinct value is flagged in `wrong`, if there is one."""
        if wrong.any():
            self.refuse(int(self.per_row(np.asarray(wrong, dtype=bool), False).argmax()), problem)

    def refuse(self, position: int, problem: str) -> NoReturn:
        index, value = self.column.index, str(self.column.iloc[position])
        place = "line" if index.name == "line" else "row"
        raise InputError(f"Column {self.name!r}, {place} {index[position]}: {value[:60]!r} {problem}.")


def loosely(name: str) -> str:
    """Normalise a column's name for comparison, ignoring case, spaces and underscores."""
    return "".join(fold(name).replace("_", " ").split())


def for_column(spellings: Collection[str], name: str) -> list[str]:
    """List the spellings for a column: all of them, and the VALUE of each COLUMN=VALUE that names it."""
    pairs = (each.rpartition("=") for each in spellings)
    return [*spellings, *(value for column, _, value in pairs if column and loosely(column) == loosely(name))]


def numbers_among(spellings: Collection[str]) -> list[float]:
    """Parse those spellings that are numbers, so that -9 also finds -9.0."""
    texts = (fold(spelling).replace(",", ".").replace("−", "-") for spelling in spellings)
    return [float(text) for text in texts if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", text)]


def replaced(text: pd.Series, which: np.ndarray, values: list[str]) -> pd.Series:
    if not values:
        return text
    cells = text.to_numpy(dtype=object)
    cells[which] = values
    return pd.Series(cells, dtype=TEXT)


def canonical(text: pd.Series) -> pd.Series:
    """Strip a zero fraction from whole numbers, since a program that knows only floats saves 2 as 2.0."""
    return text.str.replace(r"^(-?\d+)[.,]0*$", r"\1", regex=True)


def category_key(value: Any) -> str:
    """Normalise a category, so that it is the same whatever type a program gave it: "01", 1, 1.0 or True."""
    text = fold(spelled(value))
    return re.sub(r"^0+(?=\d)|(?<=\d)\.0*$", "", {"true": "1", "false": "0"}.get(text, text))


def with_synonyms(known: list[str]) -> dict[str, int]:
    """Index the known values and, if they are a yes and a no, the other words for those too."""
    places = {value: index for index, value in enumerate(known)}
    yes, no = ([value for value in known if value in words] for words in (YES, NO))
    if len(known) == 2 and len(yes) == len(no) == 1:
        places |= dict.fromkeys(YES, places[yes[0]]) | dict.fromkeys(NO - {"-1"}, places[no[0]])
    return places
