"""The performative loss, for a training loop of your own and for the learner's search."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from torchperf.bounds.rademacher import RademacherEstimate, ascend
from torchperf.core.devices import send
from torchperf.core.modes import deployed, in_plain_modes
from torchperf.core.randomness import stream
from torchperf.core.samples import Sample, as_sample, cast, check_alike, subsample, take
from torchperf.errors import InputError, optional, positive, whole_number
from torchperf.evaluation import DPR, get_theta
from torchperf.evaluation.checks.admission import admit, as_numbers, check_table, predictor_for
from torchperf.evaluation.flat import snapshot, trainable
from torchperf.evaluation.predictor import FEW_ROWS
from torchperf.evaluation.scorer import Wiring, find_model, has_own_score
from torchperf.evaluation.shapes import flat_rows, shape_of, shaped, taking_flat
from torchperf.losses import PredictionLoss, has_row_weights, unwrap
from torchperf.optim.search import Search
from torchperf.responses.fitted import FittedResponse
from torchperf.responses.logs.reading import FEWEST_ROWS
from torchperf.responses.risk.bounds import Assessment
from torchperf.responses.risk.people import (
    Candidates,
    People,
    Response,
    per_person,
    posterior_error,
    real_losses,
)
from torchperf.responses.stages.chain import stages_of
from torchperf.responses.stages.form import Traits
from torchperf.responses.stages.habits import kinds_of
from torchperf.responses.stages.move import BestResponse
from torchperf.responses.stages.moving.solver import AGENT_STEPS
from torchperf.spaces import Space, around

_PRICE = 0.4  # of a modelled change in a row's loss, for each unit of the response's error
_NOVELTY = 0.5  # which keeps a first step to about the size of the price itself
_UNTRIED = 0.3  # the error that a fit to one model may hide
_DISTRUST = 1.6  # the share of a move's change that is not counted, for each unit of the squared error


class PerformativeLoss(nn.Module):
    """Give each row's loss once it has responded, so that `backward` gives the performative gradient.

    It holds `loss` itself, not a copy, so any optimiser of the model's parameters trains it. Rows respond to
    the model in eval mode, as deployed. Pass batches of `fitted.dataset`, or rows yet to respond.

    What a fitted response changes in each row's loss also has a penalty, which grows with the share of the
    log's shift that it leaves unexplained. That keeps the model from resting on the response's errors.

    Args:
        response: what `fit_response` returns, a `BestResponse` with a mobility, or any module with
            `forward(x, y, score)`. It is copied, and never trained.
        exploration: the standard errors of optimism about a fitted response. Above 0, the mean of the values
            is the lower confidence bound PR_LB, but for its Rademacher term, which all models share.
        agent_steps: for a `BestResponse`, stop after this many steps, and round off the kinks of ReLUs. That
            is the only way to a useful gradient where agents stop on a kink. A fitted one takes 12.
        space: the models over which the Rademacher complexity is taken; by default a ball.

    Example:
        >>> gamed = PerformativeLoss(loss, fitted)
        >>> for batch in DataLoader(fitted.dataset, batch_size=256, shuffle=True):
        ...     gamed(*batch).mean().backward()
    """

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
        is_fitted = isinstance(response, FittedResponse)
        move = stages_of(response.response if is_fitted else response).move
        if not has_own_score(loss):
            find_model(loss)
        self.loss, self.space = loss, space
        self.exploration = positive("exploration", exploration, or_zero=True)
        self.agent_steps = optional(whole_number, "agent_steps", agent_steps) or (
            AGENT_STEPS if is_fitted else None
        )
        if exploration and not is_fitted:
            raise InputError("exploration needs the result of fit_response, which knows its own errors.")
        if agent_steps is not None and not isinstance(move, BestResponse):
            raise InputError("agent_steps applies to a BestResponse alone.")
        # Not a submodule: no optimiser, and no `requires_grad_()` or `train()`, may reach it.
        self._given = [snapshot(response)]
        self._complexities: dict[Space, RademacherEstimate] = {}
        self._wirings: dict[tuple[torch.Size, ...], Wiring] = {}

    def forward(self, x: Any, y: Any, *rest: Any) -> Tensor:
        """Give (n,) values, one for each row, like any loss here."""
        model, people, person = self._admitted((x, y, *rest))
        return self.values(model, people, person, self.agent_steps)[0]

    def respond(self, x: Any, y: Any, *rest: Any) -> Tensor:
        """Give where the rows move under the model as it is now, differentiable in its parameters."""
        model, people, _ = self._admitted((x, y, *rest))
        return shaped(self.response.rows(model.score, people, self.agent_steps).likeliest[0], shape_of([x]))

    @in_plain_modes
    @torch.no_grad()
    def estimate(self) -> tuple[Tensor, Tensor, Tensor]:
        """Estimate the performative risk of the model on `fitted.validation`, with its bounds."""
        estimate, lower, upper = self.interval(self._assessed())
        return estimate, lower, upper

    @in_plain_modes
    @torch.no_grad()
    def compare(self, other: nn.Module) -> tuple[Tensor, Tensor, Tensor]:
        """Estimate this model's risk less that of an `other` loss, on the same people, with its bounds."""
        other = other.loss if isinstance(other, PerformativeLoss) else other
        difference, lower, upper = self.difference(
            self._assessed(), PerformativeLoss(other, self.fitted)._assessed()
        )
        return difference, lower, upper

    @in_plain_modes
    @torch.no_grad()
    def metrics(self) -> dict[str, float]:
        """Give `estimate`, PR_LB, the Rademacher complexity and the response's figures, by tag."""
        assessed = self._assessed()
        tags = ("risk/estimated", "risk/lower_bound", "risk/upper_bound", "risk/on_logged_rows")
        values = map(float, (*self.interval(assessed), assessed.risk - assessed.change.mean()))
        return dict(zip(tags, values, strict=True)) | self.bound_metrics(assessed)

    # The rest takes any models with this loss's architecture. It is what the learner calls.

    @property
    def fitted(self) -> FittedResponse:
        if not isinstance(fitted := self._given[0], FittedResponse):
            raise InputError(
                "The risk can be estimated only under the result of fit_response, which has rows."
            )
        return fitted

    @property
    def is_regressed(self) -> bool:
        """Whether the outcome is a regression on the prediction or price."""
        return self.response.stages.basis(self.response.values) is not None

    @cached_property
    def response(self) -> Response:
        """The stages, with the estimate of their parameters and then any draws from the posterior."""
        if not isinstance(given := self._given[0], FittedResponse):
            stages = stages_of(given)
            return Response(stages, {name: own.detach() for name, own in stages.values().items()})
        stages, deviations = stages_of(given.response, seed=0), given.state["deviations"]
        values = stages.values().items()
        return Response(stages, {name: own.detach() + deviations[name].cpu() for name, own in values})

    def values(self, models: Candidates, people: People, person: Tensor | None, steps: int | None) -> Tensor:
        """Give (K, n) values whose means are the objective: the risk, plus the penalty, less the optimism.

        Its standard error is measured on a few of the ensemble, who are picked by the numbers in `person`.
        """
        response = self.response._replace(
            values={name: own[:1] for name, own in self.response.values.items()}
        )
        if person is None or not people.traits:
            return per_person(response.totals(models, people, steps))
        doubt: Tensor | float = 0.0
        if self.exploration or self.is_regressed:
            share = 1 if self.is_regressed else min(1, self.exploration)
            few = self._of_ensemble(person[: math.ceil(share * len(person) / 5)]).to(people.z[0])
            both = self.response.totals(models, People.joined([people, few]), steps)
            totals, plausible = both.tensor_split([people.size], -1)
            doubt = self._doubt(models, plausible, person, people.z[0])
        else:
            totals = response.totals(models, people, steps)
        values, state = per_person(totals), self.fitted.state
        distrust = min(1.0, _DISTRUST * state["error"] ** 2) if state["report"]["share"] else 0.0
        change = values - real_losses(models, people)
        penalty = (1 - distrust) * _PRICE * self._error * change.abs() - distrust * change
        return values + penalty + doubt

    def assessed(self, model: Candidates, like: Tensor) -> Assessment:
        """Assess one model on the held-out people, in the dtype and on the device of `like`."""
        people = self.fitted.people.take(slice(self.fitted.state["trained"] * self._holds_out, None)).to(like)
        ensemble, members = self._ensemble
        draws = posterior_error(self.response.totals(model, ensemble.to(like), AGENT_STEPS), members)[0]
        return Assessment.of(self.response, model, people)._replace(draws=draws)

    def interval(self, assessed: Assessment, loss_range: tuple[float, float] | None = None) -> Tensor:
        """Give the (3,) estimate of a risk, and its lower and upper bound."""
        low, high = loss_range or getattr(self.loss, "loss_range", (-math.inf, math.inf))
        high = math.inf if not loss_range and has_row_weights(self.loss, self.fitted.people.z) else high
        width = high - low if math.isfinite(high - low) else 0.0
        guessed = self.fitted.state["guessed_share"] * (width or 1.0)
        margin = (
            self._margin(assessed, width)
            + guessed
            + (0.0 if self._holds_out else self._radius(self._complexity()))
        )
        return (assessed.risk + margin * margin.new_tensor([0, -1, 1])).clamp(low, high)

    def difference(self, own: Assessment, other: Assessment) -> Tensor:
        """Give the (3,) estimate of one risk less another, and its lower and upper bound."""
        margin = self._margin(difference := own.less(other), 0.0)
        if not self._holds_out:  # two close models have fitted much the same noise
            margin = (
                margin + self._radius(self._complexity()) * difference.sampling_error / own.sampling_error
            )
        return difference.risk + margin * margin.new_tensor([0, -1, 1])

    def bound_metrics(self, assessed: Assessment) -> dict[str, float]:
        """Give PR_LB, its Rademacher complexity, and the response's figures."""
        complexity = self._complexity()
        bound = float(assessed.risk - self.exploration * assessed.posterior_error) - self._radius(complexity)
        rademacher = {
            "rademacher/estimate": complexity.value,
            "rademacher/standard_error": complexity.standard_error,
        }
        return {"risk/pr_lb": bound} | rademacher | self.fitted.metrics()

    @property
    def _holds_out(self) -> bool:
        """If too few people are held out, all are used, and the bounds must hold for every model."""
        return self.fitted.people.size - self.fitted.state["trained"] >= FEWEST_ROWS

    @property
    def _ensemble(self) -> tuple[People, int]:
        return People(*self.fitted.state["ensemble"]), len(next(iter(self.response.values.values())))

    def _doubt(self, models: Candidates, plausible: Tensor, person: Tensor, like: Tensor) -> Tensor:
        """Give (K, 1) what the posterior's spread adds to the objective, from some of the ensemble's totals.

        That is minus the optimism. A regression also pays for novelty, and without optimism for two standard
        errors: where an effect is unknown, its estimate of 0 may be the most tempting one.
        """
        ensemble, members = self._ensemble
        errors, weight = posterior_error(plausible, members), -self.exploration
        price: Tensor | float = 0.0
        if self.is_regressed:
            many = self._of_ensemble(person[: ensemble.size // members]).to(like)
            mean = errors.mean(1, keepdim=True)
            errors, weight = errors - mean, weight or 2.0
            price = mean + _NOVELTY * self.response.novelty(models, many, members)[:, None]
        return price + weight * errors.square().mean(1, keepdim=True).clamp_min(1e-20).sqrt()

    def _of_ensemble(self, person: Tensor) -> People:
        """Give as many of the ensemble as there are numbers in `person`, each once for every member."""
        ensemble, members = self._ensemble
        first = members * (person[:, None] % (ensemble.size // members))
        return ensemble.take((first + torch.arange(members, device=person.device)).flatten())

    @property
    def _error(self) -> float:
        """The response's error for a new model. A fit to few models can be more wrong than its log shows."""
        return math.hypot(self.fitted.state["error"], _UNTRIED / max(1, self.fitted.state["models"]))

    def _margin(self, assessed: Assessment, width: float) -> Tensor:
        return assessed.margin(self.fitted.state["report"]["confidence"], self._error, width)

    @torch.no_grad()
    def _complexity(self) -> RademacherEstimate:
        """It is measured on few rows and then scaled, since it only has to be right to within a tenth."""
        if self.space and self.space in self._complexities:
            return self._complexities[self.space]
        theta = get_theta(loss := _trainable(taking_flat(self.loss, self.fitted.state["shape"])))
        rows = subsample(
            self.fitted.people.real, 512, generator := stream(self.fitted.state["seed"], "rademacher")
        )
        search = Search(steps=25, restarts=1, candidates=16, rate=0.5)
        found = ascend(
            DPR(loss), self.space or around(theta), theta, cast(rows, theta), 8, True, search, generator
        )
        return self._complexities.setdefault(self.space, found) if self.space else found

    def _radius(self, complexity: RademacherEstimate) -> float:
        """How far the mean loss of any model in the space may stray on all the people."""
        weights = self.fitted.people.importance
        size = float(weights.sum().square() / weights.square().sum())
        return (
            complexity.upper_quantile(self.fitted.state["report"]["confidence"])
            * (complexity.rows / size) ** 0.5
        )

    def _assessed(self) -> Assessment:
        x, *rest = take(self.fitted.people.z, slice(FEW_ROWS))
        model, few, _ = self._admitted((shaped(x, self.fitted.state["shape"]), *rest))
        with deployed(self.loss):
            return self.assessed(model, few.z[0])

    @in_plain_modes
    def _admitted(self, given: Sequence[Any]) -> tuple[Candidates, People, Tensor | None]:
        """Give the model, the people, and their numbers if they come from a fitted response's rows.

        The modules are checked once for each shape of row, and labels every time.
        """
        weight, fitted = next(self.loss.parameters()), self._given[0]
        known = fitted.people if isinstance(fitted, FittedResponse) else None
        shape = (known and self.fitted.state["shape"]) or shape_of(given)
        live, given = taking_flat(self.loss, shape), flat_rows(given, shape, "The batch")
        z = as_numbers(live, cast(as_sample(given, "The batch"), weight), weight)
        z, person = tuple(part.clone() if part.is_inference() else part for part in z), None
        if known:
            z, person = (z[:-1], z[-1]) if len(z) == len(known.z) + 1 else (z, None)
            check_alike(z, known.z, "The batch")
        if (shapes := tuple(part.shape[1:] for part in z)) not in self._wirings:
            check_table(z, "The batch")
            loss = _trainable(live)
            few = admit(DPR(loss), theta := get_theta(loss), take(z, slice(FEW_ROWS)), "The batch")
            self._wirings[shapes] = predictor_for(loss, theta, few, "The batch").wiring
        if isinstance(inner := unwrap(self.loss), PredictionLoss):
            inner.check_labels(z[1])
        model = Candidates.live(live, self._wirings[shapes])
        if known and person is not None:
            return model, _identified(known, z, person), send(person.long(), weight)
        traits = Traits.unanchored(z[0], kinds_of(z[0]))
        return model, People(z, (z[0], traits.weight, traits.member), tuple(traits)), None


def _identified(known: People, z: Sample, person: Tensor) -> People:
    """Look up the people whose rows these are."""
    if (
        not person.is_floating_point()
        and person.ndim == 1
        and person.min() >= 0
        and person.max() < known.size
    ):
        people = known.take(person.long()).to(z[0])
        if people.z[0].equal(z[0]) or (people.z[1] == z[1]).all():
            return people._replace(z=z)
    raise InputError(
        "The batch has one part more than the logged rows, but that part does not number the people of "
        "`fitted.dataset`. Row weights and further inputs have to be in the log too."
    )


def _trainable(loss: nn.Module) -> nn.Module:
    return loss if trainable(loss) else snapshot(loss).requires_grad_()
