"""A table's scores as CSV, each beside what identifies its row."""

import csv
import io
import re
from typing import Any

import numpy as np

from torchperf.storage.text import escape_formula
from torchperf.tables.features.kinds import is_named_like_a_key
from torchperf.tables.io.table import Table
from torchperf.tables.models.model import TableModel


def predictions_csv(table: Table, predictions: np.ndarray, model: TableModel, keep: list[str]) -> str:
    """The columns to `keep`, by default the IDs, and then what the model says of each row."""
    lottery = model.lottery
    keys = [*([lottery.column] if lottery else []), *filter(is_named_like_a_key, table.names)]
    names = list(dict.fromkeys(map(table.find, keep or keys)))
    kept = []
    for cells in map(table.cells, names):
        kept.append(cells.per_row(np.array([*map(_cell, cells.written)], dtype=object), ""))
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    added = _said(table, predictions, model)
    headings: list[str] = []
    for name in map(escape_formula, names):  # programs look for the added columns, so those keep their names
        while name.lower() in map(str.lower, (*added, *headings)):
            name = f"input_{name}"
        headings.append(name)
    writer.writerow([*headings, *added])
    writer.writerows(zip(*kept, *added.values(), strict=True))
    return text.getvalue()


def _said(table: Table, predictions: np.ndarray, model: TableModel) -> dict[str, Any]:
    """Under a lottery, `accepted_at_random` is 1 for those who are to be accepted all the same."""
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
