"""What a learner is told, as an operator has it: in parts, with outcomes missing or late."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchperf.core.randomness import stream
from torchperf.core.samples import Sample, concatenate, subsample, take
from torchperf.evaluation import DPR
from torchperf.evaluation.checks.admission import predictor_for
from torchperf.evaluation.scorer import Narrowed
from torchperf.learners.response.history import completed, incumbent_of
from torchperf.losses import threshold
from torchperf.responses.batches import Batch, Selection
from torchperf.responses.model import ResponseModel
from torchperf.responses.rehearsal import rehearse

_LATEST = 32  # the batches that are used beside the history, which bounds the time that a deployment takes
_SCORED_ROWS = 2**16  # of a batch, from which it is read whose outcomes are known
_SURELY_CUT = 0.05  # of the score: no response ends a batch abruptly this close to the cutoff

Told = tuple[tuple[Any, Sample], ...]  # the history, and then the rows of each tell with their model
Times = tuple[tuple[int, int, int], ...]  # the deployment of each tell, and its first and last step


class Part(NamedTuple):
    """The rows of one `tell`."""

    theta: Tensor
    z: Sample
    deployment: int
    time: float  # the middle of the steps that they cover


class Feedback:
    """Turns the history and the parts that were told into the samples that a response is fitted to.

    Its rows are joined with the model's further inputs, and `dpr` takes them so.
    """

    @torch.no_grad()
    def __init__(
        self, dpr: DPR, start: Tensor, base: Sample, response: nn.Module, incumbent: nn.Module | Tensor | None
    ) -> None:
        predictor, features = predictor_for(dpr.loss, start, base, "The base sample"), base[0].shape[-1]
        joined = predictor.joined(base)
        history, self.guessed = completed(joined, predictor.score(start))
        self.dpr = dpr if joined is base else DPR(Narrowed(dpr.loss, features))
        self.model = ResponseModel(response, predictor, threshold(dpr.loss), history, features, start)
        rehearse(self.model, self.dpr, start)
        self.has_incumbent = incumbent is not None
        self._first = [
            Batch(incumbent_of(incumbent, predictor, start, joined), history, ((0.0, len(history[0])),))
        ]
        if self.has_incumbent:  # the history is then one more batch, and no rows show the population unmoved
            self._first.insert(0, Batch(None, take(history, slice(0)), ((0.0, 0),)))

    def parts(self, told: Told, times: Times, deployments: range) -> list[Part]:
        return [
            Part(theta, self.model.predictor.joined(z), number, (start + end) / 2)
            for (theta, z), (number, start, end) in zip(told[1:], times, strict=True)
            if number in deployments
        ]

    def samples(self, parts: Sequence[Part]) -> list[Batch]:
        holds = [list(own) for _, own in groupby(parts, lambda part: part.deployment)]
        batches = [self.batch(own) for own in holds[-_LATEST:]]
        cuts = [each.selection for each in batches if self._is_at_the_cutoff(each.selection)]
        return [*self._first, *(self._cut_alike(each, cuts[0]) if cuts else each for each in batches)]

    def batch(self, parts: Sequence[Part]) -> Batch:
        """Of parts that came under one model."""
        z, model = concatenate([part.z for part in parts]), self.model
        x, y = subsample(z[:2], _SCORED_ROWS, stream(0, "selection"))
        score = model.predictor.score(parts[0].theta)
        selection = Selection.of(score(x), y, (score(model.history[0]), model.history[1]), model.cutoff)
        return Batch(parts[0].theta, z, tuple((part.time, len(part.z[0])) for part in parts), selection)

    def _is_at_the_cutoff(self, selection: Selection) -> bool:
        return selection.is_abrupt and abs(selection.edge - self.model.cutoff) < _SURELY_CUT

    def _cut_alike(self, batch: Batch, cut: Selection) -> Batch:
        """Where one batch was surely cut, so was any other that has no rejected row, whatever its tail."""
        assert batch.theta is not None
        cut = cut._replace(edge=self.model.cutoff)
        scores = self.model.predictor.score(batch.theta)(batch.z[0])
        if batch.selection.follows_score or not cut.presence(scores).all():
            return batch
        share, sides = batch.selection.below, (cut.truncated == "above", cut.truncated == "below")
        return batch._replace(selection=cut._replace(below=share * sides[0], above=share * sides[1]))
