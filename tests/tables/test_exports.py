"""ONNX and the standalone code give what `predict` gives."""

import io
import runpy
import sys

import numpy as np
import onnxruntime
import pandas as pd
import pytest
from helpers import FIXTURES
from population import aiming_at, untidy
from torch import nn

import torchperf as tp
from torchperf.tables.features.preprocessing import Preprocessing
from torchperf.tables.io.cells import NO, YES
from torchperf.tables.models.model import TableModel


class Residual(nn.Module):
    def __init__(self, features):
        super().__init__()
        self.inner, self.norm, self.head = (
            nn.Linear(features, features),
            nn.LayerNorm(features),
            nn.Linear(features, 2),
        )

    def forward(self, x):
        return self.head(self.norm(x + self.inner(x).relu()))


def strangers():
    rows = untidy(40, 1)
    rows.loc[:6, "region"] = ["Mars", None, " NORTH ", "sa\u0303o  paulo", "aab c", "northern", "A+B (C)"]
    rows.loc[:2, "insured"], rows.loc[:3, "debt"], rows.loc[:1, "savings"] = (
        ["TRUE", "0", "?"],
        [np.nan, -1, 0, 9e5],
        [np.nan, -3],
    )
    return rows


def served(path, rows):
    session = onnxruntime.InferenceSession(path)
    feed = {
        each.name: rows[each.name].fillna("").to_numpy(object)
        if "string" in each.type
        else rows[each.name].to_numpy(float)
        for each in session.get_inputs()
    }
    return dict(zip((each.name for each in session.get_outputs()), session.run(None, feed), strict=True))


@pytest.mark.parametrize(
    ("target", "options"),
    [("default", {"numbers": "steps", "cutoff": 0.3}), ("grade", {"activation": "gelu"}), ("lost", {})],
)
def test_every_export_predicts_alike(command, tmp_path, target, options):
    tp.Campaign.create("c", untidy(300), na=["-1"], **aiming_at(target) | options).export()
    (rows := strangers()).to_csv("rows.csv", index=False)
    printed = pd.read_csv(io.StringIO(command("predict", "c/export", "rows.csv")[1]))
    expected = printed.filter(like="prediction" if target == "lost" else "probability").squeeze(axis=1)
    assert command("campaign", "export", "c", "--out", "m.onnx")[0] == 0
    found, close = served("m.onnx", rows), {"rtol": 1e-5} if target == "lost" else {"atol": 1e-5, "rtol": 0}
    np.testing.assert_allclose(found.get("probability", found["prediction"]), expected, **close)
    assert target == "lost" or found["prediction"].tolist() == printed["prediction"].tolist()
    assert (
        str(tp.__path__[0]).encode() not in (content := (tmp_path / "m.onnx").read_bytes())
        and b".py" not in content
    )
    alone = runpy.run_path("c/export/model.py")["load"]()
    np.testing.assert_allclose(alone.score(rows.to_dict("records")), expected, **close)


@pytest.mark.parametrize("first", [("yes", "no"), ("ja", "nein"), ("yes", "-1")])
def test_the_exported_code_knows_every_word_for_yes_and_no(tmp_path, first):
    rules = Preprocessing.fit(pd.DataFrame({"insured": first * 50, "default": [0, 0, 1, 1] * 25}), "default")[
        0
    ]
    TableModel(nn.Sequential(nn.Linear(2, 1)), "tanh", rules).export(tmp_path)
    rows = pd.DataFrame({"insured": sorted(YES | NO)})
    alone = runpy.run_path(tmp_path / "model.py")["load"]()
    assert alone.encode(rows.to_dict("records")).equal(rules.encode(rows))


@pytest.mark.long
def test_a_stored_model_and_a_users_own_network_become_onnx(command):
    rows = pd.read_csv(FIXTURES / "run-1" / "scored.csv")
    assert command("export", FIXTURES / "run-1", "--out", "old.onnx")[0] == 0
    np.testing.assert_allclose(served("old.onnx", rows)["probability"], rows["score"], atol=1e-5)
    history, rows = (each.rename(columns={"debt": "probability"}) for each in (untidy(100), strangers()[:1]))
    campaign = tp.Campaign.create("c", history, model=Residual, **aiming_at("default"))
    found = served(campaign.export("own.onnx"), rows)
    np.testing.assert_allclose(found["probability_"], campaign.best().score(rows), atol=1e-5)


def test_without_the_extra_it_is_named(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnxscript", None)
    status, _, error = command("export", FIXTURES / "run-1", "--out", "m.onnx")
    assert status == 2 and "[onnx]" in error
