"""The log as it is fitted: the history, and then the rows that each model brought."""

import copy
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchperf.core.devices import send
from torchperf.core.randomness import stream
from torchperf.core.samples import Sample, shuffled, subsample, take
from torchperf.errors import InputError
from torchperf.evaluation import Score
from torchperf.responses.fitting.batches import Batch, Selection, is_known, labelled
from torchperf.responses.fitting.changes import changes_of
from torchperf.responses.models.habits import unaware_share, waits
from torchperf.responses.rows import distinct_labels, spread_of

CHECKED_ROWS = 8192  # of a batch, wherever a sample of it will do
SORTED_ROWS = 2**16  # of a batch, where rare rows must not be missed
KEPT = 32  # the latest batches that are used beside the history, which bounds the time of a fit
_FIRST, _LATEST = 3, 4  # the batches that are matched: the first models differ most, the last matter most
_SURELY_CUT = 0.05  # of the score: no response ends a batch abruptly this close to the cutoff


class Log:
    """Checked rows in time order. The first of its `batches` saw no model, and may have no rows.

    Args:
        entries: batches whose selection has yet to be read. Only the first may lack a score.
        cutoff: the score at which people are turned down.
        now: the time at which the last entry ends.
        start: a model whose guesses stand for the outcomes that the first entry lacks, if it has to.
        told: how many entries have followed the first, with any that are too old to be among these.
        shape: that of a row's x before it was flattened, if it had several axes.
    """

    def __init__(
        self,
        entries: Sequence[Batch],
        cutoff: float,
        now: float,
        start: Score | None,
        told: int,
        shape: tuple[int, ...] = (),
    ) -> None:
        first, *later = entries
        rows, self.guessed = _completed(first.z, start)
        self.cutoff, self.now, self.told, self.shape = cutoff, now, told, shape
        self.has_gradients = all(entry.has_gradient for entry in entries)
        self.labels, self.has_history = distinct_labels(rows[1]), first.score is None
        # What rows look like, in random order. If they had responded, no rows show the population unmoved.
        self.history = shuffled(subsample(rows, CHECKED_ROWS, stream(0, "history")), stream(0, "order"))
        self.spread = spread_of(self.history[0])
        head = [Batch(first.score, rows, ((first.time, len(rows[0])),))]
        head = head if self.has_history else [Batch(None, take(rows, slice(0)), ((0.0, 0),)), *head]
        later = [self.with_selection(batch) for batch in later[-KEPT:]]
        cuts = [
            b.selection
            for b in later
            if b.selection.is_abrupt and abs(b.selection.edge - cutoff) < _SURELY_CUT
        ]
        self.batches = [*head, *(self._cut_alike(batch, cuts[0]) if cuts else batch for batch in later)]

    @cached_property
    def matched(self) -> list[int]:
        """The batches that a response is fitted to, the history first."""
        every = range(len(self.batches))
        return [*every[: 1 + _FIRST], *every[1 + _FIRST :][-_LATEST:]]

    @cached_property
    def changes(self) -> Tensor:
        """(features,) in standard errors, how clearly each column has changed since the first rows."""
        rows = [subsample(batch.z, CHECKED_ROWS // 2, stream(0, "change")) for batch in self.batches]
        return changes_of([z for z in rows if len(z[0])], self.labels, self.spread)

    def sources(self, lag: float, people: int) -> Tensor:
        """(batches + 1, people) the batch whose model each responds to, in every batch and then now.

        In each time step, they fail to hear of the model that is out with the chance `lag`.
        """
        count, first = len(self.batches), int(not self.has_history)  # whose model all had heard of
        if not lag:
            return torch.arange(count + 1, device="cpu").clamp_max(count - 1)[:, None].expand(-1, people)
        edges = [self.now]  # a batch's time is its middle, and it ends where the next begins
        for batch in self.batches[:first:-1]:
            edges.insert(0, min(edges[0], 2 * batch.time - edges[0]))
        starts = torch.tensor(edges, dtype=torch.float64, device="cpu")
        lengths = starts.diff().clamp_min(1e-6)
        within = pad(unaware_share(lag, lengths), (0, 1), value=1.0)
        # For each batch, the share who have heard of nothing since each batch began.
        unaware = (within[:, None] * lag ** (starts[:, None] - starts[:-1]).clamp_min(0)).tril()
        unaware += torch.ones_like(unaware).triu(1)
        later = first + (unaware[..., None] < waits(people)).sum(1)
        return torch.cat([torch.arange(first + 1, device="cpu")[:, None].expand(-1, people), later])

    def without_outcomes(self) -> "Log":
        """As if no row had one, beside those of the first entry."""
        blind, first = copy.copy(self), 1 + (not self.has_history)
        vars(blind).pop("changes", None)
        blind.batches = self.batches[:first] + [
            each._replace(
                z=(each.z[0], each.z[1] * torch.nan, *each.z[2:]), selection=Selection(below=0, above=0)
            )
            for each in self.batches[first:]
        ]
        return blind

    def with_selection(self, batch: Batch) -> Batch:
        """The batch, with whose outcomes it shows."""
        z = subsample(batch.z, SORTED_ROWS, stream(0, "selection"))
        usual = (batch.scores(self.history), self.history[1])
        return batch._replace(selection=Selection.of(batch.scores(z), z[1], usual, self.cutoff))

    def _cut_alike(self, batch: Batch, cut: Selection) -> Batch:
        """Where one batch was surely cut, so was any other that has no rejected row, whatever its tail."""
        cut = cut._replace(edge=self.cutoff)
        if batch.selection.follows_score or not cut.presence(batch.scores(batch.z)).all():
            return batch
        share, sides = batch.selection.below, (cut.truncated == "above", cut.truncated == "below")
        return batch._replace(selection=cut._replace(below=share * sides[0], above=share * sides[1]))


def times_of(batches: Sequence[Batch], *later: float) -> Tensor:
    return torch.tensor([*(batch.time for batch in batches), *later], dtype=torch.float64, device="cpu")


def _completed(history: Sample, start: Score | None) -> tuple[Sample, Sample]:
    """The history with an outcome in every row, and the rows in which that is a guess.

    Rows that lack one at random are left out. If the lack follows the score, as when the rejected lack one,
    leaving them out would hide such people, so theirs are drawn from the starting model.
    """
    (x, y, *rest), known = history, is_known(history[1])
    if known.all() or not start or not Selection.of(scores := start.among(history)(x), y).follows_score:
        return labelled(history), take(history, slice(0))
    if distinct_labels(labelled(history)[1]) != [0, 1]:
        raise InputError("The base sample may lack outcomes only if its labels are 0 and 1. Drop those rows.")
    draws = send(torch.rand(len(x), generator=stream(0, "completed"), device="cpu"), x)
    history = (x, y.where(~y.isnan(), (draws < scores.sigmoid()).to(y).view_as(y)), *rest)
    return history, take(history, (~known).nonzero()[:, 0])
