"""Broken exports, told from Python."""

import copy

import pytest
import torch
from helpers import rng, same, table
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchperf as tp
from torchperf.evaluation import Score
from torchperf.responses.logs.accidents import in_labels

pytestmark = pytest.mark.filterwarnings("ignore::torchperf.errors.MisfitWarning")
SPACE = tp.Ball(4.0)


def amounts(n, seed):
    x = torch.randn(n, 3, generator=rng(seed))
    return x, x.sum(1) / 2 + 0.3 * torch.randn(n, generator=rng(seed + 99))


def grades(n, seed):
    x, y = amounts(n, seed)
    return x, torch.bucketize(y, torch.tensor([-0.4, 0.4]))


def started(rows=table, **options):
    kinds = {table: tp.losses.Brier, amounts: tp.losses.SquaredError, grades: tp.losses.CrossEntropy}
    loss = tp.fit(
        kinds[rows](nn.Linear(3, 3 if rows is grades else 1)), SPACE, history := rows(1000, 1), steps=50
    )
    return tp.ResponseLearner(
        loss, SPACE, base=history, horizon=20, samples_per_step=300, effort=0.2, **options
    )


def column(x, values):
    return torch.cat([x[:, :1], values[:, None], x[:, 2:]], 1)


def wild(values):
    return torch.cat([values[:-1], values.new_tensor([999.0])])


@pytest.mark.parametrize(
    ("rows", "broken", "cause"),
    [
        (table, lambda x, y: (x, 0 * y), "every outcome is the same"),
        (table, lambda x, y: (x, 1 - y), "were swapped"),
        (table, lambda x, y: (x, y.roll(1)), "wrong rows"),
        (table, lambda x, y: (x, y * (torch.arange(len(y)) % 5 == 0)), "share has gone from"),
        (table, lambda x, y: (column(x, 0 * y), y), "feature 1 is the same in every row"),
        (table, lambda x, y: (column(x, 12 * x[:, 1]), y), "feature 1 varies .* other units"),
        (grades, lambda x, y: (x, (y + 1) % 3), "were swapped"),
        (amounts, lambda x, y: (x, wild(y)), "the outcome has a wild value"),
        (amounts, lambda x, y: (column(x, wild(x[:, 1])), y), "feature 1 has a wild value"),
        (amounts, lambda x, y: (column(x, x[:, 1].where(y < 1, 999)), y), "feature 1 has a wild value"),
        (amounts, lambda x, y: (column(x, x[:, 1].where(y < -1, 0)), y), "feature 1 is the same in 8.%"),
        (amounts, lambda x, y: (x[:20], 1000 * y[:20]), "the outcome has a wild value"),
        (amounts, lambda x, y: (x, y / 100), "other units"),
        (amounts, lambda x, y: (x, y + 32), "other units"),
        (amounts, lambda x, y: (x, -y), "were swapped"),
    ],
)
def test_an_accident_is_named_takes_its_time_and_changes_no_model(rows, broken, cause):
    out = (learner := started(rows)).ask()
    with pytest.warns(tp.AccidentWarning, match=cause):
        learner.tell(out, broken(*rows(300, 2)))
    assert learner.elapsed == 1 and learner.ask().id == 1 and learner.ask().theta.equal(out.theta)
    assert learner.trusted_rows == [None] and not learner.report().gamed and learner.metrics()


@pytest.mark.long
def test_confirmed_rows_are_learned_from_and_make_the_next_such_rows_usual():
    learner, twin = started(), started()
    with pytest.warns(tp.AccidentWarning):
        learner.tell(learner.ask(), (table(300, 2)[0], torch.zeros(300)))
    twin.load_state_dict(learner.state_dict())
    for each in (learner, twin):
        before = each.ask().theta
        each.confirm()
        each.tell(each.ask(), (table(300, 3)[0], torch.zeros(300)))
        assert each.accident is None and each.best()[-1] < before[-1] - 0.5
    assert same(learner.best(), twin.best())
    with pytest.raises(tp.InputError, match="nothing to confirm"):
        learner.confirm()


@pytest.mark.long
def test_a_sudden_change_that_could_be_real_is_followed_once_it_comes_again():
    def slump(seed):
        x, y = table(900, seed)
        return x, y.maximum(1.0 * (torch.arange(900) % 4 > 0))

    learner = started()
    with pytest.warns(tp.AccidentWarning, match="taken to be real"):
        learner.tell(learner.ask(), slump(2))
    for seed in (3, 4):
        learner.tell(learner.ask(), slump(seed))
    x, y = slump(9)
    assert ((x @ learner.best()[:3] + learner.best()[3]).sigmoid() - y).mean().abs() < 0.15


def test_people_who_pile_up_at_the_end_of_a_range_are_no_accident():
    learner, (x, y) = started(), table(300, 2)
    floor = table(1000, 1)[0][:, 1].min()
    learner.tell(learner.ask(), (column(x, x[:, 1].where(torch.arange(300) < 90, floor)), y))
    assert learner.accident is None


@pytest.mark.parametrize(("wants", "rewarded"), [("low", 0.0), ("high", 1.0)])
def test_a_flag_that_all_come_to_set_is_judged_by_what_people_were_found_to_want(wants, rewarded):
    def flagged(n, seed):
        x, y = table(n, seed)
        return column(x, 1.0 * (x[:, 1] > 0)), y

    loss = tp.fit(tp.losses.Brier(nn.Linear(3, 1)), SPACE, history := flagged(2000, 1), steps=100)
    learner = tp.ResponseLearner(loss, SPACE, base=history, horizon=20, samples_per_step=600, effort=0.2)
    first, second = (
        tp.environments.Strategic(loss, flagged(600, n), [1.0, 0, 0], wants=wants) for n in (2, 3)
    )
    learner.tell(out := learner.ask(), first.respond(out.theta))
    x, y = second.respond((out := learner.ask()).theta)
    twin = copy.deepcopy(learner)
    learner.tell(out, (column(x, 0 * y + rewarded), y))
    assert learner.accident is None
    with pytest.warns(tp.AccidentWarning, match="feature 1 is the same in every row"):
        twin.tell(out, (column(x, 0 * y + 1 - rewarded), y))


def test_a_sure_accident_stays_one_however_often_it_comes():
    learner = started()
    for seed in (2, 3):
        with pytest.warns(tp.AccidentWarning):
            learner.tell(learner.ask(), (table(300, seed)[0], 1 - table(300, seed)[1]))
    assert learner.trusted_rows == [None, None]


def test_unclipped_rows_that_are_not_those_of_the_tells_are_refused():
    learner, z = started(), table(300, 2)
    learner.watch_columns(["debt", "age", "cards"], unclipped=[z[0], z[0]])
    with pytest.raises(tp.InputError, match="unclipped must have the rows of each tell"):
        learner.tell(learner.ask(), z)
    assert not learner.trusted_rows


def test_late_outcomes_are_held_back_until_they_are_confirmed():
    learner, (x, y) = started(partial_labels=True), table(300, 2)
    learner.tell(learner.ask(), (x, y * torch.nan))
    with pytest.warns(tp.AccidentWarning, match="These outcomes"):
        learner.tell_outcomes(torch.arange(300), 1 - y)
    assert learner.trusted_rows[0][1].isnan().all()
    learner.confirm()
    assert learner.trusted_rows[0][1].equal(1 - y)


def test_one_odd_batch_that_passes_the_check_costs_earlier_people_little():
    learner, (x, y), unseen = started(amounts), amounts(600, 2), amounts(5000, 9)
    before = float(
        (dpr := tp.DPR(tp.losses.SquaredError(nn.Linear(3, 1))))(learner.ask().theta[None], [unseen])
    )
    learner.tell(learner.ask(), (x, 3 * y))
    assert dpr(learner.ask().theta[None], [unseen]) < 1.1 * before and learner.ask().steps == 1


@pytest.mark.parametrize(
    "broken", [lambda x, y: (x, y * (torch.arange(300) < 200)), lambda x, y: (x[:20], 0 * y[:20])]
)
def test_a_mild_accident_overturns_nothing_where_people_game(broken):
    def gaming(n, seed):
        return tp.environments.Strategic(loss, table(n, seed), [2.0, 0, 0], gamers=1)

    learner, loss = started(exploration=1.0), tp.losses.Brier(nn.Linear(3, 1))
    for seed in (2, 3):
        learner.tell(out := learner.ask(), gaming(300, seed).respond(out.theta))
    assert learner.report().gamed
    learner.tell(out := learner.ask(), broken(*gaming(300, 4).respond(out.theta)))
    unseen = gaming(4000, 9)
    worst = max(map(unseen.risk, (learner.ask().theta, learner.best())))
    assert not learner.accident and worst < unseen.risk(out.theta) + 0.01


@given(st.integers(2, 1000), st.floats(0, 4), st.floats(0, 1))
def test_no_gaming_is_taken_for_an_accident_in_the_labels(seed, far, others):
    x, y = table(300, seed)
    assert not any(
        each.is_sure
        for each in in_labels(
            (x - far * (others + (1 - others) * y[:, None]), y),
            [table(2000, 1)],
            Score.of_function(lambda x: x.sum(1)),
        )
    )
