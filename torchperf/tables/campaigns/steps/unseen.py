"""A history in which the rejected have no outcomes. A fit to the others would accept nearly everyone."""

import torch
from torch import Tensor

from torchperf.core.networks import perceptron
from torchperf.core.randomness import stream
from torchperf.core.samples import Sample, subsample
from torchperf.losses import Logistic
from torchperf.optim.fitting import fit
from torchperf.responses.logs.selection import Selection, labelled
from torchperf.responses.rows import sign_of
from torchperf.spaces import Ball
from torchperf.tables.campaigns.folder.settings import Settings
from torchperf.tables.campaigns.steps.older import Older
from torchperf.tables.features.preprocessing import Rows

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


def unseen_in(rows: Rows, settings: Settings, older: Older | None) -> tuple[Sample | None, list[str]]:
    """Give rows for the first model, with chances for the labels of the rejected, and a note on that.

    There are no such rows if outcomes are missing at random, or not at all.
    """
    x, y, lacks = rows.x, rows.y, rows.y.isnan()
    if lacks.sum() < _FEWEST_ROWS:
        return None, []
    if older and lacks[scored := ~torch.from_numpy(older.values).isnan()].any():
        scores = torch.full_like(y, torch.nan).masked_scatter(scored, older.scores(rows.take(scored)))
        selection = Selection.of(scores[scored], y[scored])
        unseen = lacks & scored & (selection.chance(scores) < _SELDOM * max(selection.below, selection.above))
        if not unseen.any():
            return None, []
        return labelled((x, y.where(~unseen, scores.sigmoid()))), [_BY_SCORES.format(int(unseen.sum()))]
    unseen = lacks & (_chance_of_an_outcome(x, lacks, settings.seed) < _HARDLY_EVER)
    if unseen.sum() < _MOST_OF_THEM * lacks.sum():
        return None, []
    if not settings.keeps_unlabelled:
        return None, [_LEFT_OUT.format(int(unseen.sum()))]
    score = torch.tensor(settings.policy.threshold + sign_of(settings.wants) * _MARGIN)
    return labelled((x, y.where(~unseen, score.sigmoid()))), [_BY_FEATURES.format(int(unseen.sum()))]


def _chance_of_an_outcome(x: Tensor, lacks: Tensor, seed: int) -> Tensor:
    """Fit a network in a ball so small that it cannot learn by heart which rows lack one."""
    generator = stream(seed, "unseen")
    loss, z = Logistic(perceptron(x.shape[1], (16,), "tanh", generator)), (x, (~lacks).float())
    fitted = fit(loss, Ball(6.0), subsample(z, _MOST_ROWS, generator), seed=seed)
    return fitted.model(x).detach()[:, 0].sigmoid()
