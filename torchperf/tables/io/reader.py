"""The one place that reads users' tables."""

import codecs
import os
from pathlib import Path
from urllib.parse import unquote

import pandas as pd

from torchperf.errors import InputError
from torchperf.storage.text import encoding_of
from torchperf.tables.io import limits
from torchperf.tables.io.containers import unpack
from torchperf.tables.io.damage import OF_ARCHIVES, refusing
from torchperf.tables.io.delimited import delimited_table
from torchperf.tables.io.reading import Reading
from torchperf.tables.io.records import record_table
from torchperf.tables.io.table import Table
from torchperf.tables.io.typed import typed_table

Source = Table | pd.DataFrame | str | os.PathLike[str]
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
_ADVICE = "Save it as UTF-8, or name its --encoding"


def read_table(source: Source, reading: Reading | None = None, *, column: str | None = None) -> Table:
    """Read a data frame, or a file in any format of docs/tables.md, perhaps compressed or in parts.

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
    """Read the part files that Spark, Dask and the like write. A folder called KEY=VALUE adds a column."""
    inside = (each.relative_to(path) for each in sorted(path.rglob("*")) if each.is_file())
    names = [name for name in inside if not any(part.startswith(("_", ".")) for part in name.parts)]
    if not names:
        raise InputError(f"{path} is a folder with no table in it. Name a file.")
    limits.check_size(str(path), sum((path / name).stat().st_size for name in names))
    pairs = ([unquote(part).partition("=") for part in name.parts[:-1]] for name in names)
    added = [{key: value.replace(_NO_VALUE, "") for key, equals, value in own if equals} for own in pairs]
    return Table.joined(str(path), [_file(path / name, reading, column) for name in names], added)


def _file(path: Path, reading: Reading, column: str | None) -> Table:
    source = str(path)
    with refusing(f"{source} cannot be read", *OF_ARCHIVES, advice="Check the file"), path.open("rb") as file:
        kind, content = unpack(source, file, reading.sheet)
    if kind == "text":
        return _text(source, content, reading)
    if kind not in ("xlsx", "xls"):
        return typed_table(source, kind, content, reading)
    from torchperf.tables.io.workbook import sheet_table  # openpyxl takes a while to import

    return sheet_table(source, kind, content, reading, column)


def _text(source: str, content: bytes, reading: Reading) -> Table:
    encoding = reading.encoding or encoding_of(content)
    try:
        text = content.decode(encoding).lstrip("\ufeff")
    except UnicodeError as error:
        raise InputError(f"{source} is not a text table in {encoding} ({error}). {_ADVICE}.") from error
    if "\0" in text:
        raise InputError(f"{source} is not a text table, as it holds zero bytes. {_ADVICE}.")
    table = record_table(source, text, reading)
    table = delimited_table(source, text, reading) if table is None else table
    if codecs.lookup(encoding).name == "cp1252" and not reading.encoding and not text.isascii():
        if not content.decode("utf-8", "ignore").encode("cp1252", "ignore").isascii():
            raise InputError(
                f"{source} mixes two encodings, as some of its letters are in UTF-8 and others are not. "
                f"One word could be read as two. {_ADVICE}."
            )
        table.notes.append("read as cp1252; if accented letters look wrong, name the --encoding")
    return table
