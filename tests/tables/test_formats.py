"""One table, as other programs and people write it."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pyreadstat
import pytest
import torch
import xlwt
from helpers import FIXTURES
from population import applicants

import torchperf as tp
from torchperf.tables.features.preprocessing import Preprocessing
from torchperf.tables.io.reader import read_table
from torchperf.tables.io.reading import Reading

ROWS = applicants(60).drop(columns="applicant_id").rename(columns={"default": "late"})
ROWS.loc[3, "income"], ROWS.loc[5, "debt"] = np.nan, 0.0
CSV = ROWS.to_csv(index=False)


def arff(path):
    kinds = {
        "debt": "integer",
        "income": "REAL",
        "home": "{Rent, 'Own'}",
        "late": "{no,yes}",
        "on": 'date "yyyy-MM-dd"',
    }
    head = "".join(f"@ATTRIBUTE '{name}' {kind}\n" for name, kind in kinds.items())
    body = ROWS.assign(on=pd.date_range("2020", periods=60)).to_csv(index=False, header=False, na_rep="?")
    path.write_text(f"% a comment\n\n@relation loans\n{head}@data\n{body}")


def xls(path):
    sheet = (book := xlwt.Workbook()).add_sheet("loans")
    for row, cells in enumerate([ROWS.columns, *ROWS.to_numpy()]):
        for column, cell in enumerate(cells):
            sheet.write(row, column, None if pd.isna(cell) else cell)
    book.save(path)


CODED, WORDS = (
    ROWS.assign(home=(ROWS["home"] == "Own") + 1),
    {"home": {1: "Rent", 2: "Own"}, "debt": {0: "no debt"}},
)
WRITERS = {
    "spaces": lambda path: ROWS.to_csv(path, index=False, sep=" ", na_rep="?"),
    "aligned": lambda path: ROWS.to_string(path, index=False),
    "spaces and decimal commas": lambda path: ROWS.to_csv(
        path, index=False, sep=" ", na_rep="?", decimal=","
    ),
    "json lines": lambda path: ROWS.to_json(path, orient="records", lines=True),
    "gzipped json lines": lambda path: ROWS.to_json(path, orient="records", lines=True, compression="gzip"),
    "commented json lines": lambda path: path.write_text(
        "# loans\n" + ROWS.to_json(orient="records", lines=True)
    ),
    "json": lambda path: ROWS.to_json(path, orient="records", indent=1),
    "arff": arff,
    "xls": xls,
    "stata": lambda path: CODED.to_stata(path, write_index=False, value_labels=WORDS),
    "new stata": lambda path: ROWS.to_stata(path, write_index=False, version=118),
    "spss": lambda path: pyreadstat.write_sav(CODED, path, variable_value_labels=WORDS),
    "sas transport": lambda path: pyreadstat.write_xport(ROWS, path),
    "twin": lambda path: ROWS[["debt", "income", "home", "late", "debt"]].to_csv(path, index=False),
    "heading": lambda path: path.write_text(
        "\n".join([*(lines := CSV.splitlines())[:20], "", "Renewals", *lines[20:]])
    ),
    "padded heading": lambda path: path.write_text(
        "\n".join([*(lines := CSV.splitlines())[:9], "Second half,,,", *lines[9:]])
    ),
    "stops and quotes": lambda path: path.write_text(
        CSV.replace("yes\n", "yes.\n", 7).replace("no\n", "b'no'\n", 3)
    ),
    "months": lambda path: ROWS.assign(
        **{
            form: pd.date_range("1999", periods=60, freq="MS").strftime(form)
            for form in ("%b-%Y", "%b-%y", "%B %Y", "%m/%Y", "%Y-%m")
        }
    ).to_csv(path, index=False),
}


def encoded(source, target="late", **roles):
    rules, _ = Preprocessing.fit(table := read_table(source), target, **roles)
    return rules, rules.rows(table)


@pytest.mark.parametrize("form", WRITERS)
def test_every_form_gives_the_same_rows(tmp_path, form):
    WRITERS[form](path := tmp_path / "table")
    (rules, rows), (expected, plain) = encoded(path), encoded(ROWS)
    assert rules.features == expected.features and rules.classes == ["no", "yes"]
    torch.testing.assert_close(rows[:2], plain[:2])


@pytest.mark.parametrize("form", ["json lines", "arff", "xls", "stata", "new stata", "spss"])
def test_a_file_that_is_cut_short_is_refused(tmp_path, form):
    WRITERS[form](path := tmp_path / "table")
    path.write_bytes(path.read_bytes()[: -25 if form in ("json lines", "arff") else 500])
    with pytest.raises(tp.InputError, match=r"table.* (cannot be read|is not valid)"):
        read_table(path)


@pytest.mark.parametrize(("form", "package"), [("xls", "xlrd"), ("spss", "pyreadstat")])
def test_a_missing_reader_is_named_with_its_extra(tmp_path, monkeypatch, form, package):
    WRITERS[form](path := tmp_path / "table")
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(tp.InputError, match=rf"pip install {package}.*\[formats\]"):
        read_table(path)


@pytest.mark.parametrize(
    "frame",
    [
        ROWS,
        ROWS.assign(a=0, b=0),
        ROWS[["home", "late"]],
        ROWS.assign(home=["Boat", *ROWS["home"][1:]]),
        pd.concat([ROWS, ROWS]),
    ],
)
def test_a_file_without_a_header_keeps_its_first_row(tmp_path, frame):
    frame.to_csv(path := tmp_path / "table", index=False, header=False)
    table = read_table(path)
    assert len(table) == len(frame) and table.names == [f"column_{n + 1}" for n in range(frame.shape[1])]
    assert "--header-row 1" in table.notes[0] and len(read_table(path, Reading(header_row=1))) < len(frame)


@pytest.mark.parametrize("names", [range(4), [2019, 2020, "home", "late"], [2019, 2020, 2021, "late"]])
def test_numbers_can_be_names(tmp_path, names):
    ROWS.set_axis(names, axis=1).to_csv(path := tmp_path / "table", index=False)
    assert read_table(path).names == [*map(str, names)]
    assert len(read_table(path, Reading(header_row=0))) == 61


def test_different_columns_of_one_name_are_both_kept_and_never_confused():
    twins = ROWS.rename(columns={"income": "debt"})
    rules, rows = encoded(twins)
    assert rules.features[:2] == ["debt", "debt.1"] and torch.equal(rows.x, encoded(ROWS)[1].x)
    with pytest.raises(tp.InputError, match="more than one column named 'debt', and they differ"):
        encoded(ROWS)[0].encode(pd.concat([ROWS, twins.iloc[:, 1]], axis=1))


def workbook(path, cells):
    sheet = (book := openpyxl.Workbook()).active
    sheet.append(["rate", "other"])
    for row, (value, form) in enumerate(cells, 2):
        sheet.cell(row, 1, value).number_format = form
        sheet.cell(row, 2, row)
    book.save(path)
    return read_table(path)


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        ([(0.25, "0%"), (0.25, "General"), (0.005, "0.0%"), (0.005, "0.0%")], [25, 25, 0.5, 0.5]),
        ([(0.25, "0%"), (30, "General")], [25, 30]),
        ([(5.25, "0.00_%"), (5.25, '0.00"%"'), (5.25, r"0.00\%"), (5.25, "0.00*%")], [5.25] * 4),
        ([(0.0525, '[Red]0.00%;"-"')], [5.25]),
    ],
)
def test_a_workbooks_percentages_are_in_one_unit(tmp_path, cells, values):
    assert workbook(tmp_path / "rates.xlsx", cells).numbers("rate").tolist() == values


def test_a_formula_with_no_stored_value_is_no_gap(tmp_path):
    table = workbook(tmp_path / "rates.xlsx", [(1, "0"), (None, "0.0"), ("=B4*2", "0")])
    assert table.numbers("other").tolist() == [2, 3, 4]
    with pytest.raises(tp.InputError, match="'rate', row 4, holds a formula with no stored value"):
        table.numbers("rate")


def test_long_ids_stay_exact(command):
    rows, ids = pd.read_csv(FIXTURES / "run-1" / "scored.csv").head(3), [2**60 + 1, None, 2**60 + 3]
    pyarrow.parquet.write_table(pa.Table.from_pandas(rows).append_column("id", pa.array(ids)), "rows.parquet")
    with Path("rows.jsonl").open("w") as file:
        file.writelines(
            json.dumps(row | {"id": own}) + "\n"
            for row, own in zip(rows.to_dict("records"), ids, strict=True)
        )
    for name in ("rows.parquet", "rows.jsonl"):
        lines = command("predict", FIXTURES / "run-1", name, "--keep", "id")[1].splitlines()[1:]
        assert [line.split(",")[0] for line in lines] == [str(own or "") for own in ids]


@pytest.mark.long
def test_scores_that_are_piped_are_utf_8_whatever_the_code_page(tmp_path):
    pd.read_csv(FIXTURES / "run-1" / "scored.csv").head(1).assign(id="Łódź-1").to_csv(tmp_path / "rows.csv")
    arguments = [sys.executable, "-m", "torchperf", "predict", FIXTURES / "run-1", tmp_path / "rows.csv"]
    assert "Łódź-1,".encode() in subprocess.check_output(
        arguments, env=os.environ | {"PYTHONIOENCODING": "cp1252"}
    )
