"""What the data show of L_z · ε.

For any model θ, |DPR(φ, θ) − DPR(φ′, θ)| ≤ L_z · ε · distance(φ, φ′). Both sides can be measured.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from scipy.special import stdtrit
from torch import Tensor

from torchperf.core.samples import Sample, concatenate, sums_by_sample
from torchperf.evaluation import DPR

_FALSE_ALARMS = 1e-3  # the chance, at one look, that noise alone shows a slope above the true one
_EXPECTED_ALARMS = 0.1  # the same among all pairs, for the slope that is likely
POOLED_ROWS = 8  # a sample's own noise counts for as much as the pooled noise once it has this many rows


class ShownSlope(NamedTuple):
    least: float  # a gentler slope is contradicted by some pair of deployments, net of their sampling noise
    likely: float  # the same, net of only so much noise as is to be expected among that many pairs
    plausible: float  # the slope of the least noisy pair, plus a standard error


@torch.no_grad()
def shown_slope(dpr: DPR, distances: Tensor, samples: Sequence[Sample], probes: Tensor) -> ShownSlope:
    """Estimate L_z · ε from the losses of (P, d) probing models on S samples, (S, S) `distances` apart."""
    sizes = [len(z[0]) for z in samples]
    freedom, apart = sum(sizes) - len(sizes), distances > 1e-6 * distances.max()
    pairs = int(apart.sum()) // 2
    if freedom == 0 or pairs == 0:
        return ShownSlope(0.0, 0.0, math.inf)
    pieces = zip(*(part.split(4096) for part in concatenate(samples)), strict=True)
    losses = torch.cat([dpr.rows(probes, piece) for piece in pieces], 1)
    losses, counts = losses[losses.isfinite().all(1)], losses.new_tensor(sizes)
    owner = torch.repeat_interleave(torch.tensor(sizes, device="cpu")).to(losses.device)
    level = losses.mean(1, keepdim=True)  # taken out first, so that long sums round well
    means = sums_by_sample(losses - level, sizes) / counts
    squares = sums_by_sample((losses - level - means[:, owner]).square(), sizes)
    pooled = squares.sum(1, keepdim=True) / freedom
    # A few rows may be alike by chance, so no sample is believed to be quieter than the rest.
    variances = ((squares + POOLED_ROWS * pooled) / (counts - 1 + POOLED_ROWS)).maximum(pooled) / counts
    rounding = 8 * torch.finfo(losses.dtype).eps * losses.abs().amax(1)
    gaps = (means[:, :, None] - means[:, None]).abs()[:, apart] - rounding[:, None]
    errors, spans = (variances[:, :, None] + variances[:, None]).sqrt()[:, apart], distances[apart]

    def beyond(chance: float) -> float:
        quantile = -float(stdtrit(freedom, chance / 2))
        return max(0.0, float(((gaps - quantile * errors) / spans).max()))

    clearest = (errors.amax(0) / spans).argmin()
    plausible = float((gaps + errors)[:, clearest].max() / spans[clearest])
    likely = beyond(_EXPECTED_ALARMS / pairs)
    return ShownSlope(beyond(_FALSE_ALARMS / (pairs * len(probes))), likely, max(0.0, plausible))
