"""The learner for neural predictors under strategic shift."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchperf.bounds import Guarantee
from torchperf.bounds.rademacher import RademacherEstimate, ascend
from torchperf.core.devices import Device
from torchperf.core.randomness import stream
from torchperf.core.samples import Sample, first_row
from torchperf.errors import (
    FeedbackWarning,
    InputError,
    MisfitWarning,
    TorchperfWarning,
    optional,
    positive,
    probability,
    warn,
)
from torchperf.evaluation.checks.admission import warn_of_raw_columns
from torchperf.learners.bounded import has_row_weights, risk_metrics
from torchperf.learners.response.bounds import ResponseBounds, response_guarantee
from torchperf.learners.response.feedback import Feedback
from torchperf.learners.response.holds import HoldingLearner
from torchperf.learners.response.migration import upgraded
from torchperf.learners.response.monitoring import Promise
from torchperf.learners.response.proposal import Proposal
from torchperf.learners.safety import RiskConstraint
from torchperf.optim.search import Search
from torchperf.responses import BestResponse
from torchperf.responses.batches import is_known, labelled
from torchperf.responses.belief import Belief
from torchperf.responses.inference import Update
from torchperf.responses.report import Report, missing_share
from torchperf.responses.risk import ModelledRisk
from torchperf.spaces import Ball, Space

# A history that had responded is traced back and refitted so many times, after each early batch.
_UNDOINGS = {1: 3, 2: 3, 3: 1}
_NORM_GROWTH = 0.25  # the power of the rows by which the best norm grows, along real regularisation paths
# The Rademacher process is measured on few rows and scaled: it only has to be right to within a tenth.
_NOISE_ROWS, _NOISE_DRAWS, _ASCENT = 512, 8, Search(steps=25, restarts=1, candidates=16, rate=0.5)
_MISFIT = (
    "The response model does not explain the rows up to deployment {}, least of all feature {}. The learner "
    "now leans on recent real rows and its bounds are wider. Check `features` and `wants`, or pass a "
    "response of your own."
)
_TRUNCATED = (
    "The rows of deployment {} end at one score, and about {:.0%} of applicants would lie beyond it. They "
    "are taken to be the accepted only. Tell the rejected too, with NaN labels under `partial_labels=True`."
)


class ResponseLearner(HoldingLearner):
    """Learns how rows respond to a model, and deploys the model that is best once they have.

    It trains on the real rows, each moved by just the change in response that the evidence supports. The
    starting model is deployed for one step, and each later one for half the time elapsed.

    Args:
        base: (x, y) collected before any model was deployed, or else under the `incumbent`.
        response: `BestResponse()` by default, or any module with `forward(x, y, score) -> x`.
        exploration: the standard errors of optimism about the response in the bound that is minimised.
            It does not affect `bounds`.
        confidence: the nominal coverage of `bounds` and `report`.
        effort: scales the number of gradient steps in each search.
        max_risk: after the starting model, only models whose upper bound is at most this are deployed.
        partial_labels: whether a NaN label means that the outcome is not known.
        incumbent: the model that `base` had responded to, or the (n,) scores that it gave to those rows.
        supported_norm: the largest norm at which a fit to `base` alone does not overfit, if that is known.
            The search then keeps to a ball that grows from there with the rows, until it fills the space.
    """

    supported_norm: float | None = None  # of one that was pickled without it
    _state = (*HoldingLearner._state, "_belief", "_warned", "_search_metrics", "_staying")

    def __init__(
        self,
        loss: nn.Module,
        space: Space | None = None,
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
        partial_labels: bool = False,
        incumbent: nn.Module | Tensor | None = None,
        supported_norm: float | None = None,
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
            partial_labels=partial_labels,
        )
        self.exploration = positive("exploration", exploration, or_zero=True)
        self.confidence = probability("confidence", confidence)
        self.effort = positive("effort", effort)
        self.supported_norm = optional(positive, "supported_norm", supported_norm)
        if supported_norm and not (isinstance(self.space, Ball) and not self.space.center.any()):
            raise InputError(f"supported_norm needs a Ball around the origin, not {self.space!r}.")
        self.max_risk = max_risk
        self._constraint = RiskConstraint.of(max_risk, self.loss_range)
        self._staying = False
        if loss_range is None and has_row_weights(loss, base):
            self.loss_range = (self.loss_range[0], math.inf)
        given = self._accept(base, self._theta, "The base sample")
        response = BestResponse() if response is None else response
        self._feedback = Feedback(self._dpr, self._theta, given, response, incumbent)
        warn_of_raw_columns(loss, self._theta, given)
        self._model, self._response_name = self._feedback.model, repr(response)
        self._example = first_row(labelled(given))
        self._batches = ((None, given),)
        self._belief: tuple[Any, ...] = tuple(self._model.prior(self._feedback.samples([])))
        self._warned: tuple[str, ...] = ()
        self._cached: tuple[object, ModelledRisk] | None = None
        self._search_metrics: dict[str, float] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_cached": None}

    @property
    def staying(self) -> bool:
        """Whether no model was found to qualify under `max_risk`, so that a deployed one is kept."""
        return self._staying

    @torch.no_grad()
    def best(self) -> Tensor:
        """The minimiser of the modelled risk, with no optimism."""
        if not (self._optimism and self._risk.belief.responds):
            return super().best()
        proposal = self._proposal()
        theta = proposal.harmless(proposal.search(0.0).theta)
        return (self._admitted(self._constraint, theta)[0] if self._constraint else theta).clone()

    def bounds(self, thetas: Tensor) -> tuple[Tensor, Tensor]:
        """(K, d) -> estimated lower and upper bounds on the performative risk, each (K,)."""
        with torch.set_grad_enabled(torch.is_grad_enabled() and getattr(thetas, "requires_grad", False)):
            return super().bounds(thetas)

    @torch.no_grad()
    def estimate(self, thetas: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """(K, d) -> the performative risk as it is estimated, and then its `bounds`, each (K,)."""
        self._dpr.check_thetas(thetas)
        estimate, lower, upper = self._bounds().with_estimate(thetas.to(self._theta))
        return estimate.to(thetas), lower.to(thetas), upper.to(thetas)

    @torch.no_grad()
    def report(self, feature_names: Sequence[str] | None = None) -> Report:
        """Which features are gamed, by whom, how cheaply and in what way, and which have only shifted."""
        latest = self._risk.samples[-1:] if self._deployments else []
        return Report.of(self._risk, latest, self.confidence, feature_names)

    def response(self) -> nn.Module:
        """A copy of the response with the parameters learned so far."""
        psi = self._risk.estimate if self._deployments else self._risk.belief.estimate
        return self._model.narrowed(self._risk.family.module(psi))

    @torch.no_grad()
    def metrics(self) -> dict[str, float]:
        if not self._deployments:
            return {}
        theta, risk, complexity = self._deployed[-1], self._risk, self._complexity()
        metrics = risk_metrics(*self._bounds(complexity).with_estimate(torch.stack([theta, self._theta])))
        if len((z := risk.samples[-1].labelled)[0]):
            metrics["risk/observed"] = float(risk.dpr(theta[None], [z]))
        metrics |= {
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
        given = {"response": self._response_name, "base_rows": len(self._batches[0][1][0])}
        return super().settings() | given | own

    @torch.no_grad()
    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """A state without a belief, as formats 1 and 2 are, has one worked out from its batches."""
        with self._all_or_nothing():
            super().load_state_dict(upgraded(state))
            if self._belief is None:
                self._belief, told = tuple(self._model.prior(self._feedback.samples([]))), self._deployments
                self._deployments = 0
                for count in sorted({min(1, told), min(2, told), told} - {0}):
                    self._learn(count)

    @property
    def _optimism(self) -> float:
        """There is none once no later deployment could gain from what the next one shows."""
        return 0.0 if self.done or self._pacing.is_last else self.exploration

    @property
    def _deployed(self) -> list[Tensor]:
        return [batch.theta for batch in self._risk.samples if batch.time > 0 and batch.theta is not None]

    @property
    def _risk(self) -> ModelledRisk:
        """It follows from the state, and is kept for as long as the belief is the same."""
        if self._cached is None or self._cached[0] is not self._belief:
            belief, seed = Belief(*self._belief), self._seed("risk")
            self._cached = (
                self._belief,
                ModelledRisk(self._feedback.dpr, self._model, belief, self._samples, seed),
            )
        return self._cached[1]

    def _relabelled(self) -> None:
        self._cached = None

    def _promised(self, theta: Tensor) -> Promise:
        estimate, _, upper = self.estimate(theta[None])
        return Promise.of(self._risk, theta, float(upper - estimate), self._stream("promise"))

    def _warn_once(self, topic: str, message: str, category: type[TorchperfWarning]) -> None:
        if topic not in self._warned:
            self._warned = (*self._warned, topic)
            warn(message, category)

    def _observe(self, theta: Tensor, z: Sample) -> None:
        """End the hold, if there is one, and learn from all that has been told."""
        told = self._times[-1][0] + 1
        for _ in range(_UNDOINGS.get(told, 0) * self._feedback.has_incumbent):
            self._learn(told, Update.ignoring_drift)
        self._learn(told)
        self._pending = self._promise = None
        belief, last = self._risk.belief, self._deployments - 1
        if not belief.fits:
            worst = belief.misfit.index(max(belief.misfit))
            self._warn_once("misfit", _MISFIT.format(last, worst), MisfitWarning)
        if missing := missing_share(self._risk):
            self._warn_once("truncated", _TRUNCATED.format(last, missing), FeedbackWarning)
        proposal = self._proposal()
        found = proposal.search(self._optimism)
        self._theta, self._search_metrics = proposal.harmless(found.theta), found.metrics()
        if self._constraint:
            self._theta, kept, lowest = self._admitted(self._constraint, self._theta)
            if (staying := bool(kept > self._constraint.level)) and not self._staying:
                self._constraint.warn(kept, lowest)
            self._staying = staying

    def _learn(self, told: int, method: Callable[[Update], Belief] = Update.result) -> None:
        """The people behind the rows so far stand in for the population, in explaining `told` deployments.

        Tracing them through a response that does not fit would confirm its errors, so then the history does.
        """
        risk = self._risk
        people = risk.origins() if risk.belief.fits or self._feedback.has_incumbent else self._model.history
        origins, self._deployments = self._model.sampled(people, stream(self._seed("origins"))), told
        now = max(end for number, _, end in self._times if number < told)
        update = Update(self._model, risk.belief, self._samples, origins, told, now, self._seed("fit"))
        self._belief = tuple(method(update))

    def _seed(self, purpose: str) -> int:
        return stream(self.seed, self._deployments + 1, purpose).initial_seed()

    def _proposal(self) -> Proposal:
        return Proposal(
            self._risk,
            self._searched_space(),
            self._deployed[-1],
            self._deployments,
            self._elapsed,
            self.effort,
            self.supported_norm,
            self._stream,
        )

    def _searched_space(self) -> Space:
        if self.supported_norm is None or not isinstance(self.space, Ball):
            return self.space
        rows = [int(is_known(z[1]).sum()) for _, z in self._batches]
        grown = self.supported_norm * (sum(rows) / max(1, rows[0])) ** _NORM_GROWTH
        return Ball(min(self.space.radius, max(grown, float(self._theta.norm()))))

    def _admitted(self, constraint: RiskConstraint, wanted: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return constraint.approach(wanted, self._deployed, self._bounds().cautious_upper)

    def _gain(self, current: Tensor, proposed: Tensor) -> float:
        if self._constraint and self.bounds(current[None])[1] > self._constraint.level:
            return math.inf
        return -float(self._risk(torch.stack([current, proposed]), self._risk.people, None).diff())

    def _beyond_format_1(self) -> dict[str, Any]:
        return super()._beyond_format_1() | {"staying": False}

    def _sampling(self) -> Guarantee:
        """Unlike other learners', its population may change with time."""
        return Guarantee.given(
            "rows are independent", "the loss lies in [{:g}, {:g}]".format(*self.loss_range)
        )

    def _assumed(self) -> Guarantee:
        return response_guarantee(self._risk.belief, self._risk.samples, len(self._feedback.guessed[0]) > 0)

    def _complexity(self) -> RademacherEstimate:
        rows, generator = self._risk.pooling.rows(_NOISE_ROWS, "noise"), self._stream("rademacher")
        return ascend(self._risk.dpr, self.space, self._theta, rows, _NOISE_DRAWS, True, _ASCENT, generator)

    @torch.no_grad()
    def _bounds(self, complexity: RademacherEstimate | None = None) -> ResponseBounds:
        complexity = complexity or self._complexity()
        noise = complexity.upper_quantile(self.confidence) * complexity.rows**0.5
        held = [self._feedback.batch(parts)] if (parts := self._held_parts) else []
        return ResponseBounds(
            self._risk, held, noise, self._feedback.guessed, self.confidence, self.loss_range
        )
