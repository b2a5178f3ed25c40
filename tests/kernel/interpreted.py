"""The Triton kernel in Triton's interpreter, against torch in float64. Run by `make kernel-test`."""

import pytest
import torch
from helpers import assert_matches_the_loop, loop, mlp, models, rng, table
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

import torchperf as tp
from torchperf.evaluation.kernel import dispatch, fused

ACTIVATIONS = [
    nn.ReLU,
    nn.Tanh,
    nn.Sigmoid,
    nn.SiLU,
    nn.GELU,
    lambda: nn.LeakyReLU(0.2),
    lambda: nn.ELU(0.7),
    lambda: nn.Softplus(3),
]
FLOAT32 = {"rtol": 2e-5, "atol": 2e-6}


@pytest.fixture(autouse=True)
def launches(monkeypatch):
    """The CPU counts as a GPU, on which the kernel is the faster. Gives the kernels that were launched."""
    launched, launch = [], fused.FusedStack._launch

    def noted(self, kernel, *tensors):
        launched.append(kernel)
        tensors[-1].fill_(torch.nan)  # so that a place which is never written shows
        launch(self, kernel, *tensors)

    monkeypatch.setattr(fused.FusedStack, "_launch", noted)
    monkeypatch.setattr(fused, "CHUNK", 128)
    monkeypatch.setattr(dispatch, "_has_triton", lambda _: True)
    monkeypatch.setattr(dispatch, "_FEWEST_CELLS", 1)
    monkeypatch.setattr(dispatch, "_seconds", lambda call: float(call.__name__ != "by_kernel"))
    monkeypatch.setattr(dispatch, "verdicts", {})
    return launched


def check(loss, samples, k=2):
    """Values and gradients against the plain loop in float64, with the kernel in use."""
    thetas = (models(loss, k) / 3).requires_grad_()
    risks, precise = tp.DPR(loss)(thetas, samples), thetas.detach().double().requires_grad_()
    assert dispatch.verdicts and all(each.is_used for each in dispatch.verdicts.values()), dispatch.verdicts
    expected = tp.DPR(loss)(precise, samples)
    assert_close(risks.double(), expected, **FLOAT32)
    assert_close(risks, loop(loss, thetas, samples), **FLOAT32)
    weights = torch.randn(risks.shape, generator=rng())
    (found,) = torch.autograd.grad((weights * risks).sum(), thetas)
    (right,) = torch.autograd.grad((weights * expected).sum(), precise)
    assert (found - right).norm() <= 1e-5 * right.norm()


@pytest.mark.parametrize("activation", ACTIVATIONS)
def test_every_activation(activation):
    check(tp.losses.Brier(mlp(3, 17, 5, 1, activation=activation)), [table(131)])


@settings(max_examples=20, deadline=None, derandomize=True, database=None)
@given(st.lists(st.integers(1, 32), min_size=3, max_size=5), st.integers(1, 300), st.integers(1, 3))
def test_ragged_sizes(widths, rows, k):
    x, y = (torch.randn(rows, width, generator=rng(width)) for width in (widths[0], widths[-1]))
    check(tp.losses.SquaredError(mlp(*widths)), [(x, y)], k)


@pytest.mark.parametrize(
    "make",
    [
        tp.losses.Logistic,
        tp.losses.Hinge,
        tp.losses.Decision,
        lambda model: tp.losses.Bounded(tp.losses.Logistic(model, l2=0.1)),
        lambda _: tp.losses.CrossEntropy(mlp(3, 64, 64, 3)),
        lambda model: tp.losses.Brier(nn.Sequential(model, nn.Tanh())),
        lambda _: tp.losses.Brier(
            nn.Sequential(mlp(3, 4), nn.Linear(4, 1, bias=False).requires_grad_(False))
        ),
    ],
)
def test_every_built_in_loss_on_samples_of_several_sizes(make):
    check(make(mlp(3, 8, 1)), [table(70), table(1, 1), table(64, 2)])


def test_the_same_job_gives_the_same_bits(launches):
    loss = tp.losses.Brier(mlp(3, 8, 1))
    thetas = models(loss, 2).requires_grad_()
    first, second = (torch.autograd.grad(tp.DPR(loss)(thetas, [table(300)]).sum(), thetas)[0] for _ in "12")
    assert torch.equal(first, second)
    assert launches == [fused.forward_kernel, fused.backward_kernel] * 3  # one trial, and two jobs


@pytest.mark.parametrize("activation", ACTIVATIONS)
def test_a_model_of_nan_has_that_risk_and_spoils_no_other(activation):
    loss = tp.losses.Brier(mlp(3, 4, 1, activation=activation))
    thetas = models(loss, 2)
    thetas[0, 0] = torch.nan
    assert tp.DPR(loss)(thetas, [table(9)])[0].isnan().tolist() == [True, False]


def test_second_derivatives_are_left_to_autograd():
    loss = tp.losses.Brier(mlp(3, 4, 1))

    def curvature(thetas):
        risk = tp.DPR(loss)(thetas.requires_grad_(), [table(9)]).sum()
        return torch.autograd.grad(torch.autograd.grad(risk, thetas, create_graph=True)[0].sum(), thetas)[0]

    assert_close(curvature(models(loss, 2)), curvature(models(loss, 2).double()).float())


def test_the_trial_runs_in_inference_mode_and_leaves_the_global_generator(launches):
    loss = tp.losses.Brier(mlp(3, 4, 1))
    state = torch.get_rng_state()
    with torch.inference_mode():
        tp.DPR(loss)(models(loss, 2), [table(9)])
    assert launches == [fused.forward_kernel] * 2 and torch.equal(state, torch.get_rng_state())


def raising(*_):
    raise OSError("no compiler")


@pytest.mark.parametrize(
    ("method", "spoilt", "reason"),
    [
        ("outputs", lambda right: lambda *a: right(*a) * (1 + 2**-12), "relative error"),  # as TF32 would
        ("gradients", lambda right: lambda *a: right(*a).flip(0), "relative error"),
        ("gradients", lambda right: lambda *a: right(*a) * torch.nan, "relative error"),
        ("gradients", lambda _: raising, "no compiler"),
    ],
)
def test_a_kernel_that_is_wrong_or_fails_is_not_used(monkeypatch, method, spoilt, reason):
    monkeypatch.setattr(fused.FusedStack, method, spoilt(getattr(fused.FusedStack, method)))
    loss = tp.losses.Brier(mlp(3, 4, 1))
    assert_matches_the_loop(loss, models(loss, 2), [table(9)])
    (verdict,) = (each for key, each in dispatch.verdicts.items() if key[-1])
    assert not verdict.is_used and reason in verdict.reason


def test_a_slower_kernel_is_tried_once_and_not_used(monkeypatch):
    """By the real clock, on which the interpreter is some hundred times slower than torch."""
    monkeypatch.undo()
    monkeypatch.setattr(dispatch, "_has_triton", lambda _: True)
    monkeypatch.setattr(dispatch, "_FEWEST_CELLS", 1)
    monkeypatch.setattr(dispatch, "verdicts", {})
    loss = tp.losses.Brier(mlp(3, 4, 1))
    for rows in (200, 201):
        tp.DPR(loss)(models(loss, 2), [table(rows)])
    (verdict,) = dispatch.verdicts.values()
    assert not verdict.is_used and "ms" in verdict.reason


def test_what_the_kernel_does_not_cover_goes_to_torch(launches):
    small, (x, y) = tp.losses.Brier(mlp(3, 4, 1)), table(9)
    for model in (mlp(3, 65, 1), mlp(3, 1), mlp(3, 4, 1, activation=lambda: nn.GELU("tanh"))):
        loss = tp.losses.Brier(model)
        assert_matches_the_loop(loss, models(loss, 2), [(x, y)])
    tp.DPR(small)(models(small, 2).double(), [(x, y)])
    torch.use_deterministic_algorithms(True)
    try:
        tp.DPR(small)(models(small, 2), [(x, y)])
    finally:
        torch.use_deterministic_algorithms(False)
    tp.DPR(small)(models(small, 2), [(x.requires_grad_(), y)]).sum().backward()
    assert launches == [] and x.grad.any()
