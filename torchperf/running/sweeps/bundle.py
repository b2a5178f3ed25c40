"""The user's code and data that a run needs, as bytes, so that a worker needs no disk in common with us."""

import ast
import hashlib
import importlib
import re
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any

from torchperf.errors import InputError
from torchperf.storage.references import REFERENCE

_PATH_KEY = re.compile(r"data|(.*_)?(path|file)")


@dataclass(frozen=True)
class Bundle:
    code: Mapping[str, bytes]  # by path within the config's folder
    data: Mapping[str, bytes]  # by path as the config gives it

    @cached_property
    def digest(self) -> str:
        """The SHA-256 of the files' contents, wherever they were found."""
        contents = [*(self.code[name] for name in sorted(self.code)), *self.data.values()]
        return hashlib.sha256(b"".join(hashlib.sha256(content).digest() for content in contents)).hexdigest()

    @contextmanager
    def unpacked(self) -> Iterator[dict[str, Path]]:
        """Make the code importable for a while, and give the path of each data file."""
        tops = {PurePosixPath(name).parts[0].removesuffix(".py") for name in self.code}

        def unload() -> dict[str, Any]:
            return {name: sys.modules.pop(name) for name in list(sys.modules) if name.split(".")[0] in tops}

        with tempfile.TemporaryDirectory(prefix="torchperf-") as scratch:
            code = Path(scratch, "code")
            places = {
                name: Path(scratch, str(index), Path(name).name) for index, name in enumerate(self.data)
            }
            files = {code / name: content for name, content in self.code.items()}
            for path, content in (files | {places[name]: self.data[name] for name in places}).items():
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(content)
            hidden = unload()
            sys.path.insert(0, str(code))
            importlib.invalidate_caches()
            try:
                yield places
            finally:
                sys.path.remove(str(code))
                sys.path_importer_cache.pop(str(code), None)
                unload()
                sys.modules.update(hidden)


def is_path(key: str, value: Any) -> bool:
    return isinstance(value, str) and _PATH_KEY.fullmatch(key) is not None


class Collector:
    """Bundle the files that options name, relative to the config's folder. Each is read once."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._contents: dict[Path, bytes] = {}
        self._bundles: dict[tuple[tuple[str, ...], ...], Bundle] = {}

    def __call__(self, options: Any) -> Bundle:
        pairs = list(_leaves("", options))
        data = tuple(dict.fromkeys(value for key, value in pairs if is_path(key, value)))
        found = (REFERENCE.fullmatch(value) for _, value in pairs if isinstance(value, str))
        modules = tuple(sorted({match[1].split(".")[0] for match in found if match}))
        if (modules, data) not in self._bundles:
            contents = {name: self._read(self._folder / Path(name).expanduser()) for name in data}
            self._bundles[modules, data] = Bundle(self._code(list(modules)), contents)
        return self._bundles[modules, data]

    def _code(self, modules: list[str]) -> dict[str, bytes]:
        """Read these modules and packages beside the config, and those there that they import."""
        code: dict[str, bytes] = {}
        for module in modules:  # which grows
            if module in ("torch", "torchperf"):  # a checkout there must not replace what is running
                continue
            single = self._folder / f"{module}.py"
            for path in [single] if single.is_file() else sorted((self._folder / module).rglob("*.py")):
                name = path.relative_to(self._folder).as_posix()
                code[name] = self._read(path)
                modules += sorted(_imports(code[name]) - set(modules))
        return code

    def _read(self, path: Path) -> bytes:
        if path not in self._contents:
            try:
                self._contents[path] = path.read_bytes()
            except OSError as error:
                raise InputError(
                    f"{path} cannot be read: {error.strerror}. Paths are relative to the config."
                ) from error
        return self._contents[path]


def _leaves(key: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict | list):
        for inner, item in value.items() if isinstance(value, dict) else ((key, item) for item in value):
            yield from _leaves(inner, item)
    else:
        yield key, value


def _imports(source: bytes) -> set[str]:
    try:
        nodes = list(ast.walk(ast.parse(source)))
    except (SyntaxError, ValueError):
        return set()  # importing it will say what is wrong
    names = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    names += [node.module or "" for node in nodes if isinstance(node, ast.ImportFrom) and node.level == 0]
    return {name.split(".")[0] for name in names}
