"""The performative risk as the evidence has it: real rows, each moved by the *change* in its response."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchperf.core.devices import send
from torchperf.core.randomness import stream
from torchperf.core.samples import Sample, concatenate, shuffled, subsample, take
from torchperf.evaluation import DPR
from torchperf.responses.belief import Belief, ResponseModel
from torchperf.responses.habits import luck
from torchperf.responses.origins import Pool, Tracer
from torchperf.responses.posterior import Posterior
from torchperf.responses.simulation import AGENT_STEPS, Batch

_POOL_ROWS = 2**15  # bounds the work of a deployment, however many rows there are
_PLAIN_ROWS = 2**20  # the same where nobody responds, and rows cost next to nothing
_ENSEMBLE_ROWS, _MEMBERS = 640, 10  # on which, and for how many plausible ψ, the doubt about ψ is measured
_MOVED_ROWS = 1024  # on which the response is described
_ROWS_AT_ONCE = 16384  # which bounds the memory of a response


class ModelledRisk:
    """A row x that was seen under φ becomes x + R(θ) − R(φ), where R is the modelled response of a person who
    could have given that row. At θ = φ it is the real row, whatever R is. With no response, it is always so.
    """

    def __init__(
        self,
        dpr: DPR,
        model: ResponseModel,
        belief: Belief,
        history: Sample,
        batches: Sequence[Batch],
        seed: int,
    ) -> None:
        self.dpr, self.model, self.belief, self.seed = dpr, model, belief, seed
        self.family = model.families(batches)[belief.family]
        self._samples = [(None, history), *batches]
        self._tracer = Tracer(model, self.family, belief)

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

    @cached_property
    @torch.no_grad()
    def people(self) -> Sample:
        """Those behind all the rows that count, each with a ψ drawn from the belief."""
        if not self.belief.responds:
            return self.observed(_PLAIN_ROWS, "people")
        return self._pools(_POOL_ROWS, "people", [self.belief.posterior], None)[0]

    def redrawn(self, shift: Tensor | float, blind: float) -> Sample:
        """The same people with fresh draws of ψ plus `shift`, so that a search cannot profit from their luck.

        A share `blind` of them respond as if they had the label of someone picked at random.
        """
        if not self.belief.responds:
            return self.people
        pool, posterior, generator = Pool.of(self.people), self.belief.posterior, stream(self.seed, "redrawn")
        y = pool.z[1]
        chosen = send(torch.rand(len(y), *[1] * (y.ndim - 1), generator=generator, device="cpu") < blind, y)
        y = shuffled((y,), generator)[0].where(chosen, y)
        posterior = posterior._replace(mean=posterior.mean + shift)
        return pool._replace(traits=self.family.unsure_traits(y, pool.luck, posterior, generator)).flat

    def seen(self, people: Sample) -> Sample:
        """Their real rows."""
        return people[: len(self.model.history)]

    def origins(self) -> Sample:
        """(x₀, y) of the people."""
        return (Pool.of(self.people).origin if self.belief.responds else self.people[0]), self.people[1]

    def observed(self, rows: int, purpose: str) -> Sample:
        """About `rows` of the rows that count, as they were seen."""
        return concatenate([z for _, z in self._thinned(rows, purpose)])

    def moves(self, theta: Tensor) -> Tensor:
        """(n, features) how the response moves some of the history's rows under a model."""
        x, y, *_ = take(self.model.history, slice(_MOVED_ROWS))
        people = (x, y, self.family.traits(y, luck(len(x), x), self.estimate))
        moved = self.family.move(self.model.predictor.score(theta), people, AGENT_STEPS).taken(x)[0]
        return (moved - x) * self.belief.responds

    def deviations(self, thetas: Tensor) -> Tensor:
        """(members, K) how the risk changes from the estimate of ψ to each of some plausible ones."""
        groups = [concatenate(self._ensemble)] if self.family.mixes else self._ensemble
        losses = torch.cat([self.losses(thetas, people, AGENT_STEPS) for people in groups], 1)
        risks = losses.unflatten(1, (1 + _MEMBERS, -1)).mean(2).T
        return risks[1:] - risks[0]

    def most_hopeful(self, theta: Tensor) -> Tensor:
        """(P,) the change of ψ by one standard error that lowers a model's risk the most."""
        deviations = self.deviations(theta[None])[:, 0].cpu().double()
        return -(deviations @ self._shifts) / (_MEMBERS * deviations.square().mean().sqrt().clamp_min(1e-12))

    def _losses(self, thetas: Tensor, people: Sample, steps: int | None) -> Tensor:
        if len(people) == len(self.model.history):
            return self.dpr.rows(thetas, people)
        (_, *others), origin, _, traits, residual = Pool.of(people)
        rows, chance = self.family.move(
            self.model.predictor.score(thetas), (origin, others[0], traits), steps
        )
        losses = self.dpr.rows(thetas, (rows + residual, *others), own_x=True)
        if chance is None:
            return losses
        staying = self.dpr.rows(thetas, (origin + residual, *others))
        return staying.lerp(losses, chance if steps else (chance > 0.5).to(chance))

    @cached_property
    def _shifts(self) -> Tensor:
        half = self.belief.uncertainty.deviations(_MEMBERS // 2, stream(self.seed, "ensemble"))
        return torch.cat([half, -half])

    @cached_property
    @torch.no_grad()
    def _ensemble(self) -> list[Sample]:
        centres = [self.estimate, *(self.belief.uncertainty.mean + self._shifts)]
        beliefs = [Posterior(centre, torch.zeros_like(centre), 0.0) for centre in centres]
        return self._pools(_ENSEMBLE_ROWS, "ensemble", beliefs, AGENT_STEPS)

    def _pools(
        self, rows: int, purpose: str, beliefs: Sequence[Posterior], steps: int | None
    ) -> list[Sample]:
        """The same rows, traced under each belief."""
        generator, samples = stream(self.seed, purpose, "draws"), self._thinned(rows, purpose)
        traced = [self._tracer.trace(theta, z, beliefs, generator, steps) for theta, z in samples]
        return [concatenate(own) for own in zip(*traced, strict=True)]

    def _thinned(self, rows: int, purpose: str) -> list[tuple[Tensor | None, Sample]]:
        """About `rows` rows at most, from each sample in proportion to those of its rows that count."""
        counts = [share * len(z[0]) for share, (_, z) in zip(self.belief.shares, self._samples, strict=True)]
        kept, generator = min(1.0, rows / sum(counts)), stream(self.seed, purpose, "rows")
        sizes = [round(kept * count) for count in counts]
        return [(t, subsample(z, n, generator)) for (t, z), n in zip(self._samples, sizes, strict=True) if n]
