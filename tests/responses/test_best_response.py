import pytest
import torch
from helpers import gaming_problem, mlp, rng, table
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

import torchperf as tp
from torchperf.environments import Strategic
from torchperf.evaluation import Predictor
from torchperf.responses import BestResponse
from torchperf.responses.stages.moving.solver import best_response

MOBILITY = torch.tensor([2.0, 0.0, 0.5])


@pytest.mark.parametrize(("wants", "sign"), [("low", -1), ("high", 1)])
def test_the_linear_response_has_its_closed_form(wants, sign):
    loss, (x, y) = tp.losses.Brier(nn.Linear(3, 1)), table(50)
    moved, labels = Strategic(loss, (x, y), MOBILITY, gamers=1, wants=wants).respond(tp.get_theta(loss))
    assert_close(moved, x + sign * y[:, None] * MOBILITY * loss.model.weight.detach())
    assert torch.equal(labels, y) and torch.equal(moved[:, 1], x[:, 1])


@given(st.integers(0, 10_000), st.sampled_from([nn.Tanh, nn.Softplus, nn.ReLU]), st.floats(0.1, 3))
def test_agents_solve_their_problem(seed, activation, strength):
    loss, (x, y) = tp.losses.Brier(mlp(3, 6, 1, activation=activation)), table(300, seed)
    theta = tp.Ball(4.0).project(torch.randn(31, generator=rng(seed)))
    model, b = tp.with_theta(loss, theta).model, strength * MOBILITY
    moved = Strategic(loss, (x, y), b).respond(theta)[0].clone().requires_grad_()
    cost = ((moved - x) ** 2 / b.clamp_min(1e-9)).sum(1) / 2
    assert (model(moved)[:, 0] + cost <= model(x)[:, 0] + 1e-5).all()
    if activation is not nn.ReLU:  # at a kink there is no first-order condition
        assert_close(moved, x - b * torch.autograd.grad(model(moved).sum(), moved)[0], atol=2e-3, rtol=0)


def test_a_convex_problem_matches_brute_force():
    loss, x = tp.losses.Brier(mlp(1, 5, 1)), torch.linspace(-2, 2, 9)[:, None]
    grid = torch.linspace(-6, 6, 12_001)[:, None]
    objective = loss.model(grid).T + (grid.T - x) ** 2 / (2 * 1.5)
    moved = Strategic(loss, (x, torch.ones(9)), 1.5).respond(tp.get_theta(loss))[0]
    assert_close(moved, grid[objective.argmin(1)], atol=3e-3, rtol=0)


@pytest.mark.long
@pytest.mark.parametrize("layers", [(), (nn.LayerNorm(3),)], ids=["tuned", "general"])
def test_gradcheck_in_the_model_the_rows_and_the_mobility(layers):
    loss = tp.losses.Brier(nn.Sequential(*layers, mlp(3, 4, 1))).double()
    predictor, theta = Predictor(loss), tp.get_theta(loss)
    inputs = (torch.stack([theta, 1.3 * theta]), table(4, dtype=torch.float64)[0], MOBILITY.double())

    def respond(thetas, x, mobility):
        return best_response(predictor.score(thetas), x.expand(2, -1, -1), mobility * (MOBILITY > 0))

    assert torch.autograd.gradcheck(respond, tuple(part.requires_grad_() for part in inputs), atol=1e-4)


def test_the_module_moves_only_its_features_by_label():
    loss, (x, y) = tp.losses.Brier(nn.Linear(3, 1)), table(20)
    response = BestResponse(features=[0], mobility=[[1.0, 1.0, 1.0], [3.0, 3.0, 3.0]])
    moved = response(x, y, Predictor(loss).score(tp.get_theta(loss)))
    assert_close(x[:, 0] - moved[:, 0], (1 + 2 * y) * loss.model.weight[0, 0])
    assert torch.equal(moved[:, 1:], x[:, 1:])


def test_samples_come_from_the_population_whose_mean_is_the_risk():
    loss, space, _, environment = gaming_problem()
    theta = tp.get_theta(loss)
    assert loss(*environment.sample(theta, 100_000, rng())).mean().item() == pytest.approx(
        environment.risk(theta), abs=3e-3
    )
    assert environment.risk(environment.optimum(space, restarts=1, steps=20)) < environment.risk(theta) - 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mobility": [1.0, 2.0]}, "mobility must be a number or have shape"),
        ({"mobility": -1.0}, "not negative"),
        ({"mobility": 1.0, "gamers": 2}, "no row of the population has that label"),
        ({"mobility": 1.0, "wants": "lower"}, "'low' or 'high'"),
    ],
)
def test_bad_environments(options, message):
    with pytest.raises(tp.InputError, match=message):
        Strategic(tp.losses.Brier(nn.Linear(3, 1)), table(5), **options)
