"""A table of past decisions: the score that each row got, when, and from which version of a model."""

import warnings
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchperf.errors import InputError
from torchperf.tables.io.cells import canonical
from torchperf.tables.io.table import Table


class Logs(NamedTuple):
    """One value for each row of the table. Rows without a score are the history, which saw no model."""

    scores: np.ndarray  # NaN in the history
    times: np.ndarray  # in any unit. Without dates, the rows' places
    versions: np.ndarray  # an index of `names`, and −1 in the history
    names: list[str]  # of the versions, in time order
    notes: list[str]

    @classmethod
    def of(
        cls, table: Table, score: str, date: str | None, version: str | None, na: Collection[str] = ()
    ) -> "Logs":
        for column in filter(None, (score, date, version)):
            table.check_single(column)
        if not (is_scored := ~np.isnan(scores := table.numbers(score, na))).any():
            raise InputError(f"The column {score!r} holds no score.")
        times, notes = _times(table, date) if date else (np.arange(len(table), dtype=float), [])
        labels = np.full(len(table), "", object)
        if version:
            cells = table.cells(version)
            labels = cells.per_row(canonical(cells.text(na)).to_numpy(object, na_value=np.nan), np.nan)
        for name, values in ((date, times), (version, labels)):
            if name and (lacking := is_scored & pd.isna(values)).any():
                table.cells(name).refuse(
                    int(lacking.argmax()), "is missing. Every row with a score needs one"
                )
        names = pd.Series(times[is_scored]).groupby(labels[is_scored]).median().sort_values().index
        versions = np.where(is_scored, names.get_indexer(pd.Index(labels)), -1)
        return cls(scores, np.nan_to_num(times, nan=np.nanmin(times)), versions, [*names], notes)


def _times(table: Table, name: str) -> tuple[np.ndarray, list[str]]:
    """Dates as days, or numbers as they are. Of 1/2/25, the reading that makes the logs shortest is taken."""
    cells = table.cells(name)
    is_typed = pd.api.types.is_datetime64_any_dtype(cells.column)
    if not is_typed and table.numerals(name).share() > 0.5:
        return table.numbers(name), []
    text = pd.Series(cells.distinct) if is_typed else cells.written.str.strip().mask(cells.text().isna())

    def days(**how: object) -> pd.Series:
        with warnings.catch_warnings():  # that pandas had to guess the format
            warnings.simplefilter("ignore")
            dates = pd.to_datetime(text, errors="coerce", utc=True, **how)  # type: ignore[call-overload]
        return (dates - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)

    if (found := days(format="ISO8601")).count() == text.count():
        return cells.per_row(found.to_numpy(float), np.nan), []
    readings = {"month": days(dayfirst=False), "day": days(dayfirst=True)}
    first = min(readings, key=lambda key: (-readings[key].count(), readings[key].max() - readings[key].min()))
    cells.refuse_any((found := readings[first]).isna() & text.notna(), "is not a date like the rest")
    is_guess = all(each.count() == text.count() for each in readings.values()) and not found.equals(
        readings["day" if first == "month" else "month"]
    )
    note = f"{name}: the {first} is taken to come first; if it does not, write the dates as 2025-01-31"
    return cells.per_row(found.to_numpy(float), np.nan), [note] * is_guess
