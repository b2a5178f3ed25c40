"""The docs' examples and commands are run as they are written, but with shorter runs and fits."""

import json
import re
import shlex
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch
from helpers import gaming_problem, models, outcomes, rng, table
from population import applicants

import torchperf as tp

ROOT = Path(__file__).parents[1]
PAGES = {
    path.relative_to(ROOT).as_posix(): path.read_text(encoding="utf-8")
    for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
}
SHORTER = {
    "torchperf train": "--horizon 3 --effort 0.05",
    "torchperf campaign init": "--effort 0.05 --hidden 8",
    "torchperf run": "--set horizon=3 --set seeds=1 --set scenario.dimension=2 --set learner=rgd",
}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page], re.DOTALL)


def block(page, language, containing=""):
    return next(text for text in blocks(page, language) if containing in text)


@pytest.fixture
def shell(command):
    """Runs a block's lines, in a folder with the files that the docs speak of."""
    applicants(600).to_csv("history.csv", index=False)
    applicants(200, 1).to_csv("week-1.csv", index=False)
    applicants(20, 2).drop(columns="default").to_csv("applicants.csv", index=False)
    shutil.copytree(ROOT / "configs", "configs")

    def run(lines):
        for line in lines.splitlines():
            flags = next((flags for start, flags in SHORTER.items() if line.startswith(start)), "")
            status, printed, errors = command(*shlex.split(line, comments=True)[1:], *flags.split())
            assert status == 0, errors
        return printed

    return run


def test_the_example_runs_and_finds_the_gaming(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(block("README.md", "python").replace("horizon=20", "horizon=6"), names)
    assert names["result"].final_risk < 0.6 * names["result"].risks[0]
    assert ("feature 0", 1) in [(finding.name, finding.label) for finding in names["learner"].report().gamed]
    assert list(tmp_path.glob("runs/example/events.*"))


def test_the_example_of_a_loop_of_ones_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(block("README.md", "python", "fit_response").replace("range(5)", "range(2)"), names)
    assert list(tmp_path.glob("runs/own-loop/events.*"))
    names["other_loss"] = names["old"]
    for code in blocks("docs/own-loop.md", "python"):
        exec(code, names)
    world = tp.environments.Strategic(names["loss"], names["applicants"](20_000), [3, 1, 0, 0], gamers=1)
    assert names["lower"] < world.risk(tp.get_theta(names["loss"])) < names["upper"] and names["high"] < 0


def test_the_page_on_outcomes():
    names = {}
    exec(block("docs/outcomes.md", "python").replace("horizon=6", "horizon=2"), names)
    assert names["result"].final_risk < names["result"].risks[0] and names["learner"].report().effects
    for code in blocks("docs/outcomes.md", "python")[1:]:
        exec(code.replace("horizon=6", "horizon=3"), names)
    for fit in (names["learner"], names["fitted"]):
        assert fit.report().slope.estimate == pytest.approx(-1, abs=0.2)


def test_the_page_on_your_own_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    several, stated, lightning = blocks("docs/models.md", "python")
    for code in (several, stated, lightning):
        exec(code, names)
    x, y, codes = names["history"]
    moved = tp.environments.Strategic(blend := names["Blend"](), (x, y, codes), 1.0).respond(
        tp.get_theta(blend)
    )[0]
    assert (blend.deployed_score(moved, codes) < blend.deployed_score(x, codes)).all()
    world = tp.environments.Strategic(names["loss"], names["history"], [3, 1, 0, 0])
    assert world.risk(tp.get_theta(names["module"].gamed.loss)) < 0.9 * world.risk(
        names["learner"].ask().theta
    )


def test_the_readmes_commands(shell):
    shell(block("README.md", "sh", "torchperf"))
    assert tp.Campaign("loans").status().rows == 200 and Path("loans/report/report.html").exists()


def test_the_pages_on_tables_and_the_command_line(shell):
    assert re.search(r"applicant_id +identifier", shell(block("docs/tables.md", "sh")))
    printed, names = shell(block("docs/command-line.md", "sh")), {"tp": tp}
    exec(block("docs/command-line.md", "python"), names)
    assert [float(line.split(",")[1]) for line in printed.splitlines()[1:]] == pytest.approx(
        names["probabilities"]
    )


def test_the_page_on_campaigns(shell, monkeypatch):
    page = "docs/campaigns.md"
    shell(block(page, "sh"))
    assert len(pd.read_csv("scores.csv")) == 20
    Path("campaign.toml").write_text(block(page, "toml"))
    shell("torchperf campaign init limited --config campaign.toml")
    assert tp.Campaign("limited").status().max_deployments == 6

    names = {"tp": tp}
    exec(block(page, "python", "Campaign"), names)
    assert names["campaign"].status().rows == 200 and len(names["probabilities"]) == 20
    page = "docs/table-models.md"
    shell(block(page, "sh"))
    exec(block(page, "python", "onnxruntime"), names)
    row = pd.DataFrame([{"debt": 24000, "income": None, "home": "rent"}])
    assert names["probability"] == pytest.approx(tp.load_model("loans/export").score(row), abs=1e-5)
    monkeypatch.syspath_prepend("loans/export")
    exec(block(page, "python", "from model"), names)
    del sys.modules["model"]
    row = pd.DataFrame([{"debt": 24000, "income": 48000, "home": "rent"}])
    assert names["probabilities"].tolist() == pytest.approx(
        tp.load_model("loans/export").score(row), abs=1e-6
    )


def test_the_tutorial(shell):
    page, names = PAGES["docs/tutorial.md"].replace("--horizon 20", "--horizon 2"), {}
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", page, re.DOTALL):
        shell(code) if language == "sh" else exec(code, names)
    served = tp.load_model(names["campaign"].export("export")).score(pd.DataFrame([names["applicant"]]))
    assert names["probability"] == pytest.approx(served, abs=1e-5)


def test_the_page_on_the_model_that_you_have(shell):
    page, names = "docs/existing-model.md", {"tp": tp}
    shell(
        "torchperf campaign init loans --data history.csv --target default\ntorchperf campaign export loans"
    )
    logs = applicants(600, 3).assign(day=range(600), model=["v1"] * 300 + ["v2"] * 300)
    logs.assign(pd=tp.load_model("loans/export").score(logs)).to_csv("logs.csv", index=False)
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", PAGES[page], re.DOTALL):
        shell(code) if language == "sh" else exec(code, names)
    assert names["exposure"].flipped > 0.5 and names["found"].verdict != "gamed"
    assert tp.load_model("hardened").cutoff == 0.4 and tp.Campaign("audited").ask().number == 1


def test_the_page_on_the_report(shell):
    shell(block("docs/report.md", "sh"))
    assert "By home" in Path("page.html").read_text(encoding="utf-8")


def test_the_commands_for_a_sweep(shell):
    shell(block("docs/experiments.md", "sh", "report"))
    assert "rgd" in Path("runs/pricing/report/leaderboard.md").read_text(encoding="utf-8")


def test_the_commands_for_a_cluster(shell):
    lines = block("docs/experiments.md", "sh", "--nworkers 2").replace(":8787", ":0")
    with socket.create_server(("127.0.0.1", 0)) as free:
        *servers, sweep = lines.replace("8786", str(free.getsockname()[1])).splitlines()
    started = [subprocess.Popen([sys.executable, "-m", *line.split()[:-1]]) for line in servers]
    try:
        shell(sweep)
    finally:
        for process in reversed(started):
            process.terminate()
            process.wait()
    shell(sweep.partition(" --scheduler")[0] + " --out runs/here")
    on_the_cluster = outcomes("runs/pricing")
    assert on_the_cluster == outcomes("runs/here")
    assert len(on_the_cluster) == json.loads(Path("runs/pricing/summary.json").read_bytes())["planned"] > 0


def test_the_examples_of_optimistic(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"tp": tp}
    exec(block("docs/bounds.md", "python"), names)
    assert max(names["result"].risks) <= 0.47 and names["result"].deployments <= 8
    exec(block("docs/learners.md", "python").replace("horizon=1000", "horizon=10"), names)
    assert names["result"].final_risk < names["result"].risks[0]


def test_the_fragments_on_learners_and_the_evaluator():
    loss, space, (x, y), world = gaming_problem()
    names = {
        "tp": tp,
        "torch": torch,
        "loss": loss,
        "space": space,
        "x": x,
        "y": y,
        "z1": table(5),
        "z2": table(9),
    }
    names |= {"thetas": models(loss, 3), "feature_names": "abc"}
    names["collect"] = lambda theta: world.sample(theta, 256, rng(names["deployment"].id))
    build, report, nudge, helped = blocks("docs/response-learner.md", "python")
    loop, evaluate = block("docs/python.md", "python"), block("docs/evaluator.md", "python")
    for code in (build.replace("horizon=500", "horizon=3"), loop, report, evaluate, nudge, helped):
        exec(code, names)
    assert world.risk(names["theta"]) < world.risk(tp.get_theta(loss)) and names["report"].gamed
    assert names["risks"].shape == (2, 3) and (names["lower"] < names["upper"]).all()
    assert all(tp.PerformativeLoss(loss, names[own]())(x, y).shape == y.shape for own in ("Nudge", "Helped"))
    exec(block("docs/feedback.md", "python"), names)
    assert names["learner"].metrics()["risk/observed"] > 0


def test_the_learner_of_the_docs_is_short_and_runs_from_their_config(command):
    code = block("docs/experiments.md", "python")
    Path("averaged.py").write_text(code, encoding="utf-8")
    Path("sweep.toml").write_text(
        block("docs/experiments.md", "toml") + '[[learner]]\nname = "averaged:Averaged"'
    )
    assert len(code.splitlines()) < 30 and command("run", "sweep.toml", "--set", "tensorboard=false")[0] == 0
    risks = [run["final_risk"] for run in outcomes("runs/sweep").values() if run["learner"] == "averaged"]
    assert risks == pytest.approx([0] * 6, abs=0.05)  # the risk at the stable point


def test_every_test_that_the_paper_page_cites_exists():
    cited = re.findall(r"`(\w+/test_\w+\.py)::(\w+)`", PAGES["docs/paper.md"])
    assert len(cited) > 10
    for file, name in cited:
        assert f"def {name}(" in (ROOT / "tests" / file).read_text(encoding="utf-8")


@pytest.mark.parametrize("page", PAGES)
def test_links_scripts_and_targets_exist(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", PAGES[page]):
        text = ((ROOT / page).parent / path if path else ROOT / page).read_bytes().decode(errors="ignore")
        headings = re.findall(r"^#+ (.*)", text, re.MULTILINE)
        assert anchor in ["", *(re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings)]
    for path in re.findall(r"(?:experiments|configs)/[a-z_]+\.\w+", PAGES[page]):
        assert (ROOT / path).exists()
    for target in re.findall(r"(?:`|^)make ([a-z-]+)", PAGES[page], re.MULTILINE):
        assert f"\n{target}:" in (ROOT / "Makefile").read_text()
