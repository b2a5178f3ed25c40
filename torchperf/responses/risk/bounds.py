"""Confidence bounds on the present performative risk under a fitted response."""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from torchperf.bounds.rademacher import ascend
from torchperf.core.randomness import stream
from torchperf.core.samples import subsample
from torchperf.evaluation import DPR
from torchperf.optim.search import Search
from torchperf.responses.models.solver import AGENT_STEPS
from torchperf.responses.risk.people import Candidates, People, per_person
from torchperf.responses.risk.pooling import MEMBERS
from torchperf.responses.rows import group_of
from torchperf.spaces import Space

if TYPE_CHECKING:
    from torchperf.responses.fitted import FittedResponse

# The Rademacher process is measured on few rows and scaled: it only has to be right to within a tenth.
_NOISE_ROWS, _NOISE_DRAWS = 512, 8
_ASCENT = Search(steps=25, restarts=1, candidates=16, rate=0.5)


class Assessment(NamedTuple):
    """The losses of one model, or the differences between those of two."""

    modelled: Tensor  # (n,) of the people, once they have responded
    real: Tensor  # (n,) of their real rows
    plausible: Tensor  # (1 + members, m) of the ensemble, under the estimate of ψ and each plausible one

    @classmethod
    def of(cls, model: Candidates, fitted: "FittedResponse", like: Tensor) -> "Assessment":
        people, response = fitted.people.to(like), fitted.form
        modelled, real = (
            per_person(p.totals(response, model, None))[0] for p in (people, People(people.seen))
        )
        plausible = fitted.ensemble.to(like).totals(response, model, AGENT_STEPS)[:, 0]
        return cls(modelled, real, per_person(plausible.unflatten(1, (1 + MEMBERS, -1))))

    def less(self, other: "Assessment") -> "Assessment":
        return Assessment(*(own - theirs for own, theirs in zip(self, other, strict=True)))

    @classmethod
    def mean(cls, each: Sequence["Assessment"], weights: Sequence[float]) -> "Assessment":
        """Of several models, with weights that sum to 1."""
        return cls(
            *(
                torch.stack([w * own for w, own in zip(weights, part, strict=True)]).sum(0)
                for part in zip(*each, strict=True)
            )
        )

    @property
    def risk(self) -> Tensor:
        return self.modelled.mean()

    @property
    def reliance(self) -> Tensor:
        """How much the response changes a real row's loss, on average."""
        return (self.modelled - self.real).abs().mean()

    @property
    def standard_error(self) -> Tensor:
        """Of the risk, from that of ψ."""
        return (self.plausible[1:] - self.plausible[0]).mean(1).square().mean().clamp_min(1e-20).sqrt()


class Margins:
    """How far an assessed risk may be from the truth: the sampling error, the errors of ψ and of the labels'
    shares, and the response's own error in what it adds to the real rows.

    The sampling error is the Rademacher complexity of the loss over the space, so it holds for a model that
    was trained on these rows.
    """

    @torch.no_grad()
    def __init__(
        self, fitted: "FittedResponse", dpr: DPR, space: Space, theta: Tensor, loss_range: tuple[float, float]
    ) -> None:
        self._state, people = fitted.state, fitted.people.to(theta)
        generator, confidence = stream(self._state["seed"], "rademacher"), self._state["report"]["confidence"]
        rows = subsample(people.seen, _NOISE_ROWS, generator)
        self.complexity = ascend(dpr, space, theta, rows, _NOISE_DRAWS, True, _ASCENT, generator)
        width = loss_range[1] - loss_range[0] if math.isfinite(loss_range[1] - loss_range[0]) else 1.0
        self.rare = 3 * width  # over the rows, for those too rare to have been seen: the rule of three
        size = self._state["effective_size"]
        noise = self.complexity.upper_quantile(confidence) * len(rows[0]) ** 0.5
        self._radius = noise / size**0.5 + self.rare / size + width * self._state["guessed_share"]
        self.quantile = NormalDist().inv_cdf((1 + confidence) / 2)
        last = (group_of(people.z[1], self._state["labels"]) == len(self._state["labels"]) - 1).to(theta)
        self._contrast = last / last.sum().clamp_min(1) - (1 - last) / (1 - last).sum().clamp_min(1)

    def of(self, assessed: Assessment, noise: Tensor | float = 1.0) -> Tensor:
        """`noise` is the spread of the assessed values, as a share of that of one model's losses."""
        errors = self.quantile * assessed.standard_error.hypot(self.by_labels(assessed))
        return noise * self._radius + errors + self._state["relative_error"] * assessed.reliance

    def of_difference(self, own: Assessment, other: Assessment) -> Tensor:
        """Two models err alike on the same people, so the sampling error shrinks with their difference.

        It does so faster than in proportion, as two close models have fitted much the same noise.
        """
        difference = own.less(other)
        share = difference.modelled.std() / own.modelled.std().clamp_min(1e-12)
        return self.of(difference, share * (1 + share.clamp_max(1)) / 2)

    def by_labels(self, assessed: Assessment) -> Tensor:
        """The standard error of the risk, from that of the labels' present shares."""
        return self._state["label_share_error"] * assessed.modelled @ self._contrast

    def metrics(self) -> dict[str, float]:
        complexity = self.complexity
        return {
            "rademacher/estimate": complexity.value,
            "rademacher/standard_error": complexity.standard_error,
        }
