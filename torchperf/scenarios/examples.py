"""Scenarios in which an outcome follows a price, a forecast or a move. Their worlds run on the CPU."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

from torchperf.core.networks import linear, perceptron
from torchperf.core.randomness import stream
from torchperf.core.samples import Sample
from torchperf.environments import Sampler
from torchperf.evaluation import Predictor
from torchperf.losses import Decision, Revenue, SquaredError
from torchperf.optim.fitting import fit
from torchperf.responses import BestResponse
from torchperf.scenarios import worlds
from torchperf.scenarios.scenario import Scenario
from torchperf.spaces import Ball, Box

_Draw = Callable[[worlds.Score, int, torch.Generator], Sample]


class _Ridge(nn.Module):
    """Compute the loss ½ (θx − y)² + (5/3) θ²."""

    def __init__(self, start: Tensor) -> None:
        super().__init__()
        self.model = linear(start.view(1, 1), None)

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return (self.model(x)[:, 0] - y).square() / 2 + 5 / 3 * self.model.weight.square().sum()


class _Policy(nn.Module):
    """Compute minus the effect y of treating someone, times the chance that the model treats them."""

    loss_range = (-torch.inf, torch.inf)

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.model = nn.Sequential(network, nn.Sigmoid())

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return -self.model(x)[:, 0] * y


def prices(seed: int, demand: worlds.Demand = "linear", start: float = 1.0) -> Scenario:
    """Build a scenario in which a network sets each customer's price, at first near `start`."""
    loss = Revenue(_nearly_constant(start, seed))
    return Scenario(loss, Ball(6.0), _under_scores(loss, partial(worlds.sales, demand=demand)), 30, 500)


def travel_times(seed: int) -> Scenario:
    """Build a scenario where drivers react to a network's travel times, at first near 3, with no history."""
    loss = SquaredError(_nearly_constant(3.0, seed))
    return Scenario(loss, Ball(6.0), _under_scores(loss, worlds.trips), 30, 500)


def echo(seed: int) -> Scenario:
    """Build a ridge regression in one weight, whose labels rise with its predictions (Izzo et al. 2021)."""
    loss = _Ridge(2 + 2 * torch.rand(1, generator=stream(seed, "start"), device="cpu"))

    def risk(theta: Tensor) -> float:
        return float((1 + 25 / 9) * (5 / 3 + 2 / 3 * theta) ** 2 / 2 + 2.033**2 / 2 + 5 / 3 * theta**2)

    optimum = torch.tensor(-340 / 406, device="cpu")
    world = Sampler(_under_scores(loss, worlds.echoes).sample, risk=risk)
    return Scenario(loss, Box(-10, 10), world, 40, 500, {"shifted": 1}, risk(optimum))


def policy(seed: int) -> Scenario:
    """Build a treatment policy problem, where people pick a level to get treated (Chen, Chen and Li 2024).

    Learners are told which columns move, and that people want a high score.
    """
    generator, columns = stream(seed, "policy"), worlds.TRAITS + worlds.LEVELS
    mixing = torch.rand(worlds.TRAITS, worlds.LEVELS, generator=generator, device="cpu")
    weights = torch.randn(worlds.TRAITS, generator=generator, device="cpu")
    weights *= 4.37 / weights.norm()  # at which the best policy has the paper's value of 5.27
    draw = partial(worlds.applicants, mixing=mixing, weights=weights)
    history, space = draw(None, 3000, generator), Ball(12.0)
    loss = fit(_Policy(perceptron(columns, (50,), "relu", generator)), space, history, seed=seed)
    known = {"base": history, "response": BestResponse(range(worlds.TRAITS, columns), wants="high")}
    return Scenario(loss, space, _under_scores(loss, draw), 10, 3000, known)


def causal(seed: int, world: worlds.World = "line") -> Scenario:
    """Build Horowitz and Rosenfeld's (2023) linear problem: moving one of two columns changes the label.

    Learners are told that people want a high score.
    """
    history, space = worlds.improvers(None, 500, stream(seed, "history"), world), Ball(10.0)
    loss = fit(Decision(perceptron(2, (), "tanh", stream(seed, "start"))), space, history, seed=seed)
    environment = Sampler(partial(worlds.improvers, world=world), loss=loss)
    return Scenario(
        loss, space, environment, 10, 150, {"base": history, "response": BestResponse(wants="high")}
    )


def _nearly_constant(level: float, seed: int) -> nn.Module:
    network = perceptron(3, (8,), "tanh", stream(seed, "network"))
    *_, weight, bias = (each.data for each in network.parameters())
    weight.mul_(0.1), bias.fill_(level)
    return network


def _under_scores(loss: nn.Module, draw: _Draw) -> Sampler:
    predictor = Predictor(loss)
    return Sampler(lambda theta, n, generator: draw(predictor.score(theta.detach()), n, generator), loss=loss)
