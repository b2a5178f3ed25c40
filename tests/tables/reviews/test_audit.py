import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from lender import logs, scorecard
from scipy.special import logit

import torchperf as tp
from torchperf.responses.fitted import FittedResponse
from torchperf.responses.signs.verdict import Sign
from torchperf.tables.reviews.versions import Versions

ALL = {"score": "pd", "cutoff": 0.5, "date": "day", "version": "model", "id": "applicant_id"}


def test_scores_alone_show_gaming_on_any_scale():
    chances = logs()[["pd"]]
    found = tp.audit(chances, score="pd", cutoff=0.5)
    points = tp.audit((600 - 20 * logit(chances)).round(), score="pd", cutoff=600, wants="high")
    assert found.verdict == points.verdict == "gamed" and points.bunching.p_value < 1e-4
    assert found.accepted == (chances["pd"].dropna() <= 0.5).mean() and found.rows == 2400
    assert tp.audit(chances, score="pd", cutoff=0.5, wants="high").verdict != "gamed"


@pytest.mark.long
def test_the_models_name_the_column_and_the_move():
    found = tp.audit(logs(12_000, 1), "default", models=dict.fromkeys(["Spring", "autumn"], scorecard), **ALL)
    assert found.gamed == ["debt"] and all(-6000 < each.move < -500 for each in found.moves)
    assert "spring, autumn" in " ".join(found.notes) and "People game debt" in str(found)


def test_honest_logs_are_never_cleared():
    found = tp.audit(logs(share=0), "default", **ALL)
    assert found.verdict == "nothing found" and found.gamed == found.shifted == []
    assert f"{found.detectable:.1%}" in str(found) and "may go unseen" in str(found)


def test_drift_and_a_recession_are_shifts():
    rows = logs(share=0)
    drifted = rows.assign(income=rows["income"] + np.linspace(0, 8000, len(rows)))
    found = tp.audit(drifted.assign(pd=rows["pd"] * 0 + scorecard(drifted)), "default", **ALL)
    assert (found.verdict, found.shifted) == ("shifted", ["income"])
    recession = rows[(rows.index < 1800) | (rows["default"] == "yes") | (rows.index % 3 == 0)]
    found = tp.audit(recession, "default", **ALL)
    assert (found.verdict, found.shifted) == ("shifted", []) and "default = yes has changed" in str(found)


def test_outcomes_of_the_accepted_only_are_held_against_the_scores():
    rows = logs(6000, share=1)
    rows.loc[(rows["pd"] < 0.5) & (rows["pd"] > 0.4), "default"] = "yes"
    found = tp.audit(rows.assign(default=rows["default"].mask(rows["pd"] > 0.5)), "default", **ALL)
    seen = (rows["default"][rows["pd"] <= 0.5] == "yes").mean()
    assert found.verdict == "gamed" and not found.calibration.is_tested
    assert f"Of the accepted, {seen:.1%} had default = yes" in str(found)


def test_people_who_apply_again_name_the_column():
    first = logs(share=0).dropna()
    second = first[first["pd"] > 0.5].assign(day=lambda own: own["day"] + pd.Timedelta(days=9))
    second["income"] += 15_000
    found = tp.audit(pd.concat([second.assign(pd=scorecard(second)), first]), **ALL)
    assert found.repeats.is_seen and (found.verdict, found.gamed) == ("gamed", ["income"])


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%y", "%d %b %Y", "%Y%m%d", "%Y-%m-%dT%H:%M:%S+01:00"])
def test_dates_put_shuffled_versions_in_order(form):
    rows = logs(1000).sample(frac=1, random_state=0)
    found = tp.audit(rows.assign(day=rows["day"].dt.strftime(form)), **ALL)
    assert "spring, autumn" in " ".join(found.notes)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"score": "risk"}, "no column 'risk'"),
        ({"score": "home"}, "not a number"),
        ({"cutoff": 50}, "outside the scores"),
        ({"date": "home"}, "not a date"),
        ({"date": "pd"}, "different column"),
        ({"wants": "less"}, "wants must be"),
        ({"models": {"winter": scorecard}}, "version 'winter', but no row. The versions are spring, autumn"),
        (
            {"models": {"spring": lambda rows: rows["income"] % 7}},
            "does not give the scores that were logged",
        ),
        ({"models": [scorecard]}, "must map each version"),
        ({"colour": 1}, "not colour"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(tp.InputError, match=message):
        tp.audit(logs(1000), **ALL | change)


@pytest.mark.long
def test_the_command_writes_json_and_a_page_that_keeps_names_as_text(command, tmp_path):
    logs().rename(columns={"income": "<i>pay</i>"}).to_csv("logs.csv", index=False, sep=";", decimal=",")
    flags = "--score pd --cutoff 0.5 --target default --date day --version model --json --out a/audit.html"
    status, printed, _ = command("audit", "logs.csv", *flags.split())
    found, page = json.loads(printed), (tmp_path / "a/audit.html").read_text(encoding="utf-8")
    assert (status, found["format"], found["verdict"]) == (0, 1, "gamed")
    assert found["bunching"]["p_value"] == pytest.approx(tp.audit(logs(), **ALL).bunching.p_value)
    assert "&lt;i&gt;pay" in page and "<i>pay" not in page
    start = re.search(r"torchperf campaign init DIR --data FILE (.*?)</code>", page)[1]
    quick = ["--hidden", "4", "--effort", "0.05"]
    assert command("campaign", "init", "loans", "--data", "logs.csv", *start.split(), *quick)[0] == 0
    notes = " ".join(tp.Campaign("loans").status().notes)
    assert "600 rows from before any model, and those of the versions spring, autumn" in notes
    assert "in the logs: The rows show gaming." in notes
    features = tp.load_model(tp.Campaign("loans").ask().model).preprocessing.features
    assert features == ["debt", "<i>pay</i>", "home=own", "home=rent"]
    tp.Campaign("loans").tell(logs(100, 0, 4).rename(columns={"income": "<i>pay</i>"}))
    assert tp.Campaign("loans").status().shows_gaming


@pytest.mark.long
def test_a_campaign_gives_the_signs_of_gaming_that_it_cannot_explain(tmp_path):
    history = logs(300, share=0).iloc[:, :5]
    campaign = tp.Campaign.create(
        tmp_path, history, target="default", hidden=[], effort=0.05, movable=["income"]
    )
    campaign.ask()
    campaign.tell(logs(40, share=0, seed=1).iloc[:, :5])
    assert "could not have shown" in str(campaign.status()) and not campaign.status().shows_gaming
    campaign.tell(logs(3000, 0.5, 2, tp.load_model(campaign.ask().model).score).iloc[:, :5])
    assert campaign.status().shows_gaming and "Scores heap up at the cutoff" in str(campaign.status())


@pytest.mark.long
@pytest.mark.parametrize("is_followed", [False, True])
def test_a_column_with_a_wide_interval_is_named_only_where_people_follow_the_versions(
    monkeypatch, is_followed
):
    reported = FittedResponse.report

    def unsure(self, *names):
        found = reported(self, *names)
        return replace(
            found,
            findings=[replace(each, low=0.0) for each in found.findings],
            shifted=("debt",) * len(names),
        )

    monkeypatch.setattr(FittedResponse, "report", unsure)
    monkeypatch.setattr(Versions, "advantage", lambda *_: Sign("", 0.001 if is_followed else 0.5, True))
    found = tp.audit(logs(6000, 1), "default", models=dict.fromkeys(["spring", "autumn"], scorecard), **ALL)
    assert found.gamed == ["debt"] * is_followed
