"""Distances between models, as covers and bounds use them.

Any function from (S, d) and (K, d) models to (S, K) distances will do, if it is differentiable and obeys the
triangle inequality. A sensitivity ε is always per unit of one such distance.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchperf.core.randomness import stream
from torchperf.errors import InputError
from torchperf.spaces import Space

Distance = Callable[[Tensor, Tensor], Tensor]


def euclidean(deployed: Tensor, thetas: Tensor) -> Tensor:
    return torch.cdist(deployed, thetas, compute_mode="donot_use_mm_for_euclid_dist")


@torch.no_grad()
def diameter(distance: Distance, space: Space, like: Tensor) -> float:
    """Estimate the greatest distance within the space, never as zero. It also validates a user's distance."""
    if distance is euclidean:
        return 2 * float(space.scale(like).norm()) or 1.0
    points = torch.cat([like[None], space.sample(32, like, stream(0, "diameter"))])
    found = distance(points[:8], points) if callable(distance) else None
    if not isinstance(found, Tensor) or found.shape != (8, 33) or not (found.isfinite() & (found >= 0)).all():
        raise InputError(
            "distance must map (S, d) and (K, d) models to (S, K) finite distances, none negative, "
            f"as torchperf.OutputDistance(loss, x) does. {distance!r} does not."
        )
    return float(found.max()) or 1.0
