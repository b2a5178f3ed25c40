"""L_z worked out from the loss, and distances between models other than that of their weights."""

import pytest
import torch
from helpers import Function, Wrapped, advance, gaming_problem, grid, mlp, models, rng, table
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

import torchperf as tp
from torchperf.environments import PaperExample
from torchperf.optim.covers import cover

ACTIVATIONS = [
    nn.Tanh,
    nn.Sigmoid,
    nn.ReLU,
    nn.SiLU,
    nn.GELU,
    nn.Softplus,
    lambda: nn.LeakyReLU(3.0),
    lambda: nn.ELU(2.0),
]
LOSSES = [tp.losses.Brier, tp.losses.Logistic, tp.losses.Hinge, tp.losses.CrossEntropy]


def steepest(loss, theta, x, y):
    x = x.clone().requires_grad_()
    return torch.autograd.grad(tp.with_theta(loss, theta)(x, y).sum(), x)[0].norm(dim=1).max()


@given(st.sampled_from(LOSSES), st.sampled_from(ACTIVATIONS), st.booleans(), st.integers(0, 100))
def test_the_spectral_bound_is_above_every_gradient(kind, activation, squashed, seed):
    loss = kind(mlp(3, 1 + seed % 3, 2, 2 if kind is tp.losses.CrossEntropy else 1, activation=activation))
    loss, (x, y) = tp.losses.Bounded(loss) if squashed else loss, table(500, seed)
    bound, thetas = tp.DataLipschitz(loss), models(loss, 2, seed)
    assert bound.guaranteed
    assert all(
        steepest(loss, theta, 2 * x, y) <= own * 1.0001
        for theta, own in zip(thetas, bound(thetas), strict=True)
    )


def test_the_spectral_bound_has_its_closed_form_and_a_gradient():
    linear, theta = tp.losses.Brier(nn.Linear(3, 1)), torch.tensor([3.0, 0.0, 4.0, 0.0])
    assert tp.DataLipschitz(linear)(theta[None]).item() == pytest.approx(5 * 8 / 27)
    assert steepest(linear, theta, *table(5000)).item() == pytest.approx(5 * 8 / 27, rel=1e-3)
    loss = tp.losses.Logistic(mlp(3, 4, 1)).double()
    norms = [torch.linalg.matrix_norm(loss.model[index].weight, 2) for index in (0, 2)]
    assert_close(tp.DataLipschitz(loss)(tp.get_theta(loss)[None])[0], norms[0] * norms[1])
    assert torch.autograd.gradcheck(tp.DataLipschitz(loss), models(loss, 2).requires_grad_())


def test_other_losses_get_an_estimate_from_their_gradients():
    loss, z = Function(lambda theta, z: (theta * z).sum(1), [0.0, 0.0]), (torch.randn(9, 2, generator=rng()),)
    estimate = tp.DataLipschitz(loss, z)
    assert not estimate.guaranteed and estimate(torch.tensor([[3.0, 4.0], [0.0, 1.0]])).tolist() == [5, 1]
    bounds = tp.PerformativeBounds(loss, torch.ones(1, 2), [z], lipschitz=estimate, sensitivity=1)
    assert bounds.guarantee.kind == "estimated"
    for other in (loss, Wrapped(tp.losses.Brier(mlp(3, 1))), tp.losses.SquaredError(mlp(3, 1))):
        with pytest.raises(tp.InputError, match="pass rows as z"):
            tp.DataLipschitz(other)


def test_a_learner_works_out_the_lipschitz_constant():
    example = PaperExample()
    advance(
        learner := tp.Optimistic(example.loss, example.space, horizon=9, samples_per_step=8, sensitivity=2),
        example,
        2,
    )
    assert learner.metrics()["sensitivity/assumed_slope"] == pytest.approx(2 / 16)
    loss, space, _, environment = gaming_problem(model=nn.Linear(3, 1))
    options = {
        "horizon": 9,
        "samples_per_step": 500,
        "radii": "guaranteed",
        "complexity": 2,
        "sensitivity": 2,
    }
    advance(learner := tp.Optimistic(loss, space, **options), environment, 2)
    assert learner.guarantee.guaranteed and "spectral" in str(learner.guarantee)
    lower, upper = learner.bounds(thetas := 0.1 * models(loss, 4))
    risks = torch.tensor([environment.risk(theta) for theta in thetas])
    assert ((lower <= risks) & (risks <= upper)).all() and (upper - lower).min() < 0.9


def test_the_distances_match_the_loop_and_ignore_the_order_of_hidden_units():
    loss, (x, y) = tp.losses.Brier(mlp(3, 2, 1)).double(), table(20, dtype=torch.float64)
    thetas, response = 0.5 * models(loss, 3), tp.responses.BestResponse(mobility=[1.0, 0.0, 0.5])
    world = tp.environments.Strategic(loss, (x, y), [1.0, 0.0, 0.5])
    swapped = thetas[:1, [3, 4, 5, 0, 1, 2, 7, 6, 9, 8, 10]]
    for distance, rows in (
        (tp.OutputDistance(loss, x), lambda theta: tp.with_theta(loss, theta).model(x)),
        (tp.ResponseDistance(loss, (x, y), response), lambda theta: world.respond(theta)[0]),
    ):
        expected = [
            [(rows(a) - rows(b)).square().sum(1).mean().sqrt().item() for b in thetas] for a in thetas[:2]
        ]
        assert_close(distance(thetas[:2], thetas), thetas.new_tensor(expected))
        assert distance(thetas[:1], swapped) < 1e-7
        assert torch.autograd.gradcheck(
            distance, (thetas[:1], thetas[1:].clone().requires_grad_()), atol=1e-4
        )


def test_the_response_distance_gives_a_network_bounds_that_hold_and_say_something():
    loss, _, _, environment = gaming_problem()
    theta, response = tp.get_theta(loss), tp.responses.BestResponse(mobility=[2.0, 0.0, 1.0])
    distance = tp.ResponseDistance(loss, environment.population, response)
    constants = {"lipschitz": tp.DataLipschitz(loss), "sensitivity": 1, "distance": distance}
    bounds = tp.PerformativeBounds(loss, theta[None], [environment.respond(theta)], **constants)
    thetas = (theta + 0.02 * models(loss, 8)).requires_grad_()
    (lower, upper), risks = bounds(thetas), torch.tensor([environment.risk(each) for each in thetas])
    assert ((lower <= risks) & (risks <= upper)).all() and (upper - lower).median() < 0.4
    assert torch.autograd.grad(lower.sum(), thetas)[0].abs().sum() > 0


def doubled(deployed, thetas):
    return 2 * (deployed[:, None] - thetas).norm(dim=-1)


@pytest.mark.parametrize("kind", [tp.Optimistic, tp.Elimination, tp.baselines.Zooming])
def test_twice_the_distance_at_half_the_slope_gives_the_same_bounds(kind):
    example, line, zooming = PaperExample(), grid(-5, 5, 1, 41), kind is tp.baselines.Zooming

    def build(share, **options):
        slope = {"lipschitz": share / 4} if zooming else {"lipschitz": 1 / 16, "sensitivity": 4 * share}
        return kind(example.loss, example.space, horizon=99, samples_per_step=500, **slope, **options)

    advance(scaled := build(0.5, distance=doubled), example, 7)
    (plain := build(1)).load_state_dict(scaled.state_dict() | ({} if zooming else {"slope": (0.25, 0.0)}))
    assert_close(scaled.bounds(line), plain.bounds(line))
    with pytest.raises(tp.InputError, match="distance must map"):
        build(1, distance=lambda deployed, thetas: thetas)


def test_a_cover_is_one_in_its_own_distance():
    net = cover(tp.Box(-1, 1), 0.5, torch.zeros(2), rng(), distance=doubled)
    assert doubled(net, grid(-1, 1, 2, 31)).amin(0).max() <= 0.52


def test_optimistic_trains_a_predictor_in_the_distance_of_its_outputs():
    loss, space, history, environment = gaming_problem(model=nn.Linear(3, 1), gamers=1)
    learner = tp.Optimistic(
        loss, space, horizon=20, samples_per_step=200, distance=tp.OutputDistance(loss, history)
    )
    result = tp.run(learner, environment, optimal_risk=0)
    assert result.final_risk < 0.6 * result.risks[0]
    with pytest.raises(tp.InputError, match="cannot be compared on rows"):
        tp.OutputDistance(loss, torch.zeros(4, 7))
