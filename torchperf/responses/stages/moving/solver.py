"""The agent's problem: minimise score(x) + ½ Σ (x_j − x₀_j)² / b_j over x.

The solution is a fixed point of x = x₀ − b ⊙ ∇score(x), and is differentiated through that equation.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchperf.evaluation.predictor import Score
from torchperf.responses.stages.moving.agents import advance

AGENT_STEPS = 12  # of a descent that need not come to rest; with fewer, a search exploits those left midway
_FLATTEST = 0.3  # the least curvature in a search, lest agents on the brink of a jump drown out the rest


def best_response(score: Score, origin: Tensor, mobility: Tensor, *, steps: int | None = None) -> Tensor:
    """Find where (..., n, features) rows move, differentiably in the score, origin and mobility.

    Each agent descends from where it stands to a local minimum, and never ends worse off than by staying.
    `steps` fixes the work, for use inside a search; without it, everyone continues until at rest.
    """
    if steps is not None:
        score = score.rounded()  # many agents stop on a kink, and follow it in a way its gradient cannot show
    # On a CPU, those who cannot move are set aside. A GPU would have to be waited for.
    if origin.is_cpu and mobility.ndim == 2 and not mobility.requires_grad:
        movers = mobility.sum(1).nonzero()[:, 0]
        if 0 < len(movers) < 0.7 * len(mobility):
            moved = _solve(
                score.at(movers), origin.index_select(-2, movers), mobility.index_select(0, movers), steps
            )
            return origin.index_copy(-2, movers, moved)
    return _solve(score, origin, mobility, steps)


def _solve(score: Score, origin: Tensor, mobility: Tensor, steps: int | None) -> Tensor:
    if origin.ndim == 2:
        return _solve(score, origin[None], mobility, steps)[0]
    origin, mobility = (_rows_last(part) for part in torch.broadcast_tensors(origin, mobility))
    moved = advance(score, origin.mT, mobility.mT, steps).mT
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
        return _solve_adjoint(hessian, mobility.detach(), upstream, max(1, steps // 4), _FLATTEST)

    return _Implicit.apply(origin - mobility * gradient, moved, adjoint)


def _rows_last(x: Tensor) -> Tensor:
    """Lay out the same values so that sums over features vectorise."""
    return x.mT.contiguous().mT


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(-1, keepdim=True)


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
