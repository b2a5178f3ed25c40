"""Deciding whether the Triton kernel takes a job: by a trial against torch, once for each shape."""

import statistics
import time
from collections.abc import Callable, Sequence
from functools import cache
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from torchperf.core.devices import is_out_of_memory
from torchperf.core.randomness import normal, stream
from torchperf.evaluation.kernel.internals import is_transformed
from torchperf.evaluation.kernel.layers import Layer, layers_of, parameters_of, run_layers

if TYPE_CHECKING:
    from torchperf.evaluation.kernel.fused import FusedStack

_FEWEST_CELLS = 2**18  # model-row pairs. Fewer would never repay the seconds of compiling
_TOLERANCES = (1e-5, 1e-3)  # in outputs and gradients. Rounding may put a ReLU on the other side of its kink


class KernelChoice(NamedTuple):
    """What a trial found."""

    is_used: bool
    reason: str


verdicts: dict[tuple[Any, ...], KernelChoice] = {}
"""By architecture, device, the rough numbers of models and rows, and whether gradients are taken."""


def kernel_for(layers: Sequence[Layer], x: Tensor) -> "FusedStack | None":
    """Give the kernel for K models on the rows x, if it agrees with torch and is faster."""
    models, tracked = len(layers[0].weight), torch.is_grad_enabled()
    if not (_has_triton(x.device) and x.ndim == 2 and models * len(x) >= _FEWEST_CELLS and len(layers) > 1):
        return None
    if x.dtype != torch.float32 or (tracked and x.requires_grad) or not _modes_allow_kernel(x):
        return None
    from torchperf.evaluation.kernel.fused import FusedStack

    formulas = [activation.formula if activation else ("identity", 0.0) for _, _, activation in layers]
    widths = (x.shape[1], *(layer.weight.shape[1] for layer in layers))
    kernel = FusedStack(widths, tuple(filter(None, formulas)))
    if None in formulas or not kernel.is_small:
        return None
    tracked &= any(parameter.requires_grad for parameter in parameters_of(layers))
    key = (kernel, x.device, models.bit_length(), len(x).bit_length(), tracked)
    if key not in verdicts:
        with torch.inference_mode(False), torch.set_grad_enabled(tracked):
            verdicts[key] = _trial(kernel, layers, x)
    return kernel if verdicts[key].is_used else None


def joined(parameters: Sequence[Tensor]) -> Tensor:
    """Lay K values of each weight and bias end to end, as the (K, d) models that the kernel takes."""
    return torch.cat([parameter.flatten(1) for parameter in parameters], 1)


def parted(models: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
    """Undo `joined`, for any number of models."""
    pieces = models.split([parameter[0].numel() for parameter in like], 1)
    return [piece.unflatten(1, parameter.shape[1:]) for piece, parameter in zip(pieces, like, strict=True)]


@cache
def _has_triton(device: torch.device) -> bool:
    return device.type == "cuda" and find_spec("triton") is not None


def _modes_allow_kernel(x: Tensor) -> bool:
    """Rule out the kernel under autocast, transforms, compilation and, as timing picks it, determinism."""
    is_special = torch.is_autocast_enabled(x.device.type) or torch.are_deterministic_algorithms_enabled()
    return not (is_special or is_transformed() or torch.compiler.is_compiling())


def _trial(kernel: "FusedStack", layers: Sequence[Layer], rows: Tensor) -> KernelChoice:
    """Compare with torch in float64 on two models, and time both on all. Under autograd, in both passes.

    The numbers are random, since the caller's could hide an error behind zeros.
    """
    like = parameters_of(layers)
    generator, tracked = stream(0, "trial"), torch.is_grad_enabled()
    models = normal(joined(like).shape, rows, generator) * max(kernel.widths) ** -0.5
    x, weights = normal(rows.shape, rows, generator), normal((len(rows),), rows, generator).abs()

    def by_torch(models: Tensor, x: Tensor) -> list[Tensor]:
        own = parted(models := models.detach().requires_grad_(tracked), like)
        found = run_layers(layers_of([layer.activation for layer in layers], own), x.T)
        upstream = weights.to(x).expand_as(found)
        return [found.detach(), *torch.autograd.grad(found, models, upstream)] if tracked else [found]

    def by_kernel() -> list[Tensor]:
        found = kernel.outputs(models, x)
        return [found, kernel.gradients(models, x, weights.expand_as(found))] if tracked else [found]

    try:
        results = by_kernel()
    except Exception as error:  # Triton has no one class for a missing compiler or an old chip
        if is_out_of_memory(error):
            raise
        return KernelChoice(False, f"it does not run: {error!r}")
    ends = slice(None, None, max(1, len(models) - 1))
    expected = by_torch(models[ends].double(), x.double())
    for found, right, tolerance in zip(results, expected, _TOLERANCES, strict=False):
        if not (gap := float((found[ends] - right).norm() / right.norm())) <= tolerance:
            return KernelChoice(False, f"its relative error is {gap:.1e}")
    ours, theirs = _seconds(by_kernel), _seconds(lambda: by_torch(models, x))
    return KernelChoice(ours < theirs, f"it takes {1000 * ours:.2f} ms, and torch {1000 * theirs:.2f}")


def _seconds(call: Callable[[], list[Tensor]]) -> float:
    """Give the median time of a few calls. Reading a number of the result waits for the device."""
    times = []
    for _ in range(5):
        started = time.perf_counter()
        call()[-1][0].sum().item()
        times.append(time.perf_counter() - started)
    return statistics.median(times)
