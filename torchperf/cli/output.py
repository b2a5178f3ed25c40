"""Printing text that came from the user."""

import re
import shlex
import sys
from pathlib import Path
from typing import TextIO

from rich.console import Console

from torchperf.storage.text import printable


def plain_console(*, stderr: bool = False) -> Console:
    return Console(markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=stderr)


def say(*lines: str, file: TextIO | None = None) -> None:
    for line in lines:
        print(printable(line), file=file)


def argument(path: Path | str) -> str:
    """A path as it is typed in this system's shell."""
    text = f"./{path}" if str(path).startswith("-") else str(path)
    if sys.platform != "win32":
        return shlex.quote(text)
    if re.fullmatch(r"[\w.:/\\-]+", text):
        return text
    # cmd.exe keeps single quotes, and expands %name% within double ones. A backslash would escape a quote.
    return "^%".join('"' + re.sub(r"(\\+)$", r"\1\1", part) + '"' for part in text.split("%"))
