"""Checking the batches of a user's training loop, and the live loss that they are for."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchperf.core.devices import send
from torchperf.core.modes import in_plain_modes
from torchperf.core.samples import Sample, as_sample, cast, check_alike, take
from torchperf.errors import InputError
from torchperf.evaluation import DPR, get_theta
from torchperf.evaluation.checks.admission import admit, as_numbers, check_table, predictor_for
from torchperf.evaluation.checks.derivatives import check_derivatives
from torchperf.evaluation.flat import snapshot, trainable
from torchperf.evaluation.live import Replicator, state_of
from torchperf.evaluation.predictor import FEW_ROWS
from torchperf.evaluation.scorer import Wiring
from torchperf.evaluation.shapes import Shape, flat_rows, shape_of
from torchperf.losses import PredictionLoss, unwrap
from torchperf.responses.risk.people import Candidates, People


class Batch(NamedTuple):
    """Some people, and the model that they meet."""

    people: People
    person: Tensor | None  # (n,) their numbers, if they come from a fitted response
    model: Candidates  # a replica of the live loss, as it would be deployed
    replicator: Replicator


class BatchReader:
    """Read batches for a live loss. Labels are checked every time, and the loss once for each of its modes.

    Args:
        known: the people whom a batch's last part may number.
        shape: that of their x, if it has several axes.
        climbed: (features,) not zero at the columns in which people follow the score's gradient.
    """

    def __init__(self, known: People | None, shape: Shape, climbed: Tensor | None) -> None:
        self._known, self._shape, self._climbed = known, shape, climbed
        self._checked: dict[tuple[Any, ...], tuple[Replicator, Wiring]] = {}
        self.replicator = Replicator(shape)  # that of the last batch

    @in_plain_modes
    def __call__(self, loss: nn.Module, given: Sequence[Any]) -> Batch:
        weight, shape, known = next(loss.parameters()), self._shape or shape_of(given), self._known
        z = as_numbers(
            loss, cast(as_sample(flat_rows(given, shape, "The batch"), "The batch"), weight), weight
        )
        z, person = tuple(part.clone() if part.is_inference() else part for part in z), None
        if known:
            z, person = (z[:-1], z[-1]) if len(z) == len(known.z) + 1 else (z, None)
            check_alike(z, known.z, "The batch")
        if (key := (shape, *(part.shape[1:] for part in z), *state_of(loss))) not in self._checked:
            self._checked[key] = self._check(loss, z, shape)
        replicator, wiring = self._checked[key]
        self.replicator = replicator
        if isinstance(inner := unwrap(loss), PredictionLoss):
            inner.check_labels(z[1])
        model = Candidates.live(replicator.deployed(loss), wiring)
        if known and person is not None:
            return Batch(_identified(known, z, person), send(person.long(), weight), model, replicator)
        return Batch(People.unobserved(z), None, model, replicator)

    def _check(self, loss: nn.Module, z: Sample, shape: Shape) -> tuple[Replicator, Wiring]:
        check_table(z, "The batch")
        few = take(z, slice(FEW_ROWS))
        replicator = Replicator.for_loss(loss, few, shape)
        private = with_weights_to_train(replicator.as_it_is(loss))
        few = admit(DPR(private), theta := get_theta(private), few, "The batch")
        wiring = predictor_for(private, theta, few, "The batch").wiring
        if self._climbed is not None and self._climbed.shape == few[0].shape[1:] and self._climbed.any():
            check_derivatives(replicator.deployed(loss), wiring, few, send(self._climbed, few[0]))
        return replicator, wiring


def with_weights_to_train(loss: nn.Module) -> nn.Module:
    """Give a `snapshot`, in which all weights are trainable if none was."""
    return snapshot(loss) if trainable(loss) else snapshot(loss).requires_grad_()


def _identified(known: People, z: Sample, person: Tensor) -> People:
    """Look up the people whose rows these are. Any change to their x also moves their real row."""
    if (
        not person.is_floating_point()
        and person.ndim == 1
        and person.min() >= 0
        and person.max() < known.size
    ):
        people = known.take(person.long()).to(z[0])
        if torch.equal(people.z[0], z[0]) or (people.z[1] == z[1]).all():
            real, latest = (own + (z[0] - people.z[0]) for own in (people.real[0], people.latest))
            return People(z, (real, people.importance, people.entry, latest), people.traits)
    raise InputError(
        "The batch has one part more than the logged rows, but that part does not number the people of "
        "`fitted.dataset`. Row weights and further inputs have to be in the log too."
    )
