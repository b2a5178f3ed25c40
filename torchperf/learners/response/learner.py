"""The learner for neural predictors under strategic shift."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchperf.bounds import Guarantee
from torchperf.bounds.rademacher import RademacherEstimate, ascend
from torchperf.core.devices import Device
from torchperf.core.randomness import stream
from torchperf.core.samples import Sample, first_row
from torchperf.errors import MisfitWarning, positive, probability, warn
from torchperf.learners.bounded import BoundedLearner, risk_metrics
from torchperf.learners.response.bounds import ResponseBounds, response_guarantee
from torchperf.learners.response.proposal import Proposal
from torchperf.learners.safety import RiskConstraint
from torchperf.optim.search import Search
from torchperf.responses import BestResponse
from torchperf.responses.belief import Belief, ResponseModel
from torchperf.responses.report import Report
from torchperf.responses.risk import ModelledRisk
from torchperf.responses.rows import check_table
from torchperf.responses.simulation import Batch
from torchperf.spaces import Space

_LATEST = 32  # the batches that are used beside the history, which bounds the time that a deployment takes
_LAST_HOLD = 1.25  # a hold is stretched by up to this factor to reach the horizon
# The Rademacher process is measured on few rows and scaled: it only has to be right to within a tenth.
_NOISE_ROWS, _NOISE_DRAWS, _ASCENT = 512, 8, Search(steps=25, restarts=1, candidates=16, rate=0.5)
_MISFIT = (
    "The response model does not explain the rows up to deployment {}, least of all feature {}. The learner "
    "now leans on recent real rows and its bounds are wider. Check `features` and `wants`, or pass a "
    "response of your own."
)


class ResponseLearner(BoundedLearner):
    """Learns how rows respond to a model, and deploys the model that is best once they have.

    It trains on the real rows, each moved by just the change in response that the evidence supports. The
    starting model is deployed for one step, and each later one for half the time elapsed.

    Args:
        base: (x, y) collected before any model was deployed.
        response: `BestResponse()` by default, or any module with `forward(x, y, score) -> x`.
        exploration: the standard errors of optimism about the response in the bound that is minimised.
            It does not affect `bounds`.
        confidence: the nominal coverage of `bounds` and `report`.
        effort: scales the number of gradient steps in each search.
        max_risk: after the starting model, only models whose upper bound is at most this are deployed.
    """

    _state = ("_batches", "_belief", "_warned", "_search_metrics", "_staying")

    def __init__(
        self,
        loss: nn.Module,
        space: Space,
        *,
        base: Sequence[Tensor],
        response: nn.Module | None = None,
        horizon: int,
        samples_per_step: int,
        seed: int = 0,
        loss_range: tuple[float, float] | None = None,
        exploration: float = 0.1,
        confidence: float = 0.95,
        effort: float = 1.0,
        device: Device = None,
        max_risk: float | None = None,
        max_deployments: int | None = None,
        switch_cost: float = 0.0,
    ) -> None:
        super().__init__(
            loss,
            space,
            horizon=horizon,
            samples_per_step=samples_per_step,
            seed=seed,
            loss_range=loss_range,
            device=device,
            max_deployments=max_deployments,
            switch_cost=switch_cost,
        )
        self.exploration = positive("exploration", exploration, or_zero=True)
        self.confidence = probability("confidence", confidence)
        self.effort = positive("effort", effort)
        self.max_risk = max_risk
        self._constraint = RiskConstraint.of(max_risk, self.loss_range)
        self._staying = False
        history = self._accept(base, self._theta, "The base sample")
        check_table(history, "The base sample")
        self._example = first_row(history)
        response = BestResponse() if response is None else response
        self._model = ResponseModel(response, loss, history, self._theta)
        self._response_name = repr(response)
        # State holds plain tuples, so that it loads with `weights_only`.
        self._batches: tuple[tuple[Tensor | None, Sample], ...] = ((None, history),)
        self._belief: tuple[Any, ...] = tuple(self._model.prior())
        self._warned = False
        self._cached: tuple[object, ModelledRisk] | None = None
        self._search_metrics: dict[str, float] = {}

    @property
    def staying(self) -> bool:
        """Whether no model was found to qualify under `max_risk`, so that a deployed one is kept."""
        return self._staying

    @torch.no_grad()
    def best(self) -> Tensor:
        """The minimiser of the modelled risk, with no optimism."""
        if self.done or not (self.exploration and self._risk.belief.responds):
            return super().best()
        proposal = self._proposal()
        theta = proposal.harmless(proposal.search(0.0).theta)
        return (self._admitted(self._constraint, theta)[0] if self._constraint else theta).clone()

    def bounds(self, thetas: Tensor) -> tuple[Tensor, Tensor]:
        """(K, d) -> estimated lower and upper bounds on the performative risk, each (K,)."""
        with torch.set_grad_enabled(torch.is_grad_enabled() and getattr(thetas, "requires_grad", False)):
            return super().bounds(thetas)

    @torch.no_grad()
    def report(self, feature_names: Sequence[str] | None = None) -> Report:
        """Which features are gamed, by whom, how cheaply and in what way."""
        return Report.of(self._risk, self._deployed[-1:], self.confidence, feature_names)

    def response(self) -> nn.Module:
        """A copy of the response with the parameters learned so far."""
        risk = self._risk
        return risk.family.module(risk.estimate if self._deployments else risk.belief.estimate)

    @torch.no_grad()
    def metrics(self) -> dict[str, float]:
        if not self._deployed:
            return {}
        (theta, z), risk, complexity = self._deployed[-1], self._risk, self._complexity()
        metrics = risk_metrics(*self._bounds(complexity).with_estimate(torch.stack([theta, self._theta]))) | {
            "risk/observed": float(self._dpr(theta[None], [z])),
            "rademacher/estimate": complexity.value,
            "rademacher/standard_error": complexity.standard_error,
            "shift/estimated_distance": float(risk.moves(theta).norm(dim=1).mean()),
            "response/misfit": max(risk.belief.misfit),
            "response/relative_error": risk.belief.error,
        }
        safety = self._constraint.metrics(self._staying) if self._constraint else {}
        return metrics | self.report().metrics(risk.family) | self._search_metrics | safety

    def settings(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("exploration", "confidence", "effort", "max_risk")}
        return (
            super().settings() | {"response": self._response_name, "base_rows": len(self._history[0])} | own
        )

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Formats 1 and 2 hold no belief, so it is worked out from their batches."""
        if state.get("format") not in (1, 2):
            return super().load_state_dict(state)
        warned = bool(state.get("misfits"))
        super().load_state_dict({"belief": tuple(self._model.prior()), "warned": warned, **state})
        (history, *batches), self._batches = self._batches, self._batches[:1]
        for told in sorted({min(1, len(batches)), min(2, len(batches)), len(batches)} - {0}):
            self._learn((history, *batches[:told]))

    @property
    def _history(self) -> Sample:
        return self._batches[0][1]

    @property
    def _deployed(self) -> list[Batch]:
        return [Batch(theta, z) for theta, z in self._batches[-_LATEST:] if theta is not None]

    @property
    def _risk(self) -> ModelledRisk:
        """It follows from the state, and is kept for as long as the belief is the same."""
        if self._cached is None or self._cached[0] is not self._belief:
            belief, seed = Belief(*self._belief), self._seed("risk")
            risk = ModelledRisk(self._dpr, self._model, belief, self._history, self._deployed, seed)
            self._cached = (self._belief, risk)
        return self._cached[1]

    def _propose(self) -> tuple[Tensor, int]:
        steps, left = max(1, self._elapsed // 2), self.horizon - self._elapsed
        return self._theta, left if left < _LAST_HOLD * steps else steps

    @torch.no_grad()
    def _observe(self, theta: Tensor, z: Sample) -> None:
        self._learn((*self._batches, (theta, z)))
        if not (self._warned or (belief := self._risk.belief).fits):
            self._warned = True
            warn(
                _MISFIT.format(self._deployments - 1, belief.misfit.index(max(belief.misfit))), MisfitWarning
            )
        proposal = self._proposal()
        found = proposal.search(0.0 if self.done else self.exploration)
        self._theta, self._search_metrics = proposal.harmless(found.theta), found.metrics()
        if self._constraint:
            self._theta, kept, lowest = self._admitted(self._constraint, self._theta)
            if (staying := bool(kept > self._constraint.level)) and not self._staying:
                self._constraint.warn(kept, lowest)
            self._staying = staying

    @torch.no_grad()
    def _learn(self, batches: tuple[tuple[Tensor | None, Sample], ...]) -> None:
        """The people behind the rows so far stand in for the population, in explaining these batches.

        Tracing them through a response that does not fit would confirm its errors, so then the history does.
        """
        risk, told = self._risk, len(batches) - 1
        people = risk.origins() if risk.belief.fits else self._model.history
        origins = self._model.sampled(people, stream(self._seed("origins")))
        self._batches = batches
        belief = self._model.updated(
            risk.belief, self._history, self._deployed, origins, told, self._seed("fit")
        )
        self._belief = tuple(belief)

    def _seed(self, purpose: str) -> int:
        return stream(self.seed, len(self._batches), purpose).initial_seed()

    def _proposal(self) -> Proposal:
        return Proposal(
            self._risk,
            self.space,
            self._deployed[-1],
            self._deployments,
            self._elapsed,
            self.effort,
            self._stream,
        )

    def _admitted(self, constraint: RiskConstraint, wanted: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return constraint.approach(wanted, [theta for theta, _ in self._deployed], self._bounds().upper)

    def _gain(self, current: Tensor, proposed: Tensor) -> float:
        if self._constraint and self.bounds(current[None])[1] > self._constraint.level:
            return math.inf
        return -float(self._risk(torch.stack([current, proposed]), self._risk.people, None).diff())

    def _beyond_format_1(self) -> dict[str, Any]:
        return super()._beyond_format_1() | {"staying": False}

    def _assumed(self) -> Guarantee:
        return response_guarantee(Belief(*self._belief).fits)

    def _complexity(self) -> RademacherEstimate:
        rows, generator = self._risk.observed(_NOISE_ROWS, "noise"), self._stream("rademacher")
        return ascend(self._dpr, self.space, self._theta, rows, _NOISE_DRAWS, True, _ASCENT, generator)

    @torch.no_grad()
    def _bounds(self, complexity: RademacherEstimate | None = None) -> ResponseBounds:
        complexity = complexity or self._complexity()
        noise = complexity.upper_quantile(self.confidence) * complexity.rows**0.5
        return ResponseBounds(self._risk, self._deployed, noise, self.confidence, self.loss_range)
