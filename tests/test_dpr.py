import copy

import pytest
import torch
from helpers import Function, loop, mlp, rng, same, table
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

import torchperf as tp
from torchperf import losses
from torchperf.evaluation import Predictor
from torchperf.evaluation.activations import ACTIVATIONS

TINY = 2000  # bytes: a few rows of one model at a time


class Wrapped(nn.Module):
    """The same loss, in a form that only the general path takes."""

    def __init__(self, loss):
        super().__init__()
        self.loss = loss

    def forward(self, *z):
        return self.loss(*z)


def models(loss, k, seed=0):
    theta = tp.get_theta(loss)
    return torch.randn(k, len(theta), generator=rng(seed), dtype=theta.dtype)


@given(
    kind=st.sampled_from(
        [losses.Brier, losses.Logistic, losses.Hinge, losses.SquaredError, losses.CrossEntropy]
    ),
    activation=st.sampled_from(list(ACTIVATIONS)),
    hidden=st.lists(st.integers(1, 5), max_size=2),
    sizes=st.lists(st.sampled_from([1, 2, 17, 40]), min_size=1, max_size=3),
    l2=st.sampled_from([0, 0.1]),
    wrap=st.sampled_from([lambda loss: loss, losses.Bounded, Wrapped]),
    memory=st.sampled_from([TINY, 2**28]),
)
def test_matches_the_plain_loop(kind, activation, hidden, sizes, l2, wrap, memory):
    outputs = 2 if kind is losses.CrossEntropy else 1
    loss = wrap(kind(mlp(3, *hidden, outputs, activation=activation), l2=l2)).double()
    thetas = models(loss, 3).requires_grad_()
    samples = [table(n, seed, dtype=torch.float64) for seed, n in enumerate(sizes)]
    risks = tp.DPR(loss, memory=memory)(thetas, samples)
    assert_close(risks, loop(loss, thetas, samples))

    single = tp.with_theta(loss, thetas[1])
    expected = torch.autograd.grad(single(*samples[-1]).mean(), single.parameters())
    assert_close(torch.autograd.grad(risks[-1, 1], thetas)[0][1], torch.cat([g.flatten() for g in expected]))


@pytest.mark.parametrize("memory", [TINY, 2**28])
@pytest.mark.parametrize("wrap", [lambda loss: loss, Wrapped])
def test_gradcheck_in_theta_and_in_the_data(wrap, memory):
    loss = wrap(losses.Brier(mlp(3, 2, 1))).double()
    dpr, (x, y), other = tp.DPR(loss, memory=memory), table(14, dtype=torch.float64), table(3, 1)
    inputs = tuple(part.requires_grad_() for part in (models(loss, 2), x, y))

    def risks(thetas, x, y):
        return dpr(thetas, [(x, y), other])

    assert torch.autograd.gradcheck(risks, inputs)
    assert torch.autograd.gradgradcheck(risks, inputs, fast_mode=True)


def test_long_and_short_samples_mix():
    loss, samples = losses.Brier(mlp(3, 1)), [table(n, n) for n in (3, 5000, 7, 2, 1500)]
    assert_close(tp.DPR(loss)(models(loss, 2), samples), loop(loss, models(loss, 2), samples))


def test_a_large_job_keeps_no_activations_for_the_backward_pass():
    loss, z, kept = losses.Brier(mlp(3, 32, 1)), table(20_000), []
    thetas = models(loss, 16).requires_grad_()
    with torch.autograd.graph.saved_tensors_hooks(lambda t: kept.append(t.numel()) or t, lambda t: t):
        tp.DPR(loss)(thetas, [z])
    assert max(kept) == z[0].numel()


def test_control_flow_and_frozen_parameters():
    branching = Function(lambda theta, z: theta[0] * z if theta[0] > 0 else z**2, [1.0])
    thetas, z = torch.tensor([[2.0], [-1.0]]), (torch.tensor([1.0, 3.0]),)
    assert tp.DPR(branching)(thetas, [z]).tolist() == [[4.0, 5.0]]

    loss = losses.Brier(mlp(3, 4, 1))
    loss.model[0].requires_grad_(False)
    assert_close(tp.DPR(loss)(models(loss, 2), [table(9)]), loop(loss, models(loss, 2), [table(9)]))


def test_the_callers_module_is_untouched_and_evaluated_as_deployed():
    loss = losses.Brier(nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Dropout(), nn.Linear(4, 1)))
    before, thetas = copy.deepcopy(loss.state_dict()), models(loss, 2)
    assert_close(tp.DPR(loss)(thetas, [table(9)]), loop(loss, thetas, [table(9)]))
    assert loss.training and same(dict(loss.state_dict()), dict(before))


def test_the_result_has_the_dtype_of_the_models():
    loss = losses.Brier(mlp(3, 1))
    assert tp.DPR(loss)(models(loss, 2).double(), [table(4)]).dtype == torch.float64


@pytest.mark.parametrize("activation", ACTIVATIONS)
@pytest.mark.parametrize("outputs", [1, 3])
def test_input_gradients_match_autograd(activation, outputs):
    loss = losses.SquaredError(mlp(3, 4, 2, outputs, activation=activation)).double()
    x = table(7, dtype=torch.float64)[0].requires_grad_()
    logits = loss.model(x)
    expected = logits[:, 0] if outputs == 1 else logits.softmax(1)[:, -1].logit()
    value, gradient = (-Predictor(loss).score(tp.get_theta(loss))).with_gradient(x)
    assert_close(value, -expected)
    assert_close(gradient, -torch.autograd.grad(expected.sum(), x)[0])


@pytest.mark.parametrize(
    ("function", "message"),
    [(lambda t, z: (t * z).mean(), "gave a scalar"), (lambda t, z: (t * z)[:, None], r"gave shape \(4, 1\)")],
)
def test_a_loss_must_give_one_value_per_row(function, message):
    with pytest.raises(tp.InputError, match=message):
        tp.DPR(Function(function, [1.0]))(torch.ones(2, 1), [(torch.ones(4),)])


@pytest.mark.parametrize(
    ("thetas", "samples", "message"),
    [
        (torch.ones(4), [table(2)], r"shape \(K, 4\)"),
        (torch.ones(1, 5), [table(2)], r"shape \(K, 4\)"),
        (torch.ones(1, 4), [], "at least one sample"),
        (torch.ones(1, 4), table(2), "list of samples"),
        (torch.ones(1, 4), [table(2), table(0)], "Sample 1 is empty"),
        (torch.ones(1, 4), [(torch.ones(2, 3), torch.ones(3))], "different numbers of rows"),
    ],
)
def test_bad_arguments(thetas, samples, message):
    with pytest.raises(tp.InputError, match=message):
        tp.DPR(losses.Brier(mlp(3, 1)))(thetas, samples)
