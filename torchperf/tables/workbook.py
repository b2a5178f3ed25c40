"""The rows of an Excel workbook's sheet, as text."""

import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import islice
from typing import Any

import openpyxl

from torchperf.errors import InputError
from torchperf.tables.cells import fold, spelled
from torchperf.tables.containers import Opener
from torchperf.tables.framing import Row


@contextmanager
def sheet_rows(
    source: str, opener: Opener, sheet: str | None, column: str | None
) -> Iterator[tuple[Iterator[Row], str | None]]:
    """The rows of the sheet named, else of the only one with a table, else of the only one with `column`.

    The sheet's name is given too, if there was a choice.
    """
    with opener() as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions that it skips
        with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
            sheets = book.worksheets
            if sheet is not None and len(sheets) > 1:
                found = [each for each in sheets if fold(each.title) == fold(sheet)]
            else:
                found = _likeliest(sheets, column)
            if len(found) != 1:
                titles = ", ".join(repr(each.title) for each in sheets)
                raise InputError(f"{source} has the sheets {titles}. Name one of them with --sheet.")
            yield _rows(found[0]), found[0].title if len(sheets) > 1 else None


def _likeliest(sheets: list[Any], column: str | None) -> list[Any]:
    tops = {sheet: [cells for _, cells in islice(_rows(sheet), 100)] for sheet in sheets}
    for test in (
        lambda sheet: sheet.sheet_state == "visible",
        lambda sheet: sum(sum(map(bool, cells)) > 1 for cells in tops[sheet]) > 1,
        lambda sheet: any(
            fold(column or "") in map(fold, cells) and sum(map(bool, cells)) > 1 for cells in tops[sheet]
        ),
    ):
        sheets = list(filter(test, sheets)) or sheets
    return sheets


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # which some programs state wrongly
    for number, row in enumerate(sheet.iter_rows(), 1):
        cells = [_text(cell) for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        yield number, cells


def _text(cell: Any) -> str:
    """A percentage is read as it is shown, which is also how it would be saved as CSV."""
    if cell.value is None:
        return ""
    if (
        cell.data_type == "n"
        and "%" in cell.number_format
        and not any(s in cell.number_format for s in ('%"', "\\%"))
    ):
        return spelled(float(f"{100 * cell.value:.15g}")) + "%"
    return spelled(cell.value)
