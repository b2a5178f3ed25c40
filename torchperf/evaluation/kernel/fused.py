"""Both passes through a small stack as Triton kernels, whose hidden activations stay on the chip.

A program takes one model and one chunk of rows. It loads the weights once, zero-padded to powers of two,
and walks through its rows in blocks. The backward pass works the activations out again, and stores each
chunk's gradient apart, so that no atomic addition leaves the order of a sum to chance.

A model is one vector that holds each layer's weight and then its bias. Importing this module needs Triton.
"""

from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchperf.evaluation.kernel.activations import Formula

CHUNK = 1024  # rows of one program


class _Shape(NamedTuple):
    """What the kernels are compiled for."""

    widths: tuple[tl.constexpr, ...]  # the features, and then the units of each layer
    padded: tuple[tl.constexpr, ...]  # the same
    starts: tuple[tl.constexpr, ...]  # of each layer's parameters in a model, and then their end
    activations: tuple[tl.constexpr, ...]  # by name
    constants: tuple[tl.constexpr, ...]  # of each activation


class FusedStack(NamedTuple):
    """The kernels for stacks of one architecture."""

    widths: tuple[int, ...]  # the features, and then the units of each layer
    formulas: tuple[Formula, ...]  # of each layer's activation

    @property
    def is_small(self) -> bool:
        """Whether the weights and their gradients fit in a program's registers and shared memory."""
        weights = sum(inputs * units for inputs, units in pairwise(self._padded))
        return len(self.formulas) <= 4 and max(self._padded) <= 64 and weights <= 6144

    def outputs(self, models: Tensor, x: Tensor) -> Tensor:
        """Evaluate (K, d) models on (n, features) rows, which gives (K, outputs, n)."""
        result = x.new_empty(len(models), self.widths[-1], len(x))
        self._launch(forward_kernel, models, x, result)
        return result

    def gradients(self, models: Tensor, x: Tensor, upstream: Tensor) -> Tensor:
        """Take a (K, outputs, n) gradient in the `outputs` back to the (K, d) models."""
        parts = x.new_empty(len(models), triton.cdiv(len(x), CHUNK), models.shape[1])
        self._launch(backward_kernel, models, x, upstream.contiguous(), parts)
        return parts.sum(1)

    def settings(self, kernel: Any) -> dict[str, Any]:
        """Give a kernel's constants and options. Longer blocks than these would spill registers."""
        sizes = ((inputs + 1) * units for inputs, units in pairwise(self.widths))
        fields = (self.widths, self._padded, accumulate(sizes, initial=0), *zip(*self.formulas, strict=True))
        shape = _Shape(*(tuple(map(tl.constexpr, field)) for field in fields))
        block = 64 if kernel is forward_kernel else 32 if sum(self._padded) < 96 else 16
        constants = {"SHAPE": shape, "DEPTH": len(self.formulas), "CHUNK": CHUNK, "BLOCK": block}
        return constants | {"num_warps": 4, "num_stages": 1, "enable_fp_fusion": True}

    @property
    def _padded(self) -> list[int]:
        return [1 if width == 1 else max(16, triton.next_power_of_2(width)) for width in self.widths]

    def _launch(self, kernel: Any, models: Tensor, x: Tensor, *others: Tensor) -> None:
        programs = (len(models) * triton.cdiv(len(x), CHUNK),)
        with torch.cuda.device_of(x):
            kernel[programs](models.contiguous(), x.contiguous(), *others, len(x), **self.settings(kernel))


@triton.jit(do_not_specialize=["n"])
def forward_kernel(
    models: tl.tensor,
    x: tl.tensor,
    result: tl.tensor,
    n: tl.tensor,
    SHAPE: tl.constexpr,
    DEPTH: tl.constexpr,
    CHUNK: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    model, first = _place(n, CHUNK)
    weights, biases = _load_model(models + model * SHAPE.starts[DEPTH], SHAPE, DEPTH)
    for start in range(first, tl.minimum(first + CHUNK, n), BLOCK):
        rows = start + tl.arange(0, BLOCK)[:, None]
        hidden, _ = _trace(_load_rows(x, rows, n, SHAPE), weights, biases, SHAPE)
        offsets, inside = _output_places(model, rows, n, SHAPE, DEPTH)
        tl.store(result + offsets, hidden[DEPTH], inside)


@triton.jit(do_not_specialize=["n"])
def backward_kernel(
    models: tl.tensor,
    x: tl.tensor,
    upstream: tl.tensor,
    parts: tl.tensor,
    n: tl.tensor,
    SHAPE: tl.constexpr,
    DEPTH: tl.constexpr,
    CHUNK: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    model, first = _place(n, CHUNK)
    weights, biases = _load_model(models + model * SHAPE.starts[DEPTH], SHAPE, DEPTH)
    in_weights, in_biases = _zeros_like(weights), _zeros_like(biases)
    for start in range(first, tl.minimum(first + CHUNK, n), BLOCK):
        rows = start + tl.arange(0, BLOCK)[:, None]
        hidden, slopes = _trace(_load_rows(x, rows, n, SHAPE), weights, biases, SHAPE)
        offsets, inside = _output_places(model, rows, n, SHAPE, DEPTH)
        gradient = tl.load(upstream + offsets, inside, 0.0)
        in_weights, in_biases = _add_gradients(in_weights, in_biases, gradient, hidden, slopes, weights)
    own = parts + tl.program_id(0).to(tl.int64) * SHAPE.starts[DEPTH]
    for index in tl.static_range(DEPTH):
        at_weight, is_weight, at_bias, is_bias = _parameter_places(SHAPE, index)
        tl.store(own + at_weight, in_weights[index], is_weight)
        tl.store(own + at_bias, in_biases[index], is_bias)


@triton.jit
def _place(n: tl.tensor, CHUNK: tl.constexpr) -> Any:
    """Give this program's model, and its first row."""
    chunks = tl.cdiv(n, CHUNK)
    return (tl.program_id(0) // chunks).to(tl.int64), tl.program_id(0) % chunks * CHUNK


@triton.jit
def _parameter_places(SHAPE: tl.constexpr, LAYER: tl.constexpr) -> Any:
    """Give the offsets in a model of a layer's (in, out) weight and (1, out) bias, each with its mask."""
    inputs, units = tl.arange(0, SHAPE.padded[LAYER])[:, None], tl.arange(0, SHAPE.padded[LAYER + 1])[None, :]
    is_input, is_unit = inputs < SHAPE.widths[LAYER], units < SHAPE.widths[LAYER + 1]
    at_weight = SHAPE.starts[LAYER] + units * SHAPE.widths[LAYER] + inputs
    return at_weight, is_input & is_unit, SHAPE.starts[LAYER + 1] - SHAPE.widths[LAYER + 1] + units, is_unit


@triton.jit
def _output_places(
    model: tl.tensor, rows: tl.tensor, n: tl.tensor, SHAPE: tl.constexpr, DEPTH: tl.constexpr
) -> Any:
    units = tl.arange(0, SHAPE.padded[DEPTH])[None, :]
    return (model * SHAPE.widths[DEPTH] + units) * n + rows, (rows < n) & (units < SHAPE.widths[DEPTH])


@triton.jit
def _load_rows(x: tl.tensor, rows: tl.tensor, n: tl.tensor, SHAPE: tl.constexpr) -> Any:
    columns = tl.arange(0, SHAPE.padded[0])[None, :]
    inside = (rows < n) & (columns < SHAPE.widths[0])
    return tl.load(x + rows.to(tl.int64) * SHAPE.widths[0] + columns, inside, 0.0)


@triton.jit
def _load_model(model: tl.tensor, SHAPE: tl.constexpr, DEPTH: tl.constexpr) -> Any:
    weights: tl.tuple = ()
    biases: tl.tuple = ()
    for index in tl.static_range(DEPTH):
        at_weight, is_weight, at_bias, is_bias = _parameter_places(SHAPE, index)
        weights += (tl.load(model + at_weight, is_weight, 0.0),)
        biases += (tl.load(model + at_bias, is_bias, 0.0),)
    return weights, biases


@triton.jit
def _zeros_like(blocks: tl.tuple) -> Any:
    zeros: tl.tuple = ()
    for index in tl.static_range(len(blocks)):
        zeros += (tl.zeros_like(blocks[index]),)
    return zeros


@triton.jit
def _trace(x: tl.tensor, weights: tl.tuple, biases: tl.tuple, SHAPE: tl.constexpr) -> Any:
    """Give the rows and then every layer's outputs, and the slope of every layer's activation."""
    hidden: tl.tuple = (x,)
    slopes: tl.tuple = ()
    for index in tl.static_range(len(weights)):
        linear = _product(hidden[index], weights[index]) + biases[index]
        value, slope = _activate(linear, SHAPE.activations[index], SHAPE.constants[index])
        hidden += (value,)
        slopes += (slope,)
    return hidden, slopes


@triton.jit
def _add_gradients(
    in_weights: tl.tuple,
    in_biases: tl.tuple,
    gradient: tl.tensor,
    hidden: tl.tuple,
    slopes: tl.tuple,
    weights: tl.tuple,
) -> Any:
    """Backpropagate one block of rows, and add it to the gradients so far."""
    new_weights: tl.tuple = ()
    new_biases: tl.tuple = ()
    for index in tl.static_range(len(weights) - 1, -1, -1):
        gradient = gradient * slopes[index]
        new_weights = (in_weights[index] + _product(tl.trans(hidden[index]), gradient),) + new_weights
        new_biases = (in_biases[index] + tl.sum(gradient, 0, keep_dims=True),) + new_biases
        if index > 0:
            gradient = _product(gradient, tl.trans(weights[index]))
    return new_weights, new_biases


@triton.jit
def _product(left: tl.tensor, right: tl.tensor) -> Any:
    """Multiply matrices. Three TF32 products on the tensor cores have the accuracy of one in float32."""
    if left.shape[1] == 1:
        result = left * right
    elif right.shape[1] == 1:
        result = tl.sum(left * tl.trans(right), 1, keep_dims=True)
    elif left.shape[0] == 1:
        result = tl.sum(tl.trans(left) * right, 0, keep_dims=True)
    else:
        result = tl.dot(left, right, input_precision="tf32x3")
    return result


@triton.jit
def _activate(a: tl.tensor, NAME: tl.constexpr, constant: tl.constexpr) -> Any:
    """Give an activation's values and slopes. As in torch, NaN stays NaN."""
    if NAME == "identity":
        value, slope = a, tl.full(a.shape, 1.0, a.dtype)
    elif NAME == "relu":
        value, slope = tl.where(a < 0, 0.0, a), tl.where(a > 0, 1.0, 0.0)
    elif NAME == "leaky_relu":
        slope = tl.where(a > 0, 1.0, constant)
        value = slope * a
    elif NAME == "elu":
        curve = tl.exp(tl.minimum(a, 0.0)) * constant
        value, slope = tl.where(a <= 0, curve - constant, a), tl.where(a <= 0, curve, 1.0)
    elif NAME == "sigmoid":
        value = tl.sigmoid(a)
        slope = value * (1 - value)
    elif NAME == "tanh":
        value = 2 * tl.sigmoid(2 * a) - 1
        slope = 1 - value * value
    elif NAME == "silu":
        gate = tl.sigmoid(a)
        value, slope = a * gate, gate * (1 + a * (1 - gate))
    elif NAME == "gelu":
        gate = (1 + tl.erf(a * 2**-0.5)) / 2
        value, slope = a * gate, gate + a * tl.exp(-a * a / 2) * 0.3989422804014327  # the normal density
    else:
        tl.static_assert(NAME == "softplus")
        value = tl.where(a < 0, 0.0, a) + tl.log(1 + tl.exp(-tl.abs(a) * constant)) / constant
        slope = tl.sigmoid(a * constant)
    return value, slope
