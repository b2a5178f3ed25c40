"""The report's section on groups of people. It names only groups that hold a crowd."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchperf.errors import InputError
from torchperf.storage.text import figure, listing
from torchperf.tables.features.anonymity import coarse, shared
from torchperf.tables.features.groups import groups_of, members
from torchperf.tables.features.kinds import people_in
from torchperf.tables.findings import Aside, Block, Grid, Section
from torchperf.tables.io.cells import fold
from torchperf.tables.io.table import Table, find_column
from torchperf.tables.pages.burden import burden_of
from torchperf.tables.pages.estimates import Estimate, mean_of, share_of
from torchperf.tables.pages.evidence import Evidence, People, Scored

_MOST_GROUPS, _BANDS = 12, 4  # beyond which the rarest are pooled, or numbers are cut at their quartiles
_UNKNOWN, _OTHERS = "(not known)", "(all others)"
_ACCEPTED, _REJECTED, _EFFORT = "accepted", "of the deserving, rejected", "effort of the deserving"
_GAPS = {
    _ACCEPTED: "{:.0%} are accepted in {!r}, but {:.0%} in {!r}",
    _REJECTED: "{:.0%} of people with a good outcome are rejected in {!r}, but {:.0%} in {!r}",
    _EFFORT: "people with a good outcome must change more to be accepted in {1!r} than in {3!r}",
}

Standing = dict[str, Estimate | None]


def groups_section(
    evidence: Evidence, names: Sequence[str], table: Table | None
) -> tuple[Section | None, list[str]]:
    """Build the section on groups, and a sentence for each figure where two intervals do not overlap."""
    rules, unmoved = evidence.model.preprocessing, evidence.before
    judged, source = evidence.judged, evidence.judged_as
    if table is None:
        kept = [*unmoved.groups] if unmoved else []
        names = [_kept(kept, name) for name in names] or kept
    elif names := [*map(table.find, names)]:
        y = rules.labels(table) if table.has(rules.target) else torch.full((len(table),), torch.nan)
        unmoved = People(rules.encode(table), y, groups_of(table, names, torch.arange(len(table)), rules.na))
        judged, source = Scored.of([(evidence.model, unmoved)]), f"the rows of {Path(table.source).name}"
    else:
        raise InputError("--data supplies the rows for --group, so name a column there too.")
    if not (names and judged and unmoved):
        return None, []
    deserving, spent, unit = burden_of(evidence, unmoved)
    side = "" if rules.classes else ", on that side of the history's mean"
    unknown = "The rejected have no outcomes, so two of the error rates cannot be known."
    blocks: list[Block] = [
        Aside(
            f"These are {source}. The deserving are those whose outcome turned out to be the wanted "
            f"one{side}. Small figures are 95% intervals."
        ),
        f"{unknown} Accepting a few of them at random would show these." if judged.is_one_sided else None,
    ]
    gaps, people = [], [] if table is None else people_in(table)
    for column in names:
        values = [judged.members(column), members(unmoved.groups, column, len(unmoved.y))]
        now, then = _named(values, people)
        standings = {
            name: _standing(evidence, judged, now == name, spent[then[deserving] == name])
            for name in sorted({*now, *then}, key=_order)
        }
        rows = [
            [name, f"{(now == name).sum():,}", *map(_cell, own.items())] for name, own in standings.items()
        ]
        is_used = column in (own.name for own in rules.columns)
        blocks += [
            Grid([["group", "rows", *next(iter(standings.values()))], *rows], f"By {column}"),
            "The model uses this column as a feature."
            if is_used
            else "The model never sees this column, though others may stand in for it.",
        ]
        gaps += [f"By {column}, {gap}." for gap in _gaps(standings)]
    effort = Aside(
        "Effort is how much a deserving person must change, on average, to be accepted by the latest "
        f"model. It is 0 for those who already are, and 1 is as much as {unit}. Those who would need more "
        "than 6 are out of reach, and are not in that average."
    )
    return Section("groups", "Groups", [*blocks, effort]), gaps


def _standing(evidence: Evidence, judged: Scored, rows: np.ndarray, spent: np.ndarray) -> Standing:
    """Estimate a group's rates among the `judged`, and the effort `spent` by those yet to respond."""
    accepted, deserves = evidence.is_accepted(judged.scores), evidence.deserves(judged.y)
    weights = judged.weights * rows
    two_sided = weights * (not judged.is_one_sided)
    return {
        _ACCEPTED: share_of(accepted, 1.0 * rows),
        _REJECTED: share_of(~accepted, two_sided * deserves),
        "of the others, accepted": share_of(accepted, two_sided * ~deserves),
        "of the accepted, not deserving": share_of(~deserves, weights * accepted),
        _EFFORT: mean_of(spent[np.isfinite(spent)], least=0.0),
        "of the deserving, out of reach": share_of(np.isinf(spent), np.ones(len(spent))),
    }


def _cell(entry: tuple[str, Estimate | None]) -> Any:
    heading, own = entry
    form = "{:.3f}" if heading == _EFFORT else "{:.1%}"
    return (form.format(own.value), f"{form} to {form}".format(own.low, own.high)) if own else "not known"


def _gaps(standings: dict[str, Standing]) -> list[str]:
    lines = []
    for key, wording in _GAPS.items():
        known = {name: own for name, each in standings.items() if (own := each[key]) and name != _UNKNOWN}
        if known:
            least = min(known, key=lambda name: known[name].high)
            most = max(known, key=lambda name: known[name].low)
            if known[most].low > known[least].high:
                lines.append(wording.format(known[most].value, most, known[least].value, least))
    return lines


def _named(parts: list[np.ndarray], people: list[np.ndarray]) -> list[np.ndarray]:
    """Give each one's group, in two samples that may hold the same people. Case makes no difference."""
    text = pd.Series(np.concatenate(parts), dtype=object)
    numbers = pd.to_numeric(text, errors="coerce")
    if (numbers.notna() == (text != "")).all() and numbers.nunique() > _MOST_GROUPS:
        ends = numbers.groupby(pd.qcut(numbers, _BANDS, duplicates="drop"), observed=True)
        spread = numbers.max() - numbers.min()
        low, high = (
            ends.transform(end).map(lambda v: figure(coarse(v, spread)), "ignore") for end in ("min", "max")
        )
        text = (low + " to " + high).fillna(_UNKNOWN)
    else:
        keys = numbers.map(repr).where(numbers.notna(), text.map({each: fold(each) for each in set(text)}))
        text = text.groupby(keys).transform("first").replace("", _UNKNOWN)
    crowds = {name for own in (text[: len(parts[0])], text[len(parts[0]) :]) for name in shared(own, people)}
    common = [name for name in text.value_counts().index if name in crowds][:_MOST_GROUPS]
    return np.split(
        text.where(text.isin([*common, _UNKNOWN]), _OTHERS).to_numpy(dtype=object), [len(parts[0])]
    )


def _order(name: str) -> tuple[bool, float, str]:
    number = pd.to_numeric(name.partition(" to ")[0].replace(",", ""), errors="coerce")
    return name in (_UNKNOWN, _OTHERS), np.nan_to_num(number, nan=np.inf), name


def _kept(groups: list[str], name: str) -> str:
    try:
        return find_column(groups, name)
    except InputError:
        kept = f" The groups that were kept are {listing(groups)}." if groups else ""
        raise InputError(
            f"The column {name!r} was not kept for the report, as `train` and `campaign init` do for those "
            f"in their own --group.{kept} Name a table that has it with --data FILE."
        ) from None
