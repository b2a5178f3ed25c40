"""A module as a function of θ, its trainable parameters in one vector."""

import copy
from collections.abc import Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchperf.errors import InputError

ModuleT = TypeVar("ModuleT", bound=nn.Module)


def trainable(module: nn.Module) -> list[nn.Parameter]:
    if not isinstance(module, nn.Module):
        raise InputError(f"Expected a torch.nn.Module, not {type(module).__name__}.")
    return [parameter for parameter in module.parameters() if parameter.requires_grad]


def get_theta(module: nn.Module) -> Tensor:
    """(d,) a copy of the module's trainable parameters, flattened in `parameters()` order."""
    parameters = trainable(module)
    if not parameters:
        raise InputError(f"{type(module).__name__} has no trainable parameters, so there is no θ to learn.")
    return torch.cat([parameter.detach().reshape(-1) for parameter in parameters])


def with_theta(module: ModuleT, theta: Tensor) -> ModuleT:
    """A copy of the module, in eval mode, whose trainable parameters are `theta` (d,)."""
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
    """A private copy in eval mode, as the module would be deployed."""
    # deepcopy refuses tensors with a history, such as the weights that hook-based normalisations cache.
    memo: dict[int, Any] = {
        id(value): value.detach().clone()
        for part in module.modules()
        for value in vars(part).values()
        if isinstance(value, Tensor) and not value.is_leaf
    }
    return copy.deepcopy(module, memo).eval()


class Layout:
    """Where each trainable parameter of a module lies in θ."""

    def __init__(self, module: nn.Module) -> None:
        parameters = trainable(module)
        self.shapes = [parameter.shape for parameter in parameters]
        self.sizes = [parameter.numel() for parameter in parameters]
        self.position = {id(parameter): index for index, parameter in enumerate(parameters)}

    def split(self, thetas: Tensor) -> list[Tensor]:
        """(..., d) -> one (..., *shape) tensor per parameter."""
        pieces = thetas.split(self.sizes, dim=-1) if self.sizes else ()
        return [
            piece.reshape(thetas.shape[:-1] + shape) for piece, shape in zip(pieces, self.shapes, strict=True)
        ]


class Functional:
    """Calls a privately owned module at K values of θ: by `vmap`, or in a loop where `vmap` cannot go."""

    def __init__(self, module: nn.Module, layout: Layout) -> None:
        self._module, self._layout = module, layout
        # One name per place that holds a parameter: tied weights have several, a shared submodule one.
        self._slots = {
            f"{path}.{name}".lstrip("."): layout.position[id(parameter)]
            for path, part in module.named_modules()
            for name, parameter in part.named_parameters(recurse=False, remove_duplicate=False)
            if id(parameter) in layout.position
        }
        self._placed: dict[tuple[torch.dtype, torch.device], nn.Module] = {}
        self._vectorises = True

    def __call__(self, thetas: Tensor, z: Sequence[Tensor], *, own_x: bool = False) -> Tensor:
        """(K, d) -> (K, *output). With `own_x`, z[0] is (K, n, ...): each model has its own rows."""
        if self._vectorises and len(thetas) > 2:
            dimensions = (0, 0 if own_x else None, *[None] * (len(z) - 1))
            try:
                return torch.vmap(self.one, dimensions)(thetas, *z)
            except torch.OutOfMemoryError:
                raise
            except RuntimeError:
                # If the module itself is at fault, the loop raises its error, free of vmap's wording.
                self._vectorises = False
        return torch.stack(
            [self.one(theta, z[0][k] if own_x else z[0], *z[1:]) for k, theta in enumerate(thetas)]
        )

    def one(self, theta: Tensor, *z: Any) -> Tensor:
        place = (theta.dtype, theta.device)
        if place not in self._placed:
            self._placed[place] = snapshot(self._module).to(theta.device, theta.dtype)
        pieces = self._layout.split(theta)
        values = {name: pieces[index] for name, index in self._slots.items()}
        output = torch.func.functional_call(self._placed[place], values, z, tie_weights=False)
        if not isinstance(output, Tensor):
            raise InputError(
                f"{type(self._module).__name__} must return a tensor, but returned a {type(output).__name__}."
            )
        return output
