"""The performative loss, for a training loop of your own."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchperf.core.devices import send
from torchperf.core.modes import deployed, in_plain_modes
from torchperf.core.samples import Sample, as_sample, cast, check_alike, take
from torchperf.errors import InputError, optional, positive, whole_number
from torchperf.evaluation import DPR, get_theta
from torchperf.evaluation.checks.admission import admit, as_numbers, check_table, predictor_for
from torchperf.evaluation.flat import snapshot, trainable
from torchperf.evaluation.predictor import FEW_ROWS
from torchperf.evaluation.scorer import Wiring, find_model, has_own_score
from torchperf.evaluation.shapes import flat_rows, shape_of, shaped, taking_flat
from torchperf.losses import PredictionLoss, has_row_weights, unwrap
from torchperf.responses.entries import check_response
from torchperf.responses.fitted import FittedResponse
from torchperf.responses.models.best import BestResponse, is_best_response
from torchperf.responses.models.custom import Custom
from torchperf.responses.models.form import WeightedRows
from torchperf.responses.models.solver import AGENT_STEPS
from torchperf.responses.risk.bounds import Assessment, Margins
from torchperf.responses.risk.people import Candidates, People, per_person
from torchperf.spaces import Space, around

_HIGHEST_PRICE = 0.4  # of a modelled change in a row's loss. At 1, no modelled gain would count at all


class PerformativeLoss(nn.Module):
    """Each row's loss after it has responded to the model, so `backward` gives the performative gradient.

    It holds `loss` itself, not a copy, so any optimiser of the model's parameters trains it. Rows respond to
    the model in eval mode, as deployed. Pass batches of `fitted.dataset`, or rows yet to respond.

    Where a fitted response leaves much of its log unexplained, what it changes in each row's loss also has a
    price. That keeps the model from resting on the response's errors.

    Args:
        response: what `fit_response` returns, a `BestResponse` with a mobility, or any module with
            `forward(x, y, score)`. It is copied, and never trained.
        exploration: the standard errors of optimism about a fitted response. Above 0, the mean of the values
            is the lower confidence bound PR_LB.
        agent_steps: for a `BestResponse`, stop after this many steps, and round off the kinks of ReLUs. That
            is the only way to a useful gradient where agents stop on a kink. A fitted one takes 12.
        space: the models for all of which the bounds hold; by default a ball that holds this one.

    Example:
        >>> gamed = PerformativeLoss(loss, fitted)
        >>> for batch in DataLoader(fitted.dataset, batch_size=256, shuffle=True):
        ...     gamed(*batch).mean().backward()
    """

    _fitted: tuple[FittedResponse, ...] = ()  # as in one that an earlier release pickled

    def __init__(
        self,
        loss: nn.Module,
        response: nn.Module,
        *,
        exploration: float = 0.0,
        agent_steps: int | None = None,
        space: Space | None = None,
    ) -> None:
        super().__init__()
        check_response(response)
        if not has_own_score(loss):
            find_model(loss)
        self.loss, self.space = loss, space
        self.exploration = positive("exploration", exploration, or_zero=True)
        self.agent_steps = optional(whole_number, "agent_steps", agent_steps)
        if isinstance(response, FittedResponse):
            self._fitted, response = (snapshot(response),), response.response
            self.agent_steps = self.agent_steps or AGENT_STEPS
        elif exploration:
            raise InputError("exploration needs the result of fit_response, which knows its own errors.")
        if agent_steps is not None and not isinstance(response, BestResponse):
            raise InputError("agent_steps applies to a BestResponse alone.")
        # Not a submodule: no optimiser, and no `requires_grad_()` or `train()`, may reach it.
        self._response = [snapshot(response).requires_grad_(False)]
        self._wirings: dict[tuple[torch.Size, ...], Wiring] = {}

    def forward(self, x: Any, y: Any, *rest: Any) -> Tensor:
        """(n,) one value per row, like any loss here."""
        model, z, person = self._admitted((x, y, *rest))
        if person is None:
            return per_person(model.totals(self._responded(model, z), z[2:]))[0]
        fitted, people = self._fitted[0], self._people(z, person)
        values = fitted.lower_bound(model, people, person, self.exploration, self.agent_steps)
        if people.anchors and (price := min(_HIGHEST_PRICE, 2 * fitted.state["excess_error"])):
            values = values + price * (values - model.losses(people.seen)).abs()
        return values[0]

    def respond(self, x: Any, y: Any, *rest: Any) -> Tensor:
        """Where the rows move under the model as it is now, differentiable in its parameters."""
        model, z, person = self._admitted((x, y, *rest))
        if person is None:
            return shaped(self._responded(model, z).likeliest[0], shape_of([x]))
        rows = self._people(z, person).under(self._fitted[0].form, model.score, self.agent_steps)
        return shaped(rows.likeliest[0], shape_of([x]))

    @in_plain_modes
    @torch.no_grad()
    def estimate(self) -> tuple[Tensor, Tensor, Tensor]:
        """The performative risk of the model as it is now, and its estimated lower and upper bounds."""
        return self._bounded(self._assessed(), self._margins())

    @in_plain_modes
    @torch.no_grad()
    def compare(self, other: nn.Module) -> tuple[Tensor, Tensor, Tensor]:
        """This model's risk less that of an `other` loss, on the same people, with its bounds."""
        own = self._assessed()
        other = other.loss if isinstance(other, PerformativeLoss) else other
        theirs = PerformativeLoss(other, self._fitted[0])._assessed()
        theirs = Assessment(*cast(theirs, own.risk))
        difference, margin = own.less(theirs).risk, self._margins().of_difference(own, theirs)
        return difference, difference - margin, difference + margin

    @in_plain_modes
    @torch.no_grad()
    def metrics(self) -> dict[str, float]:
        """`estimate`, the Rademacher complexity and the response's figures, as numbers by TensorBoard tag."""
        assessed, margins = self._assessed(), self._margins()
        tags = ("risk/estimated", "risk/lower_bound", "risk/upper_bound", "risk/on_logged_rows")
        values = map(float, (*self._bounded(assessed, margins), assessed.real.mean()))
        return dict(zip(tags, values, strict=True)) | margins.metrics() | self._fitted[0].metrics()

    def _assessed(self) -> Assessment:
        if not self._fitted:
            raise InputError(
                "The risk can be estimated only under the result of fit_response, which has rows."
            )
        model, z, _ = self._admitted(take(self._fitted[0].people.z, slice(FEW_ROWS)))
        with deployed(self.loss):
            return Assessment.of(model, self._fitted[0], z[0])

    def _margins(self) -> Margins:
        theta = get_theta(loss := _trainable(taking_flat(self.loss, self._fitted[0].state.get("shape", ()))))
        return Margins(self._fitted[0], DPR(loss), self.space or around(theta), theta, self._range)

    def _bounded(self, assessed: Assessment, margins: Margins) -> tuple[Tensor, Tensor, Tensor]:
        estimate, lower, upper = assessed.risk + margins.of(assessed) * assessed.risk.new_tensor([0, -1, 1])
        return estimate, lower.clamp_min(self._range[0]), upper.clamp_max(self._range[1])

    @property
    def _range(self) -> tuple[float, float]:
        low, high = getattr(self.loss, "loss_range", (-math.inf, math.inf))
        return low, math.inf if has_row_weights(self.loss, self._fitted[0].people.z) else high

    def _people(self, z: Sample, person: Tensor) -> People:
        return self._fitted[0].people.take(person).to(z[0])._replace(z=z)

    @in_plain_modes
    def _responded(self, model: Candidates, z: Sample) -> WeightedRows:
        response, score = self._response[0].to(z[0]), model.score.among(z)
        if is_best_response(response):
            return response.respond(score, z, response.own_traits(*z[:2]), self.agent_steps)
        return Custom(response).respond(score, z, z[0][:, :0].detach(), None)

    @in_plain_modes
    def _admitted(self, given: Sequence[Any]) -> tuple[Candidates, Sample, Tensor | None]:
        """The model, the rows, and which people they are if they come from the dataset.

        The modules are checked once for each shape of row, and labels every time.
        """
        weight, person = next(self.loss.parameters()), None
        shape = (self._fitted and self._fitted[0].state.get("shape")) or shape_of(given)
        live, given = taking_flat(self.loss, shape), flat_rows(given, shape, "The batch")
        z = as_numbers(live, cast(as_sample(given, "The batch"), weight), weight)
        z = tuple(part.clone() if part.is_inference() else part for part in z)
        if self._fitted:
            example = self._fitted[0].people.z
            z, person = (z[:-1], send(z[-1].long(), weight)) if len(z) == len(example) + 1 else (z, None)
            check_alike(z, example, "The batch")
        if (shapes := tuple(part.shape[1:] for part in z)) not in self._wirings:
            check_table(z, "The batch")
            loss = _trainable(live)
            few = admit(DPR(loss), theta := get_theta(loss), take(z, slice(FEW_ROWS)), "The batch")
            self._wirings[shapes] = predictor_for(loss, theta, few, "The batch").wiring
        if isinstance(inner := unwrap(self.loss), PredictionLoss):
            inner.check_labels(z[1])
        return Candidates.live(live, self._wirings[shapes]), z, person


def _trainable(loss: nn.Module) -> nn.Module:
    return loss if trainable(loss) else snapshot(loss).requires_grad_()
