"""Columns that sort people into groups for the report. They are kept beside the rows, and are no features."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchperf.tables.io.table import Table

Groups = Mapping[str, Sequence[Any]]
"""For each column, its distinct values as they were written, and (rows,) each row's index among them."""


def groups_of(table: Table, names: Iterable[str], places: Tensor, na: Collection[str] = ()) -> Groups:
    """Extract the groups of the rows at these places. A column that the table lacks is left out."""
    found = {}
    for name in filter(table.has, names):
        cells = table.cells(name)
        kept = [] if table.numerals(name).prevail(na) else ["none"]  # which among words is an answer
        values = cells.written.str.strip().mask(cells.text(na, kept).isna(), "").tolist()
        found[name] = ([*values, ""], torch.from_numpy(cells.codes % (len(values) + 1))[places])
    return found


def members(groups: Groups, name: str, rows: int) -> np.ndarray:
    """Give each row's value in a group column, and "" where it is not known."""
    values, codes = groups.get(name, ([""], torch.zeros(rows, dtype=torch.long)))
    return np.array(values, dtype=object)[codes.numpy()]
