"""Real modules are evaluated as deployed and left untouched, or are refused by name."""

import copy
import warnings

import pytest
import torch
from helpers import Function, assert_matches_the_loop, loop, mlp, models, rng, same, table
from torch import nn
from torch.nn import functional
from torch.nn.utils import parametrizations, prune
from torch.testing import assert_close

import torchperf as tp
from torchperf.losses import Brier


class Net(nn.Module):
    """function(self, x), with the named submodules."""

    def __init__(self, function, **parts):
        super().__init__()
        self.function = function
        for name, part in parts.items():
            self.add_module(name, part)

    def forward(self, x):
        return self.function(self, x)


def normalised():
    model = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Dropout(), nn.Linear(4, 1))
    model(table(20)[0])  # running statistics of its own
    model[3].eval()  # and a mode that differs among its parts
    return model


def recurrent(kind):
    cell = kind(1, 3, num_layers=2, dropout=0.5, batch_first=True, bidirectional=True)
    return Net(lambda net, x: net.head(net.cell(x[..., None])[0][:, -1]), cell=cell, head=nn.Linear(6, 1))


def attending(function, layer):
    return nn.Sequential(
        nn.Unflatten(1, (3, 1)), nn.Linear(1, 4), Net(function, layer=layer), nn.Flatten(), nn.Linear(12, 1)
    )


def tied():
    model = mlp(3, 3, 3, 1)
    model[2].weight = model[0].weight
    return model


def shared():
    layer = nn.Linear(3, 3)
    return Net(
        lambda net, x: net.a(x).tanh() @ net.b[0].bias + net.b(x).sum(1), a=layer, b=nn.Sequential(layer)
    )


def altered(change):
    model = mlp(3, 4, 1)
    change(model[0])
    return model


def asks_what_is_trainable(net, x):
    return net.layer(x) + sum(weight.square().sum() for weight in net.parameters() if weight.requires_grad)


def slope_of(net, x):
    x = x.requires_grad_()
    return torch.autograd.grad(net.layers(x).sum(), x, create_graph=True)[0].sum(1)


MODELS = {
    "BatchNorm and Dropout": normalised,
    "Dropout in a stack": lambda: nn.Sequential(nn.Linear(3, 4), nn.Dropout(), nn.ReLU(), nn.Linear(4, 1)),
    "LayerNorm": lambda: nn.Sequential(nn.Linear(3, 4), nn.LayerNorm(4), nn.Linear(4, 1)),
    "Conv": lambda: nn.Sequential(
        nn.Unflatten(1, (1, 3, 1)),
        nn.Conv2d(1, 2, 2, padding=1),
        nn.BatchNorm2d(2),
        nn.MaxPool2d(2),
        nn.Flatten(),
        nn.Linear(4, 1),
    ),
    "LSTM": lambda: recurrent(nn.LSTM),
    "GRU": lambda: recurrent(nn.GRU),
    "attention": lambda: attending(
        lambda net, x: net.layer(x, x, x, need_weights=False)[0],
        nn.MultiheadAttention(4, 2, 0.5, batch_first=True),
    ),
    "Transformer": lambda: attending(
        lambda net, x: net.layer(x), nn.TransformerEncoderLayer(4, 2, 8, batch_first=True)
    ),
    "spectral norm": lambda: altered(parametrizations.spectral_norm),
    "spectral norm by hook": lambda: altered(nn.utils.spectral_norm),
    "pruning": lambda: altered(lambda layer: prune.l1_unstructured(layer, "weight", 0.5)),
    "tied weights": tied,
    "a submodule on two paths": shared,
    "a layer used twice": lambda: nn.Sequential(layer := nn.Linear(3, 3), nn.Tanh(), layer, nn.Linear(3, 1)),
    "a frozen body": lambda: altered(lambda layer: layer.requires_grad_(False)),
    "an unused parameter": lambda: Net(lambda net, x: net.a(x), a=nn.Linear(3, 1), b=nn.Linear(2, 2)),
    "control flow on θ": lambda: Net(
        lambda net, x: net.a(x) if net.a.bias > 0 else -net.a(2 * x), a=nn.Linear(3, 1)
    ),
    "a mask on the outputs": lambda: Net(
        lambda net, x: (h := net.a(x)).index_put((h > 0,), h[h > 0] * 2), a=nn.Linear(3, 1)
    ),
    "a penalty on what is trainable": lambda: Net(asks_what_is_trainable, layer=nn.Linear(3, 1)),
}


def picture(loss):
    parts = [(part.training, sorted(vars(part)), len(part._forward_hooks)) for part in loss.modules()]
    parameters = [(id(weight), weight.requires_grad, weight.grad is None) for weight in loss.parameters()]
    return copy.deepcopy(dict(loss.state_dict())), parts, parameters, torch.get_rng_state()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("dtype", "memory"), [(torch.float32, 2**28), (torch.float64, 2**16)])
@pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)
def test_a_module_matches_the_loop_and_is_left_as_it_was(make, dtype, memory):
    loss, samples = Brier(make()).to(dtype), [table(9, dtype=dtype), table(5, 1, dtype=dtype)]
    before, thetas = picture(loss), models(loss, 4) / 2
    assert_matches_the_loop(loss, thetas, samples, tp.DPR(loss, memory=memory), atol=1e-5, rtol=1e-4)
    assert same(picture(loss), before) and torch.equal(thetas, models(loss, 4) / 2)


class Embedded(nn.Module):
    def __init__(self):
        super().__init__()
        self.table, self.first, self.last = nn.Embedding(5, 4), nn.Linear(3, 4), nn.Linear(4, 1)

    def forward(self, numbers, codes=None):
        return self.last((self.first(numbers) + (0 if codes is None else self.table(codes))).tanh())


KINDS = MODELS | {
    "Embedding": Embedded,
    "float64": lambda: mlp(3, 4, 1).double(),
    "an ensemble": lambda: Net(lambda net, x: net.a(x).tanh()[..., None], a=nn.Linear(3, 4)),
    "a tuple": lambda: Net(
        lambda net, x: (net.b(h := net.a(x).tanh()), h), a=nn.Linear(3, 4), b=nn.Linear(4, 1)
    ),
}


@pytest.mark.long
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_module_is_fitted_gamed_and_learned_from(kind):
    """People who stop on a kink have no first-order condition, so a few may miss it."""
    fresh, mobility = Brier(KINDS[kind]()), torch.tensor([0.6, 0, 0.3])
    x, y = table(200, dtype=tp.get_theta(fresh).dtype)
    z = (x, y, *[torch.arange(200) % 3 + 2 * y.long()] * (kind == "Embedding"))
    loss = tp.fit(fresh, z=z, steps=8)
    assert loss(*z).mean() < fresh.eval()(*z).mean()

    gamed = tp.PerformativeLoss(loss, tp.responses.BestResponse(mobility=mobility))
    batch = tp.environments.Strategic(loss, z, mobility).respond(tp.get_theta(loss))
    for moved in (batch[0].clone(), gamed.respond(*z).detach()):
        output = loss.model(moved.requires_grad_(), *z[2:])
        score = (output[0] if kind == "a tuple" else output).reshape(len(x), -1).mean(1)
        residuals = (moved - x + mobility * torch.autograd.grad(score.sum(), moved)[0]).norm(dim=1)
        assert residuals.quantile(0.7) < 2e-3 < (moved - x).norm(dim=1).mean()
    gamed(*z).mean().backward()
    assert all(weight.grad.isfinite().all() for weight in loss.parameters() if weight.grad is not None)

    learner = tp.ResponseLearner(loss, base=z, horizon=2, samples_per_step=200, effort=0.02)
    with warnings.catch_warnings(action="ignore", category=tp.MisfitWarning):
        learner.tell(learner.ask(), batch)
    assert learner.ask().theta.isfinite().all() and learner.ask().theta.dtype == x.dtype


@pytest.mark.parametrize("sparse", [False, True])
def test_an_embedding_keeps_its_integer_inputs(sparse):
    loss = Brier(
        nn.Sequential(nn.Embedding(5, 2, padding_idx=0, sparse=sparse), nn.Flatten(), nn.Linear(6, 1))
    )
    assert_matches_the_loop(loss, models(loss, 4), [(torch.randint(5, (9, 3), generator=rng()), table(9)[1])])


def test_a_loss_may_differentiate_its_own_model():
    loss = Brier(Net(slope_of, layers=mlp(3, 4, 1)))
    z, thetas = table(9), models(loss, 4)
    with torch.no_grad():
        risks = tp.DPR(loss)(thetas, [z])
    assert not z[0].requires_grad
    assert_close(risks, loop(loss, thetas, [table(9)]))


def test_a_module_that_overwrites_its_input_gets_a_copy():
    loss, z = Brier(Net(lambda net, x: net.a(x.sub_(1)), a=nn.Linear(3, 1))), table(9)
    thetas = models(loss, 4)
    assert_close(tp.DPR(loss)(thetas, [z]), torch.cat([loop(loss, t[None], [table(9)]) for t in thetas], 1))
    assert same(z, table(9))


@pytest.mark.parametrize("name", ["LayerNorm", "LSTM", "a frozen body", "Dropout in a stack"])
def test_inference_mode_leaves_the_evaluator_differentiable(name):
    loss = Brier(MODELS[name]())
    dpr, thetas = tp.DPR(loss), models(loss, 4).double()
    with torch.inference_mode():
        risks = dpr(thetas.clone(), [table(9)])
    assert_close(dpr(thetas, [table(9)]), risks)
    assert_matches_the_loop(loss.double(), thetas, [tuple(part.double() for part in table(9))], dpr)


@pytest.mark.parametrize("name", ["LayerNorm", "Conv", "tied weights"])
def test_tensors_without_values_give_the_shape_of_the_result(name):
    loss = Brier(MODELS[name]())
    thetas = models(loss, 4).to("meta").requires_grad_()
    risks = tp.DPR(loss, memory=2**16)(thetas, [table(90), table(9)])
    assert risks.is_meta and risks.shape == (2, 4)
    assert torch.autograd.grad(risks.sum(), thetas)[0].shape == thetas.shape


def test_a_compiled_model_is_evaluated_without_compiling():
    def backend(*_):
        raise AssertionError("compiled")

    loss = Brier(mlp(3, 4, 1))
    assert_matches_the_loop(
        loss, models(loss, 4), [table(9)], tp.DPR(Brier(torch.compile(loss.model, backend=backend)))
    )


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_torchscript_is_refused_by_name():
    with pytest.raises(tp.InputError, match="at 'model' is TorchScript"):
        tp.DPR(Brier(torch.jit.script(mlp(3, 1))))


class AlwaysOn(nn.Dropout):
    def train(self, mode=True):
        return self


@pytest.mark.parametrize(
    ("layer", "message"),
    [
        (nn.BatchNorm1d(3, track_running_stats=False), "BatchNorm1d at 'model.0' normalises by the batch"),
        (nn.Embedding(3, 3, max_norm=1), "Embedding at 'model.0' has max_norm"),
        (AlwaysOn(), "AlwaysOn at 'model.0' stays in training mode"),
        (nn.LazyLinear(3), "lazy parameter model.0.weight"),
        (Net(lambda _, x: functional.dropout(x)), "Net at 'model.0' draws random numbers"),
    ],
)
def test_what_is_no_function_of_theta_and_a_row_is_refused_by_name(layer, message):
    loss = Brier(nn.Sequential(layer, nn.Linear(3, 1)))
    state = torch.get_rng_state()
    with pytest.raises(tp.InputError, match=message):
        tp.DPR(loss)(models(loss, 3), [table(9)])
    assert torch.equal(torch.get_rng_state(), state)


def test_rows_that_affect_each_other_are_warned_of():
    with pytest.warns(tp.TorchperfWarning, match="depends on the other rows"):
        tp.DPR(Function(lambda theta, z: theta * (z - z.mean()), [1.0]))(
            torch.ones(1, 1), [(torch.arange(9.0) ** 2,)]
        )
