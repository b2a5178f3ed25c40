"""What only torch's private names can tell, on which the tuned path rests.

They are probed once. If one is missing, each answer is the one that leads to the general path.
"""

from functools import lru_cache
from typing import cast

import torch
from torch import nn

_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
_PRESENT = (
    hasattr(torch._C, "_are_functorch_transforms_active")
    and hasattr(torch.autograd.forward_ad, "_current_level")
    and all(hasattr(nn.Identity(), name) for name in (*_HOOKS, "_compiled_call_impl"))
    and all(hasattr(nn.modules.module, f"_global{hooks}") for hooks in _HOOKS)
)


def is_transformed() -> bool:
    """Tell whether `torch.func` or forward-mode autograd, which manual passes bypass, may be active."""
    if not _PRESENT:
        return True
    return torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0


def is_plain(module: nn.Module) -> bool:
    """Tell whether calling the module surely runs only its class's methods, global hooks aside."""
    if not _PRESENT or any(getattr(module, name) for name in (*_HOOKS, "_compiled_call_impl")):
        return False
    return _methods_of(cast(type, type(module))).isdisjoint(vars(module))


@lru_cache
def _methods_of(kind: type) -> set[str]:
    return {name for name in dir(kind) if callable(getattr(kind, name, None))}


def has_global_hooks() -> bool:
    return not _PRESENT or any(getattr(nn.modules.module, f"_global{hooks}") for hooks in _HOOKS)
