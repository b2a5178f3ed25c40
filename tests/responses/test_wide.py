"""Hundreds of features, and images."""

import pytest
import torch
from helpers import advance, rng
from torch import nn

import torchperf as tp

SPACE = tp.Ball(4.0)


def rows(n, seed, *shape):
    y = (torch.rand(n, generator=rng(seed)) < 0.5).float()
    x = torch.randn(n, *shape, generator=rng(seed + 50))
    return x + 2 / x[0].numel() ** 0.5 * (y - 0.5).view(-1, *[1] * len(shape)), y


def cnn():
    return nn.Sequential(nn.Conv2d(1, 2, 3), nn.Tanh(), nn.Flatten(), nn.Linear(8, 1))


@pytest.mark.long
@pytest.mark.parametrize(("model", "shape"), [(lambda: nn.Linear(100, 1), (100,)), (cnn, (1, 4, 4))])
def test_the_learner_finds_the_response_and_lowers_the_risk(model, shape):
    loss = tp.fit(tp.losses.Brier(model()), SPACE, history := rows(1500, 1, *shape), steps=40)
    world = tp.environments.Strategic(loss, rows(2000, 2, *shape), 1.0, gamers=1)
    learner = tp.ResponseLearner(loss, SPACE, base=history, horizon=9, samples_per_step=600, effort=0.4)
    advance(learner, world, 2)
    lower, upper = learner.bounds((best := learner.best())[None])
    assert lower < world.risk(best) < min(upper, 0.85 * world.risk(tp.get_theta(loss)))


def test_images_keep_their_shape_in_a_loop_of_ones_own():
    old = tp.fit(tp.losses.Brier(cnn()), SPACE, history := rows(800, 1, 1, 4, 4), steps=30)
    world = tp.environments.Strategic(old, rows(800, 2, 1, 4, 4), 1.0, gamers=1)
    fitted = tp.fit_response([(None, history), (old.model, world.respond(tp.get_theta(old)))])
    gamed, batch = tp.PerformativeLoss(old, fitted), fitted.dataset[:]
    assert batch[0].shape[1:] == gamed.respond(*batch).shape[1:] == (1, 4, 4)
    (risk := gamed(*batch).mean()).backward()
    assert risk.item() == pytest.approx(world.risk(tp.get_theta(old)), abs=0.03)
    assert all(each.grad.abs().sum() > 0 for each in old.parameters())
