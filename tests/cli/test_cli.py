import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import FIXTURES, table

import torchperf as tp
from torchperf.running.processes import torch_threads
from torchperf.scenarios.strategic import Gaming, Network
from torchperf.storage.packing import unpack
from torchperf.tables.features.preprocessing import Preprocessing
from torchperf.tables.io.reader import read_table
from torchperf.tables.trials import training

QUICK = ["--horizon", "8", "--effort", "0.2"]


def applicants(path, rows=600):
    x, y = (part.numpy() for part in table(rows))
    frame = pd.DataFrame({"income": 50 - 9 * x[:, 0], "debt [red], net": np.exp(x[:, 1])})
    frame["home"] = np.where(x[:, 2] > 0, "Rent", "Own")
    frame["outcome"] = np.where(y > 0, "Default", "Repaid")
    frame.loc[::50, "income"], frame.loc[7, "outcome"] = None, None
    frame.to_csv(path)
    return frame


def trial(frame, horizon):
    rules, _ = Preprocessing.fit(frame, "outcome")
    job = training.Job("t", Gaming(1.0), network=Network(()), horizon=horizon)
    return training.Training(rules.rows(read_table(frame)), rules, job, {})


@pytest.mark.parametrize(("horizon", "steps"), [(52, 4), (250, 10), (500, 20), (5000, 20)])
def test_a_long_trial_does_not_make_rrm_wait_longer(tmp_path, horizon, steps):
    baselines = trial(applicants(tmp_path / "t.csv", 100), horizon).baselines()
    assert next(each for each in baselines if type(each) is tp.baselines.RRM).settings()["every"] == steps


def test_the_learner_of_a_trial_knows_the_columns_by_name(tmp_path):
    built = trial(applicants(tmp_path / "t.csv"), 4)
    learner, (x, y) = built._learner, built.problem.known["base"]
    with pytest.warns(tp.TorchperfWarning, match="income"):
        learner.tell(learner.ask(), (x.index_fill(1, torch.tensor(0), 0.0), y))


def imports_torch(*words):
    ran = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "torchperf", *words], capture_output=True, text=True
    )
    assert ran.returncode == 0 and ran.stdout
    return bool(re.search(r"\| +(torch|pandas)$", ran.stderr, re.MULTILINE))


def test_help_does_not_import_torch():
    assert not imports_torch("train", "--help")


@pytest.mark.long
def test_status_imports_torch_only_to_complete_the_board(tmp_path):
    folder = shutil.copytree(FIXTURES / "campaign-3", tmp_path / "campaign")
    shutil.rmtree(folder / "tensorboard", ignore_errors=True)
    assert [imports_torch("campaign", "status", folder) for _ in range(2)] == [True, False]


@pytest.mark.long
def test_the_baselines_do_the_same_in_a_process_of_their_own(command, monkeypatch):
    def runs(folder):
        assert command("demo", "--horizon", 3, "--effort", 0.03, "--out", folder)[0] == 0
        assert len(list(Path(folder).glob("tensorboard/*/events.*"))) == 5
        return [run | {"seconds": 0} for run in json.loads(Path(folder, "summary.json").read_text())["runs"]]

    together = runs("together")
    monkeypatch.setattr(training.Training, "run_baselines", None)  # in this process
    monkeypatch.setattr(training.Training, "_compare", torch_threads(2)(training.Training._compare))
    assert runs("apart") == together


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::torchperf.errors.MisfitWarning")  # its counts are rounded
def test_demo(command):
    status, out, _ = command("demo", *QUICK)
    assert status == 0 and "tensorboard --host 127.0.0.1 --logdir runs/demo/tensorboard" in out
    summary, stored = (
        json.loads((run / "summary.json").read_text()) for run in (Path("runs/demo"), FIXTURES / "run-1")
    )
    runs = {run["learner"]: run for run in summary["runs"]}
    assert list(runs) == ["response_learner", "rgd", "rrm", "never_retrain", "cumulative_rrm"]
    assert runs["response_learner"]["regret"] == min(run["regret"] for run in runs.values())
    assert (
        summary["format"] == 1
        and summary.keys() >= stored.keys()
        and runs["rgd"].keys() >= stored["runs"][0].keys()
    )
    for name in ("regret", "moves"):
        assert Path(f"runs/demo/{name}.png").read_bytes().startswith(b"\x89PNG")
    kept = unpack(Path("runs/demo/rows.safetensors").read_bytes())
    moves, labels = (kept["after"][0] - kept["before"][0]).norm(dim=1), kept["before"][1]
    assert 0 < moves[labels == 0].mean() < moves[labels == 1].mean()

    status, _, error = command("demo", "--out", "runs/demo")
    assert status == 2 and "already holds a run" in error


@pytest.mark.long
def test_the_demo_holds_people_out_and_its_tricksters_keep_to_legal_values(command):
    status, out, _ = command(
        "demo", "--population", "tricks", "--horizon", 2, "--effort", 0.03, "--out", "run"
    )
    kept, rules = unpack(Path("run/rows.safetensors").read_bytes()), tp.load_model("run").preprocessing
    assert status == 0 and "measured on 418 of them" in out and len(kept["after"][0]) == 418
    moved = (kept["after"][0] != kept["before"][0]).any(0).nonzero()[:, 0].tolist()
    assert set() < {rules.features[index] for index in moved} <= {"liq", "obrat", "loanprc", "cons", "pubrec"}
    counts = rules.numeric[index := rules.features.index("cons")].in_own_units(
        kept["after"][0][:, index].numpy()
    )
    np.testing.assert_allclose(counts, counts.round(), atol=1e-3)


@pytest.mark.long
def test_train_on_text_labels_categories_and_gaps(command):
    frame = applicants("my table.csv")
    flags = [
        "--target",
        "Outcome",
        "--positive",
        "default",
        "--movable",
        "debt [red], net",
        "--hidden",
        "4,3",
    ]
    status, out, _ = command(
        "train", "my table.csv", *flags, "--gamers", "Default", "--out", "my run", *QUICK
    )
    assert status == 0
    for said in (
        "label 1 is 'default'",
        "Unnamed: 0: left out",
        "income: 12 missing values set an indicator",
        "debt [red], net: skewed",
        "home: categorical",
        "1 rows without a label",
        "want the prediction outcome = 'repaid'; --wants changes that",
        "--logdir 'my run/tensorboard'",
    ):
        assert said in out
    scores = tp.load_model("my run").score(frame)
    assert ((scores > 0.5) == (frame["outcome"] == "Default")).mean() > 0.65


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.csv", "--target", "outcome"], "No such file"),
        (["t.csv", "--target", "outcom"], "Did you mean 'outcome'"),
        (["t.csv", "--target", "income", "--cutoff", "0.2"], "need a target of two classes"),
        (["t.csv", "--target", "outcome", "--wants", "riches"], "--wants takes low or high, or one of"),
        (["t.csv", "--target", "outcome", "--movable", "home"], "'home' cannot be movable"),
        (["t.csv", "--target", "outcome", "--hidden", "wide"], "--hidden takes"),
        (["t.csv", "--target", "outcome", "--gamers", "some"], "--gamers must be"),
        (["t.csv", "--target", "outcome", "--device", "cuda:99"], "not available"),
        (["t.csv", "--target", "outcome", "--strength", "nan"], "strength must be"),
        (["t.csv", "--target", "outcome", "--out", "t.csv"], "cannot be written"),
    ],
)
def test_bad_input_is_one_message_and_writes_nothing(command, arguments, message):
    applicants("t.csv", rows=60)
    status, _, error = command("train", *arguments)
    assert status == 2 and message in error and len(error.splitlines()) == 1
    assert [path.name for path in Path().iterdir()] == ["t.csv"]
