import json
from itertools import product

import lightgbm
import numpy as np
import onnx
import pandas as pd
import pytest
from lender import scorecard
from population import applicants
from scipy.special import expit
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import torchperf as tp

ROWS = applicants(1500)
MOVES = {"debt": "-10%", "income": "+4000"}


def test_a_monotone_model_is_stressed_exactly():
    exposure, rejected = tp.stress(scorecard, ROWS, "default", moves=MOVES), ROWS[scorecard(ROWS) > 0.5]
    less, more = {"debt": 0.9 * rejected["debt"]}, {"income": rejected["income"] + 4000}
    gets_in = scorecard(rejected.assign(**less, **more)) <= 0.5
    assert exposure.flipped == gets_in.mean() and exposure.rejected == len(rejected)
    assert exposure.columns["debt"].flipped == (scorecard(rejected.assign(**less)) <= 0.5).mean()
    assert exposure.by_class["yes"] == gets_in[rejected["default"] == "yes"].mean()
    wrong = (scorecard(ROWS) > 0.5) != (ROWS["default"] == "yes")
    change = np.where(rejected["default"] == "yes", 1, -1)[gets_in].sum() / len(ROWS)
    assert (exposure.before.cost, exposure.after.cost) == pytest.approx((wrong.mean(), wrong.mean() + change))
    assert exposure.flags == [] and len(exposure.examples) == 5
    for example in exposure.examples:
        assert example.before > 0.5 >= example.after > 0.45 and int(example.row.split()[0]) >= 10
        assert all((new < old) == (name == "debt") for name, (old, new) in example.changes.items())


def test_wanting_a_high_score_is_the_mirror_image():
    low = tp.stress(scorecard, ROWS, "default", moves=MOVES, cutoff=0.3)
    high = tp.stress(lambda z: 1 - scorecard(z), ROWS, "default", moves=MOVES, cutoff=0.7, wants="high")
    assert high.by_class == low.by_class and high.after.cost == pytest.approx(low.after.cost)


def test_lightgbm_agrees_with_brute_force():
    rows = ROWS.assign(
        debt=ROWS["debt"] // 1000, income=ROWS["income"] // 2000, home=ROWS["home"].astype("category")
    )
    x = rows[["home", "income", "debt"]]
    model = lightgbm.LGBMClassifier(n_estimators=60, min_child_samples=3, verbose=-1, n_jobs=1)
    model.fit(x[:700], rows["default"][:700])
    rejected = x[model.predict_proba(x)[:, 1] > 0.5]
    edits = (
        rejected.assign(debt=rejected["debt"] - less, income=rejected["income"] + more, home=home)
        for less, more, home in product(range(4), range(-2, 3), ["Own", "Rent"])
    )
    least = np.min([model.predict_proba(each.astype(x.dtypes))[:, 1] for each in edits], 0)
    exposure = tp.stress(model, rows, "default", moves={"debt": -3, "income": "+-2", "home": "any"})
    assert exposure.flipped == pytest.approx((least <= 0.5).mean(), abs=0.01)


def test_lightgbm_gets_text_from_a_file_as_categories_and_may_be_a_booster(tmp_path):
    x = ROWS[["home", "income", "debt"]].astype({"home": "category"})
    model = lightgbm.LGBMClassifier(n_estimators=20, verbose=-1, n_jobs=1).fit(x, ROWS["default"])
    rejected = x[model.predict_proba(x)[:, 1] > 0.5]
    owners = model.predict_proba(rejected.assign(home="Own").astype(x.dtypes))[:, 1]
    ROWS.to_csv(path := tmp_path / "rows.csv", index=False)
    for each in (model, lightgbm.Booster(model_str=model.booster_.model_to_string())):
        assert tp.stress(each, path, moves={"home": "Own"}).flipped == (owners <= 0.5).mean() > 0


@pytest.mark.filterwarnings("ignore:X has feature names")
def test_an_estimator_that_was_fitted_to_an_array_gets_the_columns_in_order():
    rows = ROWS[["debt", "income"]] / 1000
    model = LogisticRegression().fit(rows.to_numpy(), ROWS["default"])
    rejected = rows[model.predict(rows) == "yes"]
    exact = (model.predict(rejected * [0.9, 1]) == "no").mean()
    assert tp.stress(model, rows, moves={"debt": "-10%"}).flipped == exact > 0


def test_an_estimators_class_names_decide_which_is_scored():
    rows = (ROWS[["debt", "income"]] / 1000).assign(status=np.where(ROWS["default"] == "yes", "bad", "good"))
    model = LogisticRegression().fit(x := rows.drop(columns="status"), rows["status"])
    exposure = tp.stress(model, rows, "status", moves={"debt": "-10%"}, cutoff=0.3, positive="Bad")
    assert exposure.rejected == (model.predict_proba(x)[:, 0] > 0.3).sum()
    assert tp.stress(model, rows, "status", moves={"debt": "-10%"}, cutoff=0.3).by_class == exposure.by_class
    high = tp.stress(model, rows, "status", moves={"debt": "-10%"}, cutoff=0.7, wants="high")
    assert high.by_class == exposure.by_class and high.after.cost == pytest.approx(exposure.after.cost)
    repaid = rows.assign(repaid=1 * (rows.pop("status") == "good"))
    with pytest.warns(tp.TorchperfWarning, match="probability of repaid = '1'"):
        tp.stress(LogisticRegression().fit(x, repaid["repaid"]), repaid, "repaid", moves={"debt": "-10%"})


def test_a_pipeline_gets_its_own_columns_and_the_callers_table_is_untouched():
    columns = make_column_transformer((StandardScaler(), ["debt", "income"]), (OneHotEncoder(), ["home"]))
    x, rows = ROWS[["home", "income", "debt"]], ROWS.copy()
    model = make_pipeline(columns, LogisticRegression()).fit(x, ROWS["default"])
    rejected = x[model.predict_proba(x)[:, 1] > 0.5]
    exposure = tp.stress(model, rows, moves={"Home": ["own"]})
    assert exposure.flipped == (model.predict(rejected.assign(home="Own")) == "no").mean() > 0
    assert rows.equals(ROWS) and exposure.before.cost is None


def test_only_legal_values_are_tried():
    rows, asked = pd.DataFrame({"cards": [*range(30), np.nan, 9999] * 3, "flag": [0, 1] * 48}), []

    def model(frame):
        asked.append(frame)
        return np.full(len(frame), 0.9)

    assert tp.stress(model, rows, moves={"cards": "-2.5", "flag": "+3"}).flipped == 0
    asked = pd.concat(asked)
    assert {*asked["cards"].dropna()} == {*range(30), 9999} and {*asked["flag"]} == {0, 1}


def test_edits_that_should_not_help_are_flagged():
    def bent(rows):
        return scorecard(rows) * (rows["debt"] < 36_000) * (rows["income"] <= ROWS["income"].max())

    exposure = tp.stress(bent, ROWS, "default", moves={"debt": "-20%", "income": "+1%"})
    rejected = ROWS[bent(ROWS) > 0.5]
    assert exposure.columns["debt"].wrong_way == pytest.approx(
        (1.2 * rejected["debt"] >= 36_000).mean(), abs=0.03
    )
    assert "raising debt" in exposure.flags[0] and exposure.columns["debt"].beyond_range == 0
    flat = tp.stress(lambda z: 0.9 * (z["income"] <= ROWS["income"].max()), ROWS, moves={"income": "+50%"})
    assert (
        flat.columns["income"].beyond_range
        == flat.flipped
        == (1.5 * ROWS["income"] > ROWS["income"].max()).mean()
    )


@pytest.mark.long
def test_the_remedies_are_priced_and_the_hardened_network_is_stored(command, tmp_path):
    ROWS.to_csv("rows.csv", index=False)
    flags = "lender:scorecard rows.csv --target default --move debt=-20% --json --save safe --out stress.html"
    status, printed, _ = command("stress", *flags.split())
    keep, drop, harden = (
        [own[k]["cost"] for k in ("honest", "gamed")] for own in json.loads(printed)["remedies"]
    )
    assert (
        status == 0
        and drop[0] == drop[1]
        and keep[0] < harden[0]
        and harden[1] < min(keep[1], drop[1]) - 0.03
    )
    assert "best remedy is to harden a network" in (tmp_path / "stress.html").read_text(encoding="utf-8")
    stored = [tp.load_model("safe").export(tmp_path / "safe.onnx"), "safe", tp.load_model("safe")]
    shares = [tp.stress(each, "rows.csv", moves=MOVES | {"home": "any"}).flipped for each in stored]
    assert shares == pytest.approx([shares[0]] * 3, abs=0.003) and shares[0] > 0.1


def test_an_onnx_file_may_take_one_matrix(tmp_path):
    graph = "g (float[N, 2] x) => (float[N, 1] p) <float[2, 1] w = {0.0005, -0.0002}>"
    graph += "{s = MatMul(x, w) p = Sigmoid(s)}"
    onnx.save(
        onnx.parser.parse_model(f'<ir_version: 8, opset_import: ["": 17]> {graph}'),
        path := tmp_path / "m.onnx",
    )
    rows = ROWS[["debt", "income"]]
    exact = tp.stress(lambda z: expit(z @ [0.0005, -0.0002]), rows, moves=MOVES).flipped
    assert tp.stress(path, rows, moves=MOVES).flipped == pytest.approx(exact, abs=0.002)


@pytest.mark.parametrize(
    ("model", "moves", "message"),
    [
        (lambda rows: rows["age"], MOVES, "The model failed on the table's rows. KeyError: 'age'"),
        (lambda rows: np.zeros((len(rows), 3)), MOVES, r"gave the shape \(1500, 3\)"),
        (lambda rows: 0.5, MOVES, r"gave the shape \(\)"),
        (
            lambda rows: np.where(rows["debt"] > 0, 0.9, np.nan),
            {"debt": "-100%"},
            "NaN or infinity .* debt = 0",
        ),
        (lambda rows: rows["debt"], MOVES, "--cutoff must be on that scale"),
        (__file__, MOVES, "is not opened, since a file such as a pickle"),
        ("absent.onnx", MOVES, "There is no model at absent.onnx"),
        ("lender:score_card", MOVES, "scorecard"),
        (3, MOVES, "cannot score rows"),
        (scorecard, {}, "at least one move"),
        (scorecard, {"dept": "-1"}, "Did you mean 'debt'"),
        (scorecard, {"debt": "50%"}, "signed amount"),
        (scorecard, {"home": "+1"}, "holds categories"),
        (scorecard, {"default": "any"}, "is the target"),
    ],
)
def test_a_bad_model_or_move_gets_one_message(model, moves, message):
    with pytest.raises(tp.InputError, match=message):
        tp.stress(model, ROWS, "default", moves=moves)
