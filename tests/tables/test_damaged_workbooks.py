import io
import re
import zipfile

import pandas as pd
import pytest

import torchperf as tp
from torchperf.tables.io import reader, typed, workbook
from torchperf.tables.io.reader import read_table


@pytest.mark.parametrize("content", [b"<Types/>", b"<Types"])
def test_a_workbook_with_a_damaged_list_of_parts_is_refused_by_name(tmp_path, content):
    pd.DataFrame({"income": [1, 2], "debt": [3, 4]}).to_excel(saved := io.BytesIO(), index=False)
    with zipfile.ZipFile(saved) as whole, zipfile.ZipFile(tmp_path / "loans.xlsx", "w") as damaged:
        for name in whole.namelist():
            damaged.writestr(name, content if name == "[Content_Types].xml" else whole.read(name))
    with pytest.raises(tp.InputError, match=r"loans\.xlsx (cannot be read|is a damaged workbook)"):
        read_table(tmp_path / "loans.xlsx")


@pytest.mark.parametrize("suffix", ["zip", "xlsx"])
@pytest.mark.parametrize(("offset", "value", "message"), [(8, 1, "password"), (10, 9, "not supported")])
def test_an_archive_that_python_cannot_open_is_refused(tmp_path, suffix, offset, value, message):
    frame, path = pd.DataFrame({"income": [1, 2], "debt": [3, 4]}), tmp_path / f"loans.{suffix}"
    (frame.to_csv if suffix == "zip" else frame.to_excel)(path, index=False)
    content = bytearray(path.read_bytes())
    for entry in re.finditer(rb"PK\x01\x02", bytes(content)):  # each member's flags, or its compression
        content[entry.start() + offset] = value
    path.write_bytes(content)
    with pytest.raises(tp.InputError, match=rf"loans\.{suffix} .*{message}"):
        read_table(path)


@pytest.mark.parametrize(
    ("writer", "module", "parser"),
    [
        ("to_csv", reader, "delimited_table"),
        ("to_parquet", typed, "_parquet"),
        ("to_excel", workbook, "arrange"),
    ],
)
def test_a_fault_of_ours_is_not_blamed_on_the_file(tmp_path, monkeypatch, writer, module, parser):
    def broken(*_, **__):
        raise RuntimeError("a fault")

    getattr(pd.DataFrame({"income": [1, 2], "debt": [3, 4]}), writer)(path := tmp_path / "loans.xlsx")
    monkeypatch.setattr(module, parser, broken)
    with pytest.raises(RuntimeError, match="a fault"):
        read_table(path)
