"""Keeping the caller's autocast and inference mode out of the library's own arithmetic."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import wraps
from typing import ParamSpec, TypeVar

import torch

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def in_plain_modes(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Run a function outside autocast, with `no_grad` for inference mode, since responses need gradients."""

    @wraps(function)
    def plain(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        with ExitStack() as stack:
            for device in filter(torch.is_autocast_enabled, ("cpu", "cuda", "mps")):
                stack.enter_context(torch.autocast(device, enabled=False))
            if torch.is_inference_mode_enabled():
                stack.enter_context(torch.inference_mode(False))
                stack.enter_context(torch.no_grad())
            return function(*arguments, **options)

    return plain
