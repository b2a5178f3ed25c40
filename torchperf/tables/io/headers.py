"""Which of a file's first rows names its columns, if any does."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

from torchperf.tables.io.cells import MISSING, fold

_NUMBER = re.compile(r"\W*\d[\d\W]*|[-+]?[\d.]+[eE][-+]?\d+")


def filled_cells(cells: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def has_number(cells: Sequence[str]) -> bool:
    return any(_NUMBER.fullmatch(cell) for cell in cells)


def header_index(rows: list[list[str]]) -> int:
    """Find the header: the first row that names most columns, unless a fuller row of words follows it."""
    lower = rows[len(rows) // 2 :]
    used = max(Counter(map(filled_cells, lower)).items(), key=lambda entry: entry[::-1])[0]
    for index, (cells, below) in enumerate(pairwise(rows)):
        later = rows[index + 2 : index + 7]
        if 2 * filled_cells(cells) <= used and not (used == 2 and has_number(below)):
            continue
        if cells[0].startswith("#") and len(cells) != len(below) and not has_number(below):
            continue
        fuller = filled_cells(below) > filled_cells(cells) or len(cells) > max(map(len, [below, *later]))
        worded = not has_number(below) and (any(map(has_number, later)) or len(below) != len(cells))
        if not (fuller and worded and later):
            return index
    return 0


def holds_units(rows: list[list[str]]) -> bool:
    """Detect a first row of units: words where the rest have numbers, with nothing in common with them."""
    first, rest = rows[0], rows[1:]
    if len(rest) < 3 or has_number(first):
        return False
    columns = [
        (cell.strip(), [row[i].strip() for row in rest if i < len(row)]) for i, cell in enumerate(first)
    ]
    filled = [(cell, below) for cell, below in columns if cell]
    over_numbers = [cell for cell, below in filled if 2 * sum(has_number([c]) for c in below) > len(below)]
    return (
        bool(over_numbers)
        and not any(cell in below for cell, below in filled if len(cell) > 1)
        and (len(over_numbers) > 1 or len(filled) < len(columns))
    )


def column_names(header: list[str], body: list[list[str]], ragged: bool) -> list[str]:
    names = list(header)
    numbered = len({cells[0] for cells in body}) == len(body) > 2 and all(c[0].isdecimal() for c in body[:3])
    if numbered and not ragged and all(len(c) == len(names) + 1 and c[-1].strip() for c in body[:20]):
        return ["", *names]  # R gives its row numbers no place in the header
    while (
        len(names) > 1
        and not names[-1].strip()
        and not any("".join(c[len(names) - 1 :]).strip() for c in body)
    ):
        names.pop()
    return names + [""] * (max(map(len, body), default=0) - len(names) if ragged else 0)


def is_data(first: list[str], rest: list[list[str]]) -> bool:
    """Tell whether a row is like those below: a number over numbers, and a category over categories."""
    first, rest = [cell.strip() for cell in first], [row for row in rest if row != first]
    counting = [cell for cell in first if cell]
    if len(counting) > 2 and any(counting == [str(n + k) for k in range(len(counting))] for n in (0, 1)):
        return False  # as a program names columns that have no names
    numbers = familiar = strange = 0
    for index, cell in enumerate(map(fold, first)):
        below = Counter(fold(row[index]) for row in rest if index < len(row) and row[index].strip())
        if cell in MISSING and (not cell or cell in below):
            continue
        if 2 * sum(count for value, count in below.items() if has_number([value])) > below.total():
            numbers += has_number([cell])
            strange += not has_number([cell]) and cell not in MISSING
        elif cell in below:
            familiar += 1
        else:
            strange += 2 * len(below) <= below.total()
    # Years over numbers may be names, so each odd cell has to be outweighed by a familiar category.
    return 2 * (numbers + familiar) > len(counting) and strange <= familiar
