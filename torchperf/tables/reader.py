"""The one place that reads users' tables. Every cell comes back as text; `cells` interprets it."""

import codecs
import csv
import gzip
import io
import os
import re
import zipfile
import zlib
from collections import Counter
from itertools import islice, pairwise
from pathlib import Path

import charset_normalizer
import pandas as pd

from torchperf.errors import InputError

_MARKS = {codecs.BOM_UTF8: "utf-8-sig", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_LINES_TO_SNIFF = 200


def read_table(path: str | os.PathLike[str]) -> pd.DataFrame:
    """A delimited text file, plain, zipped or gzipped. The index is each row's line in the file."""
    path = Path(path)
    text = _decode(_unpack(path), path)
    skipped = 0
    if text[:4].lower() == "sep=":  # Excel's hint
        delimiter, text, skipped = text[4], text.partition("\n")[2], 1
    else:
        delimiter = max(",;\t|", key=lambda candidate: _agreement(text, candidate)[0])
    width = _agreement(text, delimiter)[1]
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    rows = {}
    try:
        for row in reader:
            if any(cell.strip() for cell in row):
                rows[reader.line_num + skipped] = row
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}, cannot be read: {error}.") from error
    return _frame(rows, width, path)


def _unpack(path: Path) -> bytes:
    try:
        data = path.read_bytes()
        if data.startswith(b"\x1f\x8b"):
            return gzip.decompress(data)
        if data.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                names = [
                    n for n in archive.namelist() if not n.endswith("/") and not n.startswith("__MACOSX")
                ]
                if len(names) != 1:
                    raise InputError(
                        f"{path} is a workbook or an archive of {len(names)} files. Save it as one CSV."
                    )
                return archive.read(names[0])
        return data
    except (OSError, EOFError, zipfile.BadZipFile, zlib.error, RuntimeError) as error:
        raise InputError(f"{path} cannot be read: {getattr(error, 'strerror', None) or error}.") from error


def _decode(data: bytes, path: Path) -> str:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        # Legacy code pages cannot be told apart reliably. They agree on digits, so numbers are safe.
        guess = charset_normalizer.from_bytes(data, cp_isolation=["cp1252", "utf_16_le", "utf_16_be"]).best()
        guess = guess or charset_normalizer.from_bytes(data).best()
        text = str(guess) if guess else "\0"
    if "\0" in text:
        line = re.split("[\0\ufffd]", data.decode(encoding, "replace"), maxsplit=1)[0].count("\n") + 1
        raise InputError(
            f"{path} is not a text table: line {line} has a byte that is no character. Save it as CSV."
        )
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _agreement(text: str, delimiter: str) -> tuple[tuple[int, int], int]:
    """How well a delimiter splits the first lines into equal numbers of cells, and into how many."""
    lines = islice(io.StringIO(text[: 2**20]), _LINES_TO_SNIFF)
    try:
        widths = Counter(len(row) for row in csv.reader(lines, delimiter=delimiter) if len(row) > 1)
    except csv.Error:
        widths = Counter()
    count, width = max(((count, width) for width, count in widths.items()), default=(0, 1))
    return (count, width), width


def _frame(rows: dict[int, list[str]], width: int, path: Path) -> pd.DataFrame:
    def is_title(row: list[str], below: list[str]) -> bool:
        overflows = len(row) < width and any(cell.strip() for cell in below[len(row) :])
        return overflows or (sum(bool(cell.strip()) for cell in row) == 1 and (len(row) < width or width > 2))

    first = next((line for line, below in pairwise(rows) if not is_title(rows[line], rows[below])), None)
    body = {line: row for line, row in rows.items() if first is not None and line > first}
    if first is None or not body:
        raise InputError(f"{path} has no rows under a header.")
    names = [name.strip() for name in rows[first]]
    while len(names) > 1 and not names[-1]:
        names.pop()
    for line, row in body.items():
        if len(row) < len(names) or any(cell.strip() for cell in row[len(names) :]):
            raise InputError(
                f"{path}, line {line}, has {len(row)} cells, but the header on line {first} has "
                f"{len(names)}. Quote cells that contain the separator, and remove notes and totals."
            )
    if repeated := [name for name, count in Counter(names).items() if name and count > 1]:
        raise InputError(f"{path} has more than one column named {repeated[0]!r}. Rename one of them.")
    names = [name or f"Unnamed: {index}" for index, name in enumerate(names)]
    cells = [row[: len(names)] for row in body.values()]
    return pd.DataFrame(cells, columns=names, index=pd.Index(list(body), name="line"), dtype="string")
