"""Cutoffs, the costs of the two errors, and what a user states about the columns."""

import io
import json
from pathlib import Path

import pandas as pd
import pytest
import torch
from population import QUICK, applicants
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchperf as tp
from torchperf.tables.campaigns.folder.store import Store
from torchperf.tables.campaigns.steps.learning import Learning

HISTORY = ["--data", "h.csv", "--target", "default", *QUICK]


def rejected(command, model, *flags):
    scores = pd.read_csv(io.StringIO(command("predict", model, "h.csv", *flags)[1]))
    return scores["probability"], scores["prediction"] == "yes"


@pytest.mark.long
def test_a_campaign_with_costs_counts_them_and_predict_uses_their_cutoff(command):
    applicants(500).to_csv("h.csv", index=False)
    (week := applicants(300, 1)).to_csv("week.csv", index=False)
    assert command("campaign", "init", "c", *HISTORY, "--false-negative-cost", 4)[0] == 0
    model = tp.Campaign("c").ask().model
    probability, predicted = rejected(command, model)
    assert predicted.equals(probability > 0.2) and not predicted.equals(probability > 0.5)
    assert rejected(command, model, "--cutoff", 0.7)[1].equals(probability > 0.7)

    late, refused = week["default"] == "yes", tp.load_model(model).score(week) > 0.2
    told = tp.Campaign("c").tell("week.csv")
    assert told.observed_risk == pytest.approx((4 * (late & ~refused) + (~late & refused)).mean())
    status = json.loads(command("campaign", "status", "c", "--json")[1])
    assert (status["cutoff"], status["share"], status["gamed"]) == (0.2, 0, [])
    assert EventAccumulator("c/tensorboard").Reload().Tags()["images"] == ["scores_at_the_cutoff"]


@pytest.mark.long
def test_train_stores_its_cutoff(command):
    applicants(300).to_csv("h.csv", index=False)
    flags = ["--cutoff", 0.3, "--false-negative-cost", 2, "--population", "mixed", "--horizon", 1]
    assert command("train", "h.csv", "--target", "default", "--out", "run", *flags, *QUICK)[0] == 0
    probability, predicted = rejected(command, "run")
    assert predicted.equals(probability > 0.3) and tp.load_model("run").cutoff == 0.3


@pytest.mark.long
def test_a_cutoff_that_rejects_almost_nobody_gets_a_note(command):
    rows = applicants(1000)
    rows.assign(default=(torch.rand(1000) < 0.06).numpy()).to_csv("h.csv", index=False)
    assert "--false-negative-cost change that" in command("campaign", "init", "c", *HISTORY)[1]


@pytest.mark.long
def test_stated_limits_reach_the_learner_in_its_units(command):
    (rows := applicants(300)).to_csv("h.csv", index=False)
    Path("c.toml").write_text("falls = ['debt']\nranges = { income = [40000, inf] }")
    assert command("campaign", "init", "c", *HISTORY, "--config", "c.toml")[0] == 0
    assert command("campaign", "init", "d", *HISTORY, "--falls", "DEBT", "--range", "income=40000:")[0] == 0
    for folder in "cd":
        with (store := Store(Path(folder))).opened() as record:
            response = Learning(store, record).blueprint.response("low")
        low = (40_000 - rows["income"].mean()) / rows["income"].std()
        assert response.falls == [0] and response.ranges[1] == pytest.approx((low, torch.inf), abs=0.01)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--cutoff", 1], "cutoff"),
        (["--false-positive-cost", 0], "false_positive_cost"),
        (["--range", "debt=9:1"], "is empty"),
        (["--range", "debt"], "COL=LOW:HIGH"),
        (["--rises", "home"], "cannot be said to rise"),
    ],
)
def test_bad_statements_are_refused(command, flags, message):
    applicants(60).to_csv("h.csv", index=False)
    status, _, error = command("campaign", "init", "c", *HISTORY, *flags)
    assert status == 2 and message in error and not Path("c").exists()
