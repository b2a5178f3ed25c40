"""How a deployment did, from its own rows and no model of the response."""

import torch
from torch import Tensor, nn

from torchperf.core.samples import Sample
from torchperf.losses import PredictionLoss
from torchperf.responses.logs.selection import Selection, is_known, labelled
from torchperf.responses.rows import Preference
from torchperf.tables.campaigns.folder.record import Observed, Risk
from torchperf.tables.features.policy import Task
from torchperf.tables.models.quality import auc, constant_outputs

_QUANTILE = 1.96  # for 95%
_RULE_OF_THREE = 3  # rows with the worst loss may be this rare and not have shown


@torch.no_grad()
def observed(loss: nn.Module, z: Sample, wants: Preference, cutoff: float, task: Task) -> Observed:
    """Estimate a deployment's risk by inverse probability weighting, with worst-case bounds for the rest."""
    assert isinstance(loss, PredictionLoss)
    if task != "binary":
        return _plainly_observed(loss, labelled(z), task)
    (x, y), known = z, is_known(z[1])
    scores = torch.cat([loss.model(rows)[:, 0] for rows in x.split(2**16)])
    accepted = float(((scores > cutoff) == (wants == "high")).float().mean())
    if not known.any():
        return Observed(outcomes=0, accepted=accepted)
    y, chances = y.nan_to_num(), Selection.of(scores, y).chance(scores)
    if_0, if_1 = (loss.compare(scores[:, None], torch.full_like(y, label)) for label in (0, 1))
    losses = if_0.lerp(if_1, y)[known]

    def risk_if(chances: Tensor) -> list[float]:
        """Estimate the risk and its bounds, given each row's chance of having an outcome."""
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
    area = auc(scores[known].numpy(), (y == 1).numpy())
    return Observed(outcomes=len(y), accepted=accepted, loss=plain, risk=risk, auc=area, constant=constant)


def _plainly_observed(loss: PredictionLoss, z: Sample, task: Task) -> Observed:
    """Estimate the risk where nobody is accepted or rejected, taking the rows with an outcome as typical."""
    x, y = z
    if len(y) == 0:
        return Observed(outcomes=0)
    outputs = torch.cat([loss.model(rows) for rows in x.split(2**16)])
    losses, flat = loss.compare(outputs, y), constant_outputs(y, task, outputs.shape[1]).expand_as(outputs)
    mean = float(losses.mean())
    margin = float(_RULE_OF_THREE * losses.max() + _QUANTILE * (losses - mean).norm()) / len(y)
    risk = Risk(estimate=mean, lower=max(0.0, mean - margin), upper=mean + margin)
    return Observed(outcomes=len(y), loss=mean, risk=risk, constant=float(loss.compare(flat, y).mean()))
