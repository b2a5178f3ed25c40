"""The family of a response module that the user wrote."""

import torch
from torch import Tensor, nn

from torchperf.core.devices import send
from torchperf.core.samples import Sample, take
from torchperf.errors import InputError
from torchperf.evaluation import Predictor, Score, get_theta, with_theta
from torchperf.evaluation.flat import Layout, snapshot, trainable
from torchperf.evaluation.functional import Functional
from torchperf.responses.family import Family
from torchperf.responses.posterior import Prior
from torchperf.responses.simulation import Simulation
from torchperf.responses.strategies import Move

_SPREAD = 2.0  # of the prior, in units of a parameter's first guess, or of 1 if that is more
_STEP = 0.05  # of a finite difference, in those units: long enough to cross a module's rounding
_UNDO_STEPS = 6  # of the fixed-point iteration that improves a guess of the origin


class CustomFamily(Family):
    """ψ is the module's trainable parameters. It may use torch's global generator, which is put back."""

    def __init__(
        self, response: nn.Module, predictor: Predictor, history: Sample, features: int, theta: Tensor
    ) -> None:
        x, self._predictor, self._features = history[0], predictor, features
        self._module = snapshot(response).to(x)
        self._call = Functional(self._module, Layout(self._module))
        guess = get_theta(self._module) if trainable(self._module) else x.new_zeros(0)
        self.first_guess = centre = guess.cpu().double()
        self.reach = spread = _SPREAD * centre.abs().clamp_min(1)
        self.prior = Prior(centre, spread, spread < 0, torch.diag(1 + 0 * spread)[None], spread.new_zeros(1))
        some, score = take(history, slice(256)), predictor.score(theta)
        try:
            moved = self._respond(guess, some, score)
            draws = [self._respond(guess + 1, some, score, seed) for seed in (1, 2)]
        except (TypeError, RuntimeError) as error:
            raise InputError(f"The response failed when called as forward(x, y, score): {error}") from error
        if moved.shape != some[0].shape or not moved.isfinite().all():
            raise InputError(
                f"The response must give finite rows shaped like x, {tuple(some[0].shape)}, "
                f"but gave {tuple(moved.shape)}."
            )
        self.is_repeatable = torch.equal(*(draw.nan_to_num() for draw in draws))

    def traits(self, y: Tensor, luck: Tensor, psi: Tensor) -> Tensor:
        return send(psi, luck).expand(len(y), -1)

    def move(self, score: Score, people: Sample, steps: int | None) -> Move:
        origins = people[0].expand(len(score.thetas), -1, -1)
        cases = zip(origins, map(self._predictor.score, score.thetas), strict=True)
        return Move(torch.stack([self._respond(people[-1][0], (x, people[1]), one) for x, one in cases]))

    def undo(self, score: Score, seen: Sample, guess: Tensor) -> Tensor:
        """Each row's guess is corrected by what it misses, for as long as that helps."""

        def miss(origin: Tensor) -> Tensor:
            return seen[0] - self.move(score, (origin, *seen[1:]), None).rows[0]

        error = miss(guess)
        for _ in range(_UNDO_STEPS * self.is_repeatable):
            remaining = miss(guess + error)
            better = remaining.square().sum(1, keepdim=True) < error.square().sum(1, keepdim=True)
            guess = torch.where(better, guess + error, guess)
            error = torch.where(better, remaining, error / 2)
        return guess

    def slopes(self, simulation: Simulation, psi: Tensor, summaries: Tensor) -> Tensor:
        steps = (_STEP * psi.abs().clamp_min(1)).tolist()
        columns = [self._secant(simulation, psi, summaries, index, step) for index, step in enumerate(steps)]
        return torch.stack(columns, 3) if columns else summaries[..., None][..., :0]

    def module(self, psi: Tensor) -> nn.Module:
        return with_theta(self._module, psi)

    def unknowns(self) -> dict[int, tuple[int | str, float | None]]:
        names = [
            name if parameter.ndim == 0 else f"{name}[{index}]"
            for name, parameter in self._module.named_parameters()
            if parameter.requires_grad
            for index in range(parameter.numel())
        ]
        return {index: (name, None) for index, name in enumerate(names)}

    def _respond(self, psi: Tensor, z: Sample, score: Score, seed: int = 0) -> Tensor:
        """On the same random numbers each time, so that two values of ψ or θ differ by nothing else."""
        tracked, on_cuda = torch.is_grad_enabled(), [psi.device.index] * psi.is_cuda
        with torch.random.fork_rng(on_cuda), torch.enable_grad():  # the module may differentiate the score
            for generator in (torch.default_generator, *(torch.cuda.default_generators[i] for i in on_cuda)):
                generator.manual_seed(seed)
            x, context = z[0][:, : self._features], z[0][:, self._features :]
            moved = self._call.one(psi, x.clone(), z[1], score.given(context if context.numel() else None))
        moved = torch.cat([moved, context], 1) if context.numel() else moved
        return moved if tracked else moved.detach()
