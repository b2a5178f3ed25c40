"""Each habit of a `Population` against its closed form for a linear model."""

import math

import pytest
import torch
from helpers import rng, table
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

import torchperf as tp
from torchperf.environments.units import OwnUnits

WEIGHTS, MOBILITY = torch.tensor([1.0, 0.5, -0.5]), torch.tensor([2.0, 0.0, 1.0])
THETA, (X, Y) = torch.cat([WEIGHTS, torch.zeros(1)]), table(4000)


def population(x=X, mobility=MOBILITY, **habits):
    return tp.environments.Population(tp.losses.Brier(nn.Linear(3, 1)), (x, Y), mobility, **habits)


def test_without_habits_people_best_respond():
    assert_close(population().respond(THETA)[0], X - MOBILITY * WEIGHTS, atol=2e-3, rtol=0)


def test_some_are_idle_and_the_rest_have_lognormal_effort():
    effort = (X - population(idle=0.3, dispersion=0.7).respond(THETA)[0])[:, 0] / 2
    logs = effort[effort > 0].log()
    assert [len(logs) / len(X), logs.mean(), logs.std()] == pytest.approx([0.7, 0, 0.7], abs=0.03)


@pytest.mark.parametrize(("wants", "sign"), [("low", 1), ("high", -1)])
def test_the_rejected_stop_just_past_the_cutoff_if_it_is_worth_it(wants, sign):
    moved = population(cutoff=0.3, wants=wants).respond(THETA)[0]
    moves, excess = (moved != X).any(1), sign * (X @ WEIGHTS - 0.3)
    assert_close(moved[moves] @ WEIGHTS, torch.full_like(excess[moves], 0.3 - 0.1 * sign), atol=1e-3, rtol=0)
    cost = (excess + 0.1) ** 2 / (2 * MOBILITY @ WEIGHTS**2)
    assert not moves[excess <= 0].any()
    assert moves.sum().item() == pytest.approx((1 - cost / 2).clamp_min(0)[excess > 0].sum().item(), rel=0.03)


def test_a_rumour_moves_everyone_alike():
    loss = tp.losses.Brier(nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 1)))
    heard = X[:50].clone().requires_grad_()
    direction = torch.autograd.grad(loss.model(heard).mean(), heard)[0].sum(0)
    moved = tp.environments.Population(loss, (X, Y), MOBILITY, rumour=heard).respond(tp.get_theta(loss))[0]
    assert_close(moved, X - MOBILITY * direction)


def test_the_rejected_switch_to_the_best_category():
    x = torch.cat([X[:, :1], nn.functional.one_hot(torch.arange(len(X)) % 2).float()], 1)
    moved = population(x, [1e-6, 0, 0], category=[1, 2]).respond(THETA)[0]
    assert_close(moved[:, 1:], torch.where((x @ WEIGHTS > 0)[:, None], torch.tensor([0.0, 1]), x[:, 1:]))


def test_improving_sheds_label_1_at_the_stated_rate():
    y = population(improving=[0]).respond(THETA)[1]
    assert (y <= Y).all() and y.sum() / Y.sum() == pytest.approx(math.exp(-0.3 * 2), abs=0.03)


def test_the_risk_is_that_of_the_rows_drawn():
    world = population(idle=0.5, dispersion=0.7, cutoff=0.0)
    loss = tp.with_theta(tp.losses.Brier(nn.Linear(3, 1)), THETA)
    assert world.risk(THETA) == pytest.approx(
        loss(*world.sample(THETA, 50_000, rng())).mean().item(), abs=0.004
    )


@given(st.integers(0, 10**6), st.floats(0.01, 5), st.booleans())
def test_people_keep_to_values_that_the_table_could_hold(seed, reach, log):
    generator = rng(seed)
    counts, flags, amounts = torch.rand(3, 200, generator=generator)
    values = torch.stack([(6 * counts).floor(), flags.round(), 90 * amounts], 1)
    shown = values.log1p() if log else values
    mean, scale = shown.mean(0), shown.std(0)
    x = (shown - mean) / scale
    legal = OwnUnits(x, mean.tolist(), scale.tolist(), [log] * 3)
    moved = legal(x, x + reach * torch.randn(x.shape, generator=generator).clamp(-1, 0.3)) * scale + mean
    moved = moved.expm1() if log else moved
    assert_close(moved[:, :2], moved[:, :2].round(), atol=1e-3, rtol=0)
    assert moved.min() > -1e-3 and moved[:, 1].max() < 1.001 and torch.equal(legal(x, x), x)


@pytest.mark.parametrize(
    ("habits", "message"),
    [({"idle": 2}, "share"), ({"dispersion": -1}, "dispersion"), ({"rumour": X, "cutoff": 0}, "no cutoff")],
)
def test_bad_habits(habits, message):
    with pytest.raises(tp.InputError, match=message):
        population(**habits)
