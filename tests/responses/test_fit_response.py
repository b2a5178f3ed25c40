"""`fit_response` and `PerformativeLoss`, as they are used in a training loop of one's own."""

import copy
import io
import json
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import FIXTURES, gaming_problem, mlp, rng, same, table
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader

import torchperf as tp
from torchperf.environments import Strategic
from torchperf.evaluation import Score
from torchperf.responses.risk.people import Response
from torchperf.responses.stages.chain import stages_of

SPACE, MOBILITY = tp.Ball(4.0), [2.0, 0.0, 1.0]


def fitted_to(model, z):
    return tp.fit(tp.losses.Brier(model), SPACE, z, steps=60)


def answering(loss, n, seed, mobility=MOBILITY):
    return Strategic(loss, table(n, seed), mobility, gamers=1).respond(tp.get_theta(loss))


def true_risk(loss):
    return loss(*answering(loss, 20_000, 99)).mean().item()


@pytest.fixture(scope="module")
def log():
    """A module, a function and a loss, of three shapes."""
    torch.manual_seed(0)
    entries = [(None, table(2000, 1))]
    for seed, model in enumerate([nn.Linear(3, 1), mlp(3, 5, 1), mlp(3, 6, 4, 1)], 2):
        loss = fitted_to(model, entries[-1][1])
        logged = {2: loss.model, 3: lambda x, model=loss.model: model(x)[:, 0], 4: loss}[seed]
        entries.append((logged, answering(loss, 1500, seed)))
    return entries


@pytest.fixture(scope="module")
def fitted(log):
    return tp.fit_response(log)


@pytest.fixture(scope="module")
def trained(log, fitted):
    """A fit to the history, and that network once it has been trained against the response."""
    torch.manual_seed(0)
    start = fitted_to(mlp(3, 8, 1), log[0][1])
    loss = copy.deepcopy(start).train()
    gamed, optimizer = tp.PerformativeLoss(loss, fitted), torch.optim.AdamW(loss.parameters(), 0.03)
    for _ in range(4):
        for batch in DataLoader(fitted.dataset, batch_size=256, shuffle=True):
            optimizer.zero_grad()
            gamed(*batch).mean().backward()
            optimizer.step()
    return start, gamed


def test_it_finds_who_games_from_models_of_any_shapes(fitted):
    report = fitted.report(["debt", "age", "cards"])
    assert [(finding.name, finding.label) for finding in report.gamed] == [("debt", 1), ("cards", 1)]
    assert_close(fitted.response.mobility, torch.tensor([[0.0, 0, 0], MOBILITY]), atol=0.15, rtol=0)


def test_the_dataset_holds_the_people_as_they_were_before_they_responded(fitted):
    x, y, _ = fitted.dataset.tensors
    assert len(x) + len(fitted.validation) == 6500 and abs(len(fitted.validation) - 1300) < 3
    assert_close(x[y == 1].mean(0), torch.full((3,), 0.5), atol=0.08, rtol=0)


def test_under_a_logged_model_its_own_people_give_their_real_rows(log, fitted):
    batch = fitted.dataset[-1100:]
    moved = tp.PerformativeLoss(log[-1][0], fitted, agent_steps=100).respond(*batch)
    misses = torch.cdist(moved, log[-1][1][0], compute_mode="donot_use_mm_for_euclid_dist").amin(1)
    assert misses.median() < 1e-3 and misses.quantile(0.9) < 0.05  # a search's agents stop just short of rest


def test_a_plain_loop_beats_retraining_and_knows_its_own_risk(log, trained):
    (_, gamed), truth = trained, true_risk(trained[1].loss)
    rows = tuple(map(torch.cat, zip(*(rows for _, rows in log), strict=True)))
    assert truth < min(true_risk(fitted_to(mlp(3, 8, 1), z)) for z in (rows, log[-1][1])) - 0.01
    estimate, lower, upper = gamed.estimate()
    assert lower < truth < upper < lower + 0.04 and estimate.item() == pytest.approx(truth, abs=0.01)
    assert gamed.loss.training


def test_two_models_are_compared_on_the_same_people(trained):
    start, gamed = trained
    difference, low, high = gamed.compare(start)
    assert low < true_risk(gamed.loss) - true_risk(start) < high < 0 and low < difference < high
    assert [float(part) for part in gamed.compare(gamed)] == pytest.approx([0, 0, 0], abs=1e-6)


def test_metrics_are_plain_numbers_that_agree_with_the_estimate(trained):
    metrics = json.loads(json.dumps(trained[1].metrics(), allow_nan=False))
    tags = ("risk/estimated", "risk/lower_bound", "risk/upper_bound")
    assert [metrics[tag] for tag in tags] == [float(part) for part in trained[1].estimate()]
    assert metrics["inverse_cost_label_1/feature_0"] == pytest.approx(2, abs=0.15)


def test_exploration_lowers_the_mean_in_proportion(fitted, trained):
    means = [
        tp.PerformativeLoss(trained[0], fitted, exploration=e)(*fitted.dataset[:]).mean() for e in (0, 1, 3)
    ]
    plain, hopeful, eager = (mean.item() for mean in means)
    assert plain == pytest.approx(true_risk(trained[0]), abs=0.015)
    assert 0 < plain - hopeful == pytest.approx((plain - eager) / 3, abs=5e-4)


def test_it_pickles_without_the_logged_models_and_its_state_is_whole(log, fitted, trained):
    stored, loaded = io.BytesIO(), tp.fit_response(log[:1])
    torch.save(fitted.state_dict(), stored)
    loaded.load_state_dict(torch.load(io.BytesIO(stored.getvalue()), weights_only=True))
    for other in (loaded, pickle.loads(pickle.dumps(fitted))):
        assert other.report() == fitted.report()
        assert same(
            *(tp.PerformativeLoss(trained[0], f, exploration=1)(*f.dataset[:99]) for f in (fitted, other))
        )


@pytest.mark.parametrize("version", [1, 2, 4, 5, 6])
def test_a_stored_fitted_response_opens(version):
    stored = torch.load(FIXTURES / f"fitted-{version}" / "pickled.pt", weights_only=False)
    loss = tp.with_theta(tp.losses.Brier(nn.Linear(3, 1)), torch.tensor([1.0, 1, 1, 0]))
    _, lower, upper = tp.PerformativeLoss(loss, stored).estimate()
    assert lower < true_risk(loss) < upper and stored.report().share > 0.3
    with pytest.raises(tp.InputError, match="format 9"):
        stored.load_state_dict(stored.state_dict() | {"_extra_state": {"format": 9}})


def test_those_who_moved_far_mostly_bear_no_mark_of_it_under_a_flat_model():
    """Column 0 is a count. If origins fell between its values, a model could learn who had moved."""

    def people(seed):
        x, y = table(2000, seed)
        return torch.cat([x[:, :1].relu().ceil(), x[:, 1:]], 1), y

    def steep(x):
        return 6 * (x[:, 0] + x[:, 1]).tanh() + 2 * x[:, 0]

    x, y = people(2)
    effort = torch.rand(len(y), generator=rng(0))
    moved = x - (y * (2 + 2 * effort))[:, None] * torch.tensor([1.0, 0, 0])
    with warnings.catch_warnings(action="ignore"):
        fitted = tp.fit_response([(None, people(1)), (steep, (moved, y))], tp.responses.BestResponse([0]))
    stages, own = stages_of(fitted.response), fitted.people.take(fitted.people.entry.nonzero()[:, 0])
    response, flat = Response(stages, stages.values()), Score.of_function(lambda x: 0 * x[..., 0])
    with torch.no_grad():
        again = response.rows(Score.of_function(lambda x: steep(x.flatten(0, -2))), own, None).likeliest[0]
        counts = response.rows(flat, own, None).likeliest[0, own.z[1] == 1, 0]
    assert_close(again, own.real[0], atol=1e-2, rtol=0)
    assert ((counts - counts.round()).abs() < 1e-3).float().mean() > 0.7


def test_held_out_people_are_no_copies_of_the_history_where_every_column_moves():
    torch.manual_seed(0)
    loss = fitted_to(mlp(3, 5, 1), history := table(300, 1))
    fitted = tp.fit_response([(None, history), (loss, answering(loss, 1000, 2, [2.0, 2.0, 2.0]))])
    x, y, person = fitted.validation[:]
    movers = x[(y == 1) & (fitted.people.entry[person] == 1)]
    assert (torch.cdist(movers.double(), history[0].double()).amin(1) < 1e-3).float().mean() < 0.1


def test_rows_follow_the_loss_to_another_dtype(fitted, trained):
    gamed = tp.PerformativeLoss(copy.deepcopy(trained[0]).double(), fitted, exploration=1)
    assert gamed(*fitted.dataset[:50]).dtype == gamed.estimate()[0].dtype == torch.float64


def test_where_nobody_games_the_loss_is_the_plain_one_on_all_rows():
    loss = fitted_to(nn.Linear(3, 1), history := table(500, 1))
    frame = pd.DataFrame(table(400, 2)[0].numpy(), columns=[*"abc"])
    fitted = tp.fit_response(
        [(None, history), (loss, (frame, table(400, 2)[1].numpy().astype(np.int64)))], validation=0
    )
    x, y, _ = batch = fitted.dataset[:]
    assert len(x) == 900 and not fitted.report().share
    assert_close(tp.PerformativeLoss(loss, fitted, exploration=1)(*batch), loss(x, y))


def test_arrays_are_read_as_float32_where_no_module_says_otherwise():
    model, (history, rows) = (
        nn.Linear(3, 1),
        ([part.double().numpy() for part in table(99, s)] for s in (1, 2)),
    )
    assert tp.fit_response([(None, history), (lambda x: model(x), rows)]).dataset[0][0].dtype == torch.float32


def test_a_log_needs_no_history(log):
    assert_close(tp.fit_response(log[1:]).response.mobility[1], torch.tensor(MOBILITY), atol=0.35, rtol=0)


@pytest.mark.long
def test_a_learner_goes_on_from_a_log_with_the_same_parts(log, trained):
    start, options = trained[0], {"horizon": 5, "samples_per_step": 500, "effort": 0.4}
    learner = tp.ResponseLearner(start, SPACE, base=log[0][1], log=log[1:], **options)
    assert len(learner.report().gamed) == 2 and torch.equal(learner.ask().theta, tp.get_theta(start))
    assert true_risk(tp.with_theta(start, learner.best())) < true_risk(trained[1].loss) + 0.01
    learner.tell(learner.ask(), answering(start, 500, 7))
    gamed = tp.PerformativeLoss(
        tp.with_theta(start, theta := learner.ask().theta), learner.fitted(), space=SPACE
    )
    assert_close(torch.stack(gamed.estimate()), torch.cat(learner.estimate(theta[None])), atol=1e-4, rtol=0)


X, Y = table(200, 5)
LINE = nn.Linear(3, 1)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ((LINE, (X[:, :2], Y)), "has rows of shapes"),
        ((LINE, (X, Y[:100])), "different numbers of rows"),
        ((LINE, (X, 0 * Y)), "only one class"),
        ((LINE, (X[:5], Y[:5])), "too few rows"),
        ((LINE, (X, 2 * Y)), "the label 2"),
        ((LINE, (X * torch.nan, Y)), "NaN"),
        ((nn.Linear(4, 1), (X, Y)), "cannot score its rows"),
        ((lambda x: x.sum(), (X, Y)), "cannot score its rows"),
        ((lambda x: np.full(len(x), np.nan), (X, Y)), "one finite score"),
        ((X, Y), r"must be \(model, rows\)"),
    ],
)
def test_a_bad_entry_is_named(entry, message):
    with pytest.raises(tp.InputError, match=f"Entry 1 of the log.*{message}"):
        tp.fit_response([(None, table(200)), entry])
    with pytest.raises(tp.InputError, match=f"Entry 0 of the log.*{message}"):
        tp.ResponseLearner(tp.losses.Brier(LINE), base=table(200), log=[entry], horizon=1, samples_per_step=1)


def test_a_plain_response_has_no_bounds_to_give():
    loss, response = tp.losses.Brier(LINE), tp.responses.BestResponse(mobility=MOBILITY)
    for attempt in (
        tp.PerformativeLoss(loss, response).estimate,
        lambda: tp.PerformativeLoss(loss, response, exploration=1),
    ):
        with pytest.raises(tp.InputError, match="fit_response"):
            attempt()


def test_the_callers_models_and_random_state_are_left_alone(log):
    model = copy.deepcopy(log[1][0]).train()
    before = copy.deepcopy(model.state_dict()), torch.get_rng_state()
    tp.fit_response([log[0], (model, log[1][1])], seed=int(torch.randint(9, (), generator=rng())))
    assert (
        same(before, (model.state_dict(), torch.get_rng_state()))
        and model.training
        and model.weight.grad is None
    )


@pytest.mark.parametrize("wants", ["low", "high"])
def test_equal_gaming_under_one_linear_model_is_estimated_alike_in_both_directions(wants):
    loss, _, history, _ = gaming_problem(model=nn.Linear(3, 1), rows=3000)
    world = tp.environments.Strategic(loss, table(3000, 5), [1.5, 0, 1], wants=wants)
    fitted = tp.fit_response([(None, history), (loss.model, world.respond(tp.get_theta(loss)))])
    _, lower, upper = tp.PerformativeLoss(loss, fitted).estimate()
    assert fitted.report().share > 0.9 and lower < world.risk(tp.get_theta(loss)) < upper < lower + 0.1


def test_a_value_that_many_share_need_not_be_moved_to_the_last_digit():
    """Under like models, people with a count of 0 end a hair apart, and not quite as any formula has it."""

    def rows(seed, shift):
        x, y = table(1000, seed)
        x[:, 0] = (x[:, 0] - 0.5).ceil().relu() - shift
        return x, y

    line = tp.with_theta(nn.Linear(3, 1), torch.tensor([1.0, 1, 1, 0]))
    log = [(copy.deepcopy(line), rows(seed, 1 + seed / 1000)) for seed in range(1, 5)]
    fitted = tp.fit_response([(None, rows(0, 0.0)), *log])
    assert fitted.report().fits and fitted.error < 0.2


def test_more_of_label_1_does_not_pass_for_a_wish_for_a_high_score():
    loss, _, history, _ = gaming_problem(model=nn.Linear(3, 1), rows=3000)
    x, y = table(6000, 5)
    is_kept = (y == 1) | (torch.arange(6000) < 3000)
    fitted = tp.fit_response([(None, history), (loss.model, (x[is_kept], y[is_kept]))])
    assert fitted.response.wants == "low" and not fitted.report().share


@pytest.mark.filterwarnings("ignore::torchperf.MisfitWarning")
def test_a_heap_is_sought_on_the_low_side_where_people_want_class_0():
    model, (x, y) = tp.with_theta(nn.Linear(3, 2), torch.eye(8)[3]), table(1500, 2)  # its score is column 0
    x[:, 0] = x[:, 0].where((x[:, 0] < 0) | (x[:, 0] > 0.5), -0.1 * x[:, 0])
    log = [(None, table(1500, 1)), (model, (x, y))]
    report = tp.fit_response(log, tp.responses.BestResponse([0], wants=0)).report()
    assert report.signs.show_gaming and report.pile_up > 0.1


@pytest.mark.filterwarnings("ignore::torchperf.MisfitWarning")  # of the response that is told otherwise
def test_by_default_it_finds_that_people_want_a_high_score():
    loss, space, history, _ = gaming_problem(model=nn.Linear(3, 1), rows=3000)
    world = tp.environments.Strategic(loss, table(3000, 5), [1.5, 0, 1], gamers=0, wants="high")
    log = [(None, history), (loss.model, world.respond(tp.get_theta(loss)))]
    fitted, loaded = tp.fit_response(log), tp.responses.BestResponse()
    assert fitted.report().fits and not fitted.report().effects
    assert float(tp.PerformativeLoss(loss, fitted).estimate()[0]) == pytest.approx(
        world.risk(tp.get_theta(loss)), abs=0.02
    )
    loaded.load_state_dict(fitted.response.state_dict())
    moved = loaded.move(*history, lambda x: loss.model(x)[:, 0])
    assert (loss.model(moved) - loss.model(history[0])).mean() > 0.5
    assert tp.fit_response(log, tp.responses.BestResponse(wants="low")).response.wants == "low"

    def learner():
        return tp.ResponseLearner(loss, space, base=history, horizon=2, samples_per_step=3000, effort=0.1)

    (told := learner()).tell(told.ask(), log[1][1])
    (resumed := learner()).load_state_dict(told.state_dict())
    assert resumed.response().wants == told.response().wants == 1
