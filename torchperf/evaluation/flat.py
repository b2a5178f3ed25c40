"""A module as a function of θ, its trainable parameters in one vector."""

import copy
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchperf.core.devices import Device, placed
from torchperf.errors import InputError
from torchperf.evaluation.replica import replicate, wrapped_by

ModuleT = TypeVar("ModuleT", bound=nn.Module)


def trainable(module: nn.Module) -> list[nn.Parameter]:
    if not isinstance(module, nn.Module):
        raise InputError(f"Expected a torch.nn.Module, not {type(module).__name__}.")
    for name, parameter in module.named_parameters():
        if nn.parameter.is_lazy(parameter):
            raise InputError(
                f"The lazy parameter {name} has no shape yet. Call the module on some rows first."
            )
    return [parameter for parameter in module.parameters() if parameter.requires_grad]


def get_theta(module: nn.Module, *, device: Device = None) -> Tensor:
    """Flatten the trainable parameters of a `module`, in their order, into a (d,) copy θ on `device`."""
    with torch.no_grad():
        return live_theta(module, device=device)


def live_theta(module: nn.Module, *, device: Device = None) -> Tensor:
    """Flatten the trainable parameters into a (d,) θ whose gradients flow back to the module."""
    parameters = trainable(module)
    if not parameters:
        advice = " Give it a model with torchperf.losses.Criterion(model, criterion)." * hasattr(
            module, "reduction"
        )
        raise InputError(
            f"{type(module).__name__} has no trainable parameters, so there is no θ to learn.{advice}"
        )
    return placed(torch.cat([parameter.reshape(-1) for parameter in parameters]), device)


def with_theta(module: ModuleT, theta: Tensor) -> ModuleT:
    """Copy a `module`, in eval mode, and set its trainable parameters to the (d,) `theta`."""
    result = snapshot(module)
    parameters = trainable(result)
    sizes = [parameter.numel() for parameter in parameters]
    if theta.shape != (sum(sizes),):
        raise InputError(f"θ must have shape ({sum(sizes)},) for this module, not {tuple(theta.shape)}.")
    with torch.no_grad():
        for parameter, values in zip(parameters, theta.split(sizes), strict=True):
            parameter.copy_(values.view_as(parameter))
    return result


def snapshot(module: ModuleT) -> ModuleT:
    """Copy a module deeply and put the copy in eval mode, as it would be deployed."""
    # deepcopy refuses tensors with a history, such as the weights that hook-based normalisations cache.
    memo: dict[int, Any] = {
        id(value): value.detach().clone()
        for part in module.modules()
        for value in vars(part).values()
        if isinstance(value, Tensor) and not value.is_leaf
    }
    stand_ins = (w for w in module.parameters() if not w.is_leaf)  # for weights, while θ is being evaluated
    memo |= {id(weight): nn.Parameter(weight.detach().clone()) for weight in stand_ins}
    return copy.deepcopy(module, memo).eval()


def unwrapped(module: nn.Module) -> nn.Module:
    """Take a `snapshot` without the wrappers that would recompile for each shape, or call other ranks."""
    is_wrapped = any(wrapped_by(part) is not None for part in module.modules())
    return snapshot(replicate(module) if is_wrapped else module)


class Layout:
    """Record where each trainable parameter of a module lies in θ."""

    def __init__(self, module: nn.Module) -> None:
        self._module, parameters = module, trainable(module)
        self.shapes = [parameter.shape for parameter in parameters]
        self.sizes = [parameter.numel() for parameter in parameters]
        self.position = {id(parameter): index for index, parameter in enumerate(parameters)}

    def __reduce__(self) -> tuple[type, tuple[nn.Module]]:
        return Layout, (self._module,)  # a copy has parameters of its own, with other ids

    def split(self, thetas: Tensor) -> list[Tensor]:
        """Split (..., d) models into one (..., *shape) tensor per parameter."""
        if len(self.sizes) < 2:
            return [thetas.reshape(thetas.shape[:-1] + shape) for shape in self.shapes]
        pieces, leading = thetas.split_with_sizes(self.sizes, -1), thetas.shape[:-1]
        return [piece.reshape(leading + shape) for piece, shape in zip(pieces, self.shapes, strict=True)]
