"""The constants behind the performative bounds, each either given or found out from the data."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchperf.bounds import Guarantee, LipschitzBounds, PerformativeBounds
from torchperf.bounds.lipschitz import SpectralBound, largest_gradients, moving_parts
from torchperf.bounds.sensitivity import shown_slope
from torchperf.core.samples import Sample, concatenate, take, trimmed
from torchperf.errors import SensitivityWarning, optional, positive, warn
from torchperf.evaluation import DPR
from torchperf.optim.geometry import Distance, diameter, euclidean
from torchperf.spaces import Space

_PROBES, _ROWS, _MOST_MODELS = 8, 2**14, 192  # what a measurement looks at, which bounds its time
_MARGIN = 2.0  # on the slope that is shown: the deployments need not straddle the steepest place
_MOST_DIRECTIONS = 9  # a pair shows one direction of the slope, so the margin grows as √d, up to this d
_STEEPEST = 15.0  # before the data say anything, the times that the loss may cross its range across the space


class Slope(NamedTuple):
    """The slope L_z · ε of the bounds, as assumed and as the data show it."""

    assumed: float
    shown: float = 0.0  # the least that the data allow

    @property
    def contradicted(self) -> bool:
        return self.shown > self.assumed


class Smoothness:
    """Estimate L_z · ε and build bounds with it. It is stateless: a learner keeps the `Slope` it measures."""

    def __init__(
        self,
        loss: nn.Module,
        space: Space,
        start: Tensor,
        loss_range: tuple[float, float],
        *,
        lipschitz: float | None,
        sensitivity: float | None,
        lipschitz_in_theta: float | None,
        distance: Distance | None,
    ) -> None:
        self.lipschitz = optional(positive, "lipschitz", lipschitz, or_zero=True)
        self.sensitivity = optional(positive, "sensitivity", sensitivity, or_zero=True)
        self.lipschitz_in_theta = optional(positive, "lipschitz_in_theta", lipschitz_in_theta, or_zero=True)
        self.distance = euclidean if distance is None else distance
        self.diameter = diameter(self.distance, space, start)
        self._space, self._start, self._range, self._parts = space, start, loss_range, moving_parts(loss)
        self._spectral = SpectralBound.of(loss) if lipschitz is None and sensitivity else None

    @property
    def prior(self) -> Slope:
        """The slope before any rows. What has to be measured starts at zero."""
        with torch.no_grad():
            own = float(self._spectral(self._start[None])) if self._spectral else self.lipschitz
        return Slope((own or 0.0) * (self.sensitivity or 0.0))

    @torch.no_grad()
    def measure(
        self, dpr: DPR, deployed: Tensor, samples: Sequence[Sample], best: Tensor, generator: torch.Generator
    ) -> Slope:
        """Estimate L_z · ε from the deployments, the latest last, whose samples are in random order."""
        heads = [take(z, slice(_ROWS)) for z in samples[-_MOST_MODELS:]]
        deployed, heads = deployed[-_MOST_MODELS:], trimmed(heads, _ROWS)
        probes = torch.cat([best[None], deployed[-1:], self._space.sample(_PROBES - 2, best, generator)])
        shown = shown_slope(dpr, self.distance(deployed, deployed), heads, probes)
        if self.sensitivity is None:
            if math.isinf(width := self._range[1] - self._range[0]):
                some = dpr.rows(probes, take(heads[0], slice(256)))
                width = float(some.nan_to_num(0, 0, 0).abs().max()) or 1
            plausible = min(shown.plausible, _STEEPEST * width / self.diameter)
            margin = _MARGIN * math.sqrt(min(len(best), _MOST_DIRECTIONS))
            return Slope(margin * max(shown.likely, shown.least, plausible), shown.least)
        if self.lipschitz is not None or self.sensitivity == 0:
            return Slope(self.prior.assumed, shown.least)
        if self._spectral is not None:
            each = self._spectral(torch.cat([probes, deployed]))
        else:
            each = largest_gradients(dpr, probes, concatenate(trimmed(heads, 2048)), self._parts)
        return Slope(self.sensitivity * float(each.nan_to_num(0, 0).max()), shown.least)

    def warn(self, before: Slope, now: Slope) -> None:
        """Warn when the data first contradict a sensitivity that was given."""
        if self.sensitivity is None or before.contradicted or not now.contradicted:
            return
        needed = f", so at least {self.sensitivity * now.shown / now.assumed:.3g}" if now.assumed else ""
        warn(
            f"The data contradict sensitivity={self.sensitivity:g}: between deployments the risk of one "
            f"model moved by {now.shown:.3g} per unit of distance, where lipschitz · sensitivity allows "
            f"{now.assumed:.3g}. The bounds may be wrong. Pass a larger value{needed}, or None to learn it.",
            SensitivityWarning,
        )

    def performative(
        self, dpr: DPR, deployed: Tensor, samples: Sequence[Sample], slope: Slope, **options: Any
    ) -> PerformativeBounds:
        own, rest = (self._spectral, self.sensitivity or 0.0) if self._spectral else (slope.assumed, 1.0)
        return PerformativeBounds(
            dpr, deployed, samples, lipschitz=own, sensitivity=rest, distance=self.distance, **options
        )

    @torch.no_grad()
    def black_box(
        self, bounds: PerformativeBounds, samples: Sequence[Sample], radii: Tensor
    ) -> LipschitzBounds:
        """Build Lipschitz bounds from each deployment's own risk, with Lemma 1's slope L_θ + L_z · ε."""
        assert self.lipschitz_in_theta is not None
        own = [bounds.dpr(theta[None], [z])[0] for theta, z in zip(bounds.deployed, samples, strict=True)]
        slope = self.lipschitz_in_theta + bounds.slope
        return LipschitzBounds(
            bounds.deployed, torch.cat(own), lipschitz=slope, radii=radii, distance=self.distance
        )

    def guarantee(self, slope: Slope) -> Guarantee:
        if self.sensitivity is None:
            result = Guarantee.estimated("the shift is nowhere much steeper than between the deployed models")
        elif slope.contradicted:
            result = Guarantee.estimated(f"ε is at most {self.sensitivity:g}, which the data contradict")
        else:
            result = Guarantee.given(f"ε is at most {self.sensitivity:g}")
        if self._spectral is not None:
            result &= Guarantee.given("labels do not move, so that spectral norms bound L_z")
        elif self.sensitivity and self.lipschitz is None:
            result &= Guarantee.estimated("the loss is nowhere steeper than on the rows and models examined")
        elif self.sensitivity:
            result &= Guarantee.given(f"L_z is at most {self.lipschitz:g}")
        if self.lipschitz_in_theta is not None:
            result &= Guarantee.given(f"L_θ is at most {self.lipschitz_in_theta:g}")
        return result

    def metrics(self, slope: Slope) -> dict[str, float]:
        return {
            "sensitivity/assumed_slope": slope.assumed,
            "sensitivity/shown_slope": slope.shown,
            "sensitivity/contradicted": float(slope.contradicted),
        }

    def settings(self) -> dict[str, Any]:
        given = {name: getattr(self, name) for name in ("lipschitz", "sensitivity", "lipschitz_in_theta")}
        return given | {"distance": getattr(self.distance, "__name__", None) or repr(self.distance)}
