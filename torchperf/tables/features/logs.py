"""A table of past decisions: the score that each row got, when, and from which version of a model."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from torchperf.errors import InputError
from torchperf.tables.features.codes import find_codes
from torchperf.tables.features.columns import read_amounts, stated_codes
from torchperf.tables.features.dates import times_of
from torchperf.tables.features.kinds import is_unnamed_index
from torchperf.tables.features.roles import Roles
from torchperf.tables.io.cells import canonical
from torchperf.tables.io.table import Table

PLACEHOLDERS = (
    "{}: the rejected hardly differ in it, unlike the accepted, so it is taken to be unknown for them"
)
_BY_CHANCE = 0.01  # the share of rows that may equal another by chance, where equal rows count as copies
_BEYOND_CHANCE = 5  # the factor by which the rejected must lack an outcome that would be expected of them
_OVERRIDDEN = 0.05  # the largest share of the rejected who may have a real outcome among placeholders


class Logs(NamedTuple):
    """One value for each row of the `table`. Rows without a score are the history, which saw no model."""

    table: Table  # without copies of rows, and without those that could not be scored
    scores: np.ndarray  # NaN in the history
    times: np.ndarray  # in any unit. Without dates, the rows' places
    versions: np.ndarray  # an index of `names`, and −1 in the history
    names: list[str]  # of the versions, in time order

    @classmethod
    def of(cls, table: Table, score: str, date: str | None, version: str | None, roles: Roles) -> "Logs":
        """Read a table as logs, and add what is left out or guessed to its notes."""
        for column in filter(None, (score, date, version)):
            table.check_single(column)
        scores, is_coded = read_scores(table, score, roles)
        is_copy = _copies(table, roles.id)
        for rows, reason in ((is_copy, "repeat another exactly"), (is_coded, f"have a code in {score}")):
            if rows.any():
                table.notes.append(f"{rows.sum():,} rows {reason}, and are left out")
        if len(kept := np.flatnonzero(~is_coded & ~is_copy)) < len(table):
            table, scores = table.take(kept), scores[kept]
        if not (is_scored := ~np.isnan(scores)).any():
            raise InputError(f"The column {score!r} holds no score.")
        times, notes = times_of(table, date, roles.na) if date else (np.arange(len(table), dtype=float), [])
        table.notes += notes
        labels = np.full(len(table), "", object)
        if version:
            cells = table.cells(version)
            labels = cells.per_row(canonical(cells.text(roles.na)).to_numpy(object, na_value=np.nan), np.nan)
        for name, values in ((date, times), (version, labels)):
            if name and (lacking := is_scored & pd.isna(values)).any():
                table.cells(name).refuse(
                    int(lacking.argmax()), "is missing. Every row with a score needs one"
                )
        names = pd.Series(times[is_scored]).groupby(labels[is_scored]).median().sort_values().index
        versions = np.where(is_scored, names.get_indexer(pd.Index(labels)), -1)
        return cls(table, scores, np.nan_to_num(times, nan=np.nanmin(times)), versions, [*names])


def read_scores(table: Table, name: str, roles: Roles) -> tuple[np.ndarray, np.ndarray]:
    """Give a column of scores, with NaN at gaps and codes, and which rows hold a code such as 9999.

    A probability is no code, and nor is a value amid the other scores, however many people get it.
    """
    scores, coded = read_amounts(table, name, roles.na, stated_codes(roles, name), "")
    is_guess = np.zeros(len(scores), bool)
    if not (are_chances(scores) or table.find(name) in map(table.find, roles.numeric)):
        rest = scores[~np.isin(scores, codes := find_codes(scores))]
        is_guess = np.isin(scores, codes) & ((scores < np.nanmin(rest)) | (scores > np.nanmax(rest)))
    return np.where(is_guess, np.nan, scores), coded.any(1) | is_guess


def are_chances(scores: np.ndarray) -> bool:
    return not ((scores < 0) | (scores > 1)).any()


def without_placeholders(table: Table, target: str, y: np.ndarray, margins: np.ndarray) -> Table:
    """Blank the outcomes of the rejected if they are placeholders, and say so in the table's notes."""
    if not (blank := are_placeholders(y, margins)).any():
        return table
    table.notes.append(PLACEHOLDERS.format(target))
    return table.blanked(target, blank)


def are_placeholders(y: np.ndarray, margins: np.ndarray) -> np.ndarray:
    """Flag the outcomes of the rejected if they only say that nothing happened, as when no loan was made.

    Real outcomes are mixed just past the cutoff if they are mixed before it. Placeholders are all alike, but
    for a few people whom staff let in. `y` are labels 0 and 1, and `margins` are above 0 for the rejected.
    """
    known = ~np.isnan(y)
    rejected, accepted = known & (margins > 0), known & (margins <= 0)
    if min(rejected.sum(), accepted.sum()) < 2:
        return np.zeros(len(y), bool)
    is_usual = y == round(y[rejected].mean())
    far, near = np.array_split(is_usual[accepted][margins[accepted].argsort(kind="stable")], 2)
    expected = min(far.mean(), 1 - near.mean()) * rejected.sum()
    strays = (rejected & ~is_usual).sum()
    return rejected & (strays <= _OVERRIDDEN * rejected.sum() and expected > _BEYOND_CHANCE * (1 + strays))


def _copies(table: Table, key: str | None) -> np.ndarray:
    """Flag rows that equal an earlier one, unless different people could well have equal rows."""
    columns = [table.cells(name, unused=True) for name in table.names if not is_unnamed_index(name)]
    chance = np.prod([np.square(np.bincount(cells.codes + 1) / len(table)).sum() for cells in columns])
    if key is None and chance * len(table) > _BY_CHANCE:
        return np.zeros(len(table), bool)
    return pd.DataFrame({cells.name: cells.codes for cells in columns}).duplicated().to_numpy()
