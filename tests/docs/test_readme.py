"""The README's examples, as they are written."""

from pathlib import Path

import pytest
from manual import block, shell, write_tables

import torchperf as tp

README = "../README.md"


def test_the_loop_on_the_first_screen_beats_the_model_that_it_starts_from():
    names = {}
    exec(block("gamed-classifier.md", "python"), names)
    (_, names["history"]), *deployed = names["log"]
    for number, (model, rows) in enumerate(deployed, 1):
        names |= {f"model_{number}": model, f"rows_{number}": rows}
    loss = names["retrained"](names["log"][:3])
    world, names["model"] = names["population"](loss, 20_000), loss.model
    before = world.risk(tp.get_theta(loss))
    exec(block(README, "python"), names)
    assert names["lower"] < world.risk(tp.get_theta(loss)) < min(names["upper"], before)


@pytest.mark.long
def test_the_learner_finds_the_gaming(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(block(README, "python", "ResponseLearner"), names)
    assert names["result"].final_risk < 0.85 * names["result"].risks[0]
    assert {finding.feature for finding in names["learner"].report().gamed} == {0, 1}
    assert list(tmp_path.glob("runs/example/events.*"))


@pytest.mark.long
def test_the_commands(command):
    write_tables()
    shell(command, block(README, "sh", "torchperf"))
    assert tp.Campaign("loans").status().rows == 200 and Path("loans/report/report.html").exists()
