"""The confidence set of Algorithm 2, and the bounds that follow from it."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchperf.bounds.base import ConfidenceBounds
from torchperf.bounds.guarantee import Guarantee
from torchperf.core.devices import Constants
from torchperf.core.samples import Sample
from torchperf.errors import InputError
from torchperf.evaluation import DPR
from torchperf.optim.search import Search, SearchResult, value_and_gradient
from torchperf.spaces import Ball, Product, Space

_JOINT = Search(steps=50, restarts=6, candidates=64, rate=0.1)
_INNER = Search(steps=10, rate=0.2)


class ShiftRegression:
    """Fit a ridge regression of the rows on (1, ψ), where the base counts as rows with ψ = 0.

    The paper's data are centred and 1-subgaussian, and its θ lies in the unit ball. Here the intercept does
    the centring, so that the error of a finite base's mean is part of the confidence set; the base's
    greatest standard deviation stands in for the subgaussian constant; and `reach` rescales ψ.

    Args:
        gram: (1 + p, 1 + p) the sum over rows of (1, ψ)(1, ψ)ᵀ.
        moment: (1 + p, m) the sum over rows of (1, ψ) zᵀ.
    """

    def __init__(
        self,
        base: Tensor,
        gram: Tensor,
        moment: Tensor,
        reach: float,
        max_shift: float,
        horizon: int,
        scale: float,
    ) -> None:
        rows, gram, moment = base.reshape(len(base), -1).cpu().double(), gram.cpu(), moment.cpu()
        mean, m = rows.mean(0), rows.shape[1]
        deviation = float(torch.linalg.matrix_norm(rows - mean, 2)) / math.sqrt(len(rows) - 1)
        deviation = max(deviation, 1e-4 * max_shift * reach)
        bound = max_shift * reach / deviation  # M*, in the paper's units
        ridge = min(1.0, bound**-2)  # the paper's 1, unless that would let the prior dwarf the noise
        prior = gram.new_tensor([1.0] + [ridge * reach**2] * (len(gram) - 1))
        self._precision = gram + prior.diag()
        self._covariance = torch.linalg.inv(self._precision)
        self._coefficients = self._covariance @ (moment - gram[:, :1] * mean)
        self._root = torch.linalg.cholesky(self._covariance)
        self._max_shift = max_shift
        self._placed = Constants()
        volume = float(torch.logdet(self._precision) - prior.log().sum())
        noise = math.sqrt(8 * m * math.log(5) + 16 * math.log(horizon) + 4 * volume)
        self.radius = scale * deviation * (math.sqrt(ridge) * bound + noise)

    @property
    def shift(self) -> Tensor:
        return self._coefficients[1:]

    @property
    def longest_axis(self) -> float:
        """The farthest that a plausible μ lies from the estimate, in operator norm."""
        return self.radius * float(torch.linalg.eigvalsh(self._covariance[1:, 1:])[-1].sqrt())

    def contains(self, shift: Tensor) -> bool:
        if shift.numel() != self.shift.numel():
            raise InputError(
                f"The shift must have shape {tuple(self.shift.shape)}, not {tuple(shift.shape)}."
            )
        error = shift.cpu().double().reshape(self.shift.shape) - self.shift
        spread = torch.linalg.eigvalsh(error.T @ torch.linalg.solve(self._covariance[1:, 1:], error))[-1]
        return bool(spread <= self.radius**2)

    def leverage(self, features: Tensor) -> Tensor:
        """Compute the (K,) leverages of (K, p) features ψ: the squared norms of (1, ψ) in Σ⁻¹."""
        regressors = torch.nn.functional.pad(features, (1, 0), value=1.0)
        return (regressors @ self._placed(self._root, features)).square().sum(1)

    def predict(self, features: Tensor) -> Tensor:
        """Predict the (K, m) shifts for (K, p) features."""
        coefficients = self._placed(self._coefficients, features)
        return coefficients[0] + features @ coefficients[1:]

    def ball(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """Give the (K, m) centres and (K, 1) radii of the balls that the plausible shifts fill.

        Where the regression says less than ‖μ‖ ≤ M* does, as at the first step, that is used instead.
        """
        learned = self.radius * self.leverage(features).sqrt().unsqueeze(1)
        given = self._max_shift * features.norm(dim=1, keepdim=True)
        return self.predict(features) * (learned < given), learned.minimum(given)


class LocationBounds(ConfidenceBounds):
    """Search for the least and greatest risk over the confidence set, and widen them by `radius`."""

    guarantee = Guarantee.estimated(
        "the data shift linearly, by at most max_shift",
        "their noise is subgaussian at the scale that the base shows",
        "search finds the extremes of the risk and of the base's sampling error",
    )

    def __init__(
        self,
        dpr: DPR,
        base: Sample,
        regression: ShiftRegression,
        features: Callable[[Tensor], Tensor],
        radius: float,
        generator: torch.Generator,
    ) -> None:
        super().__init__()
        self._dpr, self._base, self._regression, self._radius = dpr, base, regression, radius
        self._features, self._unit = features, Ball(1.0)
        self._directions = self._unit.sample(6, base[0][0].flatten(), generator)

    def forward(self, thetas: Tensor) -> tuple[Tensor, Tensor]:
        return self.lower(thetas), self.upper(thetas)

    def lower(self, thetas: Tensor) -> Tensor:
        return self._extreme(thetas, 1) - self._radius

    def upper(self, thetas: Tensor) -> Tensor:
        return self._extreme(thetas, -1) + self._radius

    def estimate(self, thetas: Tensor) -> Tensor:
        return self._dpr.shifted(thetas, self._base, self._regression.predict(self._features(thetas)))

    def most_optimistic(self, space: Space, start: Tensor, generator: torch.Generator) -> SearchResult:
        """Minimise the risk jointly over θ and a point of the unit ball that picks the shift (line 4)."""
        sizes = [len(start), self._directions.shape[1]]
        joint, first = Product([space, self._unit], sizes), torch.nn.functional.pad(start, (0, sizes[1]))
        return _JOINT.minimize(lambda points: self._risk(*points.split(sizes, 1)), joint, first, generator)

    def _risk(self, thetas: Tensor, directions: Tensor) -> Tensor:
        centres, radii = self._regression.ball(self._features(thetas))
        return self._dpr.shifted(thetas, self._base, centres + radii * directions)

    def _extreme(self, thetas: Tensor, sign: int) -> Tensor:
        """Descend from the best of a few directions and the steepest, which is exact for a linear loss."""
        fixed = thetas.detach()

        def objective(directions: Tensor) -> Tensor:
            return sign * self._risk(fixed, directions)

        slope = value_and_gradient(objective, fixed.new_zeros(len(fixed), self._directions.shape[1]))[1]
        steepest = -torch.nn.functional.normalize(slope, dim=1, eps=1e-30)
        tries = torch.stack([steepest, *(direction.expand_as(slope) for direction in self._directions)])
        with torch.no_grad():
            best = torch.stack([objective(directions) for directions in tries]).argmin(0)
        starts = tries[best, torch.arange(len(fixed), device=fixed.device)]
        return self._risk(thetas, _INNER.descend(objective, self._unit, starts).thetas)
