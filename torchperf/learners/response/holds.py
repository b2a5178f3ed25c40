"""Asking and telling when a model is held for many steps, its rows come in parts, and outcomes come late."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor, nn

from torchperf.core.samples import Sample, first_row
from torchperf.errors import AccidentWarning, FeedbackWarning, InputError, warn, whole_number
from torchperf.evaluation.checks.admission import in_order
from torchperf.learners.base import Deployment
from torchperf.learners.bounded import BoundedLearner
from torchperf.learners.response.feedback import Feedback, Part
from torchperf.learners.response.outcomes import accept_partial, parted, relabelled
from torchperf.responses.logs.accidents import Accident, Columns, accident_in
from torchperf.responses.logs.selection import labelled
from torchperf.spaces import Space

_Told = TypeVar("_Told")
_LAST_HOLD = 1.25  # a hold is stretched by up to this factor to reach the horizon
_SET_ASIDE = (
    "These {} are set aside, and nothing is learned from them: {}. If they are right, call `confirm()` "
    "before you tell more."
)
_SECOND_WITNESS = " If the next are like them, those are taken to be real."


class HoldingLearner(BoundedLearner):
    """Keeps all that it is told, watches the deployed model, and calls `_observe` when a hold ends.

    A subclass starts `_batches` with the history, which may be empty.
    """

    _state: ClassVar[tuple[str, ...]] = ("_batches", "_times", "_breach", "_aside", "_suspect")
    _watched = Columns()
    _aside: tuple[int, ...] = ()  # the tells that are stored but not learned from, counted from 0
    _suspect: tuple[Any, ...] | None = None  # the last tell's accident, and any outcomes that it held back

    def __init__(self, loss: nn.Module, space: Space | None, *, partial_labels: bool, **options: Any) -> None:
        super().__init__(loss, space, **options)
        self.partial_labels = bool(partial_labels)
        # State holds plain tuples, so that it loads with `weights_only`.
        self._batches: tuple[tuple[Any, Sample], ...] = ()  # the base, and then each tell's model and rows
        self._times: tuple[tuple[int, int, int], ...] = ()  # each tell's deployment, and first and last step
        self._breach: str | None = None

    @property
    def is_holding(self) -> bool:
        """Whether a deployment has been asked for, and has steps left."""
        return self._pending is not None

    @property
    def breach(self) -> str | None:
        """How the rows or outcomes that were told last contradict what was expected, if they do."""
        return self._breach

    @property
    def accident(self) -> str | None:
        """Why the rows or outcomes that were told last have been set aside, if they have."""
        return Accident(*self._suspect[0]).cause if self._suspect else None

    @property
    def trusted_rows(self) -> list[Sample | None]:
        """The rows of each tell, with the outcomes that have come since, or None if they are set aside."""
        return [None if index in self._aside else z for index, (_, z) in enumerate(self._batches[1:])]

    def watch_columns(
        self,
        names: Sequence[str | None],
        in_own_units: Callable[[Tensor], Tensor] = torch.clone,
        unclipped: Sequence[Tensor] = (),
    ) -> None:
        """Tell the checks for broken batches how the features came from a table.

        Args:
            names: one for each feature, or None to skip it.
            in_own_units: maps (n, features) rows back to the table's units.
            unclipped: if far values are clipped, x as it was before that, for each tell up to the next.
        """
        self._watched = Columns(names, in_own_units, unclipped)

    @torch.no_grad()
    def tell(self, deployment: Deployment, z: Sequence[Tensor], *, steps: int | None = None) -> None:
        """Report the sample `z` of so many `steps` of a `deployment`, by default of all that it has left.

        While it has steps left, the rows are only monitored. If they clearly contradict what was expected, it
        ends early, with a `FeedbackWarning`. Rows that look like a broken export take their steps, but are
        set aside with an `AccidentWarning`. If this raises, the learner is as it was.
        """
        spent = sum(end - start for number, start, end in self._times if number == self._deployments)
        theta, left = self._awaited(deployment, spent)
        steps = left if steps is None else whole_number("steps", steps)
        if steps > (most := self.horizon - self._elapsed):
            raise InputError(f"steps is {steps}, but the horizon has only {most} left.")
        sample = self._accept(z, theta, "The batch")
        with self._all_or_nothing():
            if self._example is None:
                self._example = first_row(labelled(sample))
            elif self._is_suspect(sample, [z for _, z in self._batches[1:]], self._watched):
                self._aside = (*self._aside, len(self._times))
            self._batches = (*self._batches, (theta, sample))
            self._times = (*self._times, (self._deployments, self._elapsed, self._elapsed + steps))
            self._spend(theta, steps)
            self._pending, self._breach = (theta, left - steps), None
            if steps >= left:
                self.end_hold()
            elif not self._suspect:
                self._watch()

    @torch.no_grad()
    def tell_outcomes(self, rows: Tensor, y: Tensor) -> None:
        """Report delayed labels `y`, for the `rows` at these places among all that were told, from 0.

        They are learned from when the current deployment ends, or at once if there is none. Outcomes that
        look like a broken export are set aside, as rows are.
        """
        (history, *told), theta = self._batches, self._theta
        parts = relabelled([z for _, z in told], rows, y, lambda z: self._accept(z, theta, "The outcomes"))
        batches = (history, *zip((theta for theta, _ in told), parts, strict=True))
        new, others = parted(parts, rows)
        with self._all_or_nothing():
            self._breach = None
            if self._is_suspect(new, others, None):
                self._suspect = self._suspect and (self._suspect[0], tuple(z[1] for z in parts))
            else:
                self._batches = batches
                self._take_in()

    @torch.no_grad()
    def confirm(self) -> None:
        """Learn after all from the rows or outcomes that were told last, and set aside."""
        if not self._suspect:
            raise InputError("The last rows or outcomes were not set aside, so there is nothing to confirm.")
        with self._all_or_nothing():
            (_, labels), self._suspect = self._suspect, None
            if labels is None:
                self._aside = self._aside[:-1]
            else:
                told = zip(self._batches[1:], labels, strict=True)
                self._batches = (self._batches[0], *((theta, (z[0], y, *z[2:])) for (theta, z), y in told))
            if labels is None and self._pending and self._times[-1][0] < self._deployments:
                self._fit()
            self._take_in()

    @torch.no_grad()
    def end_hold(self) -> None:
        """End the current deployment now, and learn from its rows. Its other steps go to later ones."""
        if not self._times or self._times[-1][0] < self._deployments:
            raise InputError("No rows have been told for a deployment that is still out.")
        with self._all_or_nothing():
            if self._held_parts:
                return self._observe(*self._batches[-1])
            self._pending, self._deployments = None, self._deployments + 1

    def _is_suspect(self, new: Sample, told: Sequence[Sample], columns: Columns | None) -> bool:
        """Look for an accident beside the history, any log and the trusted tells, and warn of one.

        An accident that is not sure is none when it comes for the second time running.
        """

        def trusted(tells: Sequence[_Told]) -> list[_Told]:
            return [each for index, each in enumerate(tells) if index not in self._aside]

        before = [*(entry.z for entry in self._feedback.earlier), *trusted(told)]
        if columns and columns.unclipped:
            if [len(x) for x in columns.unclipped] != [len(z[0]) for z in (*told, new)]:
                raise InputError("unclipped must have the rows of each tell so far, and then of this one.")
            columns = columns._replace(unclipped=trusted(columns.unclipped))
        last = Accident(*self._suspect[0]) if self._suspect else None
        score = self._feedback.predictor.score(self._pending[0] if self._pending else self._theta)
        entries = [*self._feedback.earlier, *(self._feedback.entry([part]) for part in self._parts)]
        first, previous = (each.model and each.model() for each in (entries[0], entries[-1]))
        found = accident_in(new, before, (first, previous, score), columns, last, self._known_response)
        if not found:
            self._suspect = None
            return False
        self._suspect = (tuple(found), None)
        what = "rows" if columns else "outcomes"
        warn(
            _SET_ASIDE.format(what, found.cause) + ("" if found.is_sure else _SECOND_WITNESS), AccidentWarning
        )
        return True

    def _take_in(self) -> None:
        """Learn again, or check the deployed model, after a change to what has been told."""
        self._relabelled()
        if self._pending is None:
            self._observe(*self._batches[-1])
        elif self._held_parts:
            self._watch()

    @property
    @abstractmethod
    def _feedback(self) -> Feedback: ...

    @property
    @abstractmethod
    def _known_response(self) -> nn.Module:
        """The response that was given, with what people have been found to want."""

    @abstractmethod
    def _fit(self) -> None:
        """Fit the deployments that have ended afresh."""

    @abstractmethod
    def _relabelled(self) -> None:
        """Forget what was worked out from the labels as they were."""

    @abstractmethod
    def _contradiction(self) -> str | None:
        """Say how the rows of the present hold contradict what was expected, if they do."""

    @property
    def _parts(self) -> list[Part]:
        parts = (Part(*told, *time) for told, time in zip(self._batches[1:], self._times, strict=True))
        return [part for index, part in enumerate(parts) if index not in self._aside]

    @property
    def _held_parts(self) -> list[Part]:
        return [part for part in self._parts if part.deployment == self._deployments]

    @property
    def _ended_parts(self) -> list[Part]:
        return [part for part in self._parts if part.deployment < self._deployments]

    def _accept(self, z: Sequence[Tensor], theta: Tensor, name: str) -> Sample:
        check = partial(super()._accept, theta=theta, name=name)
        if not self.partial_labels:
            return check(z)
        return accept_partial(
            in_order(z, self._columns, name), check, self._example[1] if self._example else None, name
        )

    def _propose(self) -> tuple[Tensor, int]:
        steps, left = max(1, self._elapsed // 2), self.horizon - self._elapsed
        return self._theta, left if left < _LAST_HOLD * steps else steps

    def _watch(self) -> None:
        if self._informed() and (breach := self._contradiction()):
            ends = not self._pacing.is_last
            outcome = "Its hold ends here." if ends else "It stays, as max_deployments allows no other."
            self._breach = f"The deployed model does not do as expected: {breach}. {outcome}"
            warn(self._breach, FeedbackWarning)
            if ends:
                self.end_hold()
