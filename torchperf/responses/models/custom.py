"""A response module that the user wrote, in the form that fitting and training call."""

from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from torchperf.core.randomness import seeded
from torchperf.core.samples import Sample, take
from torchperf.errors import InputError
from torchperf.evaluation import Score, get_theta
from torchperf.evaluation.flat import Layout, trainable
from torchperf.evaluation.functional import Functional
from torchperf.responses.models.best import is_best_response
from torchperf.responses.models.form import Response, WeightedRows

_UNDO_STEPS = 6  # of the fixed-point iteration that improves a guess of the origin


class Custom:
    """A `Response` whose people's traits are values of the module's trainable parameters.

    With a `seed`, the module gets the same random numbers in every call, so that two models or two values of
    its parameters differ by nothing else. Torch's global generator is then put back.
    """

    def __init__(self, module: nn.Module, seed: int | None = None) -> None:
        self.module, self._seed = module, seed
        self._call = Functional(module, Layout(module))

    def traits(self, y: Tensor, draws: Tensor) -> Tensor:
        own = get_theta(self.module).to(draws) if trainable(self.module) else draws.new_zeros(0)
        return own.expand(len(y), -1)

    def respond(self, score: Score, z: Sample, traits: Tensor, steps: int | None) -> WeightedRows:
        """The module is called once for each model, and for each run of people with the same traits."""
        counts = (
            traits.unique_consecutive(dim=0, return_counts=True)[1].tolist()
            if traits.numel()
            else [len(z[1])]
        )
        runs, models = torch.arange(len(z[1]), device=z[1].device).split(counts), []
        for one, x in zip(score.each(), z[0].expand(score.models, -1, -1), strict=True):
            parts = [self._called(traits[run[0]], take((x, z[1]), run), one.at(run)) for run in runs]
            models.append([torch.cat(part, 1) for part in zip(*parts, strict=True)])
        x, y, *weights = map(torch.stack, zip(*models, strict=True))
        if weights and score.models > 1 and not (y == y[0]).all():
            raise InputError("A response's labels must not depend on the model. Let their weights do so.")
        return WeightedRows(x, y[0], *weights)

    def undo(
        self, score: Score, z: Sample, traits: Tensor, start: Tensor, end: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Each row's first guess is corrected by what it misses, for as long as that helps."""

        def miss(origin: Tensor) -> Tensor:
            return z[0] - self.respond(score, (origin, z[1]), traits, None).likeliest[0]

        error = miss(guess := z[0] - (end - start))
        for _ in range(_UNDO_STEPS):
            remaining = miss(guess + error)
            better = remaining.square().sum(1, keepdim=True) < error.square().sum(1, keepdim=True)
            guess = torch.where(better, guess + error, guess)
            error = torch.where(better, remaining, error / 2)
        return guess, traits

    def _called(self, psi: Tensor, z: Sample, score: Score) -> Sample:
        """(options, n, ...) the x, the y and any weights that the module gives."""
        tracked = torch.is_grad_enabled()
        with nullcontext() if self._seed is None else seeded(self._seed, psi.device), torch.enable_grad():
            result = self._call.anything(psi, z[0].clone(), z[1], score)  # it may differentiate the score
        return tuple(part if tracked else part.detach() for part in with_options(result, *z))


def with_options(result: Any, x: Tensor, y: Tensor) -> Sample:
    """The x or the y of weighted rows may leave out the options, if it is the same in all of them."""
    if isinstance(result, Tensor) and result.shape == x.shape:
        return result[None], y[None]
    if isinstance(result, tuple) and len(result) == 3 and all(isinstance(part, Tensor) for part in result):
        weights = torch.atleast_2d(result[2]).to(x)
        shapes = [(len(weights), *own.shape) for own in (x, y, x[:, 0])]
        if all(part.shape in (shape, shape[1:]) for part, shape in zip(result, shapes, strict=True)):
            return result[0].expand(shapes[0]), result[1].to(y).expand(shapes[1]), weights
    found = [getattr(part, "shape", part) for part in (result if isinstance(result, tuple) else [result])]
    raise InputError(
        f"The response must give rows shaped like x, {tuple(x.shape)}, or weighted rows (x, y, weights) with "
        f"options along a first axis, but gave {', '.join(map(str, found))}."
    )


def response_of(module: nn.Module, seed: int | None = None) -> Response:
    return module if is_best_response(module) else Custom(module, seed)
