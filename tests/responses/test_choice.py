"""`Choice`, and people who take time to hear of a model."""

import numpy as np
import pytest
import torch
from helpers import rng, table
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn.functional import one_hot
from torch.testing import assert_close

import torchperf as tp
from torchperf.environments import Choosers, Menu, Strategic
from torchperf.responses import BestResponse, Choice

SPACE = tp.Ball(4.0)
pytestmark = pytest.mark.filterwarnings("ignore::torchperf.MisfitWarning")  # a `Menu` is not our own account


class Trees:
    """As scikit-learn's are: arrays in and out, and a staircase in between."""

    def __init__(self, *weights):
        self.weights = np.array(weights)

    def decision_function(self, x):
        return np.floor(3 * np.asarray(x)) / 3 @ self.weights + 0.4

    def predict_proba(self, x):
        return 1 / (1 + np.exp(np.outer(self.decision_function(x), [1, -1])))


def people(n, seed):
    """Label 1 edits column 0 cheaply, and label 0 dearly."""
    x, y = table(n, seed)
    return (x, y), Menu.of_quantiles(x, [0], 5 - 3.5 * y, rng(seed))


def answering(trees, seed):
    (x, y), menu = people(1000, seed)
    return menu.chosen(lambda rows: torch.from_numpy(trees.decision_function(rows)), x), y


@pytest.fixture(scope="module")
def log():
    models = Trees(1, 1, 1), Trees(0.3, 1, 1), Trees(-0.5, 1, 1.2)
    logged = (
        models[0],
        models[1].decision_function,
        lambda x: torch.tensor(models[2].decision_function(x.numpy())),
    )
    return [(None, table(2000, 1)), *((logged[i], answering(models[i], 2 + i)) for i in range(3))]


@pytest.fixture(scope="module")
def fitted(log):
    return tp.fit_response(log)


@pytest.mark.long
def test_the_default_finds_choosers_in_the_logs_of_trees(log, fitted):
    report = fitted.report(["debt", "age", "cards"])
    assert {finding.name for finding in report.gamed} == {"debt"}
    assert fitted.response.mobility[1, 0] > 1.5 * fitted.response.mobility[0, 0]


def test_a_loop_on_those_logs_comes_near_to_knowing_the_response(log, fitted):
    loss = tp.fit(tp.losses.Brier(nn.Linear(3, 1)), SPACE, log[0][1], steps=60)
    world, gamed = Choosers(loss, *people(6000, 9)), tp.PerformativeLoss(loss, fitted)
    start, known = (world.risk(t) for t in (tp.get_theta(loss), world.optimum(SPACE, restarts=0, steps=40)))
    optimizer = torch.optim.Adam(loss.parameters(), 0.05)
    for rows in torch.randint(len(fitted.dataset), (50, 500), generator=rng()):
        optimizer.zero_grad()
        gamed(*fitted.dataset[rows]).mean().backward()
        optimizer.step()
    _, lower, upper = gamed.estimate()
    assert lower < (risk := world.risk(tp.get_theta(loss))) < upper and risk - known < (start - known) / 5


@pytest.mark.long
def test_a_named_choice_is_fitted_to_the_same_logs(log):
    report = tp.fit_response(log, Choice()).report(["debt", "age", "cards"])
    assert {finding.name for finding in report.gamed} == {"debt"}


def test_any_best_response_takes_on_the_state_of_that_fit(fitted):
    (other := BestResponse()).load_state_dict(fitted.response.state_dict())
    x, y = table(200, 7)
    assert other.habits == fitted.response.habits
    assert torch.equal(*(each(x, y, lambda rows: rows.sum(1)) for each in (other, fitted)))


@given(st.integers(0, 99), st.sampled_from(["low", "high"]))
def test_edits_are_legal_and_nobody_loses_by_one(seed, wants):
    numbers, y = table(60, seed)
    kinds = one_hot(torch.arange(60) % 3).float()
    x, weights = torch.cat([(2 * numbers).round(), kinds], 1), torch.randn(6, generator=rng(seed))
    choice = Choice([0, 1, 3, 4, 5], wants=wants, mobility=[5.0] * 6, rises=[0], ranges={1: (-1, 1)})
    moved = choice(x, y, lambda rows: rows @ weights).detach()
    assert ((moved - x) @ weights * (1 if wants == "low" else -1) <= 1e-6).all() and (moved != x).any()
    assert (moved[:, 0] >= x[:, 0]).all()
    assert (moved[:, 1].abs() <= x[:, 1].abs().clamp_min(1)).all() and torch.equal(moved[:, 2], x[:, 2])
    assert torch.equal(moved[:, 3:].sort(1).values, torch.tensor([0.0, 0, 1]).expand(60, 3))


def test_people_switch_to_the_category_that_pays():
    x = one_hot(torch.arange(300) % 3).float()
    moved = Choice(mobility=[20.0] * 3)(x, torch.zeros(300), lambda rows: -rows[:, 2])
    assert moved[:, 2].mean() > 0.99


def test_the_gradient_counts_those_who_change_their_minds():
    z, choice = table(8000), Choice(mobility=[[0.2, 0, 0], [1.0, 0, 0]])
    loss = tp.with_theta(tp.losses.Brier(nn.Linear(3, 1)), theta := torch.tensor([0.6, 1, 1, 0]))
    tp.PerformativeLoss(loss, choice)(*z).mean().backward()
    step = torch.tensor([0.15, 0, 0, 0])
    above, below = (
        tp.PerformativeLoss(tp.with_theta(loss, theta + s), choice)(*z).mean() for s in (step, -step)
    )
    assert loss.model.weight.grad[0, 0].item() == pytest.approx((above - below).item() / 0.3, rel=0.2)


@pytest.mark.parametrize("lag", [0.0, 0.7])
def test_it_finds_how_slowly_people_hear_of_a_model(lag):
    line, log = tp.losses.Brier(nn.Linear(3, 1)), [(None, table(3000, 1))]
    thetas = torch.tensor([[1.0, 1, 1, 0], [0.2, 1, 1.5, 0], [-0.6, 1, 0.3, 0], [0.5, 1, -0.5, 0]])
    for week, theta in enumerate(thetas):
        x, y = z = table(1500, 2 + week)
        for earlier in thetas[: week + 1]:
            heard = torch.rand(1500, 1, generator=rng(int(99 * earlier[0]) + 999 * (week + 1))) >= lag
            x = Strategic(line, z, [2.0, 0, 1]).respond(earlier)[0].where(heard, x)
        log.append((tp.with_theta(line, theta), (x, y)))
    fitted = tp.fit_response(log)
    assert fitted.report().habits.lag == pytest.approx(lag, abs=0.1)
    assert ("hear of the deployed model" in str(fitted.report())) == bool(lag)
    assert_close(fitted.response.mobility[1], torch.tensor([2.0, 0, 1]), atol=0.5, rtol=0)
    assert_close(fitted.dataset.tensors[0].mean(0), torch.zeros(3), atol=0.06, rtol=0)
