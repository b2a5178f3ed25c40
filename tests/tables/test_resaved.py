"""Two tables, saved again in every ordinary way, must read as they did."""

import gzip
import io
import json
import re
import zipfile
from functools import cache

import numpy as np
import openpyxl
import pandas as pd
import pytest
import torch
from population import applicants

from torchperf.scenarios.datasets import loans
from torchperf.tables.features.preprocessing import Preprocessing
from torchperf.tables.io.reader import read_table


@cache
def sample(name):
    if name == "loans":
        frame = (
            loans().frame.head(80).rename(columns={"reject": "default", "appinc": "income", "hrat": "rate"})
        )
        frame = frame.assign(income=1000 * frame["income"], default=frame["default"].map({0: "no", 1: "yes"}))
    else:
        frame = applicants(60).drop(columns="applicant_id")
        frame = frame.assign(
            rate=np.arange(60) % 17 + 0.25, city=["Köln", "São Paulo", "Zürich, Kreis 1"] * 20
        )
    frame.loc[[0, 9], "income"] = None
    return frame


def text(frame, **options):
    return frame.to_csv(**{"index": False} | options)


def written(frame, form, marks=",.", **options):
    """With every number in a format, and these marks for thousands and decimals."""
    swap = str.maketrans(",.", marks)
    cells = {
        name: column.map(lambda value: form.format(value).translate(swap), na_action="ignore")
        for name, column in frame.select_dtypes("number").items()
    }
    return text(frame.assign(**cells), **options)


def saved(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


def zipped(content):
    def write(buffer):
        with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, part in (
                ("README.txt", "Weekly export"),
                ("__MACOSX/._t.csv", "?"),
                ("t.csv", content),
            ):
                archive.writestr(name, part)

    return saved(write)


def dressed_workbook(frame):
    """A cover sheet, a title, a margin, a percent format and a row of totals."""
    book = openpyxl.Workbook()
    book.active.append(["Confidential"])
    sheet, rate = book.create_sheet("Data"), list(frame).index("rate") + 2
    for row in (["Applications, March"], [], [None, *frame]):
        sheet.append(row)
    for row in frame.assign(rate=frame["rate"] / 100).astype(object).where(frame.notna(), "N/A").to_numpy():
        sheet.append([None, *row])
        sheet.cell(sheet.max_row, rate).number_format = "0.00%"
    sheet.append([None, "Total", 123456])
    return saved(book.save)


def relabelled(frame, no, yes):
    spellings = [(yes if label == "yes" else no)[row % len(no)] for row, label in enumerate(frame["default"])]
    return text(frame.assign(default=spellings))


WAYS = {
    **{
        name: lambda f, name=name: text(f).encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")
    },
    "unicode text": lambda f: text(f, sep="\t", lineterminator="\r\n").encode("utf-16"),
    "old mac lines": lambda f: text(f, lineterminator="\r"),
    "tabs": lambda f: text(f, sep="\t"),
    "gzip": lambda f: gzip.compress(text(f).encode()),
    "zip": lambda f: zipped(text(f, sep="\t")),
    "parquet": lambda f: saved(f.to_parquet),
    "parquet with an index": lambda f: saved(f.set_axis(3 * f.index.to_numpy() ** 2).to_parquet),
    "xlsx": lambda f: saved(f.to_excel),
    "dressed xlsx": dressed_workbook,
    "decimal commas": lambda f: text(f, sep=";", decimal=","),
    "excel's hint": lambda f: "sep=|\n" + text(f, sep="|"),
    "thousands": lambda f: written(f, "{:,.12g}"),
    "german thousands": lambda f: written(f, "{:,.12g}", ".,", sep=";"),
    "french thousands": lambda f: written(f, "{:,.12g}", "\u202f,", sep=";"),
    "dollars": lambda f: written(f, "${:,.12g}"),
    "euros": lambda f: written(f, "{:,.12g} €", ".,", sep=";").encode("cp1252"),
    "percent": lambda f: text(f.assign(rate=f["rate"].map("{}%".format))),
    "title": lambda f: "Applications, March\nExported: 2026-03-31\n\n" + text(f),
    "padded title": lambda f: "Exported:,2026-03-31" + "," * (f.shape[1] - 2) + "\n" + text(f),
    "units": lambda f: text(pd.concat([pd.DataFrame({"income": ["EUR"], "rate": ["%"]}), f])[list(f)]),
    "empty rows": lambda f: text(f).replace("\n", "\n\n" + "," * (f.shape[1] - 1) + "\n"),
    "note below": lambda f: text(f) + "\nSource: the loan book\n",
    "joined": lambda f: text(f[:20]) + text(f[20:]),
    **{
        f"missing as {na}": lambda f, na=na: text(f, na_rep=na)
        for na in ("NA", "null", "#N/A", "-", "Missing")
    },
    "labels in any case": lambda f: relabelled(f, ["No", "NO", " no"], ["YES", "Yes", "yes "]),
    "labels in any words": lambda f: relabelled(f, ["N", "FALSE", "0"], ["Y", "TRUE", "1.0"]),
    "unnamed index": lambda f: text(f, index=True),
    "row numbers of R": lambda f: text(f, index=True, index_label=False),
    "id": lambda f: text(f.assign(CustomerID=f.index**2 + 7)),
    "serial number": lambda f: text(f.assign(application=f.index[::-1] + 1001)),
    "dates": lambda f: text(f.assign(applied=[f"{1 + row % 7}/3/2026" for row in f.index])),
    "other order and case": lambda f: text(f.iloc[:, ::-1].rename(columns=lambda name: f" {name.upper()}")),
}


@pytest.mark.parametrize("name", ["loans", "applicants"])
@pytest.mark.parametrize("way", WAYS)
def test_as_history_and_as_next_weeks_export(name, way, tmp_path):
    content, path = WAYS[way](sample(name)), tmp_path / "export"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    clean, table = read_table(sample(name)), read_table(path, column="default")
    rules, refitted = (Preprocessing.fit(each, "default")[0] for each in (clean, table))
    expected, later, again = rules.rows(clean), rules.rows(table), refitted.rows(table)
    order = [[feature.lower() for feature in refitted.features].index(feature) for feature in rules.features]
    assert len(refitted.features) == len(rules.features)
    for x, y in (later[:2], (again.x[:, order], again.y)):
        torch.testing.assert_close((x, y), expected[:2])


def test_inspect_reports_what_pandas_computes(command):
    frame = sample("applicants")
    frame.to_csv("table.csv", sep=";", decimal=",")
    report = json.loads(command("inspect", "table.csv", "--target", "DEFAULT", "--json")[1])
    assert report["rows"] == 60 and list(report["columns"]) == ["Unnamed: 0", *frame]
    assert report["columns"]["income"] == {
        "kind": "numeric",
        "missing": 2,
        "mean": pytest.approx(frame["income"].mean()),
    }
    assert report["columns"]["default"]["mean"] == pytest.approx((frame["default"] == "yes").mean())
    assert [report["columns"][name]["kind"] for name in ("Unnamed: 0", "city")] == [
        "identifier",
        "categorical",
    ]
    shown = command("inspect", "table.csv", "--categorical", "rate", "--numeric", "Unnamed: 0")[1]
    assert re.search("rate +categorical", shown) and "identifier" not in shown


@pytest.mark.long
def test_the_credit_table_trains_as_it_is(command, credit_path):
    flags = ["--target", "SeriousDlqin2yrs", "--horizon", 1, "--effort", 0.03, "--hidden", "none"]
    status, out, _ = command("train", credit_path, *flags)
    assert status == 0 and "150,000 rows, 18 standardised features" in out and "29,731 missing" in out
