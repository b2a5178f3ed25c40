"""The one place that reads users' tables."""

import os
import zipfile
import zlib
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from torchperf.errors import InputError
from torchperf.tables import limits
from torchperf.tables.containers import Opener, unpack
from torchperf.tables.delimited import delimited_rows
from torchperf.tables.encodings import find_encoding
from torchperf.tables.framing import arrange
from torchperf.tables.reading import Reading
from torchperf.tables.table import Table

Source = Table | pd.DataFrame | str | os.PathLike[str]
_UNREADABLE = (OSError, EOFError, zipfile.BadZipFile, zlib.error, RuntimeError, pa.ArrowException)


def read_table(source: Source, reading: Reading | None = None, *, column: str | None = None) -> Table:
    """A data frame, or a file of delimited text, Parquet or xlsx, perhaps zipped or gzipped.

    `column` is one that the table should have, by which it is found among a workbook's sheets.
    """
    reading = reading or Reading()
    if isinstance(source, Table):
        return source
    if isinstance(source, pd.DataFrame):
        return Table(source, "The table", reading)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A table is a file's path or a data frame, not {type(source).__name__}.")
    name = str(Path(source))
    try:
        kind, opener = unpack(Path(source), reading.sheet)
        if kind == "parquet":
            return Table(_parquet(name, opener), name, reading)
        return _text(name, opener, reading) if kind == "text" else _workbook(name, opener, reading, column)
    except _UNREADABLE as error:
        raise InputError(f"{name} cannot be read: {getattr(error, 'strerror', None) or error}.") from error


def _text(source: str, opener: Opener, reading: Reading) -> Table:
    encoding, guessed = find_encoding(source, opener, reading.encoding)
    with delimited_rows(source, opener, encoding, reading.delimiter) as (rows, delimiter):
        frame, notes = arrange(source, rows, reading.header_row, "line", ragged=False)
    notes += [f"read as {encoding}; if accented letters look wrong, name the --encoding"] * guessed
    return Table(frame, source, replace(reading, delimiter=delimiter), notes)


def _workbook(source: str, opener: Opener, reading: Reading, column: str | None) -> Table:
    from torchperf.tables.workbook import sheet_rows  # openpyxl takes a while to import

    try:
        with sheet_rows(source, opener, reading.sheet, column) as (rows, title):
            frame, notes = arrange(source, rows, reading.header_row, "row", ragged=True)
    except InputError:
        raise
    except (KeyError, IndexError, ValueError, TypeError, SyntaxError) as error:  # the last is XML's
        raise InputError(f"{source} is a damaged workbook ({error}). Save it again.") from error
    return Table(frame, source, reading, [f"read from the sheet {title!r}"] * bool(title) + notes)


def _parquet(source: str, opener: Opener) -> pd.DataFrame:
    with opener() as file:
        stored = pyarrow.parquet.ParquetFile(file)
        sizes = stored.metadata
        limits.check_shape(source, sizes.num_rows, sizes.num_columns)
        limits.check_size(
            source, sum(sizes.row_group(i).total_byte_size for i in range(sizes.num_row_groups))
        )
        batches, size = [], 0
        for batch in stored.iter_batches(4096):  # repeated values are stored once, and only now take room
            limits.check_size(source, size := size + batch.nbytes)
            batches.append(batch)
    frame = pa.Table.from_batches(batches, stored.schema_arrow).to_pandas(ignore_metadata=True)
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1, name="row"))
