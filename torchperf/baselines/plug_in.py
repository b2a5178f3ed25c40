"""Explore, fit a model of the distribution map, and commit to the optimum of that model."""

from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torchperf.baselines.two_stage import TwoStage
from torchperf.core.samples import Sample, first_row
from torchperf.errors import InputError
from torchperf.evaluation.checks.admission import predictor_for
from torchperf.optim.fitting import training_rate
from torchperf.optim.multistart import MultiStart
from torchperf.responses.rows import distinct_labels, group_of
from torchperf.responses.stages.moving.solver import best_response
from torchperf.spaces import Space

_SEARCH_STEPS, _RESTARTS, _BATCH = 200, 2, 512


class PlugIn(TwoStage):
    """Run plug-in performative optimisation (Lin and Zrnic 2024), for a choice of distribution atlas.

    It deploys uniform draws from the space, fits the atlas to their rows, and keeps the model that is best
    under the fitted map.

    Args:
        atlas: "location" shifts all rows by a linear function of θ. In "best_response", the rows of `base`
            lower their score at a quadratic cost, with one mobility for each feature. "by_class" has one for
            each class and feature.
        spread: the draws are pulled towards the starting model, to this share of their distance.
        options: those of `TwoStage`.
    """

    def __init__(
        self,
        loss: nn.Module,
        space: Space,
        *,
        atlas: Literal["location", "best_response", "by_class"] = "location",
        base: Sequence[Tensor] | None = None,
        spread: float = 1.0,
        shifted: int = 0,
        **options: Any,
    ) -> None:
        super().__init__(loss, space, spread=spread, shifted=shifted, **options)
        if atlas not in ("location", "best_response", "by_class"):
            raise InputError(f"atlas must be 'location', 'best_response' or 'by_class', not {atlas!r}.")
        self.atlas = atlas
        if atlas != "location":
            if base is None:
                raise InputError(f"The {atlas} atlas needs `base`, rows from before any deployment.")
            self._base = self._accept(base, self._theta, "The base sample")
            self._example = first_row(self._base)
            self._predictor = predictor_for(loss, self._theta, self._base, "The base sample")

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"atlas": self.atlas}

    def _drawn(self, generator: torch.Generator) -> Tensor:
        anywhere = self.space.sample(1, self._theta, generator)[0]
        return self.space.project(self._theta.lerp(anywhere, self.spread))

    @torch.no_grad()
    def _commit(self) -> Tensor:
        if self.atlas == "location":
            return super()._commit()

        def risk(thetas: Tensor, people: Sample, steps: int | None) -> Tensor:
            x, y, *rest, mobility = people
            score, origin = self._predictor.score(thetas, rest), x.expand(len(thetas), -1, -1)
            moved = best_response(score, origin, mobility, steps=steps)
            return self._dpr.rows(thetas, (moved, y, *rest), own_x=True).mean(1)

        rate = training_rate(self.space, self._theta, self._dpr.is_network)
        search, people = MultiStart(_SEARCH_STEPS, _RESTARTS, rate, _BATCH), (*self._base, self._mobility())
        return search.minimize(risk, people, self.space, self._theta[None], self._stream("search")).theta

    def _mobility(self) -> Tensor:
        """Fit each base row's mobility b to the batches' means: a best response has x₀ − x = b ⊙ ∇score."""
        origin, labels = self._base[0], distinct_labels(self._base[1])
        groups = group_of(self._base[1], labels)
        members = nn.functional.one_hot(groups, max(1, len(labels))).to(origin)
        before = members.T @ origin / members.sum(0)[:, None]
        moment, gram = torch.zeros_like(before), torch.zeros_like(before)
        for theta, (x, y, *rest) in self._batches:
            members = nn.functional.one_hot(group_of(y, labels), len(before)).to(origin)
            counts = members.sum(0)[:, None]
            slope = members.T @ self._predictor.score(theta, rest).with_gradient(x)[1] / counts.clamp_min(1)
            moment, gram = moment + slope * (counts * before - members.T @ x), gram + counts * slope.square()
        if self.atlas == "best_response":
            moment, gram = (part.sum(0).expand_as(part) for part in (moment, gram))
        return (moment / gram.clamp_min(1e-12)).clamp_min(0)[groups]
