import pytest
import torch
from helpers import Function, advance, gaming_problem, mlp, table
from torch.testing import assert_close

import torchperf as tp
from torchperf.scenarios import closed_form


class ShiftingMean:
    """z ~ N(1 + θ/2, 0.01). Under squared error, retraining rests where θ = 1 + θ/2."""

    def sample(self, theta, n, generator):
        return (1 + theta / 2 + 0.1 * torch.randn(n, generator=generator),)


@pytest.mark.parametrize(
    ("kind", "options", "expected"),
    [(tp.baselines.RRM, {"every": 5}, 2), (tp.baselines.RGD, {}, 2), (tp.baselines.NeverRetrain, {}, 0)],
)
def test_retraining_reaches_the_stable_point(kind, options, expected):
    loss = Function(lambda theta, z: (theta - z) ** 2, [0.0])
    result = tp.run(kind(loss, tp.Box(-5, 5), horizon=60, samples_per_step=100, **options), ShiftingMean())
    assert result.theta.item() == pytest.approx(expected, abs=0.03)
    assert result.regret is None and result.final_risk is None


@pytest.mark.parametrize(("name", "optimizer"), [("sgd", torch.optim.SGD), ("adam", torch.optim.Adam)])
def test_rgd_takes_the_steps_of_torchs_optimisers(name, optimizer):
    class Fixed:
        def sample(self, theta, n, generator):
            return table(n)

    loss = tp.losses.Brier(mlp(3, 4, 1))
    learner = tp.baselines.RGD(
        loss, tp.Ball(100), horizon=9, samples_per_step=30, step_size=0.1, decay=2, optimizer=name
    )
    advance(learner, Fixed(), 5)
    reference = optimizer(loss.parameters(), lr=0.1)
    for t in range(5):
        reference.param_groups[0]["lr"] = 0.1 / (1 + t / 2) ** 0.5
        reference.zero_grad()
        loss(*table(30)).mean().backward()
        reference.step()
    assert_close(learner.best(), tp.get_theta(loss))


def test_cumulative_retraining_fits_the_mean_of_every_row_so_far():
    loss, base = Function(lambda theta, z: (theta - z) ** 2, [0.0]), (torch.full((10,), 3.0),)
    learner = tp.baselines.CumulativeRRM(
        loss, tp.Box(-5, 5), base=base, every=1, horizon=9, samples_per_step=10
    )
    for value in (0.0, 1.5):
        learner.tell(learner.ask(), (torch.full((10,), value),))
    assert learner.best().item() == pytest.approx(1.5, abs=0.01)


@pytest.mark.parametrize(
    ("kind", "options"),
    [(tp.baselines.LearnedPerfGD, {"step_size": 0.3}), (tp.baselines.PlugIn, {"explore": 20})],
)
def test_learning_a_linear_map_reaches_the_optimum_not_the_stable_point(kind, options):
    problem = closed_form.linear_mean()
    learner = kind(problem.loss, problem.space, horizon=40, samples_per_step=1000, **options)
    assert tp.run(learner, problem.environment).theta.item() == pytest.approx(-0.25, abs=0.02)


@pytest.mark.long
@pytest.mark.parametrize(("atlas", "gamers"), [("best_response", None), ("by_class", 1)])
def test_the_best_response_atlases_recover_the_mobility(atlas, gamers):
    loss, space, history, _ = gaming_problem(rows=300)
    world = tp.environments.Strategic(loss, history, [2.0, 0.5, 0.0], gamers=gamers)
    learner = tp.baselines.PlugIn(
        loss, space, atlas=atlas, base=history, explore=4, horizon=9, samples_per_step=9
    )
    for _ in range(3):
        learner.tell(deployment := learner.ask(), world.respond(deployment.theta))
    games = history[1] if gamers else torch.ones(300)
    assert_close(learner._mobility(), games[:, None] * torch.tensor([2.0, 0.5, 0]), atol=0.01, rtol=0)
    learner.tell(deployment := learner.ask(), world.respond(deployment.theta))
    assert world.risk(learner.best()) < world.risk(tp.get_theta(loss))


@pytest.mark.parametrize(("penalty", "expected"), [(0.0, -1.0), (1.0, -0.25)])
def test_decoupled_descent_finds_the_decoupled_optimum_unless_its_models_are_tied(penalty, expected):
    """DPR = θ_M · (0.5 + θ_D) is least at θ_M = −1, θ_D = 1."""
    problem = closed_form.linear_mean()
    learner = tp.baselines.DecoupledPerfGD(
        problem.loss,
        problem.space,
        oracle=problem.environment.estimate_risk,
        penalty=penalty,
        step_size=0.1,
        decay=5,
        horizon=400,
        samples_per_step=500,
    )
    assert tp.run(learner, problem.environment).theta.item() == pytest.approx(expected, abs=0.05)
