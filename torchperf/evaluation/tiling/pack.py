"""Samples laid out once for many evaluations."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchperf.core.devices import send
from torchperf.core.samples import Sample, as_sample, check_alike, concatenate
from torchperf.errors import InputError


class Segment(NamedTuple):
    """Neighbouring samples, end to end."""

    z: Sample
    counts: Tensor  # (S,) rows
    owner: Tensor | None  # (n,) the sample of each row; None if there is only one


class Pack:
    """Short samples are joined, so that they share tiles; a long one stays where it lies, uncopied."""

    def __init__(self, samples: Sequence[Sample], *, short: int = 4096) -> None:
        if len(samples) == 0:
            raise InputError("DPR needs at least one sample.")
        if isinstance(samples, Tensor) or (isinstance(samples, tuple) and isinstance(samples[0], Tensor)):
            raise InputError("DPR takes a list of samples: write [z] or [(x, y)] for a single one.")
        groups: list[list[Sample]] = []
        for index, given in enumerate(samples):
            z = as_sample(given, f"Sample {index}")
            if groups and len(z[0]) <= short and len(groups[-1][-1][0]) <= short:
                check_alike(z, groups[-1][-1], f"Sample {index}")
                groups[-1].append(z)
            else:
                groups.append([z])
        self._segments, self._size = [_join(group) for group in groups], len(samples)

    def __len__(self) -> int:
        return self._size

    def __iter__(self) -> Iterator[Segment]:
        return iter(self._segments)


def _join(samples: list[Sample]) -> Segment:
    z = concatenate(samples)
    counts = torch.tensor([len(sample[0]) for sample in samples], device="cpu")
    if len(samples) == 1:
        return Segment(z, counts, None)
    return Segment(z, send(counts, z[0]), send(torch.repeat_interleave(counts), z[0]))
