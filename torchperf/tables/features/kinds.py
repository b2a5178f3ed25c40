"""Telling what a column is: numbers, categories, or nothing that a model should see."""

import re
from collections.abc import Collection, Sequence
from typing import Literal

import numpy as np
import pandas as pd

from torchperf.errors import InputError
from torchperf.tables.features.anonymity import could_be_people, shared
from torchperf.tables.features.dates import holds_dates
from torchperf.tables.io import limits
from torchperf.tables.io.table import Table

Kind = Literal[
    "numeric", "categorical", "target", "identifier", "date", "text", "constant", "ignored", "group"
]

MOST_CATEGORIES = 50  # that get an indicator
LEFT_OUT = {
    "identifier": "it identifies rows; name it in --numeric or --categorical if it does not",
    "date": "it holds dates",
    "text": "it is text that rarely repeats",
    "constant": "it is empty or constant",
    "group": "it only groups people in the report",
}
_UNNAMED = re.compile(r"Unnamed: 0(\.\d+)?|__index_level_\d+__")
_INDEX = re.compile(f"{_UNNAMED.pattern}|(?i:id|uuid|guid)")
_ID = re.compile(
    r"(^|[\W_])(?i:id|uuid|guid|identifier)($|[\W_\d])|[a-z](Id|ID)$|^(?i:(user|customer|client|loan|row)id)$"
)
_SERIAL = re.compile(
    r"(^|[\W_])(?i:index|idx|key|row|no|nr|num|number|ref|reference|code|#)\.?$|[a-z](No|Number|Key)$"
)
_MASK = r"\d+(x{2,}|\*+|#+)"  # as in a postcode whose last digits are hidden
_NEARLY_ALL = 0.9


def kind_of(table: Table, name: str, na: Collection[str]) -> Kind:
    cells = table.cells(name)
    if len(cells.distinct) < 1000:
        counts = cells.counts(cells.text(na, cells.signs))
        if counts.empty or (len(counts) == 1 and counts.sum() == len(table)):
            return "constant"
    numeric, distinct = table.numerals(name).prevail(na), len(cells.distinct)
    is_varied = distinct > min(MOST_CATEGORIES, len(table) / 2)
    if _INDEX.fullmatch(name) or (
        _ID.search(name) and (is_varied or could_be_people(pd.Series(cells.codes)))
    ):
        return "identifier"
    if holds_dates(cells, na, numeric) and not (numeric and cells.is_declared):
        return "date"
    if numeric and not cells.is_declared:
        return "identifier" if _numbers_rows(table, name) else "numeric"
    if not cells.is_declared:
        _refuse_quantities(table, name, na)
    text = cells.text(na).dropna()
    rarely_repeats = text.nunique() > max(MOST_CATEGORIES, cells.weights[text.index].sum() / 2)
    return "text" if rarely_repeats else "categorical"


def is_named_like_a_key(name: str) -> bool:
    return bool(_INDEX.fullmatch(name) or _ID.search(name))


def is_unnamed_index(name: str) -> bool:
    return bool(_UNNAMED.fullmatch(name))


def person_codes(table: Table, column: str) -> np.ndarray:
    """Number the rows by their ID. A row without one is a person of its own."""
    cells = table.cells(column, unused=True)
    codes = cells.codes if cells.is_numeric else cells.per_row(pd.factorize(cells.text())[0], -1)
    return np.where(codes < 0, len(table) + np.arange(len(table)), codes)


def people_in(table: Table, key: str | None = None) -> list[np.ndarray]:
    """Number the rows by person, once for `key` and for each column named like an ID that could be people."""
    named = [person_codes(table, name) for name in table.names if is_named_like_a_key(name)]
    stated = [person_codes(table, key)] if key and table.has(key) else []
    return stated + [codes for codes in named if could_be_people(pd.Series(codes))]


def categories_of(
    table: Table, name: str, na: Collection[str], people: Sequence[np.ndarray], is_stated: bool
) -> tuple[list[str], int, int]:
    """List alphabetically the commonest k-anonymous categories, and count the rows with another, or none."""
    cells = table.cells(name)
    counts = cells.counts(cells.text(na, cells.signs))
    if len(counts) > limits.CATEGORIES:
        raise InputError(
            f"Column {name!r} has {len(counts):,} categories, more than the limit of {limits.CATEGORIES:,}. "
            "Group them, or name the column in --ignore."
        )
    common = shared(cells.row_by_row(cells.text(na, cells.signs)), people, are_groups=is_stated)
    kept = counts[counts.index.isin(common)].iloc[:MOST_CATEGORIES]
    return sorted(kept.index), int(counts.sum() - kept.sum()), len(table) - int(counts.sum())


def _numbers_rows(table: Table, name: str) -> bool:
    """Detect a row number: whole numbers, nearly all different, without gaps or named like a serial."""
    cells = table.cells(name)
    if len(cells.distinct) < _NEARLY_ALL * len(table) or len(table) <= 20:
        return False
    if not cells.is_numeric and not cells.folded.str.fullmatch(r"(\d+(\.0)?)?").all():
        return False
    values = np.unique(table.numbers(name))
    values = values[~np.isnan(values)]
    serial = _SERIAL.search(name) or name.startswith("Unnamed: ") or np.ptp(values) == len(values) - 1
    return bool(serial and (values == values.round()).all())


def _refuse_quantities(table: Table, name: str, na: Collection[str]) -> None:
    """Refuse many different numbers that would become categories because of a unit or words among them."""
    cells = table.cells(name)
    text = cells.text(na)
    measured = text.str.fullmatch(r"[<>~+-]?\d[\d.,]* ?[^\d\s]{0,12}").fillna(False)
    measured &= ~text.str.fullmatch(_MASK).fillna(False)
    if (
        measured.sum() > max(20, text.count() / 2)
        and text[measured].str.replace(r"[\d., ]", "", regex=True).nunique() <= 4
    ):
        worded = measured & ~text.str.fullmatch(r"[+-]?[\d.,]*").fillna(False)
        same = table.numerals(name).common_unit and worded.sum() == text.count()
        advice = "Name the column in --numeric to read them so" if same else "Write them all in one unit"
        cells.refuse_any(worded, f"is a number with a unit. {advice}. If they are codes, use --categorical")
