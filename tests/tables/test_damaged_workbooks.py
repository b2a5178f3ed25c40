import io
import zipfile

import pandas as pd
import pytest

import torchperf as tp
from torchperf.tables.io.reader import read_table


@pytest.mark.parametrize("content", [b"<Types/>", b"<Types"])
def test_a_workbook_with_a_damaged_list_of_parts_is_refused_by_name(tmp_path, content):
    pd.DataFrame({"income": [1, 2], "debt": [3, 4]}).to_excel(saved := io.BytesIO(), index=False)
    with zipfile.ZipFile(saved) as whole, zipfile.ZipFile(tmp_path / "loans.xlsx", "w") as damaged:
        for name in whole.namelist():
            damaged.writestr(name, content if name == "[Content_Types].xml" else whole.read(name))
    with pytest.raises(tp.InputError, match=r"loans\.xlsx (cannot be read|is a damaged workbook)"):
        read_table(tmp_path / "loans.xlsx")
