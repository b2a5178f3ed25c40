import copy
import gc
import hashlib
import os
import sys

import pytest
import torch
from hypothesis import settings

from torchperf.cli import main
from torchperf.environments import Strategic
from torchperf.responses.fitting import explaining
from torchperf.scenarios.datasets import CREDIT_VARIABLE
from torchperf.tables.models import selection
from torchperf.tables.trials import training

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
torch.set_num_threads(1)  # the tensors here are too small to gain from more


def pytest_collection_finish():
    """The collector would otherwise walk all of torch and pandas again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def seeded_modules():
    """Modules built in tests draw their weights from the global generator."""
    torch.manual_seed(0)


def shared(function, inputs):
    """The function, which is worked out once for the same `inputs(...)`: tensors, and values to print."""
    results = {}

    def recalled(*arguments):
        parts = (
            p.numpy(force=True).tobytes() if torch.is_tensor(p) else repr(p).encode()
            for p in inputs(*arguments)
        )
        if (key := hashlib.sha256(b"\0".join(parts)).digest()) not in results:
            results[key] = function(*arguments)
        return copy.deepcopy(results[key])

    return recalled


@pytest.fixture(scope="session", autouse=True)
def shared_first_models():
    """Many tests start from the same history, and choosing its first model takes seconds."""

    def inputs(history, rules, *others):
        return *history, rules.to_json(), *others

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(selection, "_cross_validated", shared(selection._cross_validated, inputs))
        yield


@pytest.fixture(scope="module")
def shared_fits():
    """For tests that tell the same rows to the same learner again and again."""

    def inputs(setting, seed):
        entries = setting.log.entries
        models = [entry.model().thetas for entry in entries if entry.model]
        return (
            *models,
            *(part for entry in entries for part in entry.z),
            setting.log.times,
            setting.response,
            seed,
        )

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(explaining, "posterior_of", shared(explaining.posterior_of, inputs))
        yield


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
