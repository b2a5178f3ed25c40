import pytest
import torch
from helpers import advance, gaming_problem, mlp, table
from torch import nn
from torch.testing import assert_close

import torchperf as tp
from torchperf.responses import BestResponse

MOBILITY = [2.0, 0.0, 1.0]


def gradient(value, module):
    return torch.cat([part.flatten() for part in torch.autograd.grad(value, list(module.parameters()))])


def normalised():
    return nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Tanh(), nn.Linear(4, 1)).eval()


@pytest.mark.parametrize("make", [lambda: nn.Linear(3, 1), lambda: mlp(3, 4, 1), normalised])
def test_backward_gives_the_slope_of_the_true_performative_risk(make):
    loss, z = tp.losses.Brier(make()).double(), table(30, dtype=torch.float64)
    world, theta = tp.environments.Strategic(loss, z, MOBILITY), tp.get_theta(loss)
    values = tp.PerformativeLoss(loss, BestResponse(mobility=MOBILITY))(*z)
    slopes = [
        (world.risk(theta + nudge) - world.risk(theta - nudge)) / 2e-5
        for nudge in 1e-5 * torch.eye(len(theta)).double()
    ]
    assert values.shape == (30,) and values.mean().item() == pytest.approx(world.risk(theta))
    assert gradient(values.mean(), loss).tolist() == pytest.approx(slopes, abs=1e-6)


def test_a_response_of_ones_own_is_differentiated_through_and_never_trained():
    class Nudge(nn.Module):
        def __init__(self):
            super().__init__()
            self.size = nn.Parameter(torch.tensor(0.5))

        def forward(self, x, y, score):
            return x - self.size * score(x).sigmoid()[:, None]

    loss, response, (x, y) = tp.losses.Brier(mlp(3, 4, 1)), Nudge(), table(30)
    wrapped = tp.PerformativeLoss(loss, response)
    by_hand = loss(x - 0.5 * loss.model(x).sigmoid(), y).mean()
    assert_close(gradient(wrapped(x, y).mean(), wrapped), gradient(by_hand, loss))
    assert response.size.requires_grad and list(wrapped.state_dict()) == [
        f"loss.{k}" for k in loss.state_dict()
    ]
    with torch.no_grad():
        assert_close(wrapped(x, y).mean(), by_hand)


def test_agents_see_the_model_as_deployed_and_its_mode_is_kept():
    loss, z = tp.losses.Brier(normalised()), table(30)
    wrapped = tp.PerformativeLoss(loss, BestResponse(mobility=MOBILITY))
    deployed = wrapped.respond(*z)
    loss.train()
    assert_close(wrapped.respond(*z), deployed)
    wrapped(*z)
    assert loss.model[1].training and loss.model[1].num_batches_tracked == 1


@pytest.mark.long
@pytest.mark.parametrize(("activation", "steps"), [(nn.Tanh, None), (nn.ReLU, 10)])
def test_any_optimiser_trains_against_a_learned_response(activation, steps):
    loss, space, history, world = gaming_problem(gamers=1, rows=1000)
    learner = tp.ResponseLearner(loss, space, base=history, horizon=9, samples_per_step=2000, effort=0.03)
    advance(learner, world)
    loss = tp.fit(tp.losses.Brier(mlp(3, 4, 1, activation=activation)), space, history, steps=60)
    world = tp.environments.Strategic(loss, world.population, MOBILITY, gamers=1)
    wrapped = tp.PerformativeLoss(loss, learner.response(), agent_steps=steps)
    before = world.risk(tp.get_theta(loss))
    optimizer = torch.optim.Adam(loss.parameters(), 0.05)
    for _ in range(40):
        optimizer.zero_grad()
        wrapped(*history).mean().backward()
        optimizer.step()
    assert world.risk(tp.get_theta(loss)) < 0.7 * before


def test_it_is_a_loss_like_any_other():
    loss, z = tp.losses.Brier(mlp(3, 4, 1)), table(20)
    thetas = tp.get_theta(loss) * torch.tensor([[1.0], [2.0], [-1.0]])
    world = tp.environments.Strategic(loss, z, MOBILITY)
    risks = tp.DPR(tp.PerformativeLoss(loss, BestResponse(mobility=MOBILITY)))(thetas, [z])
    assert risks[0].tolist() == pytest.approx([world.risk(theta) for theta in thetas], abs=1e-4)


@pytest.mark.parametrize(
    ("response", "message"),
    [
        (BestResponse(), "has no mobility"),
        (BestResponse(mobility=[1, 1]), "2 features"),
        (len, "must be a module"),
    ],
)
def test_bad_responses(response, message):
    with pytest.raises(tp.InputError, match=message):
        tp.PerformativeLoss(tp.losses.Brier(mlp(3, 1)), response)(*table(5))
