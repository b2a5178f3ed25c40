"""Binary formats that state each column's type: Parquet, and those of Stata, SAS and SPSS."""

import re
import warnings
from typing import IO, Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from torchperf.errors import InputError
from torchperf.storage.extras import from_extra
from torchperf.tables.io import limits
from torchperf.tables.io.containers import Format, Opener
from torchperf.tables.io.table import ValueLabels

_EXACT = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}  # a gap must not turn IDs into floats
_UNICODE_STATA = re.compile(rb"<stata_dta><header><release>(?!117)")
_READSTAT = {"sas": "read_sas7bdat", "xport": "read_xport", "spss": "read_sav"}
_NAMES = {"parquet": "Parquet", "stata": "Stata", "sas": "SAS", "xport": "SAS transport", "spss": "SPSS"}


def typed_frame(
    source: str, kind: Format, opener: Opener, encoding: str | None
) -> tuple[pd.DataFrame, ValueLabels]:
    """Its index numbers the rows from 1."""
    labels: ValueLabels = {}
    with opener() as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", UnicodeWarning)  # pandas falls back on Latin-1, as Stata does
        try:
            if kind == "parquet":
                frame = _parquet(source, file)
            else:
                frame, labels = (
                    _stata(file, encoding) if kind == "stata" else _readstat(source, kind, file, encoding)
                )
        except (InputError, MemoryError):
            raise
        except Exception as error:  # each reader has errors of its own for a damaged file
            advice = "Name its --encoding" if isinstance(error, UnicodeError) else "Save it again"
            raise InputError(f"{source} cannot be read as {_NAMES[kind]} ({error}). {advice}.") from error
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1, name="row")), labels


def _parquet(source: str, file: IO[bytes]) -> pd.DataFrame:
    stored = pyarrow.parquet.ParquetFile(file)
    sizes = stored.metadata
    limits.check_shape(source, sizes.num_rows, sizes.num_columns)
    limits.check_size(source, sum(sizes.row_group(i).total_byte_size for i in range(sizes.num_row_groups)))
    batches, size = [], 0
    for batch in stored.iter_batches(4096):  # repeated values are stored once, and only now take room
        limits.check_size(source, size := size + batch.nbytes)
        batches.append(batch)
    table = pa.Table.from_batches(batches, stored.schema_arrow)
    frame = table.to_pandas(ignore_metadata=True, types_mapper=_EXACT.get)
    for index in (stored.schema_arrow.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(index, dict):  # pandas stores only the ends of an index that is evenly spaced
            values, name = range(index["start"], index["stop"], index["step"]), index["name"]
            if len(values) == len(frame) and name not in frame and (name or values != range(len(frame))):
                frame.insert(0, name or "__index_level_0__", values)
    return frame


def _stata(file: IO[bytes], encoding: str | None) -> tuple[pd.DataFrame, ValueLabels]:
    """Before Stata 14 a file does not name its encoding, and pandas takes that to be Latin-1."""
    encoding = None if _UNICODE_STATA.match(file.read(40)) else encoding

    def read(labelled: bool) -> pd.DataFrame:
        file.seek(0)
        frame = pd.read_stata(file, convert_categoricals=labelled)
        texts = frame.select_dtypes(exclude=["number", "datetime"]) if encoding else ()
        return frame.assign(**{str(name): frame[name].map(recoded) for name in texts}).rename(columns=recoded)

    def recoded(value: Any) -> Any:
        return value.encode("latin-1").decode(encoding) if encoding and isinstance(value, str) else value

    frame = read(False)
    try:
        worded = read(True)
    except ValueError:  # two values share a label, so the numbers say more
        return frame, {}
    names = worded.select_dtypes("category").columns
    pairs = {name: zip(frame[name], worded[name], strict=True) for name in names}
    return frame, {name: {n: word for n, word in own if isinstance(word, str)} for name, own in pairs.items()}


def _readstat(
    source: str, kind: Format, file: IO[bytes], encoding: str | None
) -> tuple[pd.DataFrame, ValueLabels]:
    library = from_extra("pyreadstat", "formats", f"{source} is a {_NAMES[kind]} file, and reading it")
    frame, described = getattr(library, _READSTAT[kind])(file, encoding=encoding)
    return frame, described.variable_value_labels
