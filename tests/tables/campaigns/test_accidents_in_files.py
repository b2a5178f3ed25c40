"""Broken exports, quiet weeks, and histories that lack the rejected."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from population import applicants
from scipy.special import expit

import torchperf as tp
from torchperf.tables.io.reader import read_table
from torchperf.tables.pages.burden import burden_of
from torchperf.tables.pages.of_campaign import campaign_evidence

QUICK = {"target": "default", "hidden": [4], "effort": 0.05}


@pytest.fixture
def campaign(tmp_path):
    campaign = tp.Campaign.create(tmp_path / "c", applicants(600), id="applicant_id", **QUICK)
    campaign.ask()
    return campaign


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda rows: {"default": "no"}, "every outcome is the same"),
        (lambda rows: {"debt": np.nan}, "debt is the same in every row"),
        (lambda rows: {"home": np.nan}, "home="),
        (lambda rows: {"debt": 100 * rows["debt"]}, "other units"),
        (lambda rows: {"income": rows["income"] / 12}, "income varies"),
    ],
)
def test_a_broken_file_is_set_aside_and_no_figure_rests_on_it(campaign, change, cause):
    before, week = campaign.best().score(applicants(50, 9)), applicants(200, 1)
    assert cause in campaign.tell(week.assign(**change(week))).notes[-1]
    status = campaign.status()
    assert np.array_equal(campaign.best().score(applicants(50, 9)), before)
    assert not (status.shifts or status.gamed) and status.deployments[0].observed_risk is None
    assert "`undo`" in str(status) and "`confirm`" in str(status)
    assert not any(
        "no outcome" in each.text for each in campaign_evidence(campaign.folder, None).findings.advice
    )


def wide(rows, seed, factor=1):
    """Savings lower the risk, and so many are small that in cents only half lie far beyond the range."""
    people, generator = applicants(rows, seed), np.random.default_rng([seed, 2])
    savings = generator.uniform(size=rows) ** 5 * np.where(people["default"] == "yes", 40_000, 100_000)
    return people.assign(savings=factor * savings.round(2))


def test_other_units_do_not_pass_for_gaming_once_they_are_clipped(tmp_path):
    campaign = tp.Campaign.create(tmp_path, wide(600, 0), **QUICK)
    campaign.ask()
    assert "savings varies" in campaign.tell(wide(300, 1, 100)).notes[-1]
    campaign.confirm(), campaign.ask()
    assert "set aside" not in " ".join(campaign.tell(wide(300, 2, 100)).notes)


def test_one_far_value_is_clipped_and_costs_no_other_row(campaign):
    week = applicants(200, 1)
    told = campaign.tell(week.assign(debt=week["debt"].mask(week.index == 0, 123_456_789)))
    assert told.outcomes == 200 and told.notes[-1].endswith("the nearer end is used")


@pytest.mark.long
def test_a_file_can_be_confirmed_or_undone_from_the_shell(campaign, command):
    applicants(200, 1).assign(default="no").to_csv("week.csv", index=False)
    assert "set aside" in command("campaign", "tell", "c", "week.csv")[1]
    assert "Confirmed 200 rows" in command("campaign", "confirm", "c")[1]
    assert campaign.status().deployments[0].outcomes == 200 and command("campaign", "confirm", "c")[0] == 2
    assert "confirmation" in command("campaign", "undo", "c")[1] and "set aside" in str(campaign.status())
    assert command("report", "c")[0] == 0 and "week.csv" in Path("c/report/report.html").read_text("utf-8")
    campaign.undo()
    assert campaign.tell(applicants(200, 1)).outcomes == 200 and not campaign.status().warnings


@pytest.mark.long
def test_swapped_outcomes_leave_room_for_the_right_ones(campaign):
    week = applicants(200, 1)
    campaign.tell(week.drop(columns="default"))
    swapped = week.assign(default=week["default"].map({"yes": "no", "no": "yes"}))
    assert "swapped" in campaign.outcomes(swapped).notes[-1] and not campaign.status().deployments[0].outcomes
    campaign.outcomes(week)
    assert campaign.status().deployments[0].auc > 0.9


@pytest.mark.long
def test_outcomes_are_learned_from_at_once_after_a_deployment_is_abandoned(campaign):
    week = applicants(600, 1)
    campaign.tell(week.drop(columns="default")), campaign.ask()
    campaign.outcomes(week[:10]), campaign.abandon()
    before = campaign.best().score(week)
    campaign.outcomes(week[10:])
    assert not np.array_equal(campaign.best().score(week), before)


@pytest.mark.long
def test_people_may_apply_again_but_a_file_may_not(campaign):
    campaign.tell(week := applicants(200, 1)), campaign.ask()
    with pytest.raises(tp.InputError, match=r"already told.*--allow-copies"):
        campaign.tell(week[::-1], allow_repeats=True)
    again = applicants(200, 2).assign(applicant_id=week["applicant_id"])
    assert campaign.tell(again, allow_repeats=True).rows == 200


@pytest.mark.long
def test_a_quiet_week_condemns_no_model(tmp_path):
    rows = applicants(3000)
    rare = rows[(rows["default"] == "no") | (rows.index % 30 == 0)]
    campaign = tp.Campaign.create(tmp_path / "c", rare, **QUICK)
    campaign.ask(), campaign.tell(applicants(70, 1).query("default == 'no'"))
    advice = [each.text for each in campaign_evidence(campaign.folder, None).findings.advice]
    assert advice == ["Ask for the next model, and deploy it."]


def test_the_model_and_the_constant_are_drawn_for_the_same_rows(campaign):
    week = applicants(600, 1)
    told = campaign.tell(week.assign(default=week["default"].mask(campaign.best().score(week) > 0.5)))
    holds, rivals, _ = campaign_evidence(campaign.folder, None).findings.sections[0].blocks[1].draw.args
    assert holds[0].risk == told.observed_risk < rivals["a constant"][0].risk


def test_nobody_reaches_acceptance_by_a_move_that_is_ruled_out(tmp_path, command):
    rows = applicants(600).assign(side="all")
    tp.Campaign.create("c", rows, movable=["debt"], rises=["debt"], group="side", **QUICK)
    evidence = campaign_evidence(Path("c"), None)
    rejected = (evidence.model.score(rows) > 0.5)[rows["default"] == "no"].mean()
    assert (
        np.isinf(burden_of(evidence, evidence.before)[1]).mean() == pytest.approx(rejected) and rejected > 0
    )


def borrowers(n, seed):
    generator = np.random.default_rng(seed)
    load, missed = generator.normal(size=n), generator.poisson(0.3, n)
    old = expit(0.4 * load + 3 * missed - 3)
    return pd.DataFrame(
        {"load": load, "missed": missed, "old": old, "default": 1.0 * (generator.random(n) < old)}
    )


@pytest.mark.long
@pytest.mark.parametrize(
    ("options", "note"),
    [
        ({"incumbent": "old"}, "keeps to that model"),
        ({"ignore": ["old"], "partial_labels": True}, "goes on rejecting"),
    ],
)
def test_the_first_model_keeps_to_the_older_one_where_no_outcome_was_seen(tmp_path, options, note):
    history, later = borrowers(2000, 0), borrowers(5000, 1)
    history.loc[history["old"] > 0.2, "default"] = np.nan
    campaign = tp.Campaign.create(tmp_path / "c", history, cutoff=0.2, **QUICK, **options)
    assert any(note in each for each in campaign.status().notes)
    assert ((campaign.best().score(later) > 0.2) == (later["old"] > 0.2)).mean() > 0.95
    week = borrowers(400, 2)
    (
        campaign.ask(),
        campaign.tell(week.assign(default=week["default"].mask(campaign.best().score(week) > 0.2))),
    )
    assert ((campaign.best().score(later) > 0.2) == (later["old"] > 0.2)).mean() > 0.93


def test_outcomes_that_are_missing_at_random_need_no_note(tmp_path):
    history = borrowers(600, 0).drop(columns="old")
    history.loc[::2, "default"] = np.nan
    notes = tp.Campaign.create(tmp_path / "c", history, partial_labels=True, **QUICK).status().notes
    assert not any("reject" in each for each in notes)


def test_a_boosted_models_file_gets_advice(tmp_path):
    (tmp_path / "model.txt").write_text("tree\nversion=v4\nnum_class=1\n")
    with pytest.raises(tp.InputError, match="add its probabilities to the history as a column"):
        tp.Campaign.create(tmp_path / "c", applicants(100), start=tmp_path / "model.txt", **QUICK)


@pytest.mark.parametrize("is_late", [False, True])
def test_the_rejected_who_are_recorded_as_repaying_have_no_outcome(tmp_path, is_late):
    lottery = {"id": "applicant_id", "accept_at_random": 0.2} if is_late else {}
    campaign, week = (
        tp.Campaign.create(tmp_path / "c", applicants(600), **QUICK, **lottery),
        applicants(600, 1),
    )
    model = tp.load_model(campaign.ask().model)
    unseen = model.score(week) > 0.5
    if is_late:
        unseen &= ~model.lottery.winners(read_table(week), unseen)
        campaign.tell(week.drop(columns="default"))
    step = (campaign.outcomes if is_late else campaign.tell)(
        week.assign(default=week["default"].mask(unseen, "no"))
    )
    assert "unknown for them" in " ".join(step.notes)
    assert campaign.status().deployments[0].outcomes == (~unseen).sum()
    assert np.mean((campaign.best().score(week) - (week["default"] == "yes")) ** 2) < 0.11


@pytest.mark.long
def test_real_outcomes_stay_where_gaming_leaves_only_good_people_rejected(campaign):
    week, model = applicants(600, 1), tp.load_model(campaign.ask().model)
    gamed = week.assign(debt=week["debt"] - 22_000 * (week["default"] == "yes"))
    assert (gamed["default"][model.score(gamed) > 0.5] == "no").all()
    assert "unknown for them" not in " ".join(campaign.tell(gamed).notes)
