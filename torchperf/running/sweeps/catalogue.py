"""From the names and options in a config to things that can be built."""

import inspect
import typing
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

from pydantic import PydanticUserError, TypeAdapter, ValidationError

import torchperf as tp
from torchperf.errors import InputError
from torchperf.running.sweeps.bundle import is_path
from torchperf.scenarios.factory import Factory, parameters_of
from torchperf.storage.references import REFERENCE, imported
from torchperf.storage.settings import unknown
from torchperf.storage.text import snake_case

Catalogue = Mapping[str, Callable[..., Any]]


def _by_name(*groups: Any) -> Catalogue:
    members = [[getattr(g, name) for name in g.__all__] if inspect.ismodule(g) else [g] for g in groups]
    return {snake_case(member.__name__): member for group in members for member in group}


LEARNERS = _by_name(
    tp.ResponseLearner, tp.ShiftLearner, tp.Optimistic, tp.Elimination, tp.LocationUCB, tp.baselines
)
_PARTS = _by_name(tp.Ball, tp.Box, tp.losses, tp.responses, tp.environments)


def look_up(name: str, what: str, catalogue: Catalogue) -> Callable[..., Any]:
    """Resolve the name of a built-in, or import anything of the user's as `module:Class`."""
    if name in catalogue:
        return catalogue[name]
    if not REFERENCE.fullmatch(name):
        raise InputError(unknown(what, name, catalogue) + " One of your own is named as module:Class.")
    return imported(name, "beside the config")


def prepare(
    build: Callable[..., Any],
    options: Mapping[str, Any],
    files: Mapping[str, Path],
    *,
    reserved: Collection[str] = (),
    also: Collection[str] = (),
) -> Factory:
    """Check the options against the signature. They may not set `reserved`; `also` may be suggested."""
    named, takes_any = parameters_of(build)
    prepared = {}
    for key, value in options.items():
        if key in reserved:
            raise InputError(
                f"{key} cannot be set here. It comes from the top of the config or from the scenario."
            )
        if key not in named and not takes_any:
            raise InputError(unknown("key", key, {*named, *also} - set(reserved)))
        prepared[key] = _value(key, value, named[key].annotation if key in named else Any, files)
    return Factory(build, prepared)


def _value(key: str, value: Any, annotation: Any, files: Mapping[str, Path]) -> Any:
    if is_path(key, value):
        return files[value]
    deferred = Factory in (annotation, *typing.get_args(annotation))
    if (
        deferred
        or (isinstance(value, dict) and "name" in value)
        or (key == "response" and isinstance(value, str))
    ):
        options = dict(value) if isinstance(value, dict) else {"name": value}
        if not isinstance(name := options.pop("name", None), str):
            raise InputError(f'{key} must be a name, or a table such as {{ name = "module:Class", ... }}.')
        try:
            factory = prepare(look_up(name, key, _PARTS), options, files)
        except InputError as error:
            raise InputError(f"for {key}, {error}") from error
        return factory if deferred else factory()
    if isinstance(value, str) and REFERENCE.fullmatch(value) and annotation is not str:
        return look_up(value, key, {})
    return _checked(key, _with_files(key, value, files), annotation)


def _with_files(key: str, value: Any, files: Mapping[str, Path]) -> Any:
    if isinstance(value, dict):
        return {inner: _with_files(inner, item, files) for inner, item in value.items()}
    if isinstance(value, list):
        return [_with_files(key, item, files) for item in value]
    return files[value] if is_path(key, value) else value


def _checked(key: str, value: Any, annotation: Any) -> Any:
    """Validate a value against a plain annotation. Where there is none, the class must judge it."""
    if annotation is inspect.Parameter.empty or isinstance(annotation, str):
        return value
    try:
        adapter = TypeAdapter(annotation)
    except PydanticUserError:
        return value
    if (
        value == "none"
        and type(None) in typing.get_args(annotation)
        and str not in typing.get_args(annotation)
    ):
        return None  # which TOML cannot write
    tuples = any(typing.get_origin(kind) is tuple for kind in (annotation, *typing.get_args(annotation)))
    try:
        return adapter.validate_python(
            tuple(value) if tuples and isinstance(value, list) else value, strict=True
        )
    except ValidationError as error:
        raise InputError(f"{key} is {value!r}: {error.errors()[0]['msg']}.") from error
