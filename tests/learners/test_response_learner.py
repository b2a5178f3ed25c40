import warnings

import pytest
import torch
from helpers import advance, gaming_problem, mlp, rng, table
from torch import nn
from torch.testing import assert_close

import torchperf as tp

BUDGET = {"horizon": 30, "samples_per_step": 256}


def learner_for(problem, **options):
    loss, space, history, _ = problem
    return tp.ResponseLearner(loss, space, **({"base": history, "effort": 0.25} | BUDGET | options))


@pytest.fixture(scope="module")
def trained():
    torch.manual_seed(0)
    problem = gaming_problem(gamers=1)
    learner = learner_for(problem)
    return problem, learner, tp.run(learner, problem[3], optimal_risk=0)


@pytest.mark.long
def test_it_finds_the_performative_optimum_and_beats_retraining(trained):
    (loss, space, _, environment), _, result = trained
    assert result.final_risk < environment.risk(environment.optimum(space, restarts=2, steps=80)) + 0.004
    assert result.deployments <= 10
    for baseline in (
        tp.baselines.RGD(loss, space, **BUDGET),
        tp.baselines.RRM(loss, space, every=5, **BUDGET),
    ):
        assert result.regret < tp.run(baseline, environment, optimal_risk=0).regret


@pytest.mark.long
def test_it_reports_who_games_what_and_how_cheaply(trained):
    report = trained[1].report(["debt", "age", "cards"])
    assert [(finding.name, finding.label) for finding in report.gamed] == [("debt", 1), ("cards", 1)]
    for finding, truth in zip(report.findings, [0, 0, 0, 2, 0, 1], strict=True):
        assert finding.low <= truth <= finding.high < finding.low + 1.5
    assert report.fits and report.gamed[0].cost == pytest.approx(0.5, rel=0.15)
    assert "debt, label 1: " in str(report)
    assert trained[1].response().mobility[1, 0].item() == report.gamed[0].estimate


@pytest.mark.long
def test_bounds_hold_the_true_risk_and_are_narrow_at_the_best_model(trained):
    (loss, space, _, environment), learner, result = trained
    thetas = torch.cat([result.theta[None], tp.get_theta(loss)[None], space.sample(4, result.theta, rng())])
    lower, upper = learner.bounds(thetas)
    risks = torch.tensor([environment.risk(theta) for theta in thetas])
    assert ((lower <= risks) & (risks <= upper)).all() and upper[0] - lower[0] < 0.05
    thetas.requires_grad_()
    assert torch.autograd.grad(learner.bounds(thetas)[0].sum(), thetas)[0].abs().sum(1).gt(0).all()


def test_before_any_feedback_the_bounds_admit_ignorance():
    problem = gaming_problem()
    lower, upper = learner_for(problem).bounds(tp.get_theta(problem[0])[None])
    assert upper - lower > 0.2


def test_two_rows_do_not_make_the_bounds_certain():
    problem = gaming_problem()
    learner = learner_for(problem, base=table(1), effort=0.02)
    learner.tell(learner.ask(), table(1))
    lower, upper = learner.bounds(learner.best()[None])
    assert (lower.item(), upper.item()) == (0, 1)


@pytest.mark.filterwarnings("ignore::torchperf.MisfitWarning")  # the least error shows in a shifted count
def test_counts_give_their_mobility_away():
    def counts(n, seed):
        x, y = table(n, seed)
        return x.round().clamp(0, 1), y

    loss, space = tp.losses.Brier(nn.Linear(3, 1)), tp.Ball(4.0)
    loss = tp.fit(loss, space, counts(300, 1), steps=60)
    learner = tp.ResponseLearner(loss, space, base=counts(300, 1), effort=0.02, **BUDGET)
    advance(learner, tp.environments.Strategic(loss, counts(2000, 2), [1.0, 0.0, 0.3]))
    assert_close(learner.response().mobility, torch.tensor([[1.0, 0, 0.3]] * 2), atol=0.1, rtol=0)


@pytest.mark.long
def test_features_and_wants_are_respected():
    problem = gaming_problem(wants="high")
    learner = learner_for(problem, response=tp.responses.BestResponse([0, 2], wants="high"), effort=0.5)
    advance(learner, tp.environments.Strategic(problem[0], table(40_000, 2), [2.0, 0, 1], wants="high"), 3)
    findings = learner.report().findings
    assert [finding.name for finding in findings] == ["feature 0", "feature 2"] * 2
    assert all(0 < f.low < truth < f.high for f, truth in zip(findings, [2, 1, 2, 1], strict=True))


class Drift:
    """Once any model is deployed, rows spread out and shift, whatever the model is."""

    def __init__(self, loss):
        self.loss = loss

    def sample(self, theta, n, generator):
        x, y = table(n, int(torch.randint(10**6, (), generator=generator)))
        return 2 * x + 1.5, y

    def risk(self, theta):
        return tp.DPR(self.loss)(theta[None], [self.sample(theta, 20_000, rng())]).item()


@pytest.mark.long
def test_a_wrong_family_warns_once_and_leans_on_real_rows():
    problem = gaming_problem()
    learner, environment = learner_for(problem), Drift(problem[0])
    learner.watch_columns(["debt", "age", "cards"])
    with pytest.warns(
        tp.MisfitWarning, match="of all (debt|age|cards).*leans more on the real rows"
    ) as caught:
        result = tp.run(learner, environment)
    refitted = tp.fit(problem[0], problem[1], environment.sample(None, 5000, rng(1)))
    assert len(caught) == 1 and not learner.report().fits and not learner.report().share
    assert result.final_risk < environment.risk(tp.get_theta(refitted)) + 0.01
    lower, upper = learner.bounds(result.theta[None])
    assert lower <= result.final_risk <= upper + 0.003  # the error of that risk itself, on 20,000 rows


def test_a_few_odd_rows_in_a_small_history_are_no_misfit():
    def flags(n, seed, odd=0):
        x, y = table(n, seed)
        x[:, 1] = torch.arange(n) < odd
        return x, y

    loss = tp.losses.Brier(nn.Linear(3, 1))
    learner = tp.ResponseLearner(loss, tp.Ball(4), base=flags(100, 1, odd=8), effort=0.02, **BUDGET)
    learner.tell(learner.ask(), flags(4000, 2))
    assert learner.report().fits


class Nudge(nn.Module):
    """Those with a high score shave the first feature."""

    def __init__(self, size):
        super().__init__()
        self.size = nn.Parameter(torch.tensor(size))

    def forward(self, x, y, score):
        return x - self.size * score(x).sigmoid()[:, None] * torch.tensor([1.0, 0, 0])


class Nudged:
    def __init__(self, loss):
        self.loss = loss

    @torch.no_grad()
    def sample(self, theta, n, generator):
        x, y = table(n, int(torch.randint(10**6, (), generator=generator)))
        model = tp.with_theta(self.loss, theta).model
        return Nudge(1.2)(x, y, lambda rows: model(rows)[:, 0]), y

    risk = Drift.risk


@pytest.mark.long
def test_a_users_own_response_is_learned():
    problem, response = gaming_problem(), Nudge(0.0)
    learner, environment = learner_for(problem, response=response, horizon=6), Nudged(problem[0])
    result = tp.run(learner, environment)
    (finding,) = learner.report().findings
    assert finding.name == "size" and finding.low < 1.2 < finding.high < finding.low + 0.4
    assert result.final_risk < result.risks[0] - 0.005
    assert response.size == 0 and learner.response().size.item() == finding.estimate


class OwnLoss(nn.Module):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(3, 4), nn.LayerNorm(4), nn.Tanh(), nn.Linear(4, 1))

    def forward(self, x, y):
        return (self.net(x)[:, 0].sigmoid() - y) ** 2


@pytest.mark.long
@pytest.mark.parametrize(
    "build",
    [
        OwnLoss,
        lambda: tp.losses.CrossEntropy(mlp(3, 2)),
        lambda: tp.losses.Bounded(tp.losses.Logistic(mlp(3, 4, 1, activation=nn.ReLU))).double(),
    ],
)
def test_other_losses_and_predictors_improve(build):
    space = tp.Box(-2, 2)
    loss = tp.fit(build(), space, table(1000, 1), steps=60)
    learner = tp.ResponseLearner(
        loss, space, base=table(1000, 1), horizon=3, samples_per_step=256, effort=0.3
    )
    with warnings.catch_warnings(action="ignore", category=tp.MisfitWarning):  # kinks are not undone exactly
        result = tp.run(learner, tp.environments.Strategic(loss, table(1000, 2), [1.0, 0, 0]), optimal_risk=0)
    assert result.final_risk < 0.95 * result.risks[0] and result.theta.dtype == tp.get_theta(loss).dtype


def test_a_continuous_target_has_one_mobility_per_feature():
    def rows(n, seed):
        x = table(n, seed)[0]
        return x, x.sum(1)

    loss = tp.fit(tp.losses.SquaredError(nn.Linear(3, 1)), tp.Ball(4.0), rows(2000, 1))
    learner = tp.ResponseLearner(loss, tp.Ball(4.0), base=rows(2000, 1), effort=0.05, **BUDGET)
    advance(learner, tp.environments.Strategic(loss, rows(4000, 2), [1.0, 0, 0]), 2)
    findings = learner.report().findings
    assert [finding.label for finding in findings] == [None] * 3
    assert [finding.estimate for finding in findings] == pytest.approx([1, 0, 0], abs=0.15)


def test_a_loss_outside_its_stated_range_is_refused():
    with pytest.raises(tp.InputError, match=r"outside its stated range \[0, 0.1\]"):
        learner_for(gaming_problem(), loss_range=(0, 0.1))


@pytest.mark.parametrize(
    ("response", "message"),
    [
        (tp.responses.BestResponse([3]), "lists column 3"),
        (nn.Linear(3, 3), r"forward\(x, y, score\)"),
        ("best", "must be a module"),
    ],
)
def test_bad_responses(response, message):
    with pytest.raises(tp.InputError, match=message):
        learner_for(gaming_problem(rows=50), response=response)


@pytest.mark.long
def test_a_large_network_learns_too():
    loss, space, history, world = gaming_problem(model=mlp(3, 64, 64, 1), gamers=1, rows=1000)
    learner = tp.ResponseLearner(loss, space, base=history, horizon=9, samples_per_step=500, effort=0.5)
    advance(learner, world, 2)
    retrained = tp.fit(loss, space, world.respond(tp.get_theta(loss)), steps=60)
    assert world.risk(learner.ask().theta) < world.risk(tp.get_theta(retrained)) - 0.01
