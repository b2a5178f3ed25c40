"""Running a response backwards, so that people give exactly their real rows under the model that they met."""

import torch
from torch import Tensor

from torchperf.core.samples import Sample
from torchperf.evaluation import Score
from torchperf.evaluation.predictor import log_odds
from torchperf.responses.stages.custom import Custom
from torchperf.responses.stages.form import Traits, WeightedRows
from torchperf.responses.stages.pipeline import Stages, Values

MOST_RESTORED = 4.0  # the most people that one who came and kept their label can stand for


def unmoved(
    stages: Stages, values: Values, score: Score, z: Sample, traits: Traits, guess: Tensor
) -> tuple[Tensor, Traits]:
    """Undo the move that one model caused, given a `guess` at where rows started, and anchor what is left."""
    move, (x, y, *rest) = stages.move, z
    if move is None:
        return x, traits
    origin, traits = move.undo(score := score.among(z), z, traits, values["move"], guess)
    rows = stages.moved(score, (origin, y, *rest), traits, values, None)
    residual, weights = x - rows.likeliest[0], rows.weights[0]
    if isinstance(move, Custom) and move.is_random(score, z):  # chance must not count twice
        residual = residual.mean(0).expand_as(x)
    # The options that keep the label are those that could have given the row. They share its weight.
    kept = weights * (rows.y == y).reshape(*weights.shape, -1).all(2)
    total = kept.sum(0).clamp_min(1 / MOST_RESTORED)
    offsets = kept * total / kept.sum(0).clamp_min(1e-12) - weights
    distance = (rows.likeliest[0] - origin).norm(dim=1, keepdim=True)
    return origin, traits._replace(
        residual=residual, distance=distance, offsets=offsets.T, weight=traits.weight / total
    )


def unweighted(
    stages: Stages, values: Values, outputs: Tensor, z: Sample, traits: Traits, origin: Tensor
) -> Traits:
    """Undo the outcome and presence stages, for real rows to which a model gave (n, outputs)."""
    if not stages.reweights(values):
        return traits
    outputs, rows = outputs[None], WeightedRows.certain(z[0][None], z[1])
    scores = log_odds(outputs)[:, None]
    if basis := stages.basis(values):
        traits = traits._replace(
            effect=basis.effects(origin, z[0], outputs[0], traits.member, values["outcome"])
        )
    elif stages.has_curves(values):
        turns, returns = stages.turning(rows, scores, (origin, *z[1:]), traits, values)
        other = (-turns / (1 - turns - returns).clamp_min(1 / MOST_RESTORED))[0, 0]
        traits = traits._replace(labels=torch.stack([1 - other, other], 1))
    if (presence := stages.presence) and values["presence"].any():
        group = presence.group_of(origin, z[1])
        accuracies = presence.accuracies(outputs, z[1], group)
        weights = presence.weights(scores, accuracies, group[None], traits.member, values["presence"])
        traits = traits._replace(weight=traits.weight / weights[0, 0])
    return traits
