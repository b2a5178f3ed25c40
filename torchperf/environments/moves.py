"""How the people of a `Population` move. Of the learners' code, this uses only the score and its gradient.

Rows are (..., n, features), and everyone wants a low score.
"""

import torch
from torch import Tensor

from torchperf.evaluation import Score

_MOST_STEPS, _CHECK_EVERY = 120, 4  # of a climb, and how often those at rest are set aside
_AT_REST = 1e-3  # the largest violation of the first-order condition, in the units of x
_LONGER, _SHORTER = 1.25, 0.4  # what a step is multiplied by when it paid, and when it did not
_NEWTON_STEPS = 32  # to the cutoff, at most
_PRICE = 2.0  # of missing the cutoff, as a multiple of the least that makes it worth reaching
_LONGEST_STEP = 0.7  # in units of √cost, so that a flat score does not throw anyone far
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
    """(K, n, features) the cheapest rows with the `target` score, and their cost: infinite if not found."""
    with torch.no_grad():
        x = origin.clone()
        rows = ((score(x) > target).any(0) & mobility.any(1)).nonzero()[:, 0]
        if len(rows):
            x[:, rows] = _nearest(score.at(rows), x[:, rows], mobility[rows], target)
        found = (score(x) - target).abs() < _REACHED
    if torch.is_grad_enabled():
        value, gradient = slope(score, x)
        last = _newton(origin, x, value - target, gradient, mobility)[0]
        x = x + (last - last.detach()) * found.unsqueeze(-1)
    return x, torch.where(found, cost(x - origin, mobility), torch.inf)


def _nearest(score: Score, origin: Tensor, mobility: Tensor, target: float) -> Tensor:
    """By Newton steps that must each lower cost + price · |score − target| (Zhang and Der Kiureghian 1995).

    Unchecked steps cycle where the score bends, and a network learns to bend it so that nobody gets in.
    """
    x, (value, gradient) = origin, score.with_gradient(origin)
    share = torch.ones_like(value)
    for step in range(1, _NEWTON_STEPS + 1):
        goal, steepness = _newton(origin, x, value - target, gradient, mobility)
        length = cost(goal - x, mobility).sqrt()
        if step % _CHECK_EVERY == 0 and (share * length < _AT_REST).all():
            break
        trial = x.lerp(goal, (share * (_LONGEST_STEP / length).clamp_max(1)).unsqueeze(-1))
        (reached, slopes), spent = score.with_gradient(trial), cost(x - origin, mobility)
        price = _PRICE * (2 * spent.maximum(cost(goal - origin, mobility))).sqrt() / steepness
        saved = price * ((value - target).abs() - (reached - target).abs())
        paid = cost(trial - origin, mobility) <= spent + saved + 1e-6
        x, gradient = trial.where(paid.unsqueeze(-1), x), slopes.where(paid.unsqueeze(-1), gradient)
        value, share = reached.where(paid, value), (share * torch.where(paid, _LONGER, _SHORTER)).clamp_max(1)
    return x


def _newton(
    origin: Tensor, x: Tensor, excess: Tensor, gradient: Tensor, mobility: Tensor
) -> tuple[Tensor, Tensor]:
    """The cheapest rows with no excess, for the score as it is linear at x, and how steep that is."""
    ease = (mobility * gradient.square()).sum(-1).clamp_min(1e-6)
    excess = excess + (gradient * (origin - x)).sum(-1)
    return origin - (excess / ease).unsqueeze(-1) * mobility * gradient, ease.sqrt()


def slope(score: Score, x: Tensor) -> tuple[Tensor, Tensor]:
    """The scores and their gradients in the rows, both differentiable in the model while autograd is on."""
    if not torch.is_grad_enabled():
        return score.with_gradient(x)
    values = score(x := x.detach().requires_grad_())
    return values, torch.autograd.grad(values.sum(), x, create_graph=True)[0]
