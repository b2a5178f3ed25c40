"""Zooming dimensions of a finite instance: N models with known risks.

Both are the least d with count ≤ (3/s)^d, the definitions' constant being taken as 1. The covers examined
are the s-separated sets of near-optimal models, each of which is a minimal cover of itself. Up to 8 models,
all of them are; beyond that a random selection is, which can only underestimate.
"""

import math
from collections.abc import Callable, Iterator
from itertools import combinations, permutations

import numpy as np
import torch
from torch import Tensor

from torchperf.errors import InputError, positive

_EXHAUSTIVE, _ORDERS, _COVERS = 8, 120, 8

Weigh = Callable[[np.ndarray, float], np.ndarray]
"""A cover's model indices and its radius s -> how much each of its models counts."""


def zooming_dimension(thetas: Tensor, risks: Tensor, alpha: float, *, seed: int = 0) -> float:
    """Compute the `alpha`-zooming dimension of (N, d) `thetas` with (N,) performative `risks`.

    Beyond 8 models it examines covers that `seed` picks at random, which can only underestimate.
    """
    distances, values = _instance(thetas, risks, (len(thetas),))
    return _dimension(
        distances, values, alpha, lambda cover, _: np.ones(len(cover)), np.random.default_rng(seed)
    )


def sequential_zooming_dimension(thetas: Tensor, dpr: Tensor, alpha: float, *, seed: int = 0) -> float:
    """Compute the `zooming_dimension`, counting each model by its chance of surviving those before it.

    The (N, N) `dpr` holds DPR(θ_i, θ_j), and `alpha` stands for L_z · ε in the bounds.
    """
    distances, table = _instance(thetas, dpr, (len(thetas), len(thetas)))
    lower, least_upper = table - alpha * distances, (table + alpha * distances).min(1)
    shuffler = np.random.default_rng([seed, 1])

    def survival(cover: np.ndarray, s: float) -> np.ndarray:
        places = range(len(cover))
        drawn = (shuffler.permutation(places) for _ in range(_ORDERS))
        orders = permutations(places) if math.factorial(len(cover)) <= _ORDERS else drawn
        outcomes = []
        for order in map(np.array, orders):
            earlier, later = cover[order[:-1]], cover[order[1:]]
            in_ball = np.where(distances[later] <= s, np.maximum.accumulate(lower[earlier]), np.inf).min(1)
            alive = in_ball <= np.minimum.accumulate(least_upper[earlier]) + 4 * alpha * s
            outcomes.append(np.append(True, alive)[np.argsort(order)])
        return np.mean(outcomes, axis=0)

    return _dimension(distances, table.diagonal(), alpha, survival, np.random.default_rng(seed))


def _instance(thetas: Tensor, risks: Tensor, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    if thetas.ndim != 2 or len(thetas) == 0 or risks.shape != shape or not risks.isfinite().all():
        raise InputError(
            f"Expected (N, d) models and finite risks of shape {shape}, "
            f"not {tuple(thetas.shape)} and {tuple(risks.shape)}."
        )
    points = thetas.detach().cpu().double()
    return torch.linalg.norm(points[:, None] - points, dim=-1).numpy(), risks.detach().cpu().double().numpy()


def _dimension(
    distances: np.ndarray, risks: np.ndarray, alpha: float, weigh: Weigh, random: np.random.Generator
) -> float:
    gaps = (risks - risks.min()) / (16 * positive("alpha", alpha))  # so that a band is r ≤ gap < 2r
    dimension = 0.0
    for s in _radii(distances):
        for cover in _covers(distances, np.flatnonzero(gaps <= s), s, random):
            own = gaps[cover]
            edges = own[own > 0, None]  # the fullest band begins at some model's gap
            count = (((edges <= own) & (own < 2 * edges)) @ weigh(cover, s)).max(initial=1.0)
            dimension = max(dimension, math.log(count) / math.log(3 / s))
    return dimension


def _radii(distances: np.ndarray) -> np.ndarray:
    """Choose the radii s to examine: just below each distance, since counts only grow with s until then."""
    apart = np.unique(np.append(distances[(distances > 0) & (distances <= 1)] * (1 - 1e-6), 1.0))
    return apart if len(distances) <= _EXHAUSTIVE else np.geomspace(apart[0], 1, 24)


def _covers(
    distances: np.ndarray, near: np.ndarray, s: float, random: np.random.Generator
) -> Iterator[np.ndarray]:
    if len(distances) <= _EXHAUSTIVE:
        for size in range(2, len(near) + 1):
            for cover in combinations(near, size):
                if all(distances[pair] > s for pair in combinations(cover, 2)):
                    yield np.array(cover)
        return
    for _ in range(_COVERS):
        chosen: list[int] = []
        for index in random.permutation(near):
            if (distances[index, chosen] > s).all():
                chosen.append(index)
        yield np.array(chosen)
