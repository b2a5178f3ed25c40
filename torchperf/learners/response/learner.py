"""The learner for neural predictors under strategic shift."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from torchperf.core.devices import Device, send
from torchperf.core.samples import Sample
from torchperf.errors import InputError, optional, positive, probability, warn
from torchperf.evaluation.flat import snapshot
from torchperf.evaluation.scorer import find_model, has_own_score
from torchperf.evaluation.shapes import shape_of, taking_flat
from torchperf.learners.bounded import risk_metrics
from torchperf.learners.response.estimating import EstimatingLearner
from torchperf.learners.response.feedback import deployments
from torchperf.learners.response.rehearsal import dry_run
from torchperf.learners.response.search import Successor
from torchperf.learners.safety import RiskConstraint
from torchperf.learners.trials import CLEARLY, clearly_better, safest
from torchperf.losses import Decision, Revenue, has_row_weights, unwrap
from torchperf.responses.fitted import fit_response
from torchperf.responses.fitting.posterior import Posterior
from torchperf.responses.fitting.setting import Setting, response_for
from torchperf.responses.logs.reading import read_entries
from torchperf.responses.logs.selection import is_known, labelled
from torchperf.responses.report import name_of
from torchperf.responses.stages.chain import is_best_response, stages_of
from torchperf.responses.stages.move import BestResponse
from torchperf.spaces import Ball, Space

_NORM_GROWTH = 0.25  # the power of the rows by which the best norm grows, along real regularisation paths
_NEGLIGIBLE = 0.003  # a risk, in deviations of the loss, that 100,000 rows could not show
_HELD_BACK = "safety/held_back"


class ResponseLearner(EstimatingLearner):
    """Learn a response model, and deploy the predictor with the least performative risk under it.

    Use it where a row's own score or price changes its features, its outcome, or whether it comes. After each
    deployment it calls `fit_response`, minimises a `PerformativeLoss`, whose limits on layers apply, and
    tests the result. The starting model is deployed for one step, and each later one for about half the time
    elapsed. Its bounds are estimated. Other arguments are those of `Learner` and `BoundedLearner`.

    A fresh network may replace yours if it does better. To stay near pretrained weights, freeze most of them
    or give a space such as `Ball(2.0, center=get_theta(loss))`. Calibrate an overconfident model first.

    Args:
        base: the history (x, y), from before any model was deployed or else under the `incumbent`. Without
            it, nothing is known until the first batch, and a loss of your own is taken to have any range.
        log: the (model, rows) of any deployments between `base` and the start, as for `fit_response`.
        response: what is known of the response, as for `fit_response`.
        exploration: the standard errors of optimism about the response in the bound that is minimised. A
            treatment gets ten times as many, and a price three times. It does not affect `bounds`.
        confidence: the nominal coverage of `bounds` and `report`.
        effort: scales the number of gradient steps in each search, and so the time.
        max_risk: after the starting model, only models whose upper bound is at most this are deployed. If
            there is none, it keeps the safest deployed one, with a `SafetyWarning`.
        partial_labels: whether a NaN label is an unknown outcome. Labelled rows are then weighted by their
            inverse propensity, which is estimated from each batch.
        incumbent: the model that `base` had responded to, or the (n,) scores that it gave to those rows.
            Under `Revenue` there were always prices, so it is by default the starting model.
        supported_norm: the largest norm at which a fit to `base` and `log` does not overfit, if known. The
            search then keeps to a ball that grows from there with the rows, until it fills the space.

    Examples:
        >>> learner = tp.ResponseLearner(loss, base=history, horizon=52, samples_per_step=256)
        >>> deployment = learner.ask()
        >>> learner.tell(deployment, collect(deployment.theta, 256))  # your code
        >>> print(learner.report())
    """

    _state = (*EstimatingLearner._state, "_posterior", "_warned", "_search_metrics", "_staying")

    def __init__(
        self,
        loss: nn.Module,
        space: Space | None = None,
        *,
        base: Sequence[Tensor] | None = None,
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
        if base is None and incumbent is not None:
            raise InputError("incumbent is the model that `base` came under, so it needs a base.")
        if base is None and log:
            read_entries(log[:1])
            (incumbent, base), *log = log
        elif incumbent is None and base is not None and isinstance(unwrap(loss), Revenue):
            incumbent = loss
        if base is None and not hasattr(loss, "loss_range"):  # which no row could be held against in time
            loss_range = loss_range or (-math.inf, math.inf)
        self._shape = () if base is None else shape_of(base)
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
        if loss_range is None and has_row_weights(loss, base or ()):
            self.loss_range = (self.loss_range[0], math.inf)
        self._response, self._cutoff = response_for(response, loss)
        self._staying, self._posterior, self._cached = False, None, ()
        self._warned: tuple[str, ...] = ()
        self._search_metrics: dict[str, float] = {}
        self._start, self._batches, self._earlier = self._theta, ((None, ()),), []
        if not has_own_score(loss):
            find_model(loss)
        if base is not None:
            with torch.no_grad():
                self._read(base, incumbent, log)
                setting = Setting(self._feedback.log(()), self._response)
                dry_run(setting, self._dpr, self._feedback.predictor, self._theta)

    def _observe(self, theta: Tensor, z: Sample) -> None:
        """Take one round of docs/how-it-works.md. Its last step, holding the model, is `_propose`."""
        self._deployments, self._pending = self._times[-1][0] + 1, None
        self._fit()
        names = [name or name_of(index) for index, name in enumerate(self._watched.names)]
        for topic, message, category in self.report(names or None).cautions(
            f"deployment {self._deployments - 1}"
        ):
            if topic not in self._warned:
                self._warned = (*self._warned, topic)
                warn(message, category)
        self._theta, self._search_metrics, staying = self._chosen(self._optimism)
        if staying and self._constraint and not self._staying:
            self._constraint.warn(*staying)
        self._staying = bool(staying)

    def _fit(self) -> None:
        """Step 1: fit the response to the deployments that have ended."""
        log, response = self._feedback.log(self._ended_parts), snapshot(self._response)
        if self._posterior and isinstance(move := stages_of(response).move, BestResponse):  # a first guess
            posterior = Posterior.restored(self._posterior)
            move.labels = [] if posterior.regression else log.labels
            move.adopt(posterior.values["move"][0])
        fitted = fit_response(log, response, self._seed, confidence=self.confidence)
        self._posterior = fitted.state["posterior"]
        self._remember(log, fitted)

    def _chosen(self, exploration: float) -> tuple[Tensor, dict[str, float], tuple[Tensor, Tensor] | None]:
        """Steps 2 to 4: give the next model, its search's metrics, and if none keeps to `max_risk`, the
        upper bounds of the model that stays and of the safest new one.
        """
        judge, deployed = self._judge, self._deployed
        better = clearly_better(trials := judge.trials(self._ended_parts))
        # One failed price shows its slope, so the search goes on, from the better model.
        is_price = judge.is_regressed and not judge.can_move
        is_lesson = is_price and exploration and clearly_better(trials[:-1]) is None
        if (better is not None and not is_lesson) or self._awaits_a_witness:
            accepted, metrics = iter([deployed[-1] if better is None else better]), {_HELD_BACK: 1.0}
        else:
            successor = self._successor(exploration)
            successor = successor if better is None else replace(successor, deployed=better)
            found = successor.search()
            accepted = successor.accepted(wanted := found.theta)
            first = next(accepted, successor.deployed)
            metrics = found.metrics() | {_HELD_BACK: float(first is not wanted)}
            accepted = chain([first], accepted)
        if not self._constraint:
            return next(accepted), metrics, None
        theta, kept, lowest = self._constraint.first_of(
            accepted, deployed, lambda each: self._interval(each)[2]
        )
        return theta, metrics, (kept, lowest) if kept > self._constraint.level else None

    def _propose(self) -> tuple[Tensor, int]:
        """Step 5: hold the model. One that was held back stays for one step, whose rows then decide."""
        theta, steps = super()._propose()
        if self._deployments and self._judge.is_regressed:  # for no longer than it takes to refute it
            with torch.no_grad():
                assessed = self._judge.assessed(theta)
            rows = (CLEARLY * assessed.influence.std() / assessed.posterior_error) ** 2
            steps = math.ceil(min(steps, max(1.0, float(rows.nan_to_num()) / self.samples_per_step)))
        return theta, 1 if self._search_metrics.get(_HELD_BACK) else steps

    @property
    def staying(self) -> bool:
        """Whether no model was found to qualify under `max_risk`, so that a deployed one is kept."""
        return self._staying

    @torch.no_grad()
    def best(self) -> Tensor:
        """Give the (d,) model to keep: the next one, or the one that a search with no optimism finds.

        Where people's moves make the risk jump, a model cannot be trusted until it has been tried. If no time
        is left for that, it is the deployed model that did best.
        """
        if not (self._informed() and self._judge.gamed.fitted.people.traits):
            return super().best()
        has_cliffs = self._judge.is_regressed or isinstance(unwrap(self._dpr.loss), Decision)
        needs_a_trial = self.done and has_cliffs and self._judge.can_move
        if needs_a_trial and len(trials := self._judge.trials(self._parts)) > 2:
            return safest(trials).theta.clone()
        assessed = self._judge.assessed(self._theta)  # optimism costs at most what it takes off the bound
        is_hopeful = self._optimism * assessed.posterior_error > _NEGLIGIBLE * assessed.influence.std()
        return self._chosen(0.0)[0].clone() if is_hopeful or not self._deployments else super().best()

    @torch.no_grad()
    def retrained(self) -> Tensor:
        """Give what plain retraining would deploy: the last deployed model, refitted to the training rows."""
        no_column = send(self._judge.log.spread < 0, self._theta)
        return self._successor(0.0).refitted(no_column, selected_too=True)

    @torch.no_grad()
    def metrics(self) -> dict[str, float]:
        if not self._deployments:
            return {}
        theta, judge = self._deployed[-1], self._judge
        metrics = risk_metrics(*self._intervals(torch.stack([theta, self._theta])))
        if self._ended_parts and len(
            (z := labelled(self._feedback.entry(deployments(self._ended_parts)[-1]).z))[0]
        ):
            metrics["risk/observed"] = float(self._dpr(theta[None], [z]))
        safety = self._constraint.metrics(self._staying) if self._constraint else {}
        return (
            metrics
            | judge.gamed.estimator.metrics(judge.assessed(theta), self.exploration)
            | self._search_metrics
            | safety
        )

    def settings(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("exploration", "confidence", "effort", "max_risk")}
        given = {
            "response": repr(self._response),
            "base_rows": len(base[0]) if (base := self._batches[0][1]) else 0,
        }
        return super().settings() | given | own

    @property
    def _awaits_a_witness(self) -> bool:
        """Whether one batch alone, which may be faulty, shows an unexpected change in outcomes alone."""
        first, *later = self._judge.log.entries
        is_unexpected = is_best_response(self._response) and first.model is None and not self._judge.can_move
        return self._judge.is_regressed and is_unexpected and len(later) == self._deployments == 1

    @property
    def _optimism(self) -> float:
        """There is none once no later deployment could gain from what the next one shows.

        There is more where nothing but another treatment or price shows what that would do.
        """
        if self.done or self._pacing.is_last:
            return 0.0
        outcome = stages_of(self._response).outcome
        if outcome and outcome.cutoff is not None:
            return 10 * self.exploration
        return 3 * self.exploration if self._judge.is_regressed else self.exploration

    def _successor(self, exploration: float) -> Successor:
        space, judge = self.space, self._judge
        if self.supported_norm is not None and isinstance(space, Ball):
            first, told = (
                [int(is_known(each.z[1]).sum()) for each in own]
                for own in (self._feedback.earlier, self._parts)
            )
            grown = self.supported_norm * (1 + sum(told) / max(1, sum(first))) ** _NORM_GROWTH
            space = Ball(min(space.radius, max(grown, float(self._theta.norm()))))
        return Successor(judge, exploration, space, self._deployed[-1], self.effort, self._stream)

    def _gain(self, current: Tensor, proposed: Tensor) -> float:
        if self._constraint and self._interval(current)[2] > self._constraint.level:
            return math.inf
        return float(self._judge.assessed(current).risk - self._judge.assessed(proposed).risk)
