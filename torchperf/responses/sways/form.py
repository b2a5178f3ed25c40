"""What a score does to each person's label and presence, as curves in that score."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchperf.core.devices import send
from torchperf.evaluation import Score
from torchperf.evaluation.predictor import log_odds
from torchperf.losses import switch
from torchperf.responses.models.form import WeightedRows

_KNOTS, _SHARPNESS = (-3.0, -2.0, -1.0, 0.0, 1.0, 2.0, 3.0), 2.0  # of the bends, in the score
LEVEL, TREND, BEND, STEP = range(4)
TERMS = (LEVEL, TREND, *[BEND] * len(_KNOTS), STEP)  # that every curve is a sum of


class Leanings(NamedTuple):
    """Of n people, who have two possible labels if the score sways those, and otherwise only their own.

    A curve is the weights of the `TERMS`, and has none if it does not apply.
    """

    cutoff: Tensor  # (n,) the score at which the curves may step
    base: Tensor  # (n,) the chance of label 1 where no model is out
    outcome: Tensor  # (n, terms) the curve that is added to that chance
    presence: Tensor  # (n, labels, terms) the curve of the log of their weight
    group: Tensor  # (n,) an index
    pickiness: Tensor  # (n,) what that log gains for each unit by which their group is served more accurately
    scale: Tensor  # (n,) multiplies their weights
    offsets: Tensor  # (n, labels) are then added to those

    @classmethod
    def none(cls, base: Tensor) -> "Leanings":
        zero, column = torch.zeros_like(base), base.new_zeros(len(base), 1)
        return cls(zero, base, column[:, :0], column[..., None][..., :0], zero.long(), zero, 1 + zero, column)

    def chances(self, terms: Tensor) -> Tensor:
        """(..., n) of label 1, given the (..., n, terms) of the scores. They may stray beyond 0 and 1."""
        return self.base + (terms * self.outcome).sum(-1)

    def weights(self, terms: Tensor, accuracies: Tensor) -> Tensor:
        """(..., n, labels) for coming at all, given the (..., groups) of `accuracies_of`."""
        logs = (terms[..., None, :] * self.presence).sum(-1)
        return (logs + (self.pickiness * accuracies[..., self.group])[..., None]).exp()


def terms_of(margins: Tensor) -> Tensor:
    """(..., terms) of scores less the cutoff."""
    margins = margins[..., None]
    bends = (_SHARPNESS * (margins - send(torch.tensor(_KNOTS, device="cpu"), margins))).sigmoid()
    return torch.cat([torch.ones_like(margins), margins.sigmoid(), bends, switch(margins)], -1)


def accuracies_of(outputs: Tensor, y: Tensor, group: Tensor, masses: Tensor) -> Tensor:
    """(..., groups) each one's accuracy less their mean, from (..., n, outputs), with a smooth gradient."""
    if outputs.shape[-1] == 1:
        outputs = torch.cat([torch.zeros_like(outputs), outputs], -1)
    index = y.reshape(-1, 1).long().clamp(0, outputs.shape[-1] - 1).expand(*outputs.shape[:-1], 1)
    chance = outputs.softmax(-1).gather(-1, index)[..., 0]
    hits = (outputs.argmax(-1) == index[..., 0]) + (chance - chance.detach())
    members = (group[:, None] == torch.arange(int(group.max()) + 1, device=group.device)).to(hits)
    accuracies = ((hits * masses) @ members + 1e-3) / (masses @ members + 1e-3)
    return accuracies - accuracies.mean(-1, keepdim=True)


def swayed(rows: WeightedRows, score: Score, own: Leanings) -> WeightedRows:
    """What the score that each option gets does to it."""
    (_, options, n, _), x, y, masses = rows.x.shape, rows.x, rows.y, rows.masses
    outputs = score.at(torch.arange(options * n, device=x.device)).outputs(x.flatten(1, 2))
    terms, factors = (
        terms_of(log_odds(outputs).view_as(masses) - own.cutoff),
        torch.ones_like(masses)[..., None],
    )
    if own.presence.shape[2]:
        everyone = (y.flatten(0, 1)[:, None].flatten(1)[:, 0], own.group.repeat(options), masses.flatten(1))
        factors = own.weights(terms, accuracies_of(outputs, *everyone)[:, None])
    if own.outcome.shape[1]:
        chances = own.chances(terms).clamp(0, 1)
        factors = factors * torch.stack([1 - chances, chances], -1)
        x, y = torch.cat([x, x], 1), torch.cat([torch.zeros_like(y), torch.ones_like(y)])
    weights = masses[..., None] * (factors * own.scale[:, None] + own.offsets)
    return WeightedRows(x, y, weights.movedim(3, 1).flatten(1, 2))
