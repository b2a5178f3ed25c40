"""The reference names all that is public, describes its parameters, and has examples that run."""

import doctest
import re
from importlib import import_module
from pathlib import Path

import griffe
import pytest
import torch
import yaml
from helpers import rng, table
from population import applicants

import torchperf as tp

ROOT = Path(__file__).parents[1]
DIRECTIVES = {
    path: yaml.safe_load(options) or {}
    for page in sorted(ROOT.glob("docs/reference/*.md"))
    for path, options in re.findall(r"^::: (\S+)\n(?: +options: (.*))?", page.read_text("utf-8"), re.M)
}
BY_NAME = {path.rpartition(".")[2]: path for path in DIRECTIVES}
SUBPACKAGES = ("baselines", "environments", "losses", "responses", "theory")


@pytest.fixture(scope="module")
def find():
    package = griffe.load("torchperf", search_paths=[ROOT], docstring_parser="google")
    return lambda path: package[path.removeprefix("torchperf.")]


def described(item, find, seen=()):
    """The words in its summary, backticks and tables, and in those of the entries that it refers to."""
    text = item.docstring.value if item.docstring else ""
    quoted = re.findall(r"`([^`]+)`", text)
    words = [text.partition("\n")[0], *quoted]
    for section in item.docstring.parsed if text else ():
        if section.kind.value in ("parameters", "attributes"):
            words += [each.name for each in section.value]
    names = set(re.findall(r"\w+", " ".join(words)))
    bases = [base.name for base in item.mro()] if item.is_class else []
    for name in {*quoted, *bases} & BY_NAME.keys() - {*seen}:
        if (other := find(BY_NAME[name])).kind == item.kind and not seen[1:]:
            names |= described(other, find, (*seen, name))
    return names


def test_every_public_name_is_in_the_reference():
    public = {f"torchperf.{name}" for name in tp.__all__ if name not in SUBPACKAGES}
    public |= {f"torchperf.{each}.{name}" for each in SUBPACKAGES for name in getattr(tp, each).__all__}
    assert not public - DIRECTIVES.keys()


def test_every_parameter_is_described(find):
    missing = []
    for path, options in DIRECTIVES.items():
        item = find(path)
        assert item.docstring, path
        members = [item.all_members[name] for name in options.get("members", ())]
        is_called = not item.is_module and options.get("merge_init_into_class", True)
        for each in [item, *members] if is_called else members:
            if not each.is_attribute:
                names = {parameter.name for parameter in each.parameters} - {"self", "cls"}
                missing += [f"{each.path}({name})" for name in names - described(each, find)]
    assert not missing


def documented(path):
    module, _, name = path.rpartition(".")
    return getattr(import_module(module), name)


@pytest.fixture
def names(tmp_path, monkeypatch):
    """What the examples take as given."""
    monkeypatch.chdir(tmp_path)
    history = table(500, seed=1)
    loss = tp.fit(tp.losses.Brier(torch.nn.Linear(3, 1)), tp.Ball(4.0), history, steps=30)
    world = tp.environments.Strategic(loss, table(2000, seed=2), [1.0, 0.0, 0.0])

    def collect(theta, n):
        return world.sample(theta, n, rng(n))

    applicants(400).to_csv("history.csv", index=False)
    applicants(200, 1).to_csv("week.csv", index=False)
    applicants(400, 2).assign(pd=lambda frame: frame["debt"] / 50_000).to_csv("logs.csv", index=False)
    given = {"tp": tp, "torch": torch, "loss": loss, "model": loss.model, "history": history}
    rows = collect(tp.get_theta(loss), 500)
    return given | {"x": history[0], "y": history[1], "rows": rows, "collect": collect}


@pytest.mark.parametrize(
    "path",
    [
        pytest.param(path, marks=pytest.mark.long if path == "torchperf.Campaign" else ())
        for path in DIRECTIVES
        if ">>>" in (documented(path).__doc__ or "")
    ],
)
def test_the_example_runs(path, names):
    for example in doctest.DocTestParser().get_examples(documented(path).__doc__):
        exec(example.source, names)
