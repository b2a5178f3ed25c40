"""Telling a broken export from a change in the world, by holding new rows against those that came before.

Gaming moves rows one way, and a recession moves the labels' shares by degrees. Neither makes a column
constant, changes its units, or turns its meaning around. The tests work in float64 on the CPU.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchperf.core.randomness import stream
from torchperf.core.samples import Sample, concatenate, subsample, take
from torchperf.errors import AccidentWarning, InputError, warn
from torchperf.evaluation import Score
from torchperf.responses.logs.log import Entry
from torchperf.responses.logs.selection import labelled
from torchperf.responses.rows import FAR_OUT, distinct_labels, group_of, is_flag, minimised, spread_of
from torchperf.responses.stages.chain import is_best_response, stages_of

_ROWS, _LATEST = 4096, 4  # that are looked at of the history, and of so many latest batches together
_FEWEST_ROWS, _FEWEST_OF_A_LABEL = 30, 5  # below which only a wild value can be seen
_ENOUGH_ALIKE = 200  # earlier rows that score as the new ones do
_IMPROBABLE = 9.0  # the negative log of a chance that is too small to put down to luck
_CLEARLY, _SOMEWHAT = 4.0, 2.0  # standard errors
_WILD_LABEL, _WILD_FEATURE = 3.0, 10.0  # times the range of all earlier values, beyond that range
_FEW = 0.05  # of the rows. If more lie that far out, the column has moved as a whole
_OTHER_UNITS, _SURELY_OTHER_UNITS = 7.0, 30.0  # factors on a column's spread
_CROWD, _AT_AN_END = 0.3, 0.01  # of new rows that gaming has gathered, and of old ones at an end of a column
_FILLED, _VARIED = 0.6, 0.3  # the share of new rows, and of old ones, that have their commonest value
_SPARSE, _TOO_SPARSE = 0.5, 0.9  # the share of rows with one value, from which all may well come to have it
_JUMP_IN_ODDS = 3.0  # of a label
_JUMP_IN_MEAN, _SURE_JUMP = 0.75, 5.0  # in standard deviations of a number
_UNRELATED, _REVERSED = 0.35, -0.5  # what is left of the distance between the labels' rows
_BANDS = 10  # of people who look alike, within which a label's share is expected to stay
_MOST_WHITENED = 256  # features whose correlations are allowed for
_RIDGE = 10  # for each feature, in rows, by which those correlations are shrunk


class Accident(NamedTuple):
    topic: str  # the same for two batches with the same fault
    cause: str
    is_sure: bool  # if not, a second batch like it shows that the change is real


class Columns(NamedTuple):
    """Hold what a table knows of the features."""

    names: Sequence[str | None] = ()  # None for one that is not watched
    in_own_units: Callable[[Tensor], Tensor] = torch.clone
    unclipped: Sequence[Tensor] = ()  # x before far values were clipped, of the latest samples up to the new


_WILD = Accident("wild", "has a wild value, far beyond any that was seen before", True)


def accident_in(
    new: Sample,
    before: Sequence[Sample],
    scores: tuple[Score | None, Score | None, Score],
    columns: Columns | None,
    last: Accident | None,
    response: nn.Module,
) -> Accident | None:
    """Find the surest accident in new rows, or without `columns` in their outcomes alone.

    One that is not sure is none if it repeats the `last` rows'. Nor is it, in the labels, if the user's
    `response` says that those may follow the model. A new price can do almost anything to them.
    `scores` are the models that the first rows, the last ones and the new ones came under.
    """
    first, previous, score = scores
    is_named, is_number = not is_best_response(response), not distinct_labels(labelled(before[0])[1])
    may_jump = sum([is_named, is_number, first is not None]) > 1 and _has_changed(previous, score, new)
    score = minimised(score, stages_of(response).wants)
    suspects = in_features(new, before, score, columns) if columns else []
    labels = in_labels(new, before, score, may_jump)
    if may_jump:
        suspects += [each for each in labels if each.is_sure and each.topic.endswith(("wild", "units"))]
    else:
        suspects += [each for each in labels if each.is_sure or not is_named]
    found = max(suspects, key=lambda each: each.is_sure, default=None)
    return None if found and last and last.topic == found.topic and not found.is_sure else found


def _has_changed(previous: Score | None, score: Score, z: Sample) -> bool:
    z = take(z, slice(_ROWS))
    old, new = (own.among(z)(z[0]) if own else 0 * z[0][:, 0] for own in (previous, score))
    return bool((new - old).norm() > _FEW * old.norm())


def without_accidents(entries: Sequence[Entry], response: nn.Module) -> list[Entry]:
    """Leave out, with a warning, each entry of a log that is an accident beside those before it."""
    kept, last, skipped = list(entries[:1]), None, 0.0
    for entry in entries[1:]:
        score = entry.model() if entry.model else Score.of_function(lambda x: 0 * x[:, 0])
        first, previous = (each.model and each.model() for each in (kept[0], kept[-1]))
        before, scores = [each.z for each in kept], (first, previous, score)
        if last := accident_in(entry.z, before, scores, Columns(), last, response):
            advice = "If its rows are right, pass `trusted=True`."
            if last.is_sure and len(kept) == 1 and entry is entries[-1]:
                raise InputError(
                    f"{entry.name} contradicts the first, so either is broken: {last.cause}. {advice}"
                )
            warn(
                f"{entry.name} is set aside, and nothing is learned from it: {last.cause}. {advice}",
                AccidentWarning,
            )
            skipped += entry.steps
        else:
            kept, skipped = [*kept, entry._replace(steps=entry.steps + skipped)], 0.0
    return kept


def in_labels(
    new: Sample, before: Sequence[Sample], score: Score, may_vanish: bool = False
) -> list[Accident]:
    """Find accidents in the labels. `before` is the history and then each batch.

    If outcomes `may_vanish`, as demand does under a new price, their range is taken to reach zero.
    """
    new, before = labelled(new), [z for z in map(labelled, before) if len(z[0])]
    if not (before and len(new[0])) or new[1][0].numel() > 1:
        return []

    def scored(z: Sample) -> Sample:
        return *_plain(z), score.among(z)(z[0]).cpu()

    own, *earlier = _some_of(new, before)
    few = _FEW if len(new[1]) >= _FEWEST_ROWS else 1.0  # as no other test would see a small batch move
    seen = [z[1] for z in before] + ([0 * new[1][:1]] if may_vanish else [])
    old, wild = scored(concatenate(earlier)), _wild(new[1], seen, _WILD_LABEL, few)
    found = _newly(lambda z: _in_labels(scored(z), old), own, earlier)
    return [_about("the outcome", _WILD), *found] if wild else found


def in_features(new: Sample, before: Sequence[Sample], score: Score, columns: Columns) -> list[Accident]:
    """Find accidents in the features, beside earlier rows that `score` alike: these may be the accepted only.

    Where there are too few of those, only a sure accident counts. A wild value that was clipped does no harm,
    but a column's scale is judged unclipped, since other units would otherwise look like a heap of gamers.
    """
    samples = [*before, new]
    for index, x in enumerate(columns.unclipped, len(samples) - len(columns.unclipped)):
        samples[index] = (x.to(new[0]), *samples[index][1:])
    own, *earlier = _some_of(samples[-1], samples[:-1])
    reference = concatenate(earlier)
    scores, usual = (score.among(z)(z[0]) for z in (own, reference))
    alike = ((scores.min() <= usual) & (usual <= scores.max())).nonzero()[:, 0]
    has_enough = len(alike) >= min(_ENOUGH_ALIKE, len(usual) / 2)
    old = columns.in_own_units(_plain(take(reference, alike) if has_enough else reference)[0])
    names = columns.names or [f"feature {index}" for index in range(old.shape[1])]

    def check(z: Sample) -> Iterator[Accident]:
        for index, accident in _in_values(columns.in_own_units(_plain(z)[0]), old):
            if names[index] and (accident.is_sure or (has_enough and not is_gamed(z, index))):
                yield _about(names[index], accident)

    def is_gamed(z: Sample, index: int) -> bool:
        """Tell whether rows have gathered at a better score, or at an end of a column that is rewarded."""
        own, values, x = score.among(z)(z[0]).sort().values, z[0][:, index], reference[0].clone()
        crowd, slight = math.ceil(_CROWD * len(own)), usual.std() / 20
        if (own[crowd:] - own[:-crowd]).min() < slight and own.mean() < usual.mean() - slight:
            return True
        if is_flag(x[:, index]) and own.mean() < usual.mean() - 2 * slight:  # as when all leave a level
            return True
        low, high = x[:, index].quantile(x.new_tensor([_AT_AN_END, 1 - _AT_AN_END]))
        x[:, index] = commonest = values.cpu().mode().values.to(x)
        is_at_an_end = (values == commonest).sum() > crowd and not low < commonest < high
        return bool(is_at_an_end and score.among(reference)(x).mean() < usual.mean() - slight)

    wild = _wild(new[0], [z[0] for z in before], _WILD_FEATURE, _FEW)
    return [_about(names[index], _WILD) for index in wild if names[index]] + _newly(check, own, earlier)


def _some_of(new: Sample, before: Sequence[Sample]) -> list[Sample]:
    """Subsample the new rows, the history and the latest batches."""
    sizes = [(new, _ROWS), (before[0], _ROWS), *((z, _ROWS // _LATEST) for z in before[1:][-_LATEST:])]
    return [subsample(z, rows, stream(0, "accidents")) for z, rows in sizes]


def _newly(
    check: Callable[[Sample], Iterator[Accident]], new: Sample, earlier: Sequence[Sample]
) -> list[Accident]:
    """Check the new rows. What one of the latest batches already showed is no accident."""
    found = [*check(new)]
    shown = {each.topic for z in earlier[1:] if found for each in check(z)}
    return [each for each in found if each.topic not in shown]


def _plain(z: Sample) -> Sample:
    return z[0].cpu().double(), z[1].cpu().double().reshape(len(z[1]), -1)[:, 0]


def _about(name: str | None, accident: Accident) -> Accident:
    return accident._replace(topic=f"{name} {accident.topic}", cause=f"{name} {accident.cause}")


def _wild(new: Tensor, before: Sequence[Tensor], ranges: float, few: float) -> list[int]:
    """Find the columns in which a value lies so many ranges beyond all earlier ones.

    More than a share of `few` count only if they are one and the same, as a code for a gap is.
    """
    values, *earlier = (own.reshape(len(own), -1) for own in (new, *before))
    if sum(map(len, earlier)) < _FEWEST_ROWS:
        return []
    ends = torch.stack([end for own in earlier for end in (own.amin(0), own.amax(0))]).to(values)
    low, high = ends.amin(0), ends.amax(0)
    is_far = ((low - values).maximum(values - high) > ranges * (high - low)) & (high > low)
    far = {index: values[is_far[:, index], index] for index in is_far.any(0).nonzero()[:, 0].tolist()}
    return [index for index, own in far.items() if len(own) <= few * len(values) or own.min() == own.max()]


def _in_values(new: Tensor, old: Tensor) -> Iterator[tuple[int, Accident]]:
    """Find the columns that have become constant, or mostly so, or whose spread has changed by a factor.

    Gaming can pile rows up at an end of a column's range, carry a pile along, or stretch one half.
    """
    if min(len(new), len(old)) < _FEWEST_ROWS:
        return
    commonest = new.mode(0).values
    share, usual = ((own == commonest).double().mean(0) for own in (new, old))
    is_constant = (share == 1) & (usual < _TOO_SPARSE) & (-len(new) * usual.log() > _IMPROBABLE)
    is_filled = (share > _FILLED) & (commonest != old.amin(0)) & (commonest != old.amax(0))
    for index in is_filled.nonzero()[:, 0].tolist():  # only these, since a mode takes a sort
        is_filled[index] = (old[:, index] == old[:, index].mode().values).double().mean() < _VARIED
    halves, old_halves = (own.quantile(own.new_tensor([0.1, 0.5, 0.9]), 0).diff(dim=0) for own in (new, old))
    logs = (halves / old_halves).log().nan_to_num(0.0, 0.0, 0.0)
    factors = (logs.abs().amin(0) * (logs.prod(0) > 0)).exp()
    for index in (is_constant | is_filled | (factors > _OTHER_UNITS)).nonzero()[:, 0].tolist():
        if is_constant[index]:
            cause = "is the same in every row, as if it were blank or had been filled in"
            yield index, Accident("constant", cause, bool(usual[index] < _SPARSE and not is_flag(old)[index]))
        elif is_filled[index]:
            cause = f"is the same in {share[index]:.0%} of rows, as if those were blank or had been filled in"
            yield index, Accident("filled", cause, False)
        else:
            way = "more" if logs[0, index] > 0 else "less"
            cause = f"varies over {factors[index]:,.0f} times {way} than it did, as in other units"
            yield index, Accident("units", cause, bool(factors[index] > _SURELY_OTHER_UNITS))


def _in_labels(new: Sample, old: Sample) -> Iterator[Accident]:
    (x, y, scores), (old_x, old_y, old_scores) = new, old
    if min(len(y), len(old_y)) < _FEWEST_ROWS:
        return
    if labels := distinct_labels(old_y):
        groups, old_groups = group_of(y, labels), group_of(old_y, labels)
    else:
        groups, old_groups = (y > y.median()).long(), (old_y > old_y.median()).long()
        for accident in (*(each for _, each in _in_values(y[:, None], old_y[:, None])), *_in_mean(y, old_y)):
            yield _about("the outcome", accident)
    centre, spread = old_x.mean(0), spread_of(old_x)
    x, old_x = (((own - centre) / spread).clamp(-FAR_OUT, FAR_OUT) for own in (x, old_x))
    if _are_elsewhere(x, old_x):
        return
    for index in range(len(labels)) if len(labels) > 2 else [1]:
        label = _Label(x, groups == index, old_x, old_groups == index)
        yield from label.in_meaning(len(labels) > 2)
        for accident in label.in_share(bool((y == y[0]).all())) if labels else ():
            if accident.is_sure or not _follows_score(
                (scores, groups == index), (old_scores, old_groups == index)
            ):
                yield accident


def _are_elsewhere(x: Tensor, old: Tensor) -> bool:
    """Tell whether a fifth of the rows lie where no earlier ones did, so that any labels may be right."""
    some, known = old[::2][:_ENOUGH_ALIKE], old[1::2]
    new, usual = (torch.cdist(own, known).amin(1) for own in (x[:: 1 + len(x) // _ENOUGH_ALIKE], some))
    return bool(new.quantile(0.8) > 2 * usual.quantile(0.95) > 0)


def _follows_score(new: tuple[Tensor, Tensor], old: tuple[Tensor, Tensor]) -> bool:
    """Tell whether the side that has shrunk has lost people of some scores more than of others.

    It does so in a response, and not in an accident. Each sample is its scores, and who has the label.
    """
    side = new[1].double().mean() < old[1].double().mean()
    kept = [scores[has == side] - scores.mean() for scores, has in (new, old)]
    error = (kept[1].var() * sum(1 / max(1, len(own)) for own in kept)).sqrt()
    return bool((kept[0].mean() - kept[1].mean()).abs() > _SOMEWHAT * error)


def _in_mean(y: Tensor, old: Tensor) -> Iterator[Accident]:
    jump = float((y.mean() - old.mean()) / old.std().clamp_min(1e-12))
    if abs(jump) > max(_JUMP_IN_MEAN, _CLEARLY * (1 / len(y) + 1 / len(old)) ** 0.5):
        cause = f"has moved by {jump:+,.1f} standard deviations at once, as in other units"
        yield Accident("mean", cause, abs(jump) > _SURE_JUMP)


class _Label:
    """Compare one label with the others, along Fisher's discriminant of the earlier rows.

    Half of those find that direction, and the other half show what to expect along it.
    """

    def __init__(self, x: Tensor, has: Tensor, old_x: Tensor, had: Tensor) -> None:
        half, weights = old_x[::2], had[::2].double()
        direction = (weights - weights.mean()) @ half
        if (features := half.shape[1]) <= _MOST_WHITENED:
            ridge = torch.diag(half.new_full((features,), _RIDGE * features))
            direction = torch.linalg.solve(half.T @ half + ridge, direction)
        self._new, self._has = x @ direction, has
        self._old, self._had = old_x[1::2] @ direction, had[1::2]
        self._usual, self._rows = float(had.double().mean()), len(had)

    def in_share(self, is_constant: bool) -> Iterator[Accident]:
        """Find a share that is far from the usual one, and from that of earlier people who looked alike.

        Wrong labels leave the features alone, so a share that those have followed is no accident.
        """
        edges = self._old.quantile(self._old.new_tensor(range(1, _BANDS)) / _BANDS)
        bands, old_bands = (torch.bucketize(own, edges) for own in (self._new, self._old))
        counts = old_bands.bincount(minlength=_BANDS)
        alike = (old_bands.bincount(self._had.double(), _BANDS) + self._usual) / (counts + 1)
        share, noise = float(self._has.double().mean()), 1 / len(self._has) + 1 / self._rows
        expected = min(self._usual, float(alike[bands].mean()), key=lambda each: abs(each - share))
        error = (expected * (1 - expected) * noise) ** 0.5
        odds = torch.tensor([share, expected], device="cpu").logit(noise / 2).diff().abs().exp()
        moved = (self._new.mean() - self._old.mean()) / self._old.std() / (2 * noise) ** 0.5
        is_followed = (moved if share > self._usual else -moved) > _CLEARLY
        if is_constant and abs(expected - share) / noise > _IMPROBABLE:
            yield Accident("constant", "every outcome is the same, as if it had been filled in", True)
        elif (
            abs(share - expected) > _CLEARLY * max(error, noise) and odds > _JUMP_IN_ODDS and not is_followed
        ):
            cause = f"an outcome's share has gone from {self._usual:.0%} to {share:.0%} at once"
            if abs(share + self._usual - 1) < _CLEARLY * error:
                cause += ", as if the labels were swapped"
            yield Accident("share", cause, False)

    def in_meaning(self, is_one_of_several: bool) -> Iterator[Accident]:
        """Find sides that have moved towards each other while the whole, which gaming moves, has stayed."""
        sides = [(self._new[self._has == side], self._old[self._had == side]) for side in (True, False)]
        if min(len(own) for side in sides for own in side) < _FEWEST_OF_A_LABEL:
            return
        moves = torch.stack([new.mean() - old.mean() for new, old in sides]) * self._new.new_tensor([-1, 1])
        errors = torch.stack([(new.var() / len(new) + old.var() / len(old)).sqrt() for new, old in sides])
        distance = sides[0][1].mean() - sides[1][1].mean()
        left = float(1 - moves.sum() / distance)
        is_clear = min(distance, moves.sum()) > _CLEARLY * errors.norm()
        apart = moves.abs() @ moves.new_tensor([len(new) / len(self._new) for new, _ in sides])
        overall = (self._new.mean() - self._old.mean()).abs()
        cancel = (moves > _SOMEWHAT * errors).all() and overall < apart / 2
        noise = (self._usual * (1 - self._usual) * (1 / len(self._has) + 1 / self._rows)) ** 0.5
        is_shuffled = left < _UNRELATED and abs(self._has.double().mean() - self._usual) < _CLEARLY * noise
        if is_clear and cancel and (is_shuffled or left < _REVERSED):
            fault = "were swapped, or joined to the wrong rows" if left > _REVERSED else "were swapped"
            cause = f"the outcomes no longer go with the features as they did, as if they {fault}"
            yield Accident("meaning", cause, left < _REVERSED or is_one_of_several)
