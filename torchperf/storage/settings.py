"""Reading settings from TOML, and saying plainly what is wrong with them."""

import difflib
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from torchperf.errors import InputError
from torchperf.storage.text import encoding_of

ModelT = TypeVar("ModelT", bound=BaseModel)


def read_toml(path: Path) -> dict[str, Any]:
    try:
        raw = path.read_bytes()
        return tomllib.loads(raw.decode(encoding_of(raw)).lstrip("\ufeff"))
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
    except (UnicodeError, tomllib.TOMLDecodeError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from error


def unknown(what: str, name: str, known: Iterable[str]) -> str:
    """Write a sentence that refuses a name and offers the nearest right one."""
    choices = sorted(set(known))
    nearest = difflib.get_close_matches(name.lower().replace("-", "_"), choices, 1, 0.5)
    advice = f"Did you mean {nearest[0]!r}?" if nearest else f"Choose from: {', '.join(choices) or 'none'}."
    return f"there is no {what} {name!r}. {advice}"


def validated(kind: type[ModelT], content: Mapping[str, Any], source: str) -> ModelT:
    if content.get("format", 1) != 1:
        raise InputError(f"{source} has format {content['format']!r}, but this release reads format 1.")
    try:
        return kind.model_validate(content)
    except ValidationError as error:
        problem = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
    place = " ".join(str(part + 1) if isinstance(part, int) else part for part in problem["loc"])
    if problem["type"] == "extra_forbidden":
        raise InputError(f"In {source}, {unknown('key', place, kind.model_fields)}")
    if problem["type"] == "missing":
        near = difflib.get_close_matches(str(problem["loc"][-1]), list(problem["input"]), 1)
        raise InputError(
            f"In {source}, {place} is missing." + (f" Is {near[0]!r} a misspelling?" if near else "")
        )
    raise InputError(
        f"In {source}, {place} is {problem['input']!r}: {problem['msg'].removeprefix('Value error, ')}."
    )
