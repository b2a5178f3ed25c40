"""`ResponseLearner` among people who differ, keep to legal values, or do not game at all."""

import pytest
import torch
from helpers import advance, gaming_problem, rng, table
from torch import nn
from torch.testing import assert_close

import torchperf as tp
from torchperf.environments import Population
from torchperf.responses import BestResponse

SPACE, MOBILITY = tp.Ball(4.0), [2.0, 0.0, 1.0]


def learner_for(loss, history, **options):
    options = {"horizon": 30, "samples_per_step": 1500, "effort": 0.1} | options
    return tp.ResponseLearner(loss, SPACE, base=history, **options)


def linear(history, make=tp.losses.Brier):
    return tp.fit(make(nn.Linear(history[0].shape[1], 1)), SPACE, history, steps=80)


@pytest.mark.long
def test_it_finds_the_share_who_bother():
    loss = linear(history := table(4000, 1))
    learner = learner_for(loss, history)
    advance(learner, Population(loss, table(8000, 2), [3.0, 0, 1.5], idle=0.6), 2)
    report = learner.report()
    assert report.share == pytest.approx(0.4, abs=0.12) and report.fits
    assert {finding.name for finding in report.gamed} == {"feature 0", "feature 2"}
    assert_close(learner.response().mobility[0], torch.tensor([1.2, 0, 0.6]), atol=0.2, rtol=0)


@pytest.mark.long
def test_it_sees_the_pile_up_and_raises_the_bar_for_those_who_just_clear_the_cutoff():
    loss = linear(history := table(3000, 1))
    loss = tp.losses.Decision(loss.model)
    learner = learner_for(loss, history, effort=0.5)
    world = Population(loss, table(8000, 2), MOBILITY, cutoff=0)
    advance(learner, world)
    report, (moved, _) = learner.report(), world.respond(tp.get_theta(loss))
    share = (moved != world.population[0]).any(1).float().mean().item()
    assert report.habits.aim == "cutoff" and "just past the cutoff" in str(report)
    assert [report.share, report.pile_up] == pytest.approx([share, share], abs=0.06)
    advance(learner, world, 3)
    assert world.risk(learner.best()) < 0.7 * world.risk(tp.get_theta(loss))


@pytest.mark.long
def test_it_learns_that_counts_stay_whole_and_not_negative():
    def counts(n, seed):
        x, y = table(n, seed)
        return torch.cat([(2 * x[:, :1] + 2).round().clamp_min(0), x[:, 1:]], 1), y

    def legal(_, moved):
        return torch.cat([moved[..., :1].round().clamp_min(0), moved[..., 1:]], -1)

    loss = linear(history := counts(3000, 1))
    learner, world = learner_for(loss, history), Population(loss, counts(6000, 2), [4.0, 0, 1], legal=legal)
    advance(learner, world, 2)
    moved = learner.response()(*world.population, tp.evaluation.Predictor(loss).score(tp.get_theta(loss)))
    assert (moved[:, 0] == world.respond(tp.get_theta(loss))[0][:, 0]).float().mean() > 0.8
    assert torch.equal(moved, legal(None, moved))


def test_stated_ranges_and_directions_hold():
    (x, y), loss = table(200), tp.losses.Brier(nn.Linear(3, 1))
    score = tp.evaluation.Predictor(loss).score(torch.tensor([1.0, 1, -1, 0]))
    response = BestResponse(mobility=[1.0, 1, 1], ranges={0: (-0.5, None)}, rises=[1, 2])
    floor = x[:, 0].clamp_max(-0.5)  # nobody who starts outside a range is pushed into it
    expected = torch.stack([(x[:, 0] - 1).maximum(floor), x[:, 1], x[:, 2] + 1], 1)
    assert_close(response(x, y, score), expected, atol=1e-3, rtol=0)
    with pytest.raises(tp.InputError, match="low at most high"):
        BestResponse(ranges={0: (1, 0)})


class Resets(nn.Module):
    """Random and many-to-one: at random, half of the people cap their first feature."""

    def __init__(self, cap):
        super().__init__()
        self.cap = nn.Parameter(torch.tensor(cap))

    def forward(self, x, y, score):
        first = torch.where(torch.rand(len(x)) < 0.5, x[:, 0].minimum(self.cap), x[:, 0])
        return torch.cat([first[:, None], x[:, 1:]], 1)


def test_a_users_response_may_be_random_and_many_to_one():
    loss = linear(history := table(3000, 1))
    learner, (x, y) = learner_for(loss, history, response=Resets(0.5)), table(3000, 2)
    rows = Resets(-0.7)(x, y, None).detach(), y
    before = torch.get_rng_state()
    learner.tell(learner.ask(), rows)
    assert learner.response().cap.item() == pytest.approx(-0.7, abs=0.15)
    assert torch.equal(before, torch.get_rng_state())


def awkward(n, seed):
    """Counts with a code for "no record", a rare flag, and a column with outliers."""
    (x, y), (code, flag, wild) = table(n, seed, 5), torch.rand(3, n, generator=rng(seed + 1000))
    x[:, :2] = torch.where(code[:, None] < 0.07, -3.0, x[:, :2].round().clamp_min(0))
    x[:, 2], x[:, 3] = (flag < 0.02) * 7.0, torch.where(wild < 0.005, 30.0, x[:, 3])
    return x, y


@pytest.mark.long
@pytest.mark.parametrize("seed", range(3))
def test_where_nobody_games_it_names_nothing_and_does_no_harm(seed):
    network = nn.Sequential(nn.Linear(5, 8), nn.Tanh(), nn.Linear(8, 1))
    loss = tp.fit(tp.losses.Brier(network), SPACE, history := awkward(600, 10 * seed), steps=100)
    learner, unseen = learner_for(loss, history, effort=0.3), awkward(20_000, 99)
    for week in (1, 2, 3):
        learner.tell(learner.ask(), awkward(200, 10 * seed + week))
        assert "Nothing points to gaming" in str(learner.report()) and not learner.report().shifted
        assert tp.with_theta(loss, learner.ask().theta)(*unseen).mean() < loss(*unseen).mean() + 0.005


@pytest.mark.long
def test_with_no_evidence_of_a_response_the_next_model_is_the_fit_to_all_rows():
    history, batch = table(100, 1), table(400, 2)
    learner = learner_for(loss := linear(history), history, effort=1.0)
    learner.tell(learner.ask(), batch)
    rows = tuple(map(torch.cat, zip(history, batch, strict=True)))
    ours, ordinary = tp.with_theta(loss, learner.ask().theta), tp.fit(loss, SPACE, rows)
    assert ours(*rows).mean().item() == pytest.approx(ordinary(*rows).mean().item(), abs=1e-3)
    assert not learner.response().mobility.any()


def test_a_search_that_goes_wrong_is_not_handed_out(monkeypatch):
    loss, _, history, world = gaming_problem(mobility=(0.0, 0, 0), model=nn.Linear(3, 1))
    search = tp.optim.multistart.MultiStart.minimize

    def reversed_(*arguments):
        found = search(*arguments)
        found.theta.mul_(-3)
        return found

    monkeypatch.setattr(tp.optim.multistart.MultiStart, "minimize", reversed_)
    advance(learner := learner_for(loss, history), world)
    assert world.risk(learner.ask().theta) < world.risk(tp.get_theta(loss)) + 0.005


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::torchperf.errors.MisfitWarning")  # under a model at the very step
def test_a_flag_that_everyone_flips_at_once_is_found():
    """Whether it flips depends on a step in its mobility, which no slope shows."""

    def flagged(n, seed):
        x, y = table(n, seed)
        return torch.cat([(x[:, :1] > 0).float(), x[:, 1:]], 1), y

    def legal(_, moved):
        return torch.cat([moved[..., :1].round().clamp(0, 1), moved[..., 1:]], -1)

    loss = linear(history := flagged(2000, 1))
    learner, world = learner_for(loss, history), Population(loss, flagged(4000, 2), [0.6, 0, 1], legal=legal)
    advance(learner, world, 4)
    score, start = tp.evaluation.Predictor(loss).score(tp.get_theta(loss)), world.respond(tp.get_theta(loss))
    assert not start[0][:, 0].any()
    assert learner.response()(*world.population, score)[:, 0].mean() < 0.1


@pytest.mark.long
def test_a_rough_response_cannot_vouch_for_a_model_that_the_real_rows_find_far_worse():
    """It rejects everyone, unless they move six standard deviations, as only label 0 is thought to."""
    loss = linear(history := table(3000, 1))
    learner, world = learner_for(loss, history), Population(loss, table(6000, 2), [1.0, 0, 0], gamers=0)
    advance(learner, world)
    fitted, trap = learner.fitted(), tp.with_theta(loss, torch.tensor([6.0, 0, 0, 15]))
    assert world.risk(tp.get_theta(trap)) < world.risk(tp.get_theta(loss)) / 4
    for error, trusted in [(0.0, True), (0.8, False)]:
        fitted.state["error"] = error
        ours, deployed = (
            tp.PerformativeLoss(each, fitted)(*fitted.dataset[:]).mean() for each in (trap, loss)
        )
        assert (ours < deployed) == trusted
