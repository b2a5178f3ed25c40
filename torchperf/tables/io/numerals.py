"""Numbers as people write them: with either decimal mark, grouped thousands, currencies and percent signs."""

from collections.abc import Collection
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa

from torchperf.tables.io.cells import MISSING, NO, YES, Cells, fold, for_column, numbers_among, replaced

# These could be categories, so they are missing only among numbers.
_NO_NUMBER = [
    *("missing", "unknown", "not available", "undefined", "nil", "nat", "\\n", "-nan"),
    *("n.a", "n/d", "n.d.", "k.a."),
    *("#na", "#div/0!", "#value!", "#ref!", "#num!", "#null!", "#name?", "..", "...", "---", "(blank)"),
]
_CODES = "usd|eur|gbp|chf|jpy|cad|aud|inr|sek|nok|dkk|pln|kr\\.?|zł|kč"
_CURRENCY = rf"(?:(?:us|ca|au|nz|hk|[racs])?\$|[€£¥₹₩₽₺₪₫¢]|{_CODES})"
_TIDYING = [
    (r'^(?:="(.*)"|\'(.*))$', r"\1\2"),  # as a spreadsheet protects text
    ("[−–]", "-"),
    (rf"^([-+(]?) ?{_CURRENCY} ?", r"\1"),
    (rf" ?(?:{_CURRENCY}|%)(\)?)$", r"\1"),
    (r"^% ?", ""),
    (r"^\( ?(.*?) ?\)$", r"-\1"),  # an accountant's
    (r"^([\d.,]+)-$", r"-\1"),
    (r"^([-+]) ", r"\1"),
    (r"[ '’](\d{3})\b", r"\1"),
]
_FORMS = {  # by decimal mark; India groups the higher digits in twos
    ".": r"[+-]?(?:(?:\d+|[1-9]\d{0,2}(?:,\d{2,3})*,\d{3})(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?",
    ",": r"[+-]?(?:(?:\d+|[1-9]\d{0,2}(?:\.\d{3})+)(?:,\d*)?|,\d+)(?:e[+-]?\d+)?",
}
_MANY_CELLS = 30  # so many fractions would not all have three digits by chance
_ADVICE = "Correct it, or name it in --na if it means missing"


class Numerals:
    """Parse cells as numbers, perhaps with a `unit`. With `fractions`, 0.25 among percentages is 25%."""

    def __init__(self, cells: Cells, unit: str = "", fractions: bool = False) -> None:
        self._cells, self._unit, self._fractions = cells, unit, fractions

    def share(self, na: Collection[str] = ()) -> float:
        """Compute the share of numbers among the cells not missing or, if greater, their distinct values."""
        if self._cells.is_numeric:
            return 1.0
        present, weights = self._present(na), self._cells.weights
        numbers = present & (self._fits["."] | self._fits[","])
        if not numbers.any():
            return 0.0
        return max(weights[numbers].sum() / weights[present].sum(), numbers.sum() / present.sum())

    def prevail(self, na: Collection[str] = ()) -> bool:
        """Tell whether most cells are numbers, so that this is a column of numbers."""
        return bool(self.share(na) > 0.5)

    @property
    def is_percentage(self) -> bool:
        return not self._cells.is_numeric and bool(self._cells.folded.str.contains("%", regex=False).any())

    @cached_property
    def shown_mark(self) -> str | None:
        """The decimal mark, if the cells settle it: 1,5 does, and 1,500 does not. Most cells decide."""
        if self._cells.is_numeric:
            return None
        point, comma = (self._cells.weights[self._fits[a] & ~self._fits[b]].sum() for a, b in (".,", ",."))
        return None if point == comma == 0 else "." if point >= comma else ","

    @property
    def is_unclear(self) -> bool:
        return not self._cells.is_numeric and bool(self._unclear.any())

    def likely_mark(self, delimiter: str | None) -> str:
        """Guess the decimal mark where every separator is followed by three digits, or refuse to."""
        unclear = self._bare[self._unclear]
        used, other = ".," if "." in unclear.iloc[0] else ",."
        usual = {";": ",", ",": "."}.get(delimiter or ",")
        grouped = not self._bare.str.fullmatch(r"[+-]?\d{4,}").any()
        # Among many fractions, some would be shorter or all would have their three digits.
        has_short = self._bare.str.fullmatch(r"[+-]?\d{1,3}").any()
        if used != usual and grouped and len(unclear) >= _MANY_CELLS and has_short:
            return other
        if used == "." and (usual != "," or not grouped):
            return "."
        if used == "," and (usual, grouped) in ((".", True), (",", False)):
            return usual or "."
        problem = "may be thousands or decimals. Say which with --decimal point or --decimal comma"
        self._cells.refuse(int(self._cells.per_row(self._unclear, False).argmax()), problem)

    def values(self, mark: str, na: Collection[str]) -> np.ndarray:
        cells, na = self._cells, for_column(na, self._cells.name)
        if cells.is_numeric:
            values = np.asarray(cells.distinct, dtype=float)
            values = np.where(self._present(na), values, np.nan) if na and np.isinf(values).any() else values
        else:
            present, text = self._present(na), self._bare
            if text[present].isin(list(YES | NO)).all():  # a column of 0 and 1, saved as words
                text = text.mask(text.isin(list(YES)), "1").mask(text.isin(list(NO - {"-1"})), "0")
            else:
                wrong, other = present & ~self._fits[mark], self._fits["," if mark == "." else "."]
                cells.refuse_any(wrong & ~other, f"is not a number like the rest. {_ADVICE}")
                cells.refuse_any(
                    wrong,
                    f"does not have {mark!r} as its decimal mark. Correct it, or give the right --decimal",
                )
            text = text.str.replace("," if mark == "." else ".", "").str.replace(",", ".").where(present)
            values = pa.array(text, pa.large_string()).cast(pa.float64()).to_numpy(zero_copy_only=False)
        values = np.where(cells.are_among(values, numbers_among(na)), np.nan, values)
        cells.refuse_any(np.abs(values) > 1e100, "is infinite, or nearly. Correct it, or name it in --na")
        return cells.per_row(self._in_one_unit(values) if self.is_percentage else values, np.nan)

    @property
    def common_unit(self) -> str:
        """The word that follows the numbers, if it is always the same."""
        words = self._cells.text(_NO_NUMBER).str.extract(r"^[-+]?[\d.,]*\d ?([^\d\s.,]\D*)$")[0].dropna()
        return str(words.iloc[0]) if words.nunique() == 1 else ""

    def _in_one_unit(self, values: np.ndarray) -> np.ndarray:
        """Convert bare numbers among percentages to percent, if they are about a hundred times smaller."""
        marked, sized = self._cells.folded.str.contains("%", regex=False).to_numpy(bool), np.abs(values) > 0
        if not ((sized & marked).any() and (sized & ~marked).any()):
            return values
        shown, bare = (np.median(np.abs(values[sized & which])) for which in (marked, ~marked))
        are_fractions = bare < shown / 10 or (self._fractions and bare <= 1)
        return np.where(marked, values, (100 * values).round(12)) if are_fractions else values

    def _present(self, na: Collection[str]) -> np.ndarray:
        return ~self._cells.folded.isin(
            [*MISSING, *_NO_NUMBER, *map(fold, for_column(na, self._cells.name))]
        ).to_numpy(dtype=bool)

    @cached_property
    def _bare(self) -> pd.Series:
        """The distinct cells, with numbers stripped to their sign, digits and separators."""
        text = self._cells.folded
        text = text.str.removesuffix(self._unit).str.strip() if self._unit else text
        dressed = (text.str.contains(r"\d") & ~text.str.fullmatch(r"-?[\d.,]+")).to_numpy(dtype=bool)
        tidy = text[dressed]
        for pattern, replacement in _TIDYING if len(tidy) else ():
            tidy = tidy.str.replace(pattern, replacement, regex=True)
        return replaced(text, dressed, tidy.tolist())

    @cached_property
    def _fits(self) -> dict[str, np.ndarray]:
        return {mark: self._bare.str.fullmatch(form).to_numpy(dtype=bool) for mark, form in _FORMS.items()}

    @cached_property
    def _unclear(self) -> np.ndarray:
        return self._bare.str.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}").to_numpy(dtype=bool)
