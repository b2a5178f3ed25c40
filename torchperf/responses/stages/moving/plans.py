"""What people set out to do, given their habits."""

import math
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchperf.core.devices import send
from torchperf.evaluation import Score
from torchperf.responses.rows import feature_mask
from torchperf.responses.stages.form import Traits
from torchperf.responses.stages.habits import HABITS, random_effects
from torchperf.responses.stages.moving.categories import Category, Chooser
from torchperf.responses.stages.moving.paths import linearised

_SLIGHT_GAIN = 0.02  # in the score, below which nobody can tell one gain from another
_SHARPNESS = 4.0  # of the sigmoid in the score by which those near the threshold bother


class Plan(NamedTuple):
    """What n people set out to do."""

    mobility: Tensor  # (..., n, features) with which they follow their own gradient
    push: Tensor  # the move that they make on hearsay
    stops: Tensor | None  # (n, 1) who goes no farther than their threshold; None if nobody
    threshold: Tensor  # (n,)
    inverse_cost: Tensor  # (n, features) the mobility, before any habit that depends on the score
    room: Tensor | None  # (n, 1) that habit; None if nobody has it
    chooser: Chooser  # of the levels of categories, whose columns are left out of the rest


def planned(
    score: Score,
    origin: Tensor,
    mobility: Tensor,
    habits: Tensor,
    traits: Traits,
    categories: Sequence[Category],
    sign: int,
) -> Plan:
    """Apply the habits to people who start at the (K, n, features) `origin`, and want a low `score`.

    Args:
        mobility: (n, features) each person's, before any habit.
        habits: (members, habits) their values in each member of the posterior.
        categories: the columns and levels of each category that people may change.
        sign: −1 if `score` is the negative of the one in which thresholds are stated.
    """
    used = {name for name, own in zip(HABITS, habits.any(0).tolist(), strict=True) if own}
    own = SimpleNamespace(**dict(zip(HABITS, send(habits, origin)[traits.member].T[..., None], strict=True)))
    own.threshold, push = sign * own.threshold, origin.new_zeros(())
    uniform, normal = random_effects(traits.kind, origin)
    effort = (uniform[:, :1] >= own.idle) / (1 - own.idle) * _lognormal(own.dispersion, normal[:, :1])
    mobility = mobility * effort
    if "scatter" in used:
        columns = 1 + torch.arange(origin.shape[2], device=origin.device) % (normal.shape[1] - 1)
        mobility = mobility * _lognormal(own.scatter, normal.index_select(1, columns))
    indicators = [j for own, _ in categories for j in range(own.start, own.stop)]
    inverse_cost = mobility
    if indicators:
        mobility = mobility * (1 - feature_mask(indicators, origin))
    if used & {"near", "focus", "curvature", "rumour"}:
        scores, slopes = linearised(score, origin)
        mobility = _adjusted(mobility, own, used, scores[..., None], slopes.nan_to_num())
        push = -own.rumour * mobility * slopes.nan_to_num().mean(1, keepdim=True)
        mobility = mobility * (1 - own.rumour)
    stops = uniform[:, 1:2] < own.step if "step" in used else None
    threshold = own.threshold[:, 0].where(traits.stop.isnan(), sign * traits.stop)
    enough = threshold.where(uniform[:, 1] < own.step[:, 0], -math.inf)
    chooser = Chooser(categories, score, inverse_cost, own.noise[:, 0], enough, traits)
    return Plan(mobility, push, stops, threshold, inverse_cost, own.room if "room" in used else None, chooser)


def _adjusted(mobility: Tensor, own: Any, used: set[str], scores: Tensor, slopes: Tensor) -> Tensor:
    """Apply the habits that depend on a person's score and its slopes, where they start."""
    if "near" in used:
        mobility = mobility * (1 - own.near * (_SHARPNESS * (own.threshold - scores)).sigmoid())
    gains = mobility * slopes.square()  # of each column, to first order
    total = gains.sum(-1, keepdim=True)
    if "focus" in used:
        shares = (own.focus * (gains + _SLIGHT_GAIN).log()).softmax(-1)
        mobility = mobility * shares * (total + 1e-6) / ((gains + 1e-6) * shares).sum(-1, keepdim=True)
    return mobility * (total / 2 + _SLIGHT_GAIN) ** -own.curvature if "curvature" in used else mobility


def _lognormal(sigma: Tensor, normal: Tensor) -> Tensor:
    """Map standard normal draws to lognormal ones with a mean of 1."""
    return (sigma * normal - sigma.square() / 2).exp()
