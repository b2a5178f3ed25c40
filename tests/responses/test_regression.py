"""Outcomes that are numbers, purchases or one of several classes, and follow a price or a prediction."""

import copy
import io
import pickle
from contextlib import nullcontext

import pytest
import torch
from helpers import FIXTURES, advance, rng
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

import torchperf as tp
from torchperf.core.networks import linear
from torchperf.responses import BestResponse, Outcome
from torchperf.scenarios import examples


def line(*weights, bias=0.0):
    return linear(torch.tensor([weights]).float(), torch.tensor([float(bias)]))


def customers(n, seed):
    return torch.randn(n, 3, generator=rng(seed))


def demand(x, prices):
    return 4 + 1.5 * x[:, 0].tanh() - (1 + 0.5 * x[:, 1].tanh()) * prices


def sold(x, prices, seed=9):
    return x, demand(x, prices) + 0.5 * torch.randn(len(x), generator=rng(seed))


@torch.no_grad()
def revenue(model):
    prices = model(x := customers(50_000, 99))[:, 0]
    return float((prices * demand(x, prices)).mean())


def trained(loss, fitted, steps=150):
    gamed, optimizer = tp.PerformativeLoss(loss, fitted), torch.optim.Adam(loss.parameters(), 0.03)
    for step in range(steps):
        optimizer.zero_grad()
        gamed(
            *fitted.dataset[torch.randint(len(fitted.dataset), (256,), generator=rng(step))]
        ).mean().backward()
        optimizer.step()
    return gamed


@pytest.fixture(scope="module")
def tested():
    """The prices follow what customers would buy anyway, so that only their random part shows the effect."""
    x = customers(4000, 0)
    prices = 1.5 + 0.5 * x[:, 0].tanh() + 0.4 * torch.randn(4000, generator=rng(1))
    return tp.fit_response([(prices, sold(x, prices))])


def test_revenue_is_the_margin_times_the_quantity():
    loss = tp.losses.Revenue(line(1, 0, 0), cost=0.5)
    z = torch.tensor([[2.0, 0, 0], [0, 1, 1]]), torch.tensor([3.0, 4])
    assert_close(loss(*z), torch.tensor([-4.5, 2.0]))
    assert_close(tp.DPR(loss)(tp.get_theta(loss)[None], [z]), torch.tensor([[-1.25]]))
    with pytest.raises(tp.InputError, match="one quantity for each price"):
        loss(z[0], torch.ones(2, 2))


@pytest.mark.long
def test_logged_prices_alone_give_the_slope_and_better_prices(tested):
    slope = tested.report().slope
    assert slope.low < -1 < slope.high < slope.low + 0.2 and "changes the outcome by" in str(tested.report())
    _, lower, upper = trained(loss := tp.losses.Revenue(line(0, 0, 0, bias=1.5)), tested).estimate()
    assert revenue(loss.model) > 4.5 and lower < -revenue(loss.model) < upper


@given(st.floats(0.5, 3), st.floats(-0.3, 0.3))
def test_two_price_lists_are_compared_within_their_bounds(tested, level, tilt):
    models = line(tilt, 0, 0, bias=level), line(0, 0, 0, bias=1.5)
    own, other = map(tp.losses.Revenue, models)
    _, lower, upper = tp.PerformativeLoss(own, tested).compare(other)
    assert lower - 1e-3 <= revenue(models[1]) - revenue(models[0]) <= upper + 1e-3


@pytest.mark.parametrize("rule", [lambda x: 1.5 + 0.5 * x[:, 0].tanh(), lambda x: 1.2 + 0.6 * (x[:, 0] > 0)])
def test_prices_that_never_varied_for_like_people_show_no_effect_and_training_stays_near_them(rule):
    x = customers(3000, 0)
    fitted = tp.fit_response([(rule(x), sold(x, rule(x)))])
    assert fitted.report().slope.low < -1 and fitted.report().slope.high > 0
    _, lower, upper = tp.PerformativeLoss(
        tp.losses.Revenue(dear := line(0, 0, 0, bias=3.5)), fitted
    ).estimate()
    assert lower < -revenue(dear) < upper
    trained(loss := tp.losses.Revenue(line(0.3, 0, 0, bias=1.5)), fitted)
    assert loss.model.bias.item() == pytest.approx(1.5, abs=0.4)
    assert revenue(loss.model) > (rule(x) * demand(x, rule(x))).mean() - 0.3


@pytest.mark.parametrize("kind", ["purchases", "counts"])
def test_prices_in_any_units_move_purchases_and_counts(kind):
    x, prices = customers(8000, 0), 30 + 20 * torch.rand(8000, generator=rng(1))
    mean = 0.9 - 0.015 * prices + 0.1 * x[:, 0].tanh()
    y = (torch.bernoulli if kind == "purchases" else torch.poisson)(mean, generator=rng(2))
    fitted = tp.fit_response([(prices, (x, y))])
    dear, cheap = (tp.losses.Revenue(line(0, 0, 0, bias=price)) for price in (48, 32))
    _, lower, upper = tp.PerformativeLoss(dear, fitted).compare(cheap)
    assert fitted.report().slope.estimate == pytest.approx(-0.015, abs=0.003)
    assert 0 < lower < 32 * 0.42 - 48 * 0.18 < upper


def test_a_fit_is_stored_whole(tested):
    loss, stored = tp.losses.Revenue(line(0.2, 0, 0, bias=2)), io.BytesIO()
    torch.save(tested.state_dict(), stored)
    loaded = tp.fit_response([(None, sold(customers(50, 0), 1.0))])
    loaded.load_state_dict(torch.load(io.BytesIO(stored.getvalue()), weights_only=True))
    for other in (loaded, pickle.loads(pickle.dumps(tested))):
        assert other.report() == tested.report()
        assert_close(*(tp.PerformativeLoss(loss, each).estimate() for each in (other, tested)))


@torch.no_grad()
def trips(model, seed, change):
    x = customers(2000, seed)
    y = 3 + x[:, 0] + 0.3 * torch.randn(2000, generator=rng(seed + 50))
    return x, y if model is None else change(y, model(x)[:, 0])


class Avoiding(nn.Module):
    def __init__(self, change):
        super().__init__()
        self.slope, self.change = nn.Parameter(torch.tensor(0.0)), change

    def forward(self, x, y, score):
        return x, self.change(y, self.slope * score(x)), torch.ones_like(y)


@pytest.mark.parametrize(
    ("response", "change"),
    [
        (None, torch.sub),
        (Outcome(), torch.sub),
        (Avoiding(torch.sub), torch.sub),
        (Avoiding(lambda y, cut: y * (1 - cut / 3)), lambda y, cut: y * (1 - cut / 3)),
    ],
)
def test_the_risk_of_a_forecast_that_undoes_itself(response, change):
    def rows(model, seed):
        return trips(model, seed, lambda y, forecast: change(y, 0.6 * forecast))

    models = [None, line(0.5, 0.3, 0, bias=1), line(1, -0.3, 0.3, bias=0.5)]
    fitted = tp.fit_response([(model, rows(model, seed)) for seed, model in enumerate(models)], response)
    loss = tp.losses.SquaredError(line(0.6, 0, 0.2, bias=1.5))
    estimate, lower, upper = tp.PerformativeLoss(loss, fitted).estimate()
    truth = loss(*rows(loss.model, 7)).mean()
    assert lower < truth < upper and abs(estimate - truth) < 0.08 and loss(*rows(None, 7)).mean() > 2


def test_honest_retraining_is_not_taken_for_an_effect():
    log = [(None, trips(None, 0, None))]
    for seed in (1, 2, 3):
        rows = tuple(part[:150] for part in log[-1][1])
        model = tp.fit(tp.losses.SquaredError(line(0, 0, 0)), z=rows, steps=100).model
        log.append((model, trips(None, seed, None)))
    assert tp.fit_response(log).report().change is None


def classes(model, seed, echo=0.0, reach=0.0, n=3000):
    """With the chance `echo` the label becomes the predicted one. People move column 0 towards class 0."""
    y = torch.randint(3, (n,), generator=rng(seed))
    x = 1.5 * torch.eye(3)[y] + torch.randn(n, 3, generator=rng(seed + 20))
    if model is None:
        return x, y
    start = x
    for _ in range(20 if reach else 0):
        outputs = model(x.requires_grad_())
        (slopes,) = torch.autograd.grad((outputs[:, 0] - outputs[:, 1:].logsumexp(1)).sum(), x)
        x = x.lerp(start + reach * slopes * torch.tensor([1.0, 1, 0]), 0.5).detach()
    return x, model(x).argmax(1).where(torch.rand(n, generator=rng(seed + 40)) < echo, y)


def classifier(seed, noise=0.4):
    return linear(1.5 * torch.eye(3) + noise * torch.randn(3, 3, generator=rng(seed)), torch.zeros(3))


@pytest.mark.parametrize("response", [None, Outcome()])
def test_one_of_several_classes_that_fulfils_itself(response):
    models = [None, classifier(1), classifier(2), classifier(3)]
    fitted = tp.fit_response(
        [(model, classes(model, k, echo=0.6)) for k, model in enumerate(models)], response
    )
    loss = tp.losses.CrossEntropy(classifier(4))
    estimate, lower, upper = tp.PerformativeLoss(loss, fitted).estimate()
    truth, plain = (loss(*classes(loss.model, 9, echo, n=20_000)).mean() for echo in (0.6, 0))
    assert fitted.report().change == "labels" and not fitted.report().share
    assert lower < truth < upper and abs(estimate - truth) < abs(plain - truth) / 3


@pytest.mark.parametrize("wants", ["low", 0])
def test_the_class_that_people_want_is_found_or_named(wants):
    models = [None, classifier(1), classifier(2)]
    log = [(model, classes(model, k, reach=0.5)) for k, model in enumerate(models)]
    fitted, loaded = tp.fit_response(log, BestResponse(wants=wants)), BestResponse()
    loaded.load_state_dict(fitted.response.state_dict())
    assert loaded.wants == 0 and loaded.mobility.mean(0).tolist() == pytest.approx([0.5, 0.5, 0], abs=0.12)


def test_a_class_that_the_model_lacks_is_refused():
    with pytest.raises(tp.InputError, match="class 5, but the model has 3 outputs"):
        tp.fit_response([(None, classes(None, 0)), (classifier(1), classes(None, 1))], BestResponse(wants=5))


@pytest.mark.long
def test_a_learner_with_no_base_raises_revenue_and_resumes():
    scenario = examples.prices(0)
    learner, world = scenario.learner(tp.ResponseLearner, effort=0.5), scenario.environment
    assert learner.bounds(learner.best()[None])[1] == torch.inf and learner.settings()["base_rows"] == 0
    with pytest.raises(tp.InputError, match="nothing is known until"):
        learner.report()
    risks = []
    for _ in range(3):
        risks.append(world.risk(learner.ask().theta))
        advance(learner, world)
    assert risks == sorted(risks, reverse=True) and world.risk(learner.best()) < -4.45
    twin = scenario.learner(tp.ResponseLearner, effort=0.5)
    twin.load_state_dict(learner.state_dict())
    assert_close(*(each.bounds(learner.ask().theta[None]) for each in (twin, learner)))


def test_demand_that_collapses_under_a_new_price_is_no_accident():
    loss = tp.losses.Revenue(line(0, 0, 0, bias=10))
    learner = tp.ResponseLearner(loss, tp.Ball(40), horizon=4, samples_per_step=300, effort=0.3)
    while not learner.done:
        x = customers(300, (deployment := learner.ask()).id)
        prices = tp.with_theta(loss, deployment.theta).model(x)[:, 0].detach()
        learner.tell(deployment, (x, (500 - 40 * prices + x[:, 0]).relu()), steps=1)
        assert learner.accident is None
    assert tp.with_theta(loss, learner.best()).model.bias.item() < 10


@pytest.mark.parametrize(("sold", "is_accident"), [(0.0, False), (-999.0, True)])
def test_selling_nothing_at_a_new_price_is_believed_and_a_code_is_not(sold, is_accident):
    (old, x), usual = (customers(300, seed) for seed in (0, 1)), line(0, 0, 0, bias=10)
    loss, base = tp.losses.Revenue(line(0, 0, 0, bias=19)), (old, 100 + old[:, 0])
    learner = tp.ResponseLearner(
        loss, base=base, incumbent=usual, horizon=3, samples_per_step=300, effort=0.3
    )
    with pytest.warns(tp.AccidentWarning, match="wild") if is_accident else nullcontext():
        learner.tell(learner.ask(), (x, torch.full((300,), sold)))
    assert (learner.accident is not None) == is_accident
    assert is_accident or tp.with_theta(loss, learner.ask().theta).model(x).mean() < 15


def test_a_first_price_test_from_a_good_price_keeps_most_of_the_revenue():
    scenario = examples.prices(0, "curved", 2.5)
    learner, world = scenario.learner(tp.ResponseLearner), scenario.environment
    learner.tell(first := learner.ask(), world.sample(first.theta, 500, rng(0)))
    assert 0.8 < world.risk(learner.ask().theta) / world.risk(first.theta) < 1


def test_people_weigh_every_level_of_a_category():
    """The best level is the farthest, and no gradient points to it."""

    @torch.no_grad()
    def people(model, seed):
        x, levels = customers(2500, seed), torch.randint(4, (2500,), generator=rng(seed + 9))
        options = torch.stack([torch.cat([x[:, :1], each.expand(2500, -1)], 1) for each in torch.eye(4)])
        y = (x[:, 0] + x[:, 1] + levels - 1.5 > 0).float()
        if model:
            prices = 0.8 * (0.4 * torch.randn(2500, generator=rng(seed + 19))).exp()
            levels = (model(options)[..., 0] + prices * (torch.arange(4)[:, None] != levels)).argmin(0)
        return options[levels, torch.arange(2500)], y

    models = [None, line(1, -1, -0.5, 0.2, 1), line(1, 0.3, -1, -0.4, 0.5)]
    fitted = tp.fit_response([(model, people(model, k)) for k, model in enumerate(models)])
    loss = tp.losses.Brier(line(1.5, -0.2, 0.4, -1.2, 1))
    estimate, lower, upper = (gamed := tp.PerformativeLoss(loss, fitted)).estimate()
    truth, moved = loss(*people(loss.model, 7)).mean(), gamed.respond(*fitted.dataset[:])[:, 1:]
    assert lower < truth < upper and abs(estimate - truth) < 0.02
    assert {finding.feature for finding in fitted.report().gamed} == {1, 2, 3, 4}
    assert_close(moved, torch.eye(4)[moved.argmax(1)])
    assert fitted.response.mobility.mean(0)[1:].tolist() == pytest.approx([1 / 0.8] * 4, rel=0.3)
    last = tp.PerformativeLoss(tp.losses.Brier(copy.deepcopy(models[-1])), fitted)
    person = (fitted.people.entry == 2).nonzero()[:, 0]
    assert_close(
        last.respond(*(part[person] for part in fitted.people.z), person), fitted.people.real[0][person]
    )


def test_labels_that_follow_the_move_are_used():
    scenario = examples.causal(0)
    world, thetas = scenario.environment, torch.tensor([[1.0, 1, -2], [1, 1, 0], [1, 1, -6], [1, 1, -5]])
    *logged, new = (tp.with_theta(scenario.loss, theta) for theta in thetas)
    log = [(each, world.sample(tp.get_theta(each), 600, rng(k))) for k, each in enumerate(logged)]
    fitted = tp.fit_response([(None, scenario.known["base"]), *log], scenario.known["response"])
    estimate, lower, upper = tp.PerformativeLoss(new, fitted).estimate()
    assert lower < (truth := world.risk(thetas[-1])) < upper and abs(estimate - truth) < 0.05
    assert fitted.report().improves


@pytest.mark.filterwarnings("ignore::torchperf.MisfitWarning")
@pytest.mark.parametrize("seed", range(2))
def test_a_learner_of_a_shift_recommends_no_worse_prices_than_it_has_set(seed):
    scenario = examples.prices(seed)
    learner, risks = scenario.learner(tp.ShiftLearner, shifted=1), []
    for _ in range(6):
        risks.append(scenario.environment.risk(learner.ask().theta))
        advance(learner, scenario.environment)
    assert scenario.environment.risk(learner.best()) < min(risks) + 0.2


def test_the_closed_form_of_the_ridge_problem():
    scenario = examples.echo(0)
    z, grid = scenario.environment.sample(torch.ones(1), 200_000, rng()), torch.linspace(-2, 0, 201)
    mean = tp.with_theta(scenario.loss, torch.ones(1))(*z).mean().item()
    assert scenario.environment.risk(torch.ones(1)) == pytest.approx(mean, rel=0.01)
    assert scenario.optimal_risk == pytest.approx(min(map(scenario.environment.risk, grid)), abs=1e-3)


def test_a_stored_regression_opens():
    stored, model = torch.load(FIXTURES / "fitted-4" / "prices.pt", weights_only=False), line(0, 0, 0, bias=2)
    _, lower, upper = tp.PerformativeLoss(tp.losses.Revenue(model), stored).estimate()
    assert lower < -revenue(model) < upper and stored.report().slope.estimate == pytest.approx(-1, abs=0.15)


def test_scores_from_a_model_that_knew_more_are_not_taken_to_cause_the_outcome():
    x, hidden = customers(4000, 0), torch.randn(4000, generator=rng(1))
    y = torch.bernoulli((scores := x[:, 0] + hidden).sigmoid(), generator=rng(2))
    assert tp.fit_response([(scores, (x, y))]).report().change is None
    assert tp.fit_response([(scores, (x, scores + x[:, 1]))]).report().slope.low < 0
