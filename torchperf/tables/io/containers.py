"""Getting at the table inside a file. What kind it is shows in its first bytes, whatever it is called."""

import gzip
import io
import re
import zipfile
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import IO, Literal, NamedTuple

from torchperf.errors import InputError
from torchperf.tables.io import limits

Format = Literal["text", "parquet", "xlsx", "xls", "stata", "sas", "xport", "spss"]

_TABLES = (
    *(".csv", ".tsv", ".tab", ".data", ".jsonl", ".arff", ".parquet"),
    *(".xlsx", ".xls", ".dta", ".sas7bdat", ".xpt", ".sav"),
)
_SIGNATURES: dict[Format, bytes] = {
    "parquet": rb"PAR1",
    "xls": rb"\xd0\xcf\x11\xe0",
    "stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "sas": rb"\x00{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
    "spss": rb"\$FL[23]",
}
_UNSUPPORTED = {
    b"%PDF": "a PDF",
    b"BZh9": "compressed with bzip2",
    b"\xfd7zX": "compressed with xz",
    b"7z\xbc\xaf": "a 7-Zip archive",
}

Opener = Callable[[], IO[bytes]]


class Content(NamedTuple):
    kind: Format
    open: Opener


def unpack(path: Path, member: str | None) -> Content:
    if path.is_file():
        limits.check_size(str(path), path.stat().st_size)
        return _identify(str(path), lambda: path.open("rb"), member, 0)
    with path.open("rb") as pipe:  # which can be read only once
        return _identify(str(path), _held(str(path), pipe), member, 0)


def _identify(source: str, opener: Opener, member: str | None, depth: int) -> Content:
    with opener() as file:
        start = file.read(32)
    if what := _UNSUPPORTED.get(start[:4]):
        raise InputError(f"{source} is {what}. Save the table as CSV, xlsx or Parquet.")
    kind = next((kind for kind, signature in _SIGNATURES.items() if re.match(signature, start)), None)
    if not kind and not start.startswith((b"\x1f\x8b", b"PK\x03\x04")):
        return Content("text", opener)
    if depth > 2:
        raise InputError(f"{source} holds archives within archives. Unpack it first.")
    if depth:  # the readers below jump about, which is slow in a compressed stream
        with opener() as file:
            opener = _held(source, file)
    if kind:
        return Content(kind, opener)
    if start.startswith(b"\x1f\x8b"):
        return _identify(
            source, lambda: _Inside(opener, lambda file: gzip.GzipFile(fileobj=file)), member, depth + 1
        )
    with opener() as file, zipfile.ZipFile(file) as archive:
        sizes = {entry.filename: entry.file_size for entry in archive.infolist() if not entry.is_dir()}
    if "xl/workbook.xml" in sizes:
        limits.check_size(source, sum(sizes.values()))
        return Content("xlsx", opener)
    name = _member(source, list(sizes), member)
    limits.check_size(source, sizes[name])
    return _identify(
        source, lambda: _Inside(opener, lambda file: zipfile.ZipFile(file).open(name)), member, depth + 1
    )


def _member(source: str, names: list[str], wanted: str | None) -> str:
    if "mimetype" in names:
        raise InputError(f"{source} is an OpenDocument file. Save the table as CSV, xlsx or Parquet.")
    names = [name for name in names if not PurePosixPath(name).name.startswith(".")]
    named = [name for name in names if wanted in (name, PurePosixPath(name).name)]
    found = named or [name for name in names if name.lower().endswith(_TABLES)] or names
    if len(found) != 1:
        listed = ", ".join(map(repr, found[:10])) or "nothing"
        raise InputError(f"{source} holds {listed}. Name the table among them with --sheet.")
    return found[0]


def _held(source: str, file: IO[bytes]) -> Opener:
    pieces, size = [], 0
    while piece := file.read(2**24):
        limits.check_size(source, size := size + len(piece))
        pieces.append(piece)
    content = b"".join(pieces)
    return lambda: io.BytesIO(content)


class _Inside(io.BufferedReader):
    """A stream within a file, which is closed with it."""

    def __init__(self, opener: Opener, enter: Callable[[IO[bytes]], object]) -> None:
        self._outer = opener()
        try:
            super().__init__(enter(self._outer))  # type: ignore[arg-type]
        except BaseException:
            self._outer.close()
            raise

    def close(self) -> None:
        super().close()
        self._outer.close()
