"""The tuned path under any loss: `vmap` runs the loss's own code, and the kernel runs the stacks it calls."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchperf.core.samples import Sample
from torchperf.evaluation.flat import Layout, trainable
from torchperf.evaluation.functional import Functional
from torchperf.evaluation.kernel.internals import is_transformed
from torchperf.evaluation.kernel.passes import evaluate
from torchperf.evaluation.kernel.stack import Stack


class PatchedFunctional(Functional):
    """Call a copy of a module in which the tuned path replaces each stack's `forward`."""

    def __init__(self, module: nn.Module, layout: Layout) -> None:
        super().__init__(module, layout)
        self._has_stacks = bool(list(_stacks(module)))
        self._tally: list[list[int]] | None = None

    def stacks_called(self, theta: Tensor, z: Sample) -> list[list[int]]:
        """List the widths of each patched stack that the module calls, if that gives the loop's result."""
        if not self._has_stacks:
            return []
        self._tally = []
        try:
            return self._tally if self.vmap_agrees(theta[None], z, False) else []
        finally:
            self._tally = None

    def _prepare(self, module: nn.Module) -> nn.Module:
        for part in set(_stacks(module)):
            vars(part)["forward"] = partial(self._patch, part)
        return module

    def _patch(self, module: nn.Module, input: Tensor) -> Tensor:
        """Run a stack on the tuned path where it can, with the parameters that it holds at that moment."""
        patch = vars(module).pop("forward")
        try:
            stack = Stack.recognise(module)  # again, since the loss may have added a hook or a layer
            usual = stack and stack.accepts(input, False) and input.dtype == stack.linears[0].weight.dtype
            if not (stack and usual and is_transformed()) or torch.is_autocast_enabled("cpu"):
                return module.forward(input)
        finally:
            vars(module)["forward"] = patch
        if self._tally is not None:
            self._tally.append(stack.widths)
        return _AllModels.apply(stack, input, *stack.parameters())


def _stacks(module: nn.Module, whole: nn.Module | None = None) -> Iterator[nn.Module]:
    """Find the largest stacks in a module that gain from the kernel.

    Their outputs must be turned from rows last to rows first, so they have to be narrow. One layer alone
    gains only as the whole of a linear model.
    """
    stack, whole = Stack.recognise(module), module if whole is None else whole
    if stack and not stack.starts_frozen:
        linear = stack.widths == [1] and len(trainable(module)) == len(trainable(whole))
        if linear or sum(stack.widths[:-1]) >= 2 * stack.widths[-1]:
            yield module
    else:
        for child in module.children():
            yield from _stacks(child, whole)


class _AllModels(torch.autograd.Function):
    """Give a stack a `vmap` rule, which sees the weights of all models at once."""

    @staticmethod
    def forward(*inputs: Any) -> Tensor:
        raise NotImplementedError("A patch needs `vmap`; the general path takes over.")

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], *inputs: Any) -> tuple[Tensor, int]:
        stack, x, *parameters = inputs

        def batched(tensor: Tensor, dim: int | None) -> Tensor:
            return tensor.expand(info.batch_size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)

        pairs = zip(parameters, in_dims[2:], strict=True)
        layers = stack.layers([None if tensor is None else batched(tensor, dim) for tensor, dim in pairs])
        return evaluate(layers, x if in_dims[1] is None else batched(x, in_dims[1])).contiguous(), 0
