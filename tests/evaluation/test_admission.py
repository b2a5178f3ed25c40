"""The models and habits that people bring: each works, or is refused or warned of before it does harm."""

import pickle

import pandas as pd
import pytest
import torch
from helpers import LEARNERS, advance, gaming_problem, mlp, rng, table
from test_modules import Embedded, Net
from torch import nn
from torch.nn import functional
from torch.testing import assert_close

import torchperf as tp
from torchperf.environments import Population, ResampleIfRejected, Strategic
from torchperf.losses import Brier, Criterion, CrossEntropy, Logistic
from torchperf.responses import BestResponse

MOBILITY, BUDGET = torch.tensor([2.0, 0, 1]), {"horizon": 6, "samples_per_step": 500}
DOORS = {
    "fit": lambda loss, z: tp.fit(loss, z=z, steps=2),
    "learner": lambda loss, z: tp.ResponseLearner(loss, base=z, **BUDGET),
    "environment": lambda loss, z: Strategic(loss, z, 1.0),
    "PerformativeLoss": lambda loss, z: tp.PerformativeLoss(loss, BestResponse(mobility=MOBILITY))(*z),
}
every_door = pytest.mark.parametrize("door", DOORS.values(), ids=DOORS)


class Own(nn.Module):
    """A loss whose logit is `logit(self, x, *inputs)`."""

    def __init__(self, logit, **parts):
        super().__init__()
        self.logit = logit
        for name, part in parts.items():
            setattr(self, name, part)

    def forward(self, x, y, *inputs):
        return (self.logit(self, x, *inputs).flatten().sigmoid() - y).square()


def coded(n, seed):
    x, y = table(n, seed)
    return x, y, torch.randint(3, (n,), generator=rng(seed)) + 2 * y.long()


def residual(loss, z, moved):
    slope = torch.autograd.grad(
        loss.logit(loss, moved := moved.detach().requires_grad_(), *z[2:]).sum(), moved
    )[0]
    return (moved - z[0] + MOBILITY * slope).abs().max()


class TwoHeads(Own):
    def deployed_score(self, x, codes):
        return self.logit(self, x, codes)[:, 0]


WIRED = {
    "by keyword": lambda: Own(lambda s, x, codes: s.model(codes=codes, numbers=x), model=Embedded()),
    "prepared first": lambda: Own(
        lambda s, x, c: s.model(torch.cat([x / 2, c[:, None] / 4], 1)), model=mlp(4, 3, 1)
    ),
    "second in a tuple": lambda: Own(
        lambda s, x, _: s.model(x)[1],
        model=Net(lambda net, x: (h := net.a(x).tanh(), net.b(h)), a=nn.Linear(3, 4), b=nn.Linear(4, 1)),
    ),
    "stated": lambda: TwoHeads(lambda s, x, codes: s.a(x) - s.b(x, codes), a=nn.Linear(3, 1), b=Embedded()),
}


@pytest.mark.parametrize("make", WIRED.values(), ids=WIRED)
def test_people_respond_to_the_score_that_the_loss_uses(make):
    loss, z = make(), coded(300, 1)
    theta, gamed = tp.get_theta(loss), tp.PerformativeLoss(loss, BestResponse(mobility=MOBILITY))
    for moved in (
        *(kind(loss, z, MOBILITY).respond(theta)[0] for kind in (Strategic, Population)),
        gamed.respond(*z),
    ):
        assert residual(loss, z, moved) < 3e-3
    chance = loss.logit(loss, z[0], z[2]).sigmoid().mean().item()
    drawn = ResampleIfRejected(loss, z, [0], delta=0).sample(theta, 4000, rng())[0]
    assert 1 - (drawn[:, None] == z[0]).all(2).any(1).float().mean() == pytest.approx(chance, abs=0.03)


@pytest.mark.long
def test_a_learner_finds_the_mobility_of_the_numbers_beside_codes():
    loss = tp.fit(Brier(Embedded()), z=coded(1500, 1), steps=60)
    learner = tp.ResponseLearner(loss, base=coded(1500, 1), effort=0.1, **BUDGET)
    advance(learner, world := Strategic(loss, coded(2000, 2), MOBILITY))
    assert_close(learner.response().mobility, MOBILITY.expand(2, 3), atol=0.3, rtol=0)
    assert [finding.name for finding in learner.report("abc").findings] == [*"abcabc"]
    value = tp.PerformativeLoss(loss, learner.response())(*world.population).mean().item()
    assert value == pytest.approx(world.risk(tp.get_theta(loss)), abs=0.015)


class OnceOnly(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return 2 * x

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, upstream):
        return 2 * upstream


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda net, x: net.a(OnceOnly.apply(x)).tanh(), "second derivative"),
        (lambda net, x: net.a(torch.cdist(x, net.a.weight.expand(3, 3))), "second derivative"),
        (lambda net, x: net.a(x.detach()), "no gradient in x"),
        (lambda net, x: net.a((0 * x).sqrt()), "NaN or infinite on row 0, and on all"),
    ],
)
def test_what_would_fail_after_a_deployment_is_refused_before(function, message):
    with pytest.raises(tp.InputError, match=message):
        DOORS["learner"](Brier(Net(function, a=nn.Linear(3, 1))), table(50))


def test_scores_that_cannot_be_told_apart_are_not_guessed():
    model = Net(lambda net, x: (net.a(x), net.b(x)), a=nn.Linear(3, 1), b=nn.Linear(3, 1))
    with pytest.raises(tp.InputError, match=r"2 things that could be its score.*deployed_score"):
        Strategic(Own(lambda s, x: sum(s.model(x)), model=model), table(9), 1.0)
    with pytest.warns(tp.TorchperfWarning, match="5 outputs are read as classes"):
        Strategic(Own(lambda s, x: s.model(x).mean(1), model=nn.Linear(3, 5)), table(9), 1.0)


@every_door
def test_probabilities_given_for_logits_are_warned_of(door):
    for loss in (
        Logistic(nn.Sequential(nn.Linear(3, 1), nn.Sigmoid())),
        CrossEntropy(Net(lambda net, x: functional.softmax(net.a(x), 1), a=nn.Linear(3, 2))),
        Criterion(
            Net(lambda net, x: net.a(x).sigmoid().squeeze(1), a=nn.Linear(3, 1)), nn.BCEWithLogitsLoss()
        ),
    ):
        with pytest.warns(tp.TorchperfWarning, match="squashed twice"):
            door(loss, table(20))


@every_door
def test_wrong_labels_and_escaped_weights_are_refused(door):
    (x, y), layer = table(20), nn.Linear(3, 1)
    with pytest.raises(tp.InputError, match="labels from 0 to 1"):
        door(Logistic(layer), (x, 2 * y - 1))
    for loss in (
        Own(lambda s, x: s.model(x) + layer.weight.sum(), model=layer),
        Own(lambda s, x: s.model(x) + s.kept[0].sum(), model=layer, kept=(layer.weight,)),
    ):
        with pytest.raises(tp.InputError, match=r"uses its weight model\.weight through a closure"):
            door(loss, (x, y))


def test_weights_in_a_list_or_a_dict_are_replaced():
    layer, z, theta = nn.Linear(3, 1), table(9), torch.arange(4.0) / 4
    loss = Own(
        lambda s, x: x @ s.kept[0][0] + s.named["b"][0],
        model=layer,
        kept=[layer.weight],
        named={"b": [layer.bias]},
    )
    assert_close(tp.DPR(loss)(theta[None], [z])[0, 0], tp.with_theta(Brier(layer), theta)(*z).mean())


def test_a_nan_gradient_is_not_zeroed_in_silence():
    loss = Own(lambda s, x: s.model(x) + (0 * s.model.bias).sqrt(), model=nn.Linear(3, 1))
    with pytest.warns(tp.TorchperfWarning, match="gradient of the loss was NaN"):
        tp.fit(loss, z=table(9), steps=2)


@pytest.mark.parametrize("kind", [Strategic, Population])
def test_a_step_to_where_the_score_is_nan_is_not_taken(kind):
    loss = Own(lambda s, x: s.model(x - 2 * x.log()), model=nn.Linear(1, 1))
    theta, (x, y) = torch.tensor([1.0, 0]), (torch.linspace(3, 9, 200)[:, None], table(200)[1])
    moved = kind(tp.with_theta(loss, theta), (x, y), 40.0).respond(theta)[0]
    assert_close(moved, (x - 40 + ((x - 40).square() + 320).sqrt()) / 2, atol=5e-3, rtol=0)


@pytest.mark.parametrize("door", ["fit", "learner"])
def test_raw_columns_get_a_message_unless_the_model_standardises_them(door):
    (x, y), scale = table(50), torch.tensor([1, 2e4, 1])
    with pytest.warns(tp.TorchperfWarning, match="Column 1 of x .* Standardise"):
        DOORS[door](Logistic(nn.Linear(3, 1)), (x * scale, y))
    DOORS[door](Logistic(Net(lambda net, x: net.a(x / scale), a=nn.Linear(3, 1))), (x * scale, y))


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::torchperf.MisfitWarning")  # a score of norm 20 is steep
def test_a_large_norm_needs_no_space_and_ends_as_well_as_a_small_one():
    finals = []
    for norm in (1, 20):
        loss, _, history, world = gaming_problem(gamers=1)
        theta = tp.get_theta(loss)
        learner = tp.ResponseLearner(
            tp.with_theta(loss, norm * theta / theta.norm()), base=history, effort=0.4, **BUDGET
        )
        advance(learner, world, 3)
        finals.append(world.risk(learner.best()))
    assert finals[1] == pytest.approx(finals[0], abs=0.01)


@pytest.mark.long
@pytest.mark.parametrize("mode", [torch.inference_mode, lambda: torch.autocast("cpu", torch.bfloat16)])
def test_the_callers_mode_changes_nothing(mode):
    def work():
        loss, _, history, world = gaming_problem(model=model, rows=200)
        advance(learner := tp.ResponseLearner(loss, base=history, effort=0.03, **BUDGET), world)
        moved = tp.PerformativeLoss(loss, BestResponse(mobility=MOBILITY)).respond(*history).detach()
        return learner.ask().theta, learner.bounds(learner.best()[None]), moved

    model = mlp(3, 4, 1)
    with mode():
        found = work()
    assert_close(found, work())


@pytest.mark.parametrize("name", ["response_learner", "rgd", "cumulative_rrm", "shift_learner", "optimistic"])
def test_a_pickled_learner_goes_on_as_the_original(name):
    loss, space, history, world = gaming_problem(rows=100)
    advance(learner := LEARNERS[name](loss, space, base=history, horizon=5, samples_per_step=50), world)
    twin = pickle.loads(pickle.dumps(learner))
    advance(learner, world), advance(twin, world)
    assert torch.equal(twin.best(), learner.best())


def test_plain_numbers_keep_float64():
    (x, y), model = table(9, dtype=torch.float64), nn.Linear(3, 1).double()
    moved = tp.PerformativeLoss(Brier(model), BestResponse(mobility=[0.1, 0.3, 0])).respond(x, y)
    assert_close(moved, x - x.new_tensor([0.1, 0.3, 0]) * model.weight, atol=1e-13, rtol=0)


def test_frames_and_arrays_are_samples_and_columns_go_by_name():
    (x, y), loss = table(60), Brier(nn.Linear(3, 1))
    x = torch.stack([x[:, 0], x[:, 1].round(), (x[:, 2] > 0).float()], 1)
    frame = pd.DataFrame({"a": x[:, 0].numpy(), "b": x[:, 1].int().numpy(), "c": x[:, 2].bool().numpy()})
    for z in ((frame, pd.Series(y.int().numpy())), (x.double().numpy(), y.bool().numpy())):
        assert_close(tp.get_theta(tp.fit(loss, z=z, steps=3)), tp.get_theta(tp.fit(loss, z=(x, y), steps=3)))
    first, second = (
        tp.baselines.CumulativeRRM(loss, base=(frame, y), every=1, fit_steps=3, **BUDGET) for _ in "ab"
    )
    first.tell(first.ask(), (frame, y)), second.tell(second.ask(), (frame[["c", "a", "b"]], y))
    assert torch.equal(first.best(), second.best())
    for wrong, message in [
        (frame.rename(columns={"a": "z"}), "has the columns"),
        (frame.assign(a="x"), "real numbers"),
    ]:
        with pytest.raises(tp.InputError, match=message):
            first.tell(first.ask(), (wrong, y))


def test_row_and_class_weights_count_as_repeated_rows():
    (x, y), model = table(30), nn.Linear(3, 1)
    weights, theta = 1 + 2 * y, torch.tensor([[0.3, -0.2, 0.5, 0.1]])
    expected = tp.DPR(Brier(model))(
        theta, [(x.repeat_interleave(weights.long(), 0), y.repeat_interleave(weights.long()))]
    )
    for loss, z in ((Brier(model), (x, y, weights)), (Brier(model, class_weights=[1, 3]), (x, y))):
        assert_close(tp.DPR(loss)(theta, [z]), expected * weights.mean())
        assert tp.ResponseLearner(loss, base=z, **BUDGET).loss_range[1] >= 3
    with pytest.raises(tp.InputError, match="row weights"):
        tp.fit(Brier(model), z=(x, y, -weights))


@pytest.mark.parametrize(
    ("criterion", "outputs"),
    [
        (nn.BCEWithLogitsLoss(pos_weight=torch.tensor(2.0)), 1),
        (nn.CrossEntropyLoss(), 2),
        (nn.HuberLoss(), 1),
    ],
)
def test_a_stock_criterion_gives_its_own_mean(criterion, outputs):
    (x, y), model = table(20), mlp(3, 4, outputs)
    expected = criterion(model(x).squeeze(1), y.long() if outputs > 1 else y)
    loss = Criterion(model, criterion)
    assert_close(tp.DPR(loss)(tp.get_theta(loss)[None], [(x, y)])[0, 0], expected)
    with pytest.raises(tp.InputError, match=r"losses\.Criterion\(model, criterion\)"):
        tp.fit(criterion, z=(x, y))
