"""How a deployment did, from its own rows and no model of the response."""

import pandas as pd
import torch
from torch import Tensor, nn

from torchperf.campaigns.record import Observed, Risk
from torchperf.core.samples import Sample
from torchperf.losses import PredictionLoss, threshold
from torchperf.responses.batches import Selection, is_known
from torchperf.responses.rows import Preference

_QUANTILE = 1.96  # for 95%
_RULE_OF_THREE = 3  # rows with the worst loss may be this rare and not have shown


@torch.no_grad()
def observed(loss: nn.Module, z: Sample, wants: Preference) -> Observed:
    """Rows with an outcome stand for all that had a chance of one. The others' outcomes may be anything."""
    assert isinstance(loss, PredictionLoss)
    (x, y), known, cutoff = z, is_known(z[1]), threshold(loss)
    scores = torch.cat([loss.model(rows)[:, 0] for rows in x.split(2**16)])
    accepted = float(((scores > cutoff) == (wants == "high")).float().mean())
    if not known.any():
        return Observed(outcomes=0, accepted=accepted)
    y, chances = y.nan_to_num(), Selection.of(scores, y).chance(scores)
    if_0, if_1 = (loss.compare(scores[:, None], torch.full_like(y, label)) for label in (0, 1))
    losses = if_0.lerp(if_1, y)[known]

    def risk_if(chances: Tensor) -> list[float]:
        """The estimate and its bounds."""
        weights = 1 / chances[known]
        mean, error = weights @ losses / weights.sum(), _RULE_OF_THREE * loss.loss_range[1] * weights.max()
        margin = (error + _QUANTILE * (weights * (losses - mean)).norm()) / weights.sum()
        seen = torch.stack([mean, mean - margin, mean + margin]).clamp(*loss.loss_range)
        unseen = torch.stack([if_0.lerp(if_1, scores.sigmoid()), if_0.minimum(if_1), if_0.maximum(if_1)])
        return unseen.where(chances == 0, seen[:, None]).mean(1).tolist()

    (estimate, low, high), (_, lowest, highest) = risk_if(chances), risk_if(known.float())
    plain, y = float(losses.mean()), y[known]
    lower, upper = min(plain, estimate, max(low, lowest)), max(plain, estimate, min(high, highest))
    risk = Risk(estimate=estimate, lower=lower, upper=upper)
    constants = torch.stack([y.mean().logit(), *y.new_tensor([cutoff - 1, cutoff + 1])]).clamp(-30, 30)
    constant = float(loss.compare(constants[:, None, None].expand(-1, len(y), 1), y).mean(1).min())
    auc = _auc(scores[known], y)
    return Observed(outcomes=len(y), accepted=accepted, loss=plain, risk=risk, auc=auc, constant=constant)


def _auc(scores: Tensor, y: Tensor) -> float | None:
    ones = int(y.sum())
    if ones in (0, len(y)):
        return None
    return float(pd.Series(scores.numpy()).rank()[(y == 1).numpy()].mean() - (ones + 1) / 2) / (len(y) - ones)
