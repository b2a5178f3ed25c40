"""Agents on their way to a best response.

Writing x = x₀ + √b ⊙ u, each minimises score(x) + ½ ‖u‖². Nothing divides by the mobility b, so b = 0 simply
pins a feature. Tensors here are (K, features, n), so that sums over features vectorise. A step takes
microseconds per operation, however few the rows, so the operations are kept few.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchperf.core.devices import product_error
from torchperf.evaluation import Score
from torchperf.evaluation.kernel.layers import Slopes

_FLATTEST = 0.1  # the least curvature that a step size is based on
_MOST_STEPS = 200
_SUFFICIENT_DECREASE = 0.1  # Armijo's: the share of the promised fall that a step has to deliver
_GROWTH, _BACKTRACK = 4.0, 0.5  # the most that a step size is multiplied by, after a step taken and refused
_NEAR_REST = 0.05  # of an agent's first gradient, from where one more step is too short to need checking
_NEGLIGIBLE = 1e-3  # a squared gradient from which the same holds
_WORTH_SORTING = 0.7  # the share of agents still moving, below which the rest are set aside
_FEW = 128  # agents, among whom that saves nothing
_LAST_RATE = 2.0  # the most that the size of that step can be
_NOISE = 4.0  # errors of a matrix product, below which no gradient can be driven
_CEILING_RATE = 0.3  # of the running mean that a step may not exceed: secant steps need some slack


def advance(score: Score, origin: Tensor, mobility: Tensor, steps: int | None) -> Tensor:
    """Give where the agents are after at most `steps` steps of descent, or once all are at rest."""
    with torch.inference_mode():
        agents = _Agents.start(score.slopes, origin, mobility.sqrt())
        reach = agents.reach
        if steps is None:
            effort = _settle(score, agents, _MOST_STEPS, 0.0)
        elif origin.is_cpu:  # a GPU would have to be waited for
            effort = _settle(score, agents, steps, _NEAR_REST)
        else:
            for _ in range(steps):
                agents = agents.step(score.slopes)
            effort = agents.effort
    return torch.addcmul(origin.detach(), reach, effort)


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(1, True)


class _Agents(NamedTuple):
    origin: Tensor
    reach: Tensor  # √b
    rounding: Tensor  # the error in an objective
    effort: Tensor  # u
    gradient: Tensor  # of the objective, in u
    rate: Tensor
    objective: Tensor
    ceiling: Tensor  # a running mean of past objectives, which no step may exceed

    @classmethod
    def start(cls, slopes: Slopes, origin: Tensor, reach: Tensor) -> "_Agents":
        value, gradient = slopes(origin)
        gradient, value = (reach * gradient).nan_to_num_(0.0, 0.0, 0.0), value.nan_to_num(0.0, 0.0, 0.0)
        size = value.abs() + _dot(gradient, gradient).clamp_max(16) + 1
        rounding, effort = 4 * product_error(origin) * size, torch.zeros_like(gradient)
        return cls(origin, reach, rounding, effort, gradient, torch.ones_like(value), value, value)

    def step(self, slopes: Slopes, moving: Tensor | None = None) -> "_Agents":
        """Take a gradient step of a secant (Barzilai-Borwein) size for each agent, where it pays.

        Those who are no longer `moving` are left as they are, so that nobody's end depends on the others.
        """
        origin, reach, rounding, effort, gradient, rate, objective, ceiling = self
        trial = torch.addcmul(effort, rate, gradient, value=-1)
        value, slope = slopes(torch.addcmul(origin, reach, trial))
        reached, remaining = value.add(_dot(trial, trial), alpha=0.5), torch.addcmul(trial, reach, slope)
        promised = _dot(gradient, gradient).mul_(rate).clamp_min_(1e-30)
        curvature = _dot(gradient, gradient - remaining).div_(promised)
        # Zero times anything that is not finite is NaN, and a step to such a place is never taken.
        needed = reached.add(promised, alpha=_SUFFICIENT_DECREASE).add_((curvature + reached).mul_(0))
        taken = needed.sub_(rounding).le_(ceiling)
        curvature = curvature.nan_to_num_(0.0).clamp_min_(_FLATTEST)
        reached, remaining = reached.nan_to_num_(0.0, 0.0, 0.0), remaining.nan_to_num_(0.0, 0.0, 0.0)
        most = rate.addcmul(rate, taken, value=_GROWTH / _BACKTRACK - 1).mul_(_BACKTRACK)
        rate = torch.minimum(curvature.reciprocal_(), most).clamp_min_(1e-6)
        if moving is not None:
            taken, rate = taken.mul_(moving), rate.where(moving, self.rate)
        objective = objective.lerp(reached, taken)
        effort, gradient = effort.lerp(trial, taken), gradient.lerp(remaining, taken)
        ceiling = ceiling.lerp(objective, _CEILING_RATE)
        return _Agents(origin, reach, rounding, effort, gradient, rate, objective, ceiling)

    def moving(self, enough: Tensor) -> Tensor:
        """Mark the (K, 1, n) who are short of rest, with a squared gradient above `enough`."""
        dtype = self.origin.dtype
        tolerance = 1e-22 if dtype == torch.float64 else torch.finfo(dtype).eps
        tolerance = max(tolerance, (_NOISE * product_error(self.origin)) ** 2)
        # A vanishing step means the agent sits on a kink of the score, where no gradient is zero.
        return (_dot(self.gradient, self.gradient) > enough + tolerance) & (self.rate > 1e-4)

    def finished(self, enough: Tensor) -> Tensor:
        """u, after a last step that is taken on trust by those whose squared gradient is below `enough`."""
        rate = self.rate.clamp_max(_LAST_RATE) * (_dot(self.gradient, self.gradient) < enough)
        return torch.addcmul(self.effort, rate, self.gradient, value=-1)


def _settle(score: Score, agents: _Agents, steps: int, share: float) -> Tensor:
    """u, once each gradient is a `share` of what it was. Those who arrive early are set aside."""
    effort = torch.empty_like(agents.effort)
    rows = torch.arange(effort.shape[-1], device=effort.device)
    enough = share**2 * _dot(agents.gradient, agents.gradient) + _NEGLIGIBLE * bool(share)
    for _ in range(steps):
        each = agents.moving(enough)
        count = int((moving := each.any((0, 1))).sum())
        if count == 0:
            break
        if len(rows) > _FEW and count < int(len(rows) * (_WORTH_SORTING if share else 0.5)):
            kept = (~moving).byte().argsort(stable=True)[:count]
            effort[..., rows], score, enough = agents.finished(enough), score.at(kept), enough[..., kept]
            rows, each, agents = rows[kept], each[..., kept], _Agents(*(part[..., kept] for part in agents))
        agents = agents.step(score.slopes, each)
    effort[..., rows] = agents.finished(enough)
    return effort
