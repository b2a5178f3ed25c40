"""Running the stages of a response in turn: the move, then the outcome, then presence."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchperf.core.samples import Sample
from torchperf.evaluation import Score
from torchperf.evaluation.predictor import log_odds
from torchperf.evaluation.shapes import shape_of, taking_flat
from torchperf.responses.rows import Preference, group_of
from torchperf.responses.stages.basis import Basis
from torchperf.responses.stages.form import Traits, WeightedRows
from torchperf.responses.stages.habits import kinds_of

if TYPE_CHECKING:
    from torchperf.responses.stages.custom import Custom
    from torchperf.responses.stages.move import BestResponse
    from torchperf.responses.stages.outcome import Outcome
    from torchperf.responses.stages.participation import Participation

Values = dict[str, Tensor]
"""For each stage by name, (members, parameters) on the CPU: the estimate, and any posterior draws."""


class Stages(NamedTuple):
    """A response as fitting and training call it: for K models at once, and for several values of its
    parameters, of which each person follows one. A stage may be absent.
    """

    move: "BestResponse | Custom | None"
    outcome: "Outcome | None"
    presence: "Participation | None"

    def __call__(self, x: Tensor, y: Tensor, score: Callable[[Tensor], Tensor]) -> Any:
        """Give the moved x as a module does, or weighted rows (x, y, weights) after further stages."""
        flat, score = x.flatten(1), Score.of_function(taking_flat(score, shape_of([x])))
        rows = self.respond(score, (flat, y), Traits.unanchored(flat, kinds_of(flat)), self.values(), None)
        if self.outcome or self.presence:
            return rows.x[0].unflatten(2, x.shape[1:]), rows.labels[0], rows.weights[0]
        return (rows.x * rows.weights[..., None]).sum(1).reshape(x.shape)

    @property
    def named(self) -> dict[str, Any]:
        """The stages that are present."""
        return {name: stage for name, stage in self._asdict().items() if stage is not None}

    @property
    def wants(self) -> Preference | int:
        """What people are after, as far as the move says."""
        wants: Any = getattr(self.move, "wants", "low")
        return wants

    def values(self) -> Values:
        """Read the stages' own parameters, as one member."""
        return {name: stage.values()[None] for name, stage in self.named.items()}

    def respond(
        self, score: Score, z: Sample, traits: Traits, values: Values, steps: int | None
    ) -> WeightedRows:
        """Run every stage on rows (x, y, *rest), differentiably in the models.

        People take at most `steps` steps of descent; None lets them come to rest.
        """
        return self.completed(self.moved(score, z, traits, values, steps), score, z, traits, values)

    def completed(
        self, rows: WeightedRows, score: Score, z: Sample, traits: Traits, values: Values
    ) -> WeightedRows:
        """Run whichever later stages have an effect, on rows that have `moved`."""
        if self.reweights(values):
            return self.reweighted(rows, outputs_of(score, z, rows), z, traits, values)
        return rows._replace(weights=rows.weights * traits.weight)

    def moved(
        self, score: Score, z: Sample, traits: Traits, values: Values, steps: int | None
    ) -> WeightedRows:
        """Run the first stage alone. The x of `z` is (n, features), or (K, n, features)."""
        origin = z[0].expand(score.models, -1, -1)
        if self.move is None:
            return WeightedRows.certain(origin, z[1])
        score = score.given(z[2:], z[0])
        rows = self.move.respond(score, (origin, *z[1:]), traits, values["move"], steps)
        residual = traits.residual_after(rows.likeliest - origin)[:, None]
        return rows._replace(x=rows.x + residual, weights=rows.weights + traits.offsets.T)

    def reweights(self, values: Values) -> bool:
        """Tell whether the outcome or presence has any effect."""
        return any(bool(own.any()) for name, own in values.items() if name != "move")

    def basis(self, values: Values) -> Basis | None:
        """Give the basis of the outcome's regression, if it has one."""
        return self.outcome.basis if self.outcome and "outcome" in values else None

    def has_curves(self, values: Values) -> bool:
        """Tell whether labels of 0 and 1 turn into each other."""
        return "outcome" in values and not self.basis(values) and bool(values["outcome"].any())

    def reweighted(
        self, rows: WeightedRows, outputs: Tensor, z: Sample, traits: Traits, values: Values
    ) -> WeightedRows:
        """Run the later stages on moved rows, to which the models give (K, options, n, outputs)."""
        (x, y, weights, shifts), scores = rows, log_odds(outputs)
        if basis := self.basis(values):
            x, y, weights, shifts = _regressed(basis, rows, outputs, z[0], traits, values["outcome"])
            scores = scores.repeat(1, len(y) // len(rows.y), 1)
        elif self.has_curves(values):
            turns, returns = self.turning(rows, scores, z, traits, values)
            own, other = traits.labels.T
            turned = own * turns + other * (1 - returns)
            weights = torch.cat([weights * (own + other - turned), weights * turned], 1)
            x, y, scores = torch.cat([x, x], 1), torch.cat([y, 1 - y * 1]), torch.cat([scores, scores], 1)
        if self.presence and values["presence"].any():
            origin = z[0].expand(len(x), -1, -1)[0]
            accuracies = self.presence.accuracies(outputs[:, 0], z[1], self.presence.group_of(origin, z[1]))
            groups = torch.stack([self.presence.group_of(origin, each) for each in y])
            weights = weights * self.presence.weights(
                scores, accuracies, groups, traits.member, values["presence"]
            )
        return WeightedRows(x, y, weights * traits.weight, shifts)

    def turning(
        self, rows: WeightedRows, scores: Tensor, z: Sample, traits: Traits, values: Values
    ) -> tuple[Tensor, Tensor]:
        """Give the (K, options, n) chances that each option's label turns, and that the other label would."""
        assert self.outcome is not None
        origin = z[0].expand(len(scores), -1, -1)[:, None]
        caused, averted = self.outcome.chances(
            scores, origin, rows.x - origin, traits.member, values["outcome"]
        ).unbind(-1)
        is_one = rows.y.reshape(rows.y.shape[:2]) > 0.5
        return averted.where(is_one, caused), caused.where(is_one, averted)


def _regressed(
    basis: Basis, rows: WeightedRows, outputs: Tensor, origin: Tensor, traits: Traits, values: Tensor
) -> WeightedRows:
    """Add to each real outcome the change in what is expected of it. So a class's weight can be negative."""
    (x, y, weights, _), member = rows, traits.member
    effects = basis.effects(origin, x, outputs, member, values)
    if not (classes := basis.classes.tolist()):
        return rows._replace(shifts=rows.labels - y + (effects - traits.effect).view(len(x), *y.shape))
    now, then = (
        basis.chances(origin, own, member, values)
        for own in (effects, traits.effect.expand_as(effects[0, 0]))
    )
    chances = one_hot(group_of(y.flatten(0, 1), classes), len(classes)).view(now.shape[1:]) + now - then
    labels = torch.cat([torch.full_like(y, label) for label in classes])
    return WeightedRows(
        x.repeat(1, len(classes), 1, 1), labels, (weights[..., None] * chances).movedim(3, 1).flatten(1, 2)
    )


def outputs_of(score: Score, z: Sample, rows: WeightedRows) -> Tensor:
    """Give the (K, options, n, outputs) of the models on every option of the people z."""
    _, options, n, _ = rows.x.shape
    everyone = score.given(z[2:], z[0]).at(torch.arange(options * n, device=rows.x.device))
    return everyone.outputs(rows.x.flatten(1, 2)).unflatten(1, (options, n))
