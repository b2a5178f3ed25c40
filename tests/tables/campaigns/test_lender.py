"""Campaigns on what a lender really has: weekly files, late outcomes of the accepted, an older model."""

import io
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from population import QUICK, applicants, responding
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchperf as tp

KEY = "applicant_id"
SETTINGS = {"target": "default", "hidden": [], "effort": 0.05, "samples_per_step": 100, "horizon": 12}


def create(folder, history=None, **options):
    return tp.Campaign.create(folder, applicants(600) if history is None else history, **SETTINGS | options)


def brier(model, rows):
    return float(np.mean((model.score(rows) - (rows["default"] == "yes")) ** 2))


@pytest.fixture(scope="module")
def started(tmp_path_factory):
    campaign = create(tmp_path_factory.mktemp("waiting"), id=KEY, accept_at_random=0.2)
    campaign.ask()
    campaign.tell(applicants(200, 1).drop(columns="default"), steps=6)
    campaign.ask()
    return campaign.folder


@pytest.fixture
def waiting(started, tmp_path):
    """200 rows await their outcomes, and a deployment of 3 steps is out."""
    return tp.Campaign(shutil.copytree(started, tmp_path / "c"))


def outcomes(seed=1):
    return applicants(200, seed)[[KEY, "default"]]


@pytest.mark.long
def test_late_outcomes_come_in_any_files_and_none_is_lost_or_doubled(waiting):
    assert waiting.status().deployments[0].risk is None
    assert waiting.outcomes(outcomes()[:120].sample(frac=1, random_state=0)).rows == 120
    pending = outcomes()[199:].assign(default=None)
    step = waiting.outcomes(pd.concat([outcomes()[100:], outcomes()[150:151], pending, outcomes(2)[:5]]))
    assert step.rows == 80 and step.notes == [
        "1 of its IDs have no outcome yet",
        "21 of its IDs repeat an outcome, and count once",
        "5 of its IDs are unknown; their outcomes are kept until such rows are told",
    ]
    waiting.tell(applicants(200, 2).assign(default=None), steps=1)
    first, second = waiting.status().deployments
    assert (first.outcomes, second.outcomes) == (200, 5)
    assert first.observed_risk == pytest.approx(
        brier(tp.load_model(first.model), applicants(200, 1)), rel=1e-5
    )
    assert first.risk.lower < first.observed_risk == pytest.approx(first.risk.estimate)


def test_contradictions_and_strangers_are_refused_and_the_remedies_work(waiting):
    waiting.outcomes(outcomes()[:50])
    flipped = outcomes().assign(default=outcomes()["default"].map({"yes": "no", "no": "yes"}))
    before = (waiting.folder / "campaign.json").read_bytes()
    for rows, message in [
        (flipped[40:60], "10 of its IDs .* contradict .* --replace"),
        (pd.concat([outcomes()[60:70], flipped[60:61]]), "different outcomes for 2 of its IDs \\('A1-60'\\)"),
        (outcomes(7), "no outcome for an ID that was told"),
        (outcomes()[:50], "already told"),
        (outcomes().assign(**{KEY: None}), "is no ID"),
    ]:
        with pytest.raises(tp.InputError, match=message):
            waiting.outcomes(rows)
    with pytest.raises(tp.InputError, match=r"200 of its IDs .* were told before.*`outcomes`"):
        waiting.tell(applicants(200, 1))
    assert (waiting.folder / "campaign.json").read_bytes() == before
    waiting.outcomes(flipped[:50], replace=True)
    first = waiting.status().deployments[0]
    rows = applicants(200, 1).assign(default=flipped["default"])[:50]
    assert first.outcomes == 50 and first.observed_risk == pytest.approx(
        brier(tp.load_model(first.model), rows), rel=1e-5
    )


@pytest.mark.long
def test_ids_survive_a_spreadsheet(tmp_path):
    campaign = create(tmp_path, id=KEY)
    rows = applicants(40, 1).assign(**{KEY: [f"{n:05d}" for n in range(40)]})
    campaign.ask(), campaign.tell(rows.drop(columns="default"))
    assert campaign.outcomes(rows.assign(**{KEY: np.arange(40.0)})).rows == 40


@pytest.mark.long
def test_outcomes_and_weekly_files_are_undone_one_by_one(waiting, command):
    states = [waiting.status()]
    waiting.tell(applicants(100, 2), steps=1), states.append(waiting.status())
    outcomes().to_csv("late.csv", index=False)
    assert "Added 200 outcomes." in command("campaign", "outcomes", "c", "late.csv")[1]
    states.append(waiting.status())
    assert "Ended deployment 2" in command("campaign", "abandon", "c")[1] and waiting.status().elapsed == 7
    log = EventAccumulator("c/tensorboard").Reload()
    assert [event.step for event in log.Scalars("deployed/accepted")] == [6, 7]
    for state in reversed(states):
        assert command("campaign", "undo", "c")[0] == 0 and waiting.status() == state


@pytest.mark.long
def test_predict_marks_the_same_share_of_the_rejected_each_time(waiting, command):
    def marks(rows):
        rows.to_csv("new.csv", index=False)
        return pd.read_csv(io.StringIO(command("predict", waiting.ask().model, "new.csv")[1]), index_col=KEY)

    first = marks(rows := applicants(3000, 5))
    assert first.groupby("prediction")["accepted_at_random"].mean().tolist() == pytest.approx(
        [0, 0.2], abs=0.03
    )
    assert marks(rows[::-1][:500]).iloc[:, 1:].equals(first[::-1].iloc[:500, 1:])
    accepted = ((first["prediction"] == "no") | (first["accepted_at_random"] == 1)).to_numpy()
    told = waiting.tell(rows.assign(default=rows["default"].where(accepted)), steps=1)
    assert told.risk.estimate == pytest.approx(brier(tp.load_model(told.model), rows), abs=0.01)
    waiting.undo()
    assert "accepted at random. They are left out" in waiting.tell(rows[accepted], steps=1).notes[-1]


@pytest.mark.long
def test_a_file_of_the_accepted_only_is_noticed_and_the_remedy_works(tmp_path):
    campaign, rows = create(tmp_path), applicants(1000, 1)
    start = tp.load_model(campaign.ask().model)
    rows["default"] = rows["default"].where(start.score(rows) < 0.5)
    assert "--partial-labels" in campaign.tell(rows).notes[-1]
    status, unseen = campaign.status(), applicants(4000, 2)
    assert "the accepted only" in status.warnings[0] and not (status.gamed or status.shifted)
    assert brier(campaign.best(), unseen) < brier(start, unseen) + 0.003
    campaign.undo()
    told = campaign.tell(rows, partial_labels=True)
    assert told.rows == 1000 and "cannot be identified" in campaign.status().warnings[0]
    assert told.risk.lower < brier(start, applicants(1000, 1)) < told.risk.upper


@pytest.mark.long
def test_status_gives_the_auc_the_share_accepted_and_the_constant(tmp_path, command):
    create("c"), (rows := applicants(300, 1)).to_csv("week.csv", index=False)
    assert "Expected risk: 0." in command("campaign", "ask", "c")[1]
    assert "AUC" in command("campaign", "tell", "c", "week.csv")[1]
    status = json.loads(command("campaign", "status", "c", "--json")[1])
    (told,), late = status["deployments"], (rows["default"] == "yes").to_numpy()
    scores = tp.load_model(told["model"]).score(rows)
    expected = [(scores[late, None] > scores[~late]).mean(), (scores <= 0.5).mean(), late.var()]
    assert [told["auc"], told["accepted"], told["constant_risk"]] == pytest.approx(expected, rel=1e-5)
    assert "want the prediction default = 'no'" in status["notes"][-1] and status["wants"] == "no"


@pytest.mark.long
def test_a_week_that_breaks_the_promise_ends_the_hold(waiting):
    rows = applicants(300, 2)
    told = waiting.tell(rows.assign(default=rows["default"][::-1].to_numpy()), steps=1)
    assert told.state == "out" and waiting.confirm().rows == 300
    told = waiting.status().deployments[-1]
    assert (told.state, told.steps) == ("told", 1) and "was promised" in waiting.status().warnings[-1]
    assert told.risk.lower < told.observed_risk < told.risk.upper and waiting.ask().number == 3


@pytest.mark.long
def test_the_horizon_can_be_extended_after_its_end(tmp_path, command):
    campaign = create("c", horizon=2, max_deployments=1)
    campaign.ask(), campaign.tell(applicants(100, 1))
    assert "--max-deployments above" in command("campaign", "extend", "c", "--horizon", 5)[2]
    assert "at least 2" in command("campaign", "extend", "c", "--horizon", 1)[2]
    assert command("campaign", "extend", "c", "--horizon", 5, "--max-deployments", 2)[0] == 0
    assert campaign.ask().steps == 3 and not campaign.status().done


@pytest.mark.long
@pytest.mark.parametrize("stated", [False, True])
def test_rows_that_show_the_opposite_wish_are_followed_unless_it_was_stated(tmp_path, stated):
    campaign = create(tmp_path, applicants(1500), positive="no", **{"wants": "low"} if stated else {})
    model = tp.load_model(campaign.ask().model)
    rules, people, loss = model.preprocessing, applicants(1000, 1), tp.losses.Brier(model.network)
    x, y = rules.encode(people), rules.labels(people)
    moved = tp.environments.Strategic(loss, (x, y), [1.0, 0, 0, 0], gamers=0, wants="high").respond(
        tp.get_theta(loss)
    )
    told = campaign.tell(people.assign(debt=rules.columns[0].in_own_units(moved[0][:, 0].numpy())))
    assert campaign.status().wants == ("yes" if stated else "no")
    assert any("people want the prediction default = 'no'" in note for note in told.notes) != stated
    campaign.undo()
    assert campaign.status().wants == "yes"


@pytest.mark.long
@pytest.mark.parametrize("given", ["model", "probability", "points"])
def test_it_starts_from_the_model_that_the_history_saw(tmp_path, given):
    older = create(tmp_path / "old", hidden=[3]).export()
    history = applicants(1500, 3) if given == "points" else responding(older, 1500, 3)
    scores = tp.load_model(older).score(history)
    if given == "model":
        options = {key: value for key, value in SETTINGS.items() if key != "hidden"}
        campaign = tp.Campaign.create(tmp_path / "c", history, start=older, incumbent=older, **options)
    else:
        column = scores if given == "probability" else 600 - 40 * np.log(scores / (1 - scores))
        campaign = create(
            tmp_path / "c", history.assign(old=column), start="old", incumbent="old", hidden=[4]
        )
    first = tp.load_model(campaign.ask().model).score(history)
    assert np.corrcoef(first, scores)[0, 1] > 0.99
    if given == "points":
        assert (
            "old: an older model's score, in which a high value is taken to mean 'no'"
            in campaign.status().notes
        )
    campaign.tell(applicants(500, 4) if given == "points" else responding(older, 500, 4))
    assert not campaign.status().shifted and campaign.best().preprocessing.features[:2] == ["debt", "income"]


def test_a_stated_code_among_the_older_scores_is_no_score(tmp_path):
    history = applicants(600).assign(old=np.r_[0, np.linspace(0.01, 0.99, 599)])
    with pytest.raises(tp.InputError, match="is no score"):
        create(tmp_path / "c", history, incumbent="old", code=["old=0"])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--accept-at-random", 0.1], "needs --id"),
        (["--id", "nobody"], "no column 'nobody'"),
        (["--incumbent", "scor"], "neither a model's file or folder, nor a column"),
        (["--incumbent", "home"], "is not a number"),
        (["--start", Path(__file__).parents[2] / "fixtures/model-2"], "--hidden cannot be used with --start"),
    ],
)
def test_bad_feedback_options_are_refused(command, flags, message):
    applicants(60).to_csv("h.csv", index=False)
    status, _, error = command(
        "campaign", "init", "c", "--data", "h.csv", "--target", "default", *QUICK, *flags
    )
    assert status == 2 and message in error and not Path("c").exists()


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::torchperf.errors.TorchperfWarning")
def test_a_column_that_differs_only_among_the_accepted_has_not_shifted(tmp_path):
    options = {"target": "default", "hidden": [8], "effort": 0.3, "partial_labels": True}
    campaign = tp.Campaign.create(tmp_path / "c", applicants(1500), **options)
    for seed in (1, 2, 3):
        week = responding(model := campaign.ask().model, 400, seed)
        campaign.tell(week.assign(default=week["default"].where(tp.load_model(model).score(week) <= 0.5)))
    assert {each.column for each in campaign.status().gamed} == {"debt"} and not campaign.status().shifted
