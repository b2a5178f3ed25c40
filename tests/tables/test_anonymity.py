"""What is meant to be handed on holds no value that points to one person."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lender import logs, scorecard
from population import applicants

import torchperf as tp
from torchperf.tables.features.anonymity import coarse
from torchperf.tables.features.preprocessing import Preprocessing

QUICK = {"target": "default", "hidden": [], "effort": 0.05}


def with_names(rows, people, seed=0):
    who = np.random.default_rng(seed).integers(people, size=len(rows))
    return rows.assign(name=[f"Secret {number}" for number in who]), who


@pytest.mark.parametrize(
    ("people", "key"), [(400, None), (80, None), (45, None), (30, "holder"), (45, "customer_id")]
)
def test_a_name_is_no_category_however_often_its_bearer_comes(people, key):
    rows, who = with_names(applicants(1600), people)
    rows = rows.assign(**{key: who}) if key else rows
    roles = {"id": key, "ignore": [key]} if key == "holder" else {}
    rules, notes = Preprocessing.fit(rows, "default", **roles)
    assert rules.features == ["debt", "income", "home=own", "home=rent"] and "ecret" not in str(notes)


def test_groups_keep_their_indicators_and_a_rare_one_loses_its_own():
    rows, generator = applicants(6000), np.random.default_rng(0)
    rows["state"] = [f"s{number}" for number in generator.integers(55, size=6000)]
    rows["job"] = np.where(rows.index < 9, "astronaut", generator.choice(["clerk", "nurse"], 6000))
    state, job = Preprocessing.fit(rows, "default")[0].columns[-2:]
    assert len(state.categories) == 50 and job.categories == ["clerk", "nurse"]


def test_many_small_groups_count_where_they_are_named_or_people_are_known():
    rows = applicants(3000).assign(district=[f"d{row % 100}" for row in range(3000)])
    assert Preprocessing.fit(rows, "default")[0].categorical_names == ["home"]
    assert Preprocessing.fit(rows, "default", categorical=["district"])[0].categorical_names[-1] == "district"
    known = rows.assign(applicant_id=np.arange(3000) % 1500)
    assert Preprocessing.fit(known, "default")[0].categorical_names[-1] == "district"


def test_no_statistic_of_a_column_is_someones_amount():
    rows = applicants(1201).assign(applicant_id=np.arange(1201) // 15)
    rows.loc[:14, "income"] = 3_456_789.12  # one person's, often enough to pass for a code
    stored = str(Preprocessing.fit(rows, "default")[0].to_json())
    assert not {*map(float, re.findall(r"\d+\.\d+", stored))} & {*rows["debt"], *rows["income"]}


@given(st.floats(-1e9, 1e9), st.floats(1e-3, 1e6))
def test_rounding_goes_the_way_that_is_asked_and_not_far(value, spread):
    low, near, high = (coarse(value, spread, way) for way in (-1, 0, 1))
    assert value - spread / 9 < low <= value <= high < value + spread / 9 and near in (low, high)


@pytest.mark.long
def test_a_campaigns_shared_files_name_nobody(command):
    history = with_names(applicants(900), 300)[0].assign(manager=lambda own: own["name"])
    campaign = tp.Campaign.create("c", history, id="applicant_id", group="manager", **QUICK)
    campaign.ask()
    week = with_names(applicants(300, 1), 100)[0].assign(manager=lambda own: own["name"])
    campaign.tell(week.assign(home=["Secret 1", *week["home"][1:]], default=[None, *week["default"][1:]]))
    campaign.outcomes(week[:5])
    campaign.export()
    assert command("report", "c")[0] == 0
    files = [path for name in ("export", "report", "tensorboard") for path in Path("c", name).iterdir()]
    for content in (campaign.status().as_json().encode(), *(path.read_bytes() for path in files)):
        assert not re.search(rb"(?i)secret \d|A[01]-\d", content)


def test_an_audit_and_a_stress_test_name_nobody(tmp_path):
    rows = with_names(logs(1500), 500)[0].set_index("applicant_id")
    audited = tp.audit(rows, "default", score="pd", cutoff=0.5, date="day")

    def model(frame):
        return scorecard(frame) * (frame["name"] != "Secret 7")

    stressed = tp.stress(model, rows, "default", moves={"debt": "-5%", "name": "any"})
    amounts = {*rows["debt"]}
    assert stressed.examples and "a rare value" in str(stressed)
    for review in (audited, stressed):
        review.write_page(page := tmp_path / "page.html")
        for text in (str(review), review.as_json(), page.read_text(encoding="utf-8")):
            assert not re.search(r"(?i)secret|A0-\d", text)
            assert not {*map(float, re.findall(r"\d{5}\.\d+", text))} & amounts


def test_too_few_people_make_no_example():
    exposure = tp.stress(
        lambda z: z["debt"], pd.DataFrame({"debt": range(100)}), cutoff=90, moves={"debt": -20}
    )
    assert exposure.flipped == 1 and exposure.rejected == 9 and exposure.examples == []
