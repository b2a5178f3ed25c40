"""What a learner is told, as an operator has it: in parts, with outcomes missing or late."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any, NamedTuple

from torch import Tensor

from torchperf.core.samples import Sample, concatenate
from torchperf.evaluation import Predictor
from torchperf.responses.entries import Entry, as_batches
from torchperf.responses.fitting.batches import Batch
from torchperf.responses.fitting.log import KEPT, Log

Told = tuple[tuple[Any, Sample], ...]  # the history, and then the rows of each tell with their model
Times = tuple[tuple[int, int, int], ...]  # the deployment of each tell, and its first and last step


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
    base: Sample
    incumbent: Tensor | None  # the model that the base had responded to
    logged: Sequence[Entry]
    cutoff: float
    rows_per_step: int
    shape: tuple[int, ...] = ()

    def log(self, parts: Sequence[Part]) -> Log:
        incumbent = None if self.incumbent is None else self.predictor.score(self.incumbent)
        holds = [list(own) for _, own in groupby(parts, lambda part: part.deployment)]
        logged, began = as_batches(self.logged, self.rows_per_step)
        told = [self.batch(own, began) for own in holds[-KEPT:]]
        batches = [Batch(incumbent, self.base, ((0.0, len(self.base[0])),)), *logged, *told]
        now = began + (parts[-1].end if parts else 0)
        start = self.predictor.score(self.start)
        return Log(batches, self.cutoff, now, start, len(logged) + len(holds), self.shape)

    def batch(self, parts: Sequence[Part], began: float = 0.0) -> Batch:
        """Of parts that came under one model, to a learner whose first step `began` at that time."""
        times = tuple((began + (part.start + part.end) / 2, len(part.z[0])) for part in parts)
        return Batch(self.predictor.score(parts[0].theta), concatenate([part.z for part in parts]), times)
