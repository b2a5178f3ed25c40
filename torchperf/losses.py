"""Losses as modules: `forward(*z)` gives one value per row.

Any module of that kind works throughout torchperf. The ones here also know their `loss_range`.
"""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchperf.errors import InputError, positive, real_number

__all__ = ["Bounded", "Brier", "CrossEntropy", "Decision", "Hinge", "Logistic", "SquaredError"]


class PredictionLoss(nn.Module, ABC):
    """Compares `model(x)` with `y`.

    `l2` adds l2/2 · ‖w‖² to every row, where w is the trainable weights; biases and other
    one-dimensional parameters are free.
    """

    _ceiling = math.inf

    def __init__(self, model: nn.Module, l2: float = 0.0) -> None:
        super().__init__()
        if not isinstance(model, nn.Module):
            raise InputError(f"The model must be a torch.nn.Module, not {type(model).__name__}.")
        self.model = model
        self.l2 = positive("l2", l2, or_zero=True)

    @property
    def loss_range(self) -> tuple[float, float]:
        return 0.0, math.inf if self.l2 else self._ceiling

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        output = self.model(x)
        values = self.compare(output.unsqueeze(-1) if output.ndim == 1 else output, y)
        if self.l2:
            weights = (w for w in self.model.parameters() if w.ndim > 1 and self._is_trainable(w))
            values = values + self.l2 / 2 * sum(w.square().sum() for w in weights)
        return values

    @staticmethod
    def _is_trainable(weight: Tensor) -> bool:
        # While θ is being evaluated, plain tensors stand in for the trainable parameters.
        return weight.requires_grad or not isinstance(weight, nn.Parameter)

    @abstractmethod
    def compare(self, output: Tensor, y: Tensor) -> Tensor:
        """(..., n, outputs) predictions and n labels -> (..., n) losses."""

    def check_labels(self, y: Tensor) -> None:
        """Refuse labels that this loss has no meaning for."""


class _BinaryLoss(PredictionLoss):
    def compare(self, output: Tensor, y: Tensor) -> Tensor:
        if output.shape[-1] != 1 or y.numel() != output.shape[-2]:
            raise InputError(
                f"{type(self).__name__} needs one logit and one label per row, but got outputs of shape "
                f"{tuple(output.shape[-2:])} and labels of shape {tuple(y.shape)}. "
                "For several classes use CrossEntropy."
            )
        return self._binary(output.squeeze(-1), y.reshape(-1).to(output.dtype))

    @abstractmethod
    def _binary(self, logit: Tensor, y: Tensor) -> Tensor: ...

    def check_labels(self, y: Tensor) -> None:
        _refuse_labels(self, y, (y < 0) | (y > 1), "from 0 to 1")


class Brier(_BinaryLoss):
    """(sigmoid(logit) − y)² for labels 0 and 1. It lies in [0, 1]."""

    _ceiling = 1.0

    def _binary(self, logit: Tensor, y: Tensor) -> Tensor:
        return (logit.sigmoid() - y).square()


class Logistic(_BinaryLoss):
    """The negative log-likelihood of labels 0 and 1."""

    def _binary(self, logit: Tensor, y: Tensor) -> Tensor:
        return y * functional.softplus(-logit) + (1 - y) * functional.softplus(logit)


class Hinge(_BinaryLoss):
    """max(0, 1 − margin), for labels 0 and 1 or −1 and 1."""

    def _binary(self, logit: Tensor, y: Tensor) -> Tensor:
        return (1 - torch.where(y > 0, logit, -logit)).relu()

    def check_labels(self, y: Tensor) -> None:
        _refuse_labels(self, y, (y != 0) & (y != 1) & (y != -1), "0 and 1, or -1 and 1")


class Decision(_BinaryLoss):
    """The cost of predicting label 1 wherever the score is above `threshold`, and label 0 elsewhere.

    Its value is that cost exactly. A step has no useful gradient, so the gradient is that of a smooth
    surrogate: a sigmoid of width `temperature`, and a little of the logistic loss to reach distant rows.
    """

    _LOGISTIC_SHARE = 0.05  # enough to keep a fit from stalling, too little to move the boundary

    def __init__(
        self,
        model: nn.Module,
        false_positive: float = 1.0,
        false_negative: float = 1.0,
        *,
        threshold: float = 0.0,
        temperature: float = 0.1,
    ) -> None:
        super().__init__(model)
        self.false_positive = positive("false_positive", false_positive)
        self.false_negative = positive("false_negative", false_negative)
        self.threshold = real_number("threshold", threshold)
        self.temperature = positive("temperature", temperature)
        self._ceiling = max(self.false_positive, self.false_negative)

    def _binary(self, logit: Tensor, y: Tensor) -> Tensor:
        margin = logit - self.threshold
        if_above, if_below = self.false_positive * (1 - y), self.false_negative * y
        cost = torch.where(margin > 0, if_above, if_below) + 0 * margin.detach()  # which keeps a NaN
        if not torch.is_grad_enabled():
            return cost
        logistic = (if_above + if_below) * functional.softplus(margin) - if_below * margin
        step = (margin / self.temperature).sigmoid()
        surrogate = (if_above - if_below) * step + self._LOGISTIC_SHARE * logistic
        return cost + (surrogate - surrogate.detach())


class CrossEntropy(PredictionLoss):
    """The negative log-likelihood of class indices, for a model with one logit per class."""

    def compare(self, output: Tensor, y: Tensor) -> Tensor:
        if output.shape[-1] < 2 or y.numel() != output.shape[-2]:
            raise InputError(
                "CrossEntropy needs one logit per class and one class index per row, but got outputs of "
                f"shape {tuple(output.shape[-2:])} and labels of shape {tuple(y.shape)}. "
                "For a single logit use Logistic."
            )
        index = y.long().reshape(-1, 1).expand(*output.shape[:-1], 1)
        return -output.log_softmax(-1).gather(-1, index).squeeze(-1)

    def check_labels(self, y: Tensor) -> None:
        _refuse_labels(self, y, (y < 0) | (y != y.long()), "that are class indices 0, 1, 2, ...")


class SquaredError(PredictionLoss):
    """‖output − y‖², summed over the outputs of a row."""

    def compare(self, output: Tensor, y: Tensor) -> Tensor:
        if y.numel() != output.shape[-2:].numel():
            raise InputError(
                f"SquaredError needs one target per output, but got outputs of shape "
                f"{tuple(output.shape[-2:])} and targets of shape {tuple(y.shape)}."
            )
        return (output - y.reshape(output.shape[-2:]).to(output.dtype)).square().sum(-1)


class Bounded(nn.Module):
    """ceiling · tanh(loss / ceiling): smooth, increasing, and close to `loss` where that is small."""

    def __init__(self, loss: nn.Module, ceiling: float = 1.0) -> None:
        super().__init__()
        self.loss = loss
        self.ceiling = positive("ceiling", ceiling)

    @property
    def loss_range(self) -> tuple[float, float]:
        floor, _ = getattr(self.loss, "loss_range", (-math.inf, math.inf))
        return self.ceiling * math.tanh(floor / self.ceiling), self.ceiling

    def forward(self, *z: Tensor) -> Tensor:
        return self.squash(self.loss(*z))

    def squash(self, values: Tensor) -> Tensor:
        return self.ceiling * torch.tanh(values / self.ceiling)


def unwrap(loss: nn.Module) -> nn.Module:
    """The loss inside any number of `Bounded`s."""
    while isinstance(loss, Bounded):
        loss = loss.loss
    return loss


def threshold(loss: nn.Module) -> float:
    """The score at which a classifier's decision changes."""
    return inner.threshold if isinstance(inner := unwrap(loss), Decision) else 0.0


def accuracy(loss: nn.Module, output: Tensor, y: Tensor) -> float | None:
    """The share of (n, outputs) predictions that name the label, or None if this is no classifier."""
    inner, y = unwrap(loss), y.reshape(len(y), -1)
    if isinstance(inner, CrossEntropy):
        return float((output.argmax(-1) == y[:, 0]).float().mean())
    binary = output.shape[-1] == y.shape[-1] == 1 and bool(((y == 0) | (y == 1)).all())
    if isinstance(inner, _BinaryLoss) or (binary and not isinstance(inner, SquaredError)):
        return float(((output > threshold(loss)) == (y > 0.5)).float().mean())
    return None


def _refuse_labels(loss: nn.Module, y: Tensor, wrong: Tensor, wanted: str) -> None:
    if wrong.any():
        raise InputError(
            f"{type(loss).__name__} needs labels {wanted}, but {y[wrong][0].item():g} is outside that range."
        )
