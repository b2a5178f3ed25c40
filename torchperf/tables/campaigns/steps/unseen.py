"""A history in which the rejected have no outcomes. A fit to the others would accept nearly everyone."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchperf.core.networks import perceptron
from torchperf.core.randomness import stream
from torchperf.core.samples import Sample, subsample
from torchperf.losses import Logistic
from torchperf.optim.fitting import fit
from torchperf.responses.logs.selection import Selection, labelled
from torchperf.spaces import Ball
from torchperf.tables.campaigns.folder.settings import Settings
from torchperf.tables.campaigns.steps.older import Older, score_column, scores_of
from torchperf.tables.features.preprocessing import Preprocessing, Rows
from torchperf.tables.io.table import Table

_FEWEST_ROWS, _MOST_ROWS = 30, 20_000  # that lack an outcome, and from which it is learned who does
_SELDOM = 0.5  # the chance of an outcome on the far side of a cutoff, as a share of that on the near side
_HARDLY_EVER = 0.1  # the chance of an outcome, by the features alone
_MOST_OF_THEM = 0.5  # the share of rows without an outcome that have to be of a kind that hardly ever has one
_MARGIN = 1.0  # in log-odds, how far past the cutoff the rejected are put if their old scores are unknown
_BY_SCORES = (
    "{:,} rows that the older model rejected have no outcome, so among such people the first model keeps to "
    "that model's scores. No figure here has checked those; --accept-at-random would"
)
_BY_FEATURES = (
    "{:,} rows without an outcome are unlike any with one, and are taken to have been rejected. The first "
    "model goes on rejecting such people, and its probabilities for them mean nothing. Give the older "
    "model's scores as --incumbent"
)
_LEFT_OUT = (
    "{:,} rows without an outcome are unlike any with one. If they were rejected, the first model knows "
    "nothing of such people and may accept them: pass --partial-labels, and the older scores as --incumbent"
)


class Unseen(NamedTuple):
    rows: Sample | None  # to fit the first model to, with chances for labels where those are unknown
    note: str


def unseen_in(table: Table, rules: Preprocessing, settings: Settings, older: Older | None) -> Unseen | None:
    """None if outcomes are missing at random, or not at all."""
    if rules.outcome.task != "binary" or rules.labels(table).isnan().sum() < _FEWEST_ROWS:
        return None
    rows = rules.rows(table, unlabelled=True)
    x, y, lacks = rows.x, rows.y, rows.y.isnan()
    if older is not None and (scores := _scores(older, table, rules, rows, settings)) is not None:
        scored = ~scores.isnan()
        selection = Selection.of(scores[scored], y[scored])
        unseen = lacks & scored & (selection.chance(scores) < _SELDOM * max(selection.below, selection.above))
        guessed = labelled((x, y.where(~unseen, scores.sigmoid())))
        return Unseen(guessed, _BY_SCORES.format(int(unseen.sum()))) if unseen.any() else None
    unseen = lacks & (_chance_of_an_outcome(x, lacks, settings.seed) < _HARDLY_EVER)
    if unseen.sum() < _MOST_OF_THEM * lacks.sum():
        return None
    if not settings.keeps_unlabelled:
        return Unseen(None, _LEFT_OUT.format(int(unseen.sum())))
    score = settings.policy.threshold + (_MARGIN if settings.wants == "low" else -_MARGIN)
    guessed = labelled((x, y.where(~unseen, torch.tensor(score).sigmoid())))
    return Unseen(guessed, _BY_FEATURES.format(int(unseen.sum())))


def _scores(
    older: Older, table: Table, rules: Preprocessing, rows: Rows, settings: Settings
) -> Tensor | None:
    """NaN where a column of scores is blank, and None if it is so wherever the outcome is."""
    values = score_column(table, older, rules, settings) if isinstance(older, str) else np.zeros(len(table))
    has = ~np.isnan(values)
    if not rows.y[scored := torch.from_numpy(has)].isnan().any():
        return None
    some = Rows(rows.x[scored], rows.y[scored], [], rows.places[scored])
    return torch.full_like(rows.y, torch.nan).masked_scatter(
        scored, scores_of(older, table, rules, some, settings)
    )


def _chance_of_an_outcome(x: Tensor, lacks: Tensor, seed: int) -> Tensor:
    """The ball is small enough that a network cannot learn by heart which rows lack one."""
    generator = stream(seed, "unseen")
    loss, z = Logistic(perceptron(x.shape[1], (16,), "tanh", generator)), (x, (~lacks).float())
    fitted = fit(loss, Ball(6.0), subsample(z, _MOST_ROWS, generator), seed=seed)
    return fitted.model(x).detach()[:, 0].sigmoid()
