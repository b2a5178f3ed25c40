"""The predictor inside a loss, and the score that agents respond to."""

import copy
from dataclasses import replace

import torch
from torch import Tensor, nn

from torchperf.errors import InputError
from torchperf.evaluation.flat import Functional, Layout, snapshot, trainable
from torchperf.evaluation.stack import Stack, run_stack, stack_gradient
from torchperf.losses import unwrap


class Predictor:
    """The submodule of a loss that maps x to predictions, as a function of the loss's θ."""

    def __init__(self, loss: nn.Module) -> None:
        self._loss = snapshot(loss)
        layout, model = Layout(self._loss), find_model(self._loss)
        self.stack = Stack.recognise(model, layout)
        self.general = Functional(model, layout)

    def score(self, thetas: Tensor) -> "Score":
        return Score(self, thetas)


class Score:
    """Deployed models as a differentiable function of rows.

    One (d,) model takes (n, features) rows; (K, d) models take (K, n, features). The score is the model's
    output or, with one output per class, the log-odds of the last class. `-score` is its negative.
    """

    def __init__(self, predictor: Predictor, thetas: Tensor) -> None:
        self._predictor, self.thetas = predictor, torch.atleast_2d(thetas)
        self._layers = predictor.stack.bind(self.thetas) if predictor.stack else []
        self._negated = False

    def __call__(self, x: Tensor) -> Tensor:
        output = self.outputs(x)
        value = output[..., -1]
        if output.shape[-1] > 1:
            value = value - output[..., :-1].logsumexp(-1)
        return -value if self._negated else value

    def __neg__(self) -> "Score":
        opposite = copy.copy(self)
        opposite._negated = not self._negated
        return opposite

    def rounded(self) -> "Score":
        """This score with the kinks of ReLUs rounded off, where they are known."""
        smooth = copy.copy(self)
        smooth._layers = [
            replace(layer, activation=layer.activation.rounded or layer.activation)
            if layer.activation
            else layer
            for layer in self._layers
        ]
        return smooth

    def outputs(self, x: Tensor) -> Tensor:
        """(..., n, outputs) what the predictor itself returns."""
        if x.ndim == 2:
            return self.outputs(x.unsqueeze(0)).squeeze(0)
        if self._is_tuned(x):
            return run_stack(self._layers, x)
        return self._predictor.general(self.thetas, (x,), own_x=True).reshape(*x.shape[:2], -1)

    def with_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's score and its gradient in that row, both detached."""
        if x.ndim == 2:
            value, gradient = self.with_gradient(x.unsqueeze(0))
            return value.squeeze(0), gradient.squeeze(0)
        if self._is_tuned(x) and self._layers[-1].weight.shape[1] == 1:
            value, gradient = stack_gradient(self._layers, x)
            return (-value, -gradient) if self._negated else (value, gradient)
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            value = self(x)
            (gradient,) = torch.autograd.grad(value.sum(), x, materialize_grads=True)
        return value.detach(), gradient.detach()

    def _is_tuned(self, x: Tensor) -> bool:
        return self._predictor.stack is not None and self._predictor.stack.accepts(x, own_x=True)


def find_model(loss: nn.Module) -> nn.Module:
    """The predictor of a loss: its `model`, or else its only submodule with trainable parameters."""
    inner = unwrap(loss)
    children = dict(inner.named_children())
    if "model" in children:
        return children["model"]
    candidates = [child for child in children.values() if trainable(child)]
    if len(candidates) != 1:
        raise InputError(
            f"Agents respond to a predictor, but {type(inner).__name__} has {len(candidates)} submodules "
            "with trainable parameters. Store the one that maps x to a score as `self.model`."
        )
    return candidates[0]
