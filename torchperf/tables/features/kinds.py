"""Telling what a column is: numbers, categories, or nothing that a model should see."""

import re
from collections.abc import Collection
from typing import Literal

import numpy as np

from torchperf.errors import InputError
from torchperf.tables.io import limits
from torchperf.tables.io.cells import canonical, spelled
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
_INDEX = re.compile(r"Unnamed: 0(\.\d+)?|__index_level_\d+__|(?i:id|uuid|guid)")
_ID = re.compile(
    r"(^|[\W_])(?i:id|uuid|guid|identifier)($|[\W_\d])|[a-z](Id|ID)$|^(?i:(user|customer|client|loan|row)id)$"
)
_SERIAL = re.compile(
    r"(^|[\W_])(?i:index|idx|key|row|no|nr|num|number|ref|reference|code|#)\.?$|[a-z](No|Number|Key)$"
)
_MONTH = (
    r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec|mär|mai|okt|dez|fév|avr|jui|aoû|déc|ene|abr|ago|dic)"
    r"[a-zéû]{0,6}\.?"
)
_YEAR = r"(19|20)\d\d"
_DATE = (
    r"(\d{4}[-/.]\d{1,2}[-/.]\d{1,2}|\d{1,2}[-/.]\d{1,2}[-/.](\d\d){1,2}"
    r"|\d{1,2}[- ][a-z]{3,9}[- ]\d{2,4}|[a-z]{3,9} \d{1,2},? \d{4})([ t]\d.*)?"
    rf"|(\d\d?)?{_MONTH}[-/ ']{{0,2}}(\d\d){{1,2}}|\d{{1,4}}[-/ ]?{_MONTH}"
    rf"|{_YEAR}[-/m](0?[1-9]|1[0-2])|(0?[1-9]|1[0-2])[-/]{_YEAR}|{_YEAR}[- ]?q[1-4]|q[1-4][-/ ]{_YEAR}"
)
_MM, _DD = r"(0[1-9]|1[0-2])", r"(0[1-9]|[12]\d|3[01])"
_DIGITS_OF_A_DATE = (
    rf"{_YEAR}{_MM}({_DD}(\d{{4}}|\d{{6}})?)?"
    rf"|(([1-9]|{_MM}){_DD}?|([1-9]|{_DD}){_MM}){_YEAR}"  # as a number, it has lost any leading 0
)
_TIME = re.compile(r"(^|[\W_])(?i:date|datetime|timestamp|ts|dt|epoch)($|[\W_])|[a-z]Date$|_at$")
_CLOCK = (
    rf"[12]\d{{9}}(\d{{3}}){{0,3}}|[2-6]\d{{4}}|{_YEAR}\d{{1,3}}"  # Unix's, a spreadsheet's, or within a year
)
_THOUSANDS = r"[,.\s'’](\d{3})\b"  # as a spreadsheet may show a number that is a date
_MASK = r"\d+(x{2,}|\*+|#+)"  # as in a postcode whose last digits are hidden
_NEARLY_ALL = 0.9


def kind_of(table: Table, name: str, na: Collection[str]) -> Kind:
    cells = table.cells(name)
    if len(cells.distinct) < 1000:
        counts = cells.counts(cells.text(na, cells.signs))
        if counts.empty or (len(counts) == 1 and counts.sum() == len(table)):
            return "constant"
    numeric, distinct = table.numerals(name).share(na) > 0.5, len(cells.distinct)
    if _INDEX.fullmatch(name) or (_ID.search(name) and distinct > min(MOST_CATEGORIES, len(table) / 2)):
        return "identifier"
    if numeric:
        if _holds_dates(table, name, na):
            return "date"
        return "identifier" if _numbers_rows(table, name) else "numeric"
    text = cells.text(na).dropna()
    if text.str.fullmatch(_DATE).mean() > _NEARLY_ALL:
        return "date"
    _refuse_quantities(table, name, na)
    rarely_repeats = text.nunique() > max(MOST_CATEGORIES, cells.weights[text.index].sum() / 2)
    return "text" if rarely_repeats else "categorical"


def is_named_like_a_key(name: str) -> bool:
    return bool(_INDEX.fullmatch(name) or _ID.search(name))


def categories_of(table: Table, name: str, na: Collection[str]) -> tuple[list[str], int]:
    """The commonest, in the order of the alphabet, and the number of rows that hold none at all."""
    cells = table.cells(name)
    counts = cells.counts(cells.text(na, cells.signs))
    if len(counts) > limits.CATEGORIES:
        raise InputError(
            f"Column {name!r} has {len(counts):,} categories, more than the limit of {limits.CATEGORIES:,}. "
            "Group them, or name the column in --ignore."
        )
    return sorted(counts.index[:MOST_CATEGORIES]), len(table) - int(counts.sum())


def _holds_dates(table: Table, name: str, na: Collection[str]) -> bool:
    """Numbers such as 203403, 032034 and 20340315, or else a clock's count under a name that says so."""
    cells = table.cells(name)
    forms = _DIGITS_OF_A_DATE + f"|{_CLOCK}" * bool(_TIME.search(name))
    some = (re.sub(_THOUSANDS, r"\1", spelled(each).strip()) for each in cells.distinct[:20])
    if not any(re.match(forms, each) for each in some):
        return False  # which spares spelling out every amount
    text = cells.text([*na, "0"]).dropna()
    text = canonical(text if cells.is_numeric else text.str.replace(_THOUSANDS, r"\1", regex=True))
    return bool(len(text) > 1 and text.str.fullmatch(forms).mean() > _NEARLY_ALL)


def _numbers_rows(table: Table, name: str) -> bool:
    """Whole numbers, nearly all different, that leave no gaps or are named like a serial number."""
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
    """Many different numbers must not become categories because they have a unit, or words among them."""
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
