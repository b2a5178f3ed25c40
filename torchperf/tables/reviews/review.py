"""What the results of `audit` and `stress` share: their options, their progress, and their three forms."""

import json
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from typing import Any

from torchperf.running.runner import progress_bar
from torchperf.storage.files import plain
from torchperf.storage.text import printable
from torchperf.tables.findings import Findings

FORMAT = 1  # of the JSON


class Review(ABC):
    """Present a dataclass's `findings` as text, as JSON or as a page."""

    @property
    @abstractmethod
    def findings(self) -> Findings: ...

    @property
    def summary(self) -> list[str]:
        """The findings, in a few sentences."""
        return [*self.findings.summary]

    def as_json(self) -> str:
        """Give the result as the text that `--json` prints."""
        figures = _public(self) | _public(self._derived())
        return json.dumps(plain({"format": FORMAT, **figures, "summary": self.summary}), indent=2)

    def write_page(self, path: str | os.PathLike[str]) -> None:
        """Write one HTML file that needs no other to `path`."""
        self.findings.write_page(path)

    def __str__(self) -> str:
        return str(self.findings)

    def _derived(self) -> dict[str, Any]:
        """Give the values that the JSON holds beside the fields."""
        return {}


@contextmanager
def stages(count: int, shown: bool) -> Iterator[Callable[[str], None]]:
    """Yield a function to call as each stage begins. A terminal shows the stages in a progress bar."""
    with progress_bar(shown) as bar:
        task = bar.add_task("", total=count, completed=-1)
        yield lambda name: bar.update(task, description=printable(name), advance=1)


def _public(value: Any) -> Any:
    if is_dataclass(value):
        value = {each.name: getattr(value, each.name) for each in fields(value) if each.name[0] != "_"}
    value = value._asdict() if hasattr(value, "_asdict") else value
    if isinstance(value, dict):
        return {key: _public(each) for key, each in value.items()}
    return [*map(_public, value)] if isinstance(value, list) else value
