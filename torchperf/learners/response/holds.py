"""Asking and telling when a model is held for many steps, its rows come in parts, and outcomes come late."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchperf.core.samples import Sample
from torchperf.errors import FeedbackWarning, InputError, warn, whole_number
from torchperf.evaluation.checks.admission import in_order
from torchperf.learners.base import Deployment
from torchperf.learners.bounded import BoundedLearner
from torchperf.learners.response.feedback import Feedback, Part, Times, Told
from torchperf.learners.response.knowledge import Knowledge
from torchperf.learners.response.monitoring import Promise
from torchperf.learners.response.outcomes import accept_partial, relabelled
from torchperf.spaces import Space

_LAST_HOLD = 1.25  # a hold is stretched by up to this factor to reach the horizon


class HoldingLearner(BoundedLearner):
    """Keeps all that it is told, watches the model that is out, and calls `_observe` when a hold ends.

    A subclass sets `_feedback` and starts `_batches` with the history.
    """

    _state: ClassVar[tuple[str, ...]] = ("_batches", "_times", "_promise", "_breach")
    _feedback: Feedback

    def __init__(self, loss: nn.Module, space: Space | None, *, partial_labels: bool, **options: Any) -> None:
        super().__init__(loss, space, **options)
        self.partial_labels = bool(partial_labels)
        # State holds plain tuples, so that it loads with `weights_only`.
        self._batches: Told = ()
        self._times: Times = ()
        self._promise: tuple[Any, ...] | None = None
        self._breach: str | None = None

    @property
    def is_holding(self) -> bool:
        """Whether a deployment has been asked for, and its hold has not ended."""
        return self._pending is not None

    @property
    def breach(self) -> str | None:
        """How the rows or outcomes that were told last contradict what was expected, if they do."""
        return self._breach

    @torch.no_grad()
    def tell(self, deployment: Deployment, z: Sequence[Tensor], *, steps: int | None = None) -> None:
        """Report the rows of so many `steps` under a deployment, by default of all that it has left.

        While it has steps left, the rows are only held against what was expected. If they clearly contradict
        that, the hold ends early, with a `FeedbackWarning`. If this raises, the learner is as it was.
        """
        spent = sum(end - start for number, start, end in self._times if number == self._deployments)
        theta, left = self._awaited(deployment, spent)
        steps = left if steps is None else whole_number("steps", steps)
        if steps > (most := self.horizon - self._elapsed):
            raise InputError(f"steps is {steps}, but the horizon has only {most} left.")
        sample = self._accept(z, theta, "The batch")
        with self._all_or_nothing():
            if steps < left:
                self._promise = self._promise or tuple(self._promised(theta))
            self._batches = (*self._batches, (theta, sample))
            self._times = (*self._times, (self._deployments, self._elapsed, self._elapsed + steps))
            self._spend(theta, steps)
            self._pending, self._breach = (theta, left - steps), None
            if steps < left:
                self._watch()
            else:
                self.end_hold()

    @torch.no_grad()
    def tell_outcomes(self, rows: Tensor, y: Tensor) -> None:
        """Report labels that came late. `rows` are their places among all rows told so far, from 0.

        If a deployment is out, they are held against what was expected, and learned from once its hold ends.
        """
        (history, *told), theta = self._batches, self._theta
        parts = relabelled([z for _, z in told], rows, y, lambda z: self._accept(z, theta, "The outcomes"))
        with self._all_or_nothing():
            self._batches = (history, *zip((theta for theta, _ in told), parts, strict=True))
            self._breach = None
            self._relabelled()
            if self._pending is None:
                self._observe(*self._batches[-1])
            elif self._held_parts:
                self._watch()

    @torch.no_grad()
    def end_hold(self) -> None:
        """Learn now from the rows told for the deployment that is out. Its other steps go to later ones."""
        if not self._held_parts:
            raise InputError("No rows have been told for a deployment that is still out.")
        with self._all_or_nothing():
            self._observe(*self._batches[-1])

    @abstractmethod
    def _relabelled(self) -> None:
        """Forget what was worked out from the labels as they were."""

    @abstractmethod
    def _promised(self, theta: Tensor) -> Promise:
        """What is expected of the rows under a model."""

    @property
    @abstractmethod
    def _known(self) -> Knowledge:
        """What has been fitted to the deployments that have ended."""

    @property
    def _parts(self) -> list[Part]:
        return [Part(*told, *time) for told, time in zip(self._batches[1:], self._times, strict=True)]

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
        assert self._promise is not None
        if breach := Promise(*self._promise).breach(
            self._held_parts, self._feedback, self._known.pooling.log, self._dpr
        ):
            ends = not self._pacing.is_last
            outcome = "Its hold ends here." if ends else "It stays, as max_deployments allows no other."
            self._breach = f"The model that is out does not do as expected: {breach}. {outcome}"
            warn(self._breach, FeedbackWarning)
            if ends:
                self.end_hold()
