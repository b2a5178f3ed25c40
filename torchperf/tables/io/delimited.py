"""The rows of a text file whose cells are parted by a delimiter, or by runs of spaces."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice

from torchperf.errors import InputError
from torchperf.tables.io.framing import Row, arrange
from torchperf.tables.io.reading import Reading
from torchperf.tables.io.table import Table

_LINES_TO_SNIFF = 200
_ALIGNED = re.compile(r" *\S+( +\S+)*( {2,}[-\d.?]+){2}")  # numbers set out in columns


def delimited_table(source: str, text: str, reading: Reading) -> Table:
    """Parse delimited text. As in pandas, leading spaces stay, unless they part cells or precede quotes."""
    file, delimiter = io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8"), reading.delimiter
    start = list(islice(file, _LINES_TO_SNIFF)) or [""]
    if (hint := start[0].lstrip('"'))[:4].lower() == "sep=" and len(hint) > 5:  # as Excel writes it
        delimiter, start[0] = delimiter or hint[4], "\n"
    delimiter, lines = delimiter or _sniffed(start), chain(start, file)
    skips = delimiter == " " or bool(
        re.search(f'{re.escape(delimiter)} +"[^{re.escape(delimiter)}\r\n]', text)
    )
    rows = _rows(source, map(_spaced, lines) if delimiter == " " else lines, delimiter, skips)
    frame, notes, _ = arrange(source, rows, reading.header_row, "line", ragged=False)
    return Table(frame, source, replace(reading, delimiter=delimiter), notes)


def _sniffed(lines: list[str]) -> str:
    """Guess the delimiter. Spaces also stand within cells, so they count only where nothing else fits."""
    best, half = max("\t;|,", key=lambda candidate: _agreement(lines, candidate)), _written(lines) / 2
    spaced, width = _agreement([*map(_spaced, lines)], " ")
    if spaced <= half or (width == 2 and not re.search(r"\d", lines[-1] + lines[len(lines) // 2])):
        return best
    is_aligned = best == "\t" and sum(bool(_ALIGNED.match(line)) for line in lines) > half
    has_decimal_commas = (
        best == "," and spaced > _agreement(lines, best)[0] and "," not in lines[0] and width > 2
    )
    return " " if _agreement(lines, best)[0] <= half or is_aligned or has_decimal_commas else best


def _written(lines: list[str]) -> int:
    return sum(bool(line.strip()) for line in lines)


def _spaced(line: str) -> str:
    return line.replace("\t", " ").strip() + "\n"


def _agreement(lines: list[str], delimiter: str) -> tuple[int, int]:
    """Count the lines that a delimiter splits into the commonest number of cells, and give that number."""
    try:
        rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        widths = Counter(len(row) for row in rows if len(row) > 1)
    except csv.Error:
        widths = Counter()
    count, width = max(((count, width) for width, count in widths.items()), default=(0, 1))
    return count, width if delimiter != "," else 0  # on a tie, the commas are in numbers and names


def _rows(source: str, lines: Iterator[str], delimiter: str, skips_spaces: bool) -> Iterator[Row]:
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=skips_spaces), 1
    try:
        for cells in reader:
            if reader.line_num > line and _swallows_rows(cells, delimiter):
                raise csv.Error("a quote there is not closed")
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        problem = "a quote there is not closed, or a cell is huge" if "field limit" in str(error) else error
        raise InputError(f"{source}, line {line}, cannot be read: {problem}.") from error


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    """Tell whether a cell of several lines goes on with what looks like a whole row."""
    later = (line for cell in cells for line in cell.split("\n")[1:])
    return any(
        line.count(delimiter) >= max(1, len(cells) - 1) and f"{delimiter} " not in line for line in later
    )
