"""Modules that are no function of θ and one row, and how they are found out."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import torch
from torch import Tensor, nn

from torchperf.core.devices import is_out_of_memory
from torchperf.core.samples import Sample, take
from torchperf.errors import InputError, TorchperfWarning, warn
from torchperf.evaluation.flat import Layout, snapshot, trainable
from torchperf.evaluation.functional import Functional, agree
from torchperf.evaluation.tiling.footprint import graph_of

_BATCH_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm)
_DROPOUTS = (nn.Dropout, nn.Dropout1d, nn.Dropout2d, nn.Dropout3d, nn.AlphaDropout, nn.FeatureAlphaDropout)
_NO_RANDOMNESS = "A loss must be deterministic: pass any noise that it needs as a part of the sample."


def refuse_known_misfits(loss: nn.Module) -> None:
    for name, part in named_parts(loss):
        if isinstance(part, _BATCH_NORMS) and (part.running_mean is None or part.training):
            raise InputError(
                f"{name} normalises by the batch even in eval mode, so a row has no loss of its own. "
                "Give it running statistics, or use LayerNorm."
            )
        if isinstance(part, torch.jit.ScriptModule):
            raise InputError(
                f"{name} is TorchScript, whose weights cannot be replaced. Use the original module."
            )
        if isinstance(part, nn.Embedding | nn.EmbeddingBag) and part.max_norm is not None:
            raise InputError(
                f"{name} has max_norm, which rewrites its weights whenever it is called. "
                "Remove it, and bound the weights with the space."
            )
        if isinstance(part, _DROPOUTS) and part.training and part.p > 0:
            raise InputError(f"{name} stays in training mode after `eval()`. {_NO_RANDOMNESS}")


@torch.no_grad()
def check_behaviour(loss: nn.Module, theta: Tensor, z: Sample) -> None:
    """Try a loss on a few rows. Refuse it if it draws random numbers, and warn if rows affect each other."""
    generators = [torch.default_generator]
    if theta.is_cuda and torch.cuda.is_available():
        generators.append(torch.cuda.default_generators[theta.device.index])
    states = [generator.get_state() for generator in generators]

    def refuse_if_drawn(name: str, *_: object) -> None:
        if not all(agree(g.get_state(), state) for g, state in zip(generators, states, strict=True)):
            for generator, state in zip(generators, states, strict=True):
                generator.set_state(state)
            raise InputError(
                f"{name} draws random numbers in eval mode; `functional.dropout` does unless it is given "
                f"training=self.training. {_NO_RANDOMNESS}"
            )

    watched = snapshot(loss)
    for name, part in named_parts(watched):
        part.register_forward_hook(partial(refuse_if_drawn, name))
    call = Functional(watched, Layout(watched)).careful
    _refuse_escapes(loss, call, theta, take(z, slice(6)))
    whole = call(theta, *take(z, slice(6)))
    per_row = whole.shape == z[0][:6].shape[:1]
    if per_row and len(whole) > 3 and not agree(call(theta, *take(z, slice(1, 4))), whole[1:4]):
        warnings.warn(
            f"What {type(loss).__name__} gives for a row depends on the other rows, so results depend on "
            "how rows are batched. Is a mean taken over the batch, or is batch_first=True missing?",
            TorchperfWarning,
            stacklevel=2,
        )


def _refuse_escapes(loss: nn.Module, call: Callable[..., Tensor], theta: Tensor, z: Sample) -> None:
    """Refuse a loss that reaches a weight through a closure or an object, where θ cannot replace it."""
    with torch.inference_mode(False), torch.enable_grad():
        values = call(theta.detach().clone().requires_grad_(), *z)
    leaves = [
        node.variable for node in graph_of(values) if isinstance(getattr(node, "variable", 0), nn.Parameter)
    ]
    names = {id(weight): name for name, weight in loss.named_parameters()}
    pairs = [(weight, leaf) for leaf in leaves for weight in trainable(loss) if weight.shape == leaf.shape]
    problem = (
        "through a closure, a tuple or some other object, where θ cannot replace it. Reach it through `self`"
    )
    for weight, leaf in pairs:
        if agree(leaf.detach().to(weight), weight.detach()):
            raise InputError(f"{type(loss).__name__} uses its weight {names[id(weight)]} {problem}.")
    if pairs:
        warn(f"{type(loss).__name__} uses a trainable weight {problem}, or freeze it.", TorchperfWarning)


def named_parts(loss: nn.Module) -> Iterator[tuple[str, nn.Module]]:
    """Give each module in a loss, with the words by which a message names it."""
    for path, part in loss.named_modules():
        yield f"{type(part).__name__} at {path!r}" if path else type(part).__name__, part


@contextmanager
def trying(failure: str) -> Iterator[None]:
    """Turn what goes wrong inside a user's module into a refusal."""
    try:
        yield
    except (RuntimeError, TypeError, IndexError) as error:
        if is_out_of_memory(error):
            raise
        raise InputError(f"{failure}: {error}") from error
