"""Keeping users' text as text, wherever it is shown."""

import re
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path

# Among all code pages, detectors take a table with a few Western accents for something else too often.
_ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


def encoding_of(content: bytes) -> str:
    """Name the encoding of a user's text file."""
    import chardet  # which most commands do without

    return (
        chardet.detect(content, include_encodings=_ENCODINGS, max_bytes=len(content) + 1)["encoding"]
        or "utf-8"
    )


def escaped(text: str) -> str:
    """Escape text so that Markdown shows it as it is. An underscore inside a word is already plain."""
    return re.sub(r"[\\`*\[\]<>|&#~$!]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", " ".join(text.split()))


def escape_formula(text: str) -> str:
    """Escape text so that a spreadsheet does not take it for a formula."""
    return f"'{text}" if text.lstrip()[:1] in tuple("=+-@") or text[:1] in ("\t", "\r") else text


def printable(text: str) -> str:
    """Escape control characters, so that text cannot command a terminal or start a line of its own."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Align rows of cells into the lines of a plain-text table."""
    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def argument(path: Path | str) -> str:
    """Quote a path for this system's shell."""
    text = f"./{path}" if str(path).startswith("-") else str(path)
    if sys.platform != "win32":
        return shlex.quote(text)
    if re.fullmatch(r"[\w.:/\\-]+", text):
        return text
    # cmd.exe keeps single quotes, and expands %name% within double ones. A backslash would escape a quote.
    return "^%".join('"' + re.sub(r"(\\+)$", r"\1\1", part) + '"' for part in text.split("%"))


def figure(value: float, sign: str = "") -> str:
    """Format a number to three or four digits, and in full if it is an everyday large one."""
    return format(
        value, sign + (",.0f" if 1000 <= abs(value) < 1e12 else ".3g" if abs(value) < 100 else ".4g")
    )


def listing(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def quoted(values: Sequence[str], most: int = 12) -> str:
    """List the first few of a user's values for a message, each in quotes and cut short."""
    shown = [repr(value[:60]) for value in values[:most]]
    return ", ".join([*shown, "..."] if len(values) > most else shown)


def snake_case(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()
