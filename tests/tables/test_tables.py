import gzip
import json
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import safetensors.torch
import torch
from helpers import FIXTURES
from hypothesis import given
from hypothesis import strategies as st

import torchperf as tp
from torchperf.tables.features.preprocessing import Preprocessing
from torchperf.tables.io import limits
from torchperf.tables.io.reader import read_table
from torchperf.tables.io.reading import Reading

CLEAN = "income,city,late\n1200.5,Köln,no\n,Bonn,yes\n900,Köln,no\n1000,,no\n"


def read(tmp_path, content, **options):
    path = tmp_path / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    table = read_table(path, Reading.taken_from(options))
    preprocessing, notes = Preprocessing.fit(table, "late", **options)
    rows = preprocessing.rows(table)
    return preprocessing, rows.x, rows.y, notes + rows.notes


def numbers(tmp_path, cells, delimiter=";", **options):
    path = tmp_path / "numbers.csv"
    path.write_text(
        f"a{delimiter}b\n" + "".join(f'"{cell}"{delimiter}x\n' for cell in cells), encoding="utf-8"
    )
    return read_table(path, Reading(**options)).numbers("a").tolist()


def test_what_is_done_to_a_table_is_done_and_said(tmp_path):
    preprocessing, x, y, notes = read(tmp_path, CLEAN + CLEAN.partition("\n")[2] * 9)
    income = np.array([1200.5, 1000, 900, 1000] * 10)
    assert preprocessing.features == ["income", "city=bonn", "city=köln", "income is missing"]
    np.testing.assert_allclose(x[:, 0], (income - income.mean()) / income.std(), rtol=1e-6)
    assert x[:, 1:].tolist() == [[0, 1, 0], [1, 0, 1], [0, 1, 0], [0, 0, 0]] * 10
    assert y.tolist() == [0, 1, 0, 0] * 10
    assert notes == [
        "late: label 1 is 'yes', label 0 is 'no'",
        "income: 10 missing values set an indicator",
        "city: categorical, one indicator for each of 2 categories; 10 missing values set none",
    ]


@pytest.mark.parametrize(
    ("cells", "options", "values"),
    [
        (
            ["1.234,5", "(7)", "−3", "4-", "1 000", "1'000", "EUR 2", "2,5 %"],
            {},
            [1234.5, -7, -3, -4, 1e3, 1e3, 2, 2.5],
        ),
        (["-$1,234.5", "1,23,456", "1e-3", ".5"], {}, [-1234.5, 123456, 0.001, 0.5]),
        (["1,200", "900"], {"delimiter": ","}, [1200, 900]),
        (["1.200", "900"], {"delimiter": ","}, [1.2, 900]),
        (["1.200", "900"], {"decimal": "comma"}, [1200, 900]),
        (["1,200", "5000"], {}, [1.2, 5000]),
        ([*(f"{n}.500" for n in range(1, 40)), "900"], {}, [*range(1500, 40_000, 1000), 900]),
        (["TRUE", "no"], {}, [1, 0]),
    ],
)
def test_numbers_as_people_write_them(tmp_path, cells, options, values):
    assert numbers(tmp_path, cells, **options) == values


@pytest.mark.parametrize("cell", ["1.200", "1,200"])
def test_a_separator_that_could_be_either_is_not_guessed_at(tmp_path, cell):
    with pytest.raises(tp.InputError, match=f"'a', line 3: '{cell}' may be.*--decimal"):
        numbers(tmp_path, ["900", cell])


@given(
    st.lists(st.integers(-(10**11), 10**11), min_size=1, max_size=5),
    st.sampled_from([",.", ".,", " ,", "'."]),
)
def test_any_amount_survives_any_locale(cents, marks):
    cells = [f"{amount / 100:,.2f} €".translate(str.maketrans(",.", marks)) for amount in cents]
    assert read_table(pd.DataFrame({"a": cells})).numbers("a").tolist() == [amount / 100 for amount in cents]


def test_flags_settle_what_cannot_be_recognised(tmp_path):
    expected = read(tmp_path, CLEAN.replace("Köln", "Łódź"))
    odd = ("a:b:c\n" + CLEAN.replace("Köln", "Łódź").replace(",", ":").replace("\n:", "\n-99:")).encode(
        "cp1250"
    )
    found = read(tmp_path, odd, encoding="cp1250", delimiter=":", header_row=2, na=["-99"])
    assert found[0].columns == expected[0].columns and torch.equal(found[1], expected[1])
    for wrong in ({"encoding": "klingon"}, {"encoding": "hex"}, {"decimal": "x"}, {"delimiter": ";;"}):
        with pytest.raises(tp.InputError, match=f"--{next(iter(wrong))}"):
            Reading(**wrong)


def test_of_several_tables_in_a_file_one_is_named(tmp_path):
    with zipfile.ZipFile(tmp_path / "both.zip", "w") as archive:
        archive.writestr("a.csv", CLEAN), archive.writestr("b.csv", CLEAN + "5,Bonn,no\n")
    with pd.ExcelWriter(tmp_path / "both.xlsx") as book:
        for sheet, rows in (("a.csv", 4), ("b.csv", 5)):
            pd.DataFrame({"income": range(rows), "late": "no"}).to_excel(book, sheet_name=sheet)
    for path in tmp_path.iterdir():
        with pytest.raises(tp.InputError, match=r"'a.csv', 'b.csv'.*--sheet"):
            read_table(path)
        assert len(read_table(path, Reading(sheet="b.csv"))) == 5


def test_a_later_table_is_encoded_by_the_first_ones_rules(tmp_path):
    rules, x, _, _ = read(
        tmp_path, "rate,car,city,late\n" + "12%,yes,Bonn,no\n30%,no,Köln,yes\n9%,no,Bonn,no\n" * 10
    )
    later = pd.DataFrame({"LATE": [0, 1], "City": ["Bonn", "Ulm"], "Car": [True, False], "rate": [0.12, 0.3]})
    rows = rules.rows(read_table(pd.concat([later] * 10)))
    assert torch.equal(rows.x[0], x[0]) and rows.x[1].tolist() == [*x[1, :3].tolist(), 0, 0]
    assert (
        rows.y.tolist() == [0, 1] * 10
        and "multiplied by 100" in rows.notes[0]
        and "new: 'ulm'" in rows.notes[1]
    )
    assert rules.movable(None) == [0]
    with pytest.raises(tp.InputError, match="'LATE', row 1: 'soon' is neither 'no' nor 'yes'"):
        rules.labels(later.assign(LATE=["no", "soon"]))


def test_each_limit_refuses(tmp_path, monkeypatch):
    with pytest.raises(tp.InputError, match="5,001 columns, more than the limit"):
        read(tmp_path, ("a," * 5000 + "late\n") * 2)
    monkeypatch.setattr(limits, "CATEGORIES", 1)
    with pytest.raises(tp.InputError, match=r"'city' has 2 categories.*--ignore"):
        read(tmp_path, CLEAN)
    monkeypatch.setattr(limits, "BYTES", 10_000)
    long = CLEAN + "1,Bonn,no\n" * 2000
    with zipfile.ZipFile(tmp_path / "long.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("long.csv", long)
    (tmp_path / "long.gz").write_bytes(gzip.compress(long.encode()))
    pd.DataFrame({"a": ["text" * 100] * 100}).to_parquet(tmp_path / "long.parquet")
    pd.DataFrame({"a": [1] * 200}).to_excel(tmp_path / "long.xlsx")
    for path in tmp_path.glob("long.*"):
        assert path.stat().st_size < 10_000
        with pytest.raises(tp.InputError, match="unpacks to more than the limit"):
            read_table(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        ("income,late\n", "no rows"),
        (CLEAN.replace("900", "9oo"), "'income', line 4: '9oo' is not a number.*--categorical"),
        (CLEAN.replace("1200.5", '"1,200"'), "line 2: '1,200' may be thousands or decimals"),
        (CLEAN + "1,2,no,4\n", "line 6, has 4 cells"),
        (CLEAN.replace("city", "late"), "more than one column named 'late'"),
        (CLEAN.replace("late", "lat"), "no column 'late'. Did you mean 'lat'"),
        (CLEAN.replace("yes", "no"), "from 2 to 50 classes, but has 1"),
        (bytes(range(256)), "not a text table.*--encoding"),
        (CLEAN + "1,Bonn", "line 6, has 2 cells"),
        (CLEAN.replace("Bonn,yes", 'Bonn,"yes'), "line 3.*quote there is not closed"),
        (
            CLEAN + "5,Bonn,no\n6,Bonn,yes\n7,Bonn,soon\n",
            "'late', line 8: 'soon' is a class of its own.*--pending",
        ),
        (CLEAN + "none given,Bonn,no\n" * 9, "'income', line 6: 'none given' is not a number.*--na"),
        ("a,late\n" + "".join(f"{n * n} kg,{n % 2}\n" for n in range(30)), "'a', line 2.*with a unit"),
        (CLEAN.replace("900", '"9,5"').replace("1000", "1.5"), "line 4: '9,5' does not have '.'.*--decimal"),
        (gzip.compress(CLEAN.encode())[:-12], "cannot be read"),
        (b"PAR1" + CLEAN.encode(), "cannot be read"),
        (b"\xd0\xcf\x11\xe0 and so on", "old Excel workbook"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "bytes",
)
def test_what_cannot_be_read_is_refused_with_its_place(tmp_path, content, message):
    with pytest.raises(tp.InputError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("labels", "options", "classes"),
    [
        ("1 1 1 0", {}, ["0", "1"]),
        ("1.0 1 -1 1", {}, ["-1", "1"]),
        ("TRUE true False true", {}, ["false", "true"]),
        ("good good bad good", {}, ["good", "bad"]),
        ("good good bad good", {"positive": "Good"}, ["bad", "good"]),
    ],
)
def test_label_1_is_the_one_named_or_yes_or_the_rarer(tmp_path, labels, options, classes):
    content = "a,late\n" + "".join(f"{index},{label}\n" for index, label in enumerate(labels.split()))
    assert read(tmp_path, content, **options)[0].classes == classes


@pytest.mark.parametrize(
    "run",
    [FIXTURES / name for name in ("run-1", "model-2", "model-3", "model-4", "model-5")],
    ids=lambda path: path.name,
)
def test_a_stored_model_of_every_format_scores_as_it_did(run):
    model, rows = tp.load_model(run), pd.read_csv(run / "scored.csv")
    assert model.cutoff == (0.25 if run.name in ("model-3", "model-4") else 0.5)
    np.testing.assert_allclose(model.score(rows), rows["score"], rtol=1e-5)
    np.testing.assert_allclose(model.score(run / "scored.csv"), rows["score"], rtol=1e-5)
    np.testing.assert_allclose(
        model.score(rows.iloc[:1, ::-1].rename(columns=str.upper)), rows["score"][:1], rtol=1e-5
    )
    with pytest.raises(tp.InputError, match="no column 'income'"):
        model.score(rows.drop(columns="income"))


def test_an_exported_model_needs_only_torch(tmp_path):
    tp.load_model(FIXTURES / "run-1").export(tmp_path)
    script = (
        "import csv, sys; sys.modules.update(torchperf=None, safetensors=None, pandas=None); import model;"
        "print(model.load().score(csv.DictReader(open(sys.argv[1], encoding='utf-8'))).tolist())"
    )
    scored = FIXTURES / "run-1" / "scored.csv"
    printed = subprocess.check_output([sys.executable, "-c", script, scored], cwd=tmp_path)
    np.testing.assert_allclose(json.loads(printed), pd.read_csv(scored)["score"], rtol=1e-5)


def test_predict_keeps_ids_as_text_and_overwrites_nothing(command):
    rows = pd.read_csv(FIXTURES / "run-1" / "scored.csv").head(3)
    rows.assign(**{"=user id": ["=1+1", "007", "-5"]}).to_csv("rows.csv", index=False)
    assert command("predict", FIXTURES / "run-1", "rows.csv", "--out", "scores.csv")[0] == 0
    scores = pd.read_csv("scores.csv")
    assert scores["'=user id"].tolist() == ["'=1+1", "007", "-5"]
    np.testing.assert_allclose(scores["probability"], rows["score"], rtol=1e-5)
    assert command("predict", FIXTURES / "run-1", "rows.csv")[1] == Path("scores.csv").read_text()
    status, _, error = command("predict", FIXTURES / "run-1", "rows.csv", "--out", "rows.csv")
    assert status == 2 and "left as it is" in error


def test_a_damaged_or_newer_model_is_named(tmp_path):
    path = tmp_path / "model.safetensors"
    path.write_bytes((FIXTURES / "run-1" / "model.safetensors").read_bytes()[:-9])
    with pytest.raises(tp.InputError, match="damaged"):
        tp.load_model(tmp_path)
    safetensors.torch.save_file({"w": torch.ones(1)}, path, {"torchperf": json.dumps({"format": 99})})
    with pytest.raises(tp.InputError, match="has format 99"):
        tp.load_model(path)
