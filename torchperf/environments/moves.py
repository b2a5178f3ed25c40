"""How the people of a `Population` move. Of the learners' code, this uses only the score and its gradient.

Rows are (..., n, features), and everyone wants a low score.
"""

import torch
from torch import Tensor

from torchperf.evaluation import Score

_MOST_STEPS, _CHECK_EVERY = 120, 4  # of a climb, and how often those at rest are set aside
_AT_REST = 1e-3  # the largest violation of the first-order condition, in the units of x
_LONGER, _SHORTER = 1.25, 0.4  # what a step is multiplied by when it paid, and when it did not
_NEWTON_STEPS, _NEWTON_DAMPING = 12, 0.7  # to the cutoff; full steps can cycle where the score bends
_LONGEST_STEP = 2.0  # in units of √cost, so that a flat score does not throw anyone far
_REACHED = 0.02  # of the score, within which the target counts as reached


def cost(move: Tensor, mobility: Tensor) -> Tensor:
    return (move.square() / mobility.clamp_min(1e-12)).sum(-1) / 2


def climb(score: Score, origin: Tensor, mobility: Tensor) -> Tensor:
    """(n, features) where score + cost has a local minimum, by fixed-point steps that must each pay."""
    result, rows = origin.clone(), mobility.any(1).nonzero()[:, 0]
    if len(rows) == 0:
        return result
    start, mobility, score = origin[rows], mobility[rows], score.at(rows)
    value, gradient = score.with_gradient(start)
    x, pull, share = start, -mobility * gradient.nan_to_num(0.0, 0.0, 0.0), torch.full_like(value, 0.5)
    for step in range(1, _MOST_STEPS + 1):
        trial = x + share[:, None] * pull
        reached, gradient = score.with_gradient(trial)
        paid = (reached := reached + cost(trial - start, mobility)) <= value + 1e-6
        paid &= (reached + gradient.sum(1)).isfinite()
        x, value = torch.where(paid[:, None], trial, x), torch.where(paid, reached, value)
        pull = torch.where(paid[:, None], start - mobility * gradient - trial, pull)
        share = share * torch.where(paid, _LONGER, _SHORTER)
        if step % _CHECK_EVERY == 0:
            result[rows] = x
            moving = ((pull.abs().amax(1) > _AT_REST) & (share > _AT_REST)).nonzero()[:, 0]
            if len(moving) == 0:
                break
            score = score.at(moving)
            rows, start, mobility, x, pull, value, share = (
                part[moving] for part in (rows, start, mobility, x, pull, value, share)
            )
    return result


def reach(score: Score, origin: Tensor, mobility: Tensor, target: float) -> tuple[Tensor, Tensor]:
    """The cheapest rows with the `target` score, and their (..., n) cost: infinite if none is found."""

    def newton(x: Tensor, value: Tensor, gradient: Tensor) -> Tensor:
        excess = value - target + (gradient * (origin - x)).sum(-1)
        ease = (mobility * gradient.square()).sum(-1).clamp_min(1e-6)
        return origin - (excess / ease).unsqueeze(-1) * mobility * gradient

    x = origin.detach()
    with torch.no_grad():
        for _ in range(_NEWTON_STEPS):
            step = _NEWTON_DAMPING * (newton(x, *score.with_gradient(x)) - x)
            x = x + step * (_LONGEST_STEP / cost(step, mobility).sqrt()).clamp_max(1).unsqueeze(-1)
        found = (score(x) - target).abs() < _REACHED
    if torch.is_grad_enabled():
        last = newton(x, *slope(score, x))
        x = x + (last - last.detach()) * found.unsqueeze(-1)
    return x, torch.where(found, cost(x - origin, mobility), torch.inf)


def slope(score: Score, x: Tensor) -> tuple[Tensor, Tensor]:
    """The scores and their gradients in the rows, both differentiable in the model while autograd is on."""
    if not torch.is_grad_enabled():
        return score.with_gradient(x)
    values = score(x := x.detach().requires_grad_())
    return values, torch.autograd.grad(values.sum(), x, create_graph=True)[0]
