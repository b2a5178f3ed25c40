"""Deployments that must be safe, are few, or have a price."""

import json
import warnings
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from helpers import LEARNERS, Function, advance, gaming_problem, outcomes
from hypothesis import given
from hypothesis import strategies as st
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchperf as tp
from torchperf.environments import LocationFamily, PaperExample
from torchperf.learners.pacing import Pacing
from torchperf.scenarios import datasets
from torchperf.scenarios.closed_form import cosine
from torchperf.scenarios.strategic import Gaming, Network, strategic_problem

OURS = ["response_learner", "optimistic", "elimination", "location_ucb", "shift_learner"]
PAPER = {"horizon": 150, "samples_per_step": 32, "lipschitz": 1 / 16, "sensitivity": 1.6}


def safely(learner, environment):
    """The true risks of a run in which every new model's upper bound keeps to the limit."""
    seen, risks = [], []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tp.SafetyWarning)
        while not learner.done:
            theta = learner.ask().theta
            if seen and learner.staying:
                assert any(torch.equal(theta, known) for known in seen)
            elif seen:
                assert learner.bounds(theta[None])[1] <= learner.max_risk
            seen.append(theta)
            risks.append(environment.risk(theta))
            advance(learner, environment)
    return risks


@pytest.mark.long
def test_optimistic_reaches_the_optimum_without_passing_the_limit():
    example = PaperExample()
    assert max(tp.run(tp.Optimistic(example.loss, example.space, **PAPER), example).risks) > 0.47
    learner = tp.Optimistic(example.loss, example.space, max_risk=0.47, **PAPER)
    assert max(safely(learner, example)) <= 0.47
    assert example.risk(learner.best()) < example.optimal_risk(example.space) + 0.015


@pytest.mark.long
def test_optimistic_crosses_a_ridge_that_is_worse_than_its_start_but_within_the_limit():
    loss = Function(lambda theta, z: 0.5 + 0.04 * theta.square() / (0.1 + theta.square()) + z, [0.0])
    world = LocationFamily(
        loss, (torch.linspace(-0.05, 0.05, 9),), lambda thetas: -0.2 * (thetas - 1.2).relu()
    )
    options = {"horizon": 200, "samples_per_step": 32, "lipschitz": 1, "sensitivity": 0.2}
    learner = tp.Optimistic(loss, tp.Box(0, 2), max_risk=0.6, **options)
    assert max(safely(learner, world)) <= 0.6 and world.risk(learner.best()) < 0.4


@pytest.mark.long
def test_shift_learner_reaches_the_optimum_without_passing_the_limit():
    scenario = cosine()
    learner = scenario.learner(
        tp.ShiftLearner, max_risk=(limit := scenario.environment.risk(tp.get_theta(scenario.loss)) + 0.1)
    )
    assert max(safely(learner, scenario.environment)) <= limit
    assert (
        scenario.environment.risk(learner.best()) < scenario.environment.optimal_risk(scenario.space) + 0.01
    )


@pytest.mark.long
def test_response_learner_feels_its_way_where_gaming_is_far_cheaper_than_its_prior():
    loss, space, history, environment = gaming_problem(mobility=(15.0, 10.0, 0.0), gamers=1)
    with torch.no_grad():
        loss.model[-1].weight.zero_(), loss.model[-1].bias.zero_()
    options = {"base": history, "horizon": 7, "samples_per_step": 1000, "effort": 0.3}
    advance(free := tp.ResponseLearner(loss, space, **options), environment)
    risk, (lower, upper) = environment.risk(free.ask().theta), free.bounds(free.ask().theta[None])
    assert risk > 0.3 and lower <= risk <= upper
    learner = tp.ResponseLearner(loss, space, max_risk=0.3, **options)
    assert max(safely(learner, environment)) <= 0.3 and environment.risk(learner.best()) < 0.225
    assert learner.guarantee.kind == "estimated"


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::torchperf.errors.SafetyWarning")
def test_the_first_move_from_a_flat_model_allows_for_one_label_gaming_alone(credit_path):
    data = datasets.credit()
    problem = strategic_problem(data.tensors(), data.movable_columns, Gaming(8, 1), Network(), 2)
    loss = tp.with_theta(problem.loss, tp.get_theta(problem.loss))
    with torch.no_grad():
        loss.model[-1].weight.zero_()
        loss.model[-1].bias.fill_(problem.known["base"][1].mean().logit())
    learner = replace(problem, loss=loss).learner(tp.ResponseLearner, seed=2, max_risk=0.268)
    while torch.equal(learner.ask().theta, tp.get_theta(loss)):
        advance(learner, problem.environment)
    assert problem.environment.risk(learner.ask().theta) <= 0.268


@pytest.mark.long
@pytest.mark.parametrize("name", ["response_learner", "optimistic", "shift_learner"])
def test_where_nothing_qualifies_it_stays_and_says_so_once(name, tmp_path):
    loss, space, history, environment = gaming_problem(rows=200)
    learner = LEARNERS[name](loss, space, base=history, horizon=4, samples_per_step=50, max_risk=0.001)
    with pytest.warns(tp.SafetyWarning, match="max_risk=0.001.*stays") as caught:
        result = tp.run(learner, environment, optimal_risk=0, logdir=tmp_path)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert result.switches == 0 and learner.staying and torch.equal(result.theta, tp.get_theta(loss))
    assert {event.value for event in EventAccumulator(str(tmp_path)).Reload().Scalars("safety/staying")} == {
        1
    }


@given(st.integers(1, 10**6), st.integers(1, 40))
def test_a_budget_of_deployments_always_fills_the_horizon(horizon, budget):
    elapsed = deployments = 0
    while elapsed < horizon:
        elapsed = elapsed + Pacing(horizon, budget, 0.0, elapsed, deployments).least_steps
        deployments = deployments + 1
    assert elapsed == horizon and deployments <= budget


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::torchperf.errors.SensitivityWarning")
@pytest.mark.parametrize("name", OURS)
@pytest.mark.parametrize("budget", [1, 3])
def test_a_learner_keeps_to_its_budget_and_ends_on_its_best_model(name, budget):
    loss, space, history, environment = gaming_problem(rows=100)
    learner = LEARNERS[name](
        loss, space, base=history, horizon=100, samples_per_step=8, max_deployments=budget
    )
    advance(learner, environment, budget - 1)
    assert torch.equal(learner.best(), learner.ask().theta)
    advance(learner, environment)
    assert learner.done


@pytest.mark.parametrize("name", ["response_learner", "optimistic", "location_ucb", "shift_learner"])
def test_a_switch_that_cannot_be_repaid_is_not_made(name):
    loss, space, history, environment = gaming_problem(rows=100)
    learner = LEARNERS[name](loss, space, base=history, horizon=5, samples_per_step=20, switch_cost=1000)
    assert tp.run(learner, environment, optimal_risk=0).switches == 0


@pytest.mark.long
def test_weighing_the_price_of_a_switch_lowers_the_regret_that_includes_it():
    example, options = PaperExample((-3, 1, 0.9, 3, 0.5), 0.5), PAPER | {"samples_per_step": 4}
    example.loss.theta.data.fill_(3.0)
    heedless = tp.run(tp.Optimistic(example.loss, example.space, **options), example, switch_cost=3)
    weighed = tp.run(tp.Optimistic(example.loss, example.space, switch_cost=3, **options), example)
    assert 0 < weighed.switches < heedless.switches and weighed.regret < heedless.regret


def test_the_regret_includes_each_switch_everywhere(tmp_path):
    example = PaperExample()
    free, priced = (
        tp.run(
            tp.baselines.RGD(example.loss, example.space, horizon=6, samples_per_step=4), example, **options
        )
        for options in ({}, {"switch_cost": 0.5, "logdir": tmp_path})
    )
    assert priced.regret_curve() - free.regret_curve() == pytest.approx([0, 0.5, 1, 1.5, 2, 2.5])
    logged = EventAccumulator(str(tmp_path)).Reload().Scalars("regret/cumulative")
    assert [event.value for event in logged] == pytest.approx(priced.regret_curve(), rel=1e-5)


@pytest.mark.long
def test_a_config_can_price_switches_and_have_a_constant_learned(command):
    Path("sweep.toml").write_text(
        'horizon = 4\ntensorboard = false\n[[scenario]]\nname = "paper"\nsweep = { switch_cost = [0, 50] }\n'
        '[[learner]]\nname = "rgd"\n'
        '[[learner]]\nname = "optimistic"\nsensitivity = "none"\nmax_deployments = 3\n'
    )
    assert command("run", "sweep.toml")[0] == 0 and command("report", "runs/sweep")[0] == 0
    runs = {
        (run["learner"], run["scenario_settings"]["switch_cost"]): run
        for run in outcomes("runs/sweep").values()
    }
    assert runs["rgd", 50]["regret"] - runs["rgd", 0]["regret"] == pytest.approx(150)
    assert runs["optimistic", 0]["deployments"] == 3 and runs["optimistic", 50]["regret"] < 50
    assert json.loads(Path("runs/sweep", runs["rgd", 50]["folder"], "result.json").read_text())[
        "switched"
    ] == [1, 2, 3]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_risk": "low"}, "max_risk must be a number"),
        ({"max_risk": float("nan")}, "max_risk must be a number"),
        ({"max_risk": -1}, "never below 0"),
        ({"max_deployments": 0}, "max_deployments must be a whole number"),
        ({"switch_cost": -1}, "switch_cost must be"),
        ({"lipschitz_in_theta": -1}, "lipschitz_in_theta must be"),
    ],
)
def test_bad_arguments(options, message):
    example = PaperExample()
    with pytest.raises(tp.InputError, match=message):
        tp.Optimistic(example.loss, example.space, **PAPER, **options)
