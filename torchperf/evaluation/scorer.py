"""Finding out what a loss's predictor makes of a row, by watching the loss call it."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from torchperf.core.samples import Sample
from torchperf.errors import InputError, TorchperfWarning, warn
from torchperf.evaluation.flat import snapshot, trainable
from torchperf.evaluation.functional import agree
from torchperf.losses import PredictionLoss, predictions, unwrap

_OWN_SCORE = "deployed_score"
_SAY_IT = (
    f"Give the loss a method {_OWN_SCORE}(self, x, *inputs) that returns the (n,) score that people see."
)
_RESHAPES = re.compile(
    r"(Unsafe)?(View|Reshape|Squeeze|Unsqueeze|Select|Slice|Expand|Alias|Clone|ToCopy|Mean)"
)


class Call(NamedTuple):
    inputs: tuple[Any, ...]
    output: Any


class Wiring(NamedTuple):
    """How a row becomes the predictor's outputs. By default that is `model(x)`.

    Otherwise rows are *joined*: the `features` of x, and then the numbers in every part after y.
    """

    features: int | None = None
    example: Sample = ()  # one row
    key: Any = None  # of the outputs, in the tuple or dict that the model returns
    is_softmax: bool = False

    @classmethod
    def of(cls, loss: nn.Module, z: Sample) -> "Wiring":
        """Find out how a loss calls its predictor, by watching it on a few checked rows."""
        inner, example = unwrap(loss), tuple(part[:1].detach().cpu().clone() for part in z)
        if has_own_score(loss):
            return cls(z[0].shape[1], example)
        watched = snapshot(loss).to(z[0])
        with torch.enable_grad(), calls_of(find_model(watched)) as calls:
            watched(*(part.detach().clone() for part in z))
        if not calls:
            if len(z) > 2:
                raise InputError(f"{type(inner).__name__} never calls its model as a whole. {_SAY_IT}")
            return cls()
        (inputs, output), is_ours = calls[0], isinstance(inner, PredictionLoss)
        key = None if is_ours or isinstance(output, Tensor) else _key_of(output)
        outputs = predictions(output if key is None else output[key])
        if len(outputs) != len(z[0]):
            raise InputError(f"The model gives {len(outputs)} outputs for {len(z[0])} rows. {_SAY_IT}")
        is_softmax = last_operation(outputs) == "softmax"
        if not is_ours and outputs.shape[1] > 2 and z[1].max() <= 1 and z[1][0].numel() == 1:
            warn(
                f"The model's {outputs.shape[1]} outputs are read as classes. If they are not: {_SAY_IT}",
                TorchperfWarning,
            )
        takes_x = (
            len(inputs) == 1 and isinstance(inputs[0], Tensor) and agree(inputs[0].detach(), z[0].detach())
        )
        is_plain = takes_x and key is None and not is_softmax
        return cls() if is_plain else cls(z[0].shape[1], example, key, is_softmax)

    def context(self, rest: Sequence[Tensor], like: Tensor) -> Tensor | None:
        """Flatten the parts after y into (n, C) further columns, if the score may depend on them."""
        if self.features is None or not rest:
            return None
        return torch.cat([part.reshape(len(part), -1).to(like.dtype) for part in rest], 1)

    def check(self, z: Sample) -> None:
        largest = 2 / torch.finfo(z[0].dtype).eps
        if self.features is not None and any(p.abs().max() > largest for p in z[2:] if p.dtype == torch.long):
            raise InputError(
                f"Codes above {largest:,.0f} cannot be told apart in {z[0].dtype}. Number them from 0."
            )


class Scorer(nn.Module):
    """Map (n, columns) rows to the predictor's (n, outputs), twice differentiably. It may overwrite them."""

    def __init__(self, loss: nn.Module, wiring: Wiring) -> None:
        super().__init__()
        self.loss, self._wiring = loss, wiring
        model = None if has_own_score(loss) else find_model(loss)  # now, while its weights are its own
        self._path = next((path for path, part in loss.named_modules() if part is model), "")

    def forward(self, rows: Tensor) -> Tensor:
        with unfused(rows.is_cuda):
            output = self._output(rows)
        is_image = isinstance(output, Tensor) and output.ndim > 3
        return output.flatten(1) if is_image else predictions(output)

    def _output(self, rows: Tensor) -> Any:
        (features, example, key, is_softmax), inner = self._wiring, unwrap(self.loss)
        if features is None:
            return getattr(inner, _OWN_SCORE, self.loss.get_submodule(self._path))(rows.clone())
        x, *columns = rows.split([features, *(part.numel() for part in example[2:])], 1)
        x, rest = x.clone(), [_restored(own, part) for own, part in zip(columns, example[2:], strict=True)]
        if own_score := getattr(inner, _OWN_SCORE, None):
            return own_score(x, *rest)
        label = example[1].to(rows.device, rows.dtype if example[1].is_floating_point() else None)
        with calls_of(self.loss.get_submodule(self._path)) as calls:
            inner(x, label.expand(len(x), *label.shape[1:]), *rest)
        output = calls[0].output if key is None else calls[0].output[key]
        return predictions(output).clamp_min(torch.finfo(rows.dtype).tiny).log() if is_softmax else output


def has_own_score(loss: nn.Module) -> bool:
    return hasattr(unwrap(loss), _OWN_SCORE)


def find_model(loss: nn.Module) -> nn.Module:
    """Find the predictor of a loss: its `model`, or else its only submodule with trainable parameters."""
    inner = unwrap(loss)
    children = dict(inner.named_children())
    if "model" in children:
        return children["model"]
    candidates = [child for child in children.values() if trainable(child)]
    if len(candidates) != 1:
        raise InputError(
            f"Agents respond to a predictor, but {type(inner).__name__} has {len(candidates)} submodules "
            f"with trainable parameters. Store the one that maps x to a score as `self.model`. Or: {_SAY_IT}"
        )
    return candidates[0]


@contextmanager
def calls_of(module: nn.Module) -> Iterator[list[Call]]:
    calls: list[Call] = []

    def note(_: nn.Module, inputs: tuple[Any, ...], named: dict[str, Any], output: Any) -> None:
        calls.append(Call((*inputs, *named.values()), output))

    with module.register_forward_hook(note, with_kwargs=True):
        yield calls


def last_operation(output: Tensor) -> str:
    """Name in lower case the last autograd operation, past any that only pick or rearrange values."""
    node = output.grad_fn
    while node is not None and _RESHAPES.match(node.name()):
        node = node.next_functions[0][0]
    return "" if node is None else node.name().partition("Backward")[0].lower()


def _key_of(output: Any) -> Any:
    """Find the key of the score among a model's results: "logits", or the one tensor that can be it."""
    if isinstance(output, Mapping) and "logits" in output:
        return "logits"
    if not isinstance(output, Mapping | tuple | list):
        return None
    items = output.items() if isinstance(output, Mapping) else enumerate(output)
    tensors = {key: v for key, v in items if isinstance(v, Tensor) and v.requires_grad and 1 <= v.ndim <= 3}
    narrow = [key for key, value in tensors.items() if value.ndim == 1 or value.shape[-1] <= 2]
    if len(keys := narrow or list(tensors)) != 1:
        raise InputError(f"The model returns {len(keys)} things that could be its score. {_SAY_IT}")
    return keys[0]


def _restored(columns: Tensor, example: Tensor) -> Tensor:
    values = columns.detach().reshape(len(columns), *example.shape[1:])
    return values if example.is_floating_point() else values.round().to(example.dtype)


@contextmanager
def unfused(on_cuda: bool) -> Iterator[None]:
    """Switch off fused attention and cuDNN for a while, since people's search cannot use them.

    Fused attention and cuDNN's RNN have no second derivative. cuDNN's convolutions round to TF32 by default,
    which is too coarse for anyone to come to rest.
    """
    enabled = torch.backends.cudnn.enabled
    try:
        torch.backends.cudnn.enabled = enabled and not on_cuda
        with sdpa_kernel(SDPBackend.MATH):
            yield
    finally:
        torch.backends.cudnn.enabled = enabled
