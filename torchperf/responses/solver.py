"""The agent's problem: minimise score(x) + ½ Σ (x_j − x₀_j)² / b_j over x.

Writing x = x₀ − b ⊙ v, the cost is ½ Σ b_j v_j² and the first-order condition is v = ∇score(x). Nothing
divides by the mobility b, so b = 0 simply pins a feature. All functions take (..., n, features) rows.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchperf.evaluation.predictor import Score

_FLATTEST = 0.1  # the least curvature that a step size is based on
_MOST_STEPS = 200


def best_response(score: Score, origin: Tensor, mobility: Tensor, *, steps: int | None = None) -> Tensor:
    """Where the agents move, differentiable in the score's parameters, the origin and the mobility.

    Each agent descends from where it stands to a local minimum, and never ends worse off than by staying.
    `steps` fixes the work, for use inside a search; without it, everyone continues until at rest.
    """
    if steps is not None:
        score = score.rounded()  # many agents stop on a kink, and follow it in a way its gradient cannot show
    origin, mobility = (_rows_last(part) for part in torch.broadcast_tensors(origin, mobility))
    with torch.no_grad():
        agents = _Agents.start(score, origin, mobility)
        for _ in range(steps or 0):
            agents = agents.step(score)
        moved = origin - mobility * (_settle(score, agents) if steps is None else agents.pull)
    if not torch.is_grad_enabled():
        return moved
    probe = moved.detach().requires_grad_()
    (gradient,) = torch.autograd.grad(score(probe).sum(), probe, create_graph=True)

    def hessian(direction: Tensor) -> Tensor:
        if not gradient.requires_grad:
            return torch.zeros_like(direction)
        return torch.autograd.grad(gradient, probe, direction, retain_graph=True, materialize_grads=True)[0]

    def adjoint(upstream: Tensor) -> Tensor:
        if steps is None:
            return _solve_adjoint(hessian, mobility.detach(), upstream, 2 * origin.shape[-1], 1e-3)
        # In a search, the few agents on the brink of a jump must not drown out the rest.
        return _solve_adjoint(hessian, mobility.detach(), upstream, max(1, steps // 3), 0.3)

    return _Implicit.apply(origin - mobility * gradient, moved, adjoint)


def _rows_last(x: Tensor) -> Tensor:
    """The same values, laid out so that sums over features vectorise."""
    return x.mT.contiguous().mT


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(-1, keepdim=True)


class _Agents(NamedTuple):
    """Agents part of the way to their best responses."""

    origin: Tensor
    mobility: Tensor
    pull: Tensor  # v
    residual: Tensor  # ∇score(x) − v
    rate: Tensor
    objective: Tensor
    ceiling: Tensor  # a running mean of past objectives, which no step may exceed

    @classmethod
    def start(cls, score: Score, origin: Tensor, mobility: Tensor) -> "_Agents":
        value, gradient = score.with_gradient(origin)
        value = value.unsqueeze(-1)
        return cls(origin, mobility, torch.zeros_like(origin), gradient, torch.ones_like(value), value, value)

    def step(self, score: Score) -> "_Agents":
        """A gradient step with a secant (Barzilai-Borwein) size per agent, taken only where it pays."""
        origin, mobility, pull, residual, rate, objective, ceiling = self
        trial = torch.addcmul(pull, rate, residual)
        shift = mobility * trial
        value, gradient = score.with_gradient(origin - shift)
        reached, remaining = torch.add(value.unsqueeze(-1), _dot(shift, trial), alpha=0.5), gradient - trial
        weighted = mobility * residual
        slope = _dot(weighted, residual).clamp_min_(1e-30)
        rounding = ceiling.abs().add_(1).mul_(4 * torch.finfo(origin.dtype).eps)
        taken = (torch.addcmul(reached, rate, slope, value=0.1) <= ceiling + rounding).to(origin.dtype)
        curvature = (1 - _dot(weighted, remaining) / slope).div_(rate).clamp_min_(_FLATTEST)
        rate = torch.minimum(curvature.reciprocal_(), torch.addcmul(rate / 2, rate, taken, value=3.5))
        objective = objective.lerp(reached, taken)
        pull, residual = pull.lerp(trial, taken), residual.lerp(remaining, taken)
        return _Agents(
            origin, mobility, pull, residual, rate.clamp_min_(1e-6), objective, ceiling.lerp(objective, 0.3)
        )

    def moving(self) -> Tensor:
        """The rows that are not at rest under every model."""
        dtype = self.origin.dtype
        tolerance = 1e-22 if dtype == torch.float64 else torch.finfo(dtype).eps
        unsolved = _dot(self.mobility * self.residual, self.residual) > tolerance
        # A vanishing step means the agent sits on a kink of the score, where no gradient is zero.
        return (unsolved & (self.rate > 1e-4)).reshape(-1, self.origin.shape[-2]).any(0).nonzero()[:, 0]


def _settle(score: Score, agents: _Agents) -> Tensor:
    """Descend until everyone is at rest, setting aside those who arrive early. Returns v."""
    pull = torch.empty_like(agents.pull)
    rows = torch.arange(pull.shape[-2], device=pull.device)
    for _ in range(_MOST_STEPS // 2):
        agents = agents.step(score).step(score)
        moving = agents.moving()
        if len(moving) == 0:
            break
        if len(rows) > 128 and len(moving) < len(rows) // 2:
            pull[..., rows, :] = agents.pull
            rows, agents = rows[moving], _Agents(*(part.mT[..., moving].mT for part in agents))
    pull[..., rows, :] = agents.pull
    return pull


def _solve_adjoint(
    hessian: Callable[[Tensor], Tensor], mobility: Tensor, target: Tensor, steps: int, flattest: float
) -> Tensor:
    """Solve (I + H b) u = target for every agent by conjugate gradients in the inner product b."""
    solution, residual, direction = torch.zeros_like(target), target, target
    size = _dot(mobility * residual, residual)
    tiny = torch.finfo(target.dtype).tiny
    for _ in range(steps):
        weighted = mobility * direction
        image = direction + hessian(weighted)
        curvature = torch.maximum(_dot(weighted, image), flattest * _dot(weighted, direction))
        rate = size / curvature.clamp_min(tiny)
        solution = torch.addcmul(solution, rate, direction)
        residual = torch.addcmul(residual, rate, image, value=-1)
        size, previous = _dot(mobility * residual, residual), size
        direction = torch.addcmul(residual, size / previous.clamp_min(tiny), direction)
    return torch.addcmul(solution, (mobility == 0).to(target.dtype), residual)  # pinned features: direct


class _Implicit(torch.autograd.Function):
    """Gives the solution, and sends gradients through one step of its fixed-point map."""

    @staticmethod
    def forward(ctx: Any, step: Tensor, solution: Tensor, adjoint: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.adjoint = adjoint
        return solution.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        return ctx.adjoint(upstream), None, None
