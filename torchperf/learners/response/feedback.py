"""What a learner is told, as an operator has it: in parts, with outcomes missing or late."""

import math
from collections.abc import Callable, Sequence
from itertools import groupby
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchperf.core.devices import send
from torchperf.core.randomness import stream
from torchperf.core.samples import Sample, as_sample, cast, concatenate, subsample, take
from torchperf.errors import InputError
from torchperf.evaluation import Predictor, Score
from torchperf.evaluation.admission import trying
from torchperf.evaluation.flat import snapshot, trainable
from torchperf.evaluation.predictor import log_odds
from torchperf.losses import Brier, predictions
from torchperf.optim.imitation import imitate
from torchperf.responses.batches import Batch, Selection, is_known, labelled
from torchperf.responses.model import ResponseModel
from torchperf.responses.rows import distinct_labels

_LATEST = 32  # the batches that are used beside the history, which bounds the time that a deployment takes
_SCORED_ROWS = 2**16  # of a batch, from which it is read whose outcomes are known
_SURELY_CUT = 0.05  # of the score: no response ends a batch abruptly this close to the cutoff

Check = Callable[[Sequence[Tensor]], Sample]


class Part(NamedTuple):
    """The rows of one `tell`."""

    theta: Tensor
    z: Sample
    deployment: int
    time: float  # the middle of the steps that they cover


class Feedback:
    """Turns the history and the parts that were told into the samples that a response is fitted to."""

    def __init__(self, model: ResponseModel, history: Sample, incumbent: Tensor | None) -> None:
        self._model, self.has_incumbent = model, incumbent is not None
        whole = Batch(incumbent, history, ((0.0, len(history[0])),))
        # A history that had responded is one more batch, and then no rows show the population unmoved.
        self._first = (
            [whole] if incumbent is None else [Batch(None, take(history, slice(0)), ((0.0, 0),)), whole]
        )

    def samples(self, parts: Sequence[Part]) -> list[Batch]:
        holds = [list(own) for _, own in groupby(parts, lambda part: part.deployment)]
        batches = [self.batch(own) for own in holds[-_LATEST:]]
        cuts = [each.selection for each in batches if self._is_at_the_cutoff(each.selection)]
        return [*self._first, *(self._cut_alike(each, cuts[0]) if cuts else each for each in batches)]

    def batch(self, parts: Sequence[Part]) -> Batch:
        """Of parts that came under one model."""
        z, model = concatenate([part.z for part in parts]), self._model
        (x, y), score = (
            subsample(z[:2], _SCORED_ROWS, stream(0, "selection")),
            model.predictor.score(parts[0].theta),
        )
        selection = Selection.of(score(x), y, (score(model.history[0]), model.history[1]), model.cutoff)
        return Batch(parts[0].theta, z, tuple((part.time, len(part.z[0])) for part in parts), selection)

    def _is_at_the_cutoff(self, selection: Selection) -> bool:
        return selection.is_abrupt and abs(selection.edge - self._model.cutoff) < _SURELY_CUT

    def _cut_alike(self, batch: Batch, cut: Selection) -> Batch:
        """Where one batch was surely cut, so was any other that has no rejected row, whatever its tail."""
        assert batch.theta is not None
        cut = cut._replace(edge=self._model.cutoff)
        if (
            batch.selection.follows_score
            or not cut.presence(self._model.predictor.score(batch.theta)(batch.z[0])).all()
        ):
            return batch
        share, sides = batch.selection.below, (cut.truncated == "above", cut.truncated == "below")
        return batch._replace(selection=cut._replace(below=share * sides[0], above=share * sides[1]))


def accept_partial(z: Sequence[Tensor], check: Check, example: Tensor | None, name: str) -> Sample:
    """The rows, checked as if each NaN label were the `example`, or else the first that is known."""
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


def completed(history: Sample, score: Score) -> tuple[Sample, Sample]:
    """The history with an outcome in every row, and the rows in which that is a guess.

    Rows that lack one at random are left out. If the lack follows the score, as when the rejected lack one,
    leaving them out would hide such people, so theirs are drawn from the starting model.
    """
    (x, y, *rest), known = history, is_known(history[1])
    if known.all() or not Selection.of(scores := score(x), y).follows_score:
        return labelled(history), take(history, slice(0))
    if distinct_labels(labelled(history)[1]) != [0, 1]:
        raise InputError("The base sample may lack outcomes only if its labels are 0 and 1. Drop those rows.")
    luck = send(torch.rand(len(x), generator=stream(0, "completed"), device="cpu"), x)
    history = (x, y.where(~y.isnan(), (luck < scores.sigmoid()).to(y).view_as(y)), *rest)
    return history, take(history, (~known).nonzero()[:, 0])


def incumbent_of(
    given: nn.Module | Tensor | None, predictor: Predictor, start: Tensor, z: Sample
) -> Tensor | None:
    """θ for the model that the joined history had responded to: its own, or that of an imitation."""
    if given is None:
        return None
    x = z[0]
    if isinstance(given, nn.Module):
        module, own = Brier(snapshot(given).to(x)).eval(), (x[:, : predictor.wiring.features], *z[1:])
        with trying("The incumbent cannot score the base sample"):
            inputs = own[2 : len(own) - module.has_row_weights(len(own) - 2)]
            given = log_odds(predictions(module.model(own[0], *inputs))).detach()
        weights = torch.cat([start[:0], *(weight.detach().flatten() for weight in trainable(module))])
        if weights.shape == start.shape and torch.allclose(predictor.score(weights)(x), given, atol=1e-4):
            return weights
    given = as_sample(given, "incumbent")[0] if hasattr(given, "__array__") else given
    if not isinstance(given, Tensor) or given.numel() != len(x) or not given.isfinite().all():
        raise InputError(
            f"incumbent must be a module, or a tensor of {len(x)} finite scores for the base sample."
        )
    return imitate(predictor, start, x, send(given.detach().flatten() * 1.0, x))


def relabelled(parts: Sequence[Sample], rows: Tensor, y: Tensor, check: Check) -> list[Sample]:
    """With the labels y at these `rows`, which are numbered through all the parts."""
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
