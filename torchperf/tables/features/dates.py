"""Dates as people write them: telling that a column holds them, and putting them on one scale."""

import re
import warnings
from collections.abc import Collection

import numpy as np
import pandas as pd

from torchperf.tables.io.cells import Cells, canonical, spelled
from torchperf.tables.io.table import Table

_MONTHS = {  # how they begin in English, German, French and Spanish, and the quarter that they open
    "jan": "jan|ene|q1",
    "feb": "feb|fév",
    "mar": "mar|mär",
    "apr": "apr|avr|abr|q2",
    "may": "may|mai",
    "jun": "jun|juin",
    "jul": "jul|juil|q3",
    "aug": "aug|aoû|ago",
    "sep": "sep",
    "oct": "oct|okt|q4",
    "nov": "nov",
    "dec": "dec|dez|déc|dic",
}
_MONTH = "(" + re.sub(r"\|q\d", "", "|".join(_MONTHS.values())) + r")[a-zéû]{0,6}\.?"
_YEAR, _MM, _DD = r"(19|20)\d\d", r"(0[1-9]|1[0-2])", r"(0[1-9]|[12]\d|3[01])"
_WRITTEN = (
    r"(\d{4}[-/.]\d{1,2}[-/.]\d{1,2}|\d{1,2}[-/.]\d{1,2}[-/.](\d\d){1,2}"
    r"|\d{1,2}[- ][a-z]{3,9}[- ]\d{2,4}|[a-z]{3,9} \d{1,2},? \d{4})([ t]\d.*)?"
    rf"|(\d\d?)?{_MONTH}[-/ ']{{0,2}}(\d\d){{1,2}}|\d{{1,4}}[-/ ]?{_MONTH}"
    rf"|{_YEAR}[-/m](0?[1-9]|1[0-2])|(0?[1-9]|1[0-2])[-/]{_YEAR}|{_YEAR}[- ]?q[1-4]|q[1-4][-/ ]{_YEAR}"
)
_YEAR_FIRST = rf"{_YEAR}{_MM}({_DD}(\d{{4}}|\d{{6}})?)?"
_YEAR_LAST = rf"(([1-9]|{_MM}){_DD}?|([1-9]|{_DD}){_MM}){_YEAR}"  # as a number, it has lost any leading 0
_CLOCK = rf"[12]\d{{9}}(\d{{3}}){{0,3}}|[2-6]\d{{4}}|{_YEAR}\d{{1,3}}"  # Unix's, Excel's, or within a year
_TIME = re.compile(r"(^|[\W_])(?i:date|day|datetime|timestamp|ts|dt|epoch)($|[\W_])|[a-z]Date$|_at$")
_THOUSANDS = r"[,.\s'’](\d{3})\b"  # as a spreadsheet may show a number that is a date
_FORMATS = (
    "%m%Y",
    "%m%d%Y",
    "%d%m%Y",
    "%m %Y",
    "%Y %m",
    "%b %Y",
    "%Y %b",
    "%b %y",
    "%y %b",
    "%d %b %Y",
    "%d %b %y",
)
_NEARLY_ALL = 0.9


def holds_dates(cells: Cells, na: Collection[str], are_numbers: bool) -> bool:
    """Detect dates: text, numbers such as 203403 or 20340315, or timestamps under a name that says so."""
    if not are_numbers:
        return bool(cells.text(na).dropna().str.fullmatch(_WRITTEN).mean() > _NEARLY_ALL)
    forms = (
        f"{_YEAR_FIRST}|{_YEAR_LAST}|{_CLOCK}" if _TIME.search(cells.name) else f"{_YEAR_FIRST}|{_YEAR_LAST}"
    )
    some = (re.sub(_THOUSANDS, r"\1", spelled(each).strip()) for each in cells.distinct[:20])
    if not any(re.match(forms, each) for each in some):
        return False  # which spares spelling out every amount
    text = _digits(cells, na).dropna()
    return bool(len(text) > 1 and text.str.fullmatch(forms).mean() > _NEARLY_ALL)


def times_of(table: Table, name: str, na: Collection[str]) -> tuple[np.ndarray, list[str]]:
    """Give dates as days, and numbers that are already in time order as they are, with a note on any guess.

    Of several readings, as 1/2/25 has, the one that makes the logs shortest is taken.
    """
    cells = table.cells(name)
    if pd.api.types.is_datetime64_any_dtype(cells.column):
        return cells.per_row(_days(pd.Series(cells.distinct)).to_numpy(float), np.nan), []
    if are_numbers := table.numerals(name).prevail(na):
        text = _digits(cells, na)
        if (
            not text.dropna().str.fullmatch(_YEAR_LAST).all()
            or text.dropna().str.fullmatch(_YEAR_FIRST).all()
        ):
            return table.numbers(name, na), []
        parts = text = text.str.replace(r"^(\d{5}|\d{7})$", r"0\1", regex=True)
    else:
        text = cells.text(na).str.upper()
        if (days := _days(text, format="ISO8601")).count() == text.count():
            return cells.per_row(days.to_numpy(float), np.nan), []
        parts = text.str.lower().str.replace(r"^(\d{4})m(\d)", r"\1 \2", regex=True)
        for month, starts in _MONTHS.items():
            parts = parts.str.replace(f"({starts})[a-zéû]*", f" {month} ", regex=True)
        parts = parts.str.replace(r"[-/.,' ]+", " ", regex=True).str.strip()
    readings = [_days(parts, format=form) for form in _FORMATS]
    readings += [] if are_numbers else [_days(text, dayfirst=first) for first in (False, True)]
    days = min(readings, key=lambda own: (-own.count(), own.max() - own.min()))
    cells.refuse_any(days.isna() & text.notna(), "is not a date like the rest")
    notes = []
    if any(own.count() == days.count() and not own.equals(days) for own in readings):
        span = " to ".join(f"{pd.Timestamp(end, unit='D'):%Y-%m-%d}" for end in (days.min(), days.max()))
        notes = [f"{name}: the dates are taken to run from {span}; if they do not, write them in that form"]
    return cells.per_row(days.to_numpy(float), np.nan), notes


def _digits(cells: Cells, na: Collection[str]) -> pd.Series:
    text = cells.text([*na, "0"])
    return canonical(text if cells.is_numeric else text.str.replace(_THOUSANDS, r"\1", regex=True))


def _days(text: pd.Series, **how: object) -> pd.Series:
    """Parse dates to days since 1970, with NaN where a cell is no date from 1900 to 2200."""
    with warnings.catch_warnings():  # that pandas had to guess the format
        warnings.simplefilter("ignore")
        dates = pd.to_datetime(text, errors="coerce", utc=True, **how)  # type: ignore[call-overload]
    dates = dates.where(dates.dt.year.between(1900, 2200))
    return (dates - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)
