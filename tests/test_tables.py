import gzip
import json
import zipfile

import numpy as np
import pandas as pd
import pytest
import safetensors.torch
import torch
from helpers import FIXTURES

import torchperf as tp
from torchperf.tables.preprocessing import Preprocessing
from torchperf.tables.reader import read_table

CLEAN = "income,city,late\n1200.5,Köln,no\n,Bonn,yes\n900,Köln,no\n1000,,no\n"


def read(tmp_path, content, **options):
    path = tmp_path / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    frame = read_table(path)
    preprocessing, notes = Preprocessing.fit(frame, "late", **options)
    return preprocessing, preprocessing.encode(frame), preprocessing.labels(frame), notes


def test_what_is_done_to_a_table_is_done_and_said(tmp_path):
    preprocessing, x, y, notes = read(tmp_path, CLEAN)
    income = np.array([1200.5, 1000, 900, 1000])
    assert preprocessing.features == ["income", "city=bonn", "city=köln"]
    np.testing.assert_allclose(x[:, 0], (income - income.mean()) / income.std(), rtol=1e-6)
    assert x[:, 1:].tolist() == [[0, 1], [1, 0], [0, 1], [0, 0]] and y.tolist() == [0, 1, 0, 0]
    assert notes == [
        "late: label 1 is 'yes', label 0 is 'no'",
        "income: 1 missing values filled with the median, 1000",
        "city: categorical, one indicator for each of 2 categories; 1 missing values set none",
    ]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("cp1252"),
        gzip.compress(CLEAN.encode()),
        CLEAN.replace("\n", "\r\n\r\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ";").replace("1200.5", "1.200,5"),
        CLEAN.replace("1200.5", '"$1,200.50"').replace("\n,", "\nN/A,"),
        CLEAN.replace("900,Köln,no", " 900 , KÖLN ,No"),
        "Applications, March\n\n" + CLEAN,
        "sep=|\n" + CLEAN.replace(",", "|"),
        "\n".join(
            f"{key},{line}" for key, line in zip(["customer_id", 7, 3, 9, 4], CLEAN.split(), strict=True)
        ),
    ],
)
def test_a_table_as_people_save_it_reads_like_the_clean_one(tmp_path, content):
    (expected, x, y, _), (found, other_x, other_y, _) = read(tmp_path, CLEAN), read(tmp_path, content)
    assert found == expected and torch.equal(x, other_x) and torch.equal(y, other_y)


def test_a_zipped_table(tmp_path):
    with zipfile.ZipFile(tmp_path / "table.zip", "w") as archive:
        archive.writestr("table.csv", CLEAN)
    assert read_table(tmp_path / "table.zip")["late"].tolist() == ["no", "yes", "no", "no"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        ("income,late\n", "no rows"),
        (CLEAN.replace("900", "9oo"), "'income', line 4: '9oo' is not a number.*--categorical"),
        (CLEAN.replace("1200.5", '"1,200"'), "line 2: '1,200' may be thousands or decimals"),
        (CLEAN + "1,2,no,4\n", "line 6, has 4 cells"),
        (CLEAN.replace("city", "income"), "more than one column named 'income'"),
        (CLEAN.replace("late", "lat"), "no column 'late'. Did you mean 'lat'"),
        (CLEAN.replace("yes", "no"), "exactly two classes, but has 1"),
        (bytes(range(256)), "not a text table"),
    ],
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


def test_a_stored_run_of_format_1_scores_as_it_did():
    run = FIXTURES / "run-1"
    model, rows = tp.load_model(run), pd.read_csv(run / "scored.csv")
    np.testing.assert_allclose(model.score(rows), rows["score"], rtol=1e-5)
    np.testing.assert_allclose(model.score(run / "scored.csv"), rows["score"], rtol=1e-5)
    np.testing.assert_allclose(
        model.score(rows.iloc[:1, ::-1].rename(columns=str.upper)), rows["score"][:1], rtol=1e-5
    )
    with pytest.raises(tp.InputError, match="no column 'income'"):
        model.score(rows.drop(columns="income"))


def test_a_damaged_or_newer_model_is_named(tmp_path):
    path = tmp_path / "model.safetensors"
    path.write_bytes((FIXTURES / "run-1" / "model.safetensors").read_bytes()[:-9])
    with pytest.raises(tp.InputError, match="damaged"):
        tp.load_model(tmp_path)
    safetensors.torch.save_file({"w": torch.ones(1)}, path, {"torchperf": json.dumps({"format": 2})})
    with pytest.raises(tp.InputError, match="has format 2"):
        tp.load_model(path)
