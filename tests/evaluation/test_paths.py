"""Every path through the evaluator gives what the plain loop does, and is taken only where it may be."""

import contextlib
from unittest import mock

import pytest
import torch
from helpers import Wrapped, assert_matches_the_loop, loop, mlp, models, table
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils import parametrizations
from torch.testing import assert_close

import torchperf as tp
from torchperf import losses
from torchperf.evaluation import Predictor, rows
from torchperf.evaluation.functional import Functional
from torchperf.evaluation.kernel import onednn, passes, pieces
from torchperf.evaluation.kernel.activations import ACTIVATIONS

TINY = 4000  # bytes: a few rows of one model at a time
KINDS = [losses.Brier, losses.Logistic, losses.Hinge, losses.SquaredError, losses.CrossEntropy]
PATHS = {
    "autograd": {},
    "pieces and patches": {
        (pieces, "PIECE_BYTES"): 1,
        (passes, "_LARGE_LINEAR"): 1,
        (pieces, "_PIECE_ROWS"): 16,
        (rows, "_WORTH_A_PATCH"): 1,
    },
    "loop": {(Functional, "vmap_agrees"): lambda *_: False},
}


@contextlib.contextmanager
def forced(path):
    """Small problems take the path that large ones, or awkward modules, would."""
    with contextlib.ExitStack() as stack:
        for (owner, name), value in PATHS[path].items():
            stack.enter_context(mock.patch.object(owner, name, value))
        yield


@contextlib.contextmanager
def kernel_calls():
    with (
        forced("pieces and patches"),
        mock.patch("torchperf.evaluation.kernel.passes.Pieces", wraps=pieces.Pieces) as spy,
    ):
        yield spy


@st.composite
def networks(draw, outputs):
    """Stacks with and without biases, activations (the last layer's too), and frozen parameters."""
    widths, layers = [3, *draw(st.lists(st.integers(1, 6), max_size=3)), outputs], []
    for index in range(1, len(widths)):
        layers.append(nn.Linear(widths[index - 1], widths[index], bias=draw(st.integers(0, 3)) < 3))
        layers[-1].weight.requires_grad_(index == len(widths) - 1 or draw(st.integers(0, 5)) < 5)
        if draw(st.integers(0, 3)) < (3 if index < len(widths) - 1 else 1):
            layers.append(draw(st.sampled_from(list(ACTIVATIONS)))())
    return nn.Sequential(*layers)


@pytest.mark.parametrize("path", PATHS)
@settings(max_examples=60)
@given(
    data=st.data(),
    kind=st.sampled_from(KINDS),
    count=st.sampled_from([5, 1, 8]),
    sizes=st.lists(st.sampled_from([40, 1, 17, 70]), min_size=1, max_size=2),
    l2=st.sampled_from([0, 0, 0.1]),
    wrap=st.sampled_from([lambda loss: loss, losses.Bounded, Wrapped]),
    memory=st.sampled_from([2**28, 2**28, 8 * TINY]),
    in_x=st.booleans(),
)
def test_matches_the_plain_loop(path, data, kind, count, sizes, l2, wrap, memory, in_x):
    torch.manual_seed(0)
    loss = wrap(kind(data.draw(networks(3 if kind is losses.CrossEntropy else 1)), l2=l2)).double()
    samples = [table(n, seed, dtype=torch.float64) for seed, n in enumerate(sizes)]
    samples[0][0].requires_grad_(in_x)
    with forced(path):
        assert_matches_the_loop(loss, models(loss, count), samples, tp.DPR(loss, memory=memory))


@pytest.mark.parametrize("path", PATHS)
@given(network=networks(1), wrap=st.sampled_from([lambda loss: loss, Wrapped]))
def test_rows_of_each_models_own_match_the_plain_loop(path, network, wrap):
    loss, (x, y) = wrap(losses.Brier(network)).double(), table(45, dtype=torch.float64)
    thetas, shifts = models(loss, 5).requires_grad_(), table(5, dtype=torch.float64)[0].requires_grad_()
    with forced(path):
        risks = tp.DPR(loss).shifted(thetas, (x, y), shifts)
        found = torch.autograd.grad(risks.sum(), [thetas, shifts])
    for k in range(5):
        single = tp.with_theta(loss, thetas[k])
        risk = single(x + shifts[k], y).mean()
        in_shifts, *in_theta = torch.autograd.grad(
            risk, [shifts, *(p for p in single.parameters() if p.requires_grad)]
        )
        assert_close((risks[k], found[1][k]), (risk, in_shifts[k]))
        assert_close(found[0][k], torch.cat([gradient.flatten() for gradient in in_theta]))


@pytest.mark.parametrize("activation", ACTIVATIONS)
def test_every_activation_in_float32(activation):
    loss, (x, y) = losses.Brier(mlp(3, 5, 4, 1, activation=activation)), table(50)
    with forced("pieces and patches"):
        assert_matches_the_loop(loss, models(loss, 5), [(x, y)], atol=1e-5, rtol=1e-4)
    (expected,) = torch.autograd.grad(loss.model(x.requires_grad_()).sum(), x)
    assert_close(Predictor(loss).score(tp.get_theta(loss)).with_gradient(x)[1], expected)


@pytest.mark.parametrize("path", PATHS)
@given(network=st.sampled_from([1, 3]).flatmap(networks), general=st.booleans())
def test_input_gradients_match_autograd(path, network, general):
    if general:
        network.register_forward_hook(lambda *_: None)
    loss, x = losses.SquaredError(network).double(), table(300, dtype=torch.float64)[0].requires_grad_()
    logits = loss.model(x)
    expected = logits[:, 0] if logits.shape[1] == 1 else logits.softmax(1)[:, -1].logit()
    with forced(path):
        value, gradient = (-Predictor(loss).score(tp.get_theta(loss))).with_gradient(x)
    assert_close(value, -expected)
    assert_close(gradient, -torch.autograd.grad(expected.sum(), x)[0])


@pytest.mark.parametrize(("path", "memory"), [("autograd", TINY), *((path, 2**28) for path in PATHS)])
@pytest.mark.parametrize("wrap", [lambda loss: loss, Wrapped])
@pytest.mark.parametrize("in_data", [False, True])
def test_first_and_second_derivatives(path, memory, wrap, in_data):
    loss = wrap(losses.Brier(mlp(3, 2, 1))).double()
    dpr, z = tp.DPR(loss, memory=memory), table(14, dtype=torch.float64)
    inputs = (models(loss, 3).requires_grad_(), *(part.requires_grad_(in_data) for part in z))

    def risks(thetas, x, y):
        return dpr(thetas, [(x, y), table(3, 1)] if in_data else [(x, y)])

    with forced(path):
        assert torch.autograd.gradcheck(risks, inputs, fast_mode=True)
        assert torch.autograd.gradgradcheck(risks, inputs, fast_mode=True)


@pytest.mark.parametrize("memory", [TINY, 2**28])
def test_torch_func_works_through_the_tuned_path(memory):
    loss, z = losses.Brier(mlp(3, 4, 1)), table(50)
    dpr, thetas = tp.DPR(loss, memory=memory), models(loss, 4).requires_grad_()
    with forced("pieces and patches"):
        found = torch.func.grad(lambda thetas: dpr(thetas, [z]).sum())(thetas)
        assert_close(found, torch.autograd.grad(dpr(thetas, [z]).sum(), thetas)[0])


@pytest.mark.parametrize("activation", [nn.ReLU, nn.Tanh, nn.GELU])
@pytest.mark.parametrize(("outputs", "length", "threads"), [(1, 16400, 2), (3, 8193, 1)])
def test_wide_networks_on_long_samples(activation, outputs, length, threads):
    loss = (losses.Brier if outputs == 1 else losses.CrossEntropy)(
        mlp(3, 64, 64, outputs, activation=activation)
    )
    with mock.patch.object(onednn, "forward", wraps=onednn.forward) as spy:
        with mock.patch("torch.get_num_threads", return_value=threads):
            assert_matches_the_loop(loss, models(loss, 2) / 8, [table(length)], atol=1e-4, rtol=1e-4)
        assert spy.called == onednn._is_available()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("threads", [1, 2])
def test_many_linear_models_on_many_rows(kind, threads):
    loss = kind(nn.Linear(3, 3 if kind is losses.CrossEntropy else 1)).double()
    with mock.patch("torch.get_num_threads", return_value=threads):
        assert_matches_the_loop(loss, models(loss, 8), [table(17_000, dtype=torch.float64)])


def test_nan_is_not_lost_in_a_relu():
    loss, (x, y) = losses.Brier(mlp(3, 64, 64, 1, activation=nn.ReLU)), table(9000)
    thetas = models(loss, 2)
    thetas[1, 0] = torch.nan
    assert tp.DPR(loss)(thetas, [(x, y)]).isnan().tolist() == [[False, True]]
    assert tp.DPR(loss)(thetas, [(x.index_fill(0, torch.tensor(7), torch.nan), y)]).isnan().all()


class Doubled(nn.Linear):
    def forward(self, x):
        return 2 * super().forward(x)


class Skipping(nn.Sequential):
    def forward(self, x):
        return super().forward(x) + x[:, :1]


class Halved(losses.Brier):
    def compare(self, output, y):
        return super().compare(output / 2, y)


def patch_forward(layer):
    layer.forward = torch.cos


ALTERATIONS = {
    "a subclass of Linear": lambda loss: loss.model.__setitem__(0, Doubled(3, 4)),
    "a subclass of Sequential": lambda loss: setattr(loss, "model", Skipping(*loss.model)),
    "a forward hook": lambda loss: loss.model[1].register_forward_hook(lambda m, i, output: output + 1),
    "a pre-hook": lambda loss: loss.model.register_forward_pre_hook(lambda m, inputs: inputs[0] * 2),
    "a backward hook": lambda loss: loss.model[2].register_full_backward_hook(lambda m, i, o: (i[0] / 2,)),
    "a parametrization": lambda loss: parametrizations.weight_norm(loss.model[0]),
    "a replaced forward": lambda loss: patch_forward(loss.model[1]),
    "an unknown activation": lambda loss: loss.model.__setitem__(1, nn.Mish()),
}


@pytest.mark.parametrize("alter", ALTERATIONS.values(), ids=ALTERATIONS)
def test_an_altered_stack_takes_the_general_path(alter):
    loss = losses.Brier(mlp(3, 4, 1))
    alter(loss)
    with kernel_calls() as spy:
        assert_matches_the_loop(loss, models(loss, 4), [table(50)])
    assert not spy.called


def test_a_global_hook_is_honoured_whenever_it_is_added():
    loss = losses.Brier(mlp(3, 4, 1))
    dpr, thetas = tp.DPR(loss), models(loss, 4)
    before = dpr(thetas, [table(50)])
    with nn.modules.module.register_module_forward_hook(
        lambda m, i, o: o + 1 if type(m) is nn.Tanh else None
    ):
        assert_close(dpr(thetas, [table(50)]), expected := loop(loss, thetas, [table(50)]))
    assert not torch.allclose(before, expected)


class Own(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.net, self.scale, self.function = mlp(3, 4, 1), nn.Parameter(torch.ones(3)), function

    def forward(self, x, y):
        return (self.function(self, x).view(-1) - y).square()


def with_a_hook(own, x):
    with own.net[1].register_forward_hook(lambda m, i, output: output * 3):
        return own.net(x)


USES = {
    "on rows that depend on θ": (lambda own, x: own.net(x * own.scale), True),
    "twice": (lambda own, x: own.net(x) - own.net(input=-x), True),
    "beside its weights": (lambda own, x: own.net(x) + own.net[0].weight.abs().sum(), True),
    "and overwrites the output": (lambda own, x: own.net(x).sigmoid_(), True),
    "in part": (lambda own, x: own.net[:2](x).sum(1), False),
    "on sequences": (lambda own, x: own.net(torch.stack([x, -x], 1)).sum(1), False),
    "with a passing hook": (with_a_hook, False),
    "for its slope": (lambda own, x: torch.func.grad(lambda x: own.net(x).sum())(x)[:, 0], False),
}


@pytest.mark.parametrize(("use", "tuned"), USES.values(), ids=USES)
def test_a_loss_of_ones_own_calls_its_stack(use, tuned):
    loss = Own(use).double()
    with kernel_calls() as spy:
        assert_matches_the_loop(loss, models(loss, 4), [table(50, dtype=torch.float64)])
    assert spy.called == tuned


def test_a_subclass_of_a_built_in_loss_keeps_its_own_code_and_the_kernel():
    loss = Halved(mlp(3, 4, 1))
    with kernel_calls() as spy:
        assert_matches_the_loop(loss, models(loss, 4), [table(50)])
    assert spy.called
