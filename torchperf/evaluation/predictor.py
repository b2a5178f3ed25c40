"""The predictor inside a loss, and the score that agents respond to."""

import copy
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from torchperf.core.samples import Sample, take
from torchperf.errors import InputError
from torchperf.evaluation.flat import Layout, uncompiled
from torchperf.evaluation.functional import Functional
from torchperf.evaluation.kernel.internals import has_global_hooks
from torchperf.evaluation.kernel.layers import Layer
from torchperf.evaluation.kernel.passes import evaluate
from torchperf.evaluation.kernel.pieces import slopes_in_pieces
from torchperf.evaluation.kernel.stack import Stack
from torchperf.evaluation.scorer import Scorer, Wiring, find_model, has_own_score

LARGE = 2000  # weights, from which the arithmetic of a model outweighs the overhead of each operation
FEW_ROWS = 16  # on which a module is tried


class Predictor:
    """What a loss's model makes of a row, as a function of θ. Checked rows `z` show how the loss calls it."""

    def __init__(self, loss: nn.Module, z: Sample | None = None) -> None:
        self._loss = uncompiled(loss)
        self.wiring = Wiring() if z is None else Wiring.of(self._loss, take(z, slice(FEW_ROWS)))
        self.layout, self.stack = Layout(self._loss), _stack_of(self._loss, self.wiring)
        self.general = Functional(Scorer(self._loss, self.wiring), self.layout)

    def score(self, thetas: Tensor, rest: Sequence[Tensor] = ()) -> "Score":
        """Of `joined` rows or, given the parts that come after y, of the x that goes with those."""
        thetas = torch.atleast_2d(thetas)
        layers = self.stack.bind(thetas, self.layout) if self.stack else []
        score = Score(lambda x: self.general(thetas, (x,), own_x=True), self.stack, layers, thetas)
        return score.given(self.wiring.context(rest, thetas))

    def joined(self, z: Sample) -> Sample:
        """With all else that the score depends on as further columns of x."""
        context = self.wiring.context(z[2:], z[0])
        return z if context is None else (torch.cat([z[0], context], 1), *z[1:])


class Score:
    """Deployed models as a differentiable function of rows.

    One (d,) model takes (n, features) rows; (K, d) models take (K, n, features). The score is the model's
    output or, with one output per class, the log-odds of the last class. `-score` is its negative.
    """

    def __init__(
        self, general: Callable[[Tensor], Tensor], stack: Stack | None, layers: list[Layer], thetas: Tensor
    ) -> None:
        self._general, self._stack, self.thetas, self._negated = general, stack, thetas, False
        self._context: Tensor | None = None
        self._adopt(layers)

    @classmethod
    def of(cls, loss: nn.Module, wiring: Wiring) -> "Score":
        """The score of a live loss in eval mode, differentiable in its own parameters."""
        stack, scorer = _stack_of(loss, wiring), Scorer(loss, wiring)
        layers = stack.layers([p if p is None else p[None] for p in stack.parameters()]) if stack else []
        return cls(lambda x: scorer(x[0])[None], stack, layers, torch.empty(1, 0, device="cpu"))

    @property
    def is_large(self) -> bool:
        return self.thetas.shape[1] >= LARGE

    def given(self, context: Tensor | None) -> "Score":
        """For n people who have these (n, C) further inputs. It then takes only their x, in that order."""
        bound = copy.copy(self)
        bound._context = context
        return bound

    def at(self, people: Tensor) -> "Score":
        """For some of those people. An index past the last starts again."""
        return self if self._context is None else self.given(self._context[people % len(self._context)])

    def __call__(self, x: Tensor) -> Tensor:
        value = log_odds(self.outputs(x))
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
        if self._context is not None:
            if x.shape[1] != len(self._context):
                raise InputError(
                    "This score has further inputs, so it takes all rows at once, in their order."
                )
            x = torch.cat([x, self._context.expand(len(x), -1, -1)], 2)
        return self._general(x)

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


def log_odds(outputs: Tensor) -> Tensor:
    """(..., outputs) -> (...) the one output, or the log-odds of the last of several classes."""
    return outputs[..., -1] - outputs[..., :-1].logsumexp(-1) if outputs.shape[-1] > 1 else outputs[..., -1]


def _stack_of(loss: nn.Module, wiring: Wiring) -> Stack | None:
    return None if has_own_score(loss) or wiring.features is not None else Stack.recognise(find_model(loss))
