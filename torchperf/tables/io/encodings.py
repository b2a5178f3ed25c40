"""Which characters a text file's bytes stand for."""

import codecs
import re

import charset_normalizer

from torchperf.errors import InputError
from torchperf.tables.io import limits
from torchperf.tables.io.containers import Opener

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PIECE = 2**24
_NOT_ASCII = re.compile(rb"[\x80-\xff]")


def find_encoding(source: str, opener: Opener, given: str | None) -> tuple[str, bool]:
    """An encoding in which the whole file is text, and whether it is a guess. This also checks the size."""
    with opener() as file:
        start = file.read(4096)
    declared = given or next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
    if declared is None and 4 * start.count(0) > len(start):
        declared = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    encoding = declared or "utf-8"
    fault, guessed = _first_fault(source, opener, encoding), False
    if fault and not declared and b"\0" not in fault[1] and (guess := _code_page(opener)):
        fault, encoding, guessed = _first_fault(source, opener, guess), guess, True
    if fault:
        raise InputError(
            f"{source} is not a text table: line {fault[0]} has a byte that is no character in {encoding}. "
            "Save it as UTF-8, or name its --encoding."
        )
    return encoding, guessed


def _first_fault(source: str, opener: Opener, encoding: str) -> tuple[int, bytes] | None:
    """The line of the first byte that is no text, and the piece of the file that holds it."""
    decoder, size, line = codecs.getincrementaldecoder(encoding)("replace"), 0, 1
    strict = codecs.getincrementaldecoder(encoding)()
    with opener() as file:
        while True:
            piece = file.read(_PIECE)
            limits.check_size(source, size := size + len(piece))
            decoder.setstate(strict.getstate())
            try:
                text, stop = strict.decode(piece, final=not piece), "\0"
            except UnicodeError:
                text, stop = decoder.decode(piece, final=not piece) + "\ufffd", "\ufffd"
            if stop in text:
                return line + text.count("\n", 0, text.index(stop)), piece
            if not piece:
                return None
            if len(piece) == _PIECE and "\n" not in text and "\r" not in text:
                raise InputError(f"{source} is not a table: line {line} is longer than the limit of 16 MiB.")
            line += text.count("\n")


def _code_page(opener: Opener) -> str | None:
    """Code pages cannot be told apart reliably, so the commonest is preferred. They all agree on digits."""
    lines: list[bytes] = []
    with opener() as file:
        while len(lines) < 500 and (batch := file.readlines(2**20)):
            lines += [line for line in batch if not line.isascii()][:500]
    valid = sum(line.decode("utf-8", "ignore").encode() == line for line in lines)
    if 4 * valid > len(lines):  # UTF-8 that is damaged, or joined to something else
        return None
    sample = b"".join(lines)[: 2**18]
    # Western text has an accent here and there. Other scripts fill whole words.
    sparse = len(re.findall(rb"[\x80-\xff]{3}", sample)) * 15 < len(_NOT_ASCII.findall(sample))
    if sparse and "\ufffd" not in sample.decode("cp1252", "replace"):
        return "cp1252"
    best = charset_normalizer.from_bytes(sample).best()
    return best.encoding if best else "cp1252"
