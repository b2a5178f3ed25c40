"""People whom none of the learner's accounts describes."""

import torch
from torch.nn.functional import one_hot

from torchperf.core.randomness import stream
from torchperf.environments import Population


def one_column(score, x, mobility):
    """Each changes only the column that pays best."""
    move = mobility * (gradient := score.with_gradient(x)[1])
    return x - 1.5 * move * one_hot((move * gradient).argmax(1), x.shape[1])


def imitation(score, x, mobility):
    """Each goes a random part of the way to one of the best-scored fifth, in the movable columns."""
    generator, best = stream(0, "imitation"), score(x).argsort()[: len(x) // 5]
    share, choice = torch.rand(2, len(x), generator=generator)
    return x + 0.8 * share[:, None] * (mobility > 0) * (x[best[(choice * len(best)).long()]] - x)


RULES = {rule.__name__: rule for rule in (one_column, imitation)}


class Strangers(Population):
    def __init__(self, loss, known, rule):
        super().__init__(loss, known.population, known._traits[0])
        self._rule = rule

    def _respond(self, theta, people):
        return self._rule(self._predictor.score(theta), people[0], people[-3]), people[1]
