"""What a user can say about a file that is ambiguous."""

import codecs
from dataclasses import dataclass, fields
from typing import Any

from torchperf.errors import InputError, whole_number

_NAMED = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "point": ".", "dot": ".", "space": " "}


@dataclass(frozen=True)
class Reading:
    """Options for reading a file, each also a flag. Whatever is None is recognised from the file."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_row: int | None = None  # from 1, and 0 for a file without one
    sheet: str | None = None  # of a workbook, or the file in an archive

    def __post_init__(self) -> None:
        for name in ("encoding", "delimiter", "decimal", "sheet"):
            if not isinstance(getattr(self, name), str | None):
                raise InputError(f"--{name} takes text, not {getattr(self, name)!r}.")
        for name in ("delimiter", "decimal"):
            object.__setattr__(self, name, _NAMED.get(getattr(self, name), getattr(self, name)))
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal takes point or comma, not {self.decimal!r}.")
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise InputError(f"--delimiter takes one character, tab or space; not {self.delimiter!r}.")
        if self.header_row is not None:
            whole_number("--header-row", self.header_row, 0)
        try:
            if self.encoding is not None and codecs.lookup(self.encoding):
                "a".encode(self.encoding)
        except LookupError:
            raise InputError(
                f"--encoding {self.encoding!r} is unknown. Try utf-8, utf-16, cp1252, cp1250 or mac-roman."
            ) from None

    @classmethod
    def taken_from(cls, options: dict[str, Any]) -> "Reading":
        """Build the reading options from their keys in `options`, and remove those keys."""
        return cls(**{field.name: options.pop(field.name, None) for field in fields(cls)})

    @classmethod
    def of(cls, options: dict[str, Any]) -> "Reading":
        names = [field.name for field in fields(cls)]
        if unknown := sorted(options.keys() - names):
            raise InputError(f"A table is read with the options {', '.join(names)}; not {unknown[0]}.")
        return cls(**options)
