"""A belief about ψ, from a likelihood that is Gaussian in it.

Taken at face value, noise says that one label games a little more than another, and a network will stake
everything on telling them apart that way. So the prior prefers simple accounts: most parameters are as
likely to be zero as not, and labels are tied together unless the evidence parts them.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchperf.core.randomness import normal

_SWEEPS, _DAMPING = 12, 0.6  # of expectation propagation, whose parallel updates would oscillate undamped
_MANY = 100  # parameters, from which sweeps are so dear that half as many, good to a percent, have to do
_SHARPEST = (
    1e4  # the most that a prior's Gaussian site may exceed the data's precision, for the sake of rounding
)


class Gaussian(NamedTuple):
    mean: Tensor  # (P,)
    root: Tensor  # (P, P) a square root of the covariance, or (P,) its diagonal if that is all of it

    @property
    def standard_error(self) -> Tensor:
        return self.root.norm(dim=1) if self.root.ndim > 1 else self.root

    def deviations(self, n: int, generator: torch.Generator) -> Tensor:
        """(n, P) draws less the mean."""
        draws = normal((n, len(self.mean)), self.mean, generator)
        return draws @ self.root.T if self.root.ndim > 1 else draws * self.root


class Prior(NamedTuple):
    """ψ = centre + design · c, for one of H designs. c is normal or, if `sparse`, zero or half-normal."""

    centre: Tensor  # (P,)
    spread: Tensor  # (P,) of c; zero pins it
    sparse: Tensor  # (P,) boolean
    designs: Tensor  # (H, P, P)
    log_odds: Tensor  # (H,)


class Posterior(NamedTuple):
    mean: Tensor  # (P,)
    deviation: Tensor  # (P,)
    penalty: float  # Occam's: the log likelihood at the mean, less this, is the log evidence
    design_penalty: float  # the part of that which is the design's negative log prior odds


def most_probable(prior: Prior, precision: Tensor, pull: Tensor) -> Posterior:
    """Under the design with most evidence, for the log likelihood pull · ψ − ½ ψ · precision · ψ."""
    designs = prior.designs * prior.spread  # so that every c has a spread of 1
    gram = designs.mT @ precision @ designs
    moment = designs.mT @ (pull - precision @ prior.centre)
    site_precision, site_pull = torch.ones_like(moment), torch.zeros_like(moment)
    solve = _solver(gram, designs.any(1))
    for _ in range(_SWEEPS if len(prior.centre) < _MANY else _SWEEPS // 2):
        mean, variance = solve(site_precision, moment + site_pull)
        # What the data and the other parameters' priors say of each parameter.
        data_precision, data_pull = (1 / variance - site_precision).clamp_min(0), mean / variance - site_pull
        log_mass, mean, variance = _with_prior(data_pull, data_precision, prior.sparse)
        wanted = (1 / variance - data_precision).clamp_min(1e-2).minimum(_SHARPEST * (1 + data_precision))
        site_pull = site_pull.lerp(mean * (wanted + data_precision) - data_pull, _DAMPING)
        site_precision = site_precision.lerp(wanted, _DAMPING)
    penalty = (mean * (data_pull - data_precision * mean / 2) - log_mass).sum(1) - prior.log_odds
    best = ((mean * (moment - (gram @ mean[..., None])[..., 0] / 2)).sum(1) - penalty).argmax()
    deviation = (designs[best].square() @ variance[best]).sqrt()
    return Posterior(
        prior.centre + designs[best] @ mean[best],
        deviation,
        float(penalty[best]),
        -float(prior.log_odds[best]),
    )


def _solver(gram: Tensor, used: Tensor) -> Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]:
    """Maps (H, P) sites' precisions and pulls to the means and variances of each design's parameters.

    A design that ties labels uses only some of the parameters, and the cost is the cube of their number.
    """
    patterns, kinds = used.unique(dim=0, return_inverse=True)
    blocks = [((kinds == kind).nonzero(), own.nonzero()[:, 0]) for kind, own in enumerate(patterns)]
    grams = [gram[designs[:, :, None], own[:, None], own] for designs, own in blocks]

    def solve(precision: Tensor, pull: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = pull / precision, 1 / precision
        for block, own in zip(blocks, grams, strict=True):
            covariance = torch.linalg.inv(own + torch.diag_embed(precision[block]))
            variance[block] = covariance.diagonal(dim1=1, dim2=2)
            mean[block] = (covariance @ pull[block][..., None])[..., 0]
        return mean, variance

    return solve


def untied(centre: Tensor, spread: Tensor, precision: Tensor, pull: Tensor) -> Gaussian:
    """Under a plain normal prior, which prefers no account to another."""
    scaled = spread[:, None] * precision * spread + torch.diag(torch.ones_like(spread))
    root = spread[:, None] * torch.linalg.inv(torch.linalg.cholesky(scaled)).T
    return Gaussian(centre + root @ (root.T @ (pull - precision @ centre)), root)


def _with_prior(pull: Tensor, precision: Tensor, sparse: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For c of unit spread: the log of its mean likelihood over that at zero, and its mean and variance."""
    deviation = (precision + 1).rsqrt()
    z = pull * deviation
    log_normal = deviation.log() + z.square() / 2
    log_slab = log_normal + math.log(2) + torch.special.log_ndtr(z)
    hazard = math.sqrt(2 / math.pi) / torch.special.erfcx(-z / math.sqrt(2))
    mean, variance = deviation * (z + hazard), deviation.square() * (1 - hazard * (z + hazard)).clamp(0, 1)
    share = log_slab.sigmoid()
    return (
        torch.where(sparse, torch.nn.functional.softplus(log_slab) - math.log(2), log_normal),
        torch.where(sparse, share * mean, deviation * z),
        torch.where(sparse, share * variance + share * (1 - share) * mean.square(), deviation.square()),
    )
