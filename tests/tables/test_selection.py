"""The first model."""

import re

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import mlp, rng, table

import torchperf as tp
from torchperf.evaluation import Predictor
from torchperf.optim.paths import regularisation_path
from torchperf.tables.features.policy import Policy
from torchperf.tables.features.preprocessing import Preprocessing
from torchperf.tables.models.quality import auc
from torchperf.tables.models.selection import Stated, choose


def chosen(frame, **stated):
    rules, _ = Preprocessing.fit(frame, "y")
    choice = choose((rules.encode(frame), rules.labels(frame)), rules, Stated(**stated), Policy(), 0)
    return choice, lambda rows: choice.network(rules.encode(rows)).detach().sigmoid()[:, 0].numpy()


def test_each_point_of_a_path_is_the_ridge_solution_on_its_own_rows():
    (x, y), loss = table(200), tp.losses.SquaredError(torch.nn.Linear(3, 1))
    used, design = (
        torch.stack([torch.arange(200) < 120, torch.ones(200, dtype=torch.bool)]),
        torch.cat([x, torch.ones(200, 1)], 1),
    )
    path = regularisation_path(tp.DPR(loss), tp.get_theta(loss), (x, y), used, [1.0, 0.1], None, rng())
    for decay, thetas in zip([1.0, 0.1], path, strict=True):
        for rows, theta in zip(used, thetas, strict=True):
            own, ridge = design[rows], decay * rows.sum() * torch.tensor([1.0, 1, 1, 0]).diag()
            torch.testing.assert_close(
                theta, torch.linalg.solve(own.T @ own + ridge, own.T @ y[rows]), atol=0.01, rtol=0
            )


@pytest.mark.long
def test_a_gap_that_tells_the_outcome_is_not_scored_as_the_median():
    generator, gap = np.random.default_rng(0), np.arange(60) % 3 == 0
    frame = pd.DataFrame(
        {
            "ratio": np.where(gap, np.nan, generator.normal(35, 8, 60)),
            "age": generator.normal(45, 9, 60),
            "y": gap,
        }
    )
    absent, typical = chosen(frame)[1](pd.DataFrame({"ratio": [None, 35], "age": 45}))
    assert absent > 0.95 and typical < 0.05


@pytest.mark.long
def test_a_ripple_gets_steps_and_the_held_out_figures_hold_on_new_rows():
    def rippled(seed):
        x = (generator := np.random.default_rng(seed)).uniform(-3, 3, (1500, 2))
        return pd.DataFrame(
            {"a": x[:, 0], "b": x[:, 1], "y": 2 * np.sin(3 * x).sum(1) > generator.logistic(size=1500)}
        )

    (choice, score), new = chosen(rippled(0)), rippled(1)
    ours, logistic, constant = (float(re.search(r"AUC (\S+)", note)[1]) for note in choice.notes[1:])
    assert choice.architecture.numbers == "steps" and ours > 0.82 > 0.62 > logistic and constant == 0.5
    assert auc(score(new), new["y"].to_numpy()) == pytest.approx(ours, abs=0.03)
    assert tp.get_theta(choice.network).norm() < choice.radius


def test_noise_gets_a_model_that_is_nearly_constant():
    frame = (
        pd.DataFrame(np.random.default_rng(0).normal(size=(200, 9)))
        .add_prefix("x")
        .assign(y=np.arange(200) % 2)
    )
    assert chosen(frame)[1](frame).std() < 0.05


def test_what_is_stated_is_kept():
    x, y = table(100)
    frame = pd.DataFrame(x.numpy()).add_prefix("x").assign(y=y.numpy())
    choice, _ = chosen(frame, hidden=(3,), activation="relu", radius=0.5)
    assert str(choice.network) == str(mlp(3, 3, 1, activation=torch.nn.ReLU))
    assert choice.radius == 0.5 and tp.get_theta(choice.network).norm() <= 0.5001
    assert chosen(frame, hidden=(), numbers="steps")[0].network[-1].in_features == 3 * 8


def test_nobody_moves_a_gap_or_its_indicator():
    x, y = table(600)
    x[:, 2] = gap = torch.arange(600) % 4 == 0
    x[gap, 0], loss = 0.0, tp.fit(tp.losses.Brier(mlp(3, 4, 1)), tp.Ball(4), (x, y), steps=50)
    mobility = torch.tensor([1.0, 1, 0]).where(~gap[:, None] | torch.tensor([False, True, True]), 0.0)
    world = tp.environments.Strategic(loss, (x, y), mobility)
    response = tp.responses.BestResponse(gaps={0: [2]})
    learner = tp.ResponseLearner(
        loss, tp.Ball(4), base=(x, y), response=response, horizon=2, samples_per_step=2000, effort=0.05
    )
    tp.run(learner, world, optimal_risk=0)
    assert learner.report().fits and {each.name for each in learner.report().findings} == {
        "feature 0",
        "feature 1",
    }
    moved = learner.response()(x, y, Predictor(loss).score(tp.get_theta(loss)))
    assert (moved != x).any(0).tolist() == [True, True, False] and torch.equal(moved[gap, 0], x[gap, 0])


def test_the_norm_grows_with_the_rows_from_what_the_history_supports():
    history, space = table(100), tp.Ball(4)
    loss = tp.fit(tp.losses.Brier(mlp(3, 4, 1)), tp.Ball(1), history, steps=50)
    learner = tp.ResponseLearner(
        loss, space, base=history, horizon=1, samples_per_step=1500, supported_norm=1
    )
    learner.tell(learner.ask(), table(1500, 1))
    assert float(learner.best().norm()) == pytest.approx(16**0.25, rel=0.01)
