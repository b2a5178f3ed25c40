"""A table's scores as CSV, each beside what identifies its row."""

import re
from typing import Any

import numpy as np
import pandas as pd

from torchperf.storage.text import escape_formula
from torchperf.tables.features.anonymity import CROWD
from torchperf.tables.features.kinds import is_named_like_a_key
from torchperf.tables.io.table import Table
from torchperf.tables.models.model import TableModel

_FEW = 0.25  # of the rows that a class is expected in: with fewer predictions of it, the cutoff gets a note


def predictions_csv(table: Table, predictions: np.ndarray, model: TableModel, keep: list[str]) -> str:
    """Write the columns to `keep`, by default the IDs, and then what the model says of each row."""
    lottery = model.lottery
    keys = [*([lottery.column] if lottery else []), *filter(is_named_like_a_key, table.names)]
    added, kept = _said(table, predictions, model), dict[str, np.ndarray]()
    for cells in map(table.cells, dict.fromkeys(map(table.find, keep or keys))):
        name = escape_formula(cells.name)
        while name.lower() in map(str.lower, (*added, *kept)):  # programs look for the added columns' names
            name = f"input_{name}"
        kept[name] = cells.per_row(np.array([*map(_cell, cells.written)], dtype=object), "")
    return pd.DataFrame(kept | added).to_csv(index=False, lineterminator="\n")


def cutoff_notes(chances: np.ndarray, model: TableModel) -> list[str]:
    """Say if a class is hardly predicted though the model expects it, as a rare one is at a cutoff of 0.5."""
    if len(model.classes) != 2:
        return []
    ones, expected = int((chances > model.cutoff).sum()), float(chances.sum())
    counts = zip(model.classes, (len(chances) - ones, ones), (len(chances) - expected, expected), strict=True)
    return [
        f"at the model's cutoff of {model.cutoff:.3g}, {name!r} is predicted for {count:,} rows, though the "
        f"probabilities expect {mean:,.0f}; --cutoff changes that"
        for name, count, mean in counts
        if mean >= CROWD and count < _FEW * mean
    ]


def _said(table: Table, predictions: np.ndarray, model: TableModel) -> dict[str, Any]:
    """Format the output columns. Under a lottery, `accepted_at_random` is 1 for its winners."""
    if not model.classes:
        return {"prediction": [f"{value:.9g}" for value in predictions.tolist()]}
    if len(model.classes) == 2:
        labels, chances = (predictions > model.cutoff).astype(int), {"probability": predictions}
    else:
        labels = predictions.argmax(1)
        chances = {f"probability_{name}": own for name, own in zip(model.classes, predictions.T, strict=True)}
    said: dict[str, Any] = {name: [f"{value:.7g}" for value in own.tolist()] for name, own in chances.items()}
    said["prediction"] = np.array([*map(_cell, model.classes)], dtype=object)[labels]
    if model.lottery:
        said["accepted_at_random"] = model.lottery.winners(table, labels).astype(int)
    return said


def _cell(text: str) -> str:
    return text if re.fullmatch(r"-\d+(\.\d+)?|[-+]", text) else escape_formula(text)
