"""Finding the table among a file's rows: below any title, and above any totals and notes."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain, islice, pairwise

import numpy as np
import pandas as pd
import pyarrow as pa

from torchperf.errors import InputError
from torchperf.tables import limits

Row = tuple[int, list[str]]
"""Its number in the file, and its cells."""

_TOP, _BOTTOM = 200, 10  # the rows examined at each end
_NUMBER = re.compile(r"\W*\d[\d\W]*")
_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|average|mean|totaal|totale|suma)\b.{0,20}", re.I)


def arrange(
    source: str, rows: Iterator[Row], header_row: int | None, unit: str, ragged: bool
) -> tuple[pd.DataFrame, list[str]]:
    """A frame of text whose index, named `unit`, holds the rows' numbers; and what was skipped.

    With `ragged`, rows may leave out their last cells.
    """
    rows = (row for row in rows if row[0] >= (header_row or 0) and "".join(row[1]).strip())
    top = list(islice(rows, _TOP))
    limits.check_shape(source, 0, max((len(cells) for _, cells in top), default=0))
    if len(top) < 2:
        raise InputError(f"{source} has no rows under a header.")
    start = 0 if header_row else _header_index([cells for _, cells in top])
    (line, header), body = top[start], top[start + 1 :]
    notes = [f"the header is on {unit} {line}"] * bool(start)
    if _holds_units([cells for _, cells in body]):
        notes.append(f"{unit} {body.pop(0)[0]} left out, as it holds units")
    names = _names(header, [cells for _, cells in body], ragged)

    def fitted(number: int, cells: list[str]) -> list[str]:
        if (len(cells) < len(names) and not ragged) or "".join(cells[len(names) :]).strip():
            raise InputError(
                f"{source}, {unit} {number}, has {len(cells)} cells, but the header on {unit} {line} has "
                f"{len(names)}. If the file is whole, quote cells that contain the separator, or give the "
                "right --delimiter or --header-row."
            )
        return cells[: len(names)] + [""] * (len(names) - len(cells))

    numbers, pieces, count = [], [], 0
    for batch in _batches(chain(body, rows), max(4 * _BOTTOM, 2**18 // len(names)), len(names), unit, notes):
        batch = [row for row in batch if row[1] != header]  # files joined end to end repeat it
        cells = [own if len(own) == len(names) else fitted(number, own) for number, own in batch]
        numbers.append(np.array([number for number, _ in batch], dtype=np.int64))
        pieces += [[pa.array(column, pa.large_string()) for column in zip(*cells, strict=True)]] * bool(cells)
        limits.check_shape(source, count := count + len(cells), len(names))
    if count == 0:
        raise InputError(f"{source} has no rows under a header.")
    columns = (pd.arrays.ArrowStringArray(pa.chunked_array(parts)) for parts in zip(*pieces, strict=True))
    frame = pd.DataFrame(dict(enumerate(columns)), index=pd.Index(np.concatenate(numbers), name=unit))
    # A margin is no column, whether or not a name is made up for it.
    kept = [index for index, name in enumerate(names) if name or (frame[index].str.strip() != "").any()]
    return frame[kept].set_axis([names[index] for index in kept], axis=1), notes


def _filled(cells: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _has_number(cells: Sequence[str]) -> bool:
    return any(_NUMBER.fullmatch(cell) for cell in cells)


def _header_index(rows: list[list[str]]) -> int:
    """The first row that names most columns, unless a fuller row of words follows it."""
    lower = rows[len(rows) // 2 :]
    used = max(Counter(map(_filled, lower)).items(), key=lambda entry: entry[::-1])[0]
    for index, (cells, below) in enumerate(pairwise(rows)):
        later = rows[index + 2 : index + 7]
        if 2 * _filled(cells) <= used and not (used == 2 and _has_number(below)):
            continue
        if cells[0].startswith("#") and len(cells) != len(below) and not _has_number(below):
            continue
        fuller = _filled(below) > _filled(cells) or len(cells) > max(map(len, [below, *later]))
        worded = not _has_number(below) and (any(map(_has_number, later)) or len(below) != len(cells))
        if not (fuller and worded and later):
            return index
    return 0


def _holds_units(rows: list[list[str]]) -> bool:
    """Whether the first row has words where the rest have numbers, and nothing in common with them."""
    first, rest = rows[0], rows[1:]
    if len(rest) < 3 or _has_number(first):
        return False
    columns = [
        (cell.strip(), [row[i].strip() for row in rest if i < len(row)]) for i, cell in enumerate(first)
    ]
    filled = [(cell, below) for cell, below in columns if cell]
    over_numbers = [cell for cell, below in filled if 2 * sum(_has_number([c]) for c in below) > len(below)]
    return (
        bool(over_numbers)
        and not any(cell in below for cell, below in filled if len(cell) > 1)
        and (len(over_numbers) > 1 or len(filled) < len(columns))
    )


def _names(header: list[str], body: list[list[str]], ragged: bool) -> list[str]:
    names = [name.strip() for name in header]
    numbered = len({cells[0] for cells in body}) == len(body) > 2 and all(c[0].isdecimal() for c in body[:3])
    if numbered and not ragged and all(len(c) == len(names) + 1 and c[-1].strip() for c in body[:20]):
        return ["", *names]  # R gives its row numbers no place in the header
    while len(names) > 1 and not names[-1] and not any("".join(c[len(names) - 1 :]).strip() for c in body):
        names.pop()
    return names + [""] * (max(map(len, body), default=0) - len(names) if ragged else 0)


def _batches(rows: Iterator[Row], size: int, width: int, unit: str, notes: list[str]) -> Iterator[list[Row]]:
    """The last rows are held back until it is known that they are the last, and so may be no data."""
    held: list[Row] = []
    while batch := list(islice(rows, size)):
        held += batch
        yield held[:-_BOTTOM]
        held = held[-_BOTTOM:]
    while len(held) > 1 and _is_footer(held[-1][1], held[:-1], width):
        notes.append(f"{unit} {held.pop()[0]} left out, as it holds totals or a note")
    yield held


def _is_footer(cells: list[str], above: list[Row], width: int) -> bool:
    index, first = next((index, cell.strip()) for index, cell in enumerate(cells) if cell.strip())
    if first in (other[index].strip() for _, other in above if index < len(other)):
        return False
    worded = bool(re.search(r"[^\W\d]{2}.*[ :]|^#|^\W+$", first))
    alone = _filled(cells) == 1 and (width > 2 or len(cells) == 1)
    return bool(_TOTAL.fullmatch(first) and (_filled(cells) < width or len(first.split()) < 3)) or (
        worded and alone
    )
