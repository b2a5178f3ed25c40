"""Scores that change labels, or who comes."""

import pickle
import warnings
from importlib import import_module
from pathlib import Path

import pytest
import torch
from helpers import FIXTURES, advance, rng, table
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

import torchperf as tp
from torchperf.core.samples import concatenate
from torchperf.environments import Swayed
from torchperf.responses import BestResponse, Chain, Outcome, Participation

SPACE = tp.Ball(4.0)


def line(*theta, loss=tp.losses.Brier):
    return tp.with_theta(loss(nn.Linear(3, 1)), torch.tensor(theta))


def log_of(rows=2500, **effects):
    world = Swayed(line(1.0, 1, 1, 0), table(20_000, 2), **effects)
    models = [line(1.0, 1, 1, 0), line(0.5, 0, 1, 1), line(0.3, 1, 0, -1)]
    told = [(each, world.sample(tp.get_theta(each), rows, rng(k))) for k, each in enumerate(models)]
    return [(None, table(rows, 1)), *told], world


@pytest.mark.parametrize(
    ("effects", "share", "risk"),
    [  # Under a score of 0 each effect has half its size, and under one of 1.5 all of it.
        ({"treated": 0.8}, 0.5 * 0.6, 0.25),
        ({"fulfilling": 0.4}, 0.5 + 0.5 * 0.2, 0.25),
        ({"leaving": 1.0}, 0.5 / 0.75, 0.25),
    ],
)
def test_the_simulator_has_the_closed_form(effects, share, risk):
    x, y = torch.zeros(1000, 3), torch.arange(1000.0) % 2
    world, theta = Swayed(line(0.0, 0, 0, 0), (x, y), **effects), torch.zeros(4)
    assert world.metrics(theta)["shift/true_share_of_label_1"] == pytest.approx(share)
    assert world.sample(theta, 20_000, rng())[1].mean() == pytest.approx(share, abs=0.015)
    assert world.risk(theta) == pytest.approx(risk)


def test_class_shares_follow_the_accuracy_on_each():
    world = Swayed(line(0.0, 0, 0, 0), table(500), temperature=0.5)
    share = world.metrics(torch.tensor([0.0, 0, 0, 3]))["shift/true_share_of_label_1"]
    assert share == pytest.approx(float(torch.tensor([0.0, -2.0]).softmax(0)[1]))


@pytest.mark.parametrize(
    ("effects", "response"),
    [
        ({"treated": 0.7}, Outcome()),
        ({"fulfilling": 0.5}, Outcome(personal=False)),
        ({"leaving": 0.8}, Participation()),
        ({"treated": 0.7, "leaving": 0.8}, Chain(Participation(), Outcome())),
    ],
)
def test_the_risk_of_a_model_that_was_never_out(effects, response):
    log, world = log_of(**effects)
    fitted, loss = tp.fit_response(log, response), line(0.6, 0.6, 0.6, 0.8)
    estimate, lower, upper = tp.PerformativeLoss(loss, fitted).estimate()
    truth, unswayed = world.risk(tp.get_theta(loss)), loss(*world.population).mean().item()
    assert lower < truth < upper and abs(estimate - truth) < min(0.015, abs(unswayed - truth))
    (_, then, now), report = fitted.report().effects[-1], fitted.report()
    assert not report.gamed and then == pytest.approx(0.5, abs=0.04)
    assert now == pytest.approx(
        world.metrics(tp.get_theta(log[-1][0]))["shift/true_share_of_label_1"], abs=0.03
    )


def test_gaming_and_help_together():
    log, world = log_of(treated=0.7, mobility=[1.0, 0, 0])
    fitted, loss = tp.fit_response(log, Chain(BestResponse(), Outcome())), line(0.6, 0.6, 0.6, 0.8)
    assert {finding.name for finding in fitted.report().gamed} == {"feature 0"}
    assert tp.PerformativeLoss(loss, fitted).estimate()[0] == pytest.approx(
        world.risk(tp.get_theta(loss)), abs=0.025
    )


def test_a_group_that_leaves_is_reported():
    def people(seed, model=None):
        x, y = table(4000, seed)
        x[:, 2] = (x[:, 2] > 0).float()
        stays = torch.rand(len(y), generator=rng(seed + 9)) > 0.6 * x[:, 2] * (model is not None)
        return x[stays], y[stays]

    log = [
        (None, people(1)),
        *((m, people(k + 2, m)) for k, m in enumerate([line(1.0, 1, 0, 0), line(1.0, 0, 0, 1)])),
    ]
    name, then, now = tp.fit_response(log, Participation(by=2)).report().effects[-1]
    assert name == "group 1" and (then, now) == pytest.approx((0.5, 0.2 / 0.7), abs=0.03)


@pytest.mark.parametrize(
    ("effects", "change", "name"),
    [({"treated": 0.7}, "labels", "Outcome"), ({"leaving": 1.0}, "mix", "Participation")],
)
def test_the_default_response_finds_the_right_stage_and_no_column(effects, change, name):
    (log, world), loss = log_of(**effects), line(0.6, 0.6, 0.6, 0.8)
    report = (fitted := tp.fit_response(log)).report()
    assert not report.gamed and not report.share and (report.change, report.suggestion) == (change, name)
    _, lower, upper = tp.PerformativeLoss(loss, fitted).estimate()
    assert lower < world.risk(tp.get_theta(loss)) < upper < lower + 0.045


@pytest.mark.long
def test_no_later_stage_patches_up_a_move_that_leaves_every_outcome_as_it_was(credit_path, monkeypatch):
    """The scoreboard's `tied` people, whose edits the move cannot describe, under three retrained models."""
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "experiments")
    trial = import_module("trials").Trial("credit, tied", 1)
    log, loss = [(None, trial.history)], trial.loss
    for first in (0, 3, 6):
        rows = concatenate([trial.rows(tp.get_theta(loss), first + week) for week in range(3)])
        log.append((loss, rows))
        loss = tp.fit(loss, trial.space, rows)
    with warnings.catch_warnings(action="ignore", category=tp.MisfitWarning):
        fitted = tp.fit_response(log, trusted=True)
    assert fitted.report().share and fitted.state["error"] > 0.2
    assert fitted.response.outcome is None and fitted.response.participation is None


@pytest.mark.parametrize(("echo", "change"), [(0.4, "labels"), (0.0, None)])
def test_a_forecast_of_a_number_that_fulfils_itself_is_a_change_in_the_labels(echo, change):
    def rows(seed, echo):
        x = torch.randn(1500, 3, generator=rng(seed))
        return x, (1 + echo) * x.sum(1) + torch.randn(1500, generator=rng(seed + 9))

    model = line(1.0, 1, 1, 0, loss=tp.losses.SquaredError)
    report = tp.fit_response([(None, rows(1, 0.0)), (model, rows(2, echo))]).report()
    assert report.change == change and not report.gamed
    assert (report.slope.estimate if report.slope else 0) == pytest.approx(echo, abs=0.06)


@pytest.mark.long
def test_the_learner_beats_the_model_that_ignores_the_help():
    loss = tp.fit(line(0.0, 0, 0, 0), SPACE, history := table(1500, 1), steps=60)
    world = Swayed(loss, table(8000, 2), treated=0.7)
    learner = tp.ResponseLearner(loss, SPACE, base=history, horizon=9, samples_per_step=500, effort=0.5)
    advance(learner, world, 3)
    assert world.risk(learner.best()) < world.risk(world.optimum(SPACE, steps=60)) + 0.01
    twin = tp.ResponseLearner(loss, SPACE, base=history, horizon=9, samples_per_step=500)
    twin.load_state_dict(learner.state_dict())
    assert_close(twin.bounds(learner.best()[None]), learner.bounds(learner.best()[None]))


def test_an_intervention_is_the_outcome_plus_the_cost_of_those_treated():
    x, y = torch.tensor([[1.0, 0, 0], [-1, 0, 0], [2, 0, 0]]), torch.tensor([1.0, 1, 0])
    loss = line(1.0, 0, 0, 0, loss=lambda model: tp.losses.Intervention(model, 0.1))
    assert_close(loss(x, y), torch.tensor([1.1, 1.0, 0.1]))
    assert_close(tp.DPR(loss)(tp.get_theta(loss)[None], [(x, y)]), torch.tensor([[2.2 / 3]]))


@pytest.mark.long
def test_it_learns_to_treat_those_whom_the_treatment_helps():
    def people(n, seed, model):
        x = torch.randn(n, 3, generator=rng(seed))
        helped = (model(x)[:, 0] > 0) & (x[:, 0] > 0)
        return x, (torch.rand(n, generator=rng(seed + 99)) < 0.6 - 0.4 * helped).float()

    loss = line(0.0, 0, 0, -0.5, loss=lambda model: tp.losses.Intervention(model, 0.15))
    learner = tp.ResponseLearner(
        loss, SPACE, base=people(1000, 0, loss.model), horizon=6, samples_per_step=1000
    )
    while not learner.done:
        model = tp.with_theta(loss, (deployment := learner.ask()).theta).model
        learner.tell(deployment, people(1000 * deployment.steps, 1 + deployment.id, model))
    final = tp.with_theta(loss, learner.best())
    assert final(*people(20_000, 50, final.model)).mean() < 0.51  # at best 0.475; everyone 0.55, nobody 0.6


@pytest.fixture(scope="module")
def stored():
    return torch.load(FIXTURES / "fitted-3" / "pickled.pt", weights_only=False)


def test_a_stored_fit_opens_and_pickles(stored):
    loss, world = line(1.0, 1, 1, 0), log_of(treated=0.7, leaving=0.5)[1]
    _, lower, upper = tp.PerformativeLoss(loss, pickle.loads(pickle.dumps(stored))).estimate()
    assert lower < world.risk(tp.get_theta(loss)) < upper


@given(st.lists(st.floats(-4, 4), min_size=4, max_size=4))
def test_weights_are_never_negative(stored, theta):
    x, y = table(20)
    _, labels, weights = stored(x, y, lambda rows: line(*theta).model(rows)[:, 0])
    assert (weights >= 0).all() and (weights.sum(0) > 0).all() and labels.unique().tolist() == [0, 1]


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: Chain(Outcome(), Outcome()), "at most one"),
        (lambda: Participation(by="age"), "by must be"),
        (lambda: tp.fit_response(log_of(50)[0], Participation(by=0)), "too many to be groups"),
        (lambda: Swayed(line(0.0, 0, 0, 0), table(9), treated=2), "chances"),
    ],
)
def test_bad_arguments_are_named(build, cause):
    with pytest.raises(tp.InputError, match=cause):
        build()


@pytest.mark.parametrize("kind", ["shift", "location"])
def test_learners_of_a_shift_warn_when_labels_follow_the_score(kind):
    loss, options = line(2.0, 2, 2, 0), {"horizon": 30, "samples_per_step": 500}
    world = Swayed(loss, table(8000, 2), treated=1.0)
    if kind == "shift":
        learner = tp.ShiftLearner(loss, SPACE, **options)
    else:
        learner = tp.LocationUCB(loss, SPACE, base=table(1000, 1), max_shift=1, **options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        advance(learner, world, 4)
    assert [each.category for each in caught] == [tp.MisfitWarning] and "Outcome" in str(caught[0].message)
