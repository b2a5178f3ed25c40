"""The general path: any module, called with other values in place of its parameters."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchperf.core.devices import is_out_of_memory
from torchperf.errors import InputError
from torchperf.evaluation.flat import Layout, snapshot

_Slot = tuple[Any, Any, int]  # a dict or a list that holds a parameter, its key there, and its position in θ


class Functional:
    """Call a privately owned module at K values of θ: by `vmap`, or in a loop where `vmap` cannot go.

    `vmap` is trusted once it has matched the loop on a few rows. That rules out data-dependent control flow,
    operations that it has no rule for, and code that asks whether a weight requires a gradient.
    """

    def __init__(self, module: nn.Module, layout: Layout) -> None:
        self._module, self._layout = module, layout
        self._placed: dict[tuple[torch.dtype, torch.device], tuple[nn.Module, list[_Slot]]] = {}
        self.may_vectorise = True
        self._vectorises: dict[tuple[torch.dtype, torch.device, bool], bool] = {}

    def __call__(self, thetas: Tensor, z: Sequence[Tensor], *, own_x: bool = False) -> Tensor:
        """Call the module at (K, d) models, giving (K, *output). With `own_x`, z[0] is (K, n, ...)."""
        call = self.careful
        if self.may_vectorise and self.vectorises(thetas, z, own_x):
            call = self.one
            try:
                if len(thetas) > 2:
                    return self.vectorised(thetas, z, own_x)
            except RuntimeError as error:  # if the module is at fault, the loop says so in its own words
                if is_out_of_memory(error):
                    raise
                self._vectorises[thetas.dtype, thetas.device, own_x] = False
        firsts = z[0].unbind() if own_x else [z[0]] * len(thetas)
        return torch.stack([call(theta, x, *z[1:]) for theta, x in zip(thetas.unbind(), firsts, strict=True)])

    def vectorised(self, thetas: Tensor, z: Sequence[Tensor], own_x: bool) -> Tensor:
        return torch.vmap(self.one, (0, 0 if own_x else None, *[None] * (len(z) - 1)))(thetas, *z)

    def vectorises(self, thetas: Tensor, z: Sequence[Tensor], own_x: bool) -> bool:
        key = (thetas.dtype, thetas.device, own_x)
        if key not in self._vectorises:
            self._vectorises[key] = self.vmap_agrees(thetas[:1], (z[0][0] if own_x else z[0], *z[1:]), own_x)
        return self._vectorises[key]

    def anything(self, theta: Tensor, *z: Any) -> Any:
        """Call the module with one θ in place of its parameters, and return its output of any type."""
        place = (theta.dtype, theta.device)
        if place not in self._placed:
            self._placed[place] = self._copy(theta)
        module, slots = self._placed[place]
        pieces, resting = self._layout.split(theta), [owner[name] for owner, name, _ in slots]
        try:  # what `functional_call` does, at a fifth of its cost
            for owner, name, index in slots:
                owner[name] = pieces[index]
            return module(*z)
        finally:
            for (owner, name, _), parameter in zip(slots, resting, strict=True):
                owner[name] = parameter

    def one(self, theta: Tensor, *z: Any) -> Tensor:
        if not isinstance(output := self.anything(theta, *z), Tensor):
            raise InputError(
                f"{type(self._module).__name__} must return a tensor, but returned a {type(output).__name__}."
            )
        return output

    def careful(self, theta: Tensor, *z: Tensor) -> Tensor:
        """Call the module at one θ as a training loop would: with autograd on, and on copies of the rows."""
        tracked = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in (theta, *z))
        with torch.inference_mode(False), torch.enable_grad():
            theta = theta if tracked and theta.requires_grad else theta.detach().clone().requires_grad_()
            output = self.one(theta, *((part if tracked else part.detach()).clone() for part in z))
        return output if tracked else output.detach()

    def vmap_agrees(self, theta: Tensor, z: Sequence[Tensor], own_x: bool) -> bool:
        """Check that `vmap` gives the loop's values and gradients for a (1, d) θ, and leaves the rows be."""
        with torch.inference_mode(False), torch.enable_grad(), warnings.catch_warnings():
            warnings.filterwarnings("error", "There is a performance drop")
            theta, rows = theta.detach().clone().requires_grad_(), [part[:4].detach().clone() for part in z]
            try:
                expected = self.careful(theta[0], *rows)
                found = self.vectorised(theta, [rows[0][None] if own_x else rows[0], *rows[1:]], own_x)[0]
                slopes = [torch.autograd.grad(values.sum(), theta)[0] for values in (found, expected)]
            except (RuntimeError, UserWarning) as error:
                if is_out_of_memory(error):
                    raise
                return False
        spared = not any(part._version or part.requires_grad for part in rows)
        return spared and agree(found, expected) and agree(*slopes)

    def _copy(self, like: Tensor) -> tuple[nn.Module, list[_Slot]]:
        with torch.inference_mode(False):
            module = snapshot(self._module).to(like.device, like.dtype)
        slots: list[_Slot] = []
        # One slot per place that holds a parameter: tied weights have several, a shared submodule one.
        for original, part in zip(self._module.modules(), module.modules(), strict=True):
            slots += self._slots(vars(original), vars(part))
            if isinstance(part, nn.Embedding | nn.EmbeddingBag):
                part.sparse = False  # θ has one dense gradient
            if isinstance(part, nn.RNNBase) and type(part).__module__.startswith("torch."):
                part.dropout, part.training = 0.0, True  # the same function, but cuDNN can differentiate it
        return self._prepare(module), slots

    def _slots(self, original: Any, copied: Any) -> Iterator[_Slot]:
        """Find the places that hold a trainable parameter in a dict or a list, and in nested ones."""
        for key in original if isinstance(original, dict) else range(len(original)):
            if id(item := original[key]) in self._layout.position:
                yield copied, key, self._layout.position[id(item)]
            elif type(item) in (dict, list) and item is not original:
                yield from self._slots(item, copied[key])

    def _prepare(self, module: nn.Module) -> nn.Module:
        """Let a subclass alter the private copy of the module before it is used."""
        return module


def agree(found: Tensor, expected: Tensor) -> bool:
    """Tell whether two results are equal up to rounding. Tensors that hold no values always are."""
    if found.shape != expected.shape:
        return False
    try:
        if not expected.is_floating_point():
            return bool((found == expected).all())
        tolerance = torch.finfo(expected.dtype).eps ** (0.4 if expected.is_cuda else 0.6)  # cuDNN's TF32
        gap = (found - expected).nan_to_num(0.0).abs()
        return bool((gap <= tolerance * (1e-2 + expected.nan_to_num(0.0).abs().max())).all())
    except RuntimeError:
        return True
