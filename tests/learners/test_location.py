import math

import pytest
import torch
from helpers import Function, advance, gaming_problem, grid, rng
from torch.testing import assert_close

import torchperf as tp
from torchperf.environments import LocationFamily, Sampler
from torchperf.evaluation import Predictor
from torchperf.learners.location.confidence import ShiftRegression

UNBOUNDED = (-math.inf, math.inf)
SHIFT = torch.tensor([[-1.0, 0.0], [0.0, -2.0]])


def pricing(mean=3.0, scale=0.5):
    """The loss −θ·z, with mean demand `mean` + SHIFT θ: the optimum is mean / (2, 4)."""
    loss = Function(lambda theta, z: -z @ theta, torch.zeros(2))

    def sample(theta, n, generator):
        return (mean + theta @ SHIFT + scale * torch.randn(n, 2, generator=generator),)

    return loss, Sampler(sample), sample(torch.zeros(2), 200, rng(99))


def learner_for(loss, base, **options):
    defaults = {
        "horizon": 3000,
        "samples_per_step": 8,
        "max_shift": 2.5,
        "loss_range": UNBOUNDED,
        "growth": 3,
    }
    return tp.LocationUCB(loss, options.pop("space", tp.Box(0, 3)), base=base, **defaults | options)


@pytest.mark.long
@pytest.mark.parametrize(("seed", "mean", "scale"), [(0, 3.0, 0.5), (1, 500.0, 30.0), (2, 3.0, 0.001)])
def test_the_true_shift_stays_in_a_shrinking_confidence_set(seed, mean, scale):
    loss, environment, base = pricing(mean, scale)
    learner = learner_for(loss, base, seed=seed, horizon=20_000)
    while not learner.done:
        advance(learner, environment)
        assert learner.plausible(SHIFT)
    assert not learner.plausible(SHIFT + 3 * scale)


@pytest.mark.long
def test_coverage_by_simulation_under_adaptive_deployments():
    """The bare regression, 300 times over, fed models that chase its own errors."""
    generator, misses = rng(), 0
    for _ in range(300):
        base = torch.randn(20, 2, generator=generator).double()
        gram, moment = torch.zeros(3, 3).double(), torch.zeros(3, 2).double()
        gram[0, 0], moment[0] = 20, base.sum(0)
        for _ in range(10):
            regression = ShiftRegression(base, gram, moment, 1.0, 2.0, 10, 1.0)
            theta = torch.linalg.svd(regression.shift - SHIFT).U[:, 0]
            regressor = torch.cat([torch.ones(1), theta])
            rows = theta @ SHIFT.double() + torch.randn(30, 2, generator=generator)
            gram, moment = gram + 30 * regressor.outer(regressor), moment + regressor.outer(rows.sum(0))
        misses += not regression.contains(SHIFT)
    assert misses <= 3  # the theorem allows 1 / T² of the runs


@pytest.mark.long
@pytest.mark.parametrize("collect", [False, True])
def test_it_finds_the_optimum_not_the_stable_point(collect):
    loss, environment, base = pricing()
    learner = learner_for(loss, None if collect else base)
    if collect:
        assert learner.ask().theta.tolist() == [0, 0] and learner.ask().steps == 54
    result = tp.run(learner, environment)
    assert_close(result.theta, torch.tensor([1.5, 0.75]), atol=0.05, rtol=0)
    assert_close(learner.shift(), SHIFT, atol=0.1, rtol=0)
    thetas = grid(0, 3, 2, 5)
    lower, upper = learner.bounds(thetas)
    risks = -((3 + thetas @ SHIFT) * thetas).sum(1)
    assert ((lower <= risks) & (risks <= upper)).all() and result.deployments < 30


def test_it_deploys_the_minimiser_of_the_lower_bound_on_a_dense_grid():
    loss = Function(lambda theta, z: torch.cos(3 * theta) + torch.sin(z), [0.0])
    environment = LocationFamily(loss, (0.3 * torch.randn(50, generator=rng()),), torch.tensor([0.7]))
    learner = learner_for(loss, environment.base, space=tp.Box(-3, 3), max_shift=1, confidence_scale=0.3)
    advance(learner, environment, 4)
    thetas = grid(-3, 3, 1, 301)
    centres, radii = learner._regression().ball(thetas)
    shifts = centres + radii * torch.linspace(-1, 1, 101)
    dense = torch.cos(3 * thetas[:, 0]) + torch.sin(environment.base[0] + shifts[..., None]).mean(-1).amin(1)
    assert dense[(thetas - learner.ask().theta).abs().argmin()] < dense.min() + 5e-3


@pytest.mark.long
def test_growth_sets_how_often_it_solves():
    loss, environment, base = pricing()
    assert tp.run(learner_for(loss, base, horizon=5, growth=1), environment).steps == (1,) * 5
    learner = learner_for(loss, base, growth=2)
    advance(learner, environment, 8)
    before = learner._regression()._precision.det()
    advance(learner, environment)
    assert 2 <= learner._regression()._precision.det() / before < 3


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::torchperf.errors.MisfitWarning")  # people do not all move alike
def test_a_feature_map_carries_it_to_a_network_and_labels_stay():
    loss, space, history, environment = gaming_problem(rows=300)
    predictor = Predictor(loss)

    def mean_gradient(thetas):
        with torch.enable_grad():
            x = history[0][:32].repeat(len(thetas), 1, 1).requires_grad_()
            return torch.autograd.grad(predictor.score(thetas)(x).sum(), x, create_graph=True)[0].mean(1)

    options = {"features": mean_gradient, "confidence_scale": 0.02, "horizon": 20, "samples_per_step": 200}
    result = tp.run(learner_for(loss, history, space=space, **options), environment, optimal_risk=0)
    assert result.final_risk < environment.risk(tp.get_theta(loss)) - 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [({"features": lambda thetas: thetas.sum()}, "features must map"), ({"growth": 0.5}, "at least 1")],
)
def test_bad_arguments(options, message):
    loss, _, base = pricing()
    with pytest.raises(tp.InputError, match=message):
        learner_for(loss, base, **options)


def test_environments_agree_with_the_closed_form():
    loss, theta = pricing()[0], torch.tensor([1.0, 2.0])
    family = LocationFamily(loss, (3 + torch.tensor([[1.0, -1.0], [-1.0, 1.0]]),), SHIFT)
    assert family.risk(theta) == pytest.approx(0)
    assert family.optimal_risk(tp.Box(0, 3)) == pytest.approx(-9 / 4 - 9 / 8, abs=1e-4)
    assert Sampler(family.sample, loss=loss).risk(theta) == pytest.approx(0, abs=0.03)
    with pytest.raises(tp.InputError, match=r"shape \(2, 2\)"):
        LocationFamily(loss, family.base, torch.ones(4))
    with pytest.raises(tp.InputError, match="sampling function returned"):
        Sampler(lambda theta, n, generator: [1.0] * n).sample(theta, 3, rng())
