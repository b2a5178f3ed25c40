"""Two ways in which real people may depart from a fitted move, so that no model is trained to rest on it."""

import torch
from torch import Tensor

from torchperf.evaluation import Score
from torchperf.responses.rows import minimised
from torchperf.responses.stages.habits import KINDS, random_effects
from torchperf.responses.stages.move import BestResponse

_REMEMBERING = 3.0  # the share of people who recall their last move, for each unit of the response's error


def with_errors(
    move: BestResponse, score: Score, x: Tensor, real: Tensor, latest: Tensor, kind: Tensor, error: float
) -> Tensor:
    """Perturb the (K, options, n, features) rows that people are modelled to give, by a relative `error`.

    Each change from a `real` row is off by a random factor. Otherwise a steep model could tell the labels
    apart by a slight difference in their fitted mobilities.

    Some people also keep their row under the `latest` deployed model, wherever that scores better. Otherwise
    a model could seem safe only because it is flat where they stand (gradient masking).

    Those who stop at a threshold are left alone, since they watch their score until they get there.
    """
    errors = error * (random_effects(kind, x)[0][:, 1] >= move.habits.step)
    uniform, normal = random_effects(kind * 37 % KINDS, x)  # which are unrelated to their habits
    x = x + (errors[:, None] * normal[:, :1]).clamp_min(-1) * (x - real)
    x = move.legal(real, x) if move.legal else x
    with torch.no_grad():
        score, latest = minimised(score, move.wants), latest.expand_as(x[:, 0])
        is_worse = torch.stack([score(option) for option in x.unbind(1)], 1) > score(latest)[:, None]
    return latest[:, None].where((is_worse & (uniform[:, 0] < _REMEMBERING * errors))[..., None], x)
