"""Labels that are not known yet, and labels that come late."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchperf.core.devices import send
from torchperf.core.samples import Sample, as_sample, cast, concatenate, take
from torchperf.errors import InputError
from torchperf.responses.logs.selection import is_known

Check = Callable[[Sequence[Tensor]], Sample]


def accept_partial(z: Sequence[Tensor], check: Check, example: Tensor | None, name: str) -> Sample:
    """Check rows as if each NaN label were the `example`, or else the first that is known."""
    if len(sample := as_sample(z, name)) < 2:
        return check(sample)
    x, y, *rest = sample
    if (known := is_known(y)).all():
        return check(sample)
    if example is None and not known.any():
        raise InputError(f"{name} has no row with an outcome.")
    example = y.cpu()[known.cpu()][:1] if example is None else example
    filler = send(example.flatten()[:1].to(y.dtype), y)
    x, filled, *rest = check((x, y.where(~y.isnan(), filler), *rest))
    return x, filled.where(~send(y, filled).isnan(), math.nan), *rest


def relabelled(parts: Sequence[Sample], rows: Tensor, y: Tensor, check: Check) -> list[Sample]:
    """Put the labels y at these `rows`, which are numbered through all the parts."""
    total = sum(len(z[0]) for z in parts)
    rows, y = as_sample((rows, y), "The outcomes")
    if not (rows.ndim == 1 and rows.dtype in (torch.int32, torch.int64)):
        raise InputError("rows must be a tensor of whole numbers: each row's place among all that were told.")
    rows = rows.cpu().long()
    if rows.min() < 0 or rows.max() >= total or len(rows.unique()) < len(rows):
        raise InputError(f"rows must be distinct, and lie among the {total} that have been told, from 0.")
    result, start = [], 0
    for x, labels, *rest in parts:
        own = ((start <= rows) & (rows < start + len(x))).nonzero()[:, 0]
        if len(own):
            some = take((x, labels, *rest), places := rows[own] - start)
            new = check((some[0], *cast(take((y,), own), x), *some[2:]))[1]
            labels = labels.index_copy(0, send(places, x), new.to(labels))
        result.append((x, labels, *rest))
        start += len(x)
    return result


def parted(parts: Sequence[Sample], rows: Tensor) -> tuple[Sample, list[Sample]]:
    """These rows, which are numbered through all the parts, and each part without them."""
    is_new = torch.zeros(sum(len(z[0]) for z in parts), dtype=torch.bool, device="cpu")
    is_new[torch.as_tensor(rows).cpu().long()] = True
    masks = list(zip(parts, is_new.split([len(z[0]) for z in parts]), strict=True))
    new, others = ([take(z, (own == side).nonzero()[:, 0]) for z, own in masks] for side in (True, False))
    return concatenate(new), others
