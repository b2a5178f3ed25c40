"""Targets of more than two classes, and numbers."""

import json
from pathlib import Path

import numpy as np
import pytest
from population import aiming_at, untidy
from torch import nn

import torchperf as tp


def hiding(model, rows, seed):
    """Everyone hides as much debt as pays, by the slope of the model's own predictions."""
    people = untidy(rows, seed)

    def score(debt):
        said = model.score(people.assign(debt=debt))
        return np.log(said[:, -1] / said[:, :-1].sum(1)) if model.classes else said / 1000

    return people.assign(
        debt=people["debt"]
        - 0.5 * 5_600**2 * (score(people["debt"] + 2000) - score(people["debt"] - 2000)) / 4000
    )


def error(model):
    people = hiding(model, 3000, 99)
    if not model.classes:
        return float(((model.score(people) - people["lost"]) ** 2).mean() / people["lost"].var())
    return float(
        -np.log(
            model.score(people)[np.arange(3000), people["grade"].str.lower().map(model.classes.index)]
        ).mean()
    )


@pytest.mark.long
@pytest.mark.parametrize("target", ["grade", "lost"])
def test_a_campaign_learns_the_gaming_and_reports_it(command, target):
    campaign = tp.Campaign.create(
        "c", untidy(800), **aiming_at(target) | {"effort": 0.2, "group": "region", "id": "applicant_id"}
    )
    first = campaign.best()
    for seed in (1, 2):
        rows = hiding(tp.load_model(campaign.ask().model), 600, seed)
        campaign.tell(rows.assign(**{target: rows[target].mask(rows.index < 100)}))
    campaign.outcomes(rows[["applicant_id", target]])
    status = campaign.status()
    assert error(campaign.best()) < 0.8 * error(first) and {
        *status.shifted,
        *(each.column for each in status.gamed),
    } == {"debt"}
    assert status.deployments[0].risk.lower < error(first) < status.deployments[0].risk.upper
    assert status.wants == {"grade": "not c", "lost": "low"}[target] and "AUC" not in str(status)
    assert command("report", "c")[0] == 0 and "Calibration" in Path("c/report/report.html").read_text("utf-8")


@pytest.mark.long
@pytest.mark.parametrize(("target", "flags"), [("grade", ["--wants", "A", "--gamers", "C"]), ("lost", [])])
@pytest.mark.filterwarnings("ignore::torchperf.MisfitWarning")
def test_train_takes_them(command, target, flags):
    untidy(1200).drop(columns=aiming_at(target)["ignore"]).to_csv("t.csv", index=False)
    quick = ["--hidden", "4", "--horizon", "4", "--effort", "0.1", "--out", "run"]
    assert command("train", "t.csv", "--target", target, *quick, *flags)[0] == 0
    risks = {
        run["learner"]: run["final_risk"] for run in json.loads(Path("run/summary.json").read_bytes())["runs"]
    }
    assert risks["response_learner"] < risks["never_retrain"] and command("report", "run")[0] == 0
    said = ["probability_b", "probability_c", "probability_a"] if flags else []
    assert command("predict", "run", "t.csv")[1].splitlines()[0].split(",") == [
        "applicant_id",
        *said,
        "prediction",
    ]


def test_a_network_of_ones_own_is_told_the_outputs_or_keeps_its_width(tmp_path):
    def sized(features, outputs):
        return nn.Linear(features, outputs)

    assert tp.Campaign.create(tmp_path / "a", untidy(99), model=sized, **aiming_at("grade")).best().score(
        untidy(2)
    ).shape == (2, 3)
    fixed = tp.Campaign.create(
        tmp_path / "b", untidy(99), model=lambda: nn.Linear(10, 1), **aiming_at("lost")
    )
    assert not fixed.best().preprocessing.gaps
    with pytest.raises(tp.InputError, match="one logit for each of the 3 classes"):
        tp.Campaign.create(tmp_path / "c", untidy(99), model=lambda: nn.Linear(10, 1), **aiming_at("grade"))


@pytest.mark.long
def test_the_accepted_share_is_that_of_the_campaigns_own_cutoff(tmp_path):
    campaign, rows = (
        tp.Campaign.create(tmp_path, untidy(300), cutoff=0.2, **aiming_at("default")),
        untidy(200, 1),
    )
    accepted = (tp.load_model(campaign.ask().model).score(rows) <= 0.2).mean()
    assert campaign.tell(rows).accepted == pytest.approx(accepted)
