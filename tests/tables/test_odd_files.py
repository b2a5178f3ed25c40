"""Columns and files that are not what they seem."""

import json
import re
import runpy
import zipfile

import numpy as np
import onnxruntime
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pyreadstat
import pytest
import torch
from population import applicants
from scipy.special import expit

import torchperf as tp
from torchperf.tables.features.groups import groups_of, members
from torchperf.tables.features.preprocessing import Preprocessing
from torchperf.tables.features.roles import Roles
from torchperf.tables.features.survey import survey
from torchperf.tables.io.reader import read_table
from torchperf.tables.io.reading import Reading

ROWS, N = applicants(120), np.arange(120)
QUICK = {"target": "default", "hidden": []}


def surveyed(source, **roles):
    return survey(read_table(source, column="default"), "default", Roles(**roles))


@pytest.mark.parametrize(
    ("name", "values", "kind"),
    [
        ("zip", [f"{100 + n % 30}**" for n in N], "categorical"),
        ("PolicyNo", [7000 + 13 * min(n, 117) for n in N], "identifier"),
        ("due", 203101 + N % 12, "date"),
        ("paid", [f"{203101 + n % 12:,}" for n in N], "date"),
        ("signed", 20310101 + N % 28, "date"),
        ("first_due", [f"{1 + n % 12:02}2031" for n in N], "date"),
        ("last_due", 10_000 * (1 + N % 12) + 2031, "date"),
        ("opened", [f"{1 + n % 28:02}{1 + n % 12:02}2031" for n in N], "date"),
        ("salary", 12_000 + 1000 * (N % 50), "numeric"),
        ("created_at", 1_900_000_000 + 977 * (N % 50), "date"),
        ("price", 200_000 + 17 * (N % 50), "numeric"),
        ("built", 1990 + N % 30, "numeric"),
    ],
)
def test_what_a_column_is(name, values, kind):
    assert surveyed(ROWS.assign(**{name: values})).described[name]["kind"] == kind


@pytest.mark.parametrize(("first", "missing"), [(1960, 10), (1905, 0)])
def test_1900_is_a_code_only_long_before_all_other_years(first, missing):
    born = np.where(N < 10, 1900, first + N % 40)
    found = surveyed(ROWS.assign(born=born)).described["born"]
    assert [found["missing"], found["mean"]] == [missing, pytest.approx(born[missing:].mean())]


def test_a_year_of_zero_and_a_mean_that_fills_gaps_are_codes():
    ratio = np.where(N % 6 == 0, 0.318427, np.sin(N).round(4))
    found = surveyed(ROWS.assign(born=np.where(N < 10, 0, 1960 + N % 40), cards=N % 9, ratio=ratio)).described
    assert [found[name]["missing"] for name in ("born", "cards", "ratio")] == [10, 0, 20]
    assert found["born"]["mean"] == pytest.approx((1960 + N % 40)[10:].mean())


def test_a_zero_far_below_a_scale_of_scores_is_a_code_but_one_among_amounts_is_not():
    own = {"bureau": 560 + 7 * N % 270, "gain": 2000 + 997 * N % 18_000}
    found = surveyed(ROWS.assign(**{name: np.where(N < 10, 0, own[name]) for name in own})).described
    assert [found[name]["missing"] for name in own] == [10, 0]
    assert found["bureau"]["mean"] == pytest.approx(own["bureau"][10:].mean())


@pytest.mark.parametrize("flag", ["na", "code"])
def test_a_value_can_be_named_for_one_column(flag):
    rows = ROWS.assign(Card_count=N % 4, loans=N % 3)
    found = surveyed(rows, **{flag: ["card count=0"]}).described
    assert (found["Card_count"]["missing"], found["loans"]["missing"]) == (30, 0)
    with pytest.raises(tp.InputError, match="Did you mean 'loans'"):
        surveyed(rows, **{flag: ["loanz=0"]})


@pytest.mark.parametrize("code", [99.9, 99_999_999])
def test_a_gap_is_found_in_float32(code):
    rows = ROWS.assign(share=np.where(N < 7, code, N / 3).astype(np.float32))
    assert surveyed(rows, na=[str(code)], numeric=["share"]).described["share"]["missing"] == 7


@pytest.mark.parametrize("otherwise", [0, np.nan])
def test_a_column_that_is_filled_in_for_some_of_one_class_is_named(otherwise):
    rows = applicants(400)
    recovered = rows["debt"].where((rows["default"] == "yes") & (rows.index % 2 == 0), otherwise)
    notes = surveyed(rows.assign(recovered=recovered)).notes
    assert [note.split(":")[0] for note in notes if "in only one class" in note] == ["recovered"]


def test_columns_that_give_the_answer_or_hold_an_older_score_are_named():
    late, old = ROWS["default"] == "yes", expit((ROWS["debt"] - 24_000) / 2_000 - 0.4)
    rows = ROWS.assign(collected=ROWS["income"].where(late), letter=np.where(late, "sent", "no"), v2=old)
    notes = surveyed(rows).notes
    assert [note.split(":")[0] for note in notes if "gives the outcome away" in note] == [
        "collected",
        "letter",
    ]
    assert [note.split(":")[0] for note in notes if "older model's score" in note] == ["v2"]


def test_the_sheet_with_the_rows_is_told_from_the_one_that_describes_them(tmp_path):
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        pd.DataFrame({"column": ROWS.columns, "meaning": "text"}).to_excel(book, sheet_name="A", index=False)
        pd.DataFrame([dict.fromkeys(ROWS, "text")]).to_excel(book, sheet_name="B", index=False)
        ROWS.to_excel(book, sheet_name="C", index=False)
    assert len(read_table(tmp_path / "t.xlsx", column="default")) == 120


def test_formulas_that_only_store_a_zero_are_refused(tmp_path):
    (book := openpyxl.Workbook()).active.append(["a", "twice", "zero"])
    for row in range(2, 6):
        book.active.append([row, f"=2*A{row}", 0])
    book.save(tmp_path / "plain.xlsx")
    with zipfile.ZipFile(tmp_path / "plain.xlsx") as old, zipfile.ZipFile(tmp_path / "t.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb"<v ?/>|<v></v>", b"<v>0</v>", old.read(name)))
    table = read_table(tmp_path / "t.xlsx")
    assert table.numbers("zero").tolist() == [0] * 4
    with pytest.raises(tp.InputError, match="'twice', row 2, holds a formula"):
        table.numbers("twice")


def test_parquet_keeps_an_even_index_reads_bytes_as_text_and_may_come_in_parts(tmp_path):
    ROWS.set_axis(pd.RangeIndex(500, 740, 2, name="key")).to_parquet(tmp_path / "t.parquet")
    assert read_table(tmp_path / "t.parquet").numbers("key").tolist() == [*range(500, 740, 2)]
    pyarrow.parquet.write_table(pa.table({"home": [b"rent", "château".encode()]}), tmp_path / "b.parquet")
    assert read_table(tmp_path / "b.parquet").cells("home").written.tolist() == ["rent", "château"]
    ROWS.to_parquet(tmp_path / "parts", partition_cols=["home"])
    (tmp_path / "parts" / "_SUCCESS").touch()
    assert surveyed(tmp_path / "parts").described["debt"]["mean"] == pytest.approx(ROWS["debt"].mean())
    assert sorted(read_table(tmp_path / "parts").cells("home").written) == ["Own", "Rent"]
    with pytest.raises(tp.InputError, match="other columns"):
        read_table(tmp_path)


def test_an_old_stata_file_takes_the_encoding(tmp_path):
    mangled = "Омск".encode("cp1251").decode("latin-1")
    pd.DataFrame({"city": [mangled], "ward": pd.Categorical([mangled])}).to_stata(tmp_path / "t.dta")
    table = read_table(tmp_path / "t.dta", Reading("cp1251"))
    assert [table.cells(name).written[0] for name in ("city", "ward")] == ["Омск", "Омск"]


def test_json_may_omit_an_empty_column_and_hold_half_an_emoji(tmp_path):
    rules = Preprocessing.fit(ROWS, "default")[0]
    (path := tmp_path / "t.jsonl").write_text(json.dumps({"debt": 9000, "home": "own", "note": "\ud83d"}))
    x, notes = rules.encode_noting(table := read_table(path))
    assert x.equal(rules.encode(pd.DataFrame([{"debt": 9000, "home": "own", "income": np.nan}])))
    assert "income: no row has this key" in notes[0] and table.cells("note").written[0] == "\ufffd"
    path.write_text(json.dumps({"debt": 9000, "home": "own", "incme": 5}))
    with pytest.raises(tp.InputError, match="Did you mean 'incme'"):
        rules.encode(read_table(path))


def test_arff_with_tabs(tmp_path):
    text = "@relation\tr\n@attribute\t'a b'\tnumeric\n@attribute\tc\t{x,y}\n@data\n1\tx\n2,\ty\n"
    (tmp_path / "t.arff").write_text(text)
    assert read_table(tmp_path / "t.arff").numbers("a b").tolist() == [1, 2]


def test_value_labels_mean_what_they_meant_in_the_first_table(tmp_path):
    def saved(name, home, labels):
        rows = ROWS.assign(home=home * 1.0, default=(ROWS["default"] == "yes") + 1.0)
        pyreadstat.write_sav(
            rows, tmp_path / name, variable_value_labels={"home": labels, "default": {1: "no", 2: "yes"}}
        )
        return read_table(tmp_path / name), rows

    words = {1: "rent", 2: "own", 3: "other"}
    (whole, plain), (odd, _) = (
        saved("a.sav", 1 + N % 3, words),
        saved("b.sav", np.where(N, 1 + N % 3, 4), words),
    )
    for first in (whole, odd):
        rules = Preprocessing.fit(first, "default")[0]
        for later in (odd, whole, plain):
            assert rules.encode(later)[1:].equal(rules.encode(first)[1:])
            assert rules.labels(later).equal(rules.labels(first))


def test_a_group_has_gaps_where_they_are_named_and_none_is_an_answer():
    rows = pd.DataFrame({"age": [30, 999, 50], "faith": ["None", "", "Jain"]})
    groups = groups_of(read_table(rows), ["age", "faith"], torch.arange(3), ["999"])
    assert [members(groups, name, 3).tolist() for name in rows] == [["30", "", "50"], ["None", "", "Jain"]]


def test_far_values_and_odd_letters_score_alike_in_every_export(command):
    rows = ROWS.assign(
        home=np.array(["İzmir", "20 m³", "№ 5", "Own"])[2 * (ROWS["default"] == "yes") + N % 2]
    )
    campaign = tp.Campaign.create("c", rows, na=["income=0"], **QUICK)
    debt, income = (column.ends for column in campaign.best().preprocessing.numeric.values())
    assert 0 < debt[0] - rows["debt"].min() < 100 and 0 < rows["income"].max() - income[1] < 100
    later = rows[:8].assign(debt=[-1e9, debt[0]] * 4, income=[1e12, income[1], 0, np.nan] * 2)
    later = later.assign(home=np.repeat(rows["home"].unique(), 2), probability=1)
    scores = campaign.best().score(later)
    assert scores[::2] == pytest.approx(scores[1::2])
    session = onnxruntime.InferenceSession(campaign.export("m.onnx"))
    feed = {each.name: later[each.name].to_numpy() for each in session.get_inputs()}
    plain = runpy.run_path(str(campaign.export("out").with_suffix(".py")))["load"]()
    assert session.run(None, feed)[0] == pytest.approx(scores, abs=1e-5)
    assert plain.score(later.to_dict("records")).numpy() == pytest.approx(scores, abs=1e-5)
    later.assign(home=np.nan).to_csv("later.csv", index=False)
    _, printed, notes = command("predict", "out", "later.csv", "--keep", "debt,probability,debt")
    assert printed.startswith("debt,input_probability,probability,prediction\n")
    assert "debt: 4 values lie far beyond" in notes and "home: it is empty in every row" in notes


def test_declared_categories_stay_categories(tmp_path):
    digits = np.arange(300) % 5 + 1
    rows = pd.DataFrame({"words": digits.astype(str), "codes": digits, "count": digits, "y": digits % 2})
    rows.astype({"words": "category", "codes": "category"}).to_parquet(tmp_path / "t.parquet")
    header = (
        "@relation r\n@attribute words {1,2,3,4,5}\n@attribute codes {1,2,3,4,5}\n@attribute count numeric\n"
    )
    (tmp_path / "t.arff").write_text(
        f"{header}@attribute y {{0,1}}\n@data\n{rows.to_csv(header=False, index=False)}"
    )
    for path in tmp_path.iterdir():
        assert Preprocessing.fit(read_table(path), "y")[0].categorical_names == ["words", "codes"]


def test_a_stata_label_that_two_values_share_costs_no_other_column_its_labels(tmp_path):
    labels = {"a": {1: "own", 2: "rent"}, "twin": {1: "same", 2: "same"}, "b": {1: "north", 2: "south"}}
    pd.DataFrame(dict.fromkeys(labels, (1, 2))).to_stata(
        tmp_path / "t.dta", write_index=False, value_labels=labels
    )
    table = read_table(tmp_path / "t.dta")
    assert [table.cells(name).written.tolist() for name in labels] == [
        ["own", "rent"],
        ["1", "2"],
        ["north", "south"],
    ]


@pytest.mark.parametrize("compression", ["bz2", "xz"])
def test_other_compressions(tmp_path, compression):
    ROWS.to_csv(path := tmp_path / "t", index=False, compression=compression)
    assert read_table(path).numbers("debt").tolist() == ROWS["debt"].tolist()


def test_a_file_that_mixes_two_encodings_is_refused(tmp_path):
    path, line = tmp_path / "joined.csv", "Zürich,1\nCAFÉ\xa0NOIR,0\n"
    path.write_bytes(b"town,bad\n" + 9 * line.encode("cp1252"))
    assert len(read_table(path)) == 18  # though its É and the space after it are valid UTF-8
    path.write_bytes(path.read_bytes() + line.encode())
    with pytest.raises(tp.InputError, match="mixes two encodings"):
        read_table(path)


def test_plain_ascii_gets_no_note_on_its_encoding(tmp_path):
    (path := tmp_path / "plain.csv").write_bytes(b"town,bad\nBern,1\nBasel,0\n")
    assert read_table(path).notes == []
