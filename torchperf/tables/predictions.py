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
    """The columns to `keep`, by default the IDs, then the probability, the class that the cutoff gives, and
    under a lottery 1 for those who are to be accepted all the same.
    """
    lottery, labels = model.lottery, (probabilities > model.cutoff).astype(int)
    keys = [*([lottery.column] if lottery else []), *filter(is_named_like_a_key, table.names)]
    names = [*map(table.find, keep)] or list(dict.fromkeys(map(table.find, keys)))
    kept = []
    for cells in map(table.cells, names):
        kept.append(cells.per_row(np.array([*map(_cell, cells.written)], dtype=object), ""))
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    added = {
        "probability": [f"{value:.7g}" for value in probabilities.tolist()],
        "prediction": np.array([*map(_cell, model.classes)], dtype=object)[labels],
    } | ({"accepted_at_random": lottery.winners(table, labels).astype(int)} if lottery else {})
    writer.writerow([*map(escape_formula, names), *added])
    writer.writerows(zip(*kept, *added.values(), strict=True))
    return text.getvalue()


def _cell(text: str) -> str:
    return text if re.fullmatch(r"-\d+(\.\d+)?", text) else escape_formula(text)
