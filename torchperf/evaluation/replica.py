"""Throwaway copies of a module that is being trained, through which gradients reach the original."""

from collections import OrderedDict
from collections.abc import Container
from types import MethodType
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DataParallel, DistributedDataParallel

FORWARD_HOOKS = ("_forward_pre_hooks", "_forward_hooks")
_BACKWARD_HOOKS = ("_backward_pre_hooks", "_backward_hooks")


@torch.enable_grad()
def replicate(module: nn.Module, hooks: Container[int] | None = None) -> nn.Module:
    """Copy a module with its tensors, in a small share of the time that `copy.deepcopy` takes.

    Calling the replica changes no weight, buffer or cache of the original. Its weights are differentiable
    clones. It has no backward hooks, and none of the wrappers that compile or distribute a model.

    Args:
        hooks: the ids of the forward hooks to keep; by default all.
    """
    copies: dict[int, Any] = {}

    def copied(value: Any) -> Any:
        kind = type(value)
        if kind in (dict, OrderedDict):
            return kind({key: copied(item) for key, item in value.items()}) if value else kind()
        if kind in (list, tuple, set):
            return kind(map(copied, value))
        if kind is MethodType and isinstance(value.__self__, nn.Module):
            return MethodType(value.__func__, copied(value.__self__))
        if not isinstance(value, nn.Module | Tensor) or isinstance(value, torch.jit.ScriptModule):
            return value
        if id(value) not in copies:
            copies[id(value)] = _cloned(value) if isinstance(value, Tensor) else copied_module(value)
        return copies[id(value)]

    def copied_module(part: nn.Module) -> nn.Module:
        if (inner := wrapped_by(part)) is not None:
            return copied(inner)
        copies[id(part)] = replica = object.__new__(type(part))
        state = copied(vars(part))
        state.pop("_compiled_call_impl", None)
        for name in _BACKWARD_HOOKS:
            state[name].clear()
        for name in FORWARD_HOOKS:
            if hooks is not None and state[name]:
                state[name] = OrderedDict(item for item in state[name].items() if item[0] in hooks)
        vars(replica).update(state)
        return replica

    return copied(module)


def _cloned(tensor: Tensor) -> Tensor:
    if not isinstance(tensor, nn.Parameter):
        return tensor.clone()
    return tensor.clone() if tensor.requires_grad else nn.Parameter(tensor.clone(), requires_grad=False)


def wrapped_by(module: nn.Module) -> nn.Module | None:
    """Give the module inside, if this one only distributes or compiles it."""
    if isinstance(module, DistributedDataParallel | DataParallel):
        return module.module
    return module._modules["_orig_mod"] if type(module).__name__ == "OptimizedModule" else None
