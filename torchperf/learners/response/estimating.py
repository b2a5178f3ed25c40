"""What a learner knows from its fit of the response: reports, risks and their bounds."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchperf.bounds import Guarantee
from torchperf.core.randomness import stream
from torchperf.core.samples import Sample, first_row
from torchperf.errors import InputError
from torchperf.evaluation import Predictor, with_theta
from torchperf.evaluation.checks.admission import predictor_for, warn_of_raw_columns
from torchperf.evaluation.flat import snapshot
from torchperf.evaluation.predictor import log_odds
from torchperf.evaluation.shapes import flat_rows, taking_flat
from torchperf.learners.response.feedback import Feedback, deployments
from torchperf.learners.response.holds import HoldingLearner
from torchperf.learners.response.judging import Judge, guarantee_of
from torchperf.learners.response.monitoring import contradiction
from torchperf.losses import Intervention, unwrap
from torchperf.responses.fitted import VALIDATION, FittedResponse
from torchperf.responses.fitting.explaining import setting_of, wanting
from torchperf.responses.fitting.posterior import Posterior
from torchperf.responses.logs.log import SORTED_ROWS, Entry, Log
from torchperf.responses.logs.models import entry_under, is_model
from torchperf.responses.logs.reading import read_entries, timed, without_private_information
from torchperf.responses.logs.selection import labelled
from torchperf.responses.loss import PerformativeLoss
from torchperf.responses.report import Report


class Comparison(NamedTuple):
    """Give one model's performative risk less another's, on the same people.

    Attributes:
        difference: the estimate.
        lower: its lower confidence bound.
        upper: its upper one.
        changed: the share of the latest rows that the two decide differently; None for a number.
    """

    difference: float
    lower: float
    upper: float
    changed: float | None


class EstimatingLearner(HoldingLearner):
    """Answer questions about any model from the fitted response. A subclass chooses what to deploy."""

    confidence: float
    exploration: float
    _response: nn.Module
    _cutoff: float
    _shape: tuple[int, ...]  # of one row of x
    _start: Tensor  # the starting model
    _earlier: list[Entry]  # the base, and any log that came before the start
    _posterior: tuple[Any, ...] | None  # None until it is first needed
    _cached: tuple[Any, ...]  # a posterior, and its `Judge`

    def bounds(self, thetas: Tensor) -> tuple[Tensor, Tensor]:
        """Estimate (K,) lower and upper bounds on the performative risk of (K, d) `thetas`."""
        with torch.set_grad_enabled(torch.is_grad_enabled() and getattr(thetas, "requires_grad", False)):
            return super().bounds(thetas)

    @torch.no_grad()
    def estimate(self, thetas: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Estimate the (K,) performative risks of (K, d) `thetas` on held-out rows, and their `bounds`."""
        self._dpr.check_thetas(thetas)
        estimate, lower, upper = self._intervals(thetas.to(self._theta)).to(thetas)
        return estimate, lower, upper

    @torch.no_grad()
    def compare(self, theta: Tensor, other: Tensor | None = None) -> Comparison:
        """Compare a (d,) `theta` with an `other`, by default the last one deployed, on the same people."""
        other = self._deployed[-1] if other is None else other
        self._dpr.check_thetas(pair := torch.stack([theta, other.to(theta)]))
        judge, pair = self._judge, pair.to(self._theta)
        z = judge.log.entries[-1].some(SORTED_ROWS).z
        outputs = self._feedback.predictor.score(pair).among(z).outputs(z[0].expand(2, -1, -1))
        decisions = outputs.argmax(2) if outputs.shape[2] > 2 else log_odds(outputs) > judge.log.cutoff
        decides = judge.log.labels or isinstance(unwrap(self._dpr.loss), Intervention)
        changed = float((decisions[0] != decisions[1]).float().mean()) if decides else None
        difference, lower, upper = judge.gamed.estimator.difference(*map(judge.assessed, pair)).tolist()
        return Comparison(difference, lower, upper, changed)

    def report(self, feature_names: Sequence[str] | None = None) -> Report:
        """Report which features are gamed, by whom and how cheaply, under any `feature_names` for x."""
        return self._judge.gamed.fitted.report(feature_names)

    def response(self) -> nn.Module:
        """Give a copy of the response, with the parameters learned so far."""
        return snapshot(self._judge.gamed.fitted.response)

    def fitted(self) -> FittedResponse:
        """Give a copy of all that has been learned, as `fit_response` gives it, for a `PerformativeLoss`."""
        return snapshot(self._judge.gamed.fitted)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_cached": ()}

    def _read(self, base: Sequence[Tensor], incumbent: Any, log: Any) -> None:
        """Take in what came before the start."""
        start, given = self._theta, self._accept(base, self._theta, "The base sample")
        self._example, self._batches = first_row(labelled(given)), ((None, given),)
        self._predictor = predictor_for(self._dpr.loss, start, given, "The base sample")
        warn_of_raw_columns(self._dpr.loss, start, given)
        logged = timed(read_entries(log, given, self._shape), self.samples_per_step)
        for entry in logged:
            self._accept(entry.z, start, entry.name)
        if not is_model(incumbent):
            raise InputError("incumbent must be a model, or the scores that it gave to the base sample.")
        model = taking_flat(incumbent, self._shape)
        first = Entry(None, given) if model is None else entry_under(model, given, "The incumbent", given)
        self._earlier = without_private_information([first, *logged], self._response)

    @cached_property
    def _predictor(self) -> Predictor:
        """Without a base, the first batch shows how the loss calls its model."""
        return predictor_for(self._dpr.loss, self._start, self._batches[1][1], "The batch")

    @property
    def _feedback(self) -> Feedback:
        return Feedback(self._predictor, self._start, self._earlier, self._cutoff, self._shape)

    @property
    def _known_response(self) -> nn.Module:
        return wanting(
            Posterior.restored(self._posterior).wanted if self._posterior else None, self._response
        )

    def _informed(self) -> bool:
        return bool(self._earlier or self._deployments)

    def _accept(self, z: Sequence[Tensor], theta: Tensor, name: str) -> Sample:
        return super()._accept(flat_rows(z, self._shape, name), theta, name)

    def _remember(self, log: Log, fitted: FittedResponse) -> None:
        loss = with_theta(self._dpr.loss, self._feedback.start).to(self._theta)
        gamed = PerformativeLoss(loss, fitted, exploration=self.exploration, space=self.space)
        log = log.pooled if gamed.response.is_regressed else log
        self._cached = (self._posterior, Judge(gamed, log, self._dpr, self._feedback))

    @property
    def _judge(self) -> Judge:
        """The fit, applied to models. It is rebuilt whenever the stored posterior or a label changes."""
        if not self._informed():
            raise InputError("Without a base, nothing is known until the first deployment has been told.")
        with torch.no_grad():
            if self._posterior is None:
                self._fit()
            elif not self._cached or self._cached[0] is not self._posterior:
                log, posterior = self._feedback.log(self._ended_parts), Posterior.restored(self._posterior)
                setting = setting_of(posterior, log, self._response)
                self._remember(
                    log, FittedResponse(setting, posterior, self._seed, VALIDATION, self.confidence)
                )
        return self._cached[1]

    @property
    def _seed(self) -> int:
        return stream(self.seed, self._deployments, "fit").initial_seed()

    @property
    def _deployed(self) -> list[Tensor]:
        told = zip(self._batches[1:], self._times, strict=True)
        thetas = [theta for (theta, _), (number, *_) in told if number < self._deployments]
        return thetas or [self._feedback.start]

    def _interval(self, theta: Tensor) -> Tensor:
        return self._judge.interval(
            theta, deployments(self._parts)[-1] if self._parts else (), self.loss_range
        )

    def _intervals(self, thetas: Tensor) -> Tensor:
        return torch.stack([*map(self._interval, thetas)], 1) if len(thetas) else thetas.new_zeros(3, 0)

    def _bounds(self) -> Callable[[Tensor], Tensor]:
        return lambda thetas: self._intervals(thetas)[1:]

    def _relabelled(self) -> None:
        self._cached = ()

    def _contradiction(self) -> str | None:
        return contradiction(self._judge, self._held_parts, self._parts, self.loss_range)

    def _sampling(self) -> Guarantee:
        """State the assumptions on the rows, which unlike other learners' may drift."""
        return Guarantee.given(
            "rows are independent", "the loss lies in [{:g}, {:g}]".format(*self.loss_range)
        )

    def _assumed(self) -> Guarantee:
        if not self._informed():
            return guarantee_of(None, True)
        return guarantee_of(self._judge.log, self.report().fits)
