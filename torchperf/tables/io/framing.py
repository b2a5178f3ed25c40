"""Finding the table among a file's rows: below any title, around headings, and above totals and notes."""

import re
from collections.abc import Iterator
from itertools import chain, islice

import numpy as np
import pandas as pd
import pyarrow as pa

from torchperf.errors import InputError
from torchperf.tables.io import limits
from torchperf.tables.io.headers import (
    column_names,
    filled_cells,
    has_number,
    header_index,
    holds_units,
    is_data,
)

Row = tuple[int, list[str]]
"""Its number in the file, and its cells."""

_TOP, _BOTTOM = 200, 10  # the rows examined at each end
_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|average|mean|totaal|totale|suma)\b.{0,20}", re.I)


def arrange(
    source: str, rows: Iterator[Row], header_row: int | None, unit: str, ragged: bool
) -> tuple[pd.DataFrame, list[str], list[int]]:
    """Extract the table from a file's rows: a frame of text whose index, named `unit`, holds their numbers;
    notes on what was skipped; and the places of its columns among the cells.

    With `ragged`, rows may leave out their last cells.
    """
    rows = (row for row in rows if row[0] >= (header_row or 0) and "".join(row[1]).strip())
    top = list(islice(rows, _TOP))
    limits.check_shape(source, 0, max((len(cells) for _, cells in top), default=0))
    if len(top) < (1 if header_row == 0 else 2):
        raise InputError(f"{source} has no rows under a header.")
    start = 0 if header_row or len(top) == 1 else header_index([cells for _, cells in top])
    (line, header), body = top[start], top[start + 1 :]
    if header_row == 0 or (header_row is None and is_data(header, [cells for _, cells in body])):
        body, header = top[start:], []
        width = len(column_names(top[start][1], [cells for _, cells in body], ragged))
        names, first = [f"column_{index + 1}" for index in range(width)], unit
        notes = [f"no header, so the columns are named column_1 to column_{width}"]
        if header_row is None:
            notes[0] += f"; if {unit} {line} does name them, give --header-row {line}"
    else:
        notes, first = [f"the header is on {unit} {line}"] if start else [], f"the header on {unit}"
        if header_row is None and 2 * sum(has_number([cell]) for cell in header) >= len(header):
            notes.append(f"{unit} {line} is taken to name the columns; if it is a row, give --header-row 0")
        if holds_units([cells for _, cells in body]):
            notes.append(f"{unit} {body.pop(0)[0]} left out, as it holds units")
        names = column_names(header, [cells for _, cells in body], ragged)

    def is_heading(number: int, cells: list[str]) -> bool:
        if found := len(names) > 2 and _is_heading(cells, body):
            notes.append(f"{unit} {number} left out, as it holds a heading")
        return found

    def fitted(number: int, cells: list[str]) -> list[str]:
        if (len(cells) < len(names) and not ragged) or "".join(cells[len(names) :]).strip():
            raise InputError(
                f"{source}, {unit} {number}, has {len(cells)} cells, but {first} {line} has "
                f"{len(names)}. If the file is whole, quote cells that contain the separator, or give the "
                "right --delimiter or --header-row."
            )
        return cells[: len(names)] + [""] * (len(names) - len(cells))

    numbers, pieces, count = [], [], 0
    for batch in _batches(chain(body, rows), max(4 * _BOTTOM, 2**18 // len(names)), len(names), unit, notes):
        batch = [row for row in batch if row[1] != header]  # files joined end to end repeat it
        batch = [row for row in batch if "".join(row[1][1:]).strip() or not is_heading(*row)]
        cells = [own if len(own) == len(names) else fitted(number, own) for number, own in batch]
        numbers.append(np.array([number for number, _ in batch], dtype=np.int64))
        if cells:
            pieces.append([pa.array(column, pa.large_string()) for column in zip(*cells, strict=True)])
        limits.check_shape(source, count := count + len(cells), len(names))
    if count == 0:
        raise InputError(f"{source} has no rows under a header.")
    columns = (pd.arrays.ArrowStringArray(pa.chunked_array(parts)) for parts in zip(*pieces, strict=True))
    frame = pd.DataFrame(dict(enumerate(columns)), index=pd.Index(np.concatenate(numbers), name=unit))
    # A margin is no column, whether or not a name is made up for it.
    kept = [
        index for index, name in enumerate(names) if name.strip() or (frame[index].str.strip() != "").any()
    ]
    return frame[kept].set_axis([names[index] for index in kept], axis=1), notes, kept


def _batches(rows: Iterator[Row], size: int, width: int, unit: str, notes: list[str]) -> Iterator[list[Row]]:
    """Yield the rows in batches, holding back the last few so that totals and footnotes can be dropped."""
    held: list[Row] = []
    while batch := list(islice(rows, size)):
        held += batch
        yield held[:-_BOTTOM]
        held = held[-_BOTTOM:]
    while len(held) > 1 and _is_footer(held[-1][1], held[:-1], width):
        notes.append(f"{unit} {held.pop()[0]} left out, as it holds totals or a note")
    yield held


def _is_heading(cells: list[str], rows: list[Row]) -> bool:
    """Tell whether a first cell that stands alone is a heading: words, unlike those of the whole rows."""
    usual, text = [other[0].strip() for _, other in rows if filled_cells(other) > 1], cells[0].strip()
    if text in usual or not re.search(r"[^\W\d_]{2}|^[-=*#_]{3}", text):
        return False
    if 2 * sum(has_number([cell]) for cell in usual) > len(usual):
        return True
    return (
        len(cells) == 1 if any(" " in cell for cell in usual) else " " in text or not re.search(r"\d", text)
    )


def _is_footer(cells: list[str], above: list[Row], width: int) -> bool:
    index, first = next((index, cell.strip()) for index, cell in enumerate(cells) if cell.strip())
    if first in (other[index].strip() for _, other in above if index < len(other)):
        return False
    worded = bool(re.search(r"[^\W\d]{2}.*[ :]|^#|^\W+$", first))
    alone = filled_cells(cells) == 1 and (width > 2 or len(cells) == 1)
    return bool(_TOTAL.fullmatch(first) and (filled_cells(cells) < width or len(first.split()) < 3)) or (
        worded and alone
    )
