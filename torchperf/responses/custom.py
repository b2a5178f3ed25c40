"""Learning a response module that the user wrote."""

import torch
from torch import Tensor, nn

from torchperf.core.samples import Sample, take
from torchperf.errors import InputError
from torchperf.evaluation import Predictor, Score, get_theta, with_theta
from torchperf.evaluation.flat import Layout, snapshot, trainable
from torchperf.evaluation.functional import Functional
from torchperf.responses.family import Batch, Estimate, Family
from torchperf.responses.moments import Summary

_WIDTH = 0.5  # of the shape that is matched, in standard deviations
_ROUNDS, _UNDO_STEPS = 6, 30


class CustomFamily(Family):
    """ψ is the module's trainable parameters. Its response must be deterministic and one-to-one."""

    def __init__(self, response: nn.Module, predictor: Predictor, history: Sample, theta: Tensor) -> None:
        super().__init__(predictor, history)
        x = history[0]
        self._module = snapshot(response).to(x)
        self._call = Functional(self._module, Layout(self._module))
        guess = get_theta(self._module) if trainable(self._module) else x.new_zeros(0)
        self.prior = Estimate(guess, torch.diag(2 * guess.abs().clamp_min(1)))
        some = take(history, slice(8))
        try:
            moved = self._respond(guess, some, predictor.score(theta))
        except (TypeError, RuntimeError) as error:
            raise InputError(f"The response failed when called as forward(x, y, score): {error}") from error
        if moved.shape != some[0].shape or not moved.isfinite().all():
            raise InputError(
                f"The response must give finite rows shaped like x, {tuple(some[0].shape)}, "
                f"but gave {tuple(moved.shape)}."
            )

    def fit(self, groups: list[list[Batch]], previous: Estimate, *, shape: bool) -> Estimate:
        """Damped Gauss-Newton on the gaps between undone batches, with slopes from finite differences."""
        if len(previous.mean) == 0:
            return previous

        def summarise(psi: Tensor) -> list[Summary]:
            undone = ([self.undo(batch, psi)[0] for batch in members] for members in groups)
            return [self.moments.summarise(batches, _WIDTH if shape else None) for batches in undone]

        psi, doubt = previous.mean, self.prior.standard_error.square()
        summaries = summarise(psi)
        for _ in range(_ROUNDS):
            sizes = 1e-2 * psi.abs().clamp_min(0.1)
            nudged = [summarise(psi + nudge) for nudge in torch.diag(sizes)]
            hessian, gradient = torch.diag(1 / doubt), (psi - self.prior.mean) / doubt
            for summary, *others in zip(summaries, *nudged, strict=True):
                slopes = torch.stack(
                    [(o.gaps - summary.gaps) / h for o, h in zip(others, sizes, strict=True)]
                )
                weighted = torch.stack([summary.weigh(slope) for slope in slopes]).flatten(1)
                hessian = hessian + weighted @ slopes.flatten(1).T
                gradient = gradient + weighted @ summary.gaps.flatten()
            step, cost = torch.linalg.solve(hessian, gradient), self._cost(summaries, summaries, psi)
            if step @ gradient < 0.1:  # what is left to gain is within the noise
                break
            for share in (1.0, 0.3, 0.1):
                trial = summarise(psi - share * step)
                if self._cost(summaries, trial, psi - share * step) < cost:
                    psi, summaries = psi - share * step, trial
                    break
            else:
                break
        values, vectors = (part.to(psi) for part in torch.linalg.eigh(hessian.cpu()))  # MPS has none
        return Estimate(psi, 1.5 * vectors * values.clamp_min(1 / doubt.max()).rsqrt())

    def _cost(self, weights: list[Summary], summaries: list[Summary], psi: Tensor) -> Tensor:
        prior = ((psi - self.prior.mean) / self.prior.standard_error).square().sum()
        return prior + sum((w.weigh(s.gaps) * s.gaps).sum() for w, s in zip(weights, summaries, strict=True))

    def undo(self, batch: Batch, psi: Tensor) -> Sample:
        """Find the rows that would have moved to the observed ones, by a secant iteration per row."""
        x, *rest = batch.z
        origin = x
        if batch.theta is not None and len(x):
            score = self.predictor.score(batch.theta)

            def miss(origin: Tensor) -> Tensor:
                return x - self._respond(psi, (origin, *rest), score).detach()

            error, rate = miss(origin), torch.ones_like(x[:, :1])
            for _ in range(_UNDO_STEPS):
                if (error.abs() / self.moments.spread).max() < 1e-4:
                    break
                trial = origin + rate * error
                remaining = miss(trial)
                change = error - remaining
                better = remaining.square().sum(1, keepdim=True) < error.square().sum(1, keepdim=True)
                secant = rate * (change * error).sum(1, keepdim=True) / change.square().sum(1, keepdim=True)
                rate = torch.where(better, secant.nan_to_num(1.0).clamp(0.05, 20), rate / 2)
                origin, error = torch.where(better, trial, origin), torch.where(better, remaining, error)
        return origin, *rest, psi.expand(len(x), -1)

    def move(self, score: Score, agents: Sample, models: int, steps: int | None) -> Tensor:
        scores = (self.predictor.score(theta) for theta in score.thetas)
        return torch.stack([self._respond(agents[-1][0], agents, one) for one in scores])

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

    def _respond(self, psi: Tensor, z: Sample, score: Score) -> Tensor:
        with torch.enable_grad():  # the module may differentiate the score
            return self._call.one(psi, z[0].clone(), z[1], score)
