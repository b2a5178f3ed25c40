"""Placement: on a pretend accelerator. `tests/gpu` has the tests for a real one."""

import copy
import re
from dataclasses import replace

import pytest
import torch
from accelerator import DEVICE, Accelerator
from helpers import (
    LEARNERS,
    Wrapped,
    advance,
    check_against_the_cpu,
    gaming_problem,
    loop,
    mlp,
    models,
    rng,
    table,
)
from torch import nn
from torch.testing import assert_close

import torchperf as tp
from torchperf.core import devices
from torchperf.core.randomness import seeded
from torchperf.evaluation import Predictor
from torchperf.evaluation.rows import RowLosses
from torchperf.evaluation.tiling import planning
from torchperf.optim import adam, search
from torchperf.responses.risk.people import Candidates
from torchperf.responses.stages.moving import agents

BUDGET = {"horizon": 7, "samples_per_step": 40}


@pytest.fixture
def accelerator(monkeypatch):
    """Switched on, and the device that "auto" finds. It is slow, so searches take only their first steps."""
    descend = search.Search.descend

    def briefly(self, *arguments, **options):
        return descend(replace(self, steps=min(self.steps, 3)), *arguments, **options)

    monkeypatch.setattr(search.Search, "descend", briefly)
    monkeypatch.setattr(devices, "resolve_device", lambda *_: DEVICE)
    with Accelerator().switched_on() as mode:
        yield mode


def watch_searches(monkeypatch, accelerator):
    """A list of what the host waited for between one step of a search and the next."""
    waited, rate, descend, depth = [], search.schedule, search.Search.descend, []

    def watched_descend(*arguments, **options):
        depth.append(None)
        try:
            return descend(*arguments, **options)
        finally:
            depth.pop()

    def watched_rate(step, steps):
        if depth[-1] is not None:
            waited.extend(accelerator.waits[depth[-1] :])
        depth[-1] = len(accelerator.waits)
        return rate(step, steps)

    monkeypatch.setattr(search.Search, "descend", watched_descend)
    monkeypatch.setattr(search, "schedule", watched_rate)
    return waited


def test_the_pretend_accelerator_catches_what_a_gpu_would(accelerator, monkeypatch):
    there = torch.arange(3.0).to(DEVICE)
    with pytest.raises(RuntimeError, match="same device"):
        there + torch.ones(3)
    waited = watch_searches(monkeypatch, accelerator)
    tp.Search(steps=3).descend(lambda t: t.sum(1) * float(there.sum()), tp.Ball(9), there[None])
    assert len(waited) == 2


@pytest.mark.long
@pytest.mark.parametrize("name", LEARNERS)
def test_every_learner_stays_on_its_device_and_never_waits_in_a_search(name, accelerator, monkeypatch):
    loss, space, history, environment = gaming_problem(rows=100)
    waited = watch_searches(monkeypatch, accelerator)
    learner = LEARNERS[name](loss, space, base=history, device="auto", **BUDGET)
    advance(learner, environment, 1 if name == "never_retrain" else 2)
    assert all(isinstance(value, int | float) for value in learner.metrics().values())
    assert learner.best().device == DEVICE and learner.best().isfinite().all()
    assert waited == []


@pytest.mark.long
@pytest.mark.parametrize("name", LEARNERS)
def test_no_learner_relies_on_the_default_device(name):
    loss, space, history, environment = gaming_problem(rows=100)
    results = []
    for default in ("cpu", "meta"):
        with torch.device(default):
            learner = LEARNERS[name](loss, space, base=history, horizon=2, samples_per_step=40)
            results.append(tp.run(learner, environment, optimal_risk=0).theta)
            learner.metrics()
    assert torch.equal(*results)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::torchperf.errors.TorchperfWarning")
def test_the_options_for_limits_and_unknown_constants_stay_on_the_device(accelerator):
    loss, space, history, environment = gaming_problem(model=nn.Linear(3, 1), rows=100)
    options = {"device": "auto", "max_risk": 0.6, "switch_cost": 0.01, **BUDGET}
    distance = tp.OutputDistance(loss, history)
    for learner in (
        tp.Optimistic(loss, space, distance=distance, lipschitz_in_theta=1, **options),
        tp.ResponseLearner(loss, space, base=history, effort=0.03, **options),
        tp.ShiftLearner(loss, space, **options),
    ):
        advance(learner, environment)
        assert learner.ask().theta.device == DEVICE


def test_the_building_blocks_agree_with_the_cpu(accelerator):
    check_against_the_cpu("auto")


def test_the_spectral_bound_never_waits(accelerator):
    loss = tp.losses.Brier(mlp(3, 4, 1))
    thetas = models(loss, 2).requires_grad_()
    found, expected = (
        tp.DataLipschitz(loss)(each) for each in (thetas.to(DEVICE, non_blocking=True), thetas)
    )
    assert found.device == DEVICE and accelerator.waits == []
    assert_close(found.cpu(), expected)
    assert_close(*(torch.autograd.grad(each.sum(), thetas)[0] for each in (found, expected)))


def test_a_state_moves_between_devices(accelerator):
    loss, space, history, environment = gaming_problem(rows=100)
    here, there = (
        LEARNERS["location_ucb"](loss, space, base=history, device=d, **BUDGET) for d in (None, "auto")
    )
    advance(here, environment)
    there.load_state_dict(here.state_dict())
    assert_close(there.shift().cpu(), here.shift())
    here.load_state_dict(there.state_dict())
    assert here.ask().theta.is_cpu


def test_axes_tracked_without_an_eigensolver_converge_to_its_own():
    basis = torch.linalg.qr(torch.randn(1, 6, 6, generator=rng())).Q
    covariance, axes = basis * 3.0 ** -torch.arange(6) @ basis.mT, torch.eye(6)[None]
    for _ in range(4):
        axes = adam._track(covariance, axes)
    assert_close((basis.mT @ axes).abs(), torch.eye(6)[None], atol=1e-3, rtol=0)


def test_a_gpu_gets_larger_tiles_than_a_cpu(accelerator):
    loss, z = Wrapped(tp.losses.Brier(nn.Sequential(nn.LayerNorm(3), mlp(3, 1)))), table(200_000)
    dpr, thetas = tp.DPR(loss), models(loss, 64)
    here, there = (dpr.tiling(each, z) for each in (thetas, thetas.to(DEVICE)))
    assert there.models * there.rows >= 2 * here.models * here.rows


@pytest.mark.parametrize(
    "error", [torch.OutOfMemoryError("CUDA"), RuntimeError("MPS backend out of memory (allocated: 9 GB)")]
)
@pytest.mark.parametrize("samples", [[table(50)], [table(30), table(20, 1)]])
def test_a_tile_shrinks_after_running_out_of_memory_and_stays_small(error, samples, monkeypatch):
    loss, call, failures = Wrapped(tp.losses.Brier(mlp(3, 4, 1))), RowLosses.__call__, []
    dpr, thetas = tp.DPR(loss), models(loss, 8).requires_grad_()
    (expected,) = torch.autograd.grad(tp.DPR(loss)(thetas, samples).sum(), thetas)

    def cramped(self, thetas, z, **options):  # with less room still while activations are kept
        if len(thetas) * len(z[0]) > (20 if torch.is_grad_enabled() else 100):
            failures.append(None)
            raise copy.copy(error)
        return call(self, thetas, z, **options)

    monkeypatch.setattr(RowLosses, "__call__", cramped)
    for first in (True, False):
        failures.clear()
        risks = dpr(thetas, samples)
        assert_close(risks, loop(loss, thetas, samples))
        assert_close(torch.autograd.grad(risks.sum(), thetas)[0], expected)
        assert bool(failures) == first


def test_running_out_of_memory_on_one_row_is_reported(monkeypatch):
    def full(*_):
        raise torch.OutOfMemoryError("nothing is left")

    monkeypatch.setattr(RowLosses, "sums", full)
    with pytest.raises(torch.OutOfMemoryError, match="nothing is left"):
        tp.DPR(tp.losses.Brier(mlp(3, 1)))(torch.ones(3, 4), [table(9)])


@pytest.mark.parametrize(("device", "message"), [("cuda:99", "not available"), ("gpu", "must be auto, cpu")])
def test_an_absent_device_is_refused_everywhere(device, message):
    loss, space, z = tp.losses.Brier(mlp(3, 1)), tp.Ball(4), table(9)
    calls = [
        lambda make=make: make(loss, space, base=z, device=device, **BUDGET) for make in LEARNERS.values()
    ]
    calls += [
        lambda: tp.DPR(loss, device=device),
        lambda: tp.fit(loss, space, z, device=device),
        lambda: tp.rademacher(loss, space, z, generator=rng(), device=device),
        lambda: tp.environments.Strategic(loss, z, 1.0, device=device),
    ]
    for call in calls:
        with pytest.raises(tp.InputError, match=message):
            call()


def test_float64_is_kept_off_mps(monkeypatch):
    monkeypatch.setattr(devices, "resolve_device", lambda *_: torch.device("mps"))
    loss = mlp(3, 1).double()
    with pytest.raises(tp.InputError, match="no float64"):
        tp.get_theta(loss, device="mps")


@pytest.mark.parametrize(
    ("gpus", "weights", "kind"), [(1, 200, "cpu"), (1, 10**6, "cuda"), (0, 10**6, "cpu")]
)
def test_auto_takes_a_gpu_only_for_a_large_model_and_never_mps(monkeypatch, gpus, weights, kind):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: gpus)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert devices.resolve_device("auto", weights).type == kind


def test_agents_come_to_rest_when_products_are_rounded(monkeypatch):
    """The noise stands in for TF32, which this processor may not have."""
    calls, weights = [], torch.tensor([1.0, -0.5, 0.3])

    def score(x):
        calls.append(len(x))
        return (x @ weights).tanh() * (1 + 2**-11 * (1e5 * x.detach().sum(-1)).sin())

    monkeypatch.setattr(agents, "product_error", lambda _: 2**-10)
    x, y = table(200)
    moved = tp.responses.BestResponse(mobility=[1.0, 1, 1])(x, y, score)
    exact = tp.responses.BestResponse(mobility=[1.0, 1, 1])(x, y, lambda rows: (rows @ weights).tanh())
    assert len(calls) < 40 and (moved - exact).abs().median() < 0.01


def test_the_precision_of_products_is_read_from_torch():
    try:
        torch.set_float32_matmul_precision("high")
        assert devices.product_error(torch.zeros(1)) == 2**-10
    finally:
        torch.set_float32_matmul_precision("highest")
    assert devices.product_error(torch.zeros(1)) == 2**-23


def test_a_users_random_numbers_are_seeded_on_mps_and_put_back(monkeypatch):
    calls = []
    monkeypatch.setattr(torch.mps, "get_rng_state", lambda _: "before")
    monkeypatch.setattr(torch.mps, "manual_seed", calls.append)
    monkeypatch.setattr(torch.mps, "set_rng_state", lambda state, _: calls.append(state))
    with seeded(7, torch.device("mps")):
        assert torch.rand(1) == torch.rand(1, generator=rng(7))
    assert calls == [7, "before"]


def test_auto_goes_by_the_size_of_one_model_however_many_there_are(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    loss = tp.losses.Brier(mlp(3, 50, 1))
    dpr = tp.DPR(loss, device="auto")
    assert all(dpr(models(loss, k), [table(9)]).is_cpu for k in (1, 1000))


def test_a_search_on_the_cpu_can_minimise_a_risk_that_is_on_the_device(accelerator):
    loss, z = tp.losses.Brier(mlp(3, 4, 1)), table(50)

    def least(device):
        dpr = tp.DPR(loss, device=device)
        search = tp.Search(steps=3)
        return search.minimize(lambda t: dpr(t, [z])[0], tp.Ball(4.0), models(loss, 2) / 9, generator=rng())

    assert_close(least("auto").theta.cpu(), least(None).theta)


@pytest.mark.parametrize("is_pinned", [False, True])
def test_pinned_rows_have_been_read_when_they_are_sent(accelerator, monkeypatch, is_pinned):
    like = devices.send(torch.zeros(1), torch.zeros(1).to(DEVICE))
    monkeypatch.setattr(torch.Tensor, "is_pinned", lambda _: is_pinned)
    accelerator.waits.clear()
    devices.send(torch.ones(3), like)
    assert len(accelerator.waits) == is_pinned


def test_people_search_without_cudnn_and_its_tf32(monkeypatch):
    monkeypatch.setattr(torch.Tensor, "is_cuda", True)
    model, seen = nn.Sequential(nn.Unflatten(1, (1, 3)), nn.Conv1d(1, 1, 3), nn.Flatten()), []
    model.register_forward_pre_hook(lambda *_: seen.append(torch.backends.cudnn.enabled))
    loss, (x, y) = tp.losses.Brier(model), table(9)
    tp.responses.BestResponse(mobility=[1.0, 1, 1])(x, y, model)
    Predictor(loss).score(tp.get_theta(loss)).with_gradient(x)
    assert seen and not any(seen) and torch.backends.cudnn.enabled


def test_no_sum_over_samples_is_left_to_atomic_additions(accelerator):
    loss, samples = tp.losses.Brier(mlp(3, 4, 1)), [table(n, n) for n in (5, 5, 70, 1, 33)]
    thetas = models(loss, 3).requires_grad_()
    risks = tp.DPR(loss, device="auto", memory=8000)(thetas, samples)
    risks.sum().backward()
    assert_close(risks.cpu(), loop(loss, thetas, samples))
    assert not [
        each for each in accelerator.operations if re.search("index_add|scatter|index_put", str(each))
    ]


def test_the_default_memory_follows_what_a_gpu_has_free(monkeypatch):
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda _: 5 * 2**30)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda _: 2**30)
    for free, spare in ((75, 32), (70, 32), (1, 2)):
        monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _, free=free: (free * 2**30, 80 * 2**30))
        assert devices.spare_memory(torch.device("cuda")) == spare * 2**30


def test_a_large_job_is_one_tile_on_a_roomy_gpu(accelerator, monkeypatch):
    loss, z = tp.losses.Brier(mlp(3, 32, 32, 1)), table(100_000)
    monkeypatch.setattr(planning, "spare_memory", lambda _: 2**35)
    tiling = tp.DPR(loss).tiling(models(loss, 256).to(DEVICE), z)
    assert (tiling.models, tiling.rows) == (256, 100_000)


class Nudge(nn.Module):
    def __init__(self, gives_labels):
        super().__init__()
        self.size, self.gives_labels = nn.Parameter(torch.tensor(0.3)), gives_labels

    def forward(self, x, y, score):
        moved = x - self.size * score(x).sigmoid()[:, None]
        return (moved, y, torch.ones_like(y)) if self.gives_labels else moved


RESPONSES = {
    "a move": lambda: Nudge(False),
    "weighted rows": lambda: Nudge(True),
    "a choice": tp.responses.Choice,
    "the default": lambda: None,
}


@pytest.mark.filterwarnings("ignore::torchperf.errors.TorchperfWarning")
@pytest.mark.parametrize("name", RESPONSES)
def test_no_response_makes_a_search_wait(name, request, monkeypatch):
    loss, _, history, environment = gaming_problem(model=nn.Linear(3, 1), rows=300)
    log = [(None, history), (loss, environment.sample(tp.get_theta(loss), 300, rng()))]
    fitted = tp.fit_response(log, RESPONSES[name]())
    people, thetas = fitted.people.take(slice(40)), models(loss, 2) / 2
    assert people.traits

    def objective_on(device):
        gamed, dpr = tp.PerformativeLoss(loss, fitted, exploration=1.0), tp.DPR(loss)
        predictor, own, person = (
            Predictor(loss),
            people.to(thetas.to(device)),
            torch.arange(40, device=device),
        )
        return lambda t: gamed.values(Candidates.flat(dpr, predictor, t), own, person, 12).mean(1)

    expected, accelerator = objective_on("cpu")(thetas), request.getfixturevalue("accelerator")
    objective, waited = objective_on(DEVICE), watch_searches(monkeypatch, accelerator)
    assert_close(objective(thetas.to(DEVICE)).cpu(), expected, atol=2e-3, rtol=0)
    tp.Search(steps=3).descend(objective, tp.Ball(9.0), thetas.to(DEVICE))
    assert waited == []
