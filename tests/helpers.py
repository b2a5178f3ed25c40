"""Small problems and plain reference implementations."""

from itertools import pairwise
from pathlib import Path

import torch
from torch import nn

import torchperf as tp

FIXTURES = Path(__file__).parent / "fixtures"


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


def gaming_problem(mobility=(2.0, 0.0, 1.0), model=None, rows=2000, **options):
    """A fitted loss, its space, a history, and a population that games."""
    space, history = tp.Ball(4.0), table(rows, seed=1)
    loss = tp.fit(tp.losses.Brier(model or mlp(3, 4, 1)), space, history, steps=60)
    return loss, space, history, tp.environments.Strategic(loss, table(4000, seed=2), mobility, **options)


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
