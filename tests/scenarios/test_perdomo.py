"""The credit simulator of Perdomo et al. (2020), against values from an exact solver."""

import pandas as pd
import pytest
import torch
from torch import nn

import torchperf as tp


@pytest.fixture
def problem(credit_path):
    frame = pd.read_csv(credit_path, index_col=0).dropna()
    y = frame.pop("SeriousDlqin2yrs")
    keep = (y == 1) | ((y == 0).cumsum() <= 10_000)
    x = (frame - frame.mean()) / frame.std(ddof=0)
    z = (torch.tensor(x[keep].to_numpy()), torch.tensor(y[keep].to_numpy()))
    assert len(z[0]) == 18_357
    return tp.losses.Logistic(nn.Linear(10, 1).double(), l2=1 / 18_357), z


def minimise(loss, z):
    dpr, starts = tp.DPR(loss), tp.get_theta(loss)[None]
    for rate in (0.1, 1e-4):
        search = tp.Search(steps=400, rate=rate, rotate=True)
        result = search.descend(lambda thetas: dpr(thetas, [z])[0], tp.Ball(10.0), starts)
        starts = result.thetas
    return result


@pytest.mark.long
def test_reference_values(problem):
    loss, z = problem
    fitted = minimise(loss, z)
    assert fitted.value.item() == pytest.approx(0.6099924, abs=1e-7)
    for strength, objective in ((1, 0.6100027), (100, 0.7065257)):
        mobility = [strength * (column in (0, 5, 7)) for column in range(10)]
        environment = tp.environments.Strategic(loss, z, mobility)
        assert environment.risk(fitted.theta) == pytest.approx(objective, abs=1e-6)
    assert environment.metrics(fitted.theta)["accuracy/before_gaming"] == pytest.approx(0.719235, abs=1e-6)
    assert minimise(loss, environment.respond(fitted.theta)).value.item() == pytest.approx(
        0.6099924, abs=1e-7
    )
