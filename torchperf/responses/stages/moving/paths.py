"""The geometry of a move. Everyone wants a low score here, and rows are (K, n, features)."""

import torch
from torch import Tensor

from torchperf.evaluation import Score

_BISECTIONS = 5  # of the way, in looking for the threshold
_SOFTNESS = 0.3  # in the score, the width over which the gradient of giving up is spread


def linearised(score: Score, x: Tensor) -> tuple[Tensor, Tensor]:
    """Give the scores and their gradients at fixed rows, differentiable in the model while autograd is on."""
    if not torch.is_grad_enabled():
        return score.with_gradient(x)
    values = score(x := x.detach().requires_grad_())
    return values, torch.autograd.grad(values.sum(), x, create_graph=True, materialize_grads=True)[0]


def extent_of(x: Tensor) -> Tensor:
    """Give the (3, features) low end, mean and high end of some (n, features) rows, without outliers."""
    low, high = x.quantile(x.new_tensor([0.01, 0.99]), 0)
    return torch.stack([low, x.mean(0).clamp(low, high), high])


def contracted(origin: Tensor, end: Tensor, extent: Tensor) -> Tensor:
    """Turn each move into a share of the way to that end of its column, so that nobody piles up there.

    A short move keeps its length for someone at the column's mean.
    """
    (low, centre, high), move = extent, end - origin
    falls = (origin - low).relu() * (move.clamp_max(0) / (centre - low).clamp_min(1e-6)).expm1()
    rises = (high - origin).relu() * (-move.relu() / (high - centre).clamp_min(1e-6)).expm1()
    return origin + falls - rises


def at_unit_cost(origin: Tensor, end: Tensor, mobility: Tensor) -> Tensor:
    """Stretch or shorten each move until its cost, ½ Σ (x_j − x₀_j)² / b_j, is 1."""
    way = end - origin
    cost = (way.square() / mobility.clamp_min(1e-12)).sum(-1, keepdim=True) / 2
    return origin + way * (cost + 1e-12).rsqrt()


def stopped(
    score: Score, origin: Tensor, end: Tensor, threshold: Tensor, cutoff: float
) -> tuple[Tensor, Tensor]:
    """Cut each straight way from `origin` to `end` short, where its score falls to the (n,) threshold.

    Returns:
        The rows there, and (K, n) 1 for those who go and 0 for those who give up, with a smooth gradient.
        Whoever can cross the `cutoff` goes, even if the threshold is out of reach. Those who start below the
        threshold stay where they are.
    """
    way, beyond = end - origin, score(end) - threshold
    with torch.no_grad():
        low, high, above, below = 0 * beyond, 1 + 0 * beyond, score(origin) - threshold, beyond.clamp_max(0)
        must_move, slack = above > 0, (cutoff - threshold).relu()
        slack = slack * (above > slack)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_short = (excess := score(origin + middle[..., None] * way) - threshold) > 0
            low, above = middle.where(is_short, low), excess.where(is_short, above)
            high, below = high.where(is_short, middle), below.where(is_short, excess)
        steepness = ((above - below) / (high - low)).clamp_min(_SOFTNESS)
        share = low.lerp(high, (above / (above - below).clamp_min(1e-9)).clamp(0, 1))
    if torch.is_grad_enabled():  # by the implicit function theorem
        excess = score(origin + share[..., None] * way)
        share = share + (excess - excess.detach()) / steepness
    chance = ((slack - beyond) / _SOFTNESS).sigmoid()
    return origin + (share * must_move)[..., None] * way, (beyond <= slack) + (chance - chance.detach())
