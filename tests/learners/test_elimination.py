import math
from itertools import pairwise

import pytest
import torch
from helpers import Function, advance, gaming_problem, grid, mlp

import torchperf as tp
from torchperf.environments import LocationFamily, PaperExample
from torchperf.scenarios.paper import PROBLEMS
from torchperf.scenarios.scenario import Scenario


def plane():
    """Two parameters, several minima, and a shift that moves the lowest."""
    loss = Function(lambda theta, z: (torch.cos(2 * theta).sum() + 2.5 + z) / 5, [0.0, 0.0])
    environment = LocationFamily(loss, (torch.linspace(-0.1, 0.1, 11),), torch.tensor([0.1, 0.05]))
    return Scenario(loss, tp.Box(-2, 2), environment, 10_000, 4, {"lipschitz": 0.2, "sensitivity": 0.4})


def learner_for(problem, **options):
    defaults = {
        "horizon": 10_000,
        "samples_per_step": 4,
        "sensitivity": problem.known["sensitivity"],
        "complexity": 1,
    }
    return tp.Elimination(
        problem.loss, problem.space, lipschitz=problem.known["lipschitz"], **defaults | options
    )


def test_phases_follow_the_printed_schedule_over_a_net_in_random_order():
    problem = PROBLEMS["figure-1"]()
    learner, deployed = learner_for(problem), {}
    while learner.phase < 4 and not learner.done:
        phase, deployment = learner.phase, learner.ask()
        if learner.elapsed + deployment.steps < 10_000:
            assert deployment.steps == math.ceil((2 + 3 * math.sqrt(math.log(10_000))) ** 2 * 4**phase / 4)
        deployed.setdefault(phase, []).append(deployment.theta)
        advance(learner, problem.environment)
    for phase in range(3):
        radius = 2.0**-phase * 16 / 1.6
        assert learner.net_radius(phase) == pytest.approx(radius)
        assert torch.cdist(grid(-5, 5, 1, 1001), torch.stack(deployed[phase])).amin(1).max() <= 1.01 * radius
    assert len({learner_for(problem, sensitivity=16, seed=seed).ask().theta.item() for seed in range(3)}) == 3


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "phases", "points"), [("figure-1", 6, 2001), ("rough", 7, 2001), ("plane", 4, 61)]
)
def test_the_optimum_survives_and_survivors_are_within_eight_tolerances(name, phases, points):
    problem = PROBLEMS.get(name, plane)()
    learner = learner_for(problem, horizon=10**6, confidence_scale=0.02, complexity=None)
    edge = problem.space.high.item()
    thetas = grid(-edge, edge, len(learner.best()), points)
    gaps = problem.environment.risks(thetas) - problem.environment.risks(thetas).min()
    before = learner.active(thetas)
    for phase in range(phases):
        while learner.phase == phase:
            advance(learner, problem.environment)
            active = learner.active(thetas)
            assert active[gaps.argmin()] and not (active & ~before).any()
            before = active
        assert gaps[before].max() <= 8 * learner.tolerance(phase)
    assert before.float().mean() < 0.9


@pytest.mark.long
def test_net_points_are_dropped_within_a_phase():
    problem = PROBLEMS["figure-3"]()
    learner, sizes = learner_for(problem, confidence_scale=0.02), []
    while learner.phase < 6 and not learner.done:
        advance(learner, problem.environment)
        sizes.append(learner.metrics()["elimination/net_size"])
    assert any(after < before - 1 for before, after in pairwise(sizes))


@pytest.mark.long
def test_too_few_rows_eliminate_nothing_wrongly():
    problem = PROBLEMS["figure-1"]()
    learner = learner_for(problem, horizon=10**6)
    while learner.phase < 4:
        deployment = learner.ask()
        learner.tell(deployment, (deployment.theta + 1.5 * (-1) ** deployment.id,))
    assert learner.active(grid(-5, 5, 1, 101)).all()


def test_without_sensitivity_it_trains_a_network_with_one_deployment_a_phase():
    loss, space, _, environment = gaming_problem(mobility=0.0)
    start = tp.losses.Brier(mlp(3, 4, 1))
    learner = tp.Elimination(start, space, horizon=60, samples_per_step=64, lipschitz=1, sensitivity=0)
    result = tp.run(learner, environment, optimal_risk=0)
    assert result.deployments == learner.phase + 1
    assert result.final_risk < environment.risk(tp.get_theta(loss)) + 0.01


def test_a_net_that_outgrows_the_horizon_is_refused_at_once():
    with pytest.raises(tp.InputError, match=r"too many for a horizon of 500 steps\. Use ResponseLearner"):
        tp.Elimination(
            tp.losses.Brier(mlp(10, 16, 1)),
            tp.Ball(4),
            horizon=500,
            samples_per_step=9,
            lipschitz=1,
            sensitivity=1,
        )


def test_a_later_net_that_outgrows_the_horizon_warns():
    loss = Function(lambda theta, z: 0 * theta.sum() + z, torch.zeros(4))
    options = {"horizon": 60, "samples_per_step": 10**4, "lipschitz": 1, "sensitivity": 0.45}
    learner = tp.Elimination(loss, tp.Ball(1), **options)
    with pytest.warns(tp.HorizonWarning, match="only that many are used"):
        while learner.phase < 2:
            learner.tell(learner.ask(), (torch.zeros(2),))


def test_an_unbounded_loss_is_refused():
    with pytest.raises(tp.InputError, match="needs a bounded loss"):
        learner_for(PROBLEMS["rough"](), loss_range=(0, math.inf))


def test_zooming_covers_the_space_and_settles_near_the_optimum():
    example = PaperExample()
    slope = example.lipschitz_in_theta + 1 / 16
    learner = tp.baselines.Zooming(
        example.loss, example.space, horizon=2000, samples_per_step=4, lipschitz=slope, confidence_scale=0.1
    )
    result = tp.run(learner, example)
    thetas = grid(-5, 5, 1, 201)
    lower, upper = learner.bounds(thetas)
    assert ((lower <= example.risks(thetas)) & (example.risks(thetas) <= upper)).all()
    assert result.final_risk < result.optimal_risk + 0.02 and result.regret < 100
