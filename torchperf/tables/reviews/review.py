"""What the results of `audit` and `stress` share: their options, their progress, and their three forms."""

import json
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, fields, is_dataclass
from pathlib import Path
from typing import Any

from torchperf.running.runner import progress_bar
from torchperf.storage.files import plain
from torchperf.storage.text import printable
from torchperf.tables.pages.page import render

FORMAT = 1  # of the JSON
_ROLES = ("positive", "pending", "na", "code", "ignore", "categorical", "numeric")


class Review(ABC):
    """A dataclass that prints as sentences, and can be written as JSON or as a page."""

    @property
    @abstractmethod
    def summary(self) -> list[str]:
        """The findings, in a few sentences."""

    def as_json(self) -> str:
        return json.dumps(plain({"format": FORMAT, **self._public()}), indent=2)

    def write_page(self, path: str | os.PathLike[str]) -> None:
        """One HTML file that needs no other."""
        render(Path(path), **self._page())

    def __str__(self) -> str:
        return "\n".join(map(printable, [*self.summary, *self._details()]))

    def _public(self) -> dict[str, Any]:
        names = [each.name for each in fields(self) if not each.name.startswith("_")]  # type: ignore[arg-type]
        return {name: as_plain(getattr(self, name)) for name in [*names, "summary"]}

    @abstractmethod
    def _page(self) -> dict[str, Any]:
        """The template, and what it shows."""

    @abstractmethod
    def _details(self) -> list[str]:
        """The lines that are printed below the summary."""


def roles_from(options: dict[str, Any]) -> dict[str, Any]:
    """Takes the keys that say what columns are out of the options. One name may stand for a list."""
    given = {role: options.pop(role) for role in _ROLES if role in options}
    listed = {
        role: own if isinstance(own, list | tuple) else [own]
        for role, own in given.items()
        if own is not None
    }
    return {role: [*map(str, own)] for role, own in listed.items()}


@contextmanager
def stages(count: int, shown: bool) -> Iterator[Callable[[str], None]]:
    """Gives a function to call as each stage begins. A terminal shows them in a bar."""
    with progress_bar(shown) as bar:
        task = bar.add_task("", total=count, completed=-1)
        yield lambda name: bar.update(task, description=printable(name), advance=1)


def as_plain(value: Any) -> Any:
    if hasattr(value, "_asdict"):
        return value._asdict()
    if isinstance(value, list | dict):
        return (
            [*map(as_plain, value)] if isinstance(value, list) else {k: as_plain(v) for k, v in value.items()}
        )
    return asdict(value) if is_dataclass(value) and not isinstance(value, type) else value
