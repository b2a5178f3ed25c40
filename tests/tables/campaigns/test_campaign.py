import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import FIXTURES
from population import QUICK, applicants, responding, true_risk, untidy
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.backend.event_processing.event_file_loader import EventFileLoader

import torchperf as tp

SETTINGS = {"target": "default", "hidden": [4], "effort": 0.05, "samples_per_step": 100, "horizon": 4}


@pytest.fixture(scope="module")
def started(tmp_path_factory):
    """One deployment told, and the second out."""
    campaign = tp.Campaign.create(tmp_path_factory.mktemp("started"), applicants(500), **SETTINGS)
    campaign.tell(week(campaign))
    campaign.ask()
    return campaign.folder


@pytest.fixture
def campaign(started, tmp_path):
    return tp.Campaign(shutil.copytree(started, tmp_path / "campaign"))


def week(campaign, seed=None):
    deployed = campaign.ask()
    return responding(deployed.model, deployed.rows_wanted, seed or deployed.number)


def steps_logged(campaign):
    """Every event in the files, with none purged."""
    files = sorted((campaign.folder / "tensorboard").iterdir())
    events = (event for file in files for event in EventFileLoader(str(file)).Load())
    return [event.step for event in events for value in event.summary.value if value.tag == "risk/observed"]


@pytest.mark.long
def test_a_campaign_from_the_shell_beats_its_starting_model(command):
    applicants(2000).to_csv("history.csv", index=False)
    flags = ["--data", "history.csv", "--target", "default", "--horizon", 20, "--max-deployments", 4]
    assert command("campaign", "init", "my loans", *flags, *QUICK, "--effort", 0.5)[0] == 0
    start, told = true_risk(tp.Campaign("my loans").export("start")), 0
    while not json.loads(command("campaign", "status", "my loans", "--json")[1])["done"]:
        asked = command("campaign", "ask", "my loans", "--json")
        assert command("campaign", "ask", "my loans", "--json") == asked
        deployed = json.loads(asked[1])
        rows = responding(deployed["model"], deployed["rows_wanted"] + 57, deployed["number"])
        rows.iloc[:, ::-1].rename(columns=str.title).to_csv("week.csv", sep=";", decimal=",")
        assert command("campaign", "tell", "my loans", "week.csv")[0] == 0
        told += len(rows)
    assert "predict 'my loans/export/model.safetensors'" in command("campaign", "export", "my loans")[1]
    risk = true_risk("my loans/export")
    status = json.loads(command("campaign", "status", "my loans", "--json")[1])
    assert risk < 0.5 * start and status["risk"]["lower"] < risk < status["risk"]["upper"]
    assert status["rows"] == told and len(status["deployments"]) == 4 and status["warnings"] == []

    (gamed,), unmoved = status["gamed"], applicants(len(rows), deployed["number"])
    assert (gamed["column"], gamed["by"]) == ("debt", "yes")
    assert gamed["mobility"] == pytest.approx(2, rel=0.15) and gamed["low"] < 2 < gamed["high"]
    moves = (rows["debt"] - unmoved["debt"])[rows["default"] == "yes"]
    assert gamed["move"] == pytest.approx(moves.median(), rel=0.25)
    assert status["shifts"]["debt"]["latest"] == pytest.approx(rows["debt"].mean(), rel=1e-5)
    assert "reached its horizon" in command("campaign", "ask", "my loans")[2]


@pytest.mark.long
def test_a_campaign_proposes_exactly_what_one_learner_in_memory_would(tmp_path):
    campaign = tp.Campaign.create(tmp_path, applicants(500), **SETTINGS | {"horizon": 3, "radius": 4})
    start = campaign.best()
    learner = tp.ResponseLearner(
        tp.losses.Brier(start.network),
        tp.Ball(4),
        base=(start.preprocessing.encode(applicants(500)), start.preprocessing.labels(applicants(500))),
        response=tp.responses.BestResponse(),
        horizon=3,
        samples_per_step=100,
        effort=0.05,
    )
    while not learner.done:
        assert torch.equal(learner.ask().theta, tp.get_theta(tp.load_model(campaign.ask().model).network))
        tp.Campaign(tmp_path).tell(rows := week(campaign))
        learner.tell(learner.ask(), (start.preprocessing.encode(rows), start.preprocessing.labels(rows)))
    assert torch.equal(learner.best(), tp.get_theta(campaign.best().network))
    assert steps_logged(campaign) == [1, 2, 3]


@pytest.mark.long
def test_undo_and_abandon_leave_no_trace_in_the_model_or_the_charts(campaign, tmp_path):
    undisturbed, rows = tp.Campaign(shutil.copytree(campaign.folder, tmp_path / "other")), week(campaign)
    undisturbed.tell(rows)
    watching = EventAccumulator(str(campaign.folder / "tensorboard"))
    campaign.tell(week(campaign, seed=77))
    watching.Reload(), campaign.ask()
    assert campaign.undo().number == 2 and steps_logged(campaign) == [1]
    assert campaign.abandon().number == 2
    with pytest.raises(tp.InputError, match="No deployment is out"):
        campaign.tell(rows)
    assert campaign.ask().number == 4 and (told := campaign.tell(rows)).rows == 100
    assert [each.state for each in campaign.status().deployments] == [
        "told",
        "abandoned",
        "abandoned",
        "told",
    ]
    assert campaign.export().read_bytes() == undisturbed.export().read_bytes()
    seen = watching.Reload().Scalars("risk/observed")
    assert [event.step for event in seen] == steps_logged(campaign) == [1, 2]
    assert seen[1].value == pytest.approx(told.observed_risk)
    campaign.undo(), campaign.undo()
    with pytest.raises(tp.InputError, match="nothing to undo"):
        campaign.undo()


@pytest.mark.long
def test_rows_told_twice_are_noticed_in_any_form(campaign, tmp_path):
    first, new = responding(campaign.status().deployments[0].model, 100, 1), week(campaign)
    first.sample(frac=1, random_state=0).to_excel(tmp_path / "again.xlsx")
    for again in (tmp_path / "again.xlsx", first[:30], pd.concat([new, first]).sort_values("income")):
        with pytest.raises(tp.InputError, match=r"already told, for deployment 1.*--allow-repeats"):
            campaign.tell(again)
    assert campaign.tell(pd.concat([first[:40], new])).notes == [
        "40 of these rows were also told for deployment 1"
    ]
    campaign.ask()
    assert campaign.tell(first, allow_repeats=True).rows == 100


@pytest.mark.long
def test_a_change_that_gaming_cannot_explain_is_named(tmp_path):
    campaign = tp.Campaign.create(tmp_path, applicants(500), movable=["debt", "income"], **SETTINGS)
    campaign.tell(responding(campaign.ask().model, 1000, 5).assign(home=["Own"] * 990 + ["Rent"] * 10))
    (warning,) = campaign.status().warnings
    assert "least of all in 'home=" in warning


@pytest.mark.long
def test_a_single_row_of_a_new_category_is_enough(campaign):
    told = campaign.tell(week(campaign)[:1].assign(home="Houseboat"))
    assert told.rows == 1 and "1 rows set no indicator" in told.notes[0] and campaign.status().rows == 101


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda rows: rows.drop(columns="income"), "no column 'income'"),
        (lambda rows: rows.assign(default=None), "no row with a label"),
        (lambda rows: rows.assign(default="pending"), "row 0: 'pending' is neither"),
        (lambda rows: rows.assign(debt="much"), "row 0: 'much' is not a number"),
        (lambda rows: rows[:0], "no row"),
    ],
)
def test_a_refused_tell_changes_no_file(campaign, spoil, message):
    rows = spoil(week(campaign))
    before = {path: path.read_bytes() for path in campaign.folder.rglob("*.*") if path.name != ".lock"}
    with pytest.raises(tp.InputError, match=message):
        campaign.tell(rows)
    assert before == {
        path: path.read_bytes() for path in campaign.folder.rglob("*.*") if path.name != ".lock"
    }


def test_a_damaged_missing_or_newer_file_is_named(campaign):
    record = campaign.folder / "campaign.json"
    stored = json.loads(record.read_text())
    names = (stored["history"], stored["journal"][0]["batch"], stored["deployments"][1]["state"])
    for path in (record, *(campaign.folder / "store" / name for name in names)):
        content = path.read_bytes()
        for spoiled in (content[:-9], content.replace(b"7", b"5"), b"", None):
            path.unlink() if spoiled is None else path.write_bytes(spoiled)
            with pytest.raises(tp.InputError, match=f"{path.name}.*Restore"):
                campaign.status()
        path.write_bytes(content)
    record.write_text(json.dumps(stored | {"format": 6}))
    with pytest.raises(tp.InputError, match=r"campaign.json has format 6.*Upgrade"):
        campaign.ask()
    shutil.copy(campaign.folder / "campaign.previous.json", record)
    assert campaign.ask().number == 2


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("campaign-1", "model-2"),
        ("campaign-2", "model-3"),
        ("campaign-3", "model-4"),
    ],
)
def test_a_stored_campaign_of_every_format_goes_on(tmp_path, name, model):
    campaign = tp.Campaign(shutil.copytree(FIXTURES / name, tmp_path / "campaign"))
    stored = json.loads((campaign.folder / "status.json").read_text())
    status = json.loads(campaign.status().as_json())
    for each in (*stored["deployments"], *status["deployments"]):
        del each["model"]
    status["deployments"] = [
        {key: now[key] for key in then}
        for then, now in zip(stored["deployments"], status["deployments"], strict=True)
    ]
    assert {key: status[key] for key in stored} == stored and steps_logged(campaign) == [1]
    rows = pd.read_csv(FIXTURES / model / "scored.csv")
    np.testing.assert_allclose(campaign.best().score(rows), rows["score"], rtol=1e-5)
    campaign.tell(untidy(100, 5) if name == "campaign-3" else week(campaign))
    assert campaign.status().elapsed == 2
    assert json.loads((campaign.folder / "campaign.json").read_text())["settings"]["movable"] == [
        "debt",
        "income",
    ]


@pytest.mark.long
def test_a_stored_campaign_keeps_its_comparisons(tmp_path):
    campaign = tp.Campaign(shutil.copytree(FIXTURES / "campaign-4", tmp_path / "campaign"))
    stored, status = json.loads((campaign.folder / "status.json").read_text()), campaign.status()
    assert status.model_dump(include={"risk", "change", "retraining"}).items() <= stored.items()
    assert campaign.ask().change.model_dump() == stored["deployments"][1]["change"]
    campaign.tell(week(campaign))
    assert campaign.status().change.against == 2


def test_ask_and_status_say_what_the_next_model_changes(command, campaign):
    status, models = campaign.status(), [campaign.folder / "deployments" / str(number) for number in (1, 2)]
    change, first = status.deployments[1].change, responding(models[0], SETTINGS["samples_per_step"], 1)
    assert change.difference.lower < true_risk(models[1]) - true_risk(models[0]) < change.difference.upper
    before, after = (tp.load_model(model).score(first) > 0.5 for model in models)
    assert change.against == 1 and change.decisions == pytest.approx((before != after).mean())
    assert change.describe() in command("campaign", "ask", campaign.folder)[1]
    assert status.change.describe() in str(status) and status.retraining.describe() in str(status)
    assert status.deployments[0].change is None and status.retraining.difference is not None


@pytest.mark.long
def test_where_nobody_games_retraining_is_said_to_do_as_well(tmp_path):
    campaign = tp.Campaign.create(tmp_path, applicants(500), **SETTINGS)
    campaign.ask(), campaign.tell(applicants(200, 3))
    assert campaign.status().retraining.verdict == "as good" and "would do as well" in str(campaign.status())


@pytest.mark.long
def test_a_config_sets_a_limit_and_names_stay_text(command):
    name = "<b>debt</b> | ../*x*\n\x1b[2J"
    Path("in").mkdir()
    applicants(500).rename(columns={"debt": name}).to_parquet("in/history.parquet")
    Path("in/c.toml").write_text('data = "history.parquet"\ntarget = "default"\nmax_risk = 0.01\nhorizon = 9')
    assert command("campaign", "init", "c", "--config", "in/c.toml", "--horizon", 3, *QUICK)[0] == 0
    command("campaign", "ask", "c")
    rows = applicants(300, 1)
    rows.assign(debt=rows["debt"] - 9000).rename(columns={"debt": name}).to_parquet("week.parquet")
    status, out, _ = command("campaign", "tell", "c", "week.parquet")
    assert (
        status == 0 and "Step 1 of 3" in out and "Warning: No model is yet known to keep to max_risk" in out
    )
    assert "<b>debt</b> | ../*x*\\n\\x1b[2J" in out and "\x1b" not in out
    log = EventAccumulator("c/tensorboard").Reload()
    shift = rows["debt"].mean() - 9000 - applicants(500)["debt"].mean()
    assert log.Scalars("shift_in_own_units/_b_debt_b_.._x_2J")[0].value == pytest.approx(shift, rel=1e-4)
    lines = log.Tensors("status/text_summary")[0].tensor_proto.string_val[0].decode().splitlines()
    assert all(line.startswith("    ") for line in lines if line)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["init", "c", "--target", "default"], "--data is needed"),
        (["init", "c", "--data", "h.csv", "--target", "default", "--movable", "hme"], "no column 'hme'"),
        (["init", "c", "--data", "h.csv", "--target", "default", "--max-risk", "nan"], "max_risk is nan"),
        (["init", "c", "--data", "h.csv", "--target", "default", "--horizon", "0"], "horizon is 0"),
        (["init", "c", "--data", "h.csv", "--config", "c.toml"], "Did you mean 'max_risk'"),
        (["init", "h.csv", "--data", "h.csv", "--target", "default"], "cannot be written"),
        (["init", "campaign", "--data", "h.csv", "--target", "default"], "already holds a campaign"),
        (["export", "campaign", "--out", "c.safetensors"], "left as it is"),
        (["tell", "campaign", "absent.csv"], "No such file"),
        (["status", "c"], "no campaign in c"),
    ],
)
def test_bad_input_is_one_message_and_writes_nothing(command, campaign, arguments, message):
    applicants(60).to_csv("h.csv")
    Path("c.toml").write_text('target = "default"\nmax_rsk = 0.3'), Path("c.py").write_text("mine")
    status, _, error = command("campaign", *arguments)
    assert status == 2 and message in error and len(error.splitlines()) == 1
    assert {path.name for path in Path().iterdir()} == {"h.csv", "c.toml", "c.py", "campaign"}


@pytest.mark.long
def test_a_stored_campaign_keeps_its_logs(tmp_path):
    campaign = tp.Campaign(shutil.copytree(FIXTURES / "campaign-5", tmp_path / "campaign"))
    stored = json.loads((campaign.folder / "status.json").read_text())
    assert campaign.status().model_dump(include={"risk", "evidence", "notes"}).items() <= stored.items()
    assert campaign.tell(applicants(100, 7)).state == "told" and campaign.status().shows_gaming
