"""The performative risk as the evidence has it: real rows, each moved by the *change* in its response."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchperf.core.devices import send
from torchperf.core.randomness import stream
from torchperf.core.samples import Sample, concatenate, shuffled, subsample, take
from torchperf.evaluation import DPR
from torchperf.evaluation.predictor import LARGE
from torchperf.responses.batches import Batch
from torchperf.responses.belief import Belief
from torchperf.responses.habits import luck
from torchperf.responses.model import ResponseModel
from torchperf.responses.origins import Pool
from torchperf.responses.pooling import Pooling, Weighted
from torchperf.responses.posterior import Posterior
from torchperf.responses.solver import AGENT_STEPS

_POOL_ROWS = 2**15  # bounds the work of a deployment, however many rows there are
_PLAIN_ROWS = 2**20  # the same where nobody responds, and rows cost next to nothing
_ENSEMBLE_ROWS, _MEMBERS = 640, 10  # on which, and for how many plausible ψ, the doubt about ψ is measured
_FEW_ENSEMBLE_ROWS = 256  # of a large network
_MOVED_ROWS = 1024  # on which the response is described
_MOST_RESTORED = 3.0  # the most rows of label 1 that one which kept its label can stand for
_ROWS_AT_ONCE = 16384  # which bounds the memory of a response


class ModelledRisk:
    """A row x that was seen under φ becomes x + R(θ) − R(φ), where R is the modelled response of a person who
    could have given that row. At θ = φ it is the real row, whatever R is. With no response, it is always so.
    """

    def __init__(
        self, dpr: DPR, model: ResponseModel, belief: Belief, samples: Sequence[Batch], seed: int
    ) -> None:
        self.dpr, self.model, self.belief, self.samples, self.seed = dpr, model, belief, samples, seed
        self.family = model.families(samples)[belief.family]
        self.pooling = Pooling(model, self.family, belief, samples, seed)
        rates = belief.prevalence.improvement
        self._improvement = None if rates is None else send(rates, model.history[0])

    def __call__(self, thetas: Tensor, people: Sample, steps: int | None) -> Tensor:
        """(K,) the mean loss of people once they have responded to each model."""
        return self.losses(thetas, people, steps).mean(1)

    def losses(self, thetas: Tensor, people: Sample, steps: int | None) -> Tensor:
        """(K, n). `people` are a flat `Pool`, or just rows where nobody responds."""
        parts = list(zip(*(part.split(_ROWS_AT_ONCE) for part in people), strict=True))
        chunks = thetas.split(max(1, _ROWS_AT_ONCE // len(people[0])))
        return torch.cat(
            [torch.cat([self._losses(chunk, part, steps) for part in parts], 1) for chunk in chunks]
        )

    @property
    def estimate(self) -> Tensor:
        """ψ, as it is reported."""
        return (
            self.belief.estimate if self.belief.responds else self.family.unresponsive(self.belief.estimate)
        )

    @property
    def people(self) -> Sample:
        """Those behind all the rows that count, each with a ψ drawn from the belief."""
        return self._people.fair

    @property
    def worth(self) -> float:
        """How many independent rows they are as good as."""
        return self._people.worth

    def redrawn(self, shift: Tensor | float, blind: float) -> Sample:
        """People to train on, with fresh draws of ψ plus `shift`, so that a search cannot exploit their luck.

        A share `blind` of them respond as if they had the label of someone picked at random.
        """
        if not self.belief.responds:
            return self._people.training
        pool = Pool.of(self._people.training)
        posterior = self.belief.posterior
        generator = stream(self.seed, "redrawn")
        y = pool.z[1]
        chosen = send(torch.rand(len(y), *[1] * (y.ndim - 1), generator=generator, device="cpu") < blind, y)
        y = shuffled((y,), generator)[0].where(chosen, y)
        posterior = posterior._replace(mean=posterior.mean + shift)
        return pool._replace(traits=self.family.unsure_traits(y, pool.luck, posterior, generator)).flat

    def seen(self, people: Sample) -> Sample:
        """Their real rows."""
        return people[: len(self.model.history)]

    def origins(self) -> Sample:
        """(x₀, y) of the people, as they were at the time of the history."""
        x, y = (Pool.of(self.people).origin if self.belief.responds else self.people[0]), self.people[1]
        return x - self.pooling.drift(y, 0), y

    def rows_under(self, theta: Tensor, most: int, generator: torch.Generator) -> Sample:
        """Present rows under a model: the latest real ones if they are whole and its own, else modelled."""
        latest = self.samples[-1]
        if latest.selection.is_complete and latest.theta is not None and torch.equal(latest.theta, theta):
            return self.pooling.at_present(len(self.samples) - 1, most, generator)
        people = subsample(self.people, most, generator)
        return self.pooling.moved(theta, people), *self.seen(people)[1:]

    def moves(self, theta: Tensor) -> Tensor:
        """(n, features) how the response moves some of the history's rows under a model."""
        x, y, *_ = take(self.model.history, slice(_MOVED_ROWS))
        people = (x, y, self.family.traits(y, luck(len(x), x), self.estimate))
        moved = self.family.move(self.model.predictor.score(theta), people, AGENT_STEPS).taken(x)[0]
        return (moved - x) * self.belief.responds

    def deviations(self, thetas: Tensor) -> Tensor:
        """(members, K) how the risk changes from the estimate of ψ to each of some plausible ones."""
        risks = self._ensemble_losses(thetas).mean(2).T
        return risks[1:] - risks[0]

    def worst_deviation(self, thetas: Tensor) -> Tensor:
        """(K,) how the risk rises if each person responds by whichever plausible ψ costs the most."""
        losses = self._ensemble_losses(thetas)
        return (losses.amax(1) - losses[:, 0]).mean(1)

    def most_hopeful(self, theta: Tensor) -> Tensor:
        """(P,) the change of ψ by one standard error that lowers a model's risk the most."""
        deviations = self.deviations(theta[None])[:, 0].cpu().double()
        return -(deviations @ self._shifts) / (_MEMBERS * deviations.square().mean().sqrt().clamp_min(1e-12))

    def _ensemble_losses(self, thetas: Tensor) -> Tensor:
        """(K, 1 + members, n) on the same people, under the estimate of ψ and then each plausible one."""
        groups = [concatenate(self._ensemble)] if self.family.mixes else self._ensemble
        losses = torch.cat([self.losses(thetas, people, AGENT_STEPS) for people in groups], 1)
        return losses.unflatten(1, (1 + _MEMBERS, -1))

    def _losses(self, thetas: Tensor, people: Sample, steps: int | None) -> Tensor:
        if len(people) == len(self.model.history):
            return self.dpr.rows(thetas, people)
        pool = Pool.of(people)
        score = self.model.predictor.score(thetas)
        rows, chance = self.family.move(score, (pool.origin, pool.z[1], pool.traits), steps)
        losses = self._losses_at(thetas, rows, pool)
        if chance is None:
            return losses
        staying = self._losses_at(thetas, pool.origin, pool)
        return staying.lerp(losses, chance if steps else (chance > 0.5).to(chance))

    def _losses_at(self, thetas: Tensor, rows: Tensor, pool: Pool) -> Tensor:
        """Where moving sheds label 1, it counts by the chance that it is kept, over what it was when seen."""
        (seen, y, *rest), x, rates = pool.z, rows + pool.residual, self._improvement
        losses = self.dpr.rows(thetas, (x, y, *rest), own_x=x.ndim == 3)
        if rates is None:
            return losses
        now, then = ((-((end - pool.origin) @ rates).relu()).exp() for end in (rows, seen - pool.residual))
        improved = self.dpr.rows(thetas, (x, torch.zeros_like(y), *rest), own_x=x.ndim == 3)
        return improved.lerp(losses, (now / then.clamp_min(1e-6)).clamp_max(_MOST_RESTORED))

    @cached_property
    @torch.no_grad()
    def _people(self) -> Weighted:
        if not self.belief.responds:
            return self.pooling.weighted(self.pooling.rows(_PLAIN_ROWS, "people"))
        return self.pooling.weighted(
            *self.pooling.traced(_POOL_ROWS, "people", [self.belief.posterior], None)
        )

    @cached_property
    def _shifts(self) -> Tensor:
        half = self.belief.uncertainty.deviations(_MEMBERS // 2, stream(self.seed, "ensemble"))
        return torch.cat([half, -half])

    @cached_property
    @torch.no_grad()
    def _ensemble(self) -> list[Sample]:
        centres = [self.estimate, *(self.belief.uncertainty.mean + self._shifts)]
        beliefs = [Posterior(centre, torch.zeros_like(centre), 0.0) for centre in centres]
        rows = _ENSEMBLE_ROWS if self.dpr.dimension < LARGE else _FEW_ENSEMBLE_ROWS
        return self.pooling.traced(rows, "ensemble", beliefs, AGENT_STEPS)
