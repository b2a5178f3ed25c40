"""Checking that people can climb a model's score, and that training can differentiate their climb."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchperf.core.devices import is_out_of_memory, product_error
from torchperf.core.randomness import normal, stream
from torchperf.core.samples import Sample
from torchperf.errors import InputError
from torchperf.evaluation.checks.screening import named_parts
from torchperf.evaluation.predictor import Score
from torchperf.evaluation.scorer import Wiring, unfused
from torchperf.evaluation.tiling.footprint import graph_of

_FINE, _MEDIUM, _COARSE = 1e-3, 0.03, 0.3  # steps, in standard deviations
_TOLERANCE, _ROUGH_TOLERANCE = 0.1, 0.5  # of a typical slope


@torch.enable_grad()
def check_derivatives(replica: nn.Module, wiring: Wiring, z: Sample, movable: Tensor) -> None:
    """Refuse a loss whose score lacks a second derivative in x, or whose first is not its true slope.

    Args:
        replica: a private copy of the loss, as it would be deployed.
        movable: (features,) not zero at the columns that people may move.
    """
    x = z[0].detach()
    is_amount = (x != x.round()).any(0)  # a column of whole numbers may hold codes
    score = Score.of(replica, wiring).among(z)
    if not (fault := _fault_of(score, x, (movable > 0) & is_amount)):
        return
    faults = ((name, _fault_of(layer, own, 1.0)) for name, layer, own in _layers(replica, z))
    name, fault = next((each for each in faults if each[1]), ("The model", fault))
    raise InputError(f"{name} {fault}")


def _fault_of(function: Callable[[Tensor], Tensor], x: Tensor, columns: Tensor | float) -> str | None:
    """Say what is wrong with the derivatives of a function of x, and what to do about it."""
    try:
        with unfused(x.is_cuda):
            values = function(probe := x.clone().requires_grad_())
            weights = normal(values.shape, values, stream(0, "outputs"))
            slopes = _gradient(weights * values, probe)
            if any(node.name().endswith("::Error") for node in graph_of(slopes)):
                raise RuntimeError("a function in it is marked once_differentiable")
            _gradient(slopes, probe)
    except RuntimeError as error:
        if is_out_of_memory(error):
            raise
        return (
            f"has no second derivative, which training through people's response takes: {error}\n"
            "Write it with plain torch operations, or use a smooth layer such as Sigmoid or SiLU. "
            "A checkpoint needs use_reentrant=False."
        )
    if _are_true(slopes.detach(), lambda rows: weights * function(rows), x, columns):
        return None
    return (
        "has a gradient in x that disagrees with a finite difference, so people would move the wrong way. "
        "Look for `detach`, `no_grad` or a hand-written backward pass between x and the score."
    )


def _gradient(values: Tensor, x: Tensor) -> Tensor:
    if not values.requires_grad:
        return torch.zeros_like(x)
    return torch.autograd.grad(values.sum(), x, create_graph=True, materialize_grads=True)[0]


@torch.no_grad()
def _are_true(
    slopes: Tensor, function: Callable[[Tensor], Tensor], x: Tensor, columns: Tensor | float
) -> bool:
    """Check the gradients of most rows against a central difference, along a random direction.

    A function that jumps, as a quantised one does, only has to agree roughly, and over a long step.
    """

    def by_row(values: Tensor) -> Tensor:
        return (values.reshape(len(x), -1) if values.shape[:1] == x.shape[:1] else values.view(1, -1)).sum(1)

    direction = normal(x.shape, x, stream(0, "direction")) * x.std(0, correction=0) * columns
    direction = direction / x[0].numel() ** 0.5

    def difference(step: float) -> Tensor:
        return by_row(function(x + step * direction) - function(x - step * direction)) / (2 * step)

    def is_near(found: Tensor, other: Tensor, tolerance: float) -> bool:
        is_off = (found - other).abs() > tolerance * found.abs().nanmean() + rounding
        return bool(is_off.float().mean() <= 0.25)

    fine, rounding = difference(_FINE), 4 * product_error(x) * (1 + by_row(function(x).abs())) / _FINE
    expected = by_row(slopes * direction).sum_to_size(fine.shape)
    if is_near(fine, expected, _TOLERANCE):
        return True
    is_smooth = is_near(fine, difference(_MEDIUM), _TOLERANCE)
    return not is_smooth and is_near(difference(_COARSE), expected, _ROUGH_TOLERANCE)


def _layers(replica: nn.Module, z: Sample) -> Iterator[tuple[str, Callable[[Tensor], Tensor], Tensor]]:
    """Give each call of a submodule, inner ones first, as a name, a function of its first input, and that."""
    calls: list[tuple[str, nn.Module, tuple[Any, ...], dict[str, Any]]] = []

    def note(name: str, part: nn.Module, inputs: tuple[Any, ...], named: dict[str, Any], output: Any) -> None:
        if inputs and all(isinstance(own, Tensor) and own.is_floating_point() for own in (inputs[0], output)):
            calls.append((name, part, inputs, named))

    def call(part: nn.Module, rest: tuple[Any, ...], named: dict[str, Any], first: Tensor) -> Tensor:
        return part(first.clone(), *rest, **named)

    handles = [
        part.register_forward_hook(partial(note, name), with_kwargs=True)
        for name, part in named_parts(replica)
        if part is not replica
    ]
    replica(*(part.detach().clone() for part in z))
    for handle in handles:
        handle.remove()
    for name, part, (first, *rest), named in calls:
        yield name, partial(call, part, tuple(rest), named), first.detach()
