"""Reading a config: its TOML, the overrides from the command line, and the keys at its top."""

import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator

from torchperf.errors import InputError
from torchperf.storage.settings import read_toml, unknown, validated

_Count = Annotated[int, Field(ge=1)]
_KINDS = ("scenario", "learner")


class Entry(BaseModel):
    """A [[scenario]] or a [[learner]]. Its other keys are the arguments of what it names."""

    model_config = ConfigDict(extra="allow", strict=True)

    name: str
    label: Annotated[str, Field(min_length=1)] | None = None
    sweep: dict[str, Annotated[list[Any], Field(min_length=1)]] = {}

    @field_validator("sweep", mode="before")
    @classmethod
    def _with_dotted_keys(cls, sweep: Any) -> Any:
        return _flattened(sweep) if isinstance(sweep, dict) else sweep

    @property
    def options(self) -> dict[str, Any]:
        return dict(self.model_extra or {})

    @property
    def title(self) -> str:
        return self.label or self.name


class LearnerEntry(Entry):
    scenarios: list[str] | None = None  # the names or labels that it runs on; None: all


class Config(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)

    format: Literal[1] = 1
    seeds: Annotated[list[Annotated[int, Field(ge=0)]], Field(min_length=1)] = [0]
    horizon: _Count | None = None
    samples_per_step: _Count | None = None
    device: str = "cpu"
    threads: _Count = 1  # for each run. Rounding depends on it, so it is part of the experiment
    tensorboard: bool = True
    scenario: Annotated[list[Entry], Field(min_length=1)]
    learner: Annotated[list[LearnerEntry], Field(min_length=1)]

    @field_validator("seeds", mode="before")
    @classmethod
    def _count_or_list(cls, seeds: Any) -> Any:
        if type(seeds) not in (int, list):
            raise ValueError("it must be a count or a list of seeds")
        if isinstance(seeds, list) and len(set(map(repr, seeds))) < len(seeds):
            raise ValueError("a seed is listed twice")
        return list(range(seeds)) if type(seeds) is int else seeds


def read_config(path: Path, overrides: Sequence[str] = ()) -> Config:
    content = read_toml(path)
    for kind in _KINDS:
        if kind in content:
            entries = content[kind] if isinstance(content[kind], list) else [content[kind]]
            content[kind] = [{"name": entry} if isinstance(entry, str) else entry for entry in entries]
    validated(Config, content, str(path))
    for override in overrides:
        _override(content, override)
    return validated(Config, content, "--set")


def _override(content: dict[str, Any], override: str) -> None:
    """Apply one `--set`: `key=value`, or `KIND[.NAME].key=value` for all scenarios or learners, or one."""
    key, equals, text = (part.strip() for part in override.partition("="))
    if not equals or not key:
        raise InputError(f"--set takes key=value, such as horizon=100, not {override!r}.")
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        value = text
    kind, *path = key.split(".")
    if kind in _KINDS and path:
        entries = content[kind]
        named = [entry for entry in entries if path[0] in (entry["name"], entry.get("label"))]
        if len(path) > 1 and not named and path[0] != "sweep" and all(path[0] not in e for e in entries):
            titles = [entry.get("label", entry["name"]) for entry in entries]
            raise InputError(f"In --set {key}, {unknown(kind, path[0], titles)}")
        entries, path = (named, path[1:]) if named and len(path) > 1 else (entries, path)
        for entry in entries:
            _assign(entry, path, value)
    elif kind in _KINDS:
        content[kind] = _chosen(content[kind], value)
    else:
        content[key] = value
        for entry in content["scenario"] if key in ("horizon", "samples_per_step") else ():
            entry.pop(key, None)
            entry.get("sweep", {}).pop(key, None)


def _assign(entry: dict[str, Any], path: list[str], value: Any) -> None:
    """Set a key of an entry. A value replaces a sweep of the same key, and a sweep replaces a value."""
    swept = _flattened(entry.get("sweep", {}))
    if path[0] == "sweep" and len(path) > 1:
        key = ".".join(path[1:])
        if value_at(entry, key) is not None:
            table_at(entry, path[1:-1]).pop(path[-1])
        entry["sweep"] = swept | {key: value}
    else:
        entry["sweep"] = {key: own for key, own in swept.items() if key not in (path[0], ".".join(path))}
        table_at(entry, path[:-1])[path[-1]] = value


def table_at(options: dict[str, Any], path: Sequence[str]) -> dict[str, Any]:
    """Walk to an inner table, copying each on the way. A bare name becomes a table with that name."""
    for part in path:
        inner = options.get(part, {})
        options[part] = dict(inner) if isinstance(inner, dict) else {"name": inner}
        options = options[part]
    return options


def value_at(options: Any, key: str) -> Any:
    """Look up a dotted key such as `environment.effect`, giving None if it is absent."""
    for part in key.split("."):
        options = options.get(part) if isinstance(options, Mapping) else None
    return options


def _flattened(sweep: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Flatten nested tables to dotted keys, since TOML reads `environment.effect = [1, 2]` as nested."""
    flat: dict[str, Any] = {}
    for key, value in sweep.items():
        is_table = isinstance(value, dict) and value
        flat |= _flattened(value, f"{prefix}{key}.") if is_table else {prefix + key: value}
    return flat


def _chosen(entries: list[dict[str, Any]], wanted: Any) -> list[Any]:
    """Select the entries of each name or label, as for `--set learner=rgd`, or make one if there is none."""
    chosen = []
    for name in wanted if isinstance(wanted, list) else [wanted]:
        found = [entry for entry in entries if name in (entry["name"], entry.get("label"))]
        chosen += found or [{"name": name} if isinstance(name, str) else name]
    return chosen
