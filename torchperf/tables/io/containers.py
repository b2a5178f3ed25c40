"""Getting at the table inside a file. What kind it is shows in its first bytes, whatever it is called."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import IO, Any

from torchperf.errors import InputError
from torchperf.tables.io import limits

_TABLES = re.compile(r"\.(csv|tsv|tab|data|jsonl|arff|parquet|xlsx?|dta|sas7bdat|xpt|sav)$", re.IGNORECASE)
_SIGNATURES = {
    "parquet": rb"PAR1",
    "xls": rb"\xd0\xcf\x11\xe0",
    "stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "sas": rb"\x00{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
    "spss": rb"\$FL[23]",
    "zip": rb"PK\x03\x04",
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh\d1AY",
    "xz": rb"\xfd7zX",
    "other": rb"%PDF|7z\xbc\xaf",
    "text": rb"",
}
_ENCRYPTED = 0x1  # among the flags of a zip's member
_COMPRESSED: dict[str, Callable[[IO[bytes]], Any]] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}


def unpack(source: str, file: IO[bytes], member: str | None, depth: int = 0) -> tuple[str, bytes]:
    """Give the format and the content of the table in a file, which may be compressed."""
    limits.check_size(source, len(content := file.read(limits.BYTES + 1)))
    kind = next(kind for kind, signature in _SIGNATURES.items() if re.match(signature, content))
    if kind == "other" or depth > 3:
        raise InputError(
            f"{source} is a PDF, 7-Zip or nested archive. Save the table as CSV, xlsx or Parquet."
        )
    if kind in _COMPRESSED:
        return unpack(source, _COMPRESSED[kind](io.BytesIO(content)), member, depth + 1)
    if kind != "zip":
        return kind, content
    archive = zipfile.ZipFile(io.BytesIO(content))
    if any(entry.flag_bits & _ENCRYPTED for entry in archive.infolist()):
        raise InputError(f"{source} cannot be read, as it has a password. Unpack it first.")
    sizes = {entry.filename: entry.file_size for entry in archive.infolist() if not entry.is_dir()}
    if "xl/workbook.xml" in sizes:
        limits.check_size(source, sum(sizes.values()))
        return "xlsx", content
    return unpack(source, archive.open(_member(source, list(sizes), member)), member, depth + 1)


def _member(source: str, names: list[str], wanted: str | None) -> str:
    if "mimetype" in names:
        raise InputError(f"{source} is an OpenDocument file. Save the table as CSV, xlsx or Parquet.")
    names = [name for name in names if not PurePosixPath(name).name.startswith(".")]
    named = [name for name in names if wanted in (name, PurePosixPath(name).name)]
    found = named or [*filter(_TABLES.search, names)] or names
    if len(found) != 1:
        listed = ", ".join(map(repr, found[:10])) or "nothing"
        raise InputError(f"{source} holds {listed}. Name the table among them with --sheet.")
    return found[0]
