"""What `Optimistic` makes of its samples: how low the risk of any model may be, and where it is lowest."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchperf.bounds import PerformativeBounds
from torchperf.bounds.kriging import Kriging
from torchperf.evaluation.pack import Pack
from torchperf.samples import Sample, take
from torchperf.search import Objective, Search, SearchResult
from torchperf.spaces import Space

_SKETCH_ROWS = 384
_ROUGH = Search(steps=14, restarts=8, candidates=256, rate=0.04, neighbours=8)
_FINE = Search(steps=7, rate=0.003)


class Challenge(NamedTuple):
    model: Tensor
    rows: float  # that tell the suspect's bound from the incumbent's risk by three standard errors
    price: float  # at least 1; more where the test looks far costlier than the most it could gain


class Outlook:
    """The performative bounds, and between them an interpolated estimate if `variances` (S,) are given.

    Searches run on a sketch, the first few rows of each sample, and finish on all rows.
    """

    def __init__(
        self,
        bounds: PerformativeBounds,
        samples: Sequence[Sample],
        variances: Tensor | None,
        space: Space,
        previous: Tensor,
    ) -> None:
        self._bounds, self._space, self._variances = bounds, space, variances
        counts = [len(z[0]) for z in samples]
        self._counts = previous.new_tensor(counts)
        share = _SKETCH_ROWS / sum(counts)
        self._sketch = Pack([take(z, slice(max(4, math.ceil(share * len(z[0]))))) for z in samples])
        # The sketch is made exact at the last incumbent, so that only its differences are approximate.
        risks = bounds.dpr(previous[None], bounds.samples)
        self._offsets = risks - bounds.dpr(previous[None], self._sketch)
        self._kriging = None
        if variances is not None:
            width = 2 * float(space.scale(previous).norm()) or 1.0
            self._kriging = Kriging(
                bounds.deployed, risks[:, 0], variances / self._counts, bounds.slope, width
            )
        self._ranking = self._objective(-1.0, exact=False)(bounds.deployed).argsort()
        self.incumbent = bounds.deployed[self._ranking[0]]

    @property
    def interpolates(self) -> bool:
        return self._kriging is not None and self._bounds.slope > 0

    def minimize(self, optimism: float, generator: torch.Generator) -> SearchResult:
        """Minimise the estimate less `optimism` standard errors, kept within the bounds; inf is PR_LB."""
        steps = _ROUGH.steps * (1 if len(self.incumbent) <= 16 else 6)
        sketched, exact = (self._objective(optimism, exact=exact) for exact in (False, True))
        leaders = self._bounds.deployed[self._ranking[:3]]
        rough = replace(_ROUGH, steps=steps).minimize(sketched, self._space, leaders, generator)
        finalists = torch.stack([rough.theta, self.incumbent])
        with torch.no_grad():
            start = finalists[exact(finalists).nan_to_num(math.inf).argmin()]
        return replace(_FINE.descend(exact, self._space, start[None]), start_values=rough.start_values)

    def challenge(self, suspect: Tensor, bound: Tensor) -> Challenge:
        """How to test a model whose PR_LB is `bound`.

        A model part of the way there is preferred if it looks cheaper and should lift that bound enough.
        """
        assert self._kriging is not None and self._variances is not None
        bounds, estimate = self._bounds, self._objective(0.0, exact=True)
        risks, distances = bounds.evidence(suspect[None])
        shares = suspect.new_tensor([0.25, 0.5, 0.75, 1.0])
        path = bounds.deployed[distances.argmin()].lerp(suspect, shares.unsqueeze(1))
        expected = self._kriging(risks, bounds.distance(bounds.deployed, path))[0]
        level = estimate(self.incumbent[None])[0]
        suffices = (expected - bounds.slope * (1 - shares) * distances.min() >= level) | (shares == 1)
        cost, index = (estimate(path) - level).masked_fill(~suffices, math.inf).min(0)
        promise = (level - bound).clamp_min(1e-12)
        rows = max(1.0, float(9 * self._variances.median() / promise.square()))
        return Challenge(path[index], rows, max(1.0, float(cost / promise / 2)))

    def settle(self, theta: Tensor, optimism: float) -> tuple[Tensor, float]:
        """What to deploy for θ, an earlier model if that is as good, and the rows' worth known about it."""
        deployed, radii = self._bounds.deployed, self._bounds.radii
        nearest = (deployed - theta).norm(dim=1).argmin()
        pair = torch.stack([theta, deployed[nearest]])
        risks, distances = self._bounds.evidence(pair)
        if self._kriging is None or self._variances is None:
            gap = (risks[nearest].diff().abs()).maximum(self._bounds.slope * distances[nearest, 0])
            return (pair[1], float(self._counts[nearest])) if gap <= radii[nearest] else (theta, 0.0)
        values, errors = self._value(risks, distances, optimism), self._kriging(risks, distances)[1]
        reuse = int(values[1] <= values[0] + 0.02 * errors[0])
        return pair[reuse], float(self._variances[nearest] / errors[reuse].square())

    def _objective(self, optimism: float, *, exact: bool) -> Objective:
        bounds = self._bounds

        def objective(thetas: Tensor) -> Tensor:
            risks = (
                bounds.dpr(thetas, bounds.samples)
                if exact
                else bounds.dpr(thetas, self._sketch) + self._offsets
            )
            return self._value(risks, bounds.distance(bounds.deployed, thetas), optimism)

        return objective

    def _value(self, risks: Tensor, distances: Tensor, optimism: float) -> Tensor:
        if self._kriging is not None and math.isinf(optimism):
            # An audit looks for room that ε leaves, not for room that only noise leaves.
            return self._bounds.around(risks, distances, share=0.25)[0]
        lower, upper = self._bounds.around(risks, distances)
        if self._kriging is None:
            return lower if optimism > 0 else upper
        estimate, error = self._kriging(risks, distances)
        return (estimate - optimism * error).minimum(upper).maximum(lower)
