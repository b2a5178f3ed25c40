"""What a learner is told, in parts, as a log of deployments."""

from collections.abc import Sequence
from functools import partial
from itertools import groupby
from typing import NamedTuple

from torch import Tensor

from torchperf.core.samples import Sample, concatenate
from torchperf.evaluation import Predictor
from torchperf.responses.logs.log import Entry, Log


class Part(NamedTuple):
    """The rows of one `tell`."""

    theta: Tensor
    z: Sample
    deployment: int
    start: int  # the first of the steps that they cover
    end: int


class Feedback(NamedTuple):
    """What came before the learner's start, which the parts that it is told then continue."""

    predictor: Predictor
    start: Tensor
    earlier: Sequence[Entry]  # any base, and then any that were logged
    cutoff: float
    shape: tuple[int, ...]

    def log(self, parts: Sequence[Part]) -> Log:
        """Give each deployment one entry. The latest part has its own, so that a sudden change shows."""
        runs = [run for run in (*deployments(parts[:-1]), parts[-1:]) if run]
        ends = [0, *(run[-1].end for run in runs)]
        told = [
            self.entry(run)._replace(steps=run[-1].end - end) for run, end in zip(runs, ends, strict=False)
        ]
        start = self.predictor.score(self.start) if self.earlier else None
        return Log([*self.earlier, *told], self.cutoff, self.shape, start)

    def entry(self, parts: Sequence[Part]) -> Entry:
        """Join parts that came under one model."""
        return Entry(partial(self.predictor.score, parts[0].theta), concatenate([part.z for part in parts]))


def deployments(parts: Sequence[Part]) -> list[Sequence[Part]]:
    """Group parts by their deployment."""
    return [list(run) for _, run in groupby(parts, lambda part: part.deployment)]
