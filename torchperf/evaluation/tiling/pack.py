"""Samples laid out once for many evaluations."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from torch import Tensor

from torchperf.core.samples import Sample, as_sample, check_alike, concatenate
from torchperf.errors import InputError


class Segment(NamedTuple):
    """Neighbouring samples, end to end."""

    z: Sample
    sizes: list[int]  # the rows of each


class Pack:
    """Join short samples, so that they share tiles. A long one stays where it lies, uncopied."""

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
        self._segments = [Segment(concatenate(group), [len(z[0]) for z in group]) for group in groups]
        self._size = len(samples)

    def __len__(self) -> int:
        return self._size

    def __iter__(self) -> Iterator[Segment]:
        return iter(self._segments)
