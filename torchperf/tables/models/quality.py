"""How good a table's predictions are."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from torchperf.core.networks import linear
from torchperf.losses import Brier, CrossEntropy, Decision, Logistic, PredictionLoss, SquaredError
from torchperf.optim.fitting import fit
from torchperf.spaces import Ball
from torchperf.tables.features.policy import Policy, Task


def judging_loss(network: nn.Module, task: Task, policy: Policy) -> PredictionLoss:
    """Build the loss that a learner minimises, and whose mean is called the risk."""
    if task != "binary":
        return fitting_loss(network, task)
    return Decision(network, *policy.costs, threshold=policy.threshold) if policy.decides else Brier(network)


def fitting_loss(network: nn.Module, task: Task) -> PredictionLoss:
    """Build the negative log-likelihood, which gives calibrated predictions whatever they are judged by."""
    if task == "regression":
        return SquaredError(network)
    return Logistic(network) if task == "binary" else CrossEntropy(network)


def constant_outputs(y: Tensor, task: Task, outputs: int) -> Tensor:
    """Compute the (outputs,) of the best model that ignores the features."""
    if task == "multiclass":
        return (y.long().bincount(minlength=outputs) / len(y)).clamp_min(1e-12).log()
    return y.mean()[None] if task == "regression" else y.mean().logit(1e-7)[None]


def calibrated(points: Tensor, y: Tensor) -> Tensor:
    """Turn (n,) points on any scale into log-odds of label 1, by Platt scaling. Labels may be NaN."""
    x, line = ((points - points.mean()) / points.std())[:, None], linear(torch.zeros(1, 1), torch.zeros(1))
    return fit(Logistic(line), Ball(10.0), (x[~y.isnan()], y[~y.isnan()])).model(x).detach()[:, 0]


def auc(scores: np.ndarray, is_one: np.ndarray) -> float | None:
    """Compute the chance that a row of label 1 scores above one of label 0, or None without both."""
    ones = int(is_one.sum())
    if ones in (0, len(is_one)):
        return None
    return float(pd.Series(scores).rank()[is_one].mean() - (ones + 1) / 2) / (len(is_one) - ones)


def merit(outputs: Tensor, y: Tensor, task: Task) -> str:
    """Format the task's usual metric: R², accuracy or AUC."""
    if task == "regression":
        return f"R² {1 - float((outputs[:, 0] - y).square().mean() / y.var(correction=0)):.3f}"
    if task == "multiclass":
        return f"accuracy {float((outputs.argmax(1) == y).float().mean()):.3f}"
    return f"AUC {auc(outputs[:, 0].cpu().numpy(), (y == 1).cpu().numpy()) or 0.5:.3f}"
