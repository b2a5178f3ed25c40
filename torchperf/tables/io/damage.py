"""Turning what a library raises for a damaged file into one message. Any other error is left to show."""

import lzma
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

from torchperf.errors import InputError

_OF_ANY_FORMAT = (OSError, EOFError, ValueError, LookupError, struct.error)
OF_ARCHIVES = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, NotImplementedError)  # the last for Deflate64


@contextmanager
def refusing(problem: str, *errors: type[Exception], advice: str = "Save it again") -> Iterator[None]:
    """Refuse with the `problem` if reading meets bad bytes, for which a library may have its own `errors`."""
    errors += _OF_ANY_FORMAT
    try:
        yield
    except InputError:
        raise
    except errors as error:
        advice = "Name its --encoding" if isinstance(error, UnicodeError) else advice
        raise InputError(f"{problem} ({getattr(error, 'strerror', None) or error}). {advice}.") from error
