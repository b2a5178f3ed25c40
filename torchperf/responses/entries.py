"""Checking a user's log of (model, rows) entries, so that a fault is named by its entry."""

import inspect
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchperf.core.devices import send
from torchperf.core.samples import Sample, as_sample, cast, check_alike, concatenate, own_sample, take
from torchperf.errors import InputError
from torchperf.evaluation import Score
from torchperf.evaluation.checks.admission import check_table, in_order
from torchperf.evaluation.flat import uncompiled
from torchperf.evaluation.predictor import FEW_ROWS
from torchperf.evaluation.scorer import Wiring, has_own_score
from torchperf.evaluation.shapes import Shape, flat_rows, shape_of, taking_flat
from torchperf.losses import PredictionLoss, unwrap
from torchperf.responses.fitting.batches import Batch, labelled
from torchperf.responses.rows import distinct_labels

FEWEST_ROWS = 30  # that say anything of a model
_SLOPED_ROWS = 256  # on which a model is tried for a gradient
_CERTAIN = 1e-6  # a probability nearer than this to 0 or 1 is taken to be this far off


class Entry(NamedTuple):
    """The checked rows that came under one model."""

    holder: nn.Module | None  # a private loss, or a module that stands for one; None if no model was out
    wiring: Wiring
    z: Sample
    name: str
    has_gradient: bool = True  # whether the score has one in x


class _Holder(nn.Module):
    """Holds a model as a loss would. It is passed x, and the first `inputs` of the parts that follow y."""

    def __init__(self, model: Callable[..., Any], inputs: int) -> None:
        super().__init__()
        self.model, self._inputs = model, inputs
        if inputs or not isinstance(model, nn.Module):
            self.deployed_score = self._score

    def _score(self, x: Tensor, *rest: Tensor) -> Any:
        return self.model(x, *rest[: self._inputs])


def _as_black_box(model: Any) -> Callable[[Tensor], Tensor]:
    """Anything with `predict_proba`, or a function that may give an array, as a function of tensors."""

    def score(x: Tensor) -> Tensor:
        if not hasattr(model, "predict_proba"):
            return send(as_sample([model(x.detach())], "Its scores")[0].double(), x)
        (chances,) = as_sample([model.predict_proba(x.numpy(force=True))], "Its probabilities")
        return send(chances.double().reshape(len(x), -1)[:, -1].logit(_CERTAIN), x)

    return score


def check_response(response: Any) -> nn.Module:
    if not isinstance(response, nn.Module):
        raise InputError(f"The response must be a module with forward(x, y, score), not {response!r}.")
    return response


def read_entries(log: Any, example: Sample | None = None, shape: Shape = ()) -> list[Entry]:
    """Private copies of a log's models and rows, with the shapes, dtype and device of any `example`."""
    if not isinstance(log, Sequence) or not (log or example):
        raise InputError(
            "The log must be a list of (model, rows) entries, such as [(None, history), (model, rows)]."
        )
    entries: list[Entry] = []
    columns: dict[int, list[Any]] = {}
    for index, pair in enumerate(log):
        name = f"Entry {index} of the log"
        if not (isinstance(pair, tuple | list) and len(pair) == 2 and _is_model(pair[0])):
            raise InputError(
                f"{name} must be (model, rows), where the model is a module, a function, anything with "
                "predict_proba, or None."
            )
        shape = shape or shape_of(pair[1])
        z = as_sample(flat_rows(in_order(pair[1], columns, name), shape, name), name)
        z = _checked_rows(z, example[0] if example else _like(log, pair[1]), name)
        check_alike(z, example := example or z, name)
        _check_outcomes(z[1], example[1], name)
        if index and pair[0] is log[index - 1][0]:
            entries[-1] = entries[-1]._replace(z=concatenate([entries[-1].z, z]))
        else:
            entries.append(
                Entry(None, Wiring(), z, name)
                if pair[0] is None
                else _with_model(taking_flat(pair[0], shape), z, name)
            )
    return entries


def as_batches(entries: Sequence[Entry], rows_per_step: int) -> tuple[list[Batch], float]:
    """The entries, timed as if rows came at a steady rate, and the time at their end.

    Where no model was out, everyone is taken to have had the same score.
    """
    batches, elapsed = [], 0.0
    for holder, wiring, z, _, has_gradient in entries:
        score = Score.of(holder, wiring) if holder is not None else Score.of_function(_flat)
        steps = len(z[0]) / rows_per_step
        batches.append(Batch(score, z, ((elapsed + steps / 2, len(z[0])),), has_gradient=has_gradient))
        elapsed += steps
    return batches, elapsed


def _flat(x: Tensor) -> Tensor:
    return 0 * x[:, 0]


def _like(log: Sequence[Any], rows: Any) -> Tensor:
    """A tensor of the dtype and device to work in: those of the first logged module, or else of x."""
    modules = (
        pair[0] for pair in log if isinstance(pair, tuple | list) and pair and isinstance(pair[0], nn.Module)
    )
    weights = (weight for module in modules for weight in module.parameters() if weight.is_floating_point())
    x = rows[0] if isinstance(rows, tuple | list) else None
    own = x if isinstance(x, Tensor) and x.is_floating_point() else torch.empty(0, device="cpu").float()
    return next(weights, own).detach()


def _checked_rows(z: Sample, like: Tensor, name: str) -> Sample:
    """A NaN label is an outcome that is not known."""
    check_table(z := (z[0].to(like), *cast(z[1:], like)), name)
    x, _, *rest = own_sample((z[0], z[1].nan_to_num(0, torch.inf, torch.inf), *z[2:]), like, name)
    if len(x) < FEWEST_ROWS:
        raise InputError(f"{name} has too few rows: {len(x)}, where a fit needs {FEWEST_ROWS}. Leave it out.")
    return x, z[1].detach().clone(), *rest


def _check_outcomes(y: Tensor, first: Tensor, name: str) -> None:
    """Against those of the `first` rows, which must show every label."""
    known, labels = labelled((y, y))[1], labelled((first, first))[1]
    if y is first and len(known) < FEWEST_ROWS:
        raise InputError(
            f"{name} has too few rows with an outcome: {len(known)}, where {FEWEST_ROWS} are needed."
        )
    if len(known) >= FEWEST_ROWS and len(known.unique()) == 1:
        raise InputError(f"{name} has only one class: every outcome is {float(known.flatten()[0]):g}.")
    if (classes := distinct_labels(labels)) and (new := set(known.unique().tolist()) - set(classes)):
        raise InputError(f"{name} has the label {min(new):g}, but the first rows have only {classes}.")


def _with_model(model: Any, z: Sample, name: str) -> Entry:
    """A model that autograd cannot see through, such as a tree ensemble, is asked for its scores alone."""
    failures = (RuntimeError, TypeError, IndexError, ValueError, AttributeError)
    with suppress(*failures):
        holder, wiring, score = _scoring(model, z)
        few = take(z, slice(_SLOPED_ROWS))
        values, slopes = score.among(few).with_gradient(few[0])
        return Entry(holder, wiring, z, name, bool(slopes.any() or (values == values[0]).all()))
    try:
        holder, wiring, _ = _scoring(model if isinstance(model, nn.Module) else _as_black_box(model), z)
    except failures as error:
        raise InputError(f"{name} has a model that cannot score its rows: {error}") from error
    return Entry(holder, wiring, z, name, has_gradient=False)


def _scoring(model: Callable[..., Any], z: Sample) -> tuple[nn.Module, Wiring, Score]:
    few = take(z, slice(FEW_ROWS))
    few = (few[0], few[1].nan_to_num(), *few[2:])
    model = uncompiled(model).to(z[0]) if isinstance(model, nn.Module) else model
    inputs = next((count for count in range(len(z) - 1)[::-1] if _takes(model, 1 + count)), None)
    if isinstance(model, nn.Module) and (inputs is None or _is_loss(model)):
        holder, wiring = model, Wiring.of(model, few)
    else:
        holder = _Holder(model, inputs or 0).eval()
        wiring = Wiring.of(holder, few) if has_own_score(holder) else Wiring()
    score = Score.of(holder, wiring)
    with torch.no_grad():
        scores = score.among(z)(z[0])
    if scores.shape != z[0].shape[:1] or not scores.isfinite().all():
        raise InputError(f"it must give one finite score for each of the {len(z[0])} rows.")
    return holder, wiring, score


def _is_model(model: Any) -> bool:
    return model is None or callable(model) or hasattr(model, "predict_proba")


def _is_loss(module: nn.Module) -> bool:
    return isinstance(unwrap(module), PredictionLoss) or has_own_score(module)


def _takes(model: Callable[..., Any], arguments: int) -> bool:
    """Whether it can be called with so many. Where it has no signature, or `*args`, it takes x alone."""
    try:
        bound = inspect.signature(getattr(model, "forward", model)).bind(*range(arguments))
    except (TypeError, ValueError) as error:
        return isinstance(error, ValueError) and arguments == 1
    return len(bound.arguments) == arguments
