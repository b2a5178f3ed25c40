"""Code that a user names as `module:Class`."""

import importlib
import re
import sys
from collections.abc import Callable
from functools import reduce
from pathlib import Path
from typing import Any

from torchperf.errors import InputError
from torchperf.storage.settings import unknown

REFERENCE = re.compile(r"([^\W\d][\w.]*):([^\W\d][\w.]*)")


def imported(name: str, place: str) -> Callable[..., Any]:
    """Call it only with a name that the user gave. `place` says where else their module may lie."""
    if (match := REFERENCE.fullmatch(name)) is None:
        raise InputError(f"{name!r} must have the form module:Class.")
    try:
        module = importlib.import_module(match[1])
    except Exception as error:
        missing = isinstance(error, ModuleNotFoundError) and match[1].startswith(error.name or "?")
        advice = f" Put it {place}, or install it." if missing else ""
        raise InputError(
            f"{match[1]} cannot be imported: {type(error).__name__}: {error}.{advice}"
        ) from error
    try:
        found: Any = reduce(getattr, match[2].split("."), module)
    except AttributeError as error:
        own = [member for member, value in vars(module).items() if callable(value) and member[0] != "_"]
        raise InputError(unknown(f"name in {match[1]} like", match[2], own)) from error
    if not (callable(found) or hasattr(found, "predict") or hasattr(found, "predict_proba")):
        raise InputError(f"{name} is a {type(found).__name__}, not a class or a function.")
    return found


def found_here(name: str) -> Callable[..., Any]:
    """Import the `module:Class` that a user named, searching the current folder first."""
    sys.path.insert(0, here := str(Path.cwd()))
    try:
        return imported(name, "in the current folder")
    finally:
        sys.path.remove(here)
