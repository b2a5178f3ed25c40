"""Libraries that only some users need."""

from importlib import import_module
from typing import Any

from torchperf.errors import InputError


def from_extra(module: str, extra: str, purpose: str) -> Any:
    """Import an optional dependency, or refuse with a message that says how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the package {module}. Run `pip install {module}`, or install torchperf with "
            f"its `{extra}` extra: `pip install '.[{extra}]'` in its clone."
        ) from error
