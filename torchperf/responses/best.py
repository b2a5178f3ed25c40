"""The default response: agents trade their score against a quadratic cost of moving."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchperf.errors import InputError
from torchperf.evaluation import Score
from torchperf.responses.rows import Preference, check_preference, feature_mask, group_of, minimised
from torchperf.responses.solver import best_response


class BestResponse(nn.Module):
    """Agents move from x₀ to a minimum of score(x) + ½ Σ_j (x_j − x₀_j)² / b_j.

    Args:
        features: the columns of x that may move; by default all.
        wants: whether agents prefer a "low" or a "high" score.
        mobility: b, the inverse of the cost, as (features,) or one such row per label. A learner finds it
            out, and takes a given one as its first guess.
        labels: the label of each row of `mobility`, ascending; by default 0, 1, ...
    """

    def __init__(
        self,
        features: Sequence[int] | None = None,
        *,
        wants: Preference = "low",
        mobility: Tensor | Sequence[float] | None = None,
        labels: Sequence[float] | None = None,
    ) -> None:
        super().__init__()
        self.features = None if features is None else list(features)
        self.wants = check_preference(wants)
        self.mobility: nn.Parameter | None = None
        self.labels: list[float] = []
        if mobility is not None:
            values = torch.atleast_2d(torch.as_tensor(mobility)).detach() * 1.0
            self.labels = list(range(len(values)) if labels is None else labels)
            if values.ndim != 2 or len(values) != len(self.labels) or not (values >= 0).all():
                raise InputError("mobility must be (features,) or (labels, features), and not negative.")
            self.mobility = nn.Parameter(values)

    def forward(self, x: Tensor, y: Tensor, score: Score) -> Tensor:
        return best_response(minimised(score, self.wants), x, self.mobility_of(x, y))

    def mobility_of(self, x: Tensor, y: Tensor) -> Tensor:
        """(n, features) the mobility of each row."""
        if self.mobility is None:
            raise InputError("This BestResponse has no mobility: give one, or use `learner.response()`.")
        if self.mobility.shape[1] != x.shape[-1]:
            raise InputError(f"mobility has {self.mobility.shape[1]} features, but x has {x.shape[-1]}.")
        return self.mobility.to(x).clamp_min(0)[group_of(y, self.labels)] * feature_mask(self.features, x)

    def extra_repr(self) -> str:
        return f"features={self.features}, wants={self.wants!r}"
