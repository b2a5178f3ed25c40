"""People who stop just past the cutoff, whose modelled flaws a search would exploit."""

import pytest
import torch
from helpers import rng, table
from torch import nn

import torchperf as tp
from torchperf.environments import Population
from torchperf.evaluation import DPR, Predictor, Score
from torchperf.optim.levels import Level
from torchperf.optim.multistart import MultiStart
from torchperf.responses import BestResponse
from torchperf.responses.fitting.problem import Problem
from torchperf.responses.fitting.setting import Setting
from torchperf.responses.logs.log import Log
from torchperf.responses.logs.reading import read_entries, timed
from torchperf.responses.stages.form import Traits
from torchperf.responses.stages.habits import Habits


def line(*weights, bias=0.0):
    loss = tp.losses.Decision(nn.Linear(len(weights), 1))
    return tp.with_theta(loss, torch.tensor([*weights, bias]))


@pytest.mark.parametrize("steepness", [1.0, 20.0])
@torch.no_grad()
def test_a_traced_person_stops_at_the_same_score_under_a_steeper_model(steepness):
    """One who went from 0.5 to −0.02 under the score x, where the response has people stop at −0.1."""
    response, (x, y) = BestResponse(mobility=[1.0]), (torch.tensor([[-0.02]]), torch.ones(1))
    response.habits, traits = Habits(step=1.0, threshold=-0.1), Traits.unanchored(x, y.long())
    old, new = (Score.of_function(lambda x, own=own: own * x[..., 0]) for own in (1.0, steepness))
    origin, traits = response.undo(old, (x, y), traits, response.values()[None], x + 0.52)
    moved = response.respond(new, (origin[None], y), traits, response.values()[None], None).x
    assert [origin.item(), steepness * moved.item()] == pytest.approx([0.5, -0.02], abs=1e-5)


@pytest.mark.parametrize("steepness", [0.001, 1.0, 20.0])
@pytest.mark.parametrize(("wants", "sign"), [("low", 1), ("high", -1)])
@torch.no_grad()
def test_a_flat_score_keeps_out_nobody_who_could_cross_a_steep_one(steepness, wants, sign):
    """At a mobility of 2, a move of 2 costs 1. The threshold may be out of reach, but the cutoff is not."""
    response, x = BestResponse(mobility=[2.0], wants=wants, cutoff=3.0), torch.tensor([[0.5], [1.9], [2.1]])
    response.habits = Habits(step=1.0, threshold=3 - sign * 0.1)
    moved = response.move(x, torch.ones(3), lambda rows: 3 + sign * steepness * rows[:, 0])
    assert (moved[:2] < 0).all() and moved[2] == x[2] and (x - moved).max() <= 2.001


@torch.no_grad()
def test_a_stored_response_keeps_its_cutoff():
    loss = tp.with_theta(tp.losses.Decision(nn.Linear(3, 1), threshold=0.5), torch.tensor([1.0, 1, 1, 0]))
    loaded = BestResponse()
    loaded.load_state_dict(
        tp.fit_response([(None, table(300, 1)), (loss, table(300, 2))]).response.state_dict()
    )
    assert loaded.cutoff == 0.5


@torch.no_grad()
def test_who_has_not_moved_would_stop_where_the_others_were_seen_to():
    loss = line(1.0, 1.0, 1.0)
    rows = Population(loss, table(3000, 2), [1.0, 0, 0], cutoff=0).respond(tp.get_theta(loss))
    fitted = tp.fit_response([(None, table(3000, 1)), (loss, rows)])
    (x, *rest), stricter = fitted.dataset[:2000], line(1.0, 1.0, 1.0, bias=1.0)
    moved = tp.PerformativeLoss(stricter, fitted).respond(x, *rest)
    scores = stricter.model(moved[(moved != x).any(1)])
    assert len(scores) > 200 and scores.median().item() == pytest.approx(-0.1, abs=0.01)


@pytest.mark.parametrize("steepness", [0.1, 5.0])
@torch.no_grad()
def test_the_threshold_is_found_on_any_scale_and_a_refit_starts_from_it(steepness):
    loss, (x, y) = line(*[steepness] * 3), table(300, 2)
    way = x.sum(1)
    x[:, 0] -= (way + 0.01) * ((way > 0) & (way < 2))
    fitted = tp.fit_response(log := [(None, table(600, 1)), (loss, (x, y))], trusted=True)
    habits = fitted.response.habits
    assert habits.aim == "cutoff" and fitted.state["error"] < 0.1
    assert habits.threshold / steepness == pytest.approx(-0.01, abs=0.01)
    problem = Problem(Setting(Log(timed(read_entries(log), 300), 0.0), fitted.response))
    start, _ = problem.priors.start(*problem.setting.priors["move"].starts[:1])
    assert problem.values(start[None])["move"][0, -1] == pytest.approx(habits.threshold)


@pytest.mark.parametrize(("overrun", "expected"), [(0.0, [0, 0, 0]), (1.0, [-torch.inf, -torch.inf, -1])])
def test_who_runs_past_the_end_of_one_column_is_trusted_only_to_stop_where_they_pile_up(overrun, expected):
    history, batch = table(1000, 1)[0].relu(), table(1000, 2)[0].relu()
    batch[:, 0] -= overrun * torch.rand(1000, generator=rng())
    batch[:, 2] = (batch[:, 2] - 3 * overrun).clamp_min(-overrun)
    history[:, 2] += overrun * torch.rand(1000, generator=rng(1))
    legal = BestResponse().stated(history).narrowed(history, [batch], torch.ones(3))
    assert legal.limits[0].tolist() == expected


@pytest.mark.parametrize("fall", [1, 7])
def test_a_count_that_reaches_new_levels_has_run_past_no_end(fall):
    history, batch = table(1000, 1)[0].relu(), table(1000, 2)[0].relu()
    history[:, 0], batch[:, 0] = torch.arange(1000) % 10, torch.arange(1000) % 10 - fall
    legal = BestResponse().stated(history).narrowed(history, [batch], torch.ones(3))
    assert legal.levels.tolist() == [list(range(-fall, 10))]
    assert legal.limits[0, 1:].tolist() == [0, 0]


def test_a_descent_is_not_thrown_away_for_ending_at_the_wrong_cutoff():
    loss, z = line(1.0, 0.0, 0.0), table(4000)
    dpr, theta = DPR(loss), tp.get_theta(loss)

    def risk(thetas, rows, steps):
        """Its gradient also pulls on the bias, as that of a surrogate does."""
        return dpr(thetas, [rows])[0] + 0.4 * (thetas[:, -1] - thetas[:, -1].detach())

    search = MultiStart(60, 0, 0.05, level=Level.of(loss, Predictor(loss), theta, z))
    found = search.minimize(risk, z, tp.Ball(4.0), theta[None], rng()).theta
    best = torch.special.ndtr(torch.tensor(-(3**0.5) / 2)).item()
    assert dpr(found[None], [z]).item() == pytest.approx(best, abs=0.025)


@pytest.mark.parametrize("idle", [0.7, 1.0])
def test_a_few_who_stop_at_the_cutoff_are_found_in_the_right_column(idle):
    log = [(None, table(2000, 1))]
    for seed, loss in enumerate([line(1.0, 1.0, 1.0), line(0.8, 1.1, 1.1)], 2):
        world = Population(loss, table(4000, seed), [1.0, 0, 0], cutoff=0, idle=idle)
        log.append((loss, world.respond(tp.get_theta(loss))))
    share = (log[-1][1][0] != world.population[0]).any(1).float().mean().item()
    fitted = tp.fit_response(log)
    report, mobility = fitted.report(), fitted.response.mobility[1]
    assert report.share == pytest.approx(share, rel=0.75)
    assert (report.habits and report.habits.aim) == ("cutoff" if share else None)
    assert mobility[0] >= 3 * mobility[1:].max()
