"""Logs as users really keep them: long, broken, with live modules, pipelines or bare scores."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import mlp, rng, table
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

import torchperf as tp
from torchperf.environments import Strategic


def line(*theta):
    return tp.with_theta(tp.losses.Brier(nn.Linear(3, 1)), torch.tensor(theta))


MODELS = [line(1.0, 1, 1, 0), line(0.2, 1, 1.2, 0), line(0.6, 1.2, 0.3, 0)]


def answering(loss, seed):
    return Strategic(loss, table(1000, seed), [1.5, 0, 0]).respond(tp.get_theta(loss))


@pytest.fixture(scope="module")
def gamed():
    log = [(None, table(1000, 1)), *((model, answering(model, 2 + k)) for k, model in enumerate(MODELS))]
    return log, tp.fit_response(log)


@pytest.mark.parametrize(
    ("broken", "cause"),
    [
        (lambda x, y: (x, 1 - y), "swapped"),
        (lambda x, y: (x, y.roll(1)), "wrong rows"),
        (lambda x, y: (x * torch.tensor([1, 100, 1]), y), "other units"),
    ],
)
def test_a_broken_entry_is_set_aside_unless_it_is_trusted(broken, cause):
    log = [(None, table(1000, 1)), (MODELS[0], table(1000, 2)), (MODELS[1], broken(*table(1000, 3)))]
    with pytest.warns(tp.AccidentWarning, match=f"Entry 2 .*{cause}"):
        fitted = tp.fit_response(log, validation=0)
    assert fitted.dataset.tensors[1].equal(torch.cat([log[0][1][1], log[1][1][1]]))


@pytest.mark.filterwarnings("ignore::torchperf.MisfitWarning")
def test_of_two_entries_that_contradict_each_other_neither_is_believed():
    log = [(None, table(500, 1)), (MODELS[0], (table(500, 2)[0], 1 - table(500, 2)[1]))]
    with pytest.raises(tp.InputError, match="either is broken"):
        tp.fit_response(log)
    assert len(tp.fit_response(log, validation=0, trusted=True).dataset) == 1000


def test_every_row_of_a_long_log_is_either_trained_on_or_held_out():
    log = [(None, table(300, 1)), (MODELS[0], table(70_000, 2))]
    log += [(copy.deepcopy(MODELS[0]), table(40, 3 + day)) for day in range(34)]
    fitted = tp.fit_response(log)
    kept = torch.cat([fitted.dataset.tensors[0], fitted.validation.tensors[0]])
    assert_close(kept[:, 0].sort().values, torch.cat([z[0][:, 0] for _, z in log]).sort().values)
    assert len(fitted.validation) == pytest.approx(len(kept) / 5, abs=3)


def test_a_module_that_was_trained_between_its_entries_is_refused(gamed):
    (history, *later), _ = gamed
    with pytest.raises(tp.InputError, match="deepcopy"):
        tp.fit_response([history, *((MODELS[2].model, rows) for _, rows in later)])


def test_a_pipeline_gets_the_frame_that_was_logged():
    class Pipeline:
        def predict_proba(self, frame):
            return 1 / (1 + np.exp(np.outer(frame["debt"] + frame["cards"], [1, -1])))

    history, rows = (
        (pd.DataFrame(x.numpy(), columns=["debt", "age", "cards"]), y) for x, y in map(table, (300, 301))
    )
    scores = tp.fit_response([(None, history), (Pipeline(), rows)]).report().scores
    own = rows[0]["debt"] + rows[0]["cards"]
    assert scores.after[scores.accepted] == pytest.approx(own.between(-0.25, 0).mean())


def test_bare_scores_stand_for_their_model(gamed):
    log, fitted = gamed
    scored = [log[0], *((loss.model(x).detach()[:, 0], (x, y)) for loss, (x, y) in log[1:])]
    assert_close(tp.fit_response(scored).response.mobility, fitted.response.mobility, atol=0.2, rtol=0)


def test_the_response_alone_holds_no_real_row(gamed):
    (_, (x, _)), fitted = gamed[0][0], gamed[1]
    tables = [each for each in fitted.response.state_dict().values() if each.shape[1:] == (3,)]
    assert tables and not any((each[:, None] == x).all(2).any() for each in tables)


@pytest.mark.parametrize(
    "part", [0.5 + torch.arange(50.0) % 3, 1 + torch.arange(50) % 3, torch.full((50,), 10**6)]
)
def test_weights_are_not_taken_for_the_numbers_of_people(gamed, part):
    with pytest.raises(tp.InputError, match="does not number the people"):
        tp.PerformativeLoss(MODELS[0], gamed[1])(*table(50, 9), part)


def test_the_estimate_sees_a_network_overfit_under_the_log_loss():
    fitted = tp.fit_response([(None, table(1000, 1, 10)), (nn.Linear(10, 1), table(1000, 2, 10))])
    loss = tp.losses.Logistic(mlp(10, 64, 64, 1, activation=nn.ReLU))
    gamed, optimizer = tp.PerformativeLoss(loss, fitted), torch.optim.Adam(loss.parameters(), 0.01)
    for _ in range(60):
        optimizer.zero_grad()
        (trained := gamed(*fitted.dataset[:]).mean()).backward()
        optimizer.step()
    (estimate, lower, upper), truth = gamed.estimate(), loss(*table(20_000, 9, 10)).mean()
    assert lower < truth < upper and abs(estimate - truth) < truth - trained


def test_outcomes_that_come_sooner_for_one_label_spoil_nothing():
    x, y = table(6000, 2)
    is_known = (y == 1) | (torch.rand(len(y), generator=rng(7)) < 0.4)
    fitted = tp.fit_response(
        [(None, table(1000, 1)), (MODELS[0], (x, y.where(is_known, torch.nan)))], trusted=True
    )
    always_one = tp.PerformativeLoss(line(0.0, 0, 0, 30), fitted)  # whose risk is the share of label 0
    assert always_one(*fitted.dataset[:]).mean().item() == pytest.approx(0.5, abs=0.03)


@given(st.lists(st.floats(-2, 2), min_size=4, max_size=4))
def test_a_difference_is_that_of_the_two_estimates(gamed, theta):
    own, other = (tp.PerformativeLoss(loss, gamed[1]) for loss in (line(*theta), MODELS[1]))
    difference, low, high = own.compare(other)
    assert low <= difference <= high
    assert difference.item() == pytest.approx((own.estimate()[0] - other.estimate()[0]).item(), abs=1e-6)
