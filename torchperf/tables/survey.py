"""Going through a table's columns: what each one is, and the rule that turns it into features."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchperf.errors import InputError
from torchperf.tables.columns import Categorical, Numeric
from torchperf.tables.kinds import LEFT_OUT, Kind, categories_of, kind_of
from torchperf.tables.labels import find_classes, read_labels
from torchperf.tables.table import Table


@dataclass(frozen=True)
class Roles:
    """What a user can say about the columns."""

    positive: str | None = None
    categorical: Sequence[str] = ()
    numeric: Sequence[str] = ()
    ignore: Sequence[str] = ()
    na: Sequence[str] = ()


@dataclass
class Survey:
    target: str | None
    classes: list[str] = field(default_factory=list)
    columns: list[Numeric | Categorical] = field(default_factory=list)
    described: dict[str, dict[str, Any]] = field(default_factory=dict)  # each one's kind, missing and mean
    notes: list[str] = field(default_factory=list)

    def describe(
        self, name: str, kind: Kind, missing: int, mean: float | None = None, note: str = ""
    ) -> None:
        self.described[name] = {"kind": kind, "missing": missing, "mean": mean}
        self.notes += [f"{name}: {note}"] * bool(note)


def survey(table: Table, target: str | None, roles: Roles, always_log: bool = False) -> Survey:
    """The descriptions cover every row, and numbers are standardised on those that have a label."""
    found, labelled = Survey(None if target is None else table.find(target)), np.ones(len(table), bool)
    stated = _stated_kinds(table, roles)
    if found.target is not None:
        found.classes = zero, one = find_classes(table.cells(found.target), roles.positive, roles.na)
        labels = read_labels(table.cells(found.target), found.classes, roles.na)
        labelled, note = ~np.isnan(labels), f"label 1 is {one!r}, label 0 is {zero!r}"
        found.describe(found.target, "target", int((~labelled).sum()), float(np.nanmean(labels)), note)
    for name in (name for name in table.names if name != found.target):
        kind = stated.get(name) or kind_of(table, name, roles.na)
        values = table.numbers(name, roles.na) if kind == "numeric" else None
        if values is not None and not np.isnan(values[labelled]).all():
            rule = Numeric.fit(name, values[labelled], always_log, table.numerals(name).is_percentage)
            note = "skewed, so its logarithm is used" * (rule.log and not always_log)
            found.describe(name, kind, int(np.isnan(values).sum()), float(np.nanmean(values)), note)
            found.columns.append(rule)
        elif kind == "categorical" and (common := categories_of(table, name, roles.na))[0]:
            note = f"categorical, one indicator for each of {len(common[0])} categories"
            note += f"; {common[1]:,} missing values set none" * bool(common[1])
            found.describe(name, kind, common[1], note=note)
            found.columns.append(Categorical(name, common[0]))
        else:
            kind, cells = "constant" if kind in ("numeric", "categorical") else kind, table.cells(name)
            missing = int(cells.per_row(cells.text(roles.na).isna().to_numpy(), True).sum())
            found.describe(
                name, kind, missing, note=f"left out, as {LEFT_OUT[kind]}" if kind in LEFT_OUT else ""
            )
    found.described = {name: found.described[name] for name in table.names}
    return found


def _stated_kinds(table: Table, roles: Roles) -> dict[str, Kind]:
    stated: dict[str, Kind] = {table.find(name): "numeric" for name in roles.numeric}
    for name in map(table.find, roles.categorical):
        if stated.setdefault(name, "categorical") != "categorical":
            raise InputError(f"{name!r} is named in both --numeric and --categorical.")
    return stated | {table.find(name): "ignored" for name in roles.ignore}
