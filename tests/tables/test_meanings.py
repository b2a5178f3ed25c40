"""What cells mean: codes, gaps, signs and states, and the remedies that messages offer."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from helpers import FIXTURES
from hypothesis import given
from hypothesis import strategies as st
from population import applicants
from scipy.stats import skew

import torchperf as tp
from torchperf.tables.features.codes import find_codes
from torchperf.tables.features.columns import Numeric
from torchperf.tables.features.preprocessing import Preprocessing
from torchperf.tables.features.wishes import direction
from torchperf.tables.io.reader import read_table

AMOUNTS = list(range(30, 90, 2))
STATES = ["Repaid"] * 14 + ["Running"] * 20 + ["Written off"] * 4 + ["Late, 31 days or more"] * 2


def fitted(cells, labels=None, **roles):
    frame = pd.DataFrame({"a": cells, "y": labels or [n % 2 for n in range(len(cells))]})
    rules, notes = Preprocessing.fit(frame, "y", **roles)
    return rules, rules.rows(read_table(frame), unlabelled=True), notes


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        ([*AMOUNTS, -9, -9, -8, -7], [-9, -8, -7]),
        ([*AMOUNTS, -1, -1, -1], [-1]),
        ([*AMOUNTS, 999999], [999999]),
        ([*AMOUNTS, 999999, 999999, 2e6], [999999]),
        ([*AMOUNTS, *[365243] * 6], [365243]),
        ([0, 0, 1, 2, 13, 96, 98, 98], [96, 98]),
        ([*range(-20, 20), -999, -999, 999.9, 999.9], [-999, 999.9]),
        ([*AMOUNTS, 99, 99, 99], []),
        ([*AMOUNTS, 365243], []),
        ([*range(50_000, 50_040), *[0] * 9], []),
        ([-2, -2, -1, -1, 0, 0, 0, 1, 2, 3], []),
        ([*range(-9, 40)] * 2, []),
        ([-1, -1, *range(40), *range(40), 0, 1], []),
    ],
)
def test_codes_are_told_from_amounts(values, codes):
    assert find_codes(np.array(values, float)) == codes


def test_a_code_or_a_gap_has_an_indicator_and_no_say_in_the_scaling():
    rules, rows, notes = fitted([*AMOUNTS, -9, -9, -8, 999999, None])
    assert rules.features == ["a", "a=-9", "a=-8", "a=999999", "a is missing"] and rules.gaps == {
        0: [1, 2, 3, 4]
    }
    assert rows.x[-5:].tolist() == [[0, *np.eye(4)[n]] for n in (0, 0, 1, 2, 3)] and not rows.x[:-5, 1:].any()
    assert "special codes, each with an indicator: -9, -8, 999999" in notes[1] and "--numeric" in notes[1]
    assert fitted([*AMOUNTS, -9, -9], numeric=["a"])[0].features == ["a"]


@pytest.mark.parametrize("spelling", ["-9", "-9.0", "-9,0"])
@pytest.mark.parametrize("form", ["{}", "{:.1f}", "${:.2f}", "{:e}", None])
def test_na_compares_numbers_by_value(spelling, form):
    cells = [form.format(value) if form else float(value) for value in (-9, 90, -90, 9)]
    np.testing.assert_equal(
        read_table(pd.DataFrame({"a": cells})).numbers("a", [spelling]), [np.nan, 90, -90, 9]
    )


def test_a_code_that_the_history_lacked_is_pointed_out(command):
    rows = pd.read_csv(FIXTURES / "run-1" / "scored.csv")
    rows.assign(income=rows["income"].mask(rows.index < 3, 99999999)).to_csv("rows.csv")
    assert "look like codes: 99999999" in command("predict", FIXTURES / "run-1", "rows.csv")[2]
    assert "look like" not in command("predict", FIXTURES / "run-1", "rows.csv", "--na", "99999999")[2]


@pytest.mark.parametrize(
    ("top", "later", "code"),
    [
        (90, [-1], -1),
        (90, [999], 999),
        (90, [*AMOUNTS, -1, -1], -1),
        (850, [*range(0, 850, 9), *[999] * 3], 999),
    ],
)
def test_a_new_code_is_warned_of_in_python_even_in_one_row(top, later, code):
    rules, _, _ = fitted([*range(0, top, 3)])
    with pytest.warns(tp.TorchperfWarning, match=f"a: .* look like codes: {code}\\. "):
        rules.encode(pd.DataFrame({"a": later}))
    assert not rules.missing_too([str(code)]).new_codes(read_table(pd.DataFrame({"a": later})))


@pytest.mark.parametrize(
    ("first", "later"),
    [
        (AMOUNTS, [96, 99, 0]),
        (AMOUNTS, [*AMOUNTS, *[95.123] * 12]),
        ([*AMOUNTS, -5], [-1, -9]),
        ([*AMOUNTS, 999, 999], [*AMOUNTS, 999, 999]),
    ],
)
def test_amounts_near_those_of_the_history_are_no_new_codes(first, later):
    assert not fitted(first, numeric=["a"])[0].new_codes(read_table(pd.DataFrame({"a": later})))


@given(st.lists(st.integers(-1000, 1000), min_size=3, max_size=9), st.integers(-1000, 1000))
def test_no_transform_makes_a_skew_worse(values, usual):
    values = np.array([*values, *[usual] * 30], float)
    if len(set(values)) > 1:
        assert abs(skew(Numeric.fit("a", values, False).standardised(values))) <= abs(skew(values)) + 1e-6


def test_a_dash_is_a_value_beside_a_plus_and_otherwise_a_gap():
    rules, rows, _ = fitted([*"+--+0+"] * 10, [*"-+--+-"] * 10)
    assert rules.features == ["a=+", "a=-", "a=0"] and rows.x.sum(1).tolist() == [1] * 60
    assert rules.classes == ["-", "+"] and rows.y.tolist() == [0, 1, 0, 0, 1, 0] * 10
    assert rules.encode(pd.DataFrame({"a": ["-"]})).tolist() == [[0, 1, 0]]
    rules, rows, _ = fitted([*"ab-ab"] * 5, ["yes", "no", "-", "no", "no"] * 5)
    assert rules.features == ["a=a", "a=b"] and rows.y[2].isnan()


def test_a_later_label_with_a_stop_is_the_same_label():
    rules, _, _ = fitted([5, 7, 4], ["bad", "good", "good"])
    rows = rules.rows(read_table(pd.DataFrame({"a": [1, 2], "y": ["bad.", "Good"]})))
    assert rows.y.tolist() == [1, 0] and rows.notes == ["y: 'bad.' is read as 'bad'"]


@pytest.mark.parametrize(
    ("labels", "roles", "classes"),
    [
        ([0, 1, 2] * 4, {}, ["0", "1", "2"]),
        ([0, 1, 2] * 4, {"numeric": ["y"]}, []),
        ([*range(12)] * 3, {}, []),
        ([*range(12)] * 3, {"categorical": ["y"]}, [*map(str, range(12))]),
        ([0.5, 1.5, 2.5] * 4, {}, []),
        (["none", "mild", "severe", "fatal"] * 3, {}, ["fatal", "mild", "none", "severe"]),
        (["low", "mid", "high"] * 4, {"wants": "low"}, ["high", "mid", "low"]),
        ([0, 1, 2] * 4, {"positive": "1,2"}, ["0", "1 or 2"]),
    ],
)
def test_a_target_is_classes_or_a_number(labels, roles, classes):
    rules, rows, _ = fitted([n * n for n in range(len(labels))], labels, **roles)
    assert rules.classes == classes and not rows.y.isnan().any()
    if not classes:
        np.testing.assert_allclose(rules.outcome.in_own_units(rows.y.numpy()), labels, atol=1e-6)


@pytest.mark.parametrize(
    ("target", "classes", "wants", "score"),
    [
        ("outcome", ["bad", "good"], None, "high"),
        ("outcome", ["good", "bad"], None, "low"),
        ("Approved", ["0", "1"], None, "high"),
        ("not fully paid", ["0", "1"], None, "low"),
        ("outcome", ["a", "b"], "B", "high"),
        ("outcome", ["bad", "good"], "low", "low"),
        ("band", ["high", "mid", "low"], "low", "high"),
        ("price", [], "high", "high"),
    ],
)
def test_what_people_want(target, classes, wants, score):
    assert direction(target, classes, wants) == score


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::torchperf.MisfitWarning")
def test_train_and_init_say_which_class_people_want(command):
    rows = applicants(100).replace({"default": {"yes": "Good", "no": "Bad"}})
    rows.to_csv("t.csv", index=False)
    common = ("--target", "default", "--hidden", "2", "--effort", "0.02", "--horizon", "1")
    for words in (("train", "t.csv"), ("campaign", "init", "c", "--data", "t.csv")):
        assert "the prediction default = 'good'" in command(*words, *common)[1]


def test_listing_the_states_keeps_every_row_that_has_an_outcome(command):
    applicants(40).assign(default=STATES).to_csv("t.csv", index=False)
    printed = command("inspect", "t.csv", "--target", "default")[1]
    assert "4 classes" in printed and "--positive" in printed and "--pending" in printed
    flags = (
        "--positive",
        "written off",
        "--positive",
        "Late, 31 days or more",
        "--pending",
        "Running,Offered",
    )
    found = json.loads(command("inspect", "t.csv", "--target", "default", "--json", *flags)[1])
    assert found["columns"]["default"] == {"kind": "target", "missing": 20, "mean": 0.3}
    for flag, slip in (("--positive", "Writen off"), ("--pending", "Runing")):
        assert f"{flag} names {slip!r}" in command("inspect", "t.csv", "--target", "default", flag, slip)[2]


@pytest.mark.parametrize(
    ("cells", "labels", "flag", "role", "distinct"),
    [
        ([*(f"{n} kg" for n in AMOUNTS)], None, "--numeric", {"numeric": ["a"]}, 30),
        ([*map(str, range(0, 180, 3)), "refused", ""], None, "--code", {"code": ["refused"]}, 62),
        ([*"1234123412", "5+", "5+"] * 5, None, "--categorical", {"categorical": ["a"]}, 5),
        (AMOUNTS, ["no", "yes"] * 14 + ["no", "open"], "--pending", {"pending": ["open"]}, 30),
        (AMOUNTS, ["no", "yes"] * 14 + ["no", "open"], "--categorical", {"categorical": ["y"]}, 30),
    ],
)
def test_following_a_remedy_keeps_every_value_apart(cells, labels, flag, role, distinct):
    with pytest.raises(tp.InputError, match=flag):
        fitted(cells, labels)
    assert len(fitted(cells, labels, **role)[1].x.unique(dim=0)) == distinct


def test_no_remedy_is_offered_that_would_lose_values_or_that_the_command_lacks(command):
    with pytest.raises(tp.InputError) as refusal:
        fitted([*map(str, range(0, 180, 3)), "refused"])
    assert "--categorical" not in str(refusal.value) and "--ignore" not in str(refusal.value)
    rows = pd.read_csv(FIXTURES / "run-1" / "scored.csv").astype(object)
    rows.loc[0, "income"] = "refused"
    rows.to_csv("rows.csv")
    (flag,) = re.findall(r"--\w+", command("predict", FIXTURES / "run-1", "rows.csv")[2])
    assert command("predict", FIXTURES / "run-1", "rows.csv", flag, "refused")[0] == 0


def test_another_unit_in_a_later_table_is_refused():
    rules, rows, _ = fitted([f"{n} kg" for n in AMOUNTS], numeric=["a"])
    assert rules.encode(pd.DataFrame({"a": ["30kg", "32"]})).tolist() == rows.x[:2].tolist()
    with pytest.raises(tp.InputError, match="'30 lb' is not a number"):
        rules.encode(pd.DataFrame({"a": ["30 lb"]}))
