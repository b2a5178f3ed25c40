"""The checks on a user's loss and rows, shared by `fit`, learners, environments and `PerformativeLoss`."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchperf.core.samples import Sample, check_alike, own_sample, take
from torchperf.errors import InputError, TorchperfWarning, warn
from torchperf.evaluation.checks.screening import trying
from torchperf.evaluation.dpr import DPR
from torchperf.evaluation.flat import with_theta
from torchperf.evaluation.predictor import FEW_ROWS, Predictor
from torchperf.evaluation.scorer import calls_of, last_operation
from torchperf.losses import PredictionLoss, predictions, unwrap, wants_logits

_RAW = 30.0  # a column whose typical value is larger has not been standardised
_NORMALISERS = (nn.BatchNorm1d, nn.LayerNorm, nn.Embedding, nn.EmbeddingBag)
_TRIED_ROWS = 256


def admit(
    dpr: DPR,
    theta: Tensor,
    z: Sequence[Any],
    name: str = "The sample",
    *,
    like: Sample | None = None,
    loss_range: tuple[float, float] = (-math.inf, math.inf),
) -> Sample:
    """Validate the rows and return a private copy. If no earlier rows are given, check the model too."""
    sample = as_numbers(dpr.loss, own_sample(z, theta, name), theta)
    if like is not None:
        check_alike(sample, like, name)
    dpr.check_losses(theta, sample, loss_range)
    if like is None and wants_logits(dpr.loss):
        _warn_of_probabilities(with_theta(dpr.loss, theta).to(theta), take(sample, slice(FEW_ROWS)))
    return sample


def in_order(z: Sequence[Any], columns: dict[int, list[Any]], name: str) -> Sequence[Any]:
    """Reorder each data frame's columns by name to match the first one's, which `columns` records."""
    if not isinstance(z, tuple | list):
        return z
    parts = list(z)
    for index, part in enumerate(parts):
        if hasattr(part, "columns") and (names := list(part.columns)) != (
            first := columns.setdefault(index, names)
        ):
            if set(names) != set(first):
                raise InputError(f"{name} has the columns {names}, but earlier rows had {first}.")
            parts[index] = part[first]
    return parts


def as_numbers(loss: nn.Module, z: Sample, like: Tensor) -> Sample:
    """Cast an integer x to floating point if the model has a `Linear` layer and no embedding."""
    if z[0].is_floating_point() or not isinstance(unwrap(loss), PredictionLoss):
        return z
    kinds = {type(part) for part in loss.modules()}
    takes_numbers = nn.Linear in kinds and not kinds & {nn.Embedding, nn.EmbeddingBag}
    return (z[0].to(like), *z[1:]) if takes_numbers else z


def predictor_for(loss: nn.Module, theta: Tensor, z: Sample, name: str) -> Predictor:
    """Build the predictor that people respond to, after trying its score and gradient on checked rows."""
    check_table(z, name)
    with trying("The score that people see cannot be worked out, or has no gradient in x"):
        predictor, (x, _, *rest) = Predictor(loss, z), take(z, slice(_TRIED_ROWS))
        predictor.wiring.check(z)
        with torch.no_grad():
            values, gradients = predictor.score(theta, rest).with_gradient(x)
    if not (finite := values.isfinite() & gradients.isfinite().all(1)).all():
        problem = f"The score or its gradient in x is NaN or infinite on row {int((~finite).nonzero()[0])}"
        if not finite.any():
            raise InputError(f"{problem}, and on all others. Look for a square root or a logarithm of 0.")
        warn(f"{problem}. Such people are taken not to move.", TorchperfWarning)
    return predictor


def check_table(z: Sample, name: str) -> None:
    if len(z) < 2 or z[0].ndim != 2 or not z[0].is_floating_point():
        found = [f"{str(part.dtype).removeprefix('torch.')} {tuple(part.shape)}" for part in z]
        raise InputError(
            f"{name} must be (x, y), with x floating-point of shape (rows, features), not {', '.join(found)}."
        )


def warn_of_raw_columns(loss: nn.Module, theta: Tensor, z: Sample) -> None:
    """Warn of unstandardised columns: one step size cannot suit a column in the thousands and one near 1."""
    z = take(z, slice(_TRIED_ROWS))
    if z[0].ndim != 2 or not z[0].is_floating_point() or (sizes := z[0].abs().mean(0)).max() < _RAW:
        return
    met, watched = [], with_theta(loss, theta).to(theta)
    for part in (part for part in watched.modules() if part is not watched and list(part.parameters(False))):
        part.register_forward_pre_hook(lambda part, inputs: met.append((part, inputs)))
    watched(*(part.clone() for part in z))
    first = [inputs[0] for part, inputs in met[:1] if inputs and not isinstance(part, _NORMALISERS)]
    if first and isinstance(first[0], Tensor) and first[0].abs().mean(0).max() >= _RAW:
        warn(
            f"Column {int(sizes.argmax())} of x is about {float(sizes.max()):.3g} in size, which gradient "
            "search copes with badly. Standardise the columns, before the model or inside it.",
            TorchperfWarning,
        )


def _warn_of_probabilities(loss: nn.Module, z: Sample) -> None:
    inner = unwrap(loss)
    with torch.enable_grad(), calls_of(inner.get_submodule("model")) as calls:
        inner(*(part.clone() for part in z))
        ending = last_operation(predictions(calls[0].output)) if calls else ""
    if ending in ("sigmoid", "softmax"):
        warn(
            f"{type(inner).__name__} takes logits, but the model ends in a {ending}, so its probabilities "
            "are squashed twice and the loss is wrong. Remove that last step.",
            TorchperfWarning,
        )
