"""The rows of an Excel workbook's sheet, as text."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import islice
from typing import Any, NamedTuple

import openpyxl
import pandas as pd
from openpyxl.cell.read_only import EMPTY_CELL

from torchperf.errors import InputError
from torchperf.storage.extras import from_extra
from torchperf.tables.io.cells import UNCOMPUTED, fold, spelled
from torchperf.tables.io.damage import OF_ARCHIVES, refusing
from torchperf.tables.io.framing import Row, arrange
from torchperf.tables.io.reading import Reading
from torchperf.tables.io.table import Table

_LITERAL = re.compile(r'"[^"]*"|\[[^]]*]|[\\_*].')  # in a number format: text, a colour, an escape or padding
_DESCRIPTION = 10  # the most rows of a sheet that has the columns' names across, and only describes them
_RECALCULATE = re.compile(rb'fullCalcOnLoad="(1|true)"')


class Sheet(NamedTuple):
    title: str
    is_visible: bool
    cells: Callable[[], Iterator[list[str]]]

    def rows(self) -> Iterator[Row]:
        for number, cells in enumerate(self.cells(), 1):
            while cells and not cells[-1]:
                cells.pop()
            yield number, cells


def sheet_table(source: str, kind: str, content: bytes, reading: Reading, column: str | None) -> Table:
    """Read the sheet that is named, else the only one with a table, else the only one with `column`."""
    errors = (*OF_ARCHIVES, TypeError, SyntaxError)  # of openpyxl, for XML that is wrong or broken
    with refusing(f"{source} is a damaged workbook", *errors), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions that it skips
        sheets = _xlsx(content) if kind == "xlsx" else _xls(source, content)
        if reading.sheet is not None and len(sheets) > 1:
            found = [each for each in sheets if fold(each.title) == fold(reading.sheet)]
        else:
            found = _likeliest(sheets, column)
        if len(found) != 1:
            titles = ", ".join(repr(each.title) for each in sheets)
            raise InputError(f"{source} has the sheets {titles}. Name one of them with --sheet.")
        frame, notes, places = arrange(source, found[0].rows(), reading.header_row, "row", ragged=True)

    def by_pandas() -> pd.DataFrame:
        skipped = sorted({*range(frame.index[-1])} - {*(frame.index - 1)})
        cells = pd.read_excel(
            io.BytesIO(content), found[0].title, header=None, skiprows=skipped, nrows=len(frame)
        )
        return cells.reindex(columns=places).set_axis(frame.columns, axis=1)

    notes = [f"read from the sheet {found[0].title!r}", *notes] if len(sheets) > 1 else notes
    return Table(frame, source, reading, notes, is_workbook=True, pandas=by_pandas)


def _likeliest(sheets: list[Sheet], column: str | None) -> list[Sheet]:
    tops = {sheet: [cells for _, cells in islice(sheet.rows(), 100)] for sheet in sheets}
    headers = {sheet: max(rows, key=len, default=[]) for sheet, rows in tops.items()}
    for test in (
        lambda sheet: sheet.is_visible,
        lambda sheet: sum(sum(map(bool, cells)) > 1 for cells in tops[sheet]) > 1,
        lambda sheet: any(
            fold(column or "") in map(fold, cells) and sum(map(bool, cells)) > 1 for cells in tops[sheet]
        ),
        lambda sheet: fold(column or "") in map(fold, headers[sheet]),
        lambda sheet: len(tops[sheet]) > _DESCRIPTION,
    ):
        sheets = list(filter(test, sheets)) or sheets
    return sheets


def _xlsx(content: bytes) -> list[Sheet]:
    def opened(values: bool) -> Any:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=values)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # which some programs state wrongly
        return book

    @cache
    def formulas(title: str) -> set[str]:
        """Find the cells with formulas. It takes a second reading, so it waits until it is needed."""
        rows = opened(values=False)[title].iter_rows()
        return {cell.coordinate for row in rows for cell in row if cell.data_type == "f"}

    @cache
    def placeholders(title: str) -> set[str]:
        """Find the formulas for which a program stored only 0, and asked Excel to work them out."""
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            sheets = (archive.read(name) for name in archive.namelist() if "worksheets/" in name)
            if not (
                _RECALCULATE.search(archive.read("xl/workbook.xml")) and any(b"f>" in each for each in sheets)
            ):
                return set()
        stored = (cell for row in opened(values=True)[title].iter_rows() for cell in row if cell.value)
        return set() if any(cell.coordinate in formulas(title) for cell in stored) else formulas(title)

    def text(cell: Any, title: str) -> str:
        if cell.data_type != "n" or cell is EMPTY_CELL:
            return "" if cell.value is None else spelled(cell.value)
        if cell.value is None:
            return UNCOMPUTED if cell.coordinate in formulas(title) else ""
        if cell.value == 0 and cell.coordinate in placeholders(title):
            return UNCOMPUTED
        return _shown(cell.value, cell.number_format)

    def cells(sheet: Any) -> Iterator[list[str]]:
        return ([text(cell, sheet.title) for cell in row] for row in sheet.iter_rows())

    sheets = opened(values=True).worksheets
    return [Sheet(each.title, each.sheet_state == "visible", partial(cells, each)) for each in sheets]


def _xls(source: str, content: bytes) -> list[Sheet]:
    xlrd = from_extra("xlrd", "formats", f"{source} looks like an old Excel workbook, and reading one")
    errors = (xlrd.XLRDError, xlrd.compdoc.CompDocError, xlrd.formula.FormulaError, AssertionError)
    advice = "If it has a password, save it without one"
    with refusing(f"{source} cannot be read as an old Excel workbook", *errors, advice=advice):
        book = xlrd.open_workbook(file_contents=content, formatting_info=True, logfile=io.StringIO())

    def text(cell: Any) -> str:
        if cell.ctype == xlrd.XL_CELL_NUMBER:
            return _shown(cell.value, book.format_map[book.xf_list[cell.xf_index].format_key].format_str)
        if cell.ctype == xlrd.XL_CELL_DATE:
            return str(xlrd.xldate_as_datetime(cell.value, book.datemode))
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return str(bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value)

    def cells(sheet: Any) -> Iterator[list[str]]:
        return ([*map(text, row)] for row in sheet.get_rows())

    return [Sheet(each.name, not each.visibility, partial(cells, each)) for each in book.sheets()]


def _shown(number: float, number_format: str) -> str:
    """Write a cell's number as text, and a percentage as it is shown or would be saved as CSV."""
    if "%" in number_format and "%" in _LITERAL.sub("", number_format):
        return spelled(float(f"{100 * number:.15g}")) + "%"
    return spelled(number)
