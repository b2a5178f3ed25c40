"""Problems in which an outcome follows a price, a forecast or a move, most of them from other papers.

Each function draws n rows under a score, which maps (n, features) rows to (n,) values.
"""

import math
from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchperf.core.samples import Sample

Score = Callable[[Tensor], Tensor]
Demand = Literal["linear", "curved", "purchases"]
World = Literal["line", "xor"]

LEVELS, TRAITS = 5, 20  # of the people whom a policy treats
_PAST = 0.01  # how far beyond a boundary people stop, so that rounding leaves them accepted


def expected_sales(x: Tensor, price: Tensor, demand: Demand) -> Tensor:
    """Give the mean quantity that each customer buys. Under "purchases" it is the chance of buying one."""
    wish, slope = 4 + 1.5 * x[:, 0].tanh(), 1 + 0.5 * x[:, 1].tanh()
    if demand == "linear":
        return (wish - slope * price).relu()
    return (
        1.5 * wish * (-slope * price / 2).exp()
        if demand == "curved"
        else (wish - 1.5 * slope * price).sigmoid()
    )


def sales(score: Score, n: int, generator: torch.Generator, demand: Demand) -> Sample:
    """Draw customers x, and what they buy at the price that each is given."""
    mean = expected_sales(x := _normal(generator, n, 3), score(x), demand)
    if demand == "purchases":
        return x, torch.bernoulli(mean, generator=generator)
    return x, mean + 0.5 * _normal(generator, n)


def trips(score: Score, n: int, generator: torch.Generator) -> Sample:
    """Draw roads x and their travel times. Drivers avoid a road whose forecast is long."""
    x = _normal(generator, n, 3)
    usual = 3 + x[:, 0].tanh() + 0.5 * x[:, 1] * x[:, 2].tanh()
    return x, usual - (1 + 0.5 * x[:, 2].tanh()) * (score(x) - 2).tanh() + 0.3 * _normal(generator, n)


def echoes(score: Score, n: int, generator: torch.Generator) -> Sample:
    """Draw y = (5/3)(x + the prediction) + noise (Izzo, Ying and Zou 2021)."""
    x = 5 / 3 + _normal(generator, n, 1)
    return x, 5 / 3 * (x[:, 0] + score(x)) + 2.033 * _normal(generator, n)


def applicants(
    chance: Score | None, n: int, generator: torch.Generator, mixing: Tensor, weights: Tensor
) -> Sample:
    """Draw people who take the level that gives them the best `chance` of treatment, less 0.1 for each step
    to it (Chen, Chen and Li 2024). A row is their traits and then their level's indicators, and y is the
    effect of treating them.
    """
    traits, levels = _normal(generator, n, TRAITS), torch.arange(LEVELS, device="cpu")
    level = torch.multinomial((traits @ mixing).softmax(1), 1, generator=generator)[:, 0]

    def rows(level: Tensor) -> Tensor:
        return torch.cat([traits, one_hot(level, LEVELS).to(traits)], 1)

    if chance:
        level = torch.stack(
            [chance(rows(own.expand(n))) - 0.1 * (own - level).abs() for own in levels]
        ).argmax(0)
    return rows(level), -5 + 2.5 * level + traits @ weights


def improvers(line: Tensor | None, n: int, generator: torch.Generator, world: World) -> Sample:
    """Draw people (x, u) who move straight to the accepting side of a `line` of two weights and a bias,
    if it is near enough. Their label follows the moved x and the original u (Horowitz and Rosenfeld 2023).
    """
    clusters = {  # the centre, the deviation and the share of each
        "line": [[-2, -2, 0.6, 0.75], [2, 2, 0.4, 0.15], [-5.5, -5.5, 0.6, 0.1]],
        "xor": [[0, 2.5, 0.3, 1], [0, -2.5, 0.3, 1], [2.5, 0, 0.3, 1], [-2.5, 0, 0.3, 1]],
    }
    table = torch.tensor(clusters[world], device="cpu")
    own = table[torch.multinomial(table[:, 3], n, True, generator=generator)]
    rows = start = own[:, :2] + own[:, 2:3] * _normal(generator, n, 2)
    if line is not None and (length := line[:2].norm()) > 0:
        distance = (_PAST - (start @ line[:2] + line[2]) / length).relu()
        pays = distance <= math.sqrt(2 / (0.035 if world == "line" else 0.08))
        rows = start + (distance * pays)[:, None] * line[:2] / length
    x, u = rows[:, 0], start[:, 1]
    if world == "xor":
        return rows, ((x**2 / 6 + u**2 >= 2) & ((x.abs() - 2) ** 2 + u**2 / 7 >= 1.5)).float()
    merit = 1.5 * x + u + 2
    is_flipped = torch.rand(n, generator=generator, device="cpu") < 0.4 - 0.05 * merit.abs()
    return rows, ((merit > 0) != is_flipped).float()


def _normal(generator: torch.Generator, *shape: int) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu")
