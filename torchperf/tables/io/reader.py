"""The one place that reads users' tables."""

import os
import zipfile
import zlib
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

import pandas as pd

from torchperf.errors import InputError
from torchperf.tables.io import limits
from torchperf.tables.io.containers import Format, Opener, unpack
from torchperf.tables.io.delimited import delimited_rows
from torchperf.tables.io.encodings import find_encoding
from torchperf.tables.io.framing import arrange
from torchperf.tables.io.reading import Reading
from torchperf.tables.io.records import record_frame
from torchperf.tables.io.table import Table
from torchperf.tables.io.typed import typed_frame

Source = Table | pd.DataFrame | str | os.PathLike[str]
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
_UNREADABLE = (OSError, EOFError, zipfile.BadZipFile, zlib.error, RuntimeError)


def read_table(source: Source, reading: Reading | None = None, *, column: str | None = None) -> Table:
    """A data frame, or a file in any of the formats of docs/tables.md, perhaps zipped, gzipped or in parts.

    `column` is one that the table should have, by which it is found among a workbook's sheets.
    """
    reading = reading or Reading()
    if isinstance(source, Table):
        return source
    if isinstance(source, pd.DataFrame):
        return Table(source, "The table", reading)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A table is a file's path or a data frame, not {type(source).__name__}.")
    path = Path(source)
    table = _folder(path, reading, column) if path.is_dir() else _file(path, reading, column)
    if len(table) == 0:
        raise InputError(f"{path} has no rows.")
    return table


def _folder(path: Path, reading: Reading, column: str | None) -> Table:
    """The part files that Spark, Dask and the like write. A folder called KEY=VALUE adds a column."""
    inside = (each.relative_to(path) for each in sorted(path.rglob("*")) if each.is_file())
    names = [name for name in inside if not any(part.startswith(("_", ".")) for part in name.parts)]
    if not names:
        raise InputError(f"{path} is a folder with no table in it. Name a file.")
    limits.check_size(str(path), sum((path / name).stat().st_size for name in names))
    pairs = ([unquote(part).partition("=") for part in name.parts[:-1]] for name in names)
    added = [{key: value.replace(_NO_VALUE, "") for key, equals, value in own if equals} for own in pairs]
    return Table.joined(str(path), [_file(path / name, reading, column) for name in names], added)


def _file(path: Path, reading: Reading, column: str | None) -> Table:
    name = str(path)
    try:
        kind, opener = unpack(path, reading.sheet)
        if kind == "text":
            return _text(name, opener, reading)
        if kind in ("xlsx", "xls"):
            return _workbook(name, kind, opener, reading, column)
        frame, labels = typed_frame(name, kind, opener, reading.encoding)
        return Table(frame, name, reading, value_labels=labels)
    except _UNREADABLE as error:
        raise InputError(f"{name} cannot be read: {getattr(error, 'strerror', None) or error}.") from error


def _text(source: str, opener: Opener, reading: Reading) -> Table:
    encoding, guessed = find_encoding(source, opener, reading.encoding)
    guess = [f"read as {encoding}; if accented letters look wrong, name the --encoding"] * guessed
    if (frame := record_frame(source, opener, encoding)) is not None:
        return Table(frame, source, reading, guess, omits_gaps=frame.attrs.get("omits_gaps", False))
    with delimited_rows(source, opener, encoding, reading.delimiter) as (rows, delimiter):
        frame, notes = arrange(source, rows, reading.header_row, "line", ragged=False)
    return Table(frame, source, replace(reading, delimiter=delimiter), notes + guess)


def _workbook(source: str, kind: Format, opener: Opener, reading: Reading, column: str | None) -> Table:
    from torchperf.tables.io.workbook import sheet_rows  # openpyxl takes a while to import

    try:
        with sheet_rows(source, kind, opener, reading.sheet, column) as (rows, title):
            frame, notes = arrange(source, rows, reading.header_row, "row", ragged=True)
    except InputError:
        raise
    except (KeyError, IndexError, ValueError, TypeError, SyntaxError) as error:  # the last is XML's
        raise InputError(f"{source} is a damaged workbook ({error}). Save it again.") from error
    notes = [f"read from the sheet {title!r}"] * bool(title) + notes
    return Table(frame, source, reading, notes, is_workbook=True)
