"""The tuned path as differentiable functions: fused or in pieces where that pays, else by autograd."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchperf.evaluation.kernel import dispatch, onednn
from torchperf.evaluation.kernel.activations import Activation
from torchperf.evaluation.kernel.heads import Head
from torchperf.evaluation.kernel.internals import is_transformed
from torchperf.evaluation.kernel.layers import Layer, layers_of, parameters_of, run_layers, thread_shares
from torchperf.evaluation.kernel.pieces import Pieces, piece_cells

_Activations = list[Activation | None]
_LARGE_LINEAR = 2**17  # model-row pairs


def evaluate(layers: Sequence[Layer], x: Tensor) -> Tensor:
    """Run K models on (n, features) shared rows or on (K, n, features), giving (K, n, outputs)."""
    activations = [layer.activation for layer in layers]
    if kernel := dispatch.kernel_for(layers, x):
        return _FusedOutputs.apply(kernel, activations, x, *parameters_of(layers)).mT
    if _takes_pieces(layers, x):
        return _Outputs.apply(activations, x, *parameters_of(layers)).mT
    return run_layers(layers, x.mT).mT


def total_loss(layers: Sequence[Layer], x: Tensor, head: Head) -> Tensor:
    """Sum the losses of the rows to (K,). The gradient in the weights takes no second forward pass."""
    parameters = parameters_of(layers)
    tracked = torch.is_grad_enabled() and any(parameter.requires_grad for parameter in parameters)
    large = _takes_pieces(layers, x) or _takes_one_product(layers, x)
    if not large or (torch.is_grad_enabled() and x.requires_grad):
        return head(evaluate(layers, x).mT).sum(1)
    if not tracked:
        return head.total(evaluate(layers, x).mT)
    return _TotalLoss.apply(head, [layer.activation for layer in layers], x, *parameters)


def _takes_pieces(layers: Sequence[Layer], x: Tensor) -> bool:
    return len(layers) > 1 and 2 * len(layers[0].weight) * x.shape[-2] > piece_cells(layers) and _by_hand(x)


def _takes_one_product(layers: Sequence[Layer], x: Tensor) -> bool:
    """Tell whether a job is large and linear, and so has no hidden activations to keep in the cache."""
    linear = len(layers) == 1 and layers[0].activation is None and x.ndim == 2
    return linear and len(layers[0].weight) * len(x) >= _LARGE_LINEAR and _by_hand(x)


def _by_hand(x: Tensor) -> bool:
    return x.is_cpu and x.itemsize >= 4 and not (is_transformed() or torch.is_autocast_enabled("cpu"))


class _Outputs(torch.autograd.Function):
    """Run a stack in pieces, and recompute its activations, which costs less than fetching them."""

    @staticmethod
    def forward(ctx: Any, activations: _Activations, x: Tensor, *parameters: Tensor) -> Tensor:
        ctx.activations = activations
        ctx.save_for_backward(x, *parameters)
        layers = layers_of(activations, parameters)
        return onednn.forward(layers, x) if onednn.applies(layers, x) else Pieces(layers, x).forward()

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> tuple[Tensor | None, ...]:
        (x, *parameters), needed = ctx.saved_tensors, ctx.needs_input_grad[1:]
        if torch.is_grad_enabled() or is_transformed():
            return None, *_by_autograd(ctx.activations, [x, *parameters], lambda y: y, upstream[0])
        pieces = Pieces(layers_of(ctx.activations, parameters), x)
        _, in_x, *in_weights = pieces.both(
            lambda _, models, rows: upstream[0][models, :, rows], in_x=needed[0], in_weights=any(needed[1:])
        )
        return None, in_x, *(in_weights or [None] * len(parameters))


class _FusedOutputs(torch.autograd.Function):
    """Run a stack on a GPU by the Triton kernel, keeping no activations, for rows that need no gradient."""

    @staticmethod
    def forward(ctx: Any, kernel: Any, activations: _Activations, x: Tensor, *parameters: Tensor) -> Tensor:
        ctx.kernel, ctx.activations = kernel, activations
        ctx.save_for_backward(x, *parameters)
        return kernel.outputs(dispatch.joined(parameters), x)

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> tuple[Tensor | None, ...]:
        x, *parameters = ctx.saved_tensors
        if torch.is_grad_enabled() or is_transformed():
            return None, None, *_by_autograd(ctx.activations, [x, *parameters], lambda y: y, upstream[0])
        gradients = ctx.kernel.gradients(dispatch.joined(parameters), x, upstream[0])
        return None, None, None, *dispatch.parted(gradients, parameters)


class _TotalLoss(torch.autograd.Function):
    """Find each model's gradient during the forward pass, and only scale it in the backward pass."""

    @staticmethod
    def forward(ctx: Any, head: Head, activations: _Activations, x: Tensor, *parameters: Tensor) -> Tensor:
        layers = layers_of(activations, parameters)
        if len(layers) == 1:
            total, slope = head.total_and_slope(run_layers(layers, x.mT))
            shares = thread_shares(slope)
            in_weights = torch.bmm(x.mT.expand(shares, -1, -1), slope.reshape(shares, -1, len(x)).mT)
            slopes: list[Any] = [in_weights.mT.reshape(parameters[0].shape), slope.sum(2, keepdim=True)]
        else:
            outputs, _, *slopes = Pieces(layers, x).both(
                lambda y, _, rows: head.slope(y, rows), in_x=False, in_weights=True
            )
            assert outputs is not None
            total = head.total(outputs)
        ctx.head, ctx.activations = head, activations
        ctx.save_for_backward(x, *parameters, *slopes)
        return total

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> tuple[Tensor | None, ...]:
        saved, count = ctx.saved_tensors, 1 + 2 * len(ctx.activations)
        if not torch.is_grad_enabled():
            return None, None, None, *(upstream[0][:, None, None] * slope for slope in saved[count:])
        found = _by_autograd(ctx.activations, saved[:count], lambda y: ctx.head(y).sum(1), upstream[0])
        return None, None, *found


def _by_autograd(
    activations: _Activations, inputs: Sequence[Tensor], finish: Callable[[Tensor], Tensor], upstream: Tensor
) -> list[Tensor | None]:
    """Compute the gradients in x and the parameters by autograd, so that they can be differentiated again."""
    differentiable = torch.is_grad_enabled()
    with torch.enable_grad():
        inputs = [tensor.view_as(tensor) for tensor in inputs]  # a tied weight counts once in each place
        result = finish(run_layers(layers_of(activations, inputs[1:]), inputs[0].mT))
    wanted = [tensor for tensor in inputs if tensor.requires_grad]
    found = iter(torch.autograd.grad(result, wanted, upstream, create_graph=differentiable))
    return [next(found) if tensor.requires_grad else None for tensor in inputs]
