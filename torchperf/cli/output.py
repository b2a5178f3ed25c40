"""Printing text that came from the user."""

import shlex
from pathlib import Path
from typing import TextIO

from rich.console import Console

from torchperf.storage.text import printable


def plain_console(*, stderr: bool = False) -> Console:
    return Console(markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=stderr)


def say(*lines: str, file: TextIO | None = None) -> None:
    for line in lines:
        print(printable(line), file=file)


def argument(path: Path) -> str:
    """A path as it is typed in a shell."""
    return shlex.quote(f"./{path}" if str(path).startswith("-") else str(path))
