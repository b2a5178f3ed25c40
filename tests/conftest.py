import os
import sys

import pytest
import torch
from hypothesis import settings

from torchperf.cli import main
from torchperf.environments import Strategic
from torchperf.running import training
from torchperf.scenarios.datasets import CREDIT_VARIABLE

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
torch.set_num_threads(1)  # the tensors here are too small to gain from more


@pytest.fixture(autouse=True)
def seeded_modules():
    """Modules built in tests draw their weights from the global generator."""
    torch.manual_seed(0)


@pytest.fixture
def credit_path():
    if CREDIT_VARIABLE not in os.environ:
        pytest.skip(f"{CREDIT_VARIABLE} does not name the Give Me Some Credit table")
    return os.environ[CREDIT_VARIABLE]


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    """Runs the command line in this process, with a short search for the regret's reference."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(training, "_STEPS", 10)
    monkeypatch.setattr(
        Strategic, "optimal_risk", lambda self, space: self.risk(self.optimum(space, steps=10))
    )

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["torchperf", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return call
