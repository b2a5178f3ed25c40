"""What it costs deserving people to be accepted."""

import numpy as np
import torch
from torch import Tensor

from torchperf.evaluation import Predictor, Score, get_theta
from torchperf.losses import SquaredError
from torchperf.responses.rows import minimised, sign_of
from torchperf.responses.stages.legal import LegalValues
from torchperf.storage.text import figure
from torchperf.tables.pages.evidence import Evidence, People

_STRIDE, _STRIDES = 0.05, 120  # of the way to acceptance, in standard deviations of the easiest column
_MOST_ROWS = 20_000  # whose way is followed


def burden_of(evidence: Evidence, people: People) -> tuple[np.ndarray, np.ndarray, str]:
    """Give the places of the deserving, their efforts, and in words what an effort of 1 is."""
    deserving = np.flatnonzero(evidence.deserves(people.y.numpy()))[-_MOST_ROWS:]
    (mobility, unit), x, model = _mobility(evidence), people.x[deserving], evidence.model
    if not len(x):
        return deserving, np.empty(0), unit
    score = minimised(Predictor(loss := SquaredError(model.network)).score(get_theta(loss)), evidence.wants)
    target = evidence.threshold * sign_of(evidence.wants)
    mobility = mobility * model.preprocessing.has_amounts(x)
    return deserving, efforts(score, x, mobility, target, evidence.limits), unit


@torch.no_grad()
def efforts(
    score: Score, origin: Tensor, mobility: Tensor, target: float, limits: LegalValues | None = None
) -> np.ndarray:
    """Measure the (n,) efforts √Σ δ² / mobility of a steepest descent δ to the target score, or infinity.

    This is the social burden of Milli et al. (2019). Under a linear model the move is the shortest one.
    """

    def allowed(rows: Tensor) -> Tensor:
        return limits(origin, rows) if limits else rows

    x, (value, gradient) = origin, score.with_gradient(origin)
    spent = torch.where(value <= target, 0.0, torch.inf)
    for _ in range(_STRIDES):
        free = mobility * (allowed(x - _STRIDE * gradient.sign()) != x)
        steepness = (free * gradient.square()).sum(1, keepdim=True).sqrt().clamp_min(1e-20)
        reached, slope = score.with_gradient(ahead := allowed(x - _STRIDE * free * gradient / steepness))
        end = x.lerp(ahead, ((value - target) / (value - reached).clamp_min(1e-20)).clamp(0, 1)[:, None])
        length = ((end - origin).square() / mobility.clamp_min(1e-20)).sum(1).sqrt()
        spent = torch.where(spent.isinf() & (reached <= target), length, spent)
        x, value, gradient = ahead, reached, slope
    return spent.double().numpy()


def _mobility(evidence: Evidence) -> tuple[Tensor, str]:
    """Give the learned mobilities, scaled so the largest is 1, and their unit. Without any, all are 1."""
    rules = evidence.model.preprocessing
    mobility = torch.zeros(len(rules.features))
    for each in evidence.gamed:
        if (index := rules.features.index(each.feature)) in rules.numeric:
            mobility[index] = max(float(mobility[index]), each.mobility)
    if not mobility.any():
        mobility[evidence.movable] = 1.0
        return (
            mobility,
            "moving any one movable column by its standard deviation, as no costs have been learned",
        )
    column = rules.numeric[int(mobility.argmax())]
    typical = column.standardised(np.array([column.median]))
    size = figure(float(np.ptp(column.in_own_units(typical + np.array([-0.5, 0.5])))))
    unit = f"changing {column.name} by about {size}, or other gamed columns at the same cost"
    return mobility / mobility.max(), unit
