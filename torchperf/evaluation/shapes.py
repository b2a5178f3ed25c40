"""Rows whose x has a shape of its own, such as images. People respond to a flat x, so models get it back."""

import copy
import math
from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor, nn

from torchperf.errors import InputError
from torchperf.losses import Bounded

Shape = tuple[int, ...]
"""Of one row's x if it has several axes, and otherwise empty."""


def shape_of(z: Any) -> Shape:
    shape = tuple(getattr(z[0], "shape", ())) if isinstance(z, tuple | list) and z else ()
    return shape[1:] if len(shape) > 2 else ()


def flat_rows(z: Sequence[Any], shape: Shape, name: str) -> Any:
    if not (shape and isinstance(z, tuple | list) and z):
        return z
    if (found := tuple(getattr(z[0], "shape", ()))[1:]) not in (shape, (math.prod(shape),)):
        raise InputError(f"{name} has an x of shape {found} in each row, but earlier rows had {shape}.")
    return (z[0].reshape(len(z[0]), -1), *z[1:])


def shaped(x: Tensor, shape: Shape) -> Tensor:
    return x.reshape(len(x), *shape) if shape else x


def taking_flat(model: Any, shape: Shape) -> Any:
    """Wrap a loss, a model or a function so that it also takes a flat x. A module shares its weights."""
    if not (shape and callable(model)):
        return model
    if not isinstance(model, nn.Module):
        return partial(_Unflatten(shape).call, model)
    view = copy.copy(model)
    view._modules, view._forward_pre_hooks = dict(model._modules), OrderedDict(model._forward_pre_hooks)
    if isinstance(view, Bounded):
        view.loss = taking_flat(view.loss, shape)
        return view
    view.register_forward_pre_hook(_Unflatten(shape))
    if own_score := getattr(view, "deployed_score", None):
        vars(view)["deployed_score"] = partial(_Unflatten(shape).call, own_score)
    return view


@dataclass(frozen=True)
class _Unflatten:
    shape: Shape

    def __call__(self, _: nn.Module, inputs: tuple[Any, ...]) -> tuple[Any, ...]:
        return shaped(inputs[0], self.shape), *inputs[1:]

    def call(self, function: Callable[..., Any], x: Tensor, *rest: Any) -> Any:
        return function(shaped(x, self.shape), *rest)
