"""Going through a table's columns: what each one is, and the rule that turns it into features."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from torchperf.errors import InputError
from torchperf.tables.features.anonymity import CROWD, coarse, shared
from torchperf.tables.features.codes import find_codes, is_made_up
from torchperf.tables.features.columns import Categorical, Numeric, read_amounts, stated_codes
from torchperf.tables.features.kinds import LEFT_OUT, MOST_CATEGORIES, Kind, categories_of, kind_of, people_in
from torchperf.tables.features.labels import TargetColumn
from torchperf.tables.features.leaks import leak_in
from torchperf.tables.features.roles import Roles
from torchperf.tables.io.cells import fold, spelled
from torchperf.tables.io.table import Table


@dataclass
class Survey:
    outcome: TargetColumn | None = None
    columns: list[Numeric | Categorical] = field(default_factory=list)
    described: dict[str, dict[str, Any]] = field(default_factory=dict)  # each one's kind, missing and mean
    notes: list[str] = field(default_factory=list)

    def describe(
        self, name: str, kind: Kind, missing: int, mean: float | None = None, note: str = ""
    ) -> None:
        self.described[name] = {"kind": kind, "missing": missing, "mean": mean}
        self.remark(name, note)

    def remark(self, name: str, note: str) -> None:
        if note:
            self.notes.append(f"{name}: {note}")


def survey(
    table: Table, target: str | None, roles: Roles, always_log: bool = False, indicators: bool = True
) -> Survey:
    """Describe every column from all rows, and fit its rule, standardising on the rows with a label.

    Without `indicators`, a gap only takes the median, and a code is an amount.
    """
    found, labelled, stated = Survey(), np.ones(len(table), bool), _stated_kinds(table, roles)
    labels = np.full(len(table), np.nan)
    _check_named_columns(table, [*roles.na, *roles.code])
    if target is not None:
        target = table.find(target)
        if stated.get(target) == "group":
            raise InputError(f"The target {target!r} cannot be a --group.")
        kind = stated.get(target)
        found.outcome, said = TargetColumn.fit(table, target, roles, None if kind == "ignored" else kind)
        labels = found.outcome.read(table, roles.na)[0]
        numbered = _numbered(table, target, found.outcome.classes)
        found.outcome = replace(found.outcome, states=numbered | found.outcome.states)
        labelled, mean = ~np.isnan(labels), float(np.nanmean(found.outcome.in_own_units(labels)))
        found.describe(target, "target", int((~labelled).sum()), mean, "; ".join(said))
    classes = len(found.outcome.classes) if found.outcome else 0
    people = people_in(table, roles.id)
    for name in (name for name in table.names if name != target):
        kind = stated.get(name) or kind_of(table, name, roles.na)
        if kind == "numeric":
            amounts, gaps, unit, codes = _numbers(table, name, roles, name in stated, indicators, people)
        if kind == "numeric" and not np.isnan(amounts[labelled]).all():
            rule = replace(
                Numeric.fit(name, amounts[labelled], always_log),
                percent=table.numerals(name, unit).is_percentage,
                unit=unit,
                codes=codes,
                has_gaps=indicators and bool(gaps.any()),
                ends=_ends(amounts),
            )
            note = _account(rule, int(gaps.sum()), always_log, name in stated)
            found.describe(name, kind, int(np.isnan(amounts).sum()), float(np.nanmean(amounts)), note)
            found.columns.append(rule)
            found.remark(name, leak_in(name, amounts, labels, classes))
        elif kind == "categorical" and not table.cells(name).text(roles.na).isna().all():
            # Naming a column says that its values are groups, whatever the other columns suggest.
            own = people[: bool(roles.id)] if name in stated else people
            categories, rare, missing = categories_of(table, name, roles.na, own, name in stated)
            found.describe(name, kind, missing, note=_categories_account(len(categories), rare, missing))
            if categories:
                found.columns.append(Categorical(name, categories, _spellings(table, name, categories)))
                found.remark(name, leak_in("", table.cells(name).codes.astype(float), labels, classes))
        else:
            kind = "constant" if kind in ("numeric", "categorical") else kind
            cells, note = table.cells(name, unused=True), LEFT_OUT.get(kind, "")
            missing = int(cells.per_row(cells.text(roles.na).isna().to_numpy(), True).sum())
            found.describe(name, kind, missing, note=note and f"left out, as {note}")
    found.described = {name: found.described[name] for name in table.names}
    return found


def _numbers(
    table: Table, name: str, roles: Roles, is_stated: bool, indicators: bool, people: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray, str, list[str]]:
    """Read a column's amounts, gaps, unit and codes. No codes are guessed if it was stated to be numeric."""
    cells, numerals = table.cells(name), table.numerals(name)
    unit = numerals.common_unit if is_stated and not numerals.prevail(roles.na) else ""
    try:
        amounts, coded = read_amounts(table, name, roles.na, given := stated_codes(roles, name), unit)
    except InputError as error:
        if "--na if it means missing" not in str(error):
            raise
        few = ", or the column in --categorical" if len(cells.distinct) <= MOST_CATEGORIES else ""
        raise InputError(f"{error} If it says something, name it in --code{few}.") from error
    gaps = np.isnan(amounts) & ~coded.any(1)
    guessed = find_codes(amounts) if indicators and not is_stated else []
    common = shared(pd.Series(amounts).where(np.isin(amounts, guessed)), people) if guessed else ()
    guessed = [code for code in guessed if code in common or is_made_up(code)]  # or it is someone's amount
    codes = [code for code, rows in zip(given, coded.T, strict=True) if rows.any()] + [*map(spelled, guessed)]
    return np.where(np.isin(amounts, guessed), np.nan, amounts), gaps, unit, codes


def _ends(amounts: np.ndarray) -> list[float]:
    low, high = np.nanmin(amounts), np.nanmax(amounts)
    return [coarse(low, (high - low) / 10, 1), coarse(high, (high - low) / 10, -1)] if low < high else []


def _numbered(table: Table, name: str, words: Sequence[str]) -> dict[str, Any]:
    """Map each number whose value label is one of `words` to its index, as a later file may lack labels."""
    labels = table.value_labels.get(name, {})
    found = {
        spelled(float(n)): words.index(fold(w))
        for n, w in labels.items()
        if fold(w) in words and not isinstance(n, str)
    }
    return {number: index for number, index in found.items() if number not in words}


def _spellings(table: Table, name: str, categories: Sequence[str]) -> dict[str, int]:
    """Index the categories' other spellings: their numbers, and non-ASCII text, which ONNX cannot fold."""
    cells, places = table.cells(name), {category: index for index, category in enumerate(categories)}
    pairs = zip(cells.written.tolist(), cells.folded.tolist(), strict=True)
    odd = {own.strip(): places[folded] for own, folded in pairs if folded in places and not own.isascii()}
    return _numbered(table, name, categories) | odd


def _check_named_columns(table: Table, spellings: Sequence[str]) -> None:
    """Refuse a COLUMN=VALUE whose column is misspelt, unless some cell holds that very text."""
    for each in spellings:
        if (column := each.rpartition("=")[0]) and not table.has(column):
            texts = (table.cells(name, unused=True) for name in table.names)
            if not any((cells.folded == fold(each)).any() for cells in texts if not cells.is_numeric):
                table.find(column)


def _account(rule: Numeric, gaps: int, always_log: bool, is_stated: bool) -> str:
    advice = "" if is_stated else " (if it holds only amounts, name the column in --numeric)"
    remarks = {
        f"read as numbers of {rule.unit!r}": rule.unit,
        f"special codes, each with an indicator: {', '.join(rule.codes)}{advice}": rule.codes,
        f"{gaps:,} missing values set an indicator": rule.has_gaps,
        "skewed, so its logarithm is used": rule.log and not always_log,
    }
    return "; ".join(remark for remark, holds in remarks.items() if holds)


def _categories_account(categories: int, rare: int, gaps: int) -> str:
    if not categories:
        return f"left out, as none of its values is known to be shared by {CROWD} people"
    remarks = {
        f"categorical, one indicator for each of {categories} categories": True,
        f"{rare:,} rows in rarer ones set none": rare,
        f"{gaps:,} missing values set none": gaps,
    }
    return "; ".join(remark for remark, holds in remarks.items() if holds)


def _stated_kinds(table: Table, roles: Roles) -> dict[str, Kind]:
    stated: dict[str, Kind] = {table.find(name): "numeric" for name in roles.numeric}
    for name in map(table.find, roles.categorical):
        if stated.setdefault(name, "categorical") != "categorical":
            raise InputError(f"{name!r} is named in both --numeric and --categorical.")
    stated |= {table.find(name): "ignored" for name in roles.ignore}
    return stated | {table.find(name): "group" for name in roles.group}
