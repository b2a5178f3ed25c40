"""`Optimistic`'s acquisition function: how low the risk of any model may be, and where it is lowest."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchperf.bounds import LipschitzBounds, PerformativeBounds
from torchperf.bounds.base import tighter
from torchperf.core.samples import Sample, take
from torchperf.evaluation.tiling.pack import Pack
from torchperf.learners.optimistic.kriging import Kriging
from torchperf.optim.search import Objective, Search, SearchResult
from torchperf.spaces import Space

_ROUGH_ROWS, _FINE_ROWS = 384, 8192  # of the sketches on which a search starts and ends
_ROUGH = Search(steps=14, restarts=8, candidates=256, rate=0.04, neighbours=8)
_FINE = Search(steps=7, rate=0.003)
_FEW_PARAMETERS, _LONGER = 16, 6  # with more parameters than that, a rough search takes so many times longer
_AUDIT_ERRORS = 3  # the standard errors by which an audit tells a suspect from the incumbent
_AUDIT_RADII = 0.25  # their share in an audit, which looks for room that ε leaves, not only noise
_REUSE_ERRORS = 0.02  # a deployed model within this many standard errors of the best bound is used again

_Risks = Callable[[Tensor], Tensor]
"""(K, d) -> (S, K) decoupled risks."""
_Value = Callable[[Tensor, Tensor, Tensor], Tensor]
"""(K, d) models with their (S, K) decoupled risks and distances -> (K,)."""


class BoundCheck(NamedTuple):
    model: Tensor
    rows: float  # that tell the suspect's bound from the incumbent's risk
    price: float  # at least 1; more where the test looks far costlier than the most it could gain


class Acquisition:
    """Rate models by the performative bounds and, given (S,) `variances`, an estimate between them.

    Searches run on sketches, the first rows of each sample. All rows only judge where they end.
    They end at a model whose upper bound is at most `max_risk`, or else as low as it gets.
    """

    def __init__(
        self,
        bounds: PerformativeBounds,
        samples: Sequence[Sample],
        variances: Tensor | None,
        space: Space,
        previous: Tensor,
        *,
        diameter: float,
        black_box: LipschitzBounds | None,
        max_risk: float,
    ) -> None:
        self._bounds, self._space, self._variances = bounds, space, variances
        self._black_box, self._max_risk = black_box, max_risk
        counts = [len(z[0]) for z in samples]
        self._counts = previous.new_tensor(counts)
        self._samples, risks = samples, self._exact(previous[None])
        self._rough = self._sketch(_ROUGH_ROWS, previous, risks)
        self._kriging = None
        if variances is not None:
            noise, slope = variances / self._counts, bounds.slope
            self._kriging = Kriging(bounds.deployed, risks[:, 0], noise, slope, diameter, bounds.distance)
        self._ranking = self._objective(self._confidence_bound(-1.0), self._rough)(bounds.deployed).argsort()
        self.incumbent = bounds.deployed[self._ranking[0]]

    @property
    def interpolates(self) -> bool:
        return self._kriging is not None and self._bounds.slope > 0

    def minimize(
        self, optimism: float, generator: torch.Generator, *, unconstrained: bool = False
    ) -> SearchResult:
        """Minimise the estimate less `optimism` standard errors, kept within the bounds; inf is PR_LB.

        `unconstrained` disregards `max_risk`.
        """
        return self._minimize(self._confidence_bound(optimism, unconstrained), generator)

    def least_known(self, generator: torch.Generator) -> SearchResult:
        """Find the model within `max_risk` whose shift is most uncertain, which is mostly near that limit."""

        def uncertainty(thetas: Tensor, risks: Tensor, distances: Tensor) -> Tensor:
            lower, upper = self._around(thetas, risks, distances)
            spread = upper - lower if self._kriging is None else self._kriging(risks, distances)[1]
            return torch.where(upper <= self._max_risk, self._max_risk - spread, upper)

        return self._minimize(uncertainty, generator)

    def values(self, thetas: Tensor, optimism: float) -> Tensor:
        """Evaluate the acquisition function that `minimize` minimises, (K,), without `max_risk`."""
        return self._objective(self._confidence_bound(optimism, unconstrained=True), self._exact)(thetas)

    def upper(self, thetas: Tensor) -> Tensor:
        return self._around(thetas, *self._bounds.evidence(thetas))[1]

    def qualifies(self, theta: Tensor) -> bool:
        return math.isinf(self._max_risk) or bool(self.upper(theta[None]) <= self._max_risk)

    def safest(self) -> tuple[Tensor, Tensor]:
        """Give the deployed model whose upper bound is lowest, and that bound."""
        upper, index = self.upper(self._bounds.deployed).min(0)
        return self._bounds.deployed[index], upper

    def _minimize(self, value: _Value, generator: torch.Generator) -> SearchResult:
        steps = _ROUGH.steps * (1 if len(self.incumbent) <= _FEW_PARAMETERS else _LONGER)
        sketched, exact = self._objective(value, self._rough), self._objective(value, self._exact)
        leaders = self._bounds.deployed[self._ranking[:3]]
        rough = replace(_ROUGH, steps=steps).minimize(sketched, self._space, leaders, generator)
        finalists, estimate = torch.stack([rough.theta, self.incumbent]), None
        if math.isfinite(self._max_risk):  # on all rows, a model at the very edge may be just beyond it
            shares = finalists.new_tensor([[0.95], [0.8], [0.5]])
            finalists = torch.cat([finalists, self._nearest(rough.theta).lerp(rough.theta, shares)])
        with torch.no_grad():
            risks, distances = self._bounds.evidence(finalists)
            best = int(value(finalists, risks, distances).nan_to_num(math.inf).argmin())
            if sum(len(z[0]) for z in self._samples) > _FINE_ROWS:
                fine = self._sketch(_FINE_ROWS, finalists[best], risks[:, best, None])
                estimate = self._objective(value, fine)
        result = _FINE.descend(exact, self._space, finalists[best, None], estimate=estimate)
        return replace(result, start_values=rough.start_values)

    def plan_audit(self, suspect: Tensor, bound: Tensor) -> BoundCheck:
        """Plan the deployment that tests a model whose PR_LB is `bound`: its model, rows and price.

        A model part of the way there is preferred if it looks cheaper and should lift that bound enough.
        """
        assert self._kriging is not None and self._variances is not None
        bounds, estimate = self._bounds, partial(self.values, optimism=0.0)
        risks, distances = bounds.evidence(suspect[None])
        shares = suspect.new_tensor([0.25, 0.5, 0.75, 1.0])
        path = bounds.deployed[distances.argmin()].lerp(suspect, shares.unsqueeze(1))
        expected = self._kriging(risks, bounds.distances(path))[0]
        level = estimate(self.incumbent[None])[0]
        suffices = (expected - bounds.slope * (1 - shares) * distances.min() >= level) | (shares == 1)
        cost, index = (estimate(path) - level).masked_fill(~suffices, math.inf).min(0)
        promise = (level - bound).clamp_min(1e-12)
        rows = max(1.0, float(_AUDIT_ERRORS**2 * self._variances.median() / promise.square()))
        return BoundCheck(path[index], rows, max(1.0, float(cost / promise / 2)))

    def deployment_for(self, theta: Tensor, optimism: float) -> tuple[Tensor, float]:
        """Pick θ, or a deployed model that is as good, and say how many rows' worth is known of its risk."""
        deployed, radii = self._bounds.deployed, self._bounds.radii
        radii = radii if self._black_box is None else radii.minimum(self._black_box.radii)
        nearest = self._bounds.distances(theta[None]).argmin()
        pair = torch.stack([theta, deployed[nearest]])
        risks, distances = self._bounds.evidence(pair)
        barred = bool(self._around(pair, risks, distances)[1][1] > self._max_risk)
        if self._kriging is None or self._variances is None:
            gap = (risks[nearest].diff().abs()).maximum(self._bounds.slope * distances[nearest, 0])
            reused = gap <= radii[nearest] and not barred
            return (pair[1], float(self._counts[nearest])) if reused else (theta, 0.0)
        values = self._confidence_bound(optimism)(pair, risks, distances)
        errors = self._kriging(risks, distances)[1]
        reuse = int(values[1] <= values[0] + _REUSE_ERRORS * errors[0] and not barred)
        return pair[reuse], float(self._variances[nearest] / errors[reuse].square())

    def _nearest(self, theta: Tensor) -> Tensor:
        return self._bounds.deployed[self._bounds.distances(theta[None]).argmin()]

    def _exact(self, thetas: Tensor) -> Tensor:
        return self._bounds.dpr(thetas, self._bounds.samples)

    def _sketch(self, rows: int, anchor: Tensor, exact: Tensor) -> _Risks:
        """Approximate the decoupled risks on about `rows` rows, offset to equal `exact` at the `anchor`."""
        dpr, share = self._bounds.dpr, rows / sum(len(z[0]) for z in self._samples)
        heads = Pack(
            [take(z, slice(max(4, math.ceil(share * len(z[0]))))) for z in self._samples], short=rows
        )
        offsets = exact - dpr(anchor[None], heads)
        return lambda thetas: dpr(thetas, heads) + offsets

    def _objective(self, value: _Value, risks: _Risks) -> Objective:
        return lambda thetas: value(thetas, risks(thetas), self._bounds.distances(thetas))

    def _around(
        self, thetas: Tensor, risks: Tensor, distances: Tensor, share: float = 1.0
    ) -> tuple[Tensor, Tensor]:
        bounds = self._bounds.around(risks, distances, share, self._bounds.slopes(thetas))
        return tighter(bounds, self._black_box.around(distances, share)) if self._black_box else bounds

    def _confidence_bound(self, optimism: float, unconstrained: bool = False) -> _Value:
        def value(thetas: Tensor, risks: Tensor, distances: Tensor) -> Tensor:
            if self._kriging is not None and math.isinf(optimism):
                return self._around(thetas, risks, distances, share=_AUDIT_RADII)[0]
            lower, upper = self._around(thetas, risks, distances)
            bound = lower if optimism > 0 else upper
            if self._kriging is not None:
                estimate, error = self._kriging(risks, distances)
                bound = (estimate - optimism * error).minimum(upper).maximum(lower)
            return bound if unconstrained else torch.where(upper <= self._max_risk, bound, upper)

        return value
