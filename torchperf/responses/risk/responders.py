"""Choosing the people of a training batch whose response is worked out (importance sampling)."""

import torch
from torch import Tensor

from torchperf.core.devices import send
from torchperf.evaluation import Score
from torchperf.responses.risk.people import People, Response
from torchperf.responses.rows import group_of, minimised
from torchperf.responses.stages.move import BestResponse

_LARGE_CHANGE = 2.0  # in log-odds, from which a person's real row says little about their loss
_LEAST_CHANCE = 1 / 8
_GOLDEN = (5**0.5 - 1) / 2  # whose multiples are spread most evenly over [0, 1)


@torch.no_grad()
def chances_of(response: Response, score: Score, people: People) -> Tensor:
    """Give (n,) chances, which grow with a first-order estimate of how much each person's score will change.

    All are 1 unless the response is only a move among classes, by each person's own gradient.
    """
    move, (origin, y, *_), real = response.stages.move, people.z, people.real[0]
    if (
        not isinstance(move, BestResponse)
        or not (move.labels and move.follows_gradient)
        or move.habits.rumour
        or response.stages.reweights(response.values)
    ):
        return torch.ones_like(people.importance)
    mobility = send(move.unpacked(response.values["move"])[0][0], real)[group_of(y, move.labels)]
    slopes = minimised(score.among(people.z), move.wants).with_gradient(real)[1]
    change = (slopes * (origin - mobility * slopes - real)).sum(1).nan_to_num(_LARGE_CHANGE)
    return (change / _LARGE_CHANGE).square().clamp(_LEAST_CHANCE, 1) * mobility.any(1)


def drawn(chances: Tensor, person: Tensor, turn: int) -> Tensor:
    """Give the places of those who are taken in this `turn`, which does not depend on who else is in a batch.

    So the ranks of a distributed run take the same people as one process would from their joined batches.
    """
    luck = (person.cpu() + turn).double() * _GOLDEN % 1
    return send((luck < chances.cpu()).nonzero()[:, 0], person)
