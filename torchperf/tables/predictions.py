"""A table's scores as CSV, each beside what identifies its row."""

import csv
import io
import re

import numpy as np

from torchperf.storage.text import escape_formula
from torchperf.tables.kinds import is_named_like_a_key
from torchperf.tables.model import TableModel
from torchperf.tables.table import Table


def predictions_csv(table: Table, probabilities: np.ndarray, model: TableModel, keep: list[str]) -> str:
    """The columns to `keep`, by default the IDs, then the probability and the class that the cutoff gives."""
    names = [table.find(name) for name in keep or filter(is_named_like_a_key, table.names)]
    kept = []
    for cells in map(table.cells, names):
        kept.append(cells.per_row(np.array([*map(_cell, cells.written)], dtype=object), ""))
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*map(escape_formula, names), "probability", "prediction"])
    predicted = np.array([*map(_cell, model.classes)], dtype=object)[
        (probabilities > model.cutoff).astype(int)
    ]
    writer.writerows(zip(*kept, (f"{value:.7g}" for value in probabilities.tolist()), predicted, strict=True))
    return text.getvalue()


def _cell(text: str) -> str:
    return text if re.fullmatch(r"-\d+(\.\d+)?", text) else escape_formula(text)
