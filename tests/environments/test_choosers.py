"""People who choose among edits, and environments that hold some people out."""

import pytest
import torch
from helpers import mlp, rng, table
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

import torchperf as tp
from torchperf.environments import Choosers, HeldOut, Menu, Strategic
from torchperf.environments.moves import reach
from torchperf.evaluation import Predictor, Score


def stumps(x):
    """A model with no gradient."""
    return (x[:, 0] > 0) * 2.0 + (x[:, 2] > 0.5) * 1.0 - 1.5


@given(st.integers(0, 99), st.sampled_from([None, 0.0]), st.sampled_from(["low", "high"]))
def test_each_takes_the_option_that_brute_force_finds_best(seed, cutoff, wants):
    x, sign = table(12, seed)[0], 1 if wants == "low" else -1
    menu = Menu.of_quantiles(x, [0, 2], 0.7, rng(seed), options=5)
    for person, (row, chosen) in enumerate(zip(x, menu.chosen(stumps, x, cutoff, wants), strict=True)):
        options = row.repeat(6, 1)
        options[:, [0, 2]] = menu.values[person]
        gains = -sign * stumps(options) if cutoff is None else (sign * stumps(options) <= 0).float()
        assert torch.equal(chosen, options[(gains - menu.costs[person]).argmax()])
        assert torch.equal(options[0], row) and menu.costs[person, 0] == 0


def test_a_menu_offers_only_values_that_the_column_has():
    x = (3 * table(300)[0]).round()
    menu = Menu.of_quantiles(x, [1], torch.full((300,), torch.inf), rng())
    assert torch.isin(menu.values, x[:, 1]).all() and len(menu.values.unique()) > 9
    assert torch.equal(menu.chosen(lambda rows: rows[:, 1], x), x)


def test_tricks_are_tried_in_order_by_the_willing_who_are_rejected():
    income_debt_use = torch.tensor([[100.0, 1, 1], [50, 1, 1], [10, 1, 1], [200, 1, 1], [100, 1, 1]])
    tricks = [{0: (1.5, 1.5), 1: (1 / 1.5, 1 / 1.5)}, {2: (0.2, 0.2)}]
    menu = Menu.of_tricks(income_debt_use, tricks, torch.tensor([True, True, True, True, False]), rng())
    chosen = menu.chosen(lambda x: 20 + 100 * x[:, 2] - x[:, 0], income_debt_use, cutoff=0.0)
    assert_close(
        chosen, torch.tensor([[150, 1 / 1.5, 1], [50, 1, 0.2], [10, 1, 1], [200, 1, 1], [100, 1, 1]])
    )


def test_the_best_model_for_choosers_leans_less_on_what_they_edit():
    people, space = table(1500), tp.Ball(4.0)
    loss = tp.fit(tp.losses.Brier(nn.Linear(3, 1)), space, people, steps=60)
    world = Choosers(loss, people, Menu.of_quantiles(people[0], [0], 2.0 - 1.7 * people[1], rng()))
    start, best = tp.get_theta(loss), world.optimum(space, restarts=0, steps=40)
    assert world.risk(start) == pytest.approx(loss(*world.respond(start)).mean().item())
    assert world.risk(best) < world.risk(start) - 0.02 and best[0] < start[0] / 2
    with pytest.raises(tp.InputError, match="each of the 10 people"):
        Choosers(loss, table(10), Menu.of_quantiles(people[0], [0], 1.0, rng()))


def test_the_held_out_never_apply_and_they_alone_are_judged():
    (x, y), loss = table(100), tp.losses.Brier(mlp(3, 1))
    world, theta = HeldOut(Strategic(loss, (x, y), [1.0, 0, 0]), 30), tp.get_theta(loss)
    assert {*world.sample(theta, 2000, rng())[0][:, 1].tolist()} == {*x[30:, 1].tolist()}
    assert world.risk(theta) == pytest.approx(Strategic(loss, (x[:30], y[:30]), [1.0, 0, 0]).risk(theta))
    with pytest.raises(tp.InputError, match="from 1 to 99"):
        HeldOut(Strategic(loss, (x, y), 1.0), 100)


def test_people_reach_a_cutoff_behind_a_cliff():
    """Plain Newton steps jump back and forth across one."""
    score = Score.of_function(lambda x: (4 * x[:, 0]).tanh() + 0.01 * x[:, 0])
    origin = torch.tensor([[[0.4, 1.0], [0.8, 2.0], [1.2, 3.0]]])
    with torch.no_grad():
        x, cost = reach(score, origin, torch.ones(3, 2), 0.0)
    assert_close(x, origin * torch.tensor([0.0, 1.0]), atol=5e-3, rtol=0)
    assert_close(cost, origin[..., 0].square() / 2, atol=5e-3, rtol=0)


def test_a_search_under_a_decision_raises_a_bar_that_everyone_can_clear():
    y = torch.arange(400.0) % 2
    x = (y + 0.1 * torch.randn(400, generator=rng()))[:, None]
    loss = tp.with_theta(tp.losses.Decision(nn.Linear(1, 1)), torch.tensor([2.0, -1.0]))
    world = tp.environments.Population(loss, (x, y), 8.0, cutoff=0.0)
    world._traits = (
        world._traits[0],
        torch.full((400,), 0.25),
        world._traits[2],
    )  # all can go 2, and no further
    assert world.risk(tp.get_theta(loss)) == 0.5
    best = world.optimum(tp.Ball(8.0), restarts=0, steps=5)
    assert world.risk(best) < 0.01 and (Predictor(loss).score(best)(x) > 0).all()
