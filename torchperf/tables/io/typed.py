"""Binary formats that state each column's type: Parquet, and those of Stata, SAS and SPSS."""

import io
import re
import warnings
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from torchperf.storage.extras import from_extra
from torchperf.tables.io import limits
from torchperf.tables.io.damage import refusing
from torchperf.tables.io.reading import Reading
from torchperf.tables.io.table import Table, ValueLabels

_EXACT = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}  # a gap must not turn IDs into floats
_UNICODE_STATA = re.compile(rb"<stata_dta><header><release>(?!117)")
_READSTAT = {"sas": "read_sas7bdat", "xport": "read_xport", "spss": "read_sav"}
_NAMES = {"parquet": "Parquet", "stata": "Stata", "sas": "SAS", "xport": "SAS transport", "spss": "SPSS"}


def typed_table(source: str, kind: str, content: bytes, reading: Reading) -> Table:
    """Read a Parquet, Stata, SAS or SPSS file, and number its rows from 1."""
    labels: ValueLabels = {}
    problem = f"{source} cannot be read as {_NAMES[kind]}"
    if kind == "parquet":
        with refusing(problem, pa.ArrowException):
            frame = _parquet(source, content)
    elif kind == "stata":
        with refusing(problem, AttributeError, StopIteration, OverflowError), warnings.catch_warnings():
            warnings.simplefilter("ignore", UnicodeWarning)  # pandas falls back on Latin-1, as Stata does
            frame, labels = _stata(content, reading.encoding)
    else:
        library = from_extra("pyreadstat", "formats", f"{source} is a {_NAMES[kind]} file, and reading it")
        with refusing(problem, library.ReadstatError, library.PyreadstatError, OverflowError):
            read = getattr(library, _READSTAT[kind])
            frame, described = read(io.BytesIO(content), encoding=reading.encoding)
        labels = described.variable_value_labels
    frame.index = pd.RangeIndex(1, len(frame) + 1, name="row")

    def by_pandas() -> pd.DataFrame:
        if kind == "parquet":
            return pd.read_parquet(io.BytesIO(content))
        worded = {name: frame[name].astype("category") for name in labels}
        return frame.assign(
            **{name: own.map(lambda v, w=labels[name]: w.get(v, v)) for name, own in worded.items()}
        )

    return Table(frame, source, reading, value_labels=labels, pandas=by_pandas)


def _parquet(source: str, content: bytes) -> pd.DataFrame:
    stored = pyarrow.parquet.ParquetFile(io.BytesIO(content))
    sizes = stored.metadata
    limits.check_shape(source, sizes.num_rows, sizes.num_columns)
    limits.check_size(source, sum(sizes.row_group(i).total_byte_size for i in range(sizes.num_row_groups)))
    batches, size = [], 0
    for batch in stored.iter_batches(4096):  # repeated values are stored once, and only now take room
        limits.check_size(source, size := size + batch.nbytes)
        batches.append(batch)
    table = pa.Table.from_batches(batches, stored.schema_arrow)
    frame = table.to_pandas(ignore_metadata=True, types_mapper=_EXACT.get)
    described = stored.schema_arrow.pandas_metadata or {}
    declared = {
        each["field_name"] for each in described.get("columns", ()) if each["pandas_type"] == "categorical"
    }
    frame = frame.astype(dict.fromkeys(declared & {*frame.columns}, "category"))  # Arrow restores only words
    for index in described.get("index_columns", ()):
        if isinstance(index, dict):  # pandas stores only the ends of an index that is evenly spaced
            values, name = range(index["start"], index["stop"], index["step"]), index["name"]
            if len(values) == len(frame) and name not in frame and (name or values != range(len(frame))):
                frame.insert(0, name or "__index_level_0__", values)
    return frame


def _stata(content: bytes, encoding: str | None) -> tuple[pd.DataFrame, ValueLabels]:
    """Read a Stata file and its value labels. Before Stata 14, `encoding` replaces pandas' Latin-1."""
    encoding = None if _UNICODE_STATA.match(content) else encoding

    def recoded(value: Any) -> Any:
        return value.encode("latin-1").decode(encoding) if encoding and isinstance(value, str) else value

    def labels_of(names: list[str]) -> ValueLabels:
        try:
            worded = pd.read_stata(io.BytesIO(content), columns=names).select_dtypes("category")
        except ValueError:  # two values of some column share a label, so there the numbers say more
            half = len(names) // 2
            return {**labels_of(names[:half]), **labels_of(names[half:])} if half else {}
        pairs = {recoded(name): set(zip(frame[name], own, strict=True)) for name, own in worded.items()}
        return {
            name: {n: recoded(word) for n, word in own if isinstance(word, str)}
            for name, own in pairs.items()
        }

    frame = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
    labels = labels_of([*frame.columns])
    texts = frame.select_dtypes(exclude=["number", "datetime"])
    frame = frame.assign(**{str(name): frame[name].map(recoded) for name in texts}).rename(columns=recoded)
    return frame, labels
