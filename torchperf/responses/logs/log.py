"""A log of deployments, checked and in time order."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchperf.core.devices import send
from torchperf.core.randomness import stream
from torchperf.core.samples import Sample, concatenate, shuffled, subsample, take
from torchperf.errors import InputError
from torchperf.evaluation import Score
from torchperf.evaluation.predictor import log_odds
from torchperf.evaluation.shapes import Shape
from torchperf.responses.logs.changes import CHANGED, changes_of
from torchperf.responses.logs.selection import Selection, is_known, labelled
from torchperf.responses.rows import distinct_labels, group_of, rows_at_once, spread_of

SAMPLE_ROWS = 8192  # of an entry, wherever a sample of it will do
SORTED_ROWS = 2**16  # of an entry, where rare rows must not be missed
_SURELY_CUT = 0.05  # of the score: no response ends a batch abruptly this close to the cutoff


class Entry(NamedTuple):
    """The rows that came under one deployed model. A label is NaN where the outcome is not known."""

    model: Callable[[], Score] | None  # builds a differentiable score; None if no model was deployed
    z: Sample
    steps: float = 0.0  # the time that it covers
    given: Tensor | None = None  # (n,) the rows' real scores, if `model` only imitates them
    name: str = ""
    selection: Selection = Selection()
    is_random: bool = False  # whether the `given` scores differ between like people

    def scores(self, z: Sample | None = None) -> Tensor:
        """Give the (n,) scores of its own rows, or of any others, under its model; 0 if it had none."""
        if z is None and self.given is not None:
            return self.given
        return log_odds(self.outputs(z))

    def outputs(self, z: Sample | None = None) -> Tensor:
        """Give its model's (n, outputs) on those rows. Logged scores are used only if they are random."""
        if z is None and self.given is not None and self.is_random:
            return self.given[:, None]
        z = z or self.z
        if self.model is None or not len(z[0]):
            return z[0].new_zeros(len(z[0]), 1)
        score, pieces = self.model(), zip(*(part.split(rows_at_once(z[0])) for part in z), strict=True)
        return torch.cat([score.among(piece).outputs(piece[0]) for piece in pieces])

    def take(self, rows: Tensor) -> "Entry":
        return self._replace(
            z=take(self.z, rows), given=None if self.given is None else take((self.given,), rows)[0]
        )

    def labelled(self) -> "Entry":
        """Keep the rows that have an outcome."""
        return self if (known := is_known(self.z[1])).all() else self.take(known.nonzero()[:, 0])

    def some(self, rows: int) -> "Entry":
        """Take a sample of at most so many rows."""
        if (size := len(self.z[0])) <= rows:
            return self
        return self.take(subsample((torch.arange(size, device="cpu"),), rows, stream(0, "entry"))[0])


class Log:
    """Entries in time order, each with the selection that it shows. The first is at time 0.

    Args:
        cutoff: the score at which people are turned down.
        shape: that of a row's x before it was flattened, if it had several axes.
        start: a learner's starting model, which was trained on the first entry. Its guesses, or else those
            of the first logged model, stand for outcomes that this entry lacks.
    """

    def __init__(
        self, entries: Sequence[Entry], cutoff: float, shape: Shape = (), start: Score | None = None
    ) -> None:
        (first, *later), self._has_start = entries, start is not None
        while later and not (first.model or later[0].model):
            first = first._replace(z=concatenate([first.z, later.pop(0).z]))
        start = start or next((entry.model() for entry in entries if entry.model), None)
        first, self.guessed = _completed(first, start)
        self.cutoff, self.shape = cutoff, shape
        self.labels = distinct_labels(first.z[1])  # those whose people may behave differently
        self.base = shuffled(first.some(SAMPLE_ROWS).z, stream(0, "order"))  # a sample of the first entry
        x = self.base[0].cpu()
        self.spread = x.var(0).mean().sqrt().expand_as(x[0]) if shape else spread_of(x)  # pixels share one
        later = [self.with_selection(entry) for entry in later]
        cuts = [
            e.selection
            for e in later
            if e.selection.is_abrupt and abs(e.selection.edge - cutoff) < _SURELY_CUT
        ]
        self.entries = [
            first._replace(steps=0.0),
            *(self._cut_alike(e, cuts[0]) if cuts else e for e in later),
        ]
        self.ends = list(accumulate(entry.steps for entry in self.entries))
        self.times = [end - entry.steps / 2 for end, entry in zip(self.ends, self.entries, strict=True)]

    @cached_property
    def changes(self) -> Tensor:
        """(features,) in standard errors, how clearly each column has changed since the first entry.

        Entries that lack the rejected are left out, as they differ in any case.
        """
        rows = [entry.some(SAMPLE_ROWS // 2).z for entry in self.entries if not entry.selection.truncated]
        return changes_of(rows, self.labels, self.spread)

    def outcome_change(self, without: Entry | None = None) -> float:
        """Give, in standard errors, how clearly the outcomes of the fair samples differ from the first."""
        samples = []
        for entry in self.entries:
            if entry is self.entries[0] or (entry.selection.is_fair and entry is not without):
                y, classes = entry.some(SAMPLE_ROWS).labelled().z[1], self.classes
                y = one_hot(group_of(y, classes), len(classes)) if classes else y.reshape(len(y), -1)
                samples.append((y.float(), y[:, 0]))
        return float(changes_of(samples, [], spread_of(samples[0][0])).max())

    @cached_property
    def keeps_outcomes(self) -> bool:
        """Whether every later entry is a fair sample, and chance explains how many have each outcome."""
        return all(entry.selection.is_fair for entry in self.entries[1:]) and self.outcome_change() < CHANGED

    @cached_property
    def classes(self) -> list[float]:
        """The values of the outcome; none if it is a number, as a count under one price or forecast is."""
        y = torch.cat([labelled(entry.z)[1] for entry in self.entries])
        is_count = len(classes := distinct_labels(y)) > 2 and y.is_floating_point() and self.width == 1
        return [] if is_count else classes

    @cached_property
    def width(self) -> int:
        """The fewest outputs that a logged model has."""
        few = take(self.base, slice(1))
        return min((entry.outputs(few).shape[1] for entry in self.entries if entry.model), default=1)

    @cached_property
    def pooled(self) -> "Log":
        """The same log, in which people of all labels behave alike."""
        if not self.labels:
            return self
        (log := copy.copy(self)).labels = []
        vars(log).pop("changes", None)
        return log

    def held_out(self, share: float) -> list[Tensor]:
        """Mark an evenly spread share of each entry's rows. Further rows or outcomes change no mark.

        Rows that trained a starting model are left unmarked, unless no others can stand for the rejected.
        """
        sizes = [len(entry.z[0]) for entry in self.entries]
        places = torch.arange(1, 1 + sum(sizes), dtype=torch.float64, device="cpu")
        first, *later = ((places * (5**0.5 - 1) / 2).frac() < share).split(sizes)
        is_used = self._has_start and not any(entry.selection.follows_score for entry in self.entries)
        return [first & (not is_used), *later]

    def with_selection(self, entry: Entry) -> Entry:
        """Read whose outcomes an entry shows."""
        some, usual = entry.some(SORTED_ROWS), (entry.scores(self.base), self.base[1])
        return entry._replace(selection=Selection.of(some.scores(), some.z[1], usual, self.cutoff))

    def _cut_alike(self, entry: Entry, cut: Selection) -> Entry:
        """Take an entry with no rejected row to be truncated, since another surely was at that `cut`."""
        cut = cut._replace(edge=self.cutoff)
        if entry.selection.follows_score or not cut.presence(entry.scores()).all():
            return entry
        share, sides = entry.selection.below, (cut.truncated == "above", cut.truncated == "below")
        return entry._replace(selection=cut._replace(below=share * sides[0], above=share * sides[1]))


def _completed(first: Entry, start: Score | None) -> tuple[Entry, Tensor]:
    """Give the first entry with an outcome in every row, and (n,) the rows in which that is a guess.

    Rows that lack one at random are left out. If the lack follows the score, as when the rejected lack one,
    leaving them out would hide such people, so theirs are drawn from the starting model.
    """
    (x, y, *rest), known = first.z, is_known(first.z[1])
    if known.all() or not start or not Selection.of(scores := start.among(first.z)(x), y).follows_score:
        return first.labelled(), ~known[known]
    if distinct_labels(labelled(first.z)[1]) != [0, 1]:
        raise InputError("The base sample may lack outcomes only if its labels are 0 and 1. Drop those rows.")
    draws = send(torch.rand(len(x), generator=stream(0, "completed"), device="cpu"), x)
    return first._replace(
        z=(x, y.where(~y.isnan(), (draws < scores.sigmoid()).to(y).view_as(y)), *rest)
    ), ~known
