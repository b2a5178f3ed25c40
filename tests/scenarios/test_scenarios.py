"""The field's scenarios against their closed forms, and its methods against the points they should reach."""

import math

import pytest
import torch
from helpers import gaming_problem, rng, table
from torch.testing import assert_close

import torchperf as tp
from torchperf import baselines
from torchperf.scenarios import builders, closed_form

PRICING, REGRESSION = closed_form.pricing(0, dimension=5), closed_form.regression(0, dimension=3)
DEMAND = PRICING.environment.sample(torch.zeros(5), 10**6, rng())[0].mean(0)
X, Y = REGRESSION.environment.sample(torch.zeros(3), 10**6, rng())
LEAST_SQUARES = torch.linalg.solve(X.T @ X, X.T @ Y)
CASES = {  # the scenario, its stable point and its optimum
    "linear": (closed_form.linear_mean(0.5, 1.0), -0.5, -0.25),
    "sqrt": (closed_form.sqrt_mean(1.0, 1.0), -1.0, -2 / 3),
    "mixture": (closed_form.mixture(), -5 / 7, -5 / 14),
    "cosine": (closed_form.cosine(start=1.0), 1.0, math.pi),
    "pricing": (PRICING, DEMAND / 1.5, DEMAND / 3),
    "regression": (REGRESSION, LEAST_SQUARES, REGRESSION.environment.optimum),
}
# Step sizes in proportion to the inverse curvature of each risk.
RATES = {"linear": 0.3, "sqrt": 0.3, "mixture": 0.8, "cosine": 1.0, "pricing": 0.15, "regression": 0.25}


def final(name, kind, horizon, rows=2000, **options):
    scenario = CASES[name][0]
    if kind in (baselines.PerfGD, baselines.TwoStage, tp.ShiftLearner):
        options["shifted"] = scenario.known.get("shifted", 0)
    learner = kind(scenario.loss, scenario.space, horizon=horizon, samples_per_step=rows, **options)
    return tp.run(learner, scenario.environment).theta


def assert_near(theta, point, tolerance):
    assert_close(theta, torch.as_tensor(point).expand_as(theta), atol=tolerance, rtol=0)


@pytest.mark.parametrize("name", CASES)
def test_the_closed_forms_describe_the_samples(name):
    scenario, stable, optimum = CASES[name]
    world, start, dpr = scenario.environment, tp.get_theta(scenario.loss), tp.DPR(scenario.loss)
    stable, optimum = (
        torch.as_tensor(point).expand_as(start).clone().requires_grad_() for point in (stable, optimum)
    )
    for theta in (start, optimum):
        sampled = dpr(theta[None], [world.sample(theta, 400_000, rng())]).item()
        assert sampled == pytest.approx(world.risk(theta), abs=0.03)
    assert world.optimal_risk(scenario.space) == pytest.approx(world.risk(optimum), abs=1e-4)
    decoupled = dpr(stable[None], [world.sample(stable, 400_000, rng())])
    assert_near(torch.autograd.grad(decoupled, stable)[0], 0.0, 0.02)
    assert_near(torch.autograd.grad(world.estimate_risk(optimum, 400_000, rng()), optimum)[0], 0.0, 0.02)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("kind", [baselines.RGD, baselines.LazyDeploy])
def test_gradient_retraining_reaches_the_stable_point(kind, name):
    options = {"growth": 0.3} if kind is baselines.LazyDeploy else {}
    assert_near(final(name, kind, 100, step_size=RATES[name], decay=10, **options), CASES[name][1], 0.06)


@pytest.mark.parametrize("name", CASES)
def test_refitting_reaches_the_stable_point(name):
    """A loss that is linear in θ has no minimiser inside the space, so there RRM needs its penalty."""
    if name in ("regression", "cosine"):
        theta = final(name, baselines.RRM, 8, 20_000, every=1, fit_steps=60)
    else:
        theta = final(
            name, baselines.RegularizedRRM, 16, 8000, every=1, fit_steps=25, penalty=0.5 / RATES[name]
        )
    assert_near(theta, CASES[name][1], 0.06)


def test_unregularised_refitting_of_a_linear_loss_jumps_between_the_ends():
    scenario = CASES["linear"][0]
    learner = baselines.RRM(
        scenario.loss, scenario.space, horizon=4, samples_per_step=500, every=1, fit_steps=80
    )
    assert [round(theta.item(), 2) for _, theta in tp.run(learner, scenario.environment).path] == [
        0.9,
        -1,
        1,
        -1,
    ]


@pytest.mark.parametrize("name", CASES)
def test_the_oracle_reaches_the_optimum(name):
    oracle = CASES[name][0].environment.estimate_risk
    theta = final(name, baselines.OracleGradient, 60, step_size=RATES[name], decay=10, oracle=oracle)
    assert_near(theta, CASES[name][2], 0.06)


@pytest.mark.parametrize("name", CASES)
def test_derivative_free_descent_reaches_the_optimum(name):
    rate = RATES[name] / (5 if name in ("pricing", "regression") else 2)
    theta = final(name, baselines.DFO, 300, 5000, step_size=rate, decay=10, perturbation=0.12)
    assert_near(theta, CASES[name][2], 0.12)


@pytest.mark.parametrize("name", [name for name in CASES if name != "cosine"])  # where it has no first step
def test_perfgd_reaches_the_optimum(name):
    theta = final(
        name, baselines.PerfGD, 60, 20_000, step_size=RATES[name] / 1.5, memory=5 if name == "sqrt" else 60
    )
    assert_near(theta, CASES[name][2], 0.12)


@pytest.mark.parametrize("name", [name for name in CASES if name != "sqrt"])  # which is no location family
def test_the_two_stage_method_reaches_the_optimum(name):
    assert_near(final(name, baselines.TwoStage, 31, explore=30, spread=0.5).abs(), abs(CASES[name][2]), 0.1)


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_the_shift_learner_reaches_the_optimum(name):
    assert_near(final(name, tp.ShiftLearner, 20).abs(), abs(CASES[name][2]), 0.1)


@pytest.mark.parametrize(
    ("kind", "options", "steps"),
    [
        (baselines.TwoStage, {"explore": 4}, (1, 1, 1, 1, 8)),
        (baselines.LazyDeploy, {"growth": 1}, (1, 2, 3, 4, 2)),
        (baselines.DFO, {}, (1,) * 12),
    ],
)
def test_every_row_that_a_method_draws_is_charged(kind, options, steps):
    scenario, drawn = CASES["linear"][0], []

    def sample(theta, n, generator):
        drawn.append(n)
        assert scenario.space.contains(theta)
        return scenario.environment.sample(theta, n, generator)

    learner = kind(scenario.loss, scenario.space, horizon=12, samples_per_step=10, **options)
    assert tp.run(learner, tp.environments.Sampler(sample)).steps == steps and drawn == [
        10 * n for n in steps
    ]


def test_perdomos_simulator_has_the_published_values(credit_path):
    scenario = builders.perdomo_credit("cpu")
    theta = tp.get_theta(scenario.loss)
    assert tp.DPR(scenario.loss)(theta[None], [scenario.known["base"]]).item() == pytest.approx(
        0.6099924, abs=1e-5
    )
    assert scenario.environment.risk(theta) == pytest.approx(0.7065257, abs=3e-3)


def test_rejected_rows_are_redrawn_as_often_as_their_score_says():
    loss, _, _, _ = gaming_problem()
    (x, y), theta = table(300), tp.get_theta(loss)
    world = tp.environments.ResampleIfRejected(
        loss,
        (
            x,
            y,
        ),
        [0, 2],
        delta=0.2,
    )
    drawn, labels = world.sample(theta, 100_000, rng())
    rows = (drawn[:, 1, None] == x[:, 1]).float().argmax(1)  # the column that stays tells who each is
    changed, chance = drawn[:, 0] != x[rows, 0], (loss.model(x)[:, 0].sigmoid() + 0.2).clamp_max(1)[rows]
    for group in (chance < 0.5, chance >= 0.5):
        assert changed[group].float().mean().item() == pytest.approx(chance[group].mean().item(), abs=0.01)
    assert torch.equal(labels, y[rows]) and torch.isin(drawn[:, 2], x[:, 2]).all()
    assert loss(drawn, labels).mean().item() == pytest.approx(world.risk(theta), abs=0.003)
    assert world.estimate_risk(theta, 20_000, rng()).item() == pytest.approx(world.risk(theta), abs=0.003)


def test_a_gradual_population_closes_the_same_share_of_the_gap_at_each_step():
    settled = tp.environments.Sampler(lambda theta, n, generator: theta.expand(n), risk=lambda theta: 7.0)
    world = tp.environments.Gradual(settled, (torch.zeros(5),), rate=0.25, samples_per_step=5000)
    for _ in range(2):
        (first,) = world.sample(torch.ones(1), 15_000, rng())
        (second,) = world.sample(-torch.ones(1), 5000, rng(1))
        means = [*first.view(3, -1).mean(1).tolist(), second.mean().item()]
        assert means == pytest.approx([0.25, 0.4375, 0.578, 0.75 * 0.578 - 0.25], abs=0.03)
        world.reset()
    assert world.risk(torch.ones(1)) == 7
