"""Binary formats that state each column's type: Parquet, and those of Stata, SAS and SPSS."""

import warnings
from collections.abc import Mapping
from typing import IO, Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from torchperf.errors import InputError
from torchperf.storage.extras import from_extra
from torchperf.tables.io import limits
from torchperf.tables.io.containers import Format, Opener

_EXACT = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}  # a gap must not turn IDs into floats
_READSTAT = {"sas": "read_sas7bdat", "xport": "read_xport", "spss": "read_sav"}
_NAMES = {"parquet": "Parquet", "stata": "Stata", "sas": "SAS", "xport": "SAS transport", "spss": "SPSS"}


def typed_frame(source: str, kind: Format, opener: Opener, encoding: str | None) -> pd.DataFrame:
    """Its index numbers the rows from 1."""
    with opener() as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", UnicodeWarning)  # pandas falls back on Latin-1, as Stata does
        try:
            if kind == "parquet":
                frame = _parquet(source, file)
            else:
                frame = _stata(file) if kind == "stata" else _readstat(source, kind, file, encoding)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # each reader has errors of its own for a damaged file
            advice = "Name its --encoding" if isinstance(error, UnicodeError) else "Save it again"
            raise InputError(f"{source} cannot be read as {_NAMES[kind]} ({error}). {advice}.") from error
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1, name="row"))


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
    return table.to_pandas(ignore_metadata=True, types_mapper=_EXACT.get)


def _stata(file: IO[bytes]) -> pd.DataFrame:
    frame = pd.read_stata(file, convert_categoricals=False)
    file.seek(0)
    try:
        worded = pd.read_stata(file)
    except ValueError:  # two values share a label, so the numbers say more
        return frame
    labels = {
        name: {
            value: word
            for value, word in zip(frame[name], worded[name], strict=True)
            if isinstance(word, str)
        }
        for name in worded.select_dtypes("category")
    }
    return _labelled(frame, labels)


def _readstat(source: str, kind: Format, file: IO[bytes], encoding: str | None) -> pd.DataFrame:
    library = from_extra("pyreadstat", "formats", f"{source} is a {_NAMES[kind]} file, and reading it")
    frame, described = getattr(library, _READSTAT[kind])(file, encoding=encoding)
    return _labelled(frame, described.variable_value_labels)


def _labelled(frame: pd.DataFrame, labels: Mapping[Any, Mapping[Any, str]]) -> pd.DataFrame:
    """Words replace a column's numbers if each has one of its own. An age with 99 = refused stays numbers."""
    for name, words in labels.items():
        used = frame[name].dropna().unique()
        if len({words[value] for value in used if value in words}) == len(used):
            frame[name] = frame[name].map(words)
    return frame
