"""Strategic classification on a table: a history to start from, and a population that games."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchperf.core.networks import perceptron
from torchperf.core.randomness import stream
from torchperf.core.samples import Sample, take
from torchperf.environments import Strategic
from torchperf.errors import positive
from torchperf.losses import Brier
from torchperf.optim.fitting import fit
from torchperf.responses.rows import Preference
from torchperf.scenarios.scenario import Scenario
from torchperf.spaces import Ball

HISTORY_SHARE = 0.3


@dataclass(frozen=True)
class Gaming:
    """Who games, and how easily."""

    strength: float
    gamers: int | None = None  # a label, or everyone
    wants: Preference = "low"
    selective: bool = False  # only those near or past rejection bother, which BestResponse cannot express


@dataclass(frozen=True)
class Network:
    hidden: tuple[int, ...] = (16,)
    activation: str = "tanh"
    radius: float = 4.0


GAMING = {
    "everyone-2": Gaming(2.0),
    "label1-1": Gaming(1.0, gamers=1),
    "label1-3": Gaming(3.0, gamers=1),
    "misspecified": Gaming(2.0, selective=True),
}


def strategic_problem(
    table: Sample,
    movable: Sequence[int],
    gaming: Gaming,
    network: Network,
    seed: int,
    *,
    model: nn.Module | None = None,
    make_loss: Callable[[nn.Module], nn.Module] | None = None,
) -> Scenario:
    """Split (x, y) at random, fit a network to the history, and let the rest best-respond to it.

    `model` and `make_loss` replace the perceptron and the Brier loss.
    """
    history, population = split(table, seed)
    loss = starting_loss(history, network, seed, model, make_loss or Brier)
    threshold = table[1].mean().logit()
    effort = (lambda score: torch.sigmoid(4 * (score - threshold))) if gaming.selective else None
    mobility = mobility_of(table[0], movable, gaming.strength)
    environment = Strategic(
        loss, population, mobility, gamers=gaming.gamers, wants=gaming.wants, effort=effort
    )
    return Scenario(loss, Ball(network.radius), environment, 500, 256, {"base": history})


def split(table: Sample, seed: int, largest_population: int | None = None) -> tuple[Sample, Sample]:
    """Split a table at random into the history and the population."""
    order = torch.randperm(len(table[0]), generator=stream(seed, "split"), device="cpu").to(table[0].device)
    cut = round(HISTORY_SHARE * len(order))
    return take(table, order[:cut]), take(table, order[cut:][:largest_population])


def starting_loss(
    history: Sample,
    network: Network,
    seed: int,
    model: nn.Module | None = None,
    make_loss: Callable[[nn.Module], nn.Module] = Brier,
) -> nn.Module:
    if model is None:
        model = perceptron(history[0].shape[1], network.hidden, network.activation, stream(seed, "network"))
    return fit(make_loss(model).to(history[0]), Ball(network.radius), history, seed=seed)


def mobility_of(x: Tensor, movable: Sequence[int], strength: float) -> Tensor:
    """Spread (features,) mobilities evenly from 0.5 to 1.5 times the strength, over the movable columns."""
    mobility = x.new_zeros(x.shape[1])
    ease = torch.linspace(0.5, 1.5, len(movable), dtype=x.dtype, device=x.device) if len(movable) > 1 else 1.0
    mobility[list(movable)] = positive("The strength", strength, or_zero=True) * ease
    return mobility
