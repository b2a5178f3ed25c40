"""IDs, which tie a row to its outcome in another file, and fix who is accepted at random."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from torchperf.storage.text import quoted
from torchperf.tables.io.cells import canonical
from torchperf.tables.io.table import Table


def identifiers(table: Table, column: str) -> np.ndarray:
    """Hash the IDs to (rows,) int64, ignoring the zeros that a spreadsheet adds or drops."""
    table.check_single(column)
    cells = table.cells(column)
    text = canonical(cells.written.str.strip()).str.replace(r"^0+(\d+)$", r"\1", regex=True)
    if (blank := cells.per_row((text == "").to_numpy(dtype=bool), True)).any():
        cells.refuse(int(blank.argmax()), "is no ID. Every row needs one")
    return cells.per_row(_digests(each.encode() for each in text.tolist()), 0)


def listed(table: Table, column: str, rows: np.ndarray) -> str:
    """List the flagged rows' first few IDs, for an error only: notes are stored, so they name none."""
    cells = table.cells(column)
    return quoted(cells.written[[*dict.fromkeys(cells.codes[rows].tolist())]].tolist(), 3)


@dataclass(frozen=True)
class Lottery:
    """Accept a `share` of the rejected. Each one's luck follows from their ID and a campaign's `secret`."""

    share: float
    column: str
    rejected: int  # the label that people do not want
    secret: str

    def winners(self, table: Table, predicted: np.ndarray) -> np.ndarray:
        """Flag the rows that are accepted at random although the model predicts the unwanted label."""
        keys = (f"{self.secret} {each}".encode() for each in identifiers(table, self.column).tolist())
        return (predicted == self.rejected) & (_digests(keys) / 2.0**64 + 0.5 < self.share)


def _digests(keys: Iterable[bytes]) -> np.ndarray:
    joined = b"".join(hashlib.blake2b(key, digest_size=8).digest() for key in keys)
    return np.frombuffer(joined, "<i8").astype(np.int64)
