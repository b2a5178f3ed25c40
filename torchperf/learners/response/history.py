"""Histories as they come: with outcomes missing, or collected under an older model."""

import torch
from torch import Tensor, nn

from torchperf.core.devices import send
from torchperf.core.randomness import stream
from torchperf.core.samples import Sample, as_sample, take
from torchperf.errors import InputError
from torchperf.evaluation import Predictor, Score
from torchperf.evaluation.checks.screening import trying
from torchperf.evaluation.flat import snapshot, trainable
from torchperf.evaluation.predictor import log_odds
from torchperf.losses import Brier, predictions
from torchperf.optim.imitation import imitate
from torchperf.responses.batches import Selection, is_known, labelled
from torchperf.responses.rows import distinct_labels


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
