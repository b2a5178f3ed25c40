"""People who have no twin in the learner's response model.

Each rule maps a score, rows x and each person's mobility to the rows that they then give.
"""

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


def fixed_step(score, x, mobility):
    """Each takes the same step in every column that matters noticeably, however much it matters."""
    gradient = score.with_gradient(x)[1]
    return x - 0.3 * mobility * gradient.sign() * (gradient.abs() > 0.1)


def reasons(score, x, mobility):
    """Those in the worse half are told the two columns that cost them most, and mend most of each."""
    scores = score(x)
    good = x[scores <= scores.median()].median(0).values
    columns = torch.eye(x.shape[1], dtype=torch.bool)
    costs = torch.stack([scores - score(good.where(column, x)) for column in columns], 1) * (mobility > 0)
    is_told = (costs >= costs.topk(2, 1).values[:, 1:]) & (costs > 0.05) & (scores > scores.median())[:, None]
    return x + 0.8 * is_told * (good - x)


def peers(score, x, mobility):
    """Each hears the scores of twenty others, and follows the plane that fits those."""
    heard = torch.randint(len(x), (len(x), 20), generator=stream(0, "peers"))
    rows, scores = (each[heard] - each[heard].mean(1, keepdim=True) for each in (x, score(x)[:, None]))
    slopes = torch.linalg.solve(rows.mT @ rows + 3 * torch.eye(x.shape[1]), rows.mT @ scores)
    return x - mobility * slopes[..., 0]


def tied(score, x, mobility):
    """An edit of one movable column drags the next along, and column 1 decides who can afford to edit."""
    columns = mobility.any(0).nonzero()[:, 0]
    edits = torch.eye(x.shape[1])
    edits[columns, columns.roll(-1)] = 0.6
    means, moved = 2 * (1.5 * x[:, 1:2]).sigmoid(), x
    for _ in range(4):
        moved = moved - 0.15 * means * mobility * (score.with_gradient(moved)[1] @ edits.T) @ edits
    return moved


RULES = {rule.__name__: rule for rule in (one_column, imitation, fixed_step, reasons, peers, tied)}


class Strangers(Population):
    def __init__(self, loss, known, rule):
        super().__init__(loss, known.population, known._traits[0])
        self._rule = rule

    def _respond(self, theta, people):
        return self._rule(self._predictor.score(theta), people[0], people[-3]), people[1]
