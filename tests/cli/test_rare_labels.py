"""A cutoff of 0.5 predicts a rare label for almost nobody, which must not pass in silence."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit

import torchperf as tp
from torchperf.core.networks import linear
from torchperf.tables.features.preprocessing import Preprocessing
from torchperf.tables.models.model import TableModel


def calibrated_on_rows(offset):
    generator = np.random.default_rng(0)
    rows = pd.DataFrame({"debt": generator.normal(size=2000)})
    rows["default"] = np.where(generator.random(2000) < expit(rows["debt"] + offset), "yes", "no")
    network = torch.nn.Sequential(linear(torch.ones(1, 1), torch.tensor([offset])))
    return TableModel(network, "tanh", Preprocessing.fit(rows, "default")[0]), rows


@pytest.mark.parametrize(("offset", "rare"), [(-4.0, "yes"), (4.0, "no"), (0.0, None)])
def test_predict_says_if_a_class_is_hardly_predicted(command, tmp_path, offset, rare):
    model, rows = calibrated_on_rows(offset)
    model.export(tmp_path / "model")
    rows.to_csv("rows.csv", index=False)
    rows[:3].to_csv("few.csv", index=False)
    status, out, notes = command("predict", "model", "rows.csv")
    assert status == 0 and "cutoff" not in out
    assert f"{rare!r} is predicted for 0 rows" in notes if rare else "--cutoff" not in notes
    for words in (["rows.csv", "--cutoff", "0.5"], ["few.csv"]):
        assert "--cutoff" not in command("predict", "model", *words)[2]


@pytest.mark.parametrize("stored", ["model", "model.onnx"])
@pytest.mark.parametrize(("options", "cutoff"), [({}, 0.03), ({"positive": "no", "wants": "high"}, 0.97)])
def test_stress_takes_a_stored_models_own_cutoff(tmp_path, stored, options, cutoff):
    model, rows = calibrated_on_rows(-4.0)
    (model := replace(model, cutoff=0.03)).export(path := tmp_path / stored)
    found, stated = (
        tp.stress(path, rows, moves={"debt": "-1"}, cutoff=own, **options) for own in (None, cutoff)
    )
    assert found.rejected == stated.rejected == (model.score(rows) > 0.03).sum() > 100
