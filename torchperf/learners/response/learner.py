"""The learner for neural predictors under strategic shift."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchperf.bounds import Guarantee
from torchperf.core.devices import Device
from torchperf.core.randomness import stream
from torchperf.core.samples import Sample, first_row
from torchperf.errors import InputError, optional, positive, probability, warn
from torchperf.evaluation.checks.admission import predictor_for, warn_of_raw_columns
from torchperf.evaluation.flat import snapshot
from torchperf.evaluation.shapes import flat_rows, shape_of, taking_flat
from torchperf.learners.bounded import risk_metrics
from torchperf.learners.response.bounds import ResponseBounds, response_guarantee
from torchperf.learners.response.cautions import cautions
from torchperf.learners.response.comparison import Comparison
from torchperf.learners.response.feedback import Feedback
from torchperf.learners.response.holds import HoldingLearner
from torchperf.learners.response.knowledge import Knowledge
from torchperf.learners.response.migration import upgraded
from torchperf.learners.response.monitoring import Promise
from torchperf.learners.response.proposal import Proposal
from torchperf.learners.response.rehearsal import rehearse
from torchperf.learners.response.seconding import seconded
from torchperf.learners.safety import RiskConstraint
from torchperf.losses import has_row_weights
from torchperf.optim.imitation import incumbent_of
from torchperf.optim.levels import calibrated
from torchperf.responses.entries import read_entries
from torchperf.responses.fitted import (
    FittedResponse,
    cutoff_of,
    explain,
    fits_families,
    pooling_of,
    response_for,
)
from torchperf.responses.fitting.batches import is_known, labelled
from torchperf.responses.fitting.belief import Belief
from torchperf.responses.models.best import is_best_response
from torchperf.responses.report import Report
from torchperf.responses.risk.pooling import Pooling
from torchperf.responses.sways.modules import parts_of
from torchperf.spaces import Ball, Space

_NORM_GROWTH = 0.25  # the power of the rows by which the best norm grows, along real regularisation paths
_BOLDNESS = 10.0  # on `exploration`, where nothing but treating people shows what it does for them
_NEGLIGIBLE = 0.003  # a risk, in deviations of the loss, that 100,000 rows could not show
_HELD_BACK = "safety/held_back"


class ResponseLearner(HoldingLearner):
    """Learns how rows respond to a model, and deploys the model that is best once they have.

    After each deployment it fits the response as `fit_response` does, minimises the lower bound that
    `PerformativeLoss` gives, and checks the result on the real rows. The starting model is deployed for one
    step, and each later one for half the time elapsed.

    Args:
        base: (x, y) collected before any model was deployed, or else under the `incumbent`.
        log: the (model, rows) of any deployments between `base` and the start, as for `fit_response`.
        response: `BestResponse()` by default, `Outcome()` under `Intervention`, or any module with
            `forward(x, y, score)`.
        exploration: the standard errors of optimism about the response in the bound that is minimised.
            An `Outcome` with a cutoff gets ten times as many. It does not affect `bounds`.
        confidence: the nominal coverage of `bounds` and `report`.
        effort: scales the number of gradient steps in each search.
        max_risk: after the starting model, only models whose upper bound is at most this are deployed.
        partial_labels: whether a NaN label means that the outcome is not known.
        incumbent: the model that `base` had responded to, or the (n,) scores that it gave to those rows.
        supported_norm: the largest norm at which a fit to `base` and `log` does not overfit, if known.
            The search then keeps to a ball that grows from there with the rows, until it fills the space.
    """

    supported_norm: float | None = None
    _shape: tuple[int, ...] = ()
    _state = (*HoldingLearner._state, "_belief", "_warned", "_search_metrics", "_staying")

    def __init__(
        self,
        loss: nn.Module,
        space: Space | None = None,
        *,
        base: Sequence[Tensor],
        log: Sequence[tuple[Any, Any]] = (),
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
        self._shape = shape_of(base)
        super().__init__(
            taking_flat(loss, self._shape),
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
        self.max_risk, self._constraint = max_risk, RiskConstraint.of(max_risk, self.loss_range)
        if loss_range is None and has_row_weights(loss, base):
            self.loss_range = (self.loss_range[0], math.inf)
        self._response = response_for(response, loss)
        self._staying, self._cached = False, tuple[Any, ...]()
        self._belief: tuple[Any, ...] | None = None  # until it is first needed
        self._warned: tuple[str, ...] = ()
        self._search_metrics: dict[str, float] = {}
        with torch.no_grad():
            self._feedback = self._before_the_start(base, incumbent, log)
            warn_of_raw_columns(self._dpr.loss, self._theta, self._feedback.base)
            prior = pooling_of(self._feedback.log(()), self._response, None, self._seed)
            rehearse(prior.family, self._dpr, self._feedback.predictor, self._theta, prior.log.history)

    def _observe(self, theta: Tensor, z: Sample) -> None:
        """The round of docs/how-it-works.md. Its last step, holding the model, is `_propose`."""
        earlier, self._deployments = self._known.pooling, self._times[-1][0] + 1
        self._pending = self._promise = None
        self._fit(earlier)  # steps 1 to 3: compare, explain, and weigh gaming against chance and drift
        self._warn_of(self.report())
        proposal = self._proposal(None if self.done else self._propose()[1])
        found = proposal.search(self._optimism)  # step 4: train against the response
        checked = self._checked(proposal, found.theta, warns=True)  # step 5: check on the real rows
        self._theta = self._seconded(proposal.out, checked)
        self._search_metrics = found.metrics() | {_HELD_BACK: float(self._theta is not checked)}

    @property
    def staying(self) -> bool:
        """Whether no model was found to qualify under `max_risk`, so that a deployed one is kept."""
        return self._staying

    @torch.no_grad()
    def best(self) -> Tensor:
        """The minimiser of the modelled risk, with no optimism."""
        if not (self._known.pooling.responds and self._is_short_sighted()):
            return super().best()
        proposal = self._proposal(None)
        checked = self._checked(proposal, proposal.search(0.0).theta, warns=False)
        return self._seconded(proposal.out, checked).clone()

    def bounds(self, thetas: Tensor) -> tuple[Tensor, Tensor]:
        """(K, d) -> estimated lower and upper bounds on the performative risk, each (K,)."""
        with torch.set_grad_enabled(torch.is_grad_enabled() and getattr(thetas, "requires_grad", False)):
            return super().bounds(thetas)

    @torch.no_grad()
    def estimate(self, thetas: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """(K, d) -> the performative risk as it is estimated, and then its `bounds`, each (K,)."""
        self._dpr.check_thetas(thetas)
        values = (
            self._bounds().with_estimate(thetas.to(self._theta)) if len(thetas) else thetas.new_zeros(3, 0)
        )
        estimate, lower, upper = values.to(thetas)
        return estimate, lower, upper

    @torch.no_grad()
    def compare(self, theta: Tensor, other: Tensor | None = None) -> Comparison:
        """A (d,) model against an `other`, by default the last one that was out, on the same people."""
        other = self._deployed[-1] if other is None else other
        self._dpr.check_thetas(pair := torch.stack([theta, other.to(theta)]))
        return Comparison.of(self._known, self._bounds().margins, *pair.to(self._theta))

    @torch.no_grad()
    def retrained(self) -> Tensor:
        """What plain retraining would deploy: the last model that was out, refitted to all the rows."""
        return self._proposal(None).refits[0].clone()

    def report(self, feature_names: Sequence[str] | None = None) -> Report:
        """Which features are gamed, by whom, how cheaply and in what way, and which have only shifted."""
        return self._known.fitted.report(feature_names)

    def response(self) -> nn.Module:
        """A copy of the response with the parameters learned so far."""
        pooling = self._known.pooling
        is_fitted = pooling.belief.is_fitted or pooling.responds
        return pooling.module() if is_fitted else pooling.family.module(pooling.belief.estimate)

    def fitted(self) -> FittedResponse:
        """A copy of all that has been learned, as `fit_response` gives it, for a `PerformativeLoss`."""
        return snapshot(self._known.fitted)

    @torch.no_grad()
    def metrics(self) -> dict[str, float]:
        if not self._deployments:
            return {}
        theta, bounds = self._deployed[-1], self._bounds()
        metrics = risk_metrics(*bounds.with_estimate(torch.stack([theta, self._theta])))
        if len((z := self._known.pooling.log.batches[-1].labelled)[0]):
            metrics["risk/observed"] = float(self._dpr(theta[None], [z]))
        safety = self._constraint.metrics(self._staying) if self._constraint else {}
        return (
            metrics | bounds.margins.metrics() | self._known.fitted.metrics() | self._search_metrics | safety
        )

    def settings(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("exploration", "confidence", "effort", "max_risk")}
        given = {"response": repr(self._response), "base_rows": len(self._batches[0][1][0])}
        return super().settings() | given | own

    @torch.no_grad()
    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """A state without a belief, as formats 1 and 2 are, has one fitted to its batches."""
        with self._all_or_nothing():
            super().load_state_dict(upgraded(state))
            if self._belief is None or not fits_families(Belief(*self._belief), self._feedback.log(())):
                self._fit(None)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_cached": ()}

    def _before_the_start(
        self, base: Sequence[Tensor], incumbent: nn.Module | Tensor | None, log: Any
    ) -> Feedback:
        start, given = self._theta, self._accept(base, self._theta, "The base sample")
        self._example, self._batches = first_row(labelled(given)), ((None, given),)
        predictor = predictor_for(self._dpr.loss, start, given, "The base sample")
        logged = read_entries(log, given, self._shape)
        for entry in logged:
            self._accept(entry.z, start, entry.name)
        older = incumbent_of(incumbent, predictor, start, given)
        cutoff = cutoff_of(self._response, self._dpr.loss)
        return Feedback(predictor, start, given, older, logged, cutoff, self.samples_per_step, self._shape)

    def _accept(self, z: Sequence[Tensor], theta: Tensor, name: str) -> Sample:
        return super()._accept(flat_rows(z, self._shape, name), theta, name)

    def _fit(self, earlier: Pooling | None) -> None:
        pooling = explain(self._feedback.log(self._ended_parts), self._response, self._seed, earlier)
        self._belief = tuple(pooling.belief)
        self._remember(pooling)

    def _remember(self, pooling: Pooling) -> None:
        dpr = self._dpr if pooling.responds else calibrated(self._dpr)
        self._cached = (
            self._belief,
            Knowledge(pooling, dpr, self._feedback.predictor, self.confidence),
        )

    @property
    def _known(self) -> Knowledge:
        """It follows from the state, and is kept for as long as the belief and the labels are the same."""
        if self._belief is None:
            with torch.no_grad():
                self._fit(None)
        elif not self._cached or self._cached[0] is not self._belief:
            with torch.no_grad():
                log = self._feedback.log(self._ended_parts)
                pooling = pooling_of(log, self._response, Belief(*self._belief), self._seed)
            self._remember(pooling)
        return self._cached[1]

    @property
    def _seed(self) -> int:
        return stream(self.seed, self._deployments, "fit").initial_seed()

    @property
    def _optimism(self) -> float:
        """There is none once no later deployment could gain from what the next one shows."""
        boldness = _BOLDNESS if self._treats else 1.0
        return 0.0 if self.done or self._pacing.is_last else boldness * self.exploration

    @property
    def _labels_may_move(self) -> bool:
        return not is_best_response(self._response)

    @property
    def _treats(self) -> bool:
        return any(getattr(each, "cutoff", None) is not None for each in parts_of(self._response)[1])

    @property
    def _deployed(self) -> list[Tensor]:
        told = zip(self._batches[1:], self._times, strict=True)
        return [theta for (theta, _), (number, *_) in told if number < self._deployments] or [
            self._feedback.start
        ]

    def _is_short_sighted(self) -> bool:
        """Whether the next model was searched for with an aim that matters only while it is out."""
        if not self._deployments or (self._known.pooling.lag and not self.done):
            return True
        assessed = self._known.assessed(self._theta)  # optimism costs at most what it takes off the bound
        return bool(self._optimism * assessed.standard_error > _NEGLIGIBLE * assessed.modelled.std())

    def _proposal(self, hold: int | None) -> Proposal:
        space = self.space
        if self.supported_norm is not None and isinstance(space, Ball):
            rows = [int(is_known(z[1]).sum()) for _, z in self._batches]
            logged = sum(int(is_known(entry.z[1]).sum()) for entry in self._feedback.logged)
            grown = self.supported_norm * ((sum(rows) + logged) / max(1, rows[0] + logged)) ** _NORM_GROWTH
            space = Ball(min(space.radius, max(grown, float(self._theta.norm()))))
        return Proposal(self._known, space, self._deployed[-1], hold, self.effort, self._stream, self._treats)

    def _checked(self, proposal: Proposal, wanted: Tensor, *, warns: bool) -> Tensor:
        """The farthest model on the way to the one wanted that does no harm, and keeps to `max_risk`."""
        harmless = proposal.harmless(proposal.or_remedy(wanted))
        if not (constraint := self._constraint):
            return next(harmless, proposal.out)
        theta, kept, lowest = constraint.first_of(harmless, self._deployed, self._bounds().cautious_upper)
        if warns:
            if (staying := bool(kept > constraint.level)) and not self._staying:
                constraint.warn(kept, lowest)
            self._staying = staying
        return theta

    def _seconded(self, out: Tensor, wanted: Tensor) -> Tensor:
        theta = seconded(self._known, out, wanted)
        if theta is wanted or not self._constraint:
            return theta
        return theta if self._bounds().cautious_upper(theta) <= self._constraint.level else out

    def _propose(self) -> tuple[Tensor, int]:
        """A model that was held back stays for only one step, whose rows say whether the change is real."""
        theta, steps = super()._propose()
        return theta, 1 if self._search_metrics.get(_HELD_BACK) else steps

    def _warn_of(self, report: Report) -> None:
        for topic, message, category in cautions(report, self._deployments - 1):
            if topic not in self._warned:
                self._warned = (*self._warned, topic)
                warn(message, category)

    def _refit(self) -> None:
        self._fit(None)

    def _relabelled(self) -> None:
        self._cached = ()

    def _promised(self, theta: Tensor) -> Promise:
        estimate, _, upper = self.estimate(theta[None])
        return Promise.of(self._known, theta, float(upper - estimate))

    def _gain(self, current: Tensor, proposed: Tensor) -> float:
        if self._constraint and self.bounds(current[None])[1] > self._constraint.level:
            return math.inf
        return float(self._known.assessed(current).risk - self._known.assessed(proposed).risk)

    def _beyond_format_1(self) -> dict[str, Any]:
        return super()._beyond_format_1() | {"staying": False}

    def _sampling(self) -> Guarantee:
        """Unlike other learners', its population may change with time."""
        return Guarantee.given(
            "rows are independent", "the loss lies in [{:g}, {:g}]".format(*self.loss_range)
        )

    def _assumed(self) -> Guarantee:
        return response_guarantee(self._known.pooling)

    def _bounds(self) -> ResponseBounds:
        known, parts = self._known, self._held_parts
        held = [known.pooling.log.with_selection(self._feedback.batch(parts))] if parts else []
        return ResponseBounds(
            known, known.margins(self.space, self._theta, self.loss_range), held, self.loss_range
        )
