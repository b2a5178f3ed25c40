"""A response module that the user wrote, as the first stage of a response."""

import inspect
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from torchperf.core.devices import send
from torchperf.core.randomness import seeded
from torchperf.core.samples import Sample, take
from torchperf.errors import InputError
from torchperf.evaluation import Score, get_theta
from torchperf.evaluation.flat import Layout, trainable
from torchperf.evaluation.functional import Functional
from torchperf.responses.stages.form import Prior, Survey, Traits, Unknown, WeightedRows


class Custom:
    """Call any module with `forward(x, y, score)`. Its trainable parameters are the unknowns.

    With a `seed`, the module gets the same random numbers in every call, so that two models or two values of
    its parameters differ by nothing else. Torch's global generator is then put back.
    """

    def __init__(self, module: nn.Module, seed: int | None = None) -> None:
        try:
            inspect.signature(module.forward).bind("x", "y", "score")
        except (AttributeError, TypeError) as error:
            raise InputError(
                f"The response must be a module with forward(x, y, score), not {module!r}."
            ) from error
        self.module, self._seed = module, seed
        self._call = Functional(module, Layout(module))
        self.shifts_labels = False  # until `watch_labels` finds that it does
        self._has_watched = False

    def watch_labels(self, z: Sample) -> None:
        """Find out whether the labels themselves follow the model, and not only their weights."""
        values, scores = send(self.values(), z[0]) + 0.1, (lambda x: x.sum(1), lambda x: 1 - x.sum(1))
        first, second = (self._called(values, z, Score.of_function(score))[1] for score in scores)
        self.shifts_labels = not first.equal(second) or (len(first) == 1 and bool((first != z[1]).any()))
        self._has_watched = True

    def prepare(self, survey: Survey) -> Prior:
        """Centre a wide prior on each parameter's present value."""
        return Prior([Unknown(None, max(1.0, abs(v)), v) for v in self.values().tolist()], torch.clone)

    def values(self) -> Tensor:
        """Give the (parameters,) on the CPU."""
        return get_theta(self.module).cpu() if trainable(self.module) else torch.zeros(0, device="cpu")

    def adopt(self, values: Tensor) -> None:
        """Set the parameters, as `values` gives them."""
        parameters = trainable(self.module)
        for parameter, own in zip(
            parameters, values.split([each.numel() for each in parameters]) if parameters else (), strict=True
        ):
            parameter.data.copy_(own.view_as(parameter))

    def undo(
        self, score: Score, z: Sample, traits: Traits, values: Tensor, guess: Tensor
    ) -> tuple[Tensor, Traits]:
        """Keep the guess at where rows came from, and undo any shift of the labels by a secant step."""
        if not self.shifts_labels:
            return guess, traits

        def excess(effect: Tensor) -> Tensor:
            rows = self.respond(score, (guess[None], z[1]), traits._replace(effect=effect), values, None)
            shifts = (rows.labels - z[1]).reshape(*rows.weights.shape, -1) * rows.weights[..., None]
            return shifts[0].sum(0) / rows.weights[0].sum(0).clamp_min(1e-12)[:, None]

        first = excess(0 * traits.effect)
        return guess, traits._replace(
            effect=first / (1 - excess(first) / first).nan_to_num(1.0).clamp_min(0.1)
        )

    def is_random(self, score: Score, z: Sample) -> bool:
        """Tell whether other random numbers move these rows elsewhere."""
        values = send(self.values(), z[0])
        return not torch.equal(*(Custom(self.module, seed)._called(values, z, score)[0] for seed in (0, 1)))

    def respond(
        self, score: Score, z: Sample, traits: Traits, values: Tensor, steps: int | None
    ) -> WeightedRows:
        """Call the module once for each model and member, on (K, n, features) rows."""
        if not (self._has_watched or z[0].is_cpu):  # a GPU would have to be waited for, in every call
            self.watch_labels((z[0][0].detach(), z[1]))
        members, (runs, places), models = send(values, z[0]), _runs(traits.member, len(values)), []
        label = z[1]
        if traits.effect.any() if z[0].is_cpu else self.shifts_labels:
            label = label - traits.effect.expand(-1, label[0].numel()).view_as(label)
        for one, x in zip(score.each(), z[0], strict=True):
            parts = [
                self._called(own, take((x, label), run), one.at(run))
                for own, run in zip(members, runs, strict=True)
                if len(run)
            ]
            models.append([torch.cat(part, 1).index_select(1, places) for part in zip(*parts, strict=True)])
        x, y, weights = map(torch.stack, zip(*models, strict=True))
        if self.shifts_labels or y.requires_grad or (y.is_cpu and not (y == y[0].to(z[1])).all()):
            return WeightedRows(x, z[1].expand_as(y[0]), weights, y - z[1])
        return WeightedRows(x, y[0].to(z[1]), weights)

    def _called(self, values: Tensor, z: Sample, score: Score) -> Sample:
        """Call the module, and give its x, y and weights as (options, n, ...)."""
        tracked = torch.is_grad_enabled()
        with nullcontext() if self._seed is None else seeded(self._seed, values.device), torch.enable_grad():
            result = self._call.anything(values, z[0].clone(), z[1], score)  # it may differentiate the score
        return tuple(part if tracked else part.detach() for part in _with_options(result, *z))


def _runs(member: Tensor, members: int) -> tuple[Sequence[Tensor], Tensor]:
    """Give the people for whom each member is called, and each person's place among all those results.

    Counting a member's people would make the host wait for a GPU, so there each is called for everyone.
    """
    if member.is_cpu:
        order = member.argsort(stable=True)
        return order.split(member.bincount(minlength=members).tolist()), order.argsort()
    everyone = torch.arange(len(member), device=member.device)
    return [everyone] * members, member * len(member) + everyone


def _with_options(result: Any, x: Tensor, y: Tensor) -> Sample:
    """Add the axis of options to the x or y of weighted rows, where it was left out as the same in all."""
    if isinstance(result, Tensor) and result.shape == x.shape:
        return result[None], y[None], torch.ones_like(x[None, :, 0])
    if isinstance(result, tuple) and len(result) == 3 and all(isinstance(part, Tensor) for part in result):
        weights = torch.atleast_2d(result[2]).to(x)
        shapes = [(len(weights), *own.shape) for own in (x, y, x[:, 0])]
        if all(part.shape in (shape, shape[1:]) for part, shape in zip(result, shapes, strict=True)):
            return result[0].expand(shapes[0]), result[1].expand(shapes[1]), weights
    found = [getattr(part, "shape", part) for part in (result if isinstance(result, tuple) else [result])]
    raise InputError(
        f"The response must give rows shaped like x, {tuple(x.shape)}, or weighted rows (x, y, weights) with "
        f"options along a first axis, but gave {', '.join(map(str, found))}."
    )
