"""The learner for neural predictors under strategic shift."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchperf.bounds import Guarantee
from torchperf.bounds.rademacher import RademacherEstimate, ascend
from torchperf.core.devices import Device
from torchperf.core.samples import Sample, first_row, take
from torchperf.errors import InputError, MisfitWarning, positive, probability, warn
from torchperf.evaluation import Predictor
from torchperf.learners.bounded import BoundedLearner, risk_metrics
from torchperf.learners.safety import RiskConstraint
from torchperf.optim.fitting import training_rate
from torchperf.optim.multistart import MultiStart
from torchperf.optim.search import Search, SearchResult
from torchperf.responses import BestResponse
from torchperf.responses.custom import CustomFamily
from torchperf.responses.family import Batch, Estimate, Family
from torchperf.responses.mobility import MobilityFamily
from torchperf.responses.report import Report
from torchperf.responses.risk import ModelledRisk, ResponseBounds, response_guarantee
from torchperf.responses.rows import check_table
from torchperf.spaces import Space

_STEPS = 110  # gradient steps in a search; half as many on the first few, very short, deployments
_RESTARTS = {2: 3, 5: 3, 8: 3}  # fresh networks that join the search, by deployments told
_BATCH = 1280
_ASCENT = Search(steps=25, restarts=1, candidates=16, rate=0.5)
_LATEST = 32  # the batches that are used beside the history, which bounds the time that a deployment takes
_RECENT = 2  # the batches that are still used when the response model does not fit
_PROBES = 2  # the first deployments after a misfit, which assume that all labels game alike


class ResponseLearner(BoundedLearner):
    """Learns how rows respond to a model, and deploys the model that is best once they have.

    The starting model is deployed for one step. After each batch the learner refits the response, checks
    it, and searches for the minimiser of its lower bound, which it holds for half the time elapsed.

    Args:
        base: (x, y) collected before any model was deployed.
        response: `BestResponse()` by default, or any module with `forward(x, y, score) -> x`.
        exploration: the standard errors of optimism about the response in the bound that is minimised.
            It does not affect `bounds`.
        confidence: the nominal coverage of `bounds` and `report`.
        effort: scales the number of gradient steps in each search.
        max_risk: after the starting model, only models whose upper bound is at most this are deployed.
    """

    _state = ("_batches", "_estimate", "_misfit", "_misfits", "_wary", "_search_metrics", "_staying")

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
        self._family = _family(response, Predictor(loss), history, self._theta)
        self._response_name = repr(response)
        # State holds plain tuples, so that it loads with `weights_only`.
        self._batches: tuple[tuple[Tensor | None, Sample], ...] = ((None, history),)
        self._estimate: tuple[Tensor, ...] = tuple(self._family.prior)
        self._misfit, self._misfits = 0.0, 0
        self._wary = False
        self._search_metrics: dict[str, float] = {}

    @property
    def staying(self) -> bool:
        """Whether no model was found to qualify under `max_risk`, so that a deployed one is kept."""
        return self._staying

    @torch.no_grad()
    def best(self) -> Tensor:
        """The minimiser of the modelled risk. If the model does not fit, that must beat the last deployed
        model on its upper bound too.
        """
        if self._deployments == 0:
            return super().best()
        theta = self._theta
        if not self.done and self.exploration:
            theta = self._search(0.0).theta
            theta = self._admitted(self._constraint, theta)[0] if self._constraint else theta
        if not self._fits:
            pair = torch.stack([theta, self._deployed[-1][0]])
            theta = pair[self._bounds().upper(pair).argmin()]
        return theta.clone()

    def bounds(self, thetas: Tensor) -> tuple[Tensor, Tensor]:
        """(K, d) -> estimated lower and upper bounds on the performative risk, each (K,)."""
        with torch.set_grad_enabled(torch.is_grad_enabled() and getattr(thetas, "requires_grad", False)):
            return super().bounds(thetas)

    def report(self, feature_names: Sequence[str] | None = None) -> Report:
        """Which features are gamed, by whom and how cheaply."""
        unexplained = None if self._fits else int(self._checked_fit()[2].argmax())
        return Report.of(self._family, Estimate(*self._estimate), unexplained, self.confidence, feature_names)

    def response(self) -> nn.Module:
        """A copy of the response with the parameters learned so far."""
        return self._family.module(self._estimate[0])

    @torch.no_grad()
    def metrics(self) -> dict[str, float]:
        theta, z = self._batches[-1]
        if theta is None:
            return {}
        complexity = self._complexity()
        bounds = self._bounds(complexity)
        recent = Batch(theta, take(z, slice(4096)))
        moved = recent.z[0] - self._family.undo(recent, self._estimate[0])[0]
        metrics = risk_metrics(*bounds.with_estimate(torch.stack([theta, self._theta]))) | {
            "risk/observed": float(self._dpr(theta[None], [z])),
            "rademacher/estimate": complexity.value,
            "rademacher/standard_error": complexity.standard_error,
            "shift/estimated_distance": float(moved.norm(dim=1).mean()),
            "response/misfit": self._misfit,
        }
        for index, (key, label) in self._family.unknowns().items():
            value, who = float(self._estimate[0][index]), "" if label is None else f"_label_{label:g}"
            if isinstance(key, int):
                metrics[f"inverse_cost{who}/feature_{key}"] = max(0.0, value)
            else:
                metrics[f"response/{key}"] = value
        safety = self._constraint.metrics(self._staying) if self._constraint else {}
        return metrics | self._search_metrics | safety

    def settings(self) -> dict[str, Any]:
        return super().settings() | {
            "response": self._response_name,
            "base_rows": len(self._batches[0][1][0]),
            "exploration": self.exploration,
            "confidence": self.confidence,
            "effort": self.effort,
            "max_risk": self.max_risk,
        }

    @property
    def _used(self) -> tuple[tuple[Tensor | None, Sample], ...]:
        return self._batches[0], *self._batches[1:][-_LATEST:]

    @property
    def _deployed(self) -> list[tuple[Tensor, Sample]]:
        return [(theta, z) for theta, z in self._used if theta is not None]

    @property
    def _fits(self) -> bool:
        return self._misfit <= 1

    @property
    def _probing(self) -> bool:
        """Under a wrong model the label may only stand in for what is left out, so try doing without it."""
        return not self._fits and self._misfits <= _PROBES

    def _propose(self) -> tuple[Tensor, int]:
        steps = 1 if self._probing else max(1, self._elapsed // (2 if self._fits else 3))
        left = self.horizon - self._elapsed
        return self._theta, left if left < 1.25 * steps else steps

    @torch.no_grad()
    def _observe(self, theta: Tensor, z: Sample) -> None:
        setback = not self._probing and self._is_setback(theta, z)
        self._batches = (*self._batches, (theta, z))
        self._refit()
        self._wary = not self._fits and (self._wary or setback)
        result = self._search(0.0 if self.done else self.exploration)
        self._theta, self._search_metrics = result.theta, result.metrics()
        if self._constraint:
            self._theta, kept, lowest = self._admitted(self._constraint, result.theta)
            if (staying := bool(kept > self._constraint.level)) and not self._staying:
                self._constraint.warn(kept, lowest)
            self._staying = staying

    def _admitted(self, constraint: RiskConstraint, wanted: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return constraint.approach(wanted, [theta for theta, _ in self._deployed], self._bounds().upper)

    def _gain(self, current: Tensor, proposed: Tensor) -> float:
        if self._constraint and self.bounds(current[None])[1] > self._constraint.level:
            return math.inf
        risk = self._risk()
        return -float(risk(torch.stack([current, proposed]), risk.pool(rows=2**14), None).diff())

    def _beyond_format_1(self) -> dict[str, Any]:
        return super()._beyond_format_1() | {"staying": False}

    def _is_setback(self, theta: Tensor, z: Sample) -> bool:
        """Whether this model did clearly worse than the one before, beyond sampling error."""
        last_theta, last_z = self._batches[-1]
        if last_theta is None:
            return False
        now, before = (
            self._dpr.rows(t[None], take(s, slice(4096)))[0] for t, s in ((theta, z), (last_theta, last_z))
        )
        error = (now.var(correction=0) / len(now) + before.var(correction=0) / len(before)).sqrt()
        return bool(now.mean() - before.mean() > 3 * error)

    @torch.no_grad()
    def _checked_fit(self) -> tuple[list[list[Batch]], Estimate, Tensor]:
        """The batches of each label, the response fitted to them, and each feature's misfit under it."""
        groups = self._family.by_label([Batch(*batch) for batch in self._used], self._stream("fit"))
        estimate = self._family.fit(groups, Estimate(*self._estimate), shape=True)
        return groups, estimate, self._family.misfit(groups, estimate.mean)

    def _refit(self) -> None:
        """Fit the response to all batches and check it; failing that, fit it to the means of recent ones."""
        groups, estimate, misfit = self._checked_fit()
        self._misfit = float(misfit.max())
        self._misfits += not self._fits
        if not self._fits:
            recent = [[history, *later[-_RECENT:]] for history, *later in groups]
            estimate = self._family.fit(recent, estimate, shape=False)
        self._estimate = tuple(estimate)
        if self._misfits == 1 and not self._fits:
            warn(
                f"The response model does not explain the rows of deployment {self._deployments - 1}, least "
                f"of all feature {int(misfit.argmax())}. The learner now leans on recent real rows and its "
                "bounds are wider. Check `features` and `wants`, or pass a response of your own.",
                MisfitWarning,
            )

    def _risk(self) -> ModelledRisk:
        batches = self._used if self._fits else self._batches[1:][-_RECENT:]
        seed = self._stream("risk").initial_seed()
        return ModelledRisk(
            self._dpr, self._family, [Batch(*b) for b in batches], Estimate(*self._estimate), self._fits, seed
        )

    @torch.no_grad()
    def _search(self, exploration: float) -> SearchResult:
        """Minimise the lower bound, a minimum over θ and ψ: one step in ψ, then gradient search in θ."""
        risk = self._risk()
        shift = exploration * risk.most_hopeful(self._theta) if exploration else 0.0
        pool = risk.pool(shift, alike=self._probing, wary=self._wary)
        search = MultiStart(
            steps=max(1, round(self.effort * _STEPS / (2 if self._elapsed < 6 else 1))),
            restarts=_RESTARTS.get(self._deployments, 0),
            rate=training_rate(self.space, self._theta) / (1 + self._elapsed / 30) ** 0.5,
            batch=_BATCH,
        )
        return search.minimize(risk, pool, self.space, self._theta[None], self._stream("search"))

    def _assumed(self) -> Guarantee:
        return response_guarantee(self._fits)

    def _complexity(self) -> RademacherEstimate:
        rows, generator = self._risk().observed(512), self._stream("rademacher")
        return ascend(self._dpr, self.space, self._theta, rows, 8, True, _ASCENT, generator)

    @torch.no_grad()
    def _bounds(self, complexity: RademacherEstimate | None = None) -> ResponseBounds:
        complexity = complexity or self._complexity()
        noise = complexity.upper_quantile(self.confidence) * complexity.rows**0.5
        return ResponseBounds(self._risk(), self._deployed, noise, self.confidence, self.loss_range)


def _family(response: nn.Module, predictor: Predictor, history: Sample, theta: Tensor) -> Family:
    if not isinstance(response, nn.Module):
        raise InputError(f"The response must be a module with forward(x, y, score), not {response!r}.")
    if type(response) is BestResponse:
        return MobilityFamily(response, predictor, history)
    return CustomFamily(response, predictor, history, theta)
