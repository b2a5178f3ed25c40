"""Which outcome belongs to which row. Files never change, so this is replayed from the journal."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from torchperf.errors import InputError
from torchperf.tables.features.identifiers import listed
from torchperf.tables.io.table import Table

_CONTRADICTION = "{}: {} contradict an outcome that was told before"


@dataclass
class Ledger:
    """Match an outcome to the latest row with its ID, or keep it for the first. IDs are int64 digests."""

    ids: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))  # of every row told
    labels: np.ndarray = field(default_factory=lambda: np.empty(0, np.float32))
    waiting: dict[int, float] = field(default_factory=dict)

    def add_rows(self, ids: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Add rows, and give their labels with those that were waiting."""
        labels = labels.copy()
        for row in np.flatnonzero(np.isin(ids, [*self.waiting])).tolist():
            labels[row] = self.waiting.pop(int(ids[row]), labels[row])
        self.ids, self.labels = np.concatenate([self.ids, ids]), np.concatenate([self.labels, labels])
        return labels

    def add_outcomes(self, ids: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Add outcomes, and give each one's row, or -1 if it has to wait."""
        found = (rows := self.rows_of(ids)) >= 0
        self.labels[rows[found]] = labels[found]
        self.waiting.update(zip(ids[~found].tolist(), labels[~found].tolist(), strict=True))
        return rows

    def check_rows(
        self, table: Table, column: str, ids: np.ndarray, labels: np.ndarray, repeats: bool
    ) -> None:
        again = np.isin(ids, self.ids) | pd.Index(ids).duplicated()
        advice = "Send late outcomes with `outcomes`, or pass --allow-repeats if those people applied again."
        _refuse(table, column, again & (not repeats), "{}: {} were told before, or come twice", advice)
        advice = "Correct this file, or the other with `outcomes --replace`."
        _refuse(table, column, np.abs(self._waiting(ids) - labels) > 0, _CONTRADICTION, advice)

    def news(
        self, table: Table, column: str, ids: np.ndarray, labels: np.ndarray, replace: bool
    ) -> tuple[np.ndarray, list[str]]:
        """Flag the lines of a file of outcomes that say something new, and note each kind that does not."""
        given, rows = ~np.isnan(labels), self.rows_of(ids)
        differ = (pd.Series(labels).groupby(ids).transform("nunique") > 1).to_numpy()
        _refuse(table, column, differ, "{} gives different outcomes for {}", "Keep one line for each.")
        before = np.where(rows >= 0, np.append(self.labels, np.nan)[rows], self._waiting(ids))
        wrong = np.abs(before - labels) > 0
        advice = "Correct the file, or pass --replace if the new ones are right."
        _refuse(table, column, wrong & (not replace), _CONTRADICTION, advice)
        if not (given & (rows >= 0)).any():
            raise InputError(
                f"{table.source} has no outcome for an ID that was told. Nothing has been changed. "
                f"Check its column {column!r}, or `tell` those rows first."
            )
        repeated = given & (
            (before == labels) | pd.DataFrame({"id": ids, "y": labels}).duplicated().to_numpy()
        )
        new = given & ~repeated
        remarks = {
            "have no outcome yet": ~given,
            "repeat an outcome, and count once": repeated,
            "replace an earlier outcome": new & wrong,
            "are unknown; their outcomes are kept until such rows are told": new & (rows < 0),
        }
        return new, [f"{which.sum():,} of its IDs {text}" for text, which in remarks.items() if which.any()]

    def rows_of(self, ids: np.ndarray) -> np.ndarray:
        """Give the latest row with each ID, or -1."""
        latest = np.flatnonzero(~pd.Index(self.ids).duplicated(keep="last"))
        return np.append(latest, -1)[pd.Index(self.ids[latest]).get_indexer(pd.Index(ids))]

    def _waiting(self, ids: np.ndarray) -> np.ndarray:
        return pd.Series(self.waiting, dtype=float).reindex(ids).to_numpy()


def _refuse(table: Table, column: str, rows: np.ndarray, problem: str, advice: str) -> None:
    """Refuse a table if any of its `rows` is flagged. The `problem` has places for its name and their IDs."""
    if rows.any():
        some = f"{int(rows.sum()):,} of its IDs ({listed(table, column, rows)})"
        raise InputError(f"{problem.format(table.source, some)}. Nothing has been changed. {advice}")
