"""How people see a model that is being trained: as a replica of what would be deployed.

The live module's mode is never switched, and nobody's search ever calls it. A new replica is made for each
batch, so nothing in one can go stale.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchperf.core.randomness import seeded
from torchperf.core.samples import Sample
from torchperf.errors import InputError
from torchperf.evaluation.flat import snapshot
from torchperf.evaluation.functional import agree
from torchperf.evaluation.replica import FORWARD_HOOKS, replicate
from torchperf.evaluation.shapes import Shape, taking_flat
from torchperf.evaluation.tiling.footprint import graph_of

_FAILURES = (RuntimeError, TypeError, AttributeError, LookupError, ValueError)  # under a wrong recipe


@dataclass(frozen=True)
class Replicator:
    """A recipe for replicas of a live loss, which take a flat x."""

    shape: Shape
    hooks: frozenset[int] | None = None  # the ids of the forward hooks that are part of the model; None: all
    calls_eval: bool = True  # or else only sets the flags, which bypasses a module's own `train` method
    still_training: frozenset[str] = frozenset()  # the modules whose flags are left alone
    # The modules that draw random numbers in training. None if that is all that sets training apart, as it is
    # not where a layer uses the statistics of the batch.
    noisy: frozenset[str] | None = None

    @classmethod
    def for_loss(cls, loss: nn.Module, z: Sample, shape: Shape) -> "Replicator":
        """Find a recipe whose replicas give the values of `loss.eval()` on some rows, and a whole gradient.

        `eval()` itself will not always do: it may merge an adapter into a frozen weight, or turn on a cache.
        """
        _refuse_shards(loss)
        expected, hooks = _watched(loss, z, shape)
        for recipe in (cls(shape, hooks), cls(shape)):
            values, trained = _traced(recipe.as_it_is(loss), z)
            for candidate in recipe._ways_to_deploy(loss, z, trained):
                found, reached = _traced(candidate.deployed(loss), z)
                lost = _that_matter(trained - reached, recipe.as_it_is(loss), z, expected)
                if agree(found, expected) and not lost and reached:
                    return candidate._with_noise_found(loss, z, values)
        if any(weight.requires_grad for weight in loss.parameters()) and (lost or trained):
            raise InputError(
                f"In eval mode, no gradient reaches {', '.join(sorted(lost or trained))}. People respond to "
                "the model as it is deployed, so compute its output from the weights in both modes."
            )
        return recipe

    def as_it_is(self, loss: nn.Module) -> nn.Module:
        """Replicate the loss in the modes that it has."""
        return taking_flat(replicate(loss, self.hooks), self.shape)

    def deployed(self, loss: nn.Module) -> nn.Module:
        """Replicate the loss as it would be deployed."""
        replica = self.as_it_is(loss)
        if self.calls_eval:
            return replica.eval()
        for name, part in replica.named_modules():
            part.training &= name in self.still_training
        return replica

    def with_noise(self, loss: nn.Module) -> nn.Module:
        """Replicate the loss as it would be deployed, but for its dropout and other noise."""
        replica = self.deployed(loss)
        for name in self.noisy or ():
            replica.get_submodule(name).training = True
        return replica

    def _with_noise_found(self, loss: nn.Module, z: Sample, values: Tensor) -> "Replicator":
        """Record the `noisy` modules, unless they alone explain the `values` of the loss as it is."""

        def next_draw(*training: str) -> Tensor:
            with seeded(0, z[0].device), torch.enable_grad():  # without which a fused path may skip dropout
                with suppress(*_FAILURES):
                    replace(self, noisy=frozenset(training)).with_noise(loss)(*(part.clone() for part in z))
                return torch.rand(4, device=z[0].device)

        if agree(_traced(self.deployed(loss), z)[0], values):
            return self
        quiet = next_draw()
        names = (name for name, part in self.as_it_is(loss).named_modules() if part.training)
        found = replace(self, noisy=frozenset(name for name in names if not agree(next_draw(name), quiet)))
        return self if agree(_traced(found.with_noise(loss), z)[0], values) else found

    def _ways_to_deploy(self, loss: nn.Module, z: Sample, trained: set[str]) -> Iterator["Replicator"]:
        """Give `eval()`, then the flags alone, and then those but for modules whose weights it cuts off."""
        yield self
        yield (by_flags := replace(self, calls_eval=False))
        paths = [name.split(".") for name in trained - _traced(self.deployed(loss), z)[1]]
        owners = {".".join(path[:depth]) for path in paths for depth in range(len(path))}
        yield replace(by_flags, still_training=frozenset(owners))


def state_of(loss: nn.Module) -> tuple[Any, ...]:
    """Sum up what a recipe depends on: the modes, the hooks, and which weights are frozen."""
    modules = [(part.training, *part._forward_pre_hooks, *part._forward_hooks) for part in loss.modules()]
    return *modules, *(weight.requires_grad for weight in loss.parameters())


@torch.enable_grad()
def _traced(replica: nn.Module, z: Sample) -> tuple[Tensor, set[str]]:
    """Give a replica's values, under fixed random numbers, and the names of the weights behind them."""
    try:
        with seeded(0, z[0].device):
            values = replica(*(part.detach().clone() for part in z))
    except _FAILURES:
        return z[0].new_zeros(0), set()
    nodes = set(graph_of(values))
    return values.detach(), {name for name, weight in replica.named_parameters() if weight.grad_fn in nodes}


@torch.no_grad()
def _that_matter(names: set[str], replica: nn.Module, z: Sample, expected: Tensor) -> set[str]:
    """Keep the weights that a deployed model depends on. A head that only serves training is not one."""
    found = set()
    for name in names:
        (changed := snapshot(replica).train()).get_parameter(name).mul_(2).add_(0.1)
        if not agree(_traced(changed.eval(), z)[0], expected):
            found.add(name)
    return found


def _watched(loss: nn.Module, z: Sample, shape: Shape) -> tuple[Tensor, frozenset[int]]:
    """Give the deployed values, and the forward hooks that return a result or set a module's tensor."""
    replica, acting = replicate(loss).eval(), set()

    def watch(key: int, hook: Callable[..., Any], module: nn.Module, *arguments: Any) -> Any:
        before = dict(vars(module))
        result = hook(module, *arguments)
        tensors = (name for name, value in vars(module).items() if isinstance(value, Tensor))
        if result is not None or any(vars(module)[name] is not before.get(name) for name in tensors):
            acting.add(key)
        return result

    for hooks in (getattr(part, name) for part in replica.modules() for name in FORWARD_HOOKS):
        for key, hook in list(hooks.items()):
            hooks[key] = partial(watch, key, hook)
    return _traced(taking_flat(replica, shape), z)[0], frozenset(acting)


def _refuse_shards(loss: nn.Module) -> None:
    for name, part in loss.named_modules():
        if any(kind.__name__ in ("FSDPModule", "FullyShardedDataParallel") for kind in type(part).__mro__):
            raise InputError(
                f"The module at {name!r} is sharded by FSDP, but people's search needs the whole model on "
                "each device. Use DistributedDataParallel."
            )
