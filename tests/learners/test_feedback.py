"""`ResponseLearner` on missing and late outcomes, drift, weekly parts, and a history that had responded."""

import warnings

import pytest
import torch
from helpers import advance, gaming_problem, rng, same, table
from torch import nn
from torch.testing import assert_close

import torchperf as tp
from torchperf.environments import Population, Strategic

SPACE, MOBILITY, NAN = tp.Ball(4.0), [2.0, 0.0, 1.0], torch.nan


def learner_for(loss, history, **options):
    options = {"horizon": 30, "samples_per_step": 1000, "effort": 0.2} | options
    return tp.ResponseLearner(loss, SPACE, base=history, **options)


def linear_problem(**options):
    return gaming_problem(model=nn.Linear(3, 1), **options)


def scores(loss, theta, x):
    return tp.with_theta(loss, theta).model(x).detach()[:, 0]


def risk(loss, theta, z):
    return tp.with_theta(loss, theta)(*z).mean().item()


def covers(learner, theta, truth):
    estimate, lower, upper = learner.estimate(theta[None])
    return lower <= estimate <= upper and lower <= truth <= upper


def selectively(learner, loss, world, deployments, at_random=0.0):
    for _ in range(deployments):
        deployment = learner.ask()
        x, y = world.sample(deployment.theta, 1000 * deployment.steps, generator := rng(deployment.id))
        seen = (scores(loss, deployment.theta, x) < 0) | (torch.rand(len(x), generator=generator) < at_random)
        learner.tell(deployment, (x, y.where(seen, NAN)))


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::torchperf.errors.MisfitWarning")  # of the first batch alone
@pytest.mark.parametrize("gamers", [None, 1])
def test_outcomes_of_the_accepted_suffice_to_find_who_games(gamers):
    loss, _, history, world = linear_problem(gamers=gamers)
    selectively(learner := learner_for(loss, history, partial_labels=True, effort=0.5), loss, world, 4)
    expected = torch.tensor([[b * (gamers is None) for b in MOBILITY], MOBILITY])
    assert_close(learner.response().mobility, expected, atol=0.35, rtol=0)
    best = world.risk(world.optimum(SPACE, restarts=0, steps=100))
    assert world.risk(learner.best()) < best + 0.01 and covers(
        learner, learner.best(), world.risk(learner.best())
    )
    assert learner.report().fits and learner.report().unidentified and "never seen" in str(learner.guarantee)


def test_those_accepted_at_random_stand_for_the_rejected():
    """Unweighted, the accepted would make the model look far better than it is."""
    loss, _, history, world = linear_problem(mobility=[0.0] * 3, rows=150)
    loss = tp.losses.Decision(loss.model, false_positive=5)
    selectively(learner := learner_for(loss, history, partial_labels=True), loss, world, 3, at_random=0.2)
    theta = tp.get_theta(loss)
    fitted, truth = learner.fitted(), risk(loss, theta, world.population)
    assert tp.PerformativeLoss(loss, fitted)(*fitted.dataset[:]).mean().item() == pytest.approx(
        truth, rel=0.15
    )
    assert covers(learner, theta, truth)
    assert "picked at random" in str(learner.guarantee)


@pytest.mark.long
def test_a_batch_of_the_accepted_only_is_said_to_be_so_and_does_no_harm():
    loss, _, history, world = linear_problem(mobility=[0.0] * 3)
    learner = learner_for(loss, history)
    with pytest.warns(tp.FeedbackWarning, match="accepted only") as caught:
        for week in range(3):
            x, y = table(1500, week + 5)
            kept = scores(loss, learner.ask().theta, x) < 0
            learner.tell(learner.ask(), (x[kept], y[kept]))
    report = learner.report()
    assert len(caught) == 1 and report.missing == pytest.approx(0.5, abs=0.06)
    assert not report.share and "could not have shown" in str(report)
    assert world.risk(learner.best()) < world.risk(tp.get_theta(loss)) + 0.002


@pytest.mark.long
def test_a_history_without_outcomes_of_the_rejected_widens_the_bounds_until_some_are_seen():
    loss, _, (x, y), world = linear_problem(mobility=[0.0] * 3, rows=500)
    history, widths = (x, y.where(x.sum(1) < 0.5, NAN)), []
    for at_random in (0.0, 1.0):
        selectively(learner := learner_for(loss, history, partial_labels=True), loss, world, 2, at_random)
        lower, upper = learner.bounds(learner.best()[None])
        widths.append((upper - lower).item())
        assert lower <= world.risk(learner.best()) <= upper
    assert widths[0] > 0.35 and widths[1] < 0.7 * widths[0] and "may be anything" in str(learner.guarantee)


@pytest.mark.long
def test_features_alone_show_the_response_and_late_outcomes_complete_the_rows():
    loss, _, history, world = linear_problem()
    learner = learner_for(loss, history, partial_labels=True)
    x, y = world.sample(learner.ask().theta, 1000, rng())
    learner.tell(learner.ask(), (x, y * NAN))
    assert_close(learner.response().mobility, torch.tensor([MOBILITY] * 2), atol=0.25, rtol=0)
    assert "risk/observed" not in learner.metrics()
    for rows in torch.randperm(1000, generator=rng()).chunk(2):
        learner.tell_outcomes(rows, y[rows])
    assert learner.metrics()["risk/observed"] == pytest.approx(risk(loss, tp.get_theta(loss), (x, y)))

    before = learner.state_dict()
    for rows, labels, message in [
        ([1000], [1.0], "among the 1000"),
        ([3, 3], [1.0, 0], "distinct"),
        ([3], [2.0], "0 to 1"),
    ]:
        with pytest.raises(tp.InputError, match=message):
            learner.tell_outcomes(torch.tensor(rows), torch.tensor(labels))
    assert same(before, learner.state_dict())


def test_nan_is_refused_in_features_and_without_the_option():
    loss, _, history, _ = linear_problem(rows=100)
    x, y = table(50)
    for options, z in [({}, (x, y * NAN)), ({"partial_labels": True}, (x * NAN, y))]:
        with pytest.raises(tp.InputError, match="NaN"):
            (learner := learner_for(loss, history, **options)).tell(learner.ask(), z)


def drifting(learner, loss, mobility, drift, deployments):
    for _ in range(deployments):
        deployment = learner.ask()
        x, y = table(1000 * deployment.steps, 10 + deployment.id)
        x = x + (learner.elapsed + deployment.steps / 2) * torch.tensor(drift)
        learner.tell(deployment, Strategic(loss, (x, y), mobility).respond(deployment.theta))
    x, y = table(20_000, 99)
    return Strategic(loss, (x + learner.elapsed * torch.tensor(drift), y), mobility)


@pytest.mark.long
def test_drift_alone_is_called_a_shift_and_kept_up_with():
    loss, _, history, _ = linear_problem()
    now = drifting(learner := learner_for(loss, history), loss, [0.0] * 3, [-0.1, -0.1, 0], 6)
    report, refitted = learner.report(), tp.fit(loss, SPACE, now.population, steps=100)
    assert not report.gamed and report.shifted == ("feature 0", "feature 1") and report.fits
    assert now.risk(learner.best()) < now.risk(tp.get_theta(refitted)) + 0.002
    start = tp.get_theta(loss)
    then, estimate = risk(loss, start, history), learner.estimate(start[None])[0].item()
    assert abs(estimate - now.risk(start)) < 0.02 < estimate - then, "estimates speak of the present"


@pytest.mark.long
def test_a_count_whose_quantiles_slip_a_level_among_few_rows_has_not_drifted():
    def rows(*counts):
        """So many of each count for label 1, and their usual shares for label 0."""
        usual = torch.tensor([15, 18, 9, 5, 3]) * (sum(counts) // 50)
        x = torch.cat([torch.arange(5.0).repeat_interleave(own) for own in (usual, torch.tensor(counts))])
        y = (torch.arange(len(x)) >= usual.sum()).float()
        return torch.stack([x, y + torch.randn(len(x), generator=generator)], 1), y

    generator = rng(0)
    history = rows(75, 95, 42, 23, 15)
    loss = tp.fit(tp.losses.Brier(nn.Linear(2, 1)), SPACE, history, steps=100)
    learner = learner_for(loss, history, samples_per_step=100)
    for counts in [(13, 22, 9, 4, 2), (16, 20, 7, 4, 3), (10, 14, 14, 7, 5)]:  # the last is a 1 in 20 chance
        learner.tell(learner.ask(), rows(*counts))
    assert not learner.report().shifted
    assert risk(loss, learner.best(), history) < risk(loss, tp.get_theta(loss), history) + 0.005


@pytest.mark.long
def test_gaming_is_told_from_drift_once_the_model_has_changed():
    loss, _, history, _ = linear_problem()
    learner = learner_for(loss, history)
    world = Strategic(loss, table(1000, 3), [2.0, 0, 0])
    advance(learner, world)
    assert not learner.report().gamed and "feature 0" in learner.report().shifted

    loss = gaming_problem()[0]
    learner = learner_for(loss, history, effort=0.5)
    drifting(learner, loss, [2.0, 0, 0], [0, -0.08, 0], 6)
    report = learner.report()
    assert {finding.name for finding in report.gamed} == {"feature 0"} and report.shifted == ("feature 1",)


def with_share(n, seed, share):
    x, y = table(4 * n, seed)
    chosen = torch.where(y == 1, share, 1 - share).multinomial(n, True, generator=rng(seed))
    return x[chosen], y[chosen]


def long_hold(**options):
    """A learner whose second model has 6 steps."""
    loss, _, history, _ = linear_problem()
    learner = learner_for(loss, history, **options)
    learner.tell(learner.ask(), table(2000, 3), steps=12)
    return loss, learner


@pytest.mark.long
def test_parts_of_a_hold_are_learned_from_at_its_end_and_survive_saving():
    loss, learner = long_hold()
    deployment, before = learner.ask(), learner.best()
    for week in range(5):
        learner.tell(deployment, table(500, 10 + week), steps=1)
    assert (learner.ask().id, learner.ask().steps, learner.elapsed) == (1, 1, 17) and learner.best().equal(
        before
    )
    resumed = learner_for(loss, table(2000, 1))
    resumed.load_state_dict(learner.state_dict())
    for each in (learner, resumed):
        each.tell(each.ask(), table(500, 20))
    assert learner.ask().id == resumed.ask().id == 2 and same(learner.state_dict(), resumed.state_dict())
    with pytest.raises(tp.InputError, match="only 12 left"):
        learner.tell(learner.ask(), table(5), steps=13)


@pytest.mark.long
def test_a_recession_ends_the_hold_and_the_next_model_allows_for_it():
    loss, learner = long_hold()
    learner.tell(learner.ask(), table(1000, 4), steps=1)
    with pytest.warns(tp.FeedbackWarning, match=r"label 1 is 7\d\.\d% .* hold ends"):
        learner.tell(learner.ask(), with_share(1000, 5, 0.75), steps=1)
    (then, now), present = learner.report().label_shares, with_share(20_000, 6, 0.75)
    assert [then[1], now[1]] == pytest.approx([0.5, 0.75], abs=0.03) and learner.ask().id == 2
    refitted = tp.get_theta(tp.fit(loss, SPACE, present, steps=100))
    assert risk(loss, learner.ask().theta, present) < risk(loss, refitted, present) + 0.002


def test_a_model_that_does_worse_than_promised_stays_only_if_the_budget_is_spent():
    (x, y), (_, learner) = table(500, 4), long_hold(max_deployments=2)
    with pytest.warns(tp.AccidentWarning):
        learner.tell(deployment := learner.ask(), (x, 1 - y), steps=1)
    with pytest.warns(tp.FeedbackWarning, match="was promised. It stays"):
        learner.confirm()
    assert learner.ask().id == deployment.id and "promised" in learner.breach


def test_bounds_give_way_to_a_models_own_rows():
    loss, learner = long_hold(max_deployments=2)
    (x, y), theta = table(2000, 4), learner.ask().theta
    rows = (x, torch.where(torch.arange(2000) < 100, 1 - y, y))  # just beyond the modelled bounds
    with warnings.catch_warnings(action="ignore", category=tp.FeedbackWarning):
        learner.tell(learner.ask(), rows, steps=1)
    estimate, lower, upper = learner.estimate(theta[None])
    assert estimate.item() == pytest.approx(risk(loss, theta, rows)) and upper - lower > 0.02


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::torchperf.errors.MisfitWarning")
@pytest.mark.parametrize("as_scores", [False, True])
def test_a_history_that_had_responded_is_traced_back(as_scores):
    older = tp.with_theta(tp.losses.Brier(nn.Linear(3, 1)), torch.tensor([0.3, 0.9, 1.2, 0]))
    history = Strategic(older, table(3000, 1), MOBILITY).respond(tp.get_theta(older))
    loss = tp.with_theta(older, torch.tensor([1.0, 1, 0.4, 0]))
    incumbent = older.model(history[0]).detach() if as_scores else older.model
    advance(
        learner := learner_for(loss, history, incumbent=incumbent),
        Strategic(loss, table(6000, 2), MOBILITY),
        2,
    )
    assert_close(learner.response().mobility, torch.tensor([MOBILITY] * 2), atol=0.3, rtol=0)


@pytest.mark.parametrize("incumbent", [torch.zeros(7), "old", nn.Linear(5, 1)])
def test_a_bad_incumbent_is_refused(incumbent):
    loss, _, history, _ = linear_problem(rows=50)
    with pytest.raises(tp.InputError, match="incumbent"):
        learner_for(loss, history, incumbent=incumbent)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::torchperf.errors.MisfitWarning")
@pytest.mark.filterwarnings(
    "ignore:The rows of deployment . end at one score"
)  # improving empties the top too
def test_labels_that_follow_the_model_are_steered_by():
    loss, _, history, _ = linear_problem()
    world = Population(loss, table(8000, 2), MOBILITY, improving=[0])
    advance(learner := learner_for(loss, history, effort=0.5, samples_per_step=2000), world, 6)
    stable = tp.fit(loss, SPACE, world.respond(learner.best()), steps=100)
    assert learner.report().improves and not learner.report().label_shares
    assert world.risk(learner.best()) < world.risk(tp.get_theta(stable))
