"""Printing text that came from the user."""

import io
import sys
from typing import TextIO

from rich.console import Console

from torchperf.storage.text import printable


def plain_console(*, stderr: bool = False) -> Console:
    return Console(markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=stderr)


def say(*lines: str, file: TextIO | None = None) -> None:
    for line in lines:
        print(printable(line), file=file, flush=True)


def write_data(text: str) -> None:
    """Write text to standard output. A file or a pipe gets UTF-8, whatever the system's code page is."""
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8")
    print(text, end="")
