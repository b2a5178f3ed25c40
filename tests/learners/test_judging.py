"""What the learner says of its models, and the simple remedy that it must not lose to."""

import math

import pytest
import torch
from helpers import advance, gaming_problem, mlp, rng, table
from torch import nn
from torch.testing import assert_close

import torchperf as tp
from torchperf.evaluation import DPR
from torchperf.optim.fitting import fit_ignoring


@pytest.fixture(scope="module")
def campaign():
    """A learner after 10,000 rows of new people, and its true risks."""
    torch.manual_seed(0)
    loss, space, history, _ = gaming_problem(model=nn.Linear(3, 1))
    world = tp.environments.Strategic(loss, table(100_000, 5), [2.0, 0, 1], gamers=1)
    learner = tp.ResponseLearner(loss, space, base=history, horizon=4, samples_per_step=2500, effort=0.4)
    advance(learner, world, 3)
    out = learner.ask().theta
    advance(learner, world)
    return learner, out, world


@pytest.mark.long
def test_the_recommended_model_has_narrow_bounds_that_hold(campaign):
    learner, _, world = campaign
    estimate, lower, upper = map(float, learner.estimate((best := learner.best())[None]))
    assert lower < world.risk(best) < upper < lower + 0.03
    assert estimate == pytest.approx(world.risk(best), abs=0.01)


@pytest.mark.long
def test_a_paired_difference_is_narrower_still(campaign):
    learner, out, world = campaign
    difference, lower, upper, changed = learner.compare(best := learner.best())
    assert lower < world.risk(best) - world.risk(out) < upper < lower + 0.01 and lower < difference < upper
    assert (
        changed < 0.05
        and learner.compare(out) == pytest.approx((0, 0, 0, 0), abs=1e-8)
        and learner.compare(-out).changed == 1
    )


@pytest.mark.long
def test_it_shows_that_retraining_would_do_worse(campaign):
    learner, _, world = campaign
    _, lower, upper, _ = learner.compare(best := learner.best(), retrained := learner.retrained())
    assert lower < world.risk(best) - world.risk(retrained) < upper


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::torchperf.TorchperfWarning")
def test_a_model_that_remembers_its_rows_is_judged_on_others():
    history, space = table(150, 1, features=12), tp.Ball(30.0)
    history = (
        history[0] * (torch.arange(12) < 1) + table(150, 2, 12)[0] * (torch.arange(12) > 0),
        history[1],
    )
    loss = tp.fit(tp.losses.Brier(mlp(12, 16, 1)), space, history, steps=150)
    x, y = table(3000, 3, features=12)
    fresh = (x * (torch.arange(12) < 1) + table(3000, 4, 12)[0] * (torch.arange(12) > 0), y)
    learner = tp.ResponseLearner(loss, space, base=history, horizon=9, samples_per_step=400, effort=0.02)
    learner.tell(first := learner.ask(), tuple(part[:400] for part in fresh))
    assert loss(*history).mean() < 0.05
    assert learner.estimate(first.theta[None])[0].item() == pytest.approx(
        loss(*fresh).mean().item(), abs=0.04
    )


def test_a_network_learns_to_ignore_columns():
    (x, y), loss = table(3000), tp.losses.Brier(mlp(3, 6, 1))
    ignored = torch.tensor([[False, False, False], [True, False, True]])
    thetas = fit_ignoring(DPR(loss), tp.Ball(4.0), tp.get_theta(loss), (x, y), ignored, 100, 256, rng())
    plain, blind = (tp.with_theta(loss, theta).model for theta in thetas)
    moved = x - torch.tensor([1.0, 0, 1])
    assert (blind(x) - blind(moved)).abs().mean() < 0.08 and (plain(x) - plain(moved)).abs().mean() > 1
    assert (blind(x)[:, 0].sigmoid() - x[:, 1].sigmoid()).abs().mean() < 0.03  # which is exact for one column


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::torchperf.MisfitWarning")
def test_against_people_of_whom_it_has_no_account_it_does_as_well_as_dropping_their_column():
    class Forgers:
        """Label 1 reports whatever extreme the model likes best."""

        def sample(self, theta, n, generator):
            x, y = table(n, int(torch.randint(999, (), generator=generator)) + 5)
            x[:, 0] = x[:, 0].where((y == 0) | (theta[0].abs() < 0.1), -2 * theta[0].sign())
            return x, y

    loss, space, history, _ = gaming_problem(model=nn.Linear(3, 1))
    learner = tp.ResponseLearner(loss, space, base=history, horizon=9, samples_per_step=1000, effort=0.6)
    advance(learner, Forgers())
    ours, dropped = (
        tp.with_theta(loss, theta)(*Forgers().sample(theta, 20_000, rng())).mean()
        for theta in (learner.ask().theta, torch.tensor([0.0, 1, 1, 0]))
    )
    assert ours < dropped + 0.01  # where the starting model has twice that loss


def test_where_nobody_games_a_decision_is_learned_as_a_calibrated_score():
    loss, history = tp.losses.Decision(nn.Linear(3, 1), false_negative=4), table(3000, 1)
    learner = tp.ResponseLearner(loss, tp.Ball(4.0), base=history, horizon=2, samples_per_step=1000)
    learner.tell(learner.ask(), table(1000, 2))
    assert_close(learner.best(), torch.tensor([1, 1, 1, math.log(4)]), atol=0.15, rtol=0)
    assert loss.temperature == 0.1


def test_plain_retraining_uses_the_outcomes_of_the_accepted_too():
    loss, space, history, world = gaming_problem(model=nn.Linear(3, 1), rows=300)
    learner = tp.ResponseLearner(
        loss, space, base=history, horizon=1, samples_per_step=6000, partial_labels=True, effort=0.5
    )
    x, y = world.sample((deployment := learner.ask()).theta, 6000, rng())
    is_known = (loss.model(x)[:, 0] < 0) | (torch.rand(len(y)) < 0.1)
    learner.tell(deployment, (x, y.where(is_known, torch.nan)))
    rows = torch.cat([history[0], x[is_known]]), torch.cat([history[1], y[is_known]])
    thetas = torch.stack([learner.retrained(), tp.get_theta(tp.fit(loss, space, rows)), deployment.theta])
    ours, refitted, first = tp.DPR(loss)(thetas, [rows])[0]
    assert ours - refitted < (first - refitted) / 4
