"""A built-in loss as a function of the predictor's outputs."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchperf import losses


def _brier_slope(logit: Tensor, y: Tensor) -> Tensor:
    probability = logit.sigmoid()
    return _into_brier_slope(probability, probability - y)


def _into_brier_slope(probability: Tensor, error: Tensor) -> Tensor:
    """Overwrite a probability with the Brier loss's gradient in the logit. `error` is it less the label."""
    torch.ops.aten.sigmoid_backward.grad_input(error, probability, grad_input=probability)
    return probability.add_(probability)


# Autograd would do, but on a piece this small its overhead is a sixth of the whole pass.
_SLOPES: dict[type, Callable[[Tensor, Tensor], Tensor]] = {
    losses.Brier: _brier_slope,
    losses.Logistic: lambda logit, y: logit.sigmoid().sub_(y),
}


class Head(NamedTuple):
    loss: losses.PredictionLoss
    squashes: list[losses.Bounded]  # innermost first
    y: Tensor

    def __call__(self, outputs: Tensor, rows: slice = slice(None), penalty: Tensor | None = None) -> Tensor:
        """Compute the (k, n) losses of some rows from their (k, outputs, n) outputs."""
        values = self.loss.compare(outputs.mT, self.y[rows])
        if penalty is not None:
            values = values + penalty
        for bounded in self.squashes:
            values = bounded.squash(values)
        return values

    def total(self, outputs: Tensor) -> Tensor:
        """Sum the losses of all rows to (k,), outside autograd. It may overwrite the outputs."""
        if type(self.loss) is losses.Brier and self._is_simple(outputs):
            return outputs[:, 0].sigmoid_().sub_(self.y).square_().sum(1)
        return self(outputs).sum(1)

    def slope(self, outputs: Tensor, rows: slice) -> Tensor:
        """Compute the gradient of these rows' losses in their outputs."""
        by_hand = _SLOPES.get(type(self.loss))
        if by_hand and self._is_simple(outputs):
            return by_hand(outputs, self.y[rows])
        with torch.enable_grad():
            outputs = outputs.detach().requires_grad_()
            return torch.autograd.grad(self(outputs, rows).sum(), outputs)[0]

    def total_and_slope(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        """Compute the total loss and its gradient in the outputs together. It may overwrite the outputs."""
        if type(self.loss) is losses.Brier and self._is_simple(outputs):
            error = outputs.sigmoid_() - self.y
            slope = _into_brier_slope(outputs, error)
            return error.square_()[:, 0].sum(1), slope
        slope = self.slope(outputs, slice(None))
        return self.total(outputs), slope

    def _is_simple(self, outputs: Tensor) -> bool:
        return not self.squashes and outputs.shape[1] == self.y.ndim == 1 and self.y.dtype == outputs.dtype
