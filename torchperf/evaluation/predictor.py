"""The predictor inside a loss, and the score that agents respond to."""

import copy
from collections.abc import Callable, Sequence
from functools import cache

import torch
from torch import Tensor, nn

from torchperf.core.samples import Sample, take
from torchperf.errors import InputError
from torchperf.evaluation.flat import Layout, unwrapped
from torchperf.evaluation.functional import Functional
from torchperf.evaluation.kernel.activations import KINKED, with_rounded_kinks
from torchperf.evaluation.kernel.internals import has_global_hooks
from torchperf.evaluation.kernel.layers import Layer
from torchperf.evaluation.kernel.passes import evaluate
from torchperf.evaluation.kernel.pieces import slopes_in_pieces
from torchperf.evaluation.kernel.stack import Stack
from torchperf.evaluation.replica import replicate
from torchperf.evaluation.scorer import Scorer, Wiring, find_model, has_own_score, unfused
from torchperf.losses import predictions

FEW_ROWS = 16  # on which a module is tried


class Predictor:
    """Evaluate a loss's model as a function of θ. Checked rows `z` show how the loss calls it."""

    def __init__(self, loss: nn.Module, z: Sample | None = None) -> None:
        self._loss = unwrapped(loss)
        self.wiring = Wiring() if z is None else Wiring.of(self._loss, take(z, slice(FEW_ROWS)))
        self.layout, self.stack = Layout(self._loss), _stack_of(self._loss, self.wiring)
        self.general = Functional(Scorer(self._loss, self.wiring), self.layout)

    def score(self, thetas: Tensor, rest: Sequence[Tensor] = ()) -> "Score":
        """Build the score of (d,) or (K, d) models, for people whose rows have the parts `rest` after y."""
        thetas = torch.atleast_2d(thetas)
        layers = self.stack.bind(thetas, self.layout) if self.stack else []
        score = Score(
            lambda own, x: self.general(own, (x,), own_x=True), thetas, self.wiring, self.stack, layers
        )
        return score.given(rest)


class Score:
    """Score rows under deployed models, differentiably in the rows.

    One (d,) model takes (n, features) rows; (K, d) models take (K, n, features). The score is the model's
    output or, with one output per class, the log-odds of the last class. `-score` is its negative.
    """

    def __init__(
        self,
        general: Callable[[Tensor, Tensor], Tensor],
        thetas: Tensor,
        wiring: Wiring,
        stack: Stack | None,
        layers: list[Layer],
    ) -> None:
        self._general, self.thetas, self._wiring, self._stack = general, thetas, wiring, stack
        self._negated, self._class, self._context = False, -1, wiring.context((), thetas)
        self._rounded_general = general
        self._adopt(layers)

    @classmethod
    def of(cls, loss: nn.Module, wiring: Wiring) -> "Score":
        """Build the score of a private loss as it is, differentiable in its parameters. Its θ is empty."""
        stack, scorer = _stack_of(loss, wiring), Scorer(loss, wiring)
        layers = stack.layers([p if p is None else p[None] for p in stack.parameters()]) if stack else []
        score = cls(lambda _, x: scorer(x[0])[None], torch.empty(1, 0, device="cpu"), wiring, stack, layers)
        if not stack and any(type(part) in KINKED for part in loss.modules()):
            smooth = cache(lambda: Scorer(with_rounded_kinks(replicate(loss)), wiring))
            score._rounded_general = lambda _, x: smooth()(x[0])[None]
        return score

    @classmethod
    def of_function(cls, function: Callable[[Tensor], Tensor]) -> "Score":
        """Wrap any function of (n, features) rows as a score. A `Score` is returned as it is."""
        if isinstance(function, Score):
            return function
        empty = torch.empty(1, 0, device="cpu")

        def outputs(_: Tensor, x: Tensor) -> Tensor:
            with unfused(x.is_cuda):
                return predictions(function(x[0]))[None]

        return cls(outputs, empty, Wiring(), None, [])

    @property
    def models(self) -> int:
        return len(self.thetas)

    def each(self) -> list["Score"]:
        """Split the score of K models into one score for each."""
        if self.models == 1:
            return [self]
        scores = [copy.copy(self) for _ in self.thetas]
        for k, score in enumerate(scores):
            score.thetas = self.thetas[k : k + 1]
            score._adopt(
                [Layer(w[k : k + 1], b if b is None else b[k : k + 1], f) for w, b, f in self._layers]
            )
        return scores

    def given(self, rest: Sequence[Tensor], like: Tensor | None = None) -> "Score":
        """Bind the parts after y of n people's rows. The score then takes only their x, in that order."""
        bound = copy.copy(self)
        bound._context = self._wiring.context(rest, self.thetas if like is None else like)
        return bound

    def among(self, z: Sample) -> "Score":
        """Bind the score to the people of these rows (x, y, *rest), wherever their x may move."""
        return self.given(z[2:], z[0])

    def at(self, people: Tensor) -> "Score":
        """Restrict the score to some of the people that it is bound to. An index past the last wraps."""
        bound = copy.copy(self)
        bound._context = None if self._context is None else self._context[people % len(self._context)]
        return bound

    def __call__(self, x: Tensor) -> Tensor:
        value = log_odds(self.outputs(x), self._class)
        return -value if self._negated else value

    def __neg__(self) -> "Score":
        opposite = copy.copy(self)
        opposite._negated = not self._negated
        return opposite

    def of_class(self, index: int) -> "Score":
        """Take as the score the log-odds of class `index`, in place of the last class."""
        other = copy.copy(self)
        other._class, other._by_hand = index, None
        return other

    def rounded(self) -> "Score":
        """Smooth the kinks of the ReLUs in a copy of this score, where they are known."""
        smooth = copy.copy(self)
        smooth._general = self._rounded_general
        if any(f and f.rounded for _, _, f in self._layers):
            smooth._adopt([Layer(weight, bias, f and (f.rounded or f)) for weight, bias, f in self._layers])
        return smooth

    def outputs(self, x: Tensor) -> Tensor:
        """Compute the predictor's own (..., n, outputs), before they are reduced to a score."""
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
        return self._general(self.thetas, x)

    def with_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Compute each row's score and its gradient in that row, both detached."""
        if x.ndim == 2:
            value, gradient = self.with_gradient(x.unsqueeze(0))
            return value.squeeze(0), gradient.squeeze(0)
        with torch.no_grad():
            value, gradient = self.slopes(x.detach().mT)
        return value.squeeze(1), gradient.mT.clone()

    def slopes(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Compute the detached (K, 1, n) scores and their gradients, for rows given as (K, features, n)."""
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


class Scores(Score):
    """Combine models of any architectures into one score of (K, n, features) rows."""

    def __init__(self, members: Sequence[Score]) -> None:
        self._members = list(members)
        self.thetas = torch.empty(len(members), 0, device="cpu")

    def each(self) -> list[Score]:
        return self._members

    def given(self, rest: Sequence[Tensor], like: Tensor | None = None) -> Score:
        return Scores([score.given(rest, like) for score in self._members])

    def at(self, people: Tensor) -> Score:
        return Scores([score.at(people) for score in self._members])

    def rounded(self) -> Score:
        return Scores([score.rounded() for score in self._members])

    def of_class(self, index: int) -> Score:
        return Scores([score.of_class(index) for score in self._members])

    def __neg__(self) -> Score:
        return Scores([-score for score in self._members])

    def __call__(self, x: Tensor) -> Tensor:
        return torch.stack([score(rows) for score, rows in zip(self._members, x, strict=True)])

    def outputs(self, x: Tensor) -> Tensor:
        """Stack the members' outputs. A lone logit becomes two, so that all have the same shape."""
        each = (score.outputs(rows) for score, rows in zip(self._members, x, strict=True))
        return torch.stack([own if own.shape[1] > 1 else torch.cat([0 * own, own], 1) for own in each])

    def slopes(self, x: Tensor) -> tuple[Tensor, Tensor]:
        each = (score.slopes(rows) for score, rows in zip(self._members, x.split(1), strict=True))
        values, gradients = zip(*each, strict=True)
        return torch.cat(values), torch.cat(gradients)


def log_odds(outputs: Tensor, index: int = -1) -> Tensor:
    """Reduce (..., outputs) to (...): the one output, or the log-odds of one of several classes."""
    if index >= 0 and (index, outputs.shape[-1]) != (1, 1):  # a lone logit is that of class 1
        if not index < outputs.shape[-1] > 1:
            raise InputError(f"People want class {index}, but the model has {outputs.shape[-1]} outputs.")
        outputs = outputs.roll(-1 - index, -1)
    return outputs[..., -1] - outputs[..., :-1].logsumexp(-1) if outputs.shape[-1] > 1 else outputs[..., -1]


def _stack_of(loss: nn.Module, wiring: Wiring) -> Stack | None:
    return None if has_own_score(loss) or wiring.features is not None else Stack.recognise(find_model(loss))
