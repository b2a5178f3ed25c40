"""Text formats that name each value or column themselves: JSON, JSON Lines and ARFF."""

import io
import json
import re
from collections.abc import Iterator
from typing import Any

import arff
import pandas as pd

from torchperf.errors import InputError
from torchperf.tables.io import limits
from torchperf.tables.io.damage import refusing
from torchperf.tables.io.reading import Reading
from torchperf.tables.io.table import Table

_JSON_LINES = re.compile(r'(?:\s*+(?:#|//|```).*+)*+\s*\{\s*"(?:[^"\\]|\\.)*"\s*:')
_NO_RECORD = re.compile(r"\s*($|#|//|```)")
_JSON_LIST = re.compile(r'\s*\[\s*\{\s*"')
_QUOTED = re.compile(r"""('(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")""")
_ARFF = re.compile(r"(?:\s*+%.*+)*+\s*+@relation\s", re.IGNORECASE)


def record_table(source: str, text: str, reading: Reading) -> Table | None:
    """Parse JSON, JSON Lines or ARFF, and give None for any other text."""
    start = io.StringIO(text[: 2**16], None).read()
    if _ARFF.match(start):
        return Table(_arff(source, io.StringIO(text, None)), source, reading)
    if _JSON_LIST.match(start):
        return _table(source, dict(enumerate(_parsed(source, text, 1), 1)), "row", reading)
    if _JSON_LINES.match(start):
        lines = (each for each in enumerate(io.StringIO(text, None), 1) if not _NO_RECORD.match(each[1]))
        return _table(source, {n: _parsed(source, line.rstrip(), n) for n, line in lines}, "line", reading)
    return None


def _parsed(source: str, text: str, first_line: int) -> Any:
    try:
        return json.loads(text, object_hook=_flattened)
    except (ValueError, RecursionError) as error:
        line, problem = first_line + getattr(error, "lineno", 1) - 1, getattr(error, "msg", error)
        raise InputError(
            f"{source}, line {line}, is not valid JSON ({problem}). A table is one object on each line, "
            "or one list of objects."
        ) from error


def _table(source: str, records: dict[int, Any], unit: str, reading: Reading) -> Table:
    if wrong := next((number for number, record in records.items() if not isinstance(record, dict)), 0):
        raise InputError(f"{source}, {unit} {wrong}, is not a JSON object like the rest.")
    rows = [*records.values()]
    limits.check_shape(source, len(rows), len({name for row in rows for name in row}))
    if len(rows) == 1 and all(isinstance(value, list) for value in rows[0].values()):
        raise InputError(f"{source} holds lists, not rows. Save it with one JSON object for each row.")
    frame = pd.DataFrame(rows, index=pd.Index(records, name=unit), dtype=object)  # which keeps long IDs exact
    return Table(
        frame, source, reading, omits_gaps=True, pandas=lambda: pd.read_json(io.StringIO(json.dumps(rows)))
    )


def _flattened(record: dict[str, Any]) -> dict[str, Any]:
    """Lift the keys of inner objects, which the parser has flattened already, as in `address.city`."""
    flat: dict[str, Any] = {}
    for name, value in record.items():
        if isinstance(value, dict):
            flat |= {f"{_whole(name)}.{key}": own for key, own in value.items()}
        else:
            flat[_whole(name)] = _whole(value) if isinstance(value, str) else value
    return flat


def _whole(text: str) -> str:
    """Replace lone surrogates, since JSON can hold half of an emoji, which is no character."""
    return text if text.isascii() else text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def _without_tabs(line: str) -> str:
    """Replace the tabs with which Weka lets ARFF part the words of the header, and the values of a row."""
    pieces = _QUOTED.split(line.strip()) if "\t" in line else [line.strip()]
    parting = " " if line.lstrip().startswith(("@", "{")) or any("," in each for each in pieces[::2]) else ","
    pieces[::2] = [re.sub(r" *\t\s*", parting, each) for each in pieces[::2]]
    return "".join(pieces)


def _arff(source: str, file: Iterator[str]) -> pd.DataFrame:
    # The library knows no dates, and would cut the fraction off a number that is declared whole.
    types = re.compile(r"^(\s*@attribute\s+(?:'.*'|\".*\"|\S+)\s+)(?:(date\b.*)|integer\s*)$", re.IGNORECASE)
    lines = (
        types.sub(lambda m: m[1] + ("string" if m[2] else "numeric"), _without_tabs(line)) for line in file
    )
    with refusing(f"{source} is not valid ARFF", arff.ArffException):
        content = arff.load(lines)
    rows, names = content["data"], [name for name, _ in content["attributes"]]
    frame = pd.DataFrame(rows, columns=names, index=pd.RangeIndex(1, len(rows) + 1, name="row"))
    return frame.astype({name: "category" for name, kind in content["attributes"] if isinstance(kind, list)})
