"""`--model module:Class`, and that no stored file makes code run."""

import importlib
import io
import sys
from pathlib import Path

import pandas as pd
import pytest
from population import applicants
from torch import nn

import torchperf as tp

NETWORK = """
from pathlib import Path
from torch import nn

Path("imported").touch()

class Net(nn.Module):
    def __init__(self, features):
        super().__init__()
        self.norm, self.members = nn.BatchNorm1d(features), nn.Linear(features, 6)
        self.norm.running_mean += 0.1

    def forward(self, x):
        return self.members(self.norm(x)).unflatten(1, (3, 2)), x
"""
FLAGS = ["--target", "default", "--effort", 0.03, "--horizon", 2, "--model", "theirs:Net"]


@pytest.fixture
def folder(command):
    Path("theirs.py").write_text(NETWORK)
    applicants(300).to_csv("h.csv", index=False), applicants(100, 1).to_csv("week.csv", index=False)
    yield
    sys.modules.pop("theirs", None), sys.modules.pop("model", None)


def forget():
    del sys.modules["theirs"]
    Path("imported").unlink()


@pytest.mark.long
def test_a_campaign_on_a_network_of_your_own(command, folder, monkeypatch):
    assert "ask c --model theirs:Net" in command("campaign", "init", "c", "--data", "h.csv", *FLAGS)[1]
    for step in (["ask", "c"], ["tell", "c", "week.csv"], ["export", "c"]):
        forget()
        status, _, error = command("campaign", *step)
        assert status == 2 and "name it with --model" in error
        assert command("campaign", "status", "c")[0] == 0 and not Path("imported").exists()
        assert command("campaign", *step, "--model", "theirs:Net")[0] == 0
    forget()
    assert command("predict", "c/export", "week.csv")[0] == 2 and not Path("imported").exists()
    scores = pd.read_csv(io.StringIO(command("predict", "c/export", "week.csv", "--model", "theirs:Net")[1]))
    assert ((scores["probability"] - (applicants(100, 1)["default"] == "yes")) ** 2).mean() < 0.15
    monkeypatch.syspath_prepend("c/export")
    alone = importlib.import_module("model").load(network=sys.modules["theirs"].Net(4))
    assert alone.score(applicants(100, 1).to_dict("records")).tolist() == pytest.approx(
        scores["probability"], abs=1e-5
    )


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::torchperf.MisfitWarning")  # from a history of 90 rows
def test_train_takes_it_too(command, folder):
    assert command("train", "h.csv", "--out", "run", *FLAGS)[0] == 0
    model = tp.load_model("run", model=sys.modules["theirs"].Net)
    assert model.network.own.norm.running_mean[0].item() == pytest.approx(0.1)
    with pytest.raises(tp.InputError, match="not the network whose weights were stored"):
        tp.load_model("run", model=lambda features: nn.Linear(features, 1))
    assert "Put it in the current folder" in command("train", "h.csv", *FLAGS[:-1], "absent:Net")[2]
