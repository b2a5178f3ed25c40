"""Telling a change in the labels, or in who comes, from one in people's features."""

from typing import Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchperf.core.randomness import stream
from torchperf.core.samples import Sample, concatenate, subsample, take
from torchperf.responses.fitting.changes import CHANGED, changes_of
from torchperf.responses.fitting.log import CHECKED_ROWS, Log
from torchperf.responses.rows import group_of, quantiles_of, spread_of

Change = Literal["features", "labels", "mix"]

_APART = 3.0  # standard errors by which each label's scores have to move, in opposite directions
_OVERFIT = 3.0  # a fit's optimism is about this many standard deviations, times the features over the rows
_BANDS = 12  # of the score, within which rows are matched
_LEAST_MATCHED = 0.5  # of the rows, without which matching shows nothing
_EXPLAINED = 0.7  # the most that matching may leave of the largest change, in standard errors


class Diagnosis(NamedTuple):
    change: Change | None = None  # None unless it is the labels or the mix
    follows_score: bool = False  # whether that has changed each label's rows, so that it can pass for gaming


def diagnose(log: Log) -> Diagnosis:
    """Gaming moves x and leaves the labels' shares alone. So it takes a change in those, or labels whose
    scores part ways, to suspect anything else.

    The *labels* have changed if x has not, taken over all rows. The *mix* has if x has not among people with
    the same label and score.
    """
    later = [subsample(each.labelled, CHECKED_ROWS // 2, stream(0, "diagnosis")) for each in log.batches[1:]]
    is_whole = log.has_history and not any(each.selection.follows_score for each in log.batches)
    if not (is_whole and (later := [z for z in later if len(z[0])])):
        return Diagnosis()
    if not log.labels:
        return _of_numbers(log.history, concatenate(later))

    def scored(z: Sample) -> Sample:
        scores = torch.stack([log.batches[index].scores(z) for index in log.matched[1:]]).mean(0)
        return torch.cat([z[0], scores[:, None]], 1).cpu(), group_of(z[1], log.labels).cpu()

    old, new = scored(log.history), scored(subsample(concatenate(later), CHECKED_ROWS, stream(0, "later")))
    groups = [group_of(z[1], log.labels).cpu() for z in (log.history, *later)]
    flags = [(one_hot(each, len(log.labels)).float(), each) for each in groups]
    have_shares_changed = changes_of(flags, [], torch.ones_like(flags[0][0][0])).max() > CHANGED
    if not (have_shares_changed or _have_parted(old, new)):
        return Diagnosis()
    labels, spread = [*range(len(log.labels))], spread_of(old[0])
    overall, within = (changes_of([old, new], own, spread) for own in ([], labels))
    if overall.max() < CHANGED and within[-1] > overall[-1]:
        return Diagnosis("labels", True)
    if not have_shares_changed:
        return Diagnosis()
    if within.max() < CHANGED:
        return Diagnosis("mix")
    matched = _matched(old, new)
    left = changes_of(matched, labels, spread)[:-1].max() if matched else torch.inf
    return Diagnosis("mix", True) if left < min(CHANGED, _EXPLAINED * float(within.max())) else Diagnosis()


def _of_numbers(old: Sample, new: Sample) -> Diagnosis:
    """Numbers to predict have changed given x, if they have changed and x has not."""

    def has_changed(part: int) -> bool:
        both = [(z[part].reshape(len(z[0]), -1).to(z[0]).cpu(), z[1]) for z in (old, new)]
        return bool(changes_of(both, [], spread_of(both[0][0])).max() > CHANGED)

    return Diagnosis("labels") if has_changed(1) and not has_changed(0) else Diagnosis()


def _have_parted(old: Sample, new: Sample) -> bool:
    """Fresh rows score nearer to the middle than those that a model was fitted to, which is allowed for."""
    moves = []
    for label in (0, int(old[1].max())):
        before, after = (x[y == label, -1] for x, y in (old, new))
        if min(len(before), len(after)) < 2:
            return False
        variance = 1 / len(before) + 1 / len(after) + (_OVERFIT * old[0].shape[1] / len(old[0])) ** 2
        moves.append(float((after.mean() - before.mean()) / before.std()) / variance**0.5)
    return min(moves) < -_APART and max(moves) > _APART


def _matched(old: Sample, new: Sample) -> list[Sample]:
    """Both samples, thinned to the same shares of each label and band of the score. None if few are left."""
    scores = torch.cat([old[0][:, -1:], new[0][:, -1:]])
    cells = [
        y * _BANDS + (_BANDS * quantiles_of(x[:, -1:], scores)[:, 0]).long().clamp_max(_BANDS - 1)
        for x, y in (old, new)
    ]
    size = 1 + int(torch.cat(cells).max())
    shares = torch.stack([each.bincount(minlength=size) / len(each) for each in cells])
    if (common := shares.amin(0)).sum() < _LEAST_MATCHED:
        return []
    kept: list[Tensor] = [
        torch.rand(len(own), generator=stream(0, "matched"), device="cpu") < (common / share)[own]
        for own, share in zip(cells, shares, strict=True)
    ]
    return [take(z, own) for z, own in zip((old, new), kept, strict=True)]
