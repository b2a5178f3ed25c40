"""The cells of a sweep: one for each scenario, learner, swept value and seed."""

import hashlib
import json
import math
import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any

from torchperf.errors import InputError
from torchperf.running.sweeps.bundle import REFERENCE, Bundle, Collector
from torchperf.running.sweeps.config import Config, Entry, table_at, value_at
from torchperf.scenarios.datasets import CREDIT_VARIABLE
from torchperf.storage.settings import unknown

_MOST_CELLS = 100_000


@dataclass(frozen=True)
class Variant:
    """An entry of the config at one combination of its swept values."""

    name: str
    label: str
    options: Mapping[str, Any]  # the swept ones too
    swept: Mapping[str, Any]

    @property
    def title(self) -> str:
        return titled(self.label, self.swept)

    @property
    def folder(self) -> str:
        return slug(self.title)


@dataclass(frozen=True)
class Cell:
    scenario: Variant
    learner: Variant
    seed: int
    device: str
    threads: int
    landscape: bool  # whether to measure the decoupled risk along its path
    hparams: Mapping[str, Any] | None  # None: no TensorBoard

    @property
    def folder(self) -> str:
        return f"{self.scenario.folder}/{self.learner.folder}/seed-{self.seed}"

    @property
    def runs_own_code(self) -> bool:
        named = json.dumps(
            [[v.name, v.options] for v in (self.scenario, self.learner)], default=str, ensure_ascii=False
        )
        return re.search(f'"{REFERENCE.pattern}"', named) is not None

    @property
    def title(self) -> str:
        return f"{self.learner.title} on {self.scenario.title}, seed {self.seed}"


Task = tuple[Cell, Bundle]


def plan(config: Config, folder: Path) -> list[Task]:
    """List a sweep's cells, those of one scenario and seed together so that a worker can reuse its build."""
    for entry in config.learner:
        if entry.scenarios == []:
            raise InputError(
                f"In learner {entry.title}, scenarios is empty. Leave it out to run on all of them."
            )
    sizes = [
        sum(math.prod(map(len, e.sweep.values())) for e in kind) for kind in (config.scenario, config.learner)
    ]
    if math.prod(sizes) * len(config.seeds) > _MOST_CELLS:
        raise InputError(f"This sweep has more than {_MOST_CELLS:,} runs. Split it into several.")
    budget = {key: value for key in ("horizon", "samples_per_step") if (value := getattr(config, key))}
    scenarios = [_with_credit(variant) for entry in config.scenario for variant in _variants(entry, budget)]
    learners = [(variant, entry.scenarios) for entry in config.learner for variant in _variants(entry, {})]
    _refuse_twins("scenario", scenarios)
    columns, collect, tasks = _columns(scenarios, [variant for variant, _ in learners]), Collector(folder), []
    for scenario in scenarios:
        own = [
            learner
            for learner, only in learners
            if only is None or {scenario.name, scenario.label} & set(only)
        ]
        _refuse_twins("learner", own)
        for seed, learner in product(config.seeds, own):
            hparams = _hparams(scenario, learner, seed, columns) if config.tensorboard else None
            cell = Cell(
                scenario, learner, seed, config.device, config.threads, seed == config.seeds[0], hparams
            )
            named = [[variant.name, dict(variant.options)] for variant in (scenario, learner)]
            tasks.append((cell, collect(named)))
    if not tasks:
        raise InputError("No learner lists any of the scenarios, so there is nothing to run.")
    return tasks


def check_scenario_lists(config: Config, built_in: Iterable[str]) -> None:
    """Refuse a misspelt scenario in a learner's list. A built-in one that this config lacks is allowed."""
    known = {
        *built_in,
        *(entry.name for entry in config.scenario),
        *(entry.title for entry in config.scenario),
    }
    for entry in config.learner:
        for name in entry.scenarios or ():
            if name not in known:
                raise InputError(f"In learner {entry.title}, {unknown('scenario', name, known)}")


def titled(label: str, settings: Mapping[str, Any]) -> str:
    return f"{label} ({describe(settings)})" if settings else label


def describe(settings: Mapping[str, Any]) -> str:
    return ", ".join(f"{key}={text_of(value)}" for key, value in settings.items())


def slug(title: str) -> str:
    """Turn a title into a file name that is safe on any system, and differs for different titles."""
    plain = title.replace(" (", ",").replace(", ", ",").removesuffix(")")
    safe = re.sub(r"[^a-z0-9_=,.-]+", "_", plain.lower()).strip(".-")[:80]
    if safe == plain and not re.fullmatch(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", safe):
        return safe
    return f"{safe.replace('.', '_')}-{hashlib.sha256(title.encode()).hexdigest()[:8]}".lstrip("-")


def text_of(value: Any) -> str:
    if isinstance(value, str):
        return value
    return json.dumps(value, default=str, ensure_ascii=False).replace("Infinity", "inf")


def _variants(entry: Entry, defaults: Mapping[str, Any]) -> list[Variant]:
    if both := [key for key in entry.sweep if value_at(entry.options, key) is not None]:
        raise InputError(f"In {entry.title}, {both[0]} is both set and swept. Remove one.")
    variants = []
    for values in product(*entry.sweep.values()):
        swept, options = dict(zip(entry.sweep, values, strict=True)), {**defaults, **entry.options}
        for key in sorted(swept, key=lambda key: key.count(".")):  # a table comes before what is in it
            *path, last = key.split(".")
            table_at(options, path)[last] = swept[key]
        variants.append(Variant(entry.name, entry.title, options, swept))
    return variants


def _with_credit(scenario: Variant) -> Variant:
    """Name the credit table that the environment variable points to, so that workers are sent it."""
    needs = scenario.name == "perdomo_credit" or (
        scenario.options.get("table") == "credit" and ":" not in scenario.name
    )
    if not needs or "data" in scenario.options or not os.environ.get(CREDIT_VARIABLE):
        return scenario
    return replace(
        scenario, options={**scenario.options, "data": str(Path(os.environ[CREDIT_VARIABLE]).absolute())}
    )


def _refuse_twins(kind: str, variants: list[Variant]) -> None:
    for folder, count in Counter(variant.folder for variant in variants).items():
        if count > 1:
            title = next(variant.title for variant in variants if variant.folder == folder)
            raise InputError(f"The {kind} {title} occurs twice. Remove one, or give each a label of its own.")


def _columns(scenarios: list[Variant], learners: list[Variant]) -> dict[str, bool]:
    """Tell for each swept key whether it is always a number: TensorBoard takes its columns from one run."""
    numeric: dict[str, bool] = {}
    for prefix, variants in (("scenario.", scenarios), ("", learners)):
        for variant in variants:
            for key, value in variant.swept.items():
                number = type(value) in (int, float) and math.isfinite(value)
                numeric[prefix + key] = numeric.get(prefix + key, True) and number
    return numeric


def _hparams(scenario: Variant, learner: Variant, seed: int, columns: Mapping[str, bool]) -> dict[str, Any]:
    options = {**learner.options, "scenario": scenario.options}
    hparams: dict[str, Any] = {"scenario": scenario.label, "learner": learner.label, "seed": seed}
    for key, numeric in columns.items():
        value = value_at(options, key)
        number = value if type(value) in (int, float) else math.nan
        hparams[key] = number if numeric else text_of("" if value is None else value)
    return hparams
