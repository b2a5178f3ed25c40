"""`torchperf run` and `report`, as a researcher uses them."""

import csv
import json
import shutil
from pathlib import Path

import filelock
import numpy as np
import pytest
import safetensors.torch
import torch
from helpers import FIXTURES, outcomes
from hypothesis import given
from hypothesis import strategies as st
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.custom_scalar import layout_pb2
from tensorboard.plugins.custom_scalar.metadata import CONFIG_SUMMARY_TAG
from tensorboard.plugins.hparams import metadata

import torchperf as tp
from torchperf.running.monitor import logged
from torchperf.running.names import method_name
from torchperf.running.sweeps.catalogue import LEARNERS
from torchperf.running.sweeps.plan import slug
from torchperf.running.sweeps.report import SweepReport
from torchperf.running.sweeps.sweep import Sweep
from torchperf.scenarios import closed_form
from torchperf.scenarios.builders import SCENARIOS

CONFIGS = Path(__file__).parents[3] / "configs"
BASIC = """
seeds = 2
horizon = 12
[scenario]
name = "linear_mean"
sweep = { a0 = [0.2, 0.5] }
[[learner]]
name = "rgd"
sweep = { step_size = [0.01, 0.3] }
[[learner]]
name = "oracle_gradient"
"""
OWN = """
import os, random, torch, torchperf as tp
from sibling import SHRINK

class Fragile(tp.baselines.RGD):
    def _observe(self, theta, z):
        if self.seed == 1 and os.environ.get("TROUBLE") == "interrupt":
            raise KeyboardInterrupt
        if self.seed == 1 and os.environ.get("TROUBLE") == "error":
            raise ZeroDivisionError("no luck")
        if self.seed == 1 and os.environ.get("TROUBLE") == "crash":
            os._exit(9)
        self._theta = SHRINK * theta + 0.01 * (torch.rand(1) + random.random() + torch.get_num_threads())

class Bare:
    def __init__(self, loss, space, horizon):
        self.theta, self.left = tp.get_theta(loss), horizon
    done = property(lambda self: self.left == 0)
    def ask(self):
        return tp.Deployment(self.left, self.theta, 1)
    def tell(self, deployment, z):
        self.left -= 1
    def best(self):
        return self.theta

class Net(torch.nn.Linear):
    def __init__(self, features=1):
        super().__init__(features, 1)

class Rows:
    def __init__(self, data):
        self.x = torch.tensor([[float(line)] for line in data.read_text().split()])
    def sample(self, theta, n, generator):
        x = self.x[torch.randint(len(self.x), (n,), generator=generator)]
        return x, x[:, 0]
"""
FRAGILE = 'seeds = 3\nhorizon = 5\nscenario = "linear_mean"\nlearner = ["own:Fragile", "rgd"]\n'


def write(text, folder="."):
    folder = Path(folder)
    folder.mkdir(exist_ok=True)
    (folder / "own.py").write_text(OWN)
    (folder / "sibling.py").write_text("SHRINK = 0.5")
    (folder / "sweep.toml").write_text(text, encoding="utf-8")
    return folder / "sweep.toml"


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.long
def test_a_sweep_gives_what_the_library_does_and_a_report(command):
    status, out, _ = command("run", write(BASIC), "--out", "out")
    runs = json.loads(Path("out/summary.json").read_text())["runs"]
    assert status == 0 and len(runs) == 12 and "oracle_gradient (oracle)" in out
    assert {(run["learner"], run["oracle"]) for run in runs} == {("rgd", False), ("oracle_gradient", True)}

    scenario = closed_form.linear_mean(a0=0.5)
    learners = [
        tp.baselines.RGD(
            scenario.loss, scenario.space, horizon=12, samples_per_step=100, step_size=0.3, seed=s
        )
        for s in (0, 1)
    ]
    results = [tp.run(learner, scenario.environment) for learner in learners]
    own = [
        run
        for run in runs
        if (run["scenario_settings"], run["settings"]) == ({"a0": 0.5}, {"step_size": 0.3})
    ]
    regrets = [result.regret for result in results]
    assert [run["regret"] for run in own] == pytest.approx(regrets)
    stored = safetensors.torch.load_file(Path("out", own[1]["folder"], "weights.safetensors"))
    assert torch.equal(stored["theta"], results[1].theta)

    assert command("report", "out")[0] == 0
    with Path("out/report/leaderboard.csv").open() as file:
        lines = {(line["scenario"], line["setting"]): line for line in csv.DictReader(file)}
    line = lines["linear_mean (a0=0.5)", "step_size=0.3"]
    assert float(line["regret"]) == pytest.approx(np.mean(regrets)) and len(lines) == 6
    assert float(line["regret_error"]) == pytest.approx(abs(regrets[0] - regrets[1]) / 2)
    page = Path("out/report/leaderboard.md").read_text(encoding="utf-8")
    assert page.count("| rgd | step_size=0.3 |") == 2 and "0.01 |" not in page and "(oracle)" in page
    assert len(list(Path("out/report").glob("*.png"))) == 3 * 2 + 2 * 3  # by scenario, and by swept value

    landscape = json.loads(Path("out", own[0]["folder"], "result.json").read_text())["landscape"]
    path = torch.cat([theta for _, theta in results[0].path])
    assert np.array(landscape["risks"]) == pytest.approx((0.5 + path).outer(path).numpy(), abs=0.05)


def test_tensorboard_has_one_run_for_each_learner_with_its_mean_and_band(command):
    command("run", write(BASIC), "--out", "out", "--set", "scenario.a0=0.5", "--set", "seeds=3")
    assert sorted(path.name for path in Path("out/tensorboard").iterdir()) == ["oracle_gradient", "rgd"]
    regrets = [run["regret"] for run in outcomes("out").values() if run["settings"] == {"step_size": 0.3}]
    log = EventAccumulator("out/tensorboard/rgd").Reload()
    layout = log.Tensors(CONFIG_SUMMARY_TAG)[-1].tensor_proto.string_val[0]
    (series,) = layout_pb2.Layout.FromString(layout).category[0].chart[0].margin.series
    curves = [log.Scalars(tag) for tag in (series.value, series.lower, series.upper)]
    assert all([event.step for event in curve] == list(range(1, 13)) for curve in curves)
    mean, error = np.mean(regrets), np.std(regrets, ddof=1) / 3**0.5
    assert [curve[-1].value for curve in curves] == pytest.approx([mean, mean - error, mean + error])


def test_figures_name_methods_as_their_papers_do_and_landscapes_share_one_scale(command):
    command("run", write(BASIC), "--out", "out", "--set", "scenario.a0=0.5", "--set", "seeds=1")
    regret, _, landscape, *_ = dict(SweepReport.of(Path("out"))._figures({})).values()
    assert "(RGD), step_size=0.3" in " ".join(text.get_text() for text in regret.legends[0].get_texts())
    images = [image for axes in landscape.axes for image in axes.images]
    ends = [end(image.get_array()) for image in images for end in (np.min, np.max)]
    assert len(images) == 2 and {image.get_clim() for image in images} == {(min(ends), max(ends))}
    assert all(method_name(name) != name for name in LEARNERS)


def test_every_run_declares_the_same_hparams_columns(command):
    command("run", write(BASIC), "--out", "out", "--set", "seeds=1", "--set", "scenario.a0=0.5")
    columns, values = set(), []
    for folder in Path("out/runs").glob("*/*/seed-0"):
        stored = EventAccumulator(str(folder)).Reload().PluginTagToContent("hparams")
        experiment = metadata.parse_experiment_plugin_data(stored[metadata.EXPERIMENT_TAG])
        columns.add(tuple(column.name for column in experiment.hparam_infos))
        start = metadata.parse_session_start_info_plugin_data(stored[metadata.SESSION_START_INFO_TAG]).hparams
        values.append(
            (start["learner"].string_value, "step_size" in start and start["step_size"].number_value)
        )
    assert columns == {("scenario", "learner", "seed", "step_size")}
    assert sorted(values) == [("oracle_gradient (oracle)", False), ("rgd", 0.01), ("rgd", 0.3)]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("horizon", "horizn", "no key 'horizn'. Did you mean 'horizon'?"),
        ("[scenario]", "[scenarios]", "Did you mean 'scenario'?"),
        ("step_size", "stepsize", "Did you mean 'step_size'?"),
        ("sweep = { step", "swep = { step", "Did you mean 'sweep'?"),
        ("a0", "a_0", "Did you mean 'a0'?"),
        ('name = "rgd"', 'nme = "rgd"', "learner 1 name is missing. Is 'nme' a misspelling?"),
        ('"oracle_gradient"', '"PerfGD"', "Did you mean 'perf_gd'?"),
        ("linear_mean", "linear-mean", "Did you mean 'linear_mean'?"),
        ('"oracle_gradient"', '"dfo"\nscenarios = ["cosin"]', "Did you mean 'cosine'?"),
        ("0.3]", "-3]", "step_size must be a finite number, above zero"),
        ("0.3]", '"big"]', "step_size is 'big'"),
        ("0.3]", "0.01]", "occurs twice"),
        ("[0.01, 0.3]", "0.3", "learner 1 sweep step_size is 0.3"),
        ('"rgd"', '"rgd"\nstep_size = 1', "both set and swept"),
        ('"rgd"', '"rgd"\nseed = 1', "seed cannot be set here"),
        ("seeds = 2", "seeds = [1, 1]", "listed twice"),
        ("seeds = 2", "seeds = 0", "seeds is"),
        ("seeds = 2", "format = 2", "has format 2"),
        ("seeds = 2", 'device = "cuda:99"', "not available"),
        ("seeds = 2", "seeds = ", "not valid TOML"),
        ('"oracle_gradient"', '"response_learner"', "respond to a predictor"),
        ('"oracle_gradient"', '"own:Fragil"', "Did you mean 'Fragile'?"),
        ('"oracle_gradient"', '"absent:Thing"', "Put it beside the config"),
        ('"linear_mean"', '"perdomo_credit"\ndata = "none.csv"', "none.csv cannot be read"),
    ],
)
def test_a_bad_config_is_refused_before_any_work(command, old, new, message):
    status, _, error = command("run", write(BASIC.replace(old, new)), "--out", "out")
    assert status == 2 and message in error and error.count("\n") == 1 and not Path("out").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_saved_on_windows_reads_the_same(tmp_path, encoding):
    (tmp_path / "other.toml").write_text(BASIC, encoding=encoding, newline="\r\n")
    assert Sweep(tmp_path / "other.toml").config == Sweep(write(BASIC, tmp_path)).config


def test_overrides(tmp_path):
    def cells(*overrides):
        return [
            cell
            for cell, _ in Sweep(write(BASIC, tmp_path), ["seeds=[7]", "scenario.a0=1", *overrides]).tasks
        ]

    assert [dict(c.learner.options) for c in cells("learner.rgd.step_size=2")] == [{"step_size": 2}, {}]
    assert [c.learner.options["optimizer"] for c in cells("learner.optimizer=adam")] == ["adam"] * 3
    assert [c.learner.swept for c in cells("learner=rgd", "learner.sweep.step_size=[4]")] == [
        {"step_size": 4}
    ]
    assert {(c.seed, c.scenario.options["horizon"]) for c in cells("scenario.horizon=9", "horizon=3")} == {
        (7, 3)
    }
    for override, message in [
        ("learner.rdg.decay=1", "Did you mean 'rgd'"),
        ("horizon", "key=value"),
        ("sedes=1", "'seeds'"),
    ]:
        with pytest.raises(tp.InputError, match=message):
            cells(override)


def test_an_interrupted_sweep_resumes_to_the_same_results(command, monkeypatch):
    state = torch.get_rng_state()
    command("run", write(FRAGILE), "--out", "whole")
    assert torch.equal(torch.get_rng_state(), state)
    monkeypatch.setenv("TROUBLE", "interrupt")
    status, _, error = command("run", "sweep.toml", "--out", "out")
    assert status == 130 and "Interrupted" in error and len(outcomes("out")) == 2
    assert "Partial: 2 of 6" in command("report", "out")[1]
    finished = {path: content for path, content in contents("out/runs").items() if "seed-0" in path.parts}
    monkeypatch.delenv("TROUBLE")
    status, out, _ = command("run", "sweep.toml", "--out", "out")
    assert status == 0 and "2 finished earlier" in out and outcomes("out") == outcomes("whole")
    assert finished.items() <= contents("out/runs").items()
    assert len(list(Path("out/runs").rglob("events.*"))) == 6


@pytest.mark.long
@pytest.mark.parametrize(
    ("trouble", "workers", "message"), [("error", 1, "no luck"), ("crash", 2, "ended abruptly")]
)
def test_a_failed_cell_is_reported_and_the_rest_match_a_serial_run(
    command, monkeypatch, trouble, workers, message
):
    command("run", write(FRAGILE), "--out", "whole")
    monkeypatch.setenv("TROUBLE", trouble)
    status, _, error = command("run", "sweep.toml", "--out", "out", "--workers", workers)
    (failure,) = json.loads(Path("out/summary.json").read_text())["failures"]
    assert status == 1 and message in error and message in failure["error"] and len(outcomes("out")) == 5
    monkeypatch.delenv("TROUBLE")
    assert command("run", "sweep.toml", "--out", "out")[0] == 0 and outcomes("out") == outcomes("whole")


def test_a_folder_that_holds_anything_else_is_left_alone(command):
    command("run", write(FRAGILE), "--out", "out")
    shutil.copytree(FIXTURES / "run-1", "demo")
    Path("notes").mkdir()
    Path("notes/mine.txt").write_text("mine")
    before = [contents(folder) for folder in ("out", "demo", "notes")]

    def refusal(folder, *options):
        status, _, error = command("run", "sweep.toml", "--out", folder, *options)
        assert status == 2
        return error

    assert "differs in horizon" in refusal("out", "--set", "horizon=6")
    assert "different experiment" in refusal("demo") and "something other" in refusal("notes")
    with filelock.FileLock("out/.lock"):
        assert "is at work" in refusal("out")
    Path("sibling.py").write_text("SHRINK = 0.6")
    assert "sibling.py" in refusal("out")
    assert [contents(folder) for folder in ("out", "demo", "notes")] == before


def test_own_parts_and_paths_are_found_beside_the_config(command):
    text = """
        horizon = 30
        learner = ["rgd", "own:Bare"]
        [scenario]
        name = "custom"
        model = "own:Net"
        loss = "squared_error"
        environment = { name = "own:Rows", data = "../rows.txt" }
        space = { name = "box", low = -2, high = 2 }
    """
    Path("rows.txt").write_text("1\n-1\n0.5")
    status, out, _ = command("run", write(text, "elsewhere"))
    runs = {run["learner"]: run for run in outcomes("runs/sweep").values()}
    assert (
        status == 0 and "n/a" in out and runs["bare"]["deployments"] == 30 and runs["rgd"]["regret"] is None
    )
    weights = safetensors.torch.load_file(Path("runs/sweep", runs["rgd"]["folder"], "weights.safetensors"))
    assert (
        weights["model.weight"].item() == pytest.approx(1, abs=1e-3)
        and command("report", "runs/sweep")[0] == 0
    )


def test_a_strategic_scenario_takes_a_model_and_a_loss_of_ones_own(command):
    text = 'horizon = 2\nlearner = "rgd"\n[scenario]\nname = "gradual"\nhidden = []\n'
    assert command("run", write(text), "--out", "a")[0] == 0
    text = text.replace("gradual", "strategic").replace("hidden = []", 'model = "own:Net"\nloss = "logistic"')
    assert command("run", write(text), "--out", "b")[0] == 0
    assert safetensors.torch.load_file(next(Path("b").rglob("*.safetensors")))["model.weight"].shape == (
        1,
        10,
    )


def test_labels_stay_text(command):
    label = "=1+1|<b>../$\\x$_\x1b"
    named = f"label = {json.dumps(label)}\nname ="
    text = f'horizon = 2\n[scenario]\n{named} "cosine"\n[learner]\n{named} "rgd"'
    status, out, _ = command("run", write(text), "--out", "out")
    assert status == 0 and "\x1b" not in out and command("report", "out")[0] == 0
    assert f"'{label},'{label}," in Path("out/report/leaderboard.csv").read_text(encoding="utf-8")
    assert r"| =1+1\|\<b\>../\$\\x\$\_" in Path("out/report/leaderboard.md").read_text(encoding="utf-8")


@given(st.text(min_size=1), st.sampled_from(["", "A", ".", "/"]))
def test_a_folder_name_is_plain_and_tells_titles_apart(title, suffix):
    name = slug(title)
    assert name and name[0] not in ".-" and set(name) <= set("abcdefghijklmnopqrstuvwxyz0123456789_=,.-")
    assert (slug(title + suffix) == name) == (suffix == "")


def test_report_refuses_what_it_cannot_read(command):
    assert "holds no results" in command("report", ".")[2]
    shutil.copytree(FIXTURES / "sweep-1", "out")
    result = next(Path("out").rglob("result.json"))
    for content, message in [
        ('{"format": 2}', "has format 2"),
        ('{"form', "is damaged"),
        ('{"format": 1}', "is damaged"),
    ]:
        result.write_text(content)
        status, _, error = command("report", "out")
        assert status == 2 and message in error


def test_stored_folders_of_format_1_open(command):
    assert "response_learner" in command("report", FIXTURES / "run-1", "--out", "report")[1]
    shutil.copytree(FIXTURES / "sweep-1", "out")
    before = outcomes("out")
    assert "Partial: 3 of 4" in command("report", "out")[1]
    status, out, _ = command("run", "out/sweep.toml", "--out", "out")
    assert status == 0 and "3 finished earlier" in out and len(outcomes("out")) == 4
    assert all(outcomes("out")[folder] == run for folder, run in before.items())


@pytest.mark.long
@pytest.mark.parametrize("path", sorted(CONFIGS.glob("*.toml")), ids=lambda path: path.stem)
def test_the_configs_that_we_ship_are_valid(path, request, monkeypatch):
    if path.stem in ("leaderboard", "perdomo_credit", "table_strategic"):
        request.getfixturevalue("credit_path")
    monkeypatch.setattr(
        "torchperf.scenarios.strategic.fit", lambda loss, space, z, seed: tp.fit(loss, space, z, steps=1)
    )
    sweep = Sweep(path)
    sweep.rehearse()
    if path.stem == "leaderboard":
        assert {cell.learner.name for cell, _ in sweep.tasks} == set(LEARNERS)
        assert {cell.scenario.name for cell, _ in sweep.tasks} == set(SCENARIOS) - {"custom"}
    assert all((CONFIGS / f"{name}.toml").is_file() for name in SCENARIOS)


@pytest.mark.long
def test_a_nested_key_is_swept_drawn_and_measured_against_one_reference(command):
    Path("own.py").write_text(
        "import torch\n"
        "class Loss(torch.nn.Module):\n"
        "    def __init__(self):\n"
        "        super().__init__()\n"
        "        self.theta = torch.nn.Parameter(torch.ones(1))\n"
        "    def forward(self, z):\n"
        "        return (self.theta - z).square()\n"
        "class World:\n"
        "    def __init__(self, effect):\n"
        "        self.effect = effect\n"
        "    def sample(self, theta, n, generator):\n"
        "        return (torch.full((n,), self.effect),)\n"
        "    def risk(self, theta):\n"
        "        return float((theta - self.effect) ** 2)\n"
    )
    Path("nested.toml").write_text(
        'horizon = 4\nlearner = ["never_retrain", "rgd"]\n'
        '[scenario]\nname = "custom"\nloss = "own:Loss"\nenvironment = "own:World"\n'
        'space = { name = "ball", radius = 2 }\nsweep = { environment.effect = [0.0, 9.0] }\n'
    )
    assert command("run", "nested.toml", "--set", "scenario.sweep.environment.effect=[0.0, 0.5]")[0] == 0
    runs = outcomes("runs/nested")
    still = {r["scenario_settings"]["environment.effect"]: r for r in runs.values() if r["learner"] != "rgd"}
    assert {effect: run["final_risk"] for effect, run in still.items()} == {0.0: 1.0, 0.5: 0.25}
    for folder, run in runs.items():
        for series in logged(Path("runs/nested", folder), "result/regret", "regret/cumulative"):
            assert series[4] == pytest.approx(run["regret"]) and run["regret"] > 0
    assert command("report", "runs/nested", "--figures", "pdf,svg", "--metric", "risk/true")[0] == 0
    drawn = Path("runs/nested/report/risk_true-by-environment.effect-custom.svg")
    assert "environment.effect" in drawn.read_text() and drawn.with_suffix(".pdf").read_bytes()[:4] == b"%PDF"
    status, _, errors = command("report", "runs/nested", "--metric", "regrets")
    assert status == 2 and "No run has 'regrets'" in errors
