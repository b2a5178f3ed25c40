"""A real device against float64 on the CPU. These need only torch, numpy, scipy and pytest.

They run on CUDA or MPS where there is one, or on the device that TORCHPERF_TEST_DEVICE names.
"""

import copy
import os

import pytest
import torch
from helpers import LEARNERS, advance, check_against_the_cpu, gaming_problem, mlp, models, rng, table
from torch import nn

import torchperf as tp
from torchperf.core.devices import send
from torchperf.evaluation.kernel import dispatch

FOUND = "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else None
DEVICE = os.environ.get("TORCHPERF_TEST_DEVICE", FOUND)
pytestmark = pytest.mark.skipif(DEVICE is None, reason="no GPU")
on_cuda = pytest.mark.skipif(DEVICE != "cuda", reason="no CUDA device")


@pytest.fixture(autouse=True)
def seeded_modules():
    torch.manual_seed(0)


def relative_error(found, right):
    return float((found.detach().cpu() - right.detach()).norm() / right.detach().norm())


def test_the_building_blocks_agree_with_the_cpu():
    check_against_the_cpu(DEVICE)


@pytest.mark.parametrize(
    ("widths", "activation"), [((3, 32, 32, 1), nn.ReLU), ((3, 64, 64, 1), nn.Tanh), ((3, 17, 3), nn.GELU)]
)
def test_the_evaluator_has_float32_accuracy_and_repeats_itself(widths, activation):
    loss = (tp.losses.Brier if widths[-1] == 1 else tp.losses.CrossEntropy)(
        mlp(*widths, activation=activation)
    )
    dpr, samples = tp.DPR(loss), [table(20_001), table(4000, 1), table(4095, 2), table(1, 3)]

    def both(thetas):
        risks = dpr(thetas.requires_grad_(), samples)
        return risks, torch.autograd.grad(risks.sum(), thetas)[0]

    thetas = models(loss, 37) / 4
    found, again = (both(thetas.to(DEVICE, copy=True)) for _ in range(2))
    risks, gradients = both(thetas.double())
    assert relative_error(found[0], risks) < 1e-5 and relative_error(found[1], gradients) < 1e-4
    assert all(map(torch.equal, found, again))
    assert all("ms" in verdict.reason for verdict in dispatch.verdicts.values()), dispatch.verdicts


@pytest.mark.parametrize("name", LEARNERS)
def test_every_learner_does_as_well_as_in_float64(name):
    """Searches take other turns at another precision, so the true risks of their results are compared."""
    loss, space, history, environment = gaming_problem(rows=100)
    options = {"base": history, "horizon": 7, "samples_per_step": 40}
    here = LEARNERS[name](copy.deepcopy(loss).double(), space, **options)
    there = LEARNERS[name](loss, space, device=DEVICE, **options)
    for learner in (here, there):
        advance(learner, environment, 1 if name == "never_retrain" else 2)
    assert there.best().device.type == DEVICE and space.contains(there.best())
    assert environment.risk(there.best().cpu()) < environment.risk(here.best().float()) + 0.05


@pytest.mark.parametrize("kind", ["stack", "convolution"])
def test_the_performative_loss_agrees_with_float64(kind):
    convolution = [nn.Unflatten(1, (1, 3)), nn.Conv1d(1, 8, 2), nn.Tanh(), nn.Flatten(), nn.Linear(16, 1)]
    loss, _, history, environment = gaming_problem(
        model=nn.Sequential(*convolution) if kind == "convolution" else None, rows=1000
    )
    fitted = tp.fit_response([(None, history), (loss, environment.sample(tp.get_theta(loss), 1000, rng()))])

    def results(device, dtype):
        own = tp.with_theta(loss, 0.8 * tp.get_theta(loss)).to(device, dtype)
        gamed, like = tp.PerformativeLoss(own, fitted, subsample=False), tp.get_theta(own)
        values = gamed(*(send(part, like) for part in fitted.dataset[:512]))
        gradients = torch.autograd.grad(values.mean(), list(own.parameters()))
        return values, torch.cat([each.flatten() for each in gradients]), gamed.estimate()[0]

    for found, right in zip(results(DEVICE, torch.float32), results("cpu", torch.float64), strict=True):
        assert found.device.type == DEVICE and relative_error(found, right) < 0.03


@on_cuda
def test_a_pinned_buffer_can_be_reused_once_it_is_sent():
    buffer, busy = torch.ones(2**20).pin_memory(), torch.ones(4096, 4096, device="cuda")
    sent = send(buffer, busy @ busy @ busy)
    buffer.zero_()
    assert sent.min() == 1


@on_cuda
def test_a_search_never_synchronises_and_keeps_to_its_budget():
    loss = tp.losses.Brier(mlp(3, 64, 64, 1))
    dpr, thetas = tp.DPR(loss, memory=2**26), models(loss, 64).cuda() / 9
    z, lipschitz = tuple(part.cuda() for part in table(50_000)), tp.DataLipschitz(loss)

    def descend():
        tp.Search(steps=3).descend(lambda t: dpr(t, [z])[0] + 0.01 * lipschitz(t), tp.Ball(9.0), thetas)

    descend()  # cuBLAS takes its workspace
    torch.cuda.reset_peak_memory_stats()
    before = torch.cuda.memory_allocated()
    torch.cuda.set_sync_debug_mode("error")
    try:
        descend()
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert torch.cuda.max_memory_allocated() - before < 1.5 * 2**26
