"""What the cells of one column mean: missing, numbers or text."""

import difflib
import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd

from torchperf.errors import InputError

_MISSING = ["", "na", "n/a", "n.a.", "nan", "null", "none", "#n/a", "<na>", "?", "-", "--", ".", "–", "—"]
_DECORATION = r"[$€£¥%\s'’]"
_POINT = r"[+-]?(?:(?:\d+|[1-9]\d{0,2}(?:,\d{3})+)(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?"
_COMMA = r"[+-]?(?:(?:\d+|[1-9]\d{0,2}(?:\.\d{3})+)(?:,\d*)?|,\d+)(?:e[+-]?\d+)?"


def fold(text: str) -> str:
    """The form in which names, labels and categories are compared."""
    return " ".join(unicodedata.normalize("NFKC", text).lower().split())


def find_column(names: Iterable[object], wanted: str) -> str:
    """The column called `wanted`, in any case."""
    known = [str(name) for name in names]
    matches = [wanted] if wanted in known else [name for name in known if fold(name) == fold(wanted)]
    if len(matches) == 1:
        return matches[0]
    near = difflib.get_close_matches(wanted, known, 1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    listed = ", ".join(map(repr, known[:30])) + (", ..." if len(known) > 30 else "")
    raise InputError(f"The table has no column {wanted!r}.{hint} Its columns are {listed}.")


def as_text(column: pd.Series) -> pd.Series:
    """Folded text, with NA for every spelling of a missing value."""
    codes, values = pd.factorize(column)
    folded = [fold(f"{v:.15g}" if isinstance(v, float) else str(v)) for v in values]
    lookup = np.array([None if text in _MISSING else text for text in folded] + [None], dtype=object)
    return pd.Series(lookup[codes], index=column.index, name=column.name, dtype="string")


def numeric_share(column: pd.Series) -> float:
    """The share of the cells that are not missing which read as numbers."""
    if _is_numeric(column):
        return 1.0
    text = _bare(column).dropna()
    return float((text.str.fullmatch(_POINT) | text.str.fullmatch(_COMMA)).mean()) if len(text) else 1.0


def decimal_mark(frame: pd.DataFrame) -> str | None:
    """The point or the comma, if the table's first rows settle it: 1,5 does, 1,500 does not."""
    marks = set()
    for _, column in frame.head(5000).items():
        if not _is_numeric(column) and numeric_share(column) > 0.5:
            marks |= _marks(_bare(column).dropna())
    return marks.pop() if len(marks) == 1 else None


def as_numbers(column: pd.Series, decimal: str | None) -> np.ndarray:
    """float64 values, NaN where missing. Anything else is refused, with its place."""
    if _is_numeric(column):
        values = column.to_numpy(dtype=float, na_value=np.nan)
    else:
        text = _bare(column)
        own = _marks(text.dropna())
        mark = own.pop() if len(own) == 1 else decimal
        if mark is None and not own:
            unclear = text.str.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}")
            _refuse(column, unclear, "may be thousands or decimals; save it without thousands separators")
        wrong = ~text.str.fullmatch(_COMMA if mark == "," else _POINT) & text.notna()
        _refuse(column, wrong, "is not a number like the rest; correct it, or leave it empty")
        text = text.str.replace(".", "").str.replace(",", ".") if mark == "," else text.str.replace(",", "")
        values = text.fillna("nan").to_numpy(dtype=object).astype(float)
    _refuse(column, pd.Series(np.isinf(values)), "is infinite; correct it, or leave it empty")
    return values


def _is_numeric(column: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)


def _bare(column: pd.Series) -> pd.Series:
    """Text without currency and percent signs, and with an accountant's (5) as -5."""
    text = as_text(column).str.replace(_DECORATION, "", regex=True).str.replace("−", "-")
    return text.str.replace(r"^\((.*)\)$", r"-\1", regex=True)


def _marks(text: pd.Series) -> set[str]:
    point, comma = text.str.fullmatch(_POINT), text.str.fullmatch(_COMMA)
    return {mark for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()}


def _refuse(column: pd.Series, wrong: pd.Series, problem: str) -> None:
    flags = wrong.fillna(False).to_numpy(dtype=bool)
    if flags.any():
        at = int(flags.argmax())
        place = "line" if column.index.name == "line" else "row"
        raise InputError(
            f"Column {column.name!r}, {place} {column.index[at]}: {str(column.iloc[at])!r} {problem}."
        )


def looks_like_identifier(column: pd.Series) -> bool:
    """A row number or a key: it would let a model memorise rows, and means nothing next week."""
    name = str(column.name)
    if re.fullmatch(r"Unnamed: 0(\.\d+)?", name):
        return True
    if re.search(r"(^|[\W_])(?i:id|uuid)$|[a-z](Id|ID)$", name) and column.nunique() > len(column) / 2:
        return True
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    return bool(len(numbers) > 20 and numbers[0] in (0, 1) and (np.diff(numbers) == 1).all())
