"""Small problems and plain reference implementations."""

import json
import time
from itertools import pairwise
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchperf as tp

FIXTURES = Path(__file__).parent / "fixtures"
LEARNERS = {
    "never_retrain": lambda *a, base, **k: tp.baselines.NeverRetrain(*a, **k),
    "rrm": lambda *a, base, **k: tp.baselines.RRM(*a, every=2, fit_steps=5, **k),
    "rgd": lambda *a, base, **k: tp.baselines.RGD(*a, optimizer="adam", step_size=0.01, **k),
    "response_learner": lambda *a, **k: tp.ResponseLearner(*a, effort=0.03, **k),
    "optimistic": lambda *a, base, **k: tp.Optimistic(*a, lipschitz=0.5, sensitivity=0.2, **k),
    "elimination": lambda *a, base, **k: tp.Elimination(
        *a, lipschitz=1, sensitivity=0, confidence_scale=0.2, **k
    ),
    "location_ucb": lambda *a, **k: tp.LocationUCB(*a, max_shift=1, **k),
    "shift_learner": lambda *a, base, **k: tp.ShiftLearner(*a, **k),
    "regularized_rrm": lambda *a, base, **k: tp.baselines.RegularizedRRM(*a, every=2, fit_steps=5, **k),
    "cumulative_rrm": lambda *a, **k: tp.baselines.CumulativeRRM(*a, every=2, fit_steps=5, **k),
    "lazy_deploy": lambda *a, base, **k: tp.baselines.LazyDeploy(*a, growth=0.5, **k),
    "dfo": lambda *a, base, **k: tp.baselines.DFO(*a, **k),
    "perf_gd": lambda *a, base, **k: tp.baselines.PerfGD(*a, **k),
    "two_stage": lambda *a, base, **k: tp.baselines.TwoStage(*a, explore=3, **k),
    "oracle_gradient": lambda *a, base, **k: tp.baselines.OracleGradient(
        *a, oracle=lambda theta, n, generator: theta.square().sum(), **k
    ),
    "decoupled_perf_gd": lambda *a, base, **k: tp.baselines.DecoupledPerfGD(
        *a, oracle=lambda theta, n, generator, model: (theta * model).sum(), **k
    ),
    "learned_perf_gd": lambda *a, base, **k: tp.baselines.LearnedPerfGD(*a, **k),
    "plug_in": lambda *a, **k: tp.baselines.PlugIn(*a, explore=3, **k),
    "zooming": lambda *a, base, **k: tp.baselines.Zooming(*a, lipschitz=1, **k),
}


def rng(seed=0):
    return torch.Generator().manual_seed(seed)


def mlp(*widths, activation=nn.Tanh):
    layers = [part for pair in pairwise(widths) for part in (nn.Linear(*pair), activation())]
    return nn.Sequential(*layers[:-1])


def table(n, seed=0, features=3, dtype=torch.float32):
    """Gaussian rows in which every feature speaks for label 1."""
    generator = rng(seed)
    y = (torch.rand(n, generator=generator) < 0.5).to(dtype)
    return torch.randn(n, features, generator=generator, dtype=dtype) + y[:, None] - 0.5, y


def loop(loss, thetas, samples):
    """DPR the obvious way."""
    return torch.stack([torch.stack([tp.with_theta(loss, t)(*z).mean() for t in thetas]) for z in samples])


def loop_gradients(loss, thetas, samples, weights):
    """The gradients of (weights · DPR).sum() in the models and in each floating part, the obvious way."""
    inputs = [part for z in samples for part in z if part.requires_grad]
    in_thetas, in_inputs = [], [torch.zeros_like(part) for part in inputs]
    for theta, own in zip(thetas, weights.T, strict=True):
        single = tp.with_theta(loss, theta)
        parameters = [parameter for parameter in single.parameters() if parameter.requires_grad]
        value = torch.stack([single(*z).mean() for z in samples]) @ own
        found = torch.autograd.grad(value, parameters + inputs, materialize_grads=True)
        in_thetas.append(torch.cat([gradient.to_dense().flatten() for gradient in found[: len(parameters)]]))
        in_inputs = [total + part for total, part in zip(in_inputs, found[len(parameters) :], strict=True)]
    return [torch.stack(in_thetas), *in_inputs]


def assert_matches_the_loop(loss, thetas, samples, dpr=None, **tolerances):
    """In values, with and without autograd, and in gradients."""
    dpr, expected = dpr or tp.DPR(loss), loop(loss, thetas, samples).detach()
    thetas, weights = (
        thetas.detach().requires_grad_(),
        torch.randn(expected.shape, generator=rng()).to(thetas),
    )
    with torch.no_grad():
        assert_close(dpr(thetas, samples), expected, **tolerances)
    risks, inputs = dpr(thetas, samples), [part for z in samples for part in z if part.requires_grad]
    assert_close(risks, expected, **tolerances)
    found = torch.autograd.grad((risks * weights).sum(), [thetas, *inputs], materialize_grads=True)
    assert_close(list(found), loop_gradients(loss, thetas, samples, weights), **tolerances)


def gaming_problem(mobility=(2.0, 0.0, 1.0), model=None, rows=2000, **options):
    """A fitted loss, its space, a history, and a population that games."""
    space, history = tp.Ball(4.0), table(rows, seed=1)
    loss = tp.fit(tp.losses.Brier(model or mlp(3, 4, 1)), space, history, steps=60)
    return (
        loss,
        space,
        history,
        tp.environments.Strategic(loss, table(4000, seed=2), mobility, **options),
    )


def advance(learner, environment, deployments=1):
    for _ in range(deployments):
        deployment = learner.ask()
        rows = deployment.steps * learner.samples_per_step
        learner.tell(deployment, environment.sample(deployment.theta, rows, rng(deployment.id)))


def same(left, right):
    """Whether two nests of tensors and plain values are identical."""
    if isinstance(left, torch.Tensor):
        return torch.equal(left, right)
    if isinstance(left, dict):
        return left.keys() == right.keys() and all(same(left[key], right[key]) for key in left)
    if isinstance(left, tuple | list):
        return len(left) == len(right) and all(map(same, left, right))
    return left == right


def outcomes(folder):
    """The runs of a sweep's summary by folder, without their times."""
    runs = json.loads(Path(folder, "summary.json").read_text(encoding="utf-8"))["runs"]
    return {run["folder"]: run | {"seconds": None} for run in runs}


def grid(low, high, dimension, points):
    """A dense grid: the brute force that gradient search is held to."""
    return torch.cartesian_prod(*[torch.linspace(low, high, points)] * dimension).reshape(-1, dimension)


class Function(nn.Module):
    """The loss function(θ, *z), for a vector θ."""

    def __init__(self, function, start):
        super().__init__()
        self.function, self.theta = function, nn.Parameter(torch.as_tensor(start))

    def forward(self, *z):
        return self.function(self.theta, *z)


class Wrapped(nn.Module):
    """The same loss, in a form that has code of its own."""

    def __init__(self, loss):
        super().__init__()
        self.loss = loss

    def forward(self, *z):
        return self.loss(*z)


def models(loss, k, seed=0):
    theta = tp.get_theta(loss)
    return torch.randn(k, len(theta), generator=rng(seed), dtype=theta.dtype)


def wait_for(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def check_against_the_cpu(device):
    loss, space, history, environment = gaming_problem(rows=100)
    thetas, samples = models(loss, 5).requires_grad_(), [table(9), table(30, 1)]
    expected = tp.DPR(loss)(thetas, samples)
    (slopes,) = torch.autograd.grad(expected.sum(), thetas)
    for each in (loss, Wrapped(loss)):
        for memory in (20_000, 2**28):
            risks = tp.DPR(each, memory=memory, device=device)(thetas, samples)
            assert risks.is_cpu == (device == "cpu")
            assert_close(risks.cpu(), expected)
            assert_close(torch.autograd.grad(risks.sum(), thetas)[0], slopes)

    there = tp.environments.Strategic(loss, environment.population, (2.0, 0.0, 1.0), device=device)
    theta = tp.get_theta(loss)
    assert there.risk(theta) == pytest.approx(environment.risk(theta), abs=1e-4)
    assert there.sample(theta, 3, rng())[0].is_cpu == (device == "cpu")

    def results(device):
        fitted = tp.fit(loss, space, history, steps=5, device=device)
        noise = tp.rademacher(loss, space, history, generator=rng(), search=tp.Search(steps=3), device=device)
        bounds = tp.PerformativeBounds(loss, thetas[:2], samples, lipschitz=1, sensitivity=0.1, device=device)
        family = tp.environments.LocationFamily(loss, history, torch.ones(len(theta), 3) / 9, device=device)
        return tp.get_theta(fitted), noise.value, bounds.lower(thetas).cpu(), family.risk(theta)

    assert_close(results(device), results(None), atol=1e-3, rtol=1e-3)
