"""Building the scenario and the learner of a cell."""

import json
import random
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchperf.errors import InputError, positive, whole_number
from torchperf.learners.base import Learner
from torchperf.running.sweeps.bundle import Bundle
from torchperf.running.sweeps.catalogue import LEARNERS, look_up, prepare
from torchperf.running.sweeps.plan import Cell
from torchperf.scenarios.builders import SCENARIOS
from torchperf.scenarios.factory import parameters_of
from torchperf.scenarios.scenario import Scenario

_BUDGET: dict[str, Callable[..., Any]] = {
    "horizon": whole_number,
    "samples_per_step": whole_number,
    "switch_cost": partial(positive, or_zero=True),
}
_ENTRY_KEYS = ("label", "sweep")
_last_built: dict[str, Scenario] = {}


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed the global generators, which users' code may draw from, and put them back afterwards."""
    states = random.getstate(), np.random.get_state()
    with torch.random.fork_rng(devices=range(torch.cuda.device_count())):
        torch.manual_seed(seed)
        random.seed(seed)
        np.random.seed(seed % 2**32)
        try:
            yield
        finally:
            random.setstate(states[0])
            np.random.set_state(states[1])


def build_scenario(cell: Cell, files: Mapping[str, Path], bundle: Bundle) -> Scenario:
    """Build a cell's scenario, which can be slow, or reuse the last if users' code cannot have altered it."""
    variant = cell.scenario
    key = json.dumps(
        [variant.name, variant.options, cell.seed, cell.device, cell.threads, bundle.digest], default=str
    )
    if key in _last_built and not cell.runs_own_code:
        getattr(_last_built[key].environment, "reset", lambda: None)()
        return _last_built[key]
    with _blaming(f"scenario {variant.title}"), seeded(cell.seed):
        budget = {n: check(n, variant.options[n]) for n, check in _BUDGET.items() if n in variant.options}
        options = {name: value for name, value in variant.options.items() if name not in _BUDGET}
        build = look_up(variant.name, "scenario", SCENARIOS)
        factory = prepare(build, options, files, reserved=("seed", "device"), also=(*_BUDGET, *_ENTRY_KEYS))
        offers = {"seed": cell.seed, "device": cell.device, **budget}
        _refuse_missing(build, {*offers, *options})
        scenario = factory(**offers)
        if not isinstance(scenario, Scenario):
            raise InputError(f'{variant.name} is no scenario. For your own parts, use name = "custom".')
    scenario = replace(scenario, **budget)
    _last_built.clear()
    if not cell.runs_own_code:
        _last_built[key] = scenario
    return scenario


def build_learner(cell: Cell, scenario: Scenario, files: Mapping[str, Path]) -> tuple[Any, bool]:
    """Build a cell's learner from the scenario's facts that it takes, and tell whether it is an oracle."""
    with _blaming(f"learner {cell.learner.title}, on {cell.scenario.title}"):
        build = look_up(cell.learner.name, "learner", LEARNERS)
        named, takes_any = parameters_of(build)
        offers = scenario.facts(build) | {"seed": cell.seed, "device": cell.device}
        common = {name: offers[name] for name in ("horizon", "samples_per_step", "seed")}
        reserved = (*list(named)[:2], *common, "device", "oracle")
        factory = prepare(
            build, cell.learner.options, files, reserved=reserved, also=(*_ENTRY_KEYS, "scenarios")
        )
        if hasattr(scenario.environment, "estimate_risk"):
            offers["oracle"] = scenario.environment.estimate_risk
        _refuse_missing(build, {*list(named)[:2], *offers, *factory.options})
        factory = replace(factory, options={**common, **factory.options}) if takes_any else factory
        learner = factory(scenario.loss, scenario.space, **offers)
        if missing := [name for name in ("ask", "tell", "best", "done") if not hasattr(learner, name)]:
            raise InputError(f"it has no `{missing[0]}`. Derive it from torchperf.Learner.")
    oracle = "oracle" in named or bool(getattr(learner, "is_oracle", False))
    return learner if isinstance(learner, Learner) else LearnerAdapter(learner, scenario, cell.seed), oracle


class LearnerAdapter:
    """Extend a learner that has only `ask`, `tell`, `best` and `done` with the rest of what a run reads."""

    def __init__(self, learner: Any, scenario: Scenario, seed: int) -> None:
        self.learner, self.space, self.seed, self.elapsed = learner, scenario.space, seed, 0
        self.horizon, self.samples_per_step = scenario.horizon, scenario.samples_per_step
        self.ask, self.best = learner.ask, learner.best
        self.metrics, self.settings = (getattr(learner, name, dict) for name in ("metrics", "settings"))

    @property
    def done(self) -> bool:
        return self.learner.done or self.elapsed >= self.horizon

    def tell(self, deployment: Any, z: Any) -> None:
        self.learner.tell(deployment, z)
        self.elapsed += whole_number("A deployment's steps", deployment.steps)


def _refuse_missing(build: Any, given: set[str]) -> None:
    for name, parameter in parameters_of(build)[0].items():
        if parameter.default is parameter.empty and name not in given:
            raise InputError(f"{name} is needed, and neither the config nor the scenario gives it.")


@contextmanager
def _blaming(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"In {place}: {error}") from error
    except Exception as error:
        raise InputError(f"In {place}: building it raised {type(error).__name__}: {error}") from error
