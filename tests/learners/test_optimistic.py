import math

import pytest
import torch
from helpers import Function, advance, gaming_problem, grid, mlp, rng
from torch.testing import assert_close

import torchperf as tp
from torchperf.environments import LocationFamily, PaperExample, Sampler
from torchperf.learners.optimistic.kriging import Kriging
from torchperf.scenarios.paper import PROBLEMS

LINE = grid(-5, 5, 1, 401)


def learner_for(problem, **options):
    defaults = {"horizon": 600, "samples_per_step": 4, "sensitivity": problem.known["sensitivity"]}
    return tp.Optimistic(
        problem.loss, problem.space, lipschitz=problem.known["lipschitz"], **defaults | options
    )


@pytest.mark.long
@pytest.mark.parametrize("name", ["figure-1", "figure-3", "rough"])
def test_it_finds_the_optimum_with_the_risk_inside_its_bounds_throughout(name):
    problem = PROBLEMS[name]()
    learner, risks = learner_for(problem), problem.environment.risks(LINE)
    covered = []
    while not learner.done:
        lower, upper = learner.bounds(LINE)
        covered.append(bool(((lower <= risks) & (risks <= upper)).all()))
        assert learner.active(LINE)[risks.argmin()]
        advance(learner, problem.environment)
    assert covered.count(False) <= 1 and all(covered[5:])  # the nominal 95% is for each look
    assert problem.environment.risk(learner.best()) < risks.min() + 2e-3
    assert learner.active(LINE).float().mean() < 0.5


@pytest.mark.long
def test_two_dimensions_agree_with_a_dense_grid():
    problem = PROBLEMS["ackley-2"]()
    result = tp.run(learner_for(problem), problem.environment, optimal_risk=0)
    assert result.final_risk < problem.environment.risks(grid(-4, 4, 2, 161)).min() + 5e-3


def test_guaranteed_radii_deploy_the_minimiser_of_pr_lb_and_reuse_models():
    problem = PROBLEMS["figure-3"]()
    learner, seen = learner_for(problem, radii="guaranteed", complexity=0.1, samples_per_step=2000), []
    for _ in range(10):
        seen.append(learner.ask().theta.item())
        advance(learner, problem.environment)
        bounds, risks = learner._bounds(), problem.environment.risks(LINE)
        lower, upper = bounds(LINE)
        assert ((lower <= risks) & (risks <= upper)).all()
        assert bounds.lower(learner.ask().theta[None]) <= lower.min() + 2 * bounds.radii.max()
    assert len(set(seen)) < len(seen)


@pytest.mark.long
def test_a_dip_in_the_shift_far_from_the_data_is_found():
    example = PaperExample()
    noise = (torch.linspace(-1.5, 1.5, 31),)
    environment = LocationFamily(
        example.loss, noise, lambda thetas: -1.6 * (1.9 - (thetas - 2.6).abs()).relu()
    )
    learner = tp.Optimistic(
        example.loss, example.space, horizon=1000, samples_per_step=4, lipschitz=1 / 16, sensitivity=1.6
    )
    assert tp.run(learner, environment, optimal_risk=0).final_risk < environment.risks(LINE).min() + 0.01


@pytest.mark.long
def test_pricing_with_an_unbounded_loss_reaches_the_optimum_not_the_stable_point():
    loss = Function(lambda theta, z: -theta * z, [0.5])
    environment = Sampler(lambda theta, n, generator: 3 - theta + torch.randn(n, generator=generator))
    options = {"lipschitz": 4, "sensitivity": 1, "loss_range": (-math.inf, math.inf)}
    result = tp.run(
        tp.Optimistic(loss, tp.Box(0, 4), horizon=1000, samples_per_step=8, **options), environment
    )
    assert result.theta.item() == pytest.approx(1.5, abs=0.15)


@pytest.mark.long
def test_without_sensitivity_it_trains_a_network():
    loss, space, _, environment = gaming_problem(mobility=0.0)
    learner = tp.Optimistic(
        tp.losses.Brier(mlp(3, 4, 1)), space, horizon=12, samples_per_step=200, lipschitz=1, sensitivity=0
    )
    assert (
        tp.run(learner, environment, optimal_risk=0).final_risk < environment.risk(tp.get_theta(loss)) + 0.01
    )


@pytest.mark.long
@pytest.mark.parametrize("rows", [1, 4])
def test_noiseless_and_single_row_feedback(rows):
    problem = PROBLEMS["figure-3"]()
    environment = Sampler(lambda theta, n, generator: (0.5 * theta).expand(n), risk=problem.environment.risk)
    result = tp.run(learner_for(problem, horizon=30, samples_per_step=rows), environment)
    assert result.final_risk < problem.environment.risks(LINE).min() + 5e-3


def test_pooling_narrows_the_bounds_by_the_root_of_the_count():
    loss, deployed = Function(lambda theta, z: z + 0 * theta, [0.0]), torch.zeros(9, 1)
    options = {"lipschitz": 1, "sensitivity": 1, "radii": 0.3}
    lower, upper = tp.PerformativeBounds(loss, deployed, [(torch.ones(1),)] * 9, pooled=True, **options)(
        deployed[:1]
    )
    assert (lower.item(), upper.item()) == pytest.approx((0.9, 1.1))


def test_kriging_interpolates_and_without_a_slope_is_the_weighted_mean():
    deployed, variances = grid(-2, 2, 1, 9), torch.rand(9, generator=rng()) + 0.1
    risks, between = torch.sin(deployed), torch.tensor([[0.25], [1.3]])
    distances = torch.cdist(deployed, between)
    estimate, error = Kriging(deployed, risks[:, 0], 1e-8 * variances, 1.0, 4.0)(
        risks.expand(9, 2), distances
    )
    assert ((estimate - torch.sin(between[:, 0])).abs() < 3 * error).all() and error.max() < 0.02
    estimate, error = Kriging(deployed, risks[:, 0], variances, 0.0, 4.0)(risks.expand(9, 2), distances)
    assert_close(estimate[0], (risks[:, 0] / variances).sum() / (1 / variances).sum())
    assert_close(error[0], (1 / variances).sum().rsqrt())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"radii": "guaranteed"}, "go together"),
        ({"radii": "exact"}, "radii must be"),
        ({"sensitivity": -1}, "zero or more"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(tp.InputError, match=message):
        learner_for(PROBLEMS["rough"](), **options)


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_constants_of_the_benchmark_problems_are_true(name):
    problem = PROBLEMS[name]()
    thetas = problem.space.sample(40, tp.get_theta(problem.loss), rng())
    z = torch.cat([problem.environment.sample(theta, 5, rng())[0] for theta in thetas]).requires_grad_()
    for theta in thetas[:10]:
        losses = tp.with_theta(problem.loss, theta)(z)
        slopes = torch.autograd.grad(losses.sum(), z)[0].reshape(200, -1).norm(dim=1)
        assert losses.min() >= 0 and losses.max() <= 1 and slopes.max() <= problem.known["lipschitz"] + 1e-6
    moves = torch.pdist(z.detach()[::5].reshape(40, -1))  # the same noise under every model
    assert (moves <= problem.known["sensitivity"] * torch.pdist(thetas) + 1e-5).all()


@pytest.mark.long
def test_the_rows_kept_stop_growing_and_the_bounds_still_hold():
    problem = PROBLEMS["figure-3"]()
    learner = learner_for(problem, horizon=60, samples_per_step=500, max_rows=10_000)
    tp.run(learner, problem.environment)
    kept = [len(z[0]) for _, z in learner.state_dict()["points"]]
    assert 10_000 - len(kept) <= sum(kept) <= 10_000
    (lower, upper), risks = learner.bounds(LINE), problem.environment.risks(LINE)
    assert ((lower <= risks) & (risks <= upper)).all()
    assert problem.environment.risk(learner.best()) < risks.min() + 2e-3
