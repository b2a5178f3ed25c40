"""The loss of every row under every model of one tile."""

import torch
from torch import Tensor, nn

from torchperf import losses
from torchperf.errors import InputError
from torchperf.evaluation.flat import Functional, Layout, snapshot, trainable
from torchperf.evaluation.stack import Stack, is_plain, run_stack
from torchperf.samples import Sample

_BUILT_IN = (losses.Brier, losses.Logistic, losses.Hinge, losses.CrossEntropy, losses.SquaredError)


class RowLosses:
    """Evaluates a private copy of a loss, by the tuned path where that computes the same thing."""

    def __init__(self, loss: nn.Module) -> None:
        self.loss = snapshot(loss)
        layout = Layout(self.loss)
        self._general = Functional(self.loss, layout)
        self._squashes: list[losses.Bounded] = []
        inner = self.loss
        while type(inner) is losses.Bounded and is_plain(inner):
            self._squashes.insert(0, inner)
            inner = inner.loss
        self._tuned: tuple[losses.PredictionLoss, Stack] | None = None
        if isinstance(inner, _BUILT_IN) and type(inner) in _BUILT_IN and is_plain(inner):
            stack = Stack.recognise(inner.model, layout)
            self._tuned = (inner, stack) if stack else None
        self._penalised = torch.cat(
            [torch.full((w.numel(),), w.ndim > 1, device=w.device) for w in trainable(self.loss)]
        )

    def __call__(self, thetas: Tensor, z: Sample, *, own_x: bool = False) -> Tensor:
        """(K, d) -> (K, n). With `own_x`, z[0] is (K, n, ...): each model has its own rows."""
        if self._tuned and len(z) == 2 and self._tuned[1].accepts(z[0], own_x):
            loss, stack = self._tuned
            values = loss.compare(run_stack(stack.bind(thetas), z[0]), z[1])
            if loss.l2:
                weights = thetas * self._penalised.to(thetas.device)
                values = values + loss.l2 / 2 * weights.square().sum(-1, keepdim=True)
            for bounded in self._squashes:
                values = bounded.squash(values)
            return values
        values = self._general(thetas, z, own_x=own_x)
        n = z[0].shape[own_x]
        if values.shape[1:] != (n,):
            found = f"shape {tuple(values.shape[1:])}" if values.ndim > 1 else "a scalar"
            raise InputError(
                f"The loss must give one value per row, shape ({n},), but {type(self.loss).__name__} gave "
                f"{found}. Use reduction='none', and check that outputs and labels have the same shape."
            )
        return values.to(thetas.dtype)

    def floats_per_row(self, theta: Tensor, z: Sample) -> int:
        """Roughly how many intermediate values one model needs for one row."""
        if self._tuned:
            return self._tuned[1].width + 2
        sizes: list[int] = []

        def measure(tensor: Tensor) -> Tensor:
            sizes.append(tensor.numel())
            return tensor.detach()

        totals = []
        with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(measure, lambda tensor: tensor):
            for n in (2, 4):  # the difference leaves out what does not grow with the rows
                rows = torch.arange(n, device=theta.device) % len(z[0])
                sizes.clear()
                self._general.one(
                    theta.detach().clone().requires_grad_(), *(part.detach()[rows] for part in z)
                )
                totals.append(sum(sizes))
        return max(4, (totals[1] - totals[0]) // 2)
