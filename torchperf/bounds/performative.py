"""The paper's bounds, which use a deployment's rows for the loss of every other model too."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from torchperf.bounds.base import LiveBounds, per_model
from torchperf.bounds.distances import anchored
from torchperf.bounds.guarantee import Guarantee
from torchperf.core.devices import Device, placed
from torchperf.core.samples import Sample, as_sample, cast
from torchperf.errors import InputError, positive
from torchperf.evaluation import DPR
from torchperf.evaluation.flat import trainable
from torchperf.evaluation.tiling.pack import Pack
from torchperf.optim.geometry import Distance, euclidean
from torchperf.optim.search import Search, SearchResult
from torchperf.spaces import Space


class PerformativeBounds(LiveBounds):
    """Compute the paper's confidence bounds PR_LB and PR_UB from the samples of deployed models φ.

        DPR(φ, θ) ± (radius_φ + L_z · ε · distance(φ, θ))

    Each side is the tightest over φ. Called on (K, d) models or on a module in training, it gives both. `a &
    b` intersects two sets of bounds, and `guarantee` says what they rest on.

    PR_LB falls without limit away from the deployed models. It says what to try next, so take only a few
    projected steps down it. That suits a few parameters; for a network, use `PerformativeLoss`.

    Args:
        loss: copied, so its frozen parameters and buffers keep the values that they have now.
        deployed: the (S, d) models φ.
        samples: one from each of them.
        lipschitz: L_z, of the loss in the data: a number, or a map from (K, d) models to (K,) of them.
        sensitivity: ε, of the distribution in the distance.
        radii: a number or (S,), the most by which a sample's mean loss may be off, for any θ.
        loss_range: the bounds are clipped to this. A module still gets the unclipped gradient.
        distance: any differentiable metric from (S, d) and (K, d) models to (S, K).
        pooled: also average over the nearest 2, 3, ... models, whose errors are taken to be independent.
        device: as for `Learner`.

    Examples:
        >>> deployed = tp.get_theta(loss)[None]
        >>> bounds = tp.PerformativeBounds(loss, deployed, [rows], lipschitz=0.5, sensitivity=2, radii=0.01)
        >>> bounds.lower(loss).backward()
    """

    deployed: Tensor
    radii: Tensor

    def __init__(
        self,
        loss: nn.Module,
        deployed: Tensor,
        samples: Sequence[Sample],
        *,
        lipschitz: float | Callable[[Tensor], Tensor],
        sensitivity: float,
        radii: Tensor | float = 0.0,
        loss_range: tuple[float, float] = (-math.inf, math.inf),
        distance: Distance = euclidean,
        pooled: bool = False,
        device: Device = None,
    ) -> None:
        super().__init__()
        self.dpr = loss if isinstance(loss, DPR) else DPR(loss)
        self.dpr.check_thetas(deployed)
        if len(deployed) != len(samples):
            raise InputError(f"There are {len(deployed)} deployed models, but {len(samples)} samples.")
        deployed = placed(deployed, device)
        self._device = device and deployed.device
        samples = [cast(as_sample(z), deployed) for z in samples] if device else samples
        self.register_buffer("deployed", deployed)
        self.register_buffer("radii", per_model("radii", radii, deployed))
        self.samples = Pack(samples)
        self.loss_range = loss_range
        self.distance = distance
        self.pooled = pooled
        self._sensitivity = positive("sensitivity", sensitivity, or_zero=True)
        self._each = lipschitz if callable(lipschitz) else None
        largest = float(lipschitz(deployed).detach().max()) if callable(lipschitz) else lipschitz
        self.slope = positive("lipschitz", largest, or_zero=True) * self._sensitivity  # at deployed models
        self._anchored = anchored(distance, deployed)
        self.guarantee = Guarantee.given(
            "each sample's mean loss is within its radius, for every model", "L_z and ε are as given"
        )
        if not getattr(lipschitz, "guaranteed", True):
            self.guarantee &= Guarantee.estimated("the loss is nowhere steeper than on the rows examined")
        if pooled:
            self.guarantee &= Guarantee.estimated("the errors of different samples are independent")

    def forward(self, thetas: Tensor) -> tuple[Tensor, Tensor]:
        lower, upper = self._unclipped(thetas)
        return lower.clamp(*self.loss_range), upper.clamp(*self.loss_range)

    def _unclipped(self, thetas: Tensor) -> tuple[Tensor, Tensor]:
        return self.around(*self.evidence(thetas), slopes=self.slopes(thetas))

    def _check_module(self, module: nn.Module, dimension: int) -> None:
        found, expected = ([tuple(w.shape) for w in trainable(each)] for each in (module, self.dpr.loss))
        if found != expected:
            raise InputError(
                f"This {type(module).__name__} has trainable parameters of shapes {found}, but the bounds "
                f"were built for {expected}. Pass the loss that was deployed, with the same parts frozen."
            )

    def evidence(self, thetas: Tensor) -> tuple[Tensor, Tensor]:
        """Compute the (S, K) decoupled risks of K models, and their distances from the deployed ones."""
        thetas = placed(thetas, self._device)
        return self.dpr(thetas, self.samples), self.distances(thetas)

    def distances(self, thetas: Tensor) -> Tensor:
        """Compute the (S, K) distances from the deployed models to (K, d) `thetas`."""
        return self._anchored(thetas) if self._anchored else self.distance(self.deployed.to(thetas), thetas)

    def slopes(self, thetas: Tensor) -> Tensor | float:
        """Compute the slope L_z · ε of the bounds: (K,) if L_z depends on the model, else a number."""
        return self._sensitivity * self._each(placed(thetas, self._device)) if self._each else self.slope

    def around(
        self, risks: Tensor, distances: Tensor, share: float = 1.0, slopes: Tensor | float | None = None
    ) -> tuple[Tensor, Tensor]:
        """Compute the unclipped bounds from the results of `evidence`, with the radii scaled by `share`."""
        radii = share * self.radii.to(risks).unsqueeze(1)
        slopes = self.slope if slopes is None else slopes
        slack = radii + slopes * distances
        if self.pooled:
            order = distances.argsort(0)
            weights = radii[:, 0].clamp_min(1e-12).pow(-2)[order]
            total = weights.cumsum(0)
            means, reach = (
                (weights * part.gather(0, order)).cumsum(0) / total for part in (risks, distances)
            )
            risks, slack = torch.cat([risks, means]), torch.cat([slack, total.rsqrt() + slopes * reach])
        return (risks - slack).amax(0), (risks + slack).amin(0)

    def estimate(self, thetas: Tensor) -> Tensor:
        """Estimate the (K,) risks by DPR under the nearest deployed model: to γ · L_z · ε on a γ-cover."""
        risks, distances = self.evidence(thetas)
        return risks.gather(0, distances.argmin(0, keepdim=True))[0]

    def minimum(self, space: Space, generator: torch.Generator, search: Search | None = None) -> SearchResult:
        """Find PR_min, the least upper bound in a `space`, by a `search` that draws from the `generator`.

        It is the result's `value`. A search that misses it errs on the safe side.
        """
        with torch.no_grad():
            starts = self.deployed[self.upper(self.deployed).argsort()[:8]]
        return (search or Search()).minimize(self.upper, space, starts, generator)
