"""Writing files so that each is complete or absent."""

import contextlib
import json
import math
import os
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from torchperf.errors import InputError

PARTIAL = ".partial"
MODEL_FILE = "model.safetensors"


def write_whole(path: Path, content: bytes, *, durable: bool = False) -> None:
    """Write a file atomically: it is the old or the new one, whenever the process is ended.

    With `durable` that also holds when the power fails.
    """
    # TensorBoard would start to read any file with that word in its name.
    partial = path.with_name(path.name.replace("tfevents", "events") + PARTIAL)
    try:
        with partial.open("wb") as file:
            file.write(content)
            if durable:
                file.flush()
                _sync(file.fileno())
        partial.replace(path)
    except BaseException:
        with contextlib.suppress(OSError):
            partial.unlink()
        raise
    if durable:
        with contextlib.suppress(OSError):  # not every system can open a folder
            folder = os.open(path.parent, os.O_RDONLY)
            try:
                _sync(folder)
            finally:
                os.close(folder)


def _sync(descriptor: int) -> None:
    """Flush a file to the disk itself. On macOS, `fsync` would leave the data in the drive's cache."""
    if sys.platform == "darwin":
        import fcntl

        with contextlib.suppress(OSError):  # some network drives cannot
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def write_json(path: Path, content: Any, indent: int | None = None) -> None:
    write_whole(path, (json.dumps(plain(content), indent=indent, ensure_ascii=False) + "\n").encode())


def read_json(path: Path, newest: int, damaged: InputError) -> dict[str, Any]:
    """Read a JSON file whose `format` is from 1 to `newest`. One that is not ours raises `damaged`."""
    try:
        content = json.loads(path.read_bytes())
        version = content["format"]
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
    except (ValueError, KeyError, TypeError) as error:
        raise damaged from error
    if version not in range(1, newest + 1):
        raise InputError(
            f"{path} has format {version!r}, but this release reads format {newest}. Upgrade torchperf."
        )
    return content


@contextlib.contextmanager
def writing(place: Path, advice: str = "") -> Iterator[None]:
    """Turn the system's refusal into a message."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{place} cannot be written: {error.strerror or error}. {advice}".strip()) from error


def plain(value: Any) -> Any:
    """Convert a value to what strict JSON can hold: infinities, NaN and dates become text."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    holds = math.isfinite(value) if isinstance(value, float) else isinstance(value, str | int | None)
    return value if holds else str(value)
