"""How the people of a `Population` move. Of the learners' code, this uses only the score and its gradient.

Rows are (..., n, features), and everyone wants a low score.
"""

import torch
from torch import Tensor

from torchperf.evaluation import Score

_MOST_STEPS, _CHECK_EVERY = 120, 4  # of a climb, and how often those at rest are set aside
_ADJOINT_STEPS = 3
_AT_REST = 1e-3  # a step, as a share of the whole way, that is too short to go on with
_LONGER, _SHORTER = 1.25, 0.4  # what a step is multiplied by when it paid, and when it did not
_NEWTON_STEPS = 32  # to the cutoff, at most
_PRICE = 2.0  # of missing the cutoff, as a multiple of the least that makes it worth reaching
_LONGEST_STEP = 0.7  # in units of √cost, so that a flat score does not throw anyone far
_REACHED = 0.02  # of the score, within which the target counts as reached


def cost(move: Tensor, mobility: Tensor) -> Tensor:
    return (move.square() / mobility.clamp_min(1e-12)).sum(-1) / 2


def climb(score: Score, origin: Tensor, mobility: Tensor, steps: int | None = None) -> Tensor:
    """Find (K, n, features) rows where score + cost has a local minimum, differentiably in the K models.

    `steps` fixes the work and rounds off kinks, for a search. Without it, everyone goes on until at rest.
    """
    score = score if steps is None else score.rounded()
    with torch.no_grad():
        start, ease = (part.mT.contiguous() for part in torch.broadcast_tensors(origin, mobility))
        x = _settled(score, start, ease, steps).mT
    if not torch.is_grad_enabled():
        return x.contiguous()
    probe = x.contiguous().requires_grad_()
    (gradient,) = torch.autograd.grad(score(probe).sum(), probe, create_graph=True)
    mapped, ease = origin - mobility * gradient, mobility.detach()

    def through_the_fixed_point(left: Tensor) -> Tensor:
        """Solve (I + Hessian · mobility) u = left by steepest descent, with its curvature at least 0.3."""
        solution = torch.zeros_like(left)
        for _ in range(_ADJOINT_STEPS if gradient.requires_grad else 0):
            image = left + torch.autograd.grad(gradient, probe, ease * left, True, materialize_grads=True)[0]
            size, bend = ((ease * left * each).sum(-1, keepdim=True) for each in (left, image))
            rate = size / bend.maximum(0.3 * size).clamp_min(1e-30)
            solution, left = solution + rate * left, left - rate * image
        return solution + left * (ease == 0 if gradient.requires_grad else 1)

    if mapped.requires_grad:
        mapped.register_hook(through_the_fixed_point)
    return probe.detach() + (mapped - mapped.detach())


def _settled(score: Score, start: Tensor, mobility: Tensor, steps: int | None) -> Tensor:
    """Take damped fixed-point steps that must each pay. Rows lie along the last axis."""
    result, rows = start.clone(), torch.arange(start.shape[2], device=start.device)
    (value, gradient), price = score.slopes(start), 1 / mobility.clamp_min(1e-12)
    x, pull, share = start, -mobility * gradient.nan_to_num(0.0, 0.0, 0.0), torch.full_like(value, 0.5)
    at_rest = torch.finfo(x.dtype).eps ** 0.55
    for step in range(1, 1 + (steps or _MOST_STEPS)):
        trial = torch.addcmul(x, share, pull)
        (reached, gradient), move = score.slopes(trial), trial - start
        reached = reached + (price * move * move).sum(1, True) / 2
        left = -torch.addcmul(move, mobility, gradient)
        size, overlap = ((price * pull * each).sum(1, True) for each in (pull, left))
        paid = (reached <= value + 1e-6 * (1 + value.abs())) & overlap.isfinite()
        x, value, pull = trial.where(paid, x), reached.where(paid, value), left.where(paid, pull)
        secant = (size / (size - overlap).clamp_min(1e-30)).clamp(_SHORTER, 2)
        share = share * secant.where(paid, _SHORTER)
        if steps is None and step % _CHECK_EVERY == 0:
            result[..., rows] = x
            moving = ((pull.abs().amax(1, True) > at_rest) & (share > _AT_REST)).any(0)[0].nonzero()[:, 0]
            if len(moving) == 0:
                return result
            score = score.at(moving)
            rows, start, mobility, price, x, pull, value, share = (
                part.index_select(-1, moving)
                for part in (rows, start, mobility, price, x, pull, value, share)
            )
    return result.index_copy(2, rows, x)


def reach(score: Score, origin: Tensor, mobility: Tensor, target: float) -> tuple[Tensor, Tensor]:
    """Find the cheapest (K, n, features) rows with the `target` score, and their cost: infinite if none."""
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
    """Take Newton steps that each lower cost + price · |score − target| (Zhang and Der Kiureghian 1995).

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
    """Take a Newton step: the cheapest rows on target for the score linearised at x, and its steepness."""
    ease = (mobility * gradient.square()).sum(-1).clamp_min(1e-6)
    excess = excess + (gradient * (origin - x)).sum(-1)
    return origin - (excess / ease).unsqueeze(-1) * mobility * gradient, ease.sqrt()


def slope(score: Score, x: Tensor) -> tuple[Tensor, Tensor]:
    """Compute the scores and their gradients in the rows, differentiably in the model if autograd is on."""
    if not torch.is_grad_enabled():
        return score.with_gradient(x)
    values = score(x := x.detach().requires_grad_())
    return values, torch.autograd.grad(values.sum(), x, create_graph=True)[0]
