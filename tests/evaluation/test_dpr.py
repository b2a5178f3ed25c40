import copy
import pickle
import weakref
from itertools import accumulate

import pytest
import torch
from helpers import Function, Wrapped, loop, mlp, models, rng, table
from torch import nn
from torch.testing import assert_close

import torchperf as tp
from torchperf import losses


def test_long_and_short_samples_mix():
    loss, samples = losses.Brier(mlp(3, 1)), [table(n, n) for n in (3, 5000, 7, 2, 1500)]
    assert_close(tp.DPR(loss)(models(loss, 2), samples), loop(loss, models(loss, 2), samples))


@pytest.mark.parametrize("samples", [[table(20_000)], [table(4000, seed) for seed in range(5)]])
def test_a_large_job_keeps_no_activations_for_the_backward_pass(samples):
    loss, kept = losses.Brier(nn.Sequential(nn.LayerNorm(3), mlp(3, 32, 1))), []
    dpr = tp.DPR(loss, memory=2**22)

    class Saved:
        def __init__(self, tensor):
            self.tensor = tensor.detach()
            kept.append(weakref.ref(self))

    with torch.autograd.graph.saved_tensors_hooks(Saved, lambda saved: saved.tensor):
        risks = dpr(models(loss, 16).requires_grad_(), samples)
    assert risks.requires_grad and sum(ref().tensor.numel() for ref in kept if ref()) < 100_000


def frozen_backbone():
    backbone = nn.Sequential(nn.Linear(3, 2048), nn.ReLU(), nn.Linear(2048, 4)).requires_grad_(False)
    return nn.Sequential(backbone, nn.Linear(4, 1))


class Sliced(losses.Brier):
    """Holds a stack, but calls its layers one by one."""

    def forward(self, x, y):
        return self.compare(self.model[-1](self.model[:-1](x)), y)


@pytest.mark.parametrize(
    ("make", "count", "sizes"),
    [
        (lambda: losses.Brier(mlp(3, 64, 64, 1)), 8, [30_000]),
        (lambda: losses.Brier(mlp(3, 64, 64, 1)), 8, [3000] * 10),
        (lambda: Wrapped(losses.Brier(mlp(3, 64, 1))), 16, [30_000]),
        (lambda: Sliced(mlp(3, 64, 1)), 16, [30_000]),
        (lambda: losses.Brier(nn.Sequential(nn.LayerNorm(3), mlp(3, 64, 8), nn.Linear(8, 1))), 16, [30_000]),
        (lambda: losses.Brier(frozen_backbone()), 8, [10_000]),
    ],
)
def test_the_memory_budget_holds_in_both_passes(make, count, sizes):
    loss, budget = make(), 2**24
    dpr, thetas = tp.DPR(loss, memory=budget), models(loss, count).requires_grad_()
    samples = [table(n, dtype=torch.float64) for n in sizes]
    with torch.profiler.profile(profile_memory=True) as profile:
        dpr(thetas, samples).sum().backward()
    events = [event for event in profile.profiler.kineto_results.events() if event.name() == "[memory]"]
    held = accumulate(event.nbytes() for event in sorted(events, key=lambda event: event.start_ns()))
    assert budget / 100 < max(held) < budget


@pytest.mark.parametrize("memory", [2**20, 2**28])
def test_float32_sums_stay_accurate_over_ten_million_rows(memory):
    x, y = 1 + torch.rand(10_000_000, 1, generator=rng()), torch.zeros(10_000_000)
    thetas = torch.tensor([[0.7, 0.1]], requires_grad=True)
    risk = tp.DPR(losses.SquaredError(nn.Linear(1, 1)), memory=memory)(thetas, [(x, y)])
    weight, bias = thetas[0].tolist()
    first, second = float(x.double().mean()), float(x.double().square().mean())
    assert risk.item() == pytest.approx(weight**2 * second + 2 * weight * bias * first + bias**2, rel=1e-6)
    slopes = [2 * (weight * second + bias * first), 2 * (weight * first + bias)]
    assert torch.autograd.grad(risk, thetas)[0][0].tolist() == pytest.approx(slopes, rel=1e-5)


def test_the_result_has_the_dtype_of_the_models():
    loss = losses.Brier(mlp(3, 1))
    assert tp.DPR(loss)(models(loss, 2).double(), [table(4)]).dtype == torch.float64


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


@pytest.mark.parametrize("wrap", [lambda loss: loss, Wrapped])
@pytest.mark.parametrize("used", [False, True])
def test_a_deep_copy_evaluates_the_models_it_is_given(wrap, used):
    loss, z = wrap(losses.Brier(mlp(3, 32, 1))), table(3000)
    dpr, thetas = tp.DPR(loss), models(loss, 4)
    if used:
        dpr(thetas, [z])
    assert_close(copy.deepcopy(dpr)(thetas, [z]), loop(loss, thetas, [z]))


def test_the_evaluator_of_a_loss_of_ones_own_can_be_pickled():
    loss, z = Wrapped(losses.Brier(mlp(3, 32, 1))), table(3000)
    dpr, thetas = tp.DPR(loss), models(loss, 4)
    risks = dpr(thetas, [z])
    assert_close(pickle.loads(pickle.dumps(dpr))(thetas, [z]), risks)
