"""Describes what a program may rely on, as plain data.

`python tests/surface.py` prints the description of the torchperf that it imports. A release's is kept in
`fixtures/`, and is never regenerated.
"""

import dataclasses
import inspect
import json
import typing
from functools import reduce
from importlib import import_module

import typer
from pydantic import BaseModel

import torchperf as tp
from torchperf.campaigns.folder.record import Settings
from torchperf.cli.commands import app
from torchperf.scenarios.builders import SCENARIOS
from torchperf.scenarios.factory import parameters_of
from torchperf.sweeps import catalogue, config

MODULES = ("", "losses", "baselines", "environments", "responses", "theory")
HOOKS = ("_state", "_propose", "_observe", "_stream")  # of docs/experiments.md
# What public calls return. Its members are public, though its name and place are not.
RETURNED = {
    "run": "running.result:Result",
    "Search.minimize": "search:SearchResult optim.search:SearchResult",
    "rademacher": "complexity:RademacherEstimate bounds.rademacher:RademacherEstimate",
    "guarantee": "bounds.guarantee:Guarantee",
    "report": "responses.report:Report",
    "report.findings": "responses.report:Finding",
    "load_model": "tables.models.model:TableModel",
    "Campaign.ask": "campaigns.status:Deployed",
    "Campaign.status": "campaigns.status:Status",
    "Campaign.status.risk": "campaigns.folder.record:Risk",
    "Campaign.status.gamed": "campaigns.folder.record:GamedColumn",
    "Campaign.status.shifts": "campaigns.folder.record:Shift",
}


def choices(annotation):
    if typing.get_origin(annotation) is typing.Literal:
        return {str(value): {} for value in typing.get_args(annotation)}
    return {value: {} for inner in typing.get_args(annotation) for value in choices(inner)}


def arguments(function):
    """Each argument's position, if it can be given by one, and its default."""
    named = parameters_of(function)[0]
    positional = [
        p.name for p in inspect.signature(function).parameters.values() if p.kind < p.VAR_POSITIONAL
    ]
    return {
        name: {"position": positional.index(name) if name in positional else None}
        | ({} if p.default is p.empty else {"default": getattr(p.default, "__name__", repr(p.default))})
        | ({"choices": choices(p.annotation)} if choices(p.annotation) else {})
        for name, p in named.items()
    }


def members(kind):
    """The public methods with their arguments, and the public attributes, that torchperf defines."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("torchperf")]
    names = {name for base in ours for name in vars(base) if name[0] != "_" and not name.startswith("model_")}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    if issubclass(kind, BaseModel):
        names |= set(kind.model_fields)
    found = {name: getattr(kind, name, None) for name in sorted(names)}
    return {name: arguments(value) if inspect.isroutine(value) else {} for name, value in found.items()}


def public(value):
    if inspect.ismodule(value):
        return {}
    if not inspect.isclass(value):
        return {"arguments": arguments(value)}
    bases = [b.__name__ for b in value.__mro__[1:] if b.__name__ in (*tp.__all__, "Module", "ValueError")]
    described = {"bases": {name: {} for name in bases}, "members": members(value)}
    return described | ({} if issubclass(value, Exception) else {"arguments": arguments(value)})


def returned(places):
    """The members of a value that users are handed. The class methods that make it are not theirs."""
    for module, name in (place.split(":") for place in places.split()):
        try:
            kind = getattr(import_module(f"torchperf.{module}"), name)
        except (ImportError, AttributeError):
            continue
        return {
            n: member for n, member in members(kind).items() if not isinstance(vars(kind).get(n), classmethod)
        }


def commands(command, path="torchperf"):
    found, places = {path: {}}, [p for p in command.params if p.param_type_name == "argument"]
    for parameter in command.params:
        described = {} if parameter.required else {"default": repr(parameter.default)}
        described["choices"] = choices(
            inspect.signature(command.callback).parameters[parameter.name].annotation
        )
        described["repeats"] = parameter.multiple
        names = [f"argument {places.index(parameter)}"] if parameter in places else parameter.opts
        found[path] |= dict.fromkeys(names, described)
    for name, each in getattr(command, "commands", {}).items():
        found |= commands(each, f"{path} {name}")
    return found


def keys(model):
    fields = model.model_fields.items()
    return {name: {} if field.is_required() else {"default": repr(field.default)} for name, field in fields}


def surface():
    modules = [reduce(getattr, name.split(), tp) for name in MODULES]
    hooks = {name: getattr(tp.Learner, name) for name in HOOKS}
    return {
        "names": {f"{m.__name__}.{name}": public(getattr(m, name)) for m in modules for name in m.__all__},
        "returned": {call: returned(places) for call, places in RETURNED.items()},
        "hooks": {name: arguments(hook) if callable(hook) else {} for name, hook in hooks.items()},
        "commands": commands(typer.main.get_command(app)),
        "config": {
            "campaign": keys(Settings),
            "sweep": keys(config.Config),
            "sweep entry": keys(config.LearnerEntry),
            "scenarios": {name: arguments(build) for name, build in SCENARIOS.items()},
            "learners": {name: {} for name in catalogue.LEARNERS},
            "parts": {name: {} for name in catalogue._PARTS},
        },
    }


if __name__ == "__main__":
    print(json.dumps(surface(), separators=(",", ":")).replace('},"torchperf', '},\n"torchperf'))
