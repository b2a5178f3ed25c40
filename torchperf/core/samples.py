"""Samples: tuples of tensors that share their first dimension."""

from collections.abc import Sequence
from itertools import accumulate, groupby, pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchperf.core.devices import send
from torchperf.errors import InputError

Sample = tuple[Tensor, ...]


def as_sample(z: Sequence[Any] | Tensor, name: str = "The sample") -> Sample:
    """Check the structure of `z` without reading its values. A lone tensor is a sample of one part.

    Arrays and data frames become tensors.
    """
    parts = (z,) if hasattr(z, "__array__") else z
    if not isinstance(parts, tuple | list) or not parts:
        raise InputError(f"{name} must be a tuple of tensors such as (x, y), not {type(z).__name__}.")
    parts = [_as_tensor(part, f"{name} holds, as part {index},") for index, part in enumerate(parts)]
    for index, part in enumerate(parts):
        if part.ndim == 0:
            raise InputError(f"{name} holds a scalar as part {index}; every part needs one entry per row.")
    lengths = [len(part) for part in parts]
    if len(set(lengths)) > 1:
        raise InputError(f"{name} has parts with different numbers of rows: {lengths}.")
    if lengths[0] == 0:
        raise InputError(f"{name} is empty: it needs at least one row.")
    return tuple(parts)


def _as_tensor(part: Any, place: str) -> Tensor:
    if isinstance(part, Tensor):
        return part
    if not hasattr(part, "__array__"):
        raise InputError(f"{place} a {type(part).__name__}. Give a tensor, an array or a data frame.")
    values = np.asarray(part)
    try:
        if values.dtype.kind in "SUMmc":
            raise TypeError(f"its values are {values.dtype}")
        if values.dtype.kind == "O":  # a frame of mixed or nullable columns
            values = (
                part.to_numpy(float, na_value=np.nan) if hasattr(part, "to_numpy") else values.astype(float)
            )
    except (TypeError, ValueError) as error:
        raise InputError(f"{place} something other than real numbers ({error}). Encode it first.") from error
    return torch.from_numpy(np.array(values, np.int64 if values.dtype.kind in "iu" else None, order="C"))


def own_sample(z: Sequence[Tensor] | Tensor, like: Tensor, name: str = "The sample") -> Sample:
    """Copy `z` to the dtype and device of `like`, refusing a wrong structure, NaN and infinite values."""
    sample = tuple(part.detach().clone() for part in cast(as_sample(z, name), like))
    for index, part in enumerate(sample):
        broken = ~part.isfinite().reshape(len(part), -1).all(1)
        if broken.any():
            raise InputError(
                f"{name} has NaN or infinite values in part {index} (rows affected: {int(broken.sum())}, "
                f"the first is row {int(broken.nonzero()[0])}). Fill them in or drop those rows."
            )
    return sample


def check_alike(z: Sample, reference: Sample, name: str = "The sample") -> None:
    """Refuse `z` unless its rows are shaped like those of `reference`."""
    found, expected = ([tuple(part.shape[1:]) for part in sample] for sample in (z, reference))
    if found != expected:
        raise InputError(
            f"{name} has rows of shapes {found}, but earlier rows had {expected}. "
            "Is a column or a part missing?"
        )


def cast(z: Sample, like: Tensor) -> Sample:
    """Move `z` to the device of `like`, and its floating parts to that dtype."""
    return tuple(send(part, like) for part in z)


def concatenate(samples: Sequence[Sample]) -> Sample:
    if len(samples) == 1:
        return samples[0]
    return tuple(torch.cat(parts) for parts in zip(*samples, strict=True))


def take(z: Sample, rows: Tensor | slice) -> Sample:
    if isinstance(rows, Tensor) and rows.dtype == torch.long:  # several times faster than indexing
        rows = send(rows, z[0])
        return tuple(part.index_select(0, rows) for part in z)
    return tuple(part[rows] for part in z)


def first_row(z: Sample) -> Sample:
    """Copy the first row of `z`, so that it does not keep the other rows alive."""
    return tuple(part[:1].clone() for part in z)


def subsample(z: Sample, n: int, generator: torch.Generator) -> Sample:
    """Draw at most `n` rows of `z` without replacement, in a time that does not grow with its length."""
    if (length := len(z[0])) <= n:
        return z
    if length <= max(16 * n, 2**16) or n == 0:
        return take(z, torch.randperm(length if n else 0, generator=generator, device=generator.device)[:n])
    edges = torch.arange(n + 1, device=generator.device) * length // n  # one row from each of n stretches
    draws = torch.randint(2**62, (n,), generator=generator, device=generator.device)
    return take(z, edges[:-1] + draws % edges.diff())


def resample(z: Sample, n: int, generator: torch.Generator) -> Sample:
    """Draw exactly `n` rows of `z`, with replacement."""
    return take(z, torch.randint(len(z[0]), (n,), generator=generator, device=generator.device))


def shuffled(z: Sample, generator: torch.Generator) -> Sample:
    """Shuffle the rows, so that the first few are a fair sample even of a sorted file."""
    return take(z, torch.randperm(len(z[0]), generator=generator, device=generator.device))


def trimmed(samples: Sequence[Sample], rows: int) -> list[Sample]:
    """Cut the longest samples to one length, so that at most `rows` are left in all, or else one each."""
    lengths = sorted(len(z[0]) for z in samples)
    for index, length in enumerate(lengths):
        most = max(1, rows // (len(lengths) - index))
        if length > most:
            return [z if len(z[0]) <= most else tuple(part[:most].clone() for part in z) for z in samples]
        rows -= length
    return list(samples)


def sums_by_sample(values: Tensor, sizes: Sequence[int], start: int = 0) -> Tensor:
    """Map (K, n) values to (K, S) sums, where samples of these sizes lie end to end and n begins at `start`.

    `index_add` would do, but on CUDA the order of its additions changes from run to run.
    """
    ends = [min(max(end - start, 0), values.shape[1]) for end in accumulate(sizes, initial=0)]
    runs = [(len(list(alike)), size) for size, alike in groupby(high - low for low, high in pairwise(ends))]
    pieces = values.split([count * size for count, size in runs], 1)
    return torch.cat([piece.unflatten(1, run).sum(2) for piece, run in zip(pieces, runs, strict=True)], 1)
