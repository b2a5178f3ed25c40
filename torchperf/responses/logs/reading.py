"""Checking a user's log of (model, rows) entries, so that a fault is named by its entry."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import torch
from torch import Tensor, nn

from torchperf.core.samples import Sample, as_sample, cast, check_alike, concatenate, own_sample, take
from torchperf.errors import InputError
from torchperf.evaluation.checks.admission import check_table, in_order
from torchperf.evaluation.flat import trainable
from torchperf.evaluation.shapes import Shape, flat_rows, shape_of, taking_flat
from torchperf.responses.logs.changes import CHANGED, changes_of
from torchperf.responses.logs.log import Entry
from torchperf.responses.logs.models import entry_under, is_model
from torchperf.responses.logs.selection import labelled
from torchperf.responses.rows import distinct_labels, sign_of, spread_of
from torchperf.responses.stages.chain import is_best_response, stages_of

FEWEST_ROWS = 30  # that say anything of a model


def read_entries(log: Any, example: Sample | None = None, shape: Shape = ()) -> list[Entry]:
    """Make private copies of a log's models and rows, with the shapes, dtype and device of any `example`."""
    if not isinstance(log, Sequence) or not (log or example):
        raise InputError(
            "The log must be a list of (model, rows) entries, such as [(None, history), (model, rows)]."
        )
    entries: list[Entry] = []
    columns: dict[int, list[Any]] = {}
    for index, pair in enumerate(log):
        name = f"Entry {index} of the log"
        is_pair = isinstance(pair, tuple | list) and len(pair) == 2
        if not (is_pair and is_model(pair[0]) and isinstance(pair[1], tuple | list)):
            raise InputError(
                f"{name} must be (model, rows), where the rows are (x, y) and the model is a module, a "
                "function, anything with predict_proba, or None."
            )
        shape, rows = shape or shape_of(pair[1]), in_order(pair[1], columns, name)
        z = _checked_rows(
            as_sample(flat_rows(rows, shape, name), name), example[0] if example else _like(log, rows), name
        )
        check_alike(z, example := example or z, name)
        model = taking_flat(pair[0], shape)
        entries.append(
            Entry(None, z, name=name) if model is None else entry_under(model, z, name, example, rows[0])
        )
        _check_outcomes(entries[-1], example[1])
    runs = groupby(zip(log, entries, strict=True), lambda each: id(each[0][0]))
    return [_merged(*zip(*run, strict=True)) for _, run in runs]


def timed(entries: Sequence[Entry], rows_per_step: int) -> list[Entry]:
    """Time the entries as if rows came at a steady rate."""
    return [entry._replace(steps=len(entry.z[0]) / rows_per_step) for entry in entries]


def without_private_information(entries: Sequence[Entry], response: nn.Module) -> list[Entry]:
    """Take scores to be random only where that cannot be the work of a model that knew more than x holds.

    Such a model's errors of imitation go with the outcome. Whoever names an `Outcome` vouches for the scores.
    """

    def checked(entry: Entry) -> Entry:
        own = entry.labelled()
        errors, y = own.scores() - own.scores(own.z), own.z[1].reshape(len(own.z[1]), -1)[:, 0].to(own.z[0])
        sign = sign_of(stages_of(response).wants)
        return entry._replace(is_random=bool(sign * errors @ (y - y.mean()) < 0))

    return [checked(each) if each.is_random and is_best_response(response) else each for each in entries]


def _merged(pairs: Sequence[Any], run: Sequence[Entry]) -> Entry:
    """Join the entries of one model. If their rows differ, its weights may well have differed too."""
    first, model = run[0], pairs[0][0]
    if len(run) > 1 and isinstance(model, nn.Module) and trainable(model):
        changes = changes_of(
            [each.z for each in run], distinct_labels(labelled(first.z)[1]), spread_of(first.z[0])
        )
        if changes.max() > CHANGED:
            raise InputError(
                f"{first.name} holds the same module as the next {len(run) - 1}, but their rows differ. If "
                "it was trained in between, its earlier weights are lost: log `copy.deepcopy(model)` each "
                "time. If it never changed, do that too, and the difference is taken for drift."
            )
    given = None if first.given is None else torch.cat([each.scores() for each in run])
    return first._replace(z=concatenate([each.z for each in run]), given=given)


def _like(log: Sequence[Any], rows: Any) -> Tensor:
    """Give a tensor of the working dtype and device: those of the first logged module, or else of x."""
    modules = (
        pair[0] for pair in log if isinstance(pair, tuple | list) and pair and isinstance(pair[0], nn.Module)
    )
    weights = (weight for module in modules for weight in module.parameters() if weight.is_floating_point())
    x = rows[0] if isinstance(rows, tuple | list) else None
    own = x if isinstance(x, Tensor) and x.is_floating_point() else torch.empty(0, device="cpu").float()
    return next(weights, own).detach()


def _checked_rows(z: Sample, like: Tensor, name: str) -> Sample:
    """Check an entry's rows, in which a NaN label is an unknown outcome."""
    check_table(z := (z[0].to(like), *cast(z[1:], like)), name)
    x, _, *rest = own_sample((z[0], z[1].nan_to_num(0, torch.inf, torch.inf), *z[2:]), like, name)
    if len(x) < FEWEST_ROWS:
        raise InputError(f"{name} has too few rows: {len(x)}, where a fit needs {FEWEST_ROWS}. Leave it out.")
    return x, z[1].detach().clone(), *rest


def _check_outcomes(entry: Entry, first: Tensor) -> None:
    """Against those of the `first` rows, which must show every label, unless labels may be counts."""
    y, name = entry.z[1], entry.name
    known, labels = labelled((y, y))[1], labelled((first, first))[1]
    if y is first and len(known) < FEWEST_ROWS:
        raise InputError(
            f"{name} has too few rows with an outcome: {len(known)}, where {FEWEST_ROWS} are needed."
        )
    if len(known) >= FEWEST_ROWS and len(known.unique()) == 1:
        raise InputError(f"{name} has only one class: every outcome is {float(known.flatten()[0]):g}.")
    new = set(known.unique().tolist()) - set(classes := distinct_labels(labels))
    if classes and new and (len(classes) == 2 or entry.outputs(take(entry.z, slice(1))).shape[1] > 1):
        raise InputError(f"{name} has the label {min(new):g}, but the first rows have only {classes}.")
