"""Each recipe is run as it is written, and gives what its page says."""

import json
import re
import socket
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch
from helpers import outcomes
from manual import block, follow, shell, write_tables

import torchperf as tp


@pytest.mark.long
def test_a_gamed_classifier(command):
    names, _ = follow("gamed-classifier.md", command)
    gamed = {(each.name, each.label): each.estimate for each in names["fitted"].report(names["names"]).gamed}
    truth = {("debt", 0): 0.6, ("debt", 1): 1.5, ("cards", 0): 0.32, ("cards", 1): 0.8}
    assert gamed == pytest.approx(truth, abs=0.2)
    world = names["population"](names["loss"], 20_000)
    ours, final, retrained = (world.risk(tp.get_theta(names[name])) for name in ("loss", "final", "baseline"))
    assert names["lower"] < ours < names["upper"] and names["low"] < ours - retrained < names["high"] < 0
    assert final < retrained and list(Path("runs/fine-tuning").glob("events.*"))


@pytest.mark.long
def test_prices(command):
    names, _ = follow("prices.md", command)
    for fit in (names["learner"], names["fitted"]):
        assert fit.report().slope.estimate == pytest.approx(-1.2, abs=0.15)
    poor, average, rich = names["pricing"](torch.tensor([[-1.0, 0, 0], [0, 0, 0], [1, 0, 0]]))[:, 0].tolist()
    assert poor < average < rich and average == pytest.approx(3, abs=0.15)


@pytest.mark.long
def test_a_forecast(command):
    names, _ = follow("forecasts.md", command)

    def error(model):
        return tp.losses.SquaredError(model)(*names["trips"](20_000, model)).mean().item()

    assert error(names["forecaster"]) == pytest.approx(0.25, abs=0.02) and error(names["loss"].model) > 2
    assert names["learner"].report().slope.estimate == pytest.approx(-0.6, abs=0.06)


@pytest.mark.long
def test_whom_to_treat(command):
    names, _ = follow("treatment.md", command)
    x, change = torch.randn(400_000, 3), names["change"]

    def cost(model):
        called = model(x)[:, 0] > 0
        return (names["leaves"](x, called) + 0.12 * called).mean().item()

    assert change.lower < cost(names["policy"]) - cost(names["loss"].model) < change.upper < 0
    effect, truth = names["learner"].report().slope, (names["leaves"](x, 1) - names["leaves"](x, 0)).mean()
    assert effect.low < truth < effect.high < 0 < change.changed
    risk, persuadable, noise = names["policy"].weight[0].tolist()
    assert min(risk, persuadable) > 2 * abs(noise)


def test_an_audit(command):
    names, printed = follow("audit.md", command)
    exposure = names["exposure"]
    assert 0.1 < exposure.columns["debt_ratio"].flipped < exposure.flipped < 0.6
    assert "Verdict: gamed" in printed and Path("audit.html").exists()
    assert tp.Campaign("mortgages").status().shows_gaming


@pytest.mark.long
def test_a_campaign(command):
    names, printed = follow("campaigns.md", command, {"torchperf campaign init": "--effort 0.3 --hidden 8"})
    status = names["campaign"].status()
    assert status.done and status.rows == 12 * 600 and "People game debt." in printed

    def risk(model):
        rows = names["applicants"](99, 20_000, model)
        return ((tp.load_model(model).score(rows) - (rows["default"] == "yes")) ** 2).mean()

    assert status.risk.lower < risk("lender/export") < status.risk.upper < risk("lender/deployments/1")
    assert "By region" in Path("lender/report/report.html").read_text(encoding="utf-8")


def test_a_campaigns_config(command):
    write_tables()
    Path("campaign.toml").write_text(block("campaigns.md", "toml"))
    shell(command, "torchperf campaign init limited --config campaign.toml")
    assert tp.Campaign("limited").status().max_deployments == 6


@pytest.mark.long
def test_tables_and_stored_models(command, monkeypatch):
    write_tables()
    monkeypatch.syspath_prepend(".")
    names, printed = follow("tables.md", command)
    del sys.modules["served"], sys.modules["served.model"]
    assert re.search(r"applicant_id +identifier", printed)
    predicted = re.findall(r"^A2-\d+,([^,]+),", printed, re.MULTILINE)
    assert [*map(float, predicted)] == pytest.approx(names["probabilities"])
    rows = pd.DataFrame([{"debt": 24000, "income": income, "home": "rent"} for income in (None, 48000)])
    with_a_gap, whole = tp.load_model("runs/trial").score(rows)
    assert names["probability"] == pytest.approx([with_a_gap], abs=1e-5)
    assert names["scores"].tolist() == pytest.approx([whole], abs=1e-6)


@pytest.fixture
def sweep(command):
    Path("averaged.py").write_text(block("experiments.md", "python"), encoding="utf-8")
    Path("sweep.toml").write_text(block("experiments.md", "toml"), encoding="utf-8")


@pytest.mark.long
@pytest.mark.usefixtures("sweep")
def test_an_experiment_with_a_short_learner_of_ones_own(command):
    assert len(Path("averaged.py").read_text(encoding="utf-8").splitlines()) < 30
    shell(command, block("experiments.md", "sh", "report"))
    runs = pd.DataFrame(outcomes("runs/sweep").values())
    risks = runs.loc[runs["learner"] == "averaged", "final_risk"].tolist()
    assert risks == pytest.approx([0] * 6, abs=0.05)  # the risk at the stable point
    assert runs.groupby("learner")["final_risk"].mean().idxmin() == "perf_gd"
    assert "rgd" in Path("runs/sweep/report/leaderboard.md").read_text(encoding="utf-8").lower()
    assert list(Path("runs/sweep/tensorboard").glob("*/events.*"))


@pytest.mark.long
@pytest.mark.usefixtures("sweep")
def test_an_experiment_on_a_cluster(command):
    shorter = {"torchperf run": "--set horizon=3 --set seeds=1"}
    lines = block("experiments.md", "sh", "--nworkers 2").replace(":8787", ":0")
    with socket.create_server(("127.0.0.1", 0)) as free:
        *servers, run = lines.replace("8786", str(free.getsockname()[1])).splitlines()
    started = [subprocess.Popen([sys.executable, "-m", *line.split()[:-1]]) for line in servers]
    try:
        shell(command, run, shorter)
    finally:
        for process in reversed(started):
            process.terminate()
            process.wait()
    shell(command, "torchperf run sweep.toml --out runs/here", shorter)
    on_the_cluster = outcomes("runs/cluster")
    assert on_the_cluster == outcomes("runs/here")
    assert len(on_the_cluster) == json.loads(Path("runs/cluster/summary.json").read_bytes())["planned"] > 0


def test_the_papers_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(block("paper.md", "python", "Optimistic").replace("horizon=1000", "horizon=10"), names)
    assert names["result"].final_risk < names["result"].risks[0]
