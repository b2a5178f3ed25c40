"""A user's model gets from a file what it was trained on, so `stress` rejects whom the model itself does."""

import sys
import types
from decimal import Decimal

import lightgbm
import numpy as np
import onnx
import pandas as pd
import pytest
import torch
from onnx import TensorProto, helper
from scipy.special import expit
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import torchperf as tp

GENERATOR = np.random.default_rng(0)
DEBT, KIND = GENERATOR.normal(50, 10, 500).round(1), GENERATOR.integers(3, size=500)
Y = 1 * (DEBT / 10 + 2 * (KIND == 1) + GENERATOR.logistic(size=500) > 6)
MOVES = {"debt": "-20%"}
COLUMNS = {
    "spaces": [" short", " long", "long "],
    "codes": [30, 10, 20],
    "flags": [False, True, False],
    "gaps": ["own", None, "rent"],
    "words for gaps": ["own", "?", "-"],
    "percent signs": ["5%", "10%", "15%"],
    "leading zeros": ["01", "002", "03"],
}
FILES = {
    "csv": (lambda rows, path: rows.to_csv(path, index=False), pd.read_csv),
    "xlsx": (lambda rows, path: rows.to_excel(path, index=False), pd.read_excel),
    "jsonl": (
        lambda rows, path: rows.to_json(path, orient="records", lines=True),
        lambda path: pd.read_json(path, lines=True),
    ),
    "parquet": (lambda rows, path: rows.set_axis(rows.index * 3).to_parquet(path), pd.read_parquet),
}


def table(values):
    return pd.DataFrame({"debt": DEBT, " the kind": [values[each] for each in KIND]})


def given_to_a_function(path, **options):
    seen = []
    tp.stress(lambda rows: seen.append(rows) or np.full(len(rows), 0.1), path, moves=MOVES, **options)
    return seen[0].reset_index(drop=True)


@pytest.mark.parametrize("values", COLUMNS)
@pytest.mark.parametrize("kind", FILES)
def test_a_function_gets_what_pandas_reads(tmp_path, kind, values):
    write, read = FILES[kind]
    write(table(COLUMNS[values]), path := tmp_path / f"rows.{kind}")
    pd.testing.assert_frame_equal(given_to_a_function(path), read(path).reset_index(drop=True))


def test_so_it_does_below_a_title_and_with_percentages_and_labels(tmp_path):
    rows = table([0.1, 0.25, 0.5])
    with pd.ExcelWriter(path := tmp_path / "rows.xlsx") as book:
        rows.to_excel(book, index=False, startrow=2, startcol=1)
        book.sheets["Sheet1"]["A1"] = "Loans of the year"
        for cell in book.sheets["Sheet1"]["C"][3:]:
            cell.number_format = "0%"
    pd.testing.assert_frame_equal(given_to_a_function(path), rows)
    (path := tmp_path / "rows.csv").write_text("Loans\n\n" + rows.to_csv(index=False, sep=";", decimal=","))
    pd.testing.assert_frame_equal(given_to_a_function(path), rows)
    assert given_to_a_function(path, na="0.5")[" the kind"].isna().tolist() == (KIND == 2).tolist()
    labels = {"kind": {0: "Own", 1: "Rent", 2: "Other"}}
    pd.DataFrame({"debt": DEBT, "kind": KIND}).to_stata(path, write_index=False, value_labels=labels)
    assert given_to_a_function(path)["kind"].tolist() == pd.read_stata(path)["kind"].tolist()


def one_hot():
    encoder = (OneHotEncoder(handle_unknown="ignore"), [" the kind"])
    return make_pipeline(make_column_transformer(encoder, remainder="passthrough"), LogisticRegression())


def trees():
    return lightgbm.LGBMClassifier(n_estimators=20, verbose=-1, n_jobs=1)


@pytest.mark.parametrize("values", ["spaces", "codes", "flags", "leading zeros"])
@pytest.mark.parametrize("make", [one_hot, trees])
def test_a_model_gets_its_own_categories(tmp_path, make, values):
    x = table(COLUMNS[values]).astype({" the kind": "category"})
    model = make().fit(x, Y)
    x.iloc[:, ::-1].to_csv(path := tmp_path / "rows.csv", index=False)
    rejected = x[model.predict_proba(x)[:, 1] > 0.5]
    safest = model.predict_proba(rejected.assign(**{" the kind": COLUMNS[values][0]}).astype(x.dtypes))[:, 1]
    exposure = tp.stress(model, path, moves={"the kind": [COLUMNS[values][0]]})
    assert exposure.rejected == len(rejected) and exposure.flipped == (safest <= 0.5).mean() > 0


def test_an_ordered_category_is_told_from_a_number(tmp_path):
    x = table(["a", "b", "c"]).assign(grade=pd.Categorical(KIND + 1, ordered=True), cards=KIND % 2)
    model = trees().fit(x := x.astype({" the kind": "category"}).iloc[:, ::-1], Y)
    x.to_csv(path := tmp_path / "rows.csv", index=False)
    assert tp.stress(model, path, moves=MOVES).rejected == (model.predict_proba(x)[:, 1] > 0.5).sum()


def test_a_model_that_fails_on_formatted_numbers_gets_them_as_numbers(tmp_path):
    pd.DataFrame({"debt": [f"${1000 * each:,.2f}" for each in DEBT], " x": 1}).to_csv(
        path := tmp_path / "t.csv"
    )
    exposure = tp.stress(lambda rows: expit(rows["debt"] / 1000 - 55.05), path, moves=MOVES)
    assert exposure.rejected == (DEBT > 55.05).sum() and "our reading" in str(exposure)


def test_decimals_stay_decimals_when_they_move(tmp_path):
    pd.DataFrame({"debt": [Decimal(f"{each:.1f}") for each in DEBT]}).to_parquet(
        path := tmp_path / "t.parquet"
    )
    exposure = tp.stress(lambda rows: rows["debt"] * Decimal("0.01"), path, cutoff=0.555, moves=MOVES)
    assert exposure.flipped == (0.8 * DEBT[DEBT > 55.5] <= 55.5).mean()


def test_a_booster_is_found_by_name(monkeypatch):
    x = table([0, 1, 2])
    monkeypatch.setitem(sys.modules, "mine", types.SimpleNamespace(booster=trees().fit(x, Y).booster_))
    assert (
        tp.stress("mine:booster", x, moves=MOVES).rejected
        == (sys.modules["mine"].booster.predict(x) > 0.5).sum()
    )


@pytest.mark.long
def test_points_are_stressed_as_the_probabilities_behind_them_are():
    rows = pd.DataFrame({"debt": DEBT, "bad": Y})
    costs = {"false_positive_cost": 1, "false_negative_cost": 2, "moves": MOVES}
    chances = tp.stress(lambda z: expit(z["debt"] / 10 - 5.505), rows, "bad", **costs)
    points = tp.stress(lambda z: 1150.5 - 10 * z["debt"], rows, "bad", cutoff=600, wants="high", **costs)
    assert points.by_class == chances.by_class and points.after.brier is None
    assert points.after.cost == pytest.approx(
        np.where(DEBT * 0.8 > 55.05, 2 * (1 - Y), Y).mean()  # high points predict 0, which is then label 1
    )
    assert [each.honest.brier is None for each in points.remedies] == [True, False, False]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("batch", "dynamo"), [(1, False), (7, True)])
def test_torchs_exports_run_whatever_their_batch_and_wherever_their_weights(tmp_path, batch, dynamo):
    model = torch.nn.Sequential(torch.nn.Linear(2, 300), torch.nn.Linear(300, 2)).eval()
    torch.onnx.export(model, (torch.zeros(batch, 2),), path := tmp_path / "m.onnx", dynamo=dynamo)
    rows = table([0.0, 1.0, 2.0])[:100] - [50, 0]
    chances = model(torch.tensor(rows.to_numpy()).float()).softmax(1)[:, 1]
    assert 0 < tp.stress(path, rows, moves={"debt": "+-1"}).rejected == (chances > 0.5).sum() < 100


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize(("classes", "positive"), [(["bad", "good"], None), (["z", "a"], "Z")])
def test_an_onnx_classifier_is_scored_on_the_class_that_it_names(tmp_path, classes, positive, zipped):
    names = {"domain": "ai.onnx.ml", "classlabels_strings": classes}
    weights = {"coefficients": [1.0, 0.0], "intercepts": [-55.05, 0.0], "post_transform": "SOFTMAX"}
    nodes = [helper.make_node("LinearClassifier", ["debt____"], ["label", "p"], **names, **weights)]
    output = helper.make_tensor_value_info("p", TensorProto.FLOAT, [None, 2])
    if zipped:
        nodes.append(helper.make_node("ZipMap", ["p"], ["maps"], **names))
        entry = helper.make_map_type_proto(
            TensorProto.STRING, helper.make_tensor_type_proto(TensorProto.FLOAT, [])
        )
        output = helper.make_value_info("maps", helper.make_sequence_type_proto(entry))
    debt = helper.make_tensor_value_info("debt____", TensorProto.FLOAT, [None, 1])
    sets = [helper.make_opsetid("", 15), helper.make_opsetid("ai.onnx.ml", 1)]
    model = helper.make_model(
        helper.make_graph(nodes, "g", [debt], [output]), opset_imports=sets, ir_version=8
    )
    onnx.save(model, path := tmp_path / "m.onnx")
    rows = pd.DataFrame({"cards": KIND, "debt (%)": DEBT})
    assert tp.stress(path, rows, moves={"debt (%)": -1}, positive=positive).rejected == (DEBT > 55.05).sum()


def test_a_score_that_float32_puts_just_above_the_cutoff_is_accepted():
    rows = table([0.3, 0.4, 0.5])
    exposure = tp.stress(lambda z: z[" the kind"].astype("float32"), rows, cutoff=0.4, moves=MOVES)
    assert exposure.rejected == (KIND == 2).sum()
