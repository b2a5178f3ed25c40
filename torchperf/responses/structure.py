"""From noisy per-label mobilities to a belief that is safe to train against.

Taken at face value, noise says that one label games a little more than another, and a network will stake
everything on telling them apart that way. So the simplest account that the evidence allows is preferred:
everyone games alike, or one label alone does; and each feature is as likely immovable as not.
"""

import math

import torch
from torch import Tensor

_FREE_FOR_ALL = math.log(0.02)  # the prior odds that every label has costs of its own
_TIE = 0.05  # without any evidence, rounding must not decide that one label alone games


def simplest(estimate: Tensor, error: Tensor, spread: Tensor, *, alike: bool) -> tuple[Tensor, Tensor]:
    """(G, F) estimates with their standard errors -> the posterior mean and standard deviation.

    `spread` (F,) is the prior scale of a mobility that is not zero. `alike` insists that labels are alike.
    """
    precision = error.clamp_min(1e-4 * spread).pow(-2)
    pooled = _spike_and_slab((precision * estimate).sum(0), precision.sum(0), spread)
    evidence, mean, deviation = _spike_and_slab(precision * estimate, precision, spread)
    accounts = [(pooled[0].sum() + _TIE, pooled[1].expand_as(mean), pooled[2].expand_as(mean))]
    if not alike:
        alone = torch.eye(len(mean), dtype=mean.dtype, device=mean.device).unsqueeze(-1)
        accounts += [((evidence * label).sum(), mean * label, deviation * label) for label in alone]
        accounts.append((evidence.sum() + _FREE_FOR_ALL, mean, deviation))
    return max(accounts, key=lambda account: float(account[0]))[1:]


def _spike_and_slab(weighted: Tensor, precision: Tensor, spread: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For b either zero or half-normal: the log evidence against b = 0, and b's mean and deviation."""
    deviation = (precision + spread.pow(-2)).rsqrt()
    z = weighted * deviation
    mass = torch.special.log_ndtr(z)
    log_odds = (2 * deviation / spread).log() + z.square() / 2 + mass
    hazard = math.sqrt(2 / math.pi) / torch.special.erfcx(-z / math.sqrt(2))
    mean, variance = deviation * (z + hazard), deviation.square() * (1 - hazard * (z + hazard)).clamp(0, 1)
    share = log_odds.sigmoid()
    evidence = torch.nn.functional.softplus(log_odds) - math.log(2)
    return evidence, share * mean, (share * variance + share * (1 - share) * mean.square()).sqrt()
