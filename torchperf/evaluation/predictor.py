"""The predictor inside a loss, and the score that agents respond to."""

import copy
from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchperf.errors import InputError
from torchperf.evaluation.flat import Layout, trainable, uncompiled
from torchperf.evaluation.functional import Functional
from torchperf.evaluation.internals import has_global_hooks
from torchperf.evaluation.kernel import evaluate
from torchperf.evaluation.layers import Layer
from torchperf.evaluation.pieces import slopes_in_pieces
from torchperf.evaluation.stack import Stack
from torchperf.losses import unwrap


class Predictor:
    """The submodule of a loss that maps x to predictions, as a function of the loss's θ."""

    def __init__(self, loss: nn.Module) -> None:
        self._loss = uncompiled(loss)
        self.layout, model = Layout(self._loss), find_model(self._loss)
        self.stack = Stack.recognise(model)
        self.general = Functional(model, self.layout)

    def score(self, thetas: Tensor) -> "Score":
        thetas = torch.atleast_2d(thetas)
        layers = self.stack.bind(thetas, self.layout) if self.stack else []
        return Score(lambda x: self.general(thetas, (x,), own_x=True), self.stack, layers, thetas)


class Score:
    """Deployed models as a differentiable function of rows.

    One (d,) model takes (n, features) rows; (K, d) models take (K, n, features). The score is the model's
    output or, with one output per class, the log-odds of the last class. `-score` is its negative.
    """

    def __init__(
        self, general: Callable[[Tensor], Tensor], stack: Stack | None, layers: list[Layer], thetas: Tensor
    ) -> None:
        self._general, self._stack, self.thetas, self._negated = general, stack, thetas, False
        self._adopt(layers)

    @classmethod
    def of(cls, model: nn.Module) -> "Score":
        """The score of a live module in eval mode, differentiable in its own parameters."""
        stack = Stack.recognise(model)
        layers = stack.layers([p if p is None else p[None] for p in stack.parameters()]) if stack else []
        return cls(lambda x: model(x[0])[None], stack, layers, torch.empty(1, 0, device="cpu"))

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
        if not any(f and f.rounded for _, _, f in self._layers):
            return self
        smooth = copy.copy(self)
        smooth._adopt([Layer(weight, bias, f and (f.rounded or f)) for weight, bias, f in self._layers])
        return smooth

    def outputs(self, x: Tensor) -> Tensor:
        """(..., n, outputs) what the predictor itself returns."""
        if x.ndim == 2:
            return self.outputs(x.unsqueeze(0)).squeeze(0)
        if self._is_tuned(x):
            return evaluate(self._layers, x)
        return self._general(x).reshape(*x.shape[:2], -1)

    def with_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's score and its gradient in that row, both detached."""
        if x.ndim == 2:
            value, gradient = self.with_gradient(x.unsqueeze(0))
            return value.squeeze(0), gradient.squeeze(0)
        with torch.no_grad():
            value, gradient = self.slopes(x.detach().mT)
        return value.squeeze(1), gradient.mT.clone()

    def slopes(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """`with_gradient` with rows last: (K, features, n) -> (K, 1, n) and (K, features, n)."""
        if self._by_hand is not None:
            value, gradient = self._by_hand(x)
            return (-value, -gradient) if self._negated else (value, gradient)
        with torch.inference_mode(False), torch.enable_grad():
            rows = x.mT.clone().requires_grad_()
            value = self(rows)
            (gradient,) = torch.autograd.grad(value.sum(), rows, materialize_grads=True)
        return value.detach().unsqueeze(1), gradient.mT

    def _adopt(self, layers: list[Layer]) -> None:
        self._layers = layers
        single = layers and layers[-1].weight.shape[1] == 1 and not has_global_hooks()
        self._by_hand = slopes_in_pieces(layers) if single else None

    def _is_tuned(self, x: Tensor) -> bool:
        return self._stack is not None and self._stack.accepts(x, own_x=True)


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
