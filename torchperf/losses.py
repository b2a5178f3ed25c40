"""Losses as modules: `forward(*z)` gives one value per row, shape (n,).

Any module of that kind works, within the limits of `DPR`. It may state a `loss_range`, as those here do. A
sample z is a tuple of tensors, arrays or data frames of numbers, such as `(x, y, *inputs)`. People can move
only x, which may be images. Integer codes in the other inputs must be below 16 million in float32.

People respond to the *score* of `loss.model`, or else of the only submodule with trainable parameters. That
is its one output, or the log-odds of its last class. An ensemble's (n, members, outputs) are averaged. Of a
tuple or a dict, the `logits` count, or else a tuple's first item under a built-in loss, and the only possible
score under your own. In any other case, give the loss a method `deployed_score(x, *inputs)` that returns the
(n,) scores.
"""

import copy
import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchperf.errors import InputError, positive, real_number

__all__ = [
    "Bounded",
    "Brier",
    "Criterion",
    "CrossEntropy",
    "Decision",
    "Hinge",
    "Intervention",
    "Logistic",
    "Revenue",
    "SquaredError",
]

_SWITCH_WIDTH = 0.5  # in the score


class PredictionLoss(nn.Module, ABC):
    """Compare `model(x, *inputs)` with y, row by row: the base of the built-in losses, with their arguments.

    Args:
        model: the predictor. A classifier gives logits, not probabilities.
        l2: adds l2/2 · ‖w‖² to every row, where w is the trainable weights; biases and other one-dimensional
            parameters are free. The loss is then unbounded.
        class_weights: a factor on the loss of each label 0, 1, ...
        weighted: whether a sample's last part is a factor on each row's loss. By default it is if the model
            takes no further input.

    Examples:
        >>> loss = tp.losses.Brier(torch.nn.Linear(3, 1), class_weights=[1, 3])
        >>> values = loss(x, y)
    """

    _ceiling = math.inf

    def __init__(
        self,
        model: nn.Module,
        l2: float = 0.0,
        *,
        class_weights: Sequence[float] | None = None,
        weighted: bool | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(model, nn.Module):
            raise InputError(f"The model must be a torch.nn.Module, not {type(model).__name__}.")
        self.model, self.weighted = model, weighted
        self.l2 = positive("l2", l2, or_zero=True)
        self.class_weights: tuple[float, ...] | None = None
        if class_weights is not None:
            self.class_weights = tuple(positive("A class weight", w, or_zero=True) for w in class_weights)

    @property
    def loss_range(self) -> tuple[float, float]:
        unbounded = self.l2 or self.weighted
        return 0.0, math.inf if unbounded else self._ceiling * (max(self.class_weights or [1.0]) or 1.0)

    def forward(self, x: Tensor, y: Tensor, *inputs: Tensor) -> Tensor:
        factors = inputs[-1:] if self.has_row_weights(len(inputs)) else ()
        values = self.compare(predictions(self.model(x, *inputs[: len(inputs) - len(factors)])), y)
        for factor in factors:
            values = values * factor.reshape(len(y))
        if self.class_weights:
            values = values * values.new_tensor(self.class_weights)[y.reshape(-1).clamp_min(0).round().long()]
        if self.l2:
            weights = (w for w in self.model.parameters() if w.ndim > 1 and self._is_trainable(w))
            values = values + self.l2 / 2 * sum(w.square().sum() for w in weights)
        return values

    def has_row_weights(self, further_parts: int) -> bool:
        """Tell whether a sample with so many parts after (x, y) has row weights as its last part."""
        if self.weighted is not None or not further_parts:
            return bool(self.weighted)
        try:
            inspect.signature(self.model.forward).bind(*range(1 + further_parts))
        except TypeError:
            return True
        return False

    def check_sample(self, z: Sequence[Tensor]) -> None:
        """Refuse labels and weights that this loss has no meaning for."""
        self.check_labels(y := z[1])
        if self.class_weights:
            _refuse_labels(self, y, y.round() >= len(self.class_weights), "that have a class weight")
        if self.has_row_weights(len(z) - 2) and (len(z) < 3 or z[-1].numel() != len(y) or (z[-1] < 0).any()):
            raise InputError(
                f"{type(self).__name__} takes the sample's last part for row weights, so it must be one "
                "number for each row, and not negative. Other parts need a model whose forward takes them."
            )

    @staticmethod
    def _is_trainable(weight: Tensor) -> bool:
        # While θ is being evaluated, plain tensors stand in for the trainable parameters.
        return weight.requires_grad or not isinstance(weight, nn.Parameter)

    @abstractmethod
    def compare(self, output: Tensor, y: Tensor) -> Tensor:
        """Compute the (..., n) losses of (..., n, outputs) predictions against n labels."""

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
    """Compute the Brier score (sigmoid(logit) − y)², for labels from 0 to 1. It lies in [0, 1]."""

    _ceiling = 1.0

    def _binary(self, logit: Tensor, y: Tensor) -> Tensor:
        return (logit.sigmoid() - y).square()


class Logistic(_BinaryLoss):
    """Compute the binary cross-entropy of one logit, for labels from 0 to 1."""

    def _binary(self, logit: Tensor, y: Tensor) -> Tensor:
        return y * functional.softplus(-logit) + (1 - y) * functional.softplus(logit)


class Hinge(_BinaryLoss):
    """Compute the hinge loss max(0, 1 − margin), for labels 0 and 1 or −1 and 1."""

    def _binary(self, logit: Tensor, y: Tensor) -> Tensor:
        return (1 - torch.where(y > 0, logit, -logit)).relu()

    def check_labels(self, y: Tensor) -> None:
        _refuse_labels(self, y, (y != 0) & (y != 1) & (y != -1), "0 and 1, or -1 and 1")


class Decision(_BinaryLoss):
    """Compute the misclassification cost of predicting label 1 wherever the score is above `threshold`.

    Use it where people only have to clear a cutoff. Its value is that cost exactly. A step has no useful
    gradient, so the gradient is that of a sigmoid, plus some of the logistic loss's to reach distant rows.

    Args:
        false_positive: the cost of predicting label 1 wrongly.
        false_negative: the cost of missing it.
        temperature: the width of the sigmoid, in the score.
    """

    _LOGISTIC_SHARE = 0.3  # a step alone learns from the few rows at the boundary, and overfits them

    def __init__(
        self,
        model: nn.Module,
        false_positive: float = 1.0,
        false_negative: float = 1.0,
        *,
        threshold: float = 0.0,
        temperature: float = 0.1,
        weighted: bool | None = None,
    ) -> None:
        super().__init__(model, weighted=weighted)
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


class Intervention(_BinaryLoss):
    """Compute the cost of a treatment policy: the outcome y, plus `cost` wherever the score is above 0.

    It is for a better outcome and not a better forecast, so label 1 is the event that is to be prevented. It
    can be minimised only through a response that says what treating does, such as `Outcome`.
    """

    def __init__(self, model: nn.Module, cost: float, *, weighted: bool | None = None) -> None:
        super().__init__(model, weighted=weighted)
        self.cost = positive("cost", cost, or_zero=True)
        self._ceiling = 1 + self.cost

    def _binary(self, logit: Tensor, y: Tensor) -> Tensor:
        return y + self.cost * switch(logit)


class CrossEntropy(PredictionLoss):
    """Compute the negative log-likelihood of class indices, for a model with one logit per class."""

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
    """Compute ‖output − y‖², summed over the outputs of a row."""

    def compare(self, output: Tensor, y: Tensor) -> Tensor:
        if y.numel() != output.shape[-2:].numel():
            raise InputError(
                f"SquaredError needs one target per output, but got outputs of shape "
                f"{tuple(output.shape[-2:])} and targets of shape {tuple(y.shape)}."
            )
        return (output - y.reshape(output.shape[-2:]).to(output.dtype)).square().sum(-1)


class Revenue(PredictionLoss):
    """Compute the negative profit −(price − `cost`) · y, summed over products.

    The model gives each row a price for each product, and y is the quantity sold. It can be minimised only
    through a response that says what prices do to demand, such as `Outcome`.
    """

    def __init__(self, model: nn.Module, cost: float = 0.0, *, weighted: bool | None = None) -> None:
        super().__init__(model, weighted=weighted)
        self.cost = real_number("cost", cost)

    @property
    def loss_range(self) -> tuple[float, float]:
        return -math.inf, math.inf

    def compare(self, output: Tensor, y: Tensor) -> Tensor:
        if y.numel() != output.shape[-2:].numel():
            raise InputError(
                f"Revenue needs one quantity for each price, but got prices of shape "
                f"{tuple(output.shape[-2:])} and quantities of shape {tuple(y.shape)}."
            )
        return ((self.cost - output) * y.reshape(output.shape[-2:]).to(output.dtype)).sum(-1)


class Criterion(PredictionLoss):
    """Apply a `criterion` such as `nn.MSELoss()` row by row. `options` are those of `PredictionLoss`."""

    def __init__(self, model: nn.Module, criterion: nn.Module, **options: Any) -> None:
        super().__init__(model, **options)
        if not (isinstance(criterion, nn.Module) and hasattr(criterion, "reduction")):
            raise InputError(f"The criterion must be a module such as nn.MSELoss(), not {criterion!r}.")
        self.criterion = copy.deepcopy(criterion)
        vars(self.criterion)["reduction"] = "none"

    def compare(self, output: Tensor, y: Tensor) -> Tensor:
        by_class = isinstance(self.criterion, nn.CrossEntropyLoss | nn.NLLLoss | nn.MultiMarginLoss)
        if by_class and y.numel() == len(output):
            return self.criterion(output, y.long().flatten())
        return self.criterion(output, y.to(output.dtype).reshape(output.shape)).reshape(len(y), -1).mean(1)

    def check_labels(self, y: Tensor) -> None:
        if isinstance(self.criterion, nn.BCEWithLogitsLoss | nn.BCELoss):
            _refuse_labels(self, y, (y < 0) | (y > 1), "from 0 to 1")


class Bounded(nn.Module):
    """Squash a `loss` to `ceiling` · tanh(loss / ceiling), which is close to it where it is small."""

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


def switch(margin: Tensor) -> Tensor:
    """Give 1 above 0 and otherwise 0, with the gradient of a smooth step whose tails reach every row."""
    smooth = margin / (_SWITCH_WIDTH + margin.abs()) / 2
    return (margin > 0) + (smooth - smooth.detach())


def predictions(output: Any) -> Tensor:
    """Reduce a model's result to (n, outputs): its `logits` or first item, averaged over an ensemble."""
    if isinstance(output, Mapping) and "logits" in output:
        return predictions(output["logits"])
    if hasattr(output, "logits") or (isinstance(output, tuple | list) and output):
        return predictions(output.logits if hasattr(output, "logits") else output[0])
    if not isinstance(output, Tensor) or not 1 <= output.ndim <= 3:
        found = f"shape {tuple(output.shape)}" if isinstance(output, Tensor) else f"a {type(output).__name__}"
        raise InputError(
            f"The model must give (rows,), (rows, outputs) or (rows, members, outputs), not {found}."
        )
    return output.mean(1) if output.ndim == 3 else output if output.ndim == 2 else output.unsqueeze(-1)


def wants_logits(loss: nn.Module) -> bool:
    """Tell whether a loss takes logits, and so would misread probabilities."""
    if isinstance(inner := unwrap(loss), Criterion):
        return isinstance(inner.criterion, nn.BCEWithLogitsLoss | nn.CrossEntropyLoss | nn.NLLLoss)
    return isinstance(inner, _BinaryLoss | CrossEntropy) and not 0 < threshold(inner) < 1


def unwrap(loss: nn.Module) -> nn.Module:
    """Give the loss inside any number of `Bounded` wrappers."""
    while isinstance(loss, Bounded):
        loss = loss.loss
    return loss


def has_row_weights(loss: nn.Module, z: Sequence[Any]) -> bool:
    """Tell whether a built-in loss takes the last part of z for weights, and so can exceed its range."""
    is_sample = isinstance(z, tuple | list)
    return is_sample and isinstance(loss, PredictionLoss) and loss.has_row_weights(max(0, len(z) - 2))


def threshold(loss: nn.Module) -> float:
    """Give the score at which a classifier's decision changes."""
    return inner.threshold if isinstance(inner := unwrap(loss), Decision) else 0.0


def accuracy(loss: nn.Module, output: Tensor, y: Tensor) -> float | None:
    """Compute the accuracy of (n, outputs) predictions, or None if the loss is not a classifier's."""
    inner, y = unwrap(loss), y.reshape(len(y), -1)
    if isinstance(getattr(inner, "criterion", inner), CrossEntropy | nn.CrossEntropyLoss) and y.shape[1] == 1:
        return float((output.argmax(-1) == y[:, 0]).float().mean())
    if isinstance(inner, Intervention | Revenue):
        return None
    binary = output.shape[-1] == y.shape[-1] == 1 and bool(((y == 0) | (y == 1)).all())
    if isinstance(inner, _BinaryLoss) or (binary and not isinstance(inner, SquaredError)):
        are_chances = not isinstance(inner, _BinaryLoss) and bool(((output >= 0) & (output <= 1)).all())
        return float(((output > (0.5 if are_chances else threshold(loss))) == (y > 0.5)).float().mean())
    return None


def _refuse_labels(loss: nn.Module, y: Tensor, wrong: Tensor, wanted: str) -> None:
    if wrong.any():
        raise InputError(
            f"{type(loss).__name__} needs labels {wanted}, but {y[wrong][0].item():g} is outside that range."
        )
