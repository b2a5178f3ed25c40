"""The loss of every row under every model of one tile, by the fastest path that is right for it."""

import torch
from torch import Tensor, nn

from torchperf import losses
from torchperf.core.devices import Constants, is_out_of_memory
from torchperf.core.samples import Sample
from torchperf.errors import InputError
from torchperf.evaluation.checks.screening import check_behaviour, refuse_known_misfits
from torchperf.evaluation.flat import Layout, trainable, unwrapped
from torchperf.evaluation.functional import Functional
from torchperf.evaluation.kernel.heads import Head
from torchperf.evaluation.kernel.internals import is_plain
from torchperf.evaluation.kernel.passes import evaluate, total_loss
from torchperf.evaluation.kernel.patching import PatchedFunctional
from torchperf.evaluation.kernel.stack import Stack
from torchperf.evaluation.tiling.footprint import Footprint

_BUILT_IN = (
    losses.Brier,
    losses.Logistic,
    losses.Hinge,
    losses.Decision,
    losses.CrossEntropy,
    losses.SquaredError,
)
_WORTH_A_PATCH = 2**18  # activations in a tile; for fewer, `vmap` alone is as fast


class RowLosses:
    """Evaluate a private copy of a loss on every row, under many models.

    A built-in loss on a `Stack` is computed directly. Any other runs its own code, with the stacks inside
    it patched onto the same kernel.
    """

    def __init__(self, loss: nn.Module) -> None:
        self.loss = unwrapped(loss)
        refuse_known_misfits(self.loss)
        self._layout = Layout(self.loss)
        self._general = Functional(self.loss, self._layout)
        self._patched = PatchedFunctional(self.loss, self._layout)
        self._patched_widths: list[list[int]] = []  # the widths of their layers
        self._placed = Constants()
        self._squashes: list[losses.Bounded] = []
        inner = self.loss
        while type(inner) is losses.Bounded and is_plain(inner):
            self._squashes.insert(0, inner)
            inner = inner.loss
        self._direct: tuple[losses.PredictionLoss, Stack] | None = None
        if (
            isinstance(inner, _BUILT_IN)
            and type(inner) in _BUILT_IN
            and is_plain(inner)
            and not inner.class_weights
        ):
            stack, own = Stack.recognise(inner.model), {id(weight) for weight in trainable(inner.model)}
            self._direct = (inner, stack) if stack else None
            penalised = [w.new_full((w.numel(),), w.ndim > 1 and id(w) in own) for w in trainable(self.loss)]
            self._penalised = torch.cat(penalised) if inner.l2 else None

    def __call__(self, thetas: Tensor, z: Sample, *, own_x: bool = False) -> Tensor:
        """Compute the (K, n) losses of (K, d) models. With `own_x`, z[0] is (K, n, ...), a set per model."""
        if direct := self._direct_for(z, own_x):
            loss, stack = direct
            penalty = None
            if self._penalised is not None:
                weights = thetas * self._placed(self._penalised, thetas)
                penalty = loss.l2 / 2 * weights.square().sum(-1, keepdim=True)
            outputs = evaluate(stack.bind(thetas, self._layout), z[0]).mT
            return Head(loss, self._squashes, z[1])(outputs, penalty=penalty)
        values, n = self._own_code(thetas, z, own_x), z[0].shape[own_x]
        if values.shape[1:] != (n,):
            found = f"shape {tuple(values.shape[1:])}" if values.ndim > 1 else "a scalar"
            raise InputError(
                f"The loss must give one value per row, shape ({n},), but {type(self.loss).__name__} gave "
                f"{found}. Use reduction='none', and check that outputs and labels have the same shape."
            )
        return values.to(thetas.dtype)

    def sums(self, thetas: Tensor, z: Sample) -> Tensor:
        """Sum the losses of the rows for each model, giving (K,)."""
        direct = self._direct_for(z, False)
        if direct is None or self._penalised is not None or z[1].requires_grad:
            return self(thetas, z).sum(1)
        loss, stack = direct
        return total_loss(stack.bind(thetas, self._layout), z[0], Head(loss, self._squashes, z[1]))

    def examine(self, theta: Tensor, z: Sample) -> Footprint:
        """Check how the loss behaves on a few rows, and measure what it needs."""
        if direct := self._direct_for(z, False):
            return Footprint(sum(direct[1].widths) + 3 * direct[1].widths[-1], 0, len(theta))
        check_behaviour(self.loss, theta, z)
        self._patched_widths = self._patched.stacks_called(theta, z) if theta.is_cpu else []
        return Footprint.measure(self._general.careful, theta, z)

    def unkept_width(self, thetas: Tensor, z: Sample) -> int | None:
        """Count the hidden values per model and row that the tuned path never keeps; None if it is unused."""
        if not thetas.is_cpu or thetas.itemsize < 4:
            return None
        direct = self._direct_for(z, False)
        stacks = [direct[1].widths] if direct else self._patched_widths
        return sum(sum(widths[:-1]) for widths in stacks) if stacks else None

    def _direct_for(self, z: Sample, own_x: bool) -> tuple[losses.PredictionLoss, Stack] | None:
        if not (self._direct and len(z) == 2 and (stack := self._direct[1]).accepts(z[0], own_x)):
            return None
        return self._direct if own_x or not stack.starts_frozen else None

    def _own_code(self, thetas: Tensor, z: Sample, own_x: bool) -> Tensor:
        width = sum(map(sum, self._patched_widths))
        if thetas.is_cpu and width * len(thetas) * z[0].shape[own_x] >= _WORTH_A_PATCH:
            try:
                return self._patched.vectorised(thetas, z, own_x)
            except RuntimeError as error:
                if is_out_of_memory(error):
                    raise
                self._patched_widths = []
        return self._general(thetas, z, own_x=own_x)
