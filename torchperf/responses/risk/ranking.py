"""How well scores rank weighted rows whose labels are 0 and 1."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad


class ScoredRows(NamedTuple):
    """Rows once they have responded. A person who has several options has a row for each."""

    scores: Tensor  # (m,)
    labels: Tensor  # (m, ...)
    weights: Tensor  # (m,) how many people each stands for. A correction for changed outcomes can be negative

    def auc(self) -> float:
        """Give the chance that a row of label 1 scores above one of label 0. A tie counts half."""
        negatives, positives = self._reviewed()
        return float(torch.trapezoid(positives / positives[-1], negatives / negatives[-1]))

    def recall(self, review_rate: float) -> float:
        """Give the share of label 1 among the `review_rate` of rows that score highest. Ties go by lot."""
        negatives, positives = reviewed = self._reviewed()
        sizes = reviewed.sum(0) / (negatives[-1] + positives[-1])
        after = int((sizes >= review_rate).byte().argmax())
        share = (review_rate - sizes[after - 1]) / (sizes[after] - sizes[after - 1])
        return float(positives[after - 1].lerp(positives[after], share) / positives[-1])

    def _reviewed(self) -> Tensor:
        """Give the (2, distinct scores + 1) weight of each label, down to each score from the highest."""
        scores, labels, weights = (part.cpu().double().flatten() for part in self)
        distinct, place = (-scores).unique(return_inverse=True)
        totals = [place.bincount(weights * own, len(distinct)) for own in (1 - labels, labels)]
        return pad(torch.stack(totals).cumsum(1), (1, 0))
