import math

import pytest
import torch
from helpers import Function, advance, rng
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchperf as tp
from torchperf.learners.shift.gaussian_process import matern
from torchperf.learners.shift.model import ShiftModel, Sizes
from torchperf.scenarios import closed_form


@given(sizes=st.tuples(*[st.floats(-2, 1)] * 4), paired=st.booleans(), known=st.integers(1, 5))
def test_the_model_of_the_shift_is_one_gaussian_process_over_all_values(sizes, paired, known):
    points, means = (torch.randn(n, 2, generator=rng(n), dtype=torch.float64) for n in (known + 3, known))
    counts, units = 3.0 + torch.arange(known).double(), torch.tensor([0.2, 1.4]).double()
    model = ShiftModel(points[:known], means, counts, units if paired else None, Sizes(*sizes))

    (common, own, dense, curved), u = (math.exp(2 * size) for size in sizes), points - points[:known].mean(0)
    shared = 1e6 + dense * u @ u.T / 2 + curved * matern(torch.cdist(u, u) / 2**0.5)
    direct = (u * units).T * paired
    kernel = torch.block_diag(*(shared + own * column.outer(column) for column in direct))
    kernel = kernel + common * direct.flatten().outer(direct.flatten())
    seen = torch.arange(len(kernel)) % len(points) < known
    weights = torch.linalg.solve(
        kernel[seen][:, seen] + (1 / counts).repeat(2).diag(), kernel[seen][:, ~seen]
    ).T
    variance = (kernel[~seen][:, ~seen] - weights @ kernel[seen][:, ~seen]).diag()
    expected = tuple(part.view(2, 3).T for part in (weights @ means.T.flatten(), variance.sqrt()))
    assert_close(model.predict(points[known:]), expected, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize(("noise", "rows", "unit"), [(0.0, 5, 1.0), (0.05, 1, 1.0), (0.3, 100, 1e4)])
def test_no_noise_single_rows_and_large_units(noise, rows, unit):
    loss = Function(lambda theta, z: theta * z / unit, [0.9])
    world = tp.environments.Sampler(
        lambda theta, n, g: unit * (0.5 + theta + noise * torch.randn(n, generator=g))
    )
    result = tp.run(tp.ShiftLearner(loss, tp.Box(-1, 1), horizon=15, samples_per_step=rows), world)
    assert result.theta.item() == pytest.approx(-0.25, abs=0.1)


def test_a_part_that_cannot_shift_is_refused():
    learner = tp.ShiftLearner(
        Function(torch.mul, [0.5]), tp.Ball(1), horizon=5, samples_per_step=2, shifted=1
    )
    with pytest.raises(tp.InputError, match="Part 1 of a sample is what shifts"):
        learner.tell(learner.ask(), (torch.ones(2),))


def test_it_prices_100_goods_in_a_few_deployments():
    scenario = closed_form.pricing(0)
    learner = tp.ShiftLearner(scenario.loss, scenario.space, horizon=5, samples_per_step=200)
    result = tp.run(learner, scenario.environment)
    assert result.final_risk - result.optimal_risk < 0.002 * (result.risks[0] - result.optimal_risk)


def test_it_finds_cross_effects_that_its_simplest_model_lacks():
    shift = torch.tensor([[-1.5, 0.9, 0.0], [0.0, -1.0, 0.6], [0.7, 0.0, -2.0]])
    loss, space = closed_form.pricing(0, dimension=3).loss, tp.Box(0, 5)
    world = tp.environments.LocationFamily(loss, (3 + torch.randn(2000, 3, generator=rng()),), shift)
    result = tp.run(
        tp.ShiftLearner(loss, space, horizon=20, samples_per_step=500), world, optimal_risk=math.inf
    )
    lowest = world.risk(torch.linalg.solve(shift + shift.T, -world.base[0].mean(0)))
    assert result.final_risk - lowest < 0.003 * (result.risks[0] - lowest)


@pytest.mark.parametrize("build", [closed_form.linear_mean, closed_form.sqrt_mean, closed_form.cosine])
def test_its_bounds_hold_the_closed_form_and_close_in_on_it(build):
    scenario = build()
    learner, world = scenario.learner(tp.ShiftLearner), scenario.environment
    thetas, held = torch.linspace(float(scenario.space.low), float(scenario.space.high), 21)[:, None], []
    risks = torch.tensor([world.risk(theta) for theta in thetas])
    for _ in range(10):
        advance(learner, world)
        lower, upper = learner.bounds(thetas)
        held.append((lower <= risks) & (risks <= upper))
    lower, upper = learner.bounds(learner.best()[None])
    assert torch.stack(held).float().mean() >= 0.9 and upper - lower < 0.15
    assert learner.guarantee.kind == "estimated"


def test_its_bounds_widen_where_the_rows_spread_instead_of_shifting():
    loss = Function(lambda theta, z: (z - theta).square(), [1.0])
    world = tp.environments.Sampler(lambda theta, n, g: (0.5 + 2 * theta.abs()) * torch.randn(n, generator=g))
    learner = tp.ShiftLearner(loss, tp.Box(-1, 1), horizon=40, samples_per_step=300)
    with pytest.warns(tp.MisfitWarning):
        advance(learner, world, 5)
    lower, upper = learner.bounds(theta := learner.ask().theta[None])
    assert lower <= (0.5 + 2 * theta.abs()).square() + theta.square() <= upper


def test_the_first_move_is_shorter_where_a_shift_would_cost_more():
    def run(cost):
        loss = Function(lambda theta, z: (theta - 3).square() + cost * z.square(), [0.0])
        world = tp.environments.Sampler(lambda theta, n, g: 40 * theta + torch.randn(n, generator=g))
        advance(learner := tp.ShiftLearner(loss, tp.Box(-3, 3), horizon=12, samples_per_step=200), world)
        first = learner.ask().theta.item()
        advance(learner, world, 4)
        return first, learner.best().item()

    (free, _), (guarded, last) = run(0), run(5)
    assert 0 < guarded < free / 5 and last == pytest.approx(3 / (1 + 5 * 40**2), abs=0.003)
